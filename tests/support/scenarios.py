"""A seeded scenario is a dialogue, the monitor's options, and all that happens to its connections.

A scenario is a function of its seed alone. `play` says what came of it.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from random import Random

from twisted.internet.defer import fail
from twisted.internet.error import ConnectError, ConnectionDone, ConnectionLost
from twisted.internet.task import deferLater
from twisted.python.failure import Failure

from pstwisted import ChannelError, ConversationClosed, InProcess, Limits
from tests.support.dialogues import KINDS, C, S
from tests.support.rig import Rig, cut, logged

_ODD = [
    *(b"421 bye\r\n", b"* BYE now\r\n", b"-ERR bye\r\n", b"HTTP/1.1 408 X\r\n\r\n", b"\r\n"),
    *(b"GUESS many\n", b"GUESS 0\n", b'{"type": "Guess", "num": "x"}\n', b"[]\n", b"WHAT\r\n"),
    *(b"NOOP a\rb\r\n", b"NOOP \0\r\n", b"DATA\r\n", b"a\n.\r\n", b"\x16\x03\x01\x02\0\x01\n"),
    b"x" * 400 + b"\n",
]
_FAREWELLS = {
    "smtp": [b"421 bye\r\n", b"421-a\r\n421 b\r\n", b"421-a\r\nb\r\n"],
    "lmtp": [b"421 bye\r\n"],
    "pop3": [b"-ERR bye\r\n"],
    "imap": [b"* BYE now\r\n"],
    "http": [b"HTTP/1.1 408 X\r\nConnection: close\r\nContent-Length: 2\r\n\r\nno"],
}
_CRASHES = ["lineReceived", "lineReceived", "send", "send", "setup", "farewell", "connectionLost"]
_LIMITS = {
    "max_line": [40, 250],
    "max_message": [60, 250],
    "max_body": [10, 100],
    "max_early": [20, 200],
    "max_pending": [1, 3],
    "max_buffered": [50, 400],
    "idle_timeout": [1, 3],
    "early_timeout": [1],
    "linger": [1],
}


@cache
def subclass(manager, method):
    """A subclass that overrides the method, and does what its base does."""

    def override(self, *arguments):
        return getattr(manager, method)(self, *arguments)

    return type(manager.__name__, (manager,), {method: override})


@dataclass(frozen=True)
class Scenario:
    seed: int
    kind: str
    spec: str
    #: The client's and the server's.
    managers: tuple
    options: dict
    #: ``("send", party, bytes)``, ``("wait", None, seconds)``, and so on; see `_Player`.
    steps: list
    limits: dict
    record: bool
    #: What the managers' subclasses override, if there are any.
    override: str | None
    #: Seconds after which a helper answers, and after which ``receive`` and ``setup`` return.
    helper_delay: float
    manager_delay: float
    in_process: tuple
    #: How connecting goes: ``at once``, ``late`` or ``refused``.
    upstream: str
    #: A method of the managers that raises, and at which call.
    crash: tuple | None
    #: The steps are done on this many connections, one after the other.
    connections: int

    def trickled(self):
        steps = []
        for verb, party, data in self.steps:
            pieces = [data[at : at + 1] for at in range(len(data))] if verb == "send" else [data]
            steps += [(verb, party, piece) for piece in pieces]
        return replace(self, steps=steps)


def _spoiled(messages, random):
    messages = list(messages)
    for _ in range(random.choice([0, 0, 0, 1, 1, 2, 4])):
        at = random.randrange(len(messages))
        party, data = messages[at]
        own = random.choice([each for each in messages if each[0] == party])
        odd = party, random.choice(_ODD)
        choices = [[odd], [odd, (party, data)], [own], [own, (party, data)], [(party, data * 2)]]
        choices += [[(party, data[: len(data) // 2 + 1])], [own, *messages[at : at + 2]]]
        messages[at : at + 1] = random.choice(choices + [[]] * (len(messages) > 1))
    return messages


def _paced(messages, random):
    """In turn, or with some of a party's messages sent ahead in one write."""
    if random.random() < 0.35:
        party, start = (
            random.choice([C, C, C, S]),
            random.choice([0, random.randrange(len(messages))]),
        )
        end = start + random.choice([3, 6, 100])
        ahead = b"".join(data for p, data in messages[start:end] if p == party)
        others = [each for each in messages[start:end] if each[0] != party]
        messages = [*messages[:start], (party, ahead), *others, *messages[end:]]
    is_cut = random.random() < 0.35
    return [
        ("send", party, piece)
        for party, data in messages
        for piece in (cut(data, random) if is_cut else [data])
        if piece
    ]


