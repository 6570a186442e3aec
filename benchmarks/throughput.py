"""Throughput to smtp-sink

Medians of the rounds, each in shuffled order.
"""

import socketserver
import time
from functools import partial

from benchmarks.common import (
    MAIL,
    Portforward,
    ask,
    chosen,
    greet,
    print_rates,
    rates_through,
    smtp_source,
)
from tests.support.servers import HAProxy, SmtpSink
from tests.support.sockets import ThreadedServer, connect

#: About a megabyte of prose: lines of 78 bytes, with full stops.
TEXT = b"Some words of a long mail. It has full stops. It goes on and on, and so on..\r\n" * 12_821


class Drain(socketserver.BaseRequestHandler):
    """Takes a body faster than smtp-sink can, so that the proxy is what limits."""

    def handle(self):
        buffer = bytearray(1 << 20)
        for reply in (b"220", b"250", b"250", b"250"):
            self.request.sendall(reply + b"\r\n")
            self.request.recv(4096)
        self.request.sendall(b"354\r\n")
        tail = b""
        while tail != b"\r\n.\r\n" and (size := self.request.recv_into(buffer)):
            tail = (tail + buffer[max(0, size - 5) : size])[-5:]
        self.request.sendall(b"250\r\n")


def large_body(port, megabytes):
    """Megabytes per second."""
    with greet(connect(port)) as end:
        for line in MAIL[:3]:
            ask(end, line)
        start = time.perf_counter()
        for _ in range(megabytes):
            end.send(TEXT)
        ask(end, b".\r\n")
        return megabytes / (time.perf_counter() - start)


def mails(count, reuse):
    return lambda port, scale: smtp_source(port, max(100, int(count * scale)), 100, reuse)


def body(port, scale):
    return large_body(port, max(1, int(100 * scale)))


PEERS = {"direct": None, "HAProxy": lambda port: HAProxy([port]), "portforward": Portforward}
MONITORS = {"pstmonitor": ["smtp.pst"], "--record": ["smtp.pst", "--record", "trace"]}
#: Title -> the server, and what gives the rate.
ROWS = {
    "mails/s, 100 lasting connections": (SmtpSink, mails(10_000, True)),
    "mails/s, 100 at once, one mail each": (SmtpSink, mails(5000, False)),
    "MB/s, a 100 MB body": (SmtpSink, body),
    "MB/s, the same to a faster sink": (partial(ThreadedServer, Drain), body),
}


def run(settings):
    rows = {}
    for title, (serve, rate) in chosen(ROWS, settings):
        with serve() as server:
            measure = partial(rate, scale=settings.scale)
            rows[title] = rates_through(
                PEERS, MONITORS, settings.builds, server.port, measure, settings.rounds
            )
    ratios = [("pstmonitor", "portforward"), ("pstmonitor", "HAProxy"), ("--record", "pstmonitor")]
    print_rates("measure", rows, ratios)
