"""The MCP SDK's client and server over Streamable HTTP, directly and through the monitor."""

import asyncio
import atexit
import sys
import unittest
import warnings
from contextlib import suppress
from functools import cache

import anyio
from mcp import Client, MCPError, types

from tests.support.base import ROOT
from tests.support.processes import HOST, Monitor, Process

OLD, NEW = "legacy", "auto"
PATHS = "/mcp", "/json", "/stateless", "/stateless-json"


async def sample(context, params):
    content = types.TextContent(type="text", text="word")
    return types.CreateMessageResult(role="assistant", content=content, model="none")


async def elicit(context, params):
    return types.ElicitResult(action="accept", content={"name": "user"})


async def said(client, name, /, **arguments):
    return (await client.call_tool(name, arguments)).content[0].text


async def calls(client):
    progress = []

    async def note(*values):
        progress.append(values)

    results = [
        await client.list_tools(),
        await client.call_tool("search", {"query": "é" * 50_000}, progress_callback=note),
        await client.call_tool("search", {"query": ""}),
        await client.read_resource("file:///a%20b"),
        await client.get_prompt("grüße"),
    ]
    regions = "west", " é\n", "", "=?base64?YQ==?="
    results += await asyncio.gather(
        *(said(client, "route", region=each, depth=-2, is_fast=True) for each in regions)
    )
    try:
        await client.read_resource("none:///a")
    except MCPError as error:
        results.append(error.error)
    return client.protocol_version, progress, results


@cache
def shared():
    """The server's port, and a monitor in front of it. Trial has no ``setUpClass``."""
    server = Process()
    server.start(sys.executable, ROOT / "tests/support/mcp_remote.py")
    atexit.register(server.stop)
    port = int(server.says(r"port (\d+)\.")[1])
    monitor = Monitor("mcp", port, "--over", "http")
    atexit.register(monitor.stop)
    return port, monitor


class WithTheSDK(unittest.TestCase):
    def setUp(self):
        self.port, self.monitor = shared()

    def talk(self, script, port, path, mode, **options):
        async def session():
            callbacks = {"sampling_callback": sample, "elicitation_callback": elicit}
            url = f"http://{HOST}:{port}{path}"
            with anyio.fail_after(30):
                async with Client(url, mode=mode, **callbacks, **options) as client:
                    return await script(client)

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*deprecated")
            return asyncio.run(session())

    def both_ways(self, script, path, mode, **options):
        seen = len(self.monitor.events("violation"))
        direct = self.talk(script, self.port, path, mode, **options)
        assert self.talk(script, self.monitor.port, path, mode, **options) == direct, (path, mode)
        assert self.monitor.events("violation")[seen:] == [], (path, mode)
        return direct

    def test_results_are_those_of_a_direct_connection(self):
        for path, mode in [*((path, OLD) for path in PATHS), ("/mcp", NEW), ("/json", NEW)]:
            version, progress, results = self.both_ways(calls, path, mode)
            assert (version >= "2026") == (mode == NEW)
            assert bool(progress) == ("json" not in path)
            assert results[5] == "['west', -2, True]" and len(results) == 10

    def test_the_server_asks_the_user_and_the_model(self):
        for mode in (OLD, NEW):
            assert self.both_ways(lambda client: said(client, "ask"), "/mcp", mode) == "user word"

    def test_news_comes_on_a_stream_of_its_own(self):
        heard = []

        async def hear(message):
            heard.append(message.method)

        async def on_get_stream(client):
            heard.clear()
            while not heard:
                await said(client, "announce")
            return heard[0]

        async def on_subscription(client):
            async with client.listen(tools_list_changed=True) as subscription:
                await said(client, "announce")
                return type(await anext(aiter(subscription))).__name__

        method = self.both_ways(on_get_stream, "/mcp", OLD, message_handler=hear)
        assert method == "notifications/tools/list_changed"
        assert self.both_ways(on_subscription, "/mcp", NEW) == "ToolsListChanged"

    def test_a_cancelled_call_stops_and_the_session_goes_on(self):
        async def script(client):
            name = client.server
            call = asyncio.ensure_future(said(client, "wait", name=name))
            while await said(client, "state", name=name) != "waiting":
                pass
            call.cancel()
            with suppress(asyncio.CancelledError):
                await call
            while await said(client, "state", name=name) != "stopped":
                pass
            return await said(client, "confirm", path="a")

        for path, mode in (("/mcp", OLD), ("/json", OLD), ("/mcp", NEW)):
            assert self.both_ways(script, path, mode) == "a"

    def test_a_stream_that_the_server_closes_is_resumed(self):
        async def script(client):
            return [await said(client, "test_reconnection") for _ in range(2)]

        assert self.both_ways(script, "/resumable", OLD) == ["resumed"] * 2

    def test_delete_ends_the_conversation(self):
        def ended():
            return sum("key" in each for each in self.monitor.events("session_ended"))

        before = ended()
        self.talk(Client.list_tools, self.monitor.port, "/mcp", OLD)
        assert self.monitor.until(lambda: ended() > before)

    def test_the_session_goes_on_after_a_refusal(self):
        async def refusal(client, target):
            try:
                result = await client.call_tool("delete", {"target": target})
            except MCPError as error:
                return error.code
            return result.is_error and "confirm" in result.content[0].text

        async def script(client):
            first = await refusal(client, "a")
            await said(client, "confirm", path="a")
            return first, await refusal(client, "b"), await said(client, "delete", target="a")

        spec, styles = ROOT / "examples/mcp-confirm.pst", (PATHS[0], PATHS[3])
        for action, expected in (("refuse", (True, True)), ("block", (-32600, -32602))):
            with Monitor(spec, self.port, "--over", "http", "--on-violation", action) as monitor:
                for path, mode in [*((path, OLD) for path in styles), ("/mcp", NEW)]:
                    outcome = self.talk(script, monitor.port, path, mode)
                    assert outcome == (*expected, "a"), (action, path, mode)
                monitor.wait_for("violation", 6)
                assert len(monitor.events("violation")) == 6
