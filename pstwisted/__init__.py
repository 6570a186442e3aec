"""Check live client-server conversations against probabilistic session types."""
