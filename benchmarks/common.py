"""What the benchmarks share."""

import sys
import time
from contextlib import ExitStack
from random import sample
from statistics import median

from benchmarks.builds import THEIRS
from tests.support.base import program
from tests.support.processes import HOST, Process, succeed

MAIL = (
    b"MAIL FROM:<sender@example.org>\r\n",
    b"RCPT TO:<recipient@example.org>\r\n",
    b"DATA\r\n",
    b"Subject: benchmark\r\n\r\nA short body.\r\n.\r\n",
)
_PORTFORWARD = """
import sys
from twisted.internet import reactor
from twisted.protocols.portforward import ProxyFactory

factory = ProxyFactory("127.0.0.1", int(sys.argv[1]))
print("port", reactor.listenTCP(0, factory, 4096, "127.0.0.1").getHost().port, flush=True)
reactor.run()
"""


class Portforward(Process):
    """Twisted's forwarder at its best: with no log, and with our backlog."""

    def __init__(self, upstream):
        super().__init__()
        self.start(sys.executable, "-c", _PORTFORWARD, upstream)
        self.port = int(self.says(r"port (\d+)")[1])


def ask(end, line):
    """Send, and wait for a reply that is no refusal."""
    end.socket.sendall(line)
    reply = end.socket.recv(4096)
    assert reply[:1] in (b"2", b"3") and reply.endswith(b"\n"), reply


def greet(end):
    ask(end, b"")
    ask(end, b"HELO client.example.org\r\n")
    return end


def smtp_source(port, mails, connections, reuse):
    """Mails per second."""
    flags = ["-s", connections, "-m", mails, "-M", "client.example.org", *["-d"] * reuse]
    start = time.perf_counter()
    succeed(
        program("smtp-source"),
        *flags,
        "-f",
        "a@example.org",
        "-t",
        "b@example.org",
        f"{HOST}:{port}",
    )
    return mails / (time.perf_counter() - start)


def chosen(rows, settings):
    """The items of ``rows`` whose titles ``--only`` asks for."""
    texts = [text.lower() for text in settings.only or [""]]
    return [(title, row) for title, row in rows.items() if any(t in title.lower() for t in texts)]


class Median(float):
    def __new__(cls, rounds):
        self = super().__new__(cls, median(rounds))
        self.rounds = rounds
        return self

    def over(self, other):
        """The median of the ratios within each round, which a drifting machine upsets least."""
        return median(ours / theirs for ours, theirs in zip(self.rounds, other.rounds, strict=True))


def medians(cases, measure, rounds):
    """Each case's median, by its key, over rounds that take the cases in shuffled order."""
    results = {key: [] for key in cases}
    for _ in range(rounds):
        for key in sample(list(cases), len(cases)):
            results[key].append(measure(cases[key]))
    return {key: Median(values) for key, values in results.items()}


def rates_through(peers, monitors, builds, upstream, measure, rounds):
    """The median rate of each set-up, by its name.

    ``peers`` start a proxy, given the upstream. ``monitors`` are each a spec and flags.
    """
    with ExitStack() as stack:
        ports = {
            name: stack.enter_context(start(upstream)).port if start else upstream
            for name, start in peers.items()
        }
        for name, (spec, *flags) in monitors.items():
            for build in builds:
                monitor = stack.enter_context(build.monitor(spec, upstream, *flags))
                ports[name + build.suffix] = monitor.port
        return medians(ports, measure, rounds)


def print_rates(heading, rows, ratios):
    """``rows`` are rates by title and set-up. ``ratios`` are pairs of set-ups."""
    names = list(dict.fromkeys(name for rates in rows.values() for name in rates))
    ratios = [*ratios, *((name, name + THEIRS) for name in names if name + THEIRS in names)]
    print_table(
        [heading, *names, *(f"{a} ÷ {b.removeprefix(f'{a}, ')}" for a, b in ratios)],
        *(
            [
                title,
                *(f"{rates[name]:,.0f}" if name in rates else "" for name in names),
                *(f"{rates[a].over(rates[b]):.2f}" if b in rates else "" for a, b in ratios),
            ]
            for title, rates in rows.items()
        ),
    )


def print_table(*rows):
    if len(rows) == 1:
        print("No row was chosen.")
        return
    for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]):
        print(f"| {' | '.join(map(str, row))} |")
    print(flush=True)
