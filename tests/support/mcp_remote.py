"""The SDK's server over Streamable HTTP on loopback, in each of its styles. Usage: mcp_remote.py"""

import socket
import sys
from contextlib import AsyncExitStack
from typing import Annotated

import anyio
import uvicorn
from mcp import types
from mcp.server.mcpserver import Context, Elicit, MCPServer, Resolve, Sample
from mcp.server.streamable_http import EventMessage, EventStore
from pydantic import BaseModel, Field


class Store(EventStore):
    def __init__(self):
        self.events = []

    async def store_event(self, stream_id, message):
        self.events.append((stream_id, message))
        return str(len(self.events))

    async def replay_events_after(self, last_event_id, send_callback):
        last = int(last_event_id)
        wanted = self.events[last - 1][0]
        for id, (stream, message) in enumerate(self.events[last:], last + 1):
            if stream == wanted and message:
                await send_callback(EventMessage(message, str(id)))
        return wanted


class Name(BaseModel):
    name: str


def ask_user():
    return Elicit("Who?", Name)


def ask_model():
    content = types.TextContent(type="text", text="Say a word")
    return Sample([types.SamplingMessage(role="user", content=content)], max_tokens=5)


def header(name):
    return Field(json_schema_extra={"x-mcp-header": name})


def build():
    server, waits = MCPServer("remote", log_level="CRITICAL"), {}

    @server.tool()
    async def confirm(path: str) -> str:
        return path

    @server.tool()
    async def delete(target: str) -> str:
        return target

    @server.tool()
    async def search(query: str, context: Context) -> str:
        await context.report_progress(1, 2)
        if not query:
            raise ValueError("the query is empty")
        return query

    @server.tool()
    async def route(
        region: Annotated[str, header("Region")],
        depth: Annotated[int, header("Depth")],
        is_fast: Annotated[bool, header("Fast")],
    ) -> str:
        return repr([region, depth, is_fast])

    @server.tool()
    async def ask(
        user: Annotated[Name, Resolve(ask_user)],
        model: Annotated[types.CreateMessageResult, Resolve(ask_model)],
    ) -> str:
        return f"{user.name} {model.content.text}"

    @server.tool()
    async def announce(context: Context) -> str:
        await context.notify_tools_changed()
        await context.session.send_tool_list_changed()
        return "announced"

    @server.tool()
    async def wait(name: str) -> str:
        waits[name] = "waiting"
        try:
            await anyio.sleep(60)
        finally:
            waits[name] = "stopped"
        return "late"

    @server.tool()
    async def state(name: str) -> str:
        return waits.get(name, "unknown")

    @server.tool()
    async def test_reconnection(context: Context) -> str:
        await context.close_sse_stream()
        await anyio.sleep(0.05)
        return "resumed"

    @server.resource("file:///{name}")
    async def file(name: str) -> str:
        return name

    @server.prompt(name="grüße")
    async def greet() -> str:
        return "hello"

    return server


async def serve(servers, before=None):
    """Each is given with its path and its options. The port is printed.

    ``before`` may change a request's ASGI ``scope``, and gives what replaces its ``receive``.
    """
    apps = {
        path: server.streamable_http_app(streamable_http_path=path, **options)
        for server, path, options in servers
    }

    async def app(scope, receive, send):
        receive = await before(scope, receive) if before else receive
        await apps.get(scope["path"].rstrip("/"), apps["/mcp"])(scope, receive, send)

    listener = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    listener.bind(("127.0.0.1", 0))
    listener.listen(100)
    config = uvicorn.Config(app, lifespan="off", log_level="critical", ws="none")
    async with AsyncExitStack() as stack:
        for server, _, _ in servers:
            await stack.enter_async_context(server.session_manager.run())
        sys.stdout.write(f"port {listener.getsockname()[1]}.\n")
        sys.stdout.flush()
        await uvicorn.Server(config).serve([listener])


STYLES = {
    "/mcp": {},
    "/json": {"json_response": True},
    "/stateless": {"stateless_http": True},
    "/stateless-json": {"stateless_http": True, "json_response": True},
    "/resumable": {"event_store": Store(), "retry_interval": 10},
}

if __name__ == "__main__":
    anyio.run(serve, [(build(), path, options) for path, options in STYLES.items()])
