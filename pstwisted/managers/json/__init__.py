"""JSON lines, JSON-RPC and MCP."""
