"""CPU of a pipelined request, over that of a lone one

The monitor's CPU for each request, at 50 connections; medians of seven rounds in shuffled order.
A lone request is sent after the reply to the one before it.
"""

from contextlib import ExitStack
from functools import partial

from benchmarks.common import MAIL, chosen, medians, print_table
from benchmarks.protocols import wrk
from tests.support.servers import Nginx
from tests.support.sockets import Listener, connect

ROUNDS, CONNECTIONS, REPEATS = 7, 50, 40
_GET = (
    b"GET /hello HTTP/1.1\r\nHost: example.org\r\n\r\n",
    b"HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: 6\r\n\r\nhello\n",
)
_HELO = [(b"", b"220 ready\r\n"), (b"HELO client.example.org\r\n", b"250 ok\r\n")]
_MAIL = list(zip(MAIL, (b"250 ok\r\n", b"250 ok\r\n", b"354 go\r\n", b"250 ok\r\n"), strict=True))
_LUA = "init = function() two = wrk.format():rep(2) end\nrequest = function() return two end\n"


def two_by_wrk(nginx, monitor, pipelined, scale):
    flags, before = ["-s", nginx.write("two.lua", _LUA)] * pipelined, monitor.cpu()
    requests, _ = wrk(monitor.port, scale / 2, *flags)
    return (monitor.cpu() - before) / requests


def exchange(pairs, group, one_write=False):
    """Send all of the group's requests before any reply. Each reply has a write of its own.

    Unless all go in one write, the rest follow when the server has read the first.
    """
    first, rest = group[0][0], b"".join(request for request, _ in group[1:])
    for client, _ in pairs:
        client.send(first + rest * one_write)
    for number, (request, reply) in enumerate(group):
        for client, server in pairs:
            server.expect(request)
            if rest and number == 0 and not one_write:
                client.send(rest)
        for _, server in pairs:
            server.send(reply)
        for client, _ in pairs:
            client.expect(reply)


def scripted(opening, groups, one_write, listener, monitor, pipelined, scale):
    """Play both ends, so that what the monitor finds in each read is fixed."""
    groups = groups if pipelined else [[each] for group in groups for each in group]
    groups = groups * max(1, int(REPEATS * scale))
    with ExitStack() as stack:
        enter = stack.enter_context
        pairs = [
            (enter(connect(monitor.port)), enter(listener.accept())) for _ in range(CONNECTIONS)
        ]
        for each in opening:
            exchange(pairs, [each])
        before = monitor.cpu()
        for group in groups:
            exchange(pairs, group, one_write)
        return (monitor.cpu() - before) / CONNECTIONS / sum(map(len, groups))


#: Title -> the spec, the server, and what gives the CPU seconds for each request.
ROWS = {
    "HTTP, wrk to nginx, two in one write": ("http.pst", Nginx, two_by_wrk),
    "HTTP, a second while the first is unanswered": (
        "http.pst",
        Listener,
        partial(scripted, [], [[_GET] * 2], False),
    ),
    "HTTP, eight in one write": (
        "http.pst",
        Listener,
        partial(scripted, [], [[_GET] * 8], True),
    ),
    "SMTP, MAIL to DATA in one write": (
        "smtp.pst",
        Listener,
        partial(scripted, _HELO, [_MAIL[:3], _MAIL[3:]], True),
    ),
}


def rows(settings, title, spec, serve, measure):
    with ExitStack() as stack:
        server = stack.enter_context(serve())
        cases = {}
        for build in settings.builds:
            monitor = stack.enter_context(build.monitor(spec, server.port))
            cases |= {(build, way): (server, monitor, way, settings.scale) for way in (False, True)}
        cpu = medians(cases, lambda case: measure(*case) * 1e6, ROUNDS)
    for build in settings.builds:
        lone, pipelined = cpu[build, False], cpu[build, True]
        yield [title + build.suffix, f"{lone:.1f}", f"{pipelined:.1f}", f"{pipelined / lone:.2f}"]


def run(settings):
    print_table(
        ["requests", "lone, µs", "pipelined, µs", "ratio"],
        *(row for title, how in chosen(ROWS, settings) for row in rows(settings, title, *how)),
    )
