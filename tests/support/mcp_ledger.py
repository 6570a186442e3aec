"""An MCP server on the SDK that writes down each tool that it runs.

Usage: mcp_ledger.py FILE [--http]

A call's ``run`` argument says which of a test's conversations it belongs to.
"""

import json
import sys
import zlib

import anyio
from mcp.server.mcpserver import MCPServer
from starlette.requests import Request


async def perform(name, run, path, fails, seconds):
    """Its effect comes first, so a call that is cancelled while it waits has run."""
    with open(sys.argv[1], "a") as ledger:
        ledger.write(json.dumps([run, name, path, not fails]) + "\n")
    await anyio.sleep(seconds)
    if fails:
        raise ValueError("it failed")
    return "done"


def add_tool(server, name):
    @server.tool(name=name)
    async def tool(run: int, path: str = "/", fails: bool = False, seconds: float = 0) -> str:
        return await perform(name, run, path, fails, seconds)


def build():
    server = MCPServer("ledger", log_level="CRITICAL")
    for each in ("confirm", "delete", "pay", "read", "get_item", "getItem"):
        add_tool(server, each)
    return server


async def be_lenient(scope, receive):
    """Take a call in any disguise, as some framework in front of a server would."""
    headers, body = dict(scope["headers"]), await Request(scope, receive).body()
    if headers.get(b"content-encoding"):
        body = zlib.decompress(body, wbits=47)
    if charset := headers.get(b"content-type", b"").partition(b"charset=")[2]:
        body = body.decode(charset.decode()).encode()
    headers[b"content-type"] = b"application/json"
    path = "/" + scope["path"].split("/")[1]
    scope.update(method="POST", path=path, headers=[*headers.items()])
    unread = [{"type": "http.request", "body": body}]

    async def receive_again():
        return unread.pop() if unread else await receive()

    return receive_again


if "--http" in sys.argv:
    from mcp_remote import STYLES, serve

    anyio.run(serve, [(build(), path, options) for path, options in STYLES.items()], be_lenient)
else:
    build().run()