def _disturb(steps, farewells, random):
    for _ in range(random.choice([0, 0, 1, 1, 2, 3])):
        at, party = random.randrange(len(steps) + 1), random.choice([C, S])
        verb = random.choice(
            ["wait", "wait", "stall", "stall", "fill", "half_close", "close", "reset", "farewell"]
            + ["shut_down"] * (random.random() < 0.3)
        )
        if verb == "farewell":
            last = [("send", S, random.choice(farewells))]
            steps[at:at] = last + [("close", S, None)] * (random.random() < 0.6)
        else:
            steps.insert(at, (verb, party, random.choice([0.5, 2, 12]) if verb == "wait" else None))
        if verb in ("stall", "fill") and random.random() < 0.8:
            steps.insert(random.randint(at + 1, len(steps)), ("resume", party, None))
    steps += [("wait", None, random.choice([0.5] * 6 + [2, 2, 12]))]
    for party in random.sample([C, S], 2):
        steps += [(random.choice(["close", "close", "half_close", "reset"]), party, None)]
        steps += [("wait", None, 2)] * (random.random() < 0.2)
    return steps


def scenario(seed):
    random, kind = Random(seed), KINDS[seed % len(KINDS)]
    spec, managers, messages = kind(random)
    managers = tuple(managers) if isinstance(managers, list) else (managers, managers)
    protocol = managers[0].protocol_name
    options = {
        "on_violation": random.choice(["block", "block", "observe"]),
        "max_violations": random.choice([1, 1, 3, 100]),
        "on_warning": random.choice(["log"] * 4 + ["close", "ban"]),
    }
    if kind.__name__ != "unspecified" and random.random() < 0.25:
        name = "by:user" if protocol != "line" else "by:num" if "Guess" in spec else "client"
        options |= {"scope": random.choice(["client", name, name]), "method": "normal"}
    names = random.sample(sorted(_LIMITS), random.choice([0, 0, 0, 1, 2, 4]))
    steps = _paced(_spoiled(messages, random), random)
    steps = _disturb(steps, _FAREWELLS.get(protocol, _ODD), random)
    case = Scenario(
        seed,
        kind.__name__,
        spec,
        managers,
        options,
        steps,
        {name: random.choice(_LIMITS[name]) for name in names},
        record=kind.__name__ == "unspecified" or random.random() < 0.6,
        override=random.choice([None] * 7 + ["receive", "receive", "dataReceived", "lineReceived"]),
        helper_delay=random.choice([0, 0, 0.25]),
        manager_delay=random.choice([0, 0, 0.25]),
        in_process=random.choice([(C,), (S,), (C,), (S,), (C, S)]) * (kind.__name__ == "channels"),
        upstream=random.choice(["at once"] * 40 + ["late"] * 4 + ["refused"]),
        crash=(random.choice(_CRASHES), random.randrange(4)) if random.random() < 0.04 else None,
        connections=random.choice([1, 2, 3]) if "scope" in options else 1,
    )
    if case.upstream == "late" or (case.override == "receive" and case.manager_delay):
        steps.insert(random.randrange(3), ("wait", None, 0.5))
    return case


class _Player:
    """Does a scenario's steps as sockets would: a paused one delivers nothing, nor a closed one."""

    def __init__(self, link):
        self.link, self.queues, self.ended = link, {C: [], S: []}, {}
        #: For each step, what changed: the bytes that each party has, and its transport's state.
        self.history = []

    def play(self, steps):
        for number, (verb, party, value) in enumerate(steps):
            if verb == "wait":
                self.link.rig.clock.pump([0.25, 0.25] + [0.5] * int(value * 2 - 1))
            elif verb == "shut_down":
                self.link.rig.factory.close_all()
            elif party in self.link.transports:
                self._do(verb, party, value)
            while any(self._deliver(each) for each in list(self.link.protocols)):
                pass
            state = {
                each: (len(transport.value()), transport.disconnecting, transport.disconnected)
                for each, transport in self.link.transports.items()
            }
            if not self.history or self.history[-1][1] != state:
                self.history.append((number, state))

    def _do(self, verb, party, value):
        transport = self.link.transports[party]
        if verb == "fill":
            transport.is_full = True
        elif verb not in ("stall", "resume"):
            self.queues[party].append((verb, value))
        elif transport.producer and self.ended.get(party) != "lost":
            transport.is_full = False
            producer = transport.producer
            producer.pauseProducing() if verb == "stall" else producer.resumeProducing()
            self.link.rig.clock.advance(0)

    def _deliver(self, party):
        queue, protocol = self.queues[party], self.link.protocols[party]
        is_paused = self.link.transports[party].producerState == "paused"
        if not queue or (is_paused and queue[-1][0] != "reset"):
            return False
        (verb, value), ended = queue.pop(0), self.ended.get(party)
        if verb == "send" and not (ended or is_paused):
            protocol.dataReceived(value)
        elif verb == "half_close" and not ended:
            self.ended[party] = "half"
            protocol.readConnectionLost()
        elif verb in ("close", "reset") and ended != "lost":
            self.ended[party] = "lost"
            self.link.transports[party].is_full = False
            protocol.connectionLost(
                Failure(ConnectionDone() if verb == "close" else ConnectionLost())
            )
        self.link.rig.clock.advance(0)
        return True


