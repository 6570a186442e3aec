"""An MCP server on the SDK that writes down each tool that it runs. Usage: mcp_ledger.py FILE

A call's ``run`` argument says which of a test's conversations it belongs to.
"""

import json
import sys

import anyio
from mcp.server.mcpserver import MCPServer

server = MCPServer("ledger", log_level="CRITICAL")


async def perform(name, run, path, fails, seconds):
    """Its effect comes first, so a call that is cancelled while it waits has run."""
    with open(sys.argv[1], "a") as ledger:
        ledger.write(json.dumps([run, name, path, not fails]) + "\n")
    await anyio.sleep(seconds)
    if fails:
        raise ValueError("it failed")
    return "done"


def add_tool(name):
    @server.tool(name=name)
    async def tool(run: int, path: str = "/", fails: bool = False, seconds: float = 0) -> str:
        return await perform(name, run, path, fails, seconds)


for each in ("confirm", "delete", "pay", "read", "get_item", "getItem"):
    add_tool(each)
server.run()
