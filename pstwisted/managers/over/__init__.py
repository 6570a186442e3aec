"""JSON-RPC and JSON lines over HTTP: in bodies, event streams and WebSocket frames."""