def _party(random, heard):
    """A party on channels that says what the spec allows, now and then with a wrong payload."""
    usual = {"num": 23, "status": 200, "path": "/a", "addr": "a@b", "body": b"x", "id": 1}

    async def party(channel):
        try:
            for _ in range(30):
                if not channel.labels:
                    return
                if not channel.sending:
                    received = await channel.receive()
                    heard.append((received.label, repr(dict(received.payload))))
                    channel = received.next
                    continue
                label = random.choice(channel.labels)
                payload = {name: usual.get(name, "a") for name in channel.payload_names(label)}
                if payload and random.random() < 0.06:
                    payload[next(iter(payload))] = random.choice([None, 0, "a\r\nb", "é"])
                channel = channel.send("Odd" if random.random() < 0.02 else label, **payload)
        except (ConversationClosed, ChannelError) as error:
            heard.append((type(error).__name__, str(error)))

    return InProcess(party)


def _crashing(manager, method, number):
    calls = count()

    def override(self, *arguments):
        if next(calls) == number:
            raise RuntimeError("a manager's own fault")
        return getattr(manager, method)(self, *arguments)

    return type(manager.__name__, (manager,), {method: override})


def _managers(case, later):
    if case.crash:
        return [_crashing(manager, *case.crash) for manager in case.managers]
    if case.override is None:
        return case.managers
    if case.override != "receive" or not case.manager_delay:
        return [subclass(manager, case.override) for manager in case.managers]

    def slowed(manager):
        class Slow(manager):
            def setup(self):
                return later(case.manager_delay, None) if case.seed % 2 else None

            def receive(self):
                return super().receive().addCallback(lambda m: later(case.manager_delay, m))

        return Slow

    return [slowed(manager) for manager in case.managers]


def play(case, *, batched=False):
    """All that the parties, an observer and a recorder saw. Sessions are numbered from 1."""

    def later(seconds, value):
        return deferLater(rig.clock, seconds, lambda: value)

    def ok(value):
        if value == "bob":
            raise ValueError("no such user")
        is_good = value not in (0, 4, "b", "eve") and len(str(value)) < 12
        return later(case.helper_delay, is_good) if case.helper_delay else is_good

    class Endpoint:
        def connect(self, factory):
            if case.upstream == "refused":
                return fail(ConnectError())
            if case.upstream == "late":
                return later(0.25, factory).addCallback(rig.connect)
            return rig.connect(factory)

    heard = {C: [], S: []}
    parties = {p: _party(Random(f"{case.seed}{p}"), heard[p]) for p in case.in_process}
    client, server = _managers(case, later)
    with logged() as log:
        rig = Rig(
            case.spec,
            case.record,
            parties.get(S, Endpoint()),
            client_manager=client,
            server_manager=server,
            limits=Limits(**case.limits),
            helpers={"ok": ok},
            **case.options,
        )
        if batched:
            rig.factory._settings.batches.is_deferring = True
        players = []
        for _ in range(case.connections):
            players.append(_Player(rig.open(parties.get(C, "192.0.2.1"))))
            players[-1].play(case.steps)
        rig.factory.close_all()
        rig.wait(0.5)
    sessions = [event["session"] for event in rig.of("session_started")]
    prefix = sessions[0].rpartition("-")[0] + "-"

    def plain(items):
        return [
            {k: v.replace(prefix, "") if isinstance(v, str) else v for k, v in item.items()}
            for item in items
        ]

    return {
        "bytes": [{p: t.value() for p, t in each.link.transports.items()} for each in players],
        "heard": heard,
        "events": plain(rig.events),
        "records": plain(rig.records),
        "lines": [line.replace(prefix, "") for line in rig.lines],
        "totals": list(rig.factory.policy.totals),
        "history": [each.history for each in players],
        "log": [line.replace(prefix, "") for line in log],
    }
