"""Exchanges a second, at 50 connections

Medians of the rounds, each in shuffled order.
"""

import re
import sys
from functools import partial
from pathlib import Path

from benchmarks.common import Portforward, chosen, print_rates, rates_through
from benchmarks.pingpong import DIALOGUES
from tests.support.base import program
from tests.support.certificates import certificates
from tests.support.processes import HOST, Process, succeed
from tests.support.servers import HAProxy, Nginx

SECONDS = 2
_PINGPONG = Path(__file__).with_name("pingpong.py")


def seconds(scale):
    return max(0.5, SECONDS * scale)


def wrk(port, scale, *flags, scheme="http"):
    """The number of requests, and the number a second."""
    # wrk's own duration is in whole seconds, but it also reports when interrupted.
    report = succeed(
        *("timeout", "--preserve-status", "--signal=INT", seconds(scale)),
        *(program("wrk"), "-t1", "-c50", "-d5m", *flags, f"{scheme}://{HOST}:{port}/hello"),
    )
    assert "Non-2xx" not in report and "Socket errors" not in report, report
    found = re.search(r"(\d+) requests in.*Requests/sec:\s*([0-9.]+)", report, re.DOTALL)
    assert int(found[1]), f"nothing was answered in time; raise --scale\n{report}"
    return int(found[1]), float(found[2])


def compare(settings, peers, upstream, measure, *arguments):
    monitors = {mode: [*arguments, "--on-violation", mode] for mode in ("block", "observe")}
    return rates_through(peers, monitors, settings.builds, upstream, measure, settings.rounds)


def http(settings):
    def load(port):
        return wrk(port, settings.scale)[1]

    peers = {"HAProxy": lambda port: HAProxy([port], mode="http"), "portforward": Portforward}
    with Nginx() as nginx:
        return compare(settings, peers, nginx.port, load, "http.pst")


def https(settings):
    def load(port):
        return wrk(port, settings.scale, scheme="https")[1]

    tls = certificates()
    with Nginx() as nginx:
        pem = nginx.write("both.pem", tls.certificate.read_text() + tls.key.read_text())
        peers = {"HAProxy": lambda port: HAProxy([port], mode="http", bind=f"ssl crt {pem}")}
        return compare(settings, peers, nginx.port, load, "http.pst", "--tls-implicit", *tls.flags)


def pingpong(protocol, settings):
    def load(port):
        return float(
            succeed(sys.executable, _PINGPONG, "load", protocol, port, seconds(settings.scale))
        )

    peers = {"HAProxy": lambda port: HAProxy([port]), "portforward": Portforward}
    with Process() as server:
        server.start(sys.executable, _PINGPONG, "serve", protocol)
        port = int(server.says(r"port (\d+)")[1])
        return compare(settings, peers, port, load, DIALOGUES[protocol][0])


ROWS = {
    "HTTP, wrk to nginx": http,
    "the same, terminating TLS": https,
    **{protocol: partial(pingpong, protocol) for protocol in DIALOGUES},
}


def run(settings):
    rows = {title: measure(settings) for title, measure in chosen(ROWS, settings)}
    print_rates("protocol", rows, [("block", "portforward"), ("block", "HAProxy")])
