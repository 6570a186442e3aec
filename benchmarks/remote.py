"""MCP and JSON-RPC over HTTP

Tool calls: the Python SDK's client and examples/mcp_server.py, under mcp.pst; each call goes both
ways, in shuffled order. Posts: wrk to nginx at 50 connections; medians of five rounds in shuffled
order. Streams: the monitor's resident size, with a session for each, after one event.
"""

import asyncio
import sys
import time
from contextlib import ExitStack
from random import sample
from statistics import median

from benchmarks.common import chosen, medians, print_table
from benchmarks.protocols import wrk
from tests.support import over
from tests.support.base import EXAMPLES
from tests.support.processes import HOST, Monitor, Process, free_port
from tests.support.servers import BaseNginx
from tests.support.sockets import Listener, connect

ROUNDS, WARM_UP, STREAMS = 5, 20, 1000
_ANSWER = '{"jsonrpc":"2.0","id":1,"result":"0x1"}'
_SCRIPT = """
wrk.method, wrk.headers["Content-Type"] = "POST", "application/json"
wrk.body = '{"jsonrpc":"2.0","id":1,"method":"eth_blockNumber","params":[]}'
"""


def start(spec, upstream, carrier="http"):
    return Monitor(spec, upstream, "--quiet", "--over", carrier, events=False)


async def time_calls(port, monitor, mode, count):
    """The median seconds directly and through the monitor, and the monitor's CPU for a call."""
    from mcp import Client

    async with (
        Client(f"http://{HOST}:{port}/mcp", mode=mode) as direct,
        Client(f"http://{HOST}:{monitor.port}/mcp", mode=mode) as through,
    ):
        ways = [(direct, []), (through, [])]
        for number in range(WARM_UP + count):
            if number == WARM_UP:
                cpu = monitor.cpu()
            for client, times in sample(ways, 2):
                began = time.perf_counter()
                result = await client.call_tool("confirm", {"path": "a"})
                times.append(time.perf_counter() - began)
                assert not result.is_error, result
        return *(median(times[WARM_UP:]) for _, times in ways), (monitor.cpu() - cpu) / count


def tool_calls(settings):
    port, rows, count = free_port(), [], max(10, int(1000 * settings.scale))
    with Process() as server, start("mcp.pst", port) as monitor:
        server.start(sys.executable, EXAMPLES / "mcp_server.py", port)
        server.says("running on")
        for title, mode in {"with a session": "legacy", "2026-07-28": "2026-07-28"}.items():
            direct, through, cpu = asyncio.run(time_calls(port, monitor, mode, count))
            rows.append([title, *(f"{each * 1e6:,.0f}" for each in (direct, through, cpu))])
            rows[-1].append(f"{through / direct:.2f}")
    headings = ["a tool call", "direct, µs", "monitored, µs", "monitor's CPU, µs"]
    print_table([*headings, "monitored ÷ direct"], *rows)


def posts(settings):
    with BaseNginx() as node, ExitStack() as stack:
        node.serve(f"""
  keepalive_requests 100000000; default_type application/json;
  server {{ listen {HOST}:{node.port}; return 200 '{_ANSWER}'; }}""")
        script = node.write("load.lua", _SCRIPT)
        monitors = {
            spec: stack.enter_context(start(spec, node.port, carrier))
            for spec, carrier in {"http.pst": "none", "jsonrpc.pst": "http"}.items()
        }
        costs = {monitor: [] for monitor in monitors.values()}

        def measure(monitor):
            cpu = monitor.cpu()
            count, rate = wrk(monitor.port, settings.scale, "-s", script)
            costs[monitor].append((monitor.cpu() - cpu) / count * 1e6)
            return rate

        rates, rows = medians(monitors, measure, ROUNDS), []
    for spec, rate in rates.items():
        cpu, base = (median(costs[monitors[each]]) for each in (spec, "http.pst"))
        rows.append([spec, f"{rate:,.0f}", f"{rate / rates['http.pst']:.2f}", f"{cpu:.0f}"])
        rows[-1].append(f"{base / cpu:.2f}")
    print_table(["posts", "a second", "÷ http.pst", "CPU each, µs", "http.pst's CPU ÷ this"], *rows)


def open_stream(stack, monitor, listener, number):
    session = f"Mcp-Session-Id: {number:032}"
    news = over.event(over.rpc(method="notifications/tools/list_changed"))
    client = stack.enter_context(connect(monitor.port))
    client.send(request := over.post(over.rpc(1, method="initialize", params={})))
    server = stack.enter_context(listener.accept())
    server.expect(request)
    for sender, receiver, data in (
        (server, client, over.answer(over.result(), session)),
        (client, server, over.head("GET /mcp HTTP/1.1", "Host: a", session)),
        (server, client, over.stream() + over.chunk(news)),
    ):
        sender.send(data)
        receiver.expect(data)


def streams(settings):
    with (
        Listener() as listener,
        start("jsonrpc.pst", listener.port) as monitor,
        ExitStack() as ends,
    ):
        for number in range(WARM_UP + STREAMS):
            if number == WARM_UP:
                before = monitor.memory()
            open_stream(ends, monitor, listener, number)
        each = (monitor.memory() - before) / STREAMS
        assert monitor.sockets() > 2 * STREAMS, monitor.output[-2000:]
    print(f"{STREAMS:,} open event streams: {each:,.0f} bytes each\n", flush=True)


ROWS = {"tool calls": tool_calls, "posts": posts, "streams": streams}


def run(settings):
    for _, measure in chosen(ROWS, settings):
        measure(settings)
