"""Microseconds of CPU for a message that `allow others` lets by, and for one that takes a branch

In process, between string transports. Both kinds have the same size and meet the same spec.
Medians of nine rounds in shuffled order.
"""

import time
from functools import partial

from benchmarks.common import chosen, medians, print_table
from tests.support.rig import Rig

ROUNDS, EXCHANGES = 9, 2000


def jsonrpc(name, number):
    return (
        b'{"jsonrpc":"2.0","id":%d,"method":"%b","params":{"a":1}}\n' % (number, name),
        b'{"jsonrpc":"2.0","id":%d,"result":{}}\n' % number,
    )


def http(name, number):
    return (
        b"GET /%b/%d HTTP/1.1\r\nHost: example.org\r\n\r\n" % (name, number),
        b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok",
    )


def line(name, number):
    return b"%b %d\r\n" % (name, number), b"%b-ok\r\n" % name


ROWS = {
    "JSON-RPC": (jsonrpc, 'protocol jsonrpc\nallow others\nS = !"named"().?Result().S'),
    "HTTP with routes": (
        http,
        "protocol http\nallow others\nroute GET /named/{id} Named\nS = !Named().?M2xx().S",
    ),
    "line": (line, 'protocol line\nallow others\nS = !"named"(n: Int).?"named-ok"().S'),
}


def cost(spec, exchanges):
    rig = Rig(spec, record=False)
    link = rig.open()
    client, server = (link.protocols[party].dataReceived for party in ("client", "server"))
    start = time.process_time()
    for request, answer in exchanges:
        client(request)
        server(answer)
    spent = time.process_time() - start
    assert not rig.of("violation"), rig.of("violation")
    assert [link.to_server, link.to_client] == [b"".join(x) for x in zip(*exchanges, strict=True)]
    return spent / len(exchanges) / 2 * 1e6


def run(settings):
    rows, numbers = [], range(max(100, int(EXCHANGES * settings.scale)))
    for title, (exchange, spec) in chosen(ROWS, settings):
        cases = {name: [exchange(name, n) for n in numbers] for name in (b"named", b"other")}
        named, other = medians(cases, partial(cost, spec), ROUNDS).values()
        rows.append([title, f"{named:.1f}", f"{other:.1f}", f"{other / named:.2f}"])
    print_table(["protocol", "named", "other", "other ÷ named"], *rows)
