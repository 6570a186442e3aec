"""An MCP server with the tools that mcp-confirm.pst names. It needs ``pip install mcp``.

Usage: mcp_server.py [PORT]. With a port it serves HTTP at /mcp, and else standard input and output.
"""

import sys

import anyio
from mcp.server.mcpserver import Context, MCPServer

server = MCPServer("files")


@server.tool()
def confirm(path: str) -> str:
    return f"{path} may be deleted"


@server.tool()
def delete(target: str) -> str:
    return f"{target} would be deleted"


@server.tool()
async def search(query: str, context: Context, seconds: float = 0) -> str:
    await context.report_progress(0, 1)
    await anyio.sleep(seconds)
    if not query:
        raise ValueError("the query is empty")
    return f"nothing matches {query}"


if __name__ == "__main__":
    if sys.argv[1:]:
        server.run("streamable-http", port=int(sys.argv[1]))
    else:
        server.run()
