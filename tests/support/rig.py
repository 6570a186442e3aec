"""A monitor between two string transports, and conversations to put through it."""

import contextlib
from functools import cache
from itertools import islice
from random import Random
from unittest.mock import patch

from twisted.internet.address import IPv4Address
from twisted.internet.defer import succeed
from twisted.internet.error import ConnectionDone
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport
from twisted.logger import formatEvent, globalLogPublisher
from twisted.python.failure import Failure

from pstwisted import InProcess, MonitorFactory, load_spec, parse_spec
from pstwisted.analysis.chain import probabilities, walk


class _Transport(StringTransport):
    #: The next write backs up, as it does when the party is not reading.
    is_full = False

    def __init__(self, **addresses):
        super().__init__(lenient=True, **addresses)

    def write(self, data):
        super().write(data)
        if data and self.is_full and self.producer:
            self.producer.pauseProducing()


class Link:
    """One conversation. `client` and `server` are what that party sends."""

    def __init__(self, rig, host):
        self.rig = rig
        self.protocols, self.transports = {}, {"server": _Transport()}
        rig.connecting = self
        if isinstance(host, InProcess):
            rig.factory.converse(host)
            return
        self.protocols["client"] = rig.factory.buildProtocol(None)
        self.transports["client"] = _Transport(peerAddress=IPv4Address("TCP", host, 40000))
        self.protocols["client"].makeConnection(self.transports["client"])

    def send(self, party, *chunks):
        for chunk in chunks:
            self.protocols[party].dataReceived(chunk)
            self.rig.clock.advance(0)
        return self

    def client(self, *chunks):
        return self.send("client", *chunks)

    def server(self, *chunks):
        return self.send("server", *chunks)

    def talk(self, script):
        """Lines that start with ``C: `` or ``S: ``."""
        for line in script.strip().splitlines():
            party, text = line.strip().split(":", 1)
            self.send({"C": "client", "S": "server"}[party], text[1:].encode() + b"\r\n")
        return self

    def close(self, party):
        self.protocols[party].connectionLost(Failure(ConnectionDone()))
        return self

    @property
    def to_client(self):
        return self.transports["client"].value()

    @property
    def to_server(self):
        return self.transports["server"].value()

    @property
    def closed(self):
        return all(transport.disconnecting for transport in self.transports.values())


@cache
def compiled(spec):
    """From its text, or the name of a bundled one."""
    return parse_spec(spec) if "=" in spec or "\n" in spec else load_spec(spec)


class Rig:
    def __init__(self, spec, record=True, upstream=None, **options):
        if isinstance(spec, str) and ("=" in spec or "\n" in spec or "/" not in spec):
            spec = compiled(spec)
        self.clock = Clock()
        self.factory = MonitorFactory(spec, upstream or self, reactor=self.clock, **options)
        self.events, self.records, self.lines = [], [], []
        self.factory.subscribe(lambda event: self.events.append(event.to_json()))
        if record:
            self.factory.bus.recorders.append(self.records.append)
            self.factory.bus.trace_writer = self.lines.append

    def connect(self, factory):
        protocol = self.connecting.protocols["server"] = factory.buildProtocol(None)
        protocol.makeConnection(self.connecting.transports["server"])
        return succeed(protocol)

    def open(self, host="192.0.2.1"):
        return Link(self, host)

    def wait(self, seconds):
        self.clock.pump([0.5] * int(seconds * 2))

    def of(self, *kinds):
        return [event for event in self.events if event["event"] in kinds]

    def one(self, kind):
        (event,) = self.of(kind)
        return event

    @property
    def labels(self):
        return [record["label"] for record in self.records]


@contextlib.contextmanager
def logged():
    """The text of what is logged meanwhile. Trial, which fails on a logged error, sees none."""
    lines = []
    observers = [lambda event: lines.append(formatEvent(event))]
    with patch.object(globalLogPublisher, "_observers", observers):
        yield lines


def cut(data, random):
    """The data in pieces: whole, byte by byte, or cut at a few places."""
    style = random.random()
    if style < 0.15 and len(data) < 400:
        return [data[at : at + 1] for at in range(len(data))]
    places = sorted({random.randrange(len(data) + 1) for _ in range(int(style * 5))})
    return [data[a:b] for a, b in zip([0, *places], [*places, len(data)], strict=True) if a < b]


def simulated_trace(spec, conversations, seed=0, weights=None, limit=100_000):
    spec = load_spec(spec) if isinstance(spec, str) else spec
    random, role = Random(seed), spec.directives.role or "client"
    weights = weights or [probabilities(state) for state in spec.states]
    for number in range(conversations):
        for branch in islice(walk(spec, random, weights), limit):
            payload = {p.name: 7 if p.sort_name == "Int" else "text" for p in branch.params}
            party = branch.state.sender(role)
            yield {
                "session": f"s{number}",
                "from": party,
                "label": branch.label,
                "payload": payload,
            }
