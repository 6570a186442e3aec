"""HTTP/1.1, and the routes that label its requests."""
