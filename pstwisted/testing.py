"""Checking your own protocols against a spec: in memory, with no reactor, from any test runner."""

from __future__ import annotations

import json
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from inspect import iscoroutinefunction
from random import Random
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

from twisted.internet.interfaces import IProtocol, IProtocolFactory
from twisted.internet.protocol import Factory, Protocol
from twisted.internet.task import Clock
from twisted.trial.unittest import FailTest

from pstwisted.analysis.carrying import carrying
from pstwisted.analysis.duplexpeer import Simulated
from pstwisted.analysis.peer import Payloads, Peer
from pstwisted.conversation.conversation import Conversation
from pstwisted.conversation.settings import Outcome, StartTLS
from pstwisted.errors import InputError
from pstwisted.language.automaton import Spec
from pstwisted.managers.channels import InProcess
from pstwisted.managers.http.manager import HTTPManager
from pstwisted.monitor.events import Event, SessionEnded
from pstwisted.monitor.limits import Ending, Limits
from pstwisted.monitor.policy import SpecLike, as_spec, choose_key
from pstwisted.proxy.factory import MonitorFactory, MonitorOptions
from pstwisted.transport.blocking import RemoteServer

if TYPE_CHECKING:
    from typing_extensions import Unpack

__all__ = ["Coverage", "Transcript", "assert_conforms", "simulate"]

#: A protocol, its class or its factory; a party on channels; the bytes that a party sends;
#: or a server's address.
_Party: TypeAlias = (
    IProtocol
    | Callable[[], IProtocol]
    | IProtocolFactory
    | InProcess
    | Sequence[bytes]
    | str
    | int
    | tuple[str, int]
)

_PATIENCE = 60.0
#: Real seconds to wait for a server at an address: when it has to speak, and when it need not.
_REMOTE_PATIENCE, _REMOTE_STRAY = 10.0, 0.05
_SHOWN = 40


@dataclass(frozen=True)
class Transcript:
    """One conversation. ``messages`` are the records of a trace."""

    messages: tuple[Mapping[str, Any], ...]
    events: tuple[Event, ...]
    outcome: Outcome

    @property
    def labels(self) -> list[str]:
        return [message["label"] for message in self.messages]

    def __str__(self) -> str:
        lines = []
        for index, message in enumerate(self.messages, 1):
            values = (
                f"{k}={json.dumps(v, default=repr)}" for k, v in message.get("payload", {}).items()
            )
            lines.append(f"{index:5}  {message['from']}: {message['label']}({', '.join(values)})")
        hidden = len(lines) - _SHOWN
        return "\n".join([f"       ({hidden} earlier)", *lines[hidden:]] if hidden > 0 else lines)


@dataclass(frozen=True)
class Coverage:
    """What `simulate` reached. A branch is named ``choice:Label``."""

    counts: Mapping[str, int]
    #: How many conversations ended for each reason.
    endings: Mapping[str, int]

    @property
    def unreached(self) -> list[str]:
        return [branch for branch, count in self.counts.items() if not count]

    def __str__(self) -> str:
        reached = f"{len(self.counts) - len(self.unreached)} of {len(self.counts)} branches reached"
        return f"{reached}; never {', '.join(self.unreached)}" if self.unreached else reached


def assert_conforms(
    spec: SpecLike,
    *,
    client: _Party | Sequence[_Party],
    server: _Party,
    complete: bool = False,
    strict: bool = False,
    max_messages: int = 10_000,
    clock: Clock | None = None,
    **options: Unpack[MonitorOptions],
) -> Transcript:
    """Let two parties talk. A violation, or a server that falls silent, is an `AssertionError`.

    So is not reaching ``end``, if ``complete``; and a warning that stands, if ``strict``.
    ``clock`` is the one that the parties' timers use. It is advanced as they need.
    Where a key names the conversations, ``client`` may be a list of clients, which connect in turn.
    The spec's ``over http`` does not apply; parties that speak HTTP need ``over="http"``.
    """
    options.setdefault("over", "none")
    bench = _Bench(as_spec(spec), _prepared(server, "server"), clock, options)
    if bench.factory.policy.key:
        clients = client if _is_several(client) else [client]
        transcript = bench.run_keyed([_prepared(each, "client") for each in clients], max_messages)
    elif _is_several(client):
        raise PartyError(
            'several clients need a key; give one, as in conversation="cookie:session"'
        )
    else:
        transcript = bench.run(_prepared(client, "client"), max_messages, "")
    outcome = transcript.outcome
    if complete and outcome.reason != "completed":
        bench.fail("the conversation did not reach its end", transcript)
    if strict and outcome.warnings:
        bench.fail(outcome.warnings[0].describe(), transcript, outcome.warnings[0].choice)
    return transcript


def simulate(
    spec: SpecLike,
    *,
    client: _Party | None = None,
    server: _Party | None = None,
    conversations: int = 100,
    seed: int = 0,
    payloads: Payloads | None = None,
    max_messages: int = 1000,
    clock: Clock | None = None,
    **options: Unpack[MonitorOptions],
) -> Coverage:
    """Drive a client or a server with a simulated peer. It fails as `assert_conforms` does."""
    if (client is None) == (server is None):
        raise TypeError("give either client or server; the other is simulated")
    if options.setdefault("over", "none") == "http":
        raise InputError("a simulated peer does not speak over http; drive the party without HTTP")
    random, spec = Random(seed), as_spec(spec)
    # A simulated conversation has one key and one connection, so either tells it from the others.
    key = choose_key(spec, options)
    same = key.name if key and key.kind == "by" else None
    options["conversation"] = "connection"

    def new_peer() -> Peer:
        return Peer(bench.factory.policy, random, payloads or {}, bench.clock, same)

    def has_ids() -> bool:
        return any(manager._traits.answer_labels for manager in bench.factory.managers)

    peer = Simulated(lambda channel: new_peer()(channel), new_peer, random, has_ids)
    driven = _prepared(server, "server") if client is None else _prepared(client, "client")
    bench: _Bench = _Bench(spec, peer if server is None else driven, clock, options)
    facing_client, facing_server = bench.factory.managers
    if key and key.is_issued and client is None and issubclass(facing_server, HTTPManager):
        bench.factory.managers = facing_client, carrying(facing_server, key)
    endings: Counter[str] = Counter()
    for number in range(1, conversations + 1):
        which = f" in conversation {number} of seed {seed}"
        transcript = bench.run(peer if client is None else driven, max_messages, which)
        endings[transcript.outcome.reason] += 1
    policy = bench.factory.policy
    counts = {f"{b.state.name}:{b.label}": policy.totals[b.id] for b in policy.spec.counted}
    return Coverage(counts, dict(endings))


class _Script(Protocol):
    """Sends all its bytes at once. The monitor lets each message through in its turn."""

    transport: Any

    def __init__(self, chunks: Sequence[bytes]) -> None:
        self._chunks = [chunks] if isinstance(chunks, bytes) else chunks

    def connectionMade(self) -> None:
        self.transport.writeSequence(self._chunks)


class PartyError(InputError, TypeError):
    """What was given as a party is none."""


def _is_several(party: object) -> TypeGuard[Sequence[Any]]:
    is_list = isinstance(party, list | tuple) and party
    return bool(is_list) and not any(isinstance(x, bytes | str | int) for x in party)  # type: ignore


def _prepared(party: Any, name: str) -> Any:
    if isinstance(party, InProcess) or (
        hasattr(party, "buildProtocol") and not isinstance(party, type)
    ):
        return party
    is_pair = isinstance(party, tuple) and len(party) > 1 and isinstance(party[1], int)
    if is_pair or isinstance(party, str | int):
        if name == "client":
            raise PartyError(
                "only the server can be an address, since it is the client that connects"
            )
        return RemoteServer(party)
    if isinstance(party, Sequence):
        if not isinstance(party, bytes) and not all(isinstance(chunk, bytes) for chunk in party):
            raise PartyError(f'the {name} is a list, so it must hold bytes: write b"HELP\\r\\n"')
        return Factory.forProtocol(lambda: _Script(party))
    if isinstance(party, type) and hasattr(party, "buildProtocol"):
        raise PartyError(f"the {name} is a factory's class; give an instance, {party.__name__}()")
    if iscoroutinefunction(party):
        raise PartyError(
            f"the {name} is an async function; if it takes a channel, wrap it in InProcess"
        )

    def build(addr: object = None) -> Any:
        is_maker = isinstance(party, type) or (
            callable(party) and not hasattr(party, "makeConnection")
        )
        return _protocol(party() if is_maker else party, name)

    if isinstance(party, type) or not callable(party):
        _protocol(party, name)
    factory = Factory()
    factory.buildProtocol = build  # type: ignore[method-assign]
    return factory


def _protocol(party: Any, name: str) -> Any:
    if hasattr(party, "connection_made"):
        raise PartyError(
            f"the {name} is an asyncio protocol; run it as a server in a thread or a process, "
            'and give its address, as in server="127.0.0.1:4000"'
        )
    if not hasattr(party, "makeConnection"):
        raise PartyError(
            f"the {name} is a Twisted protocol or factory, an InProcess party, a list of bytes "
            f"or a server's address, not {party!r:.60}"
        )
    return party


class _Bench:
    def __init__(
        self, spec: Spec, server: Any, clock: Clock | None, options: MonitorOptions
    ) -> None:
        self.clock = clock or Clock()
        self._remote = server if isinstance(server, RemoteServer) else None
        # A party may be silent for as long as the spec lets it, or makes it.
        longest = max((t.seconds for b in spec.counted for t in b.time_limits), default=0)
        patience = longest + (_REMOTE_PATIENCE if self._remote else _PATIENCE)
        defaults: MonitorOptions = {
            "limits": Limits(idle_timeout=patience),
            "starttls": StartTLS(None, None),
        }
        options = defaults | options | {"reactor": self.clock}
        if options.get("on_violation") == "observe" and not options["limits"].idle_timeout:
            options["limits"] = replace(options["limits"], idle_timeout=longest + _PATIENCE)
        self.factory = MonitorFactory(spec, server, **options)

    def run_keyed(self, clients: Sequence[Any], max_messages: int) -> Transcript:
        """It is completed if every conversation that the connections carried is."""
        transcript = None
        for client in clients:
            transcript = self.run(client, max_messages, "", transcript)
        assert transcript
        events, keyring = list(transcript.events), self.factory._keyring
        warnings = tuple(alarm for cursor in keyring for alarm in cursor.alarms.values())
        self.factory.bus.observers[:] = [events.append]
        keyring.end_all()
        spec = self.factory.policy.spec
        ends = [each for each in events if isinstance(each, SessionEnded) and each.key]
        # One that is still at the entry has had only others.
        is_complete = any(each.reason == "completed" for each in ends) and all(
            each.reason == "completed" or each.choice == spec.entry.name for each in ends
        )
        reason = "completed" if is_complete else transcript.outcome.reason
        outcome = Outcome(reason, len(transcript.messages), warnings=warnings)
        return Transcript(transcript.messages, tuple(events), outcome)

    def run(
        self, client: Any, max_messages: int, which: str, before: Transcript | None = None
    ) -> Transcript:
        factory, clock = self.factory, self.clock
        messages: list[Mapping[str, Any]] = list(before.messages if before else ())
        events: list[Event] = list(before.events if before else ())

        def record(message: Mapping[str, Any]) -> None:
            if "ended" in message:
                return
            messages.append(message)
            if len(messages) >= max_messages:
                for conversation in list(factory.conversations.values()):
                    conversation.stop(Ending("shutdown", detail="max_messages was reached"))

        factory.bus.recorders[:], factory.bus.observers[:] = [record], [events.append]
        conversation = factory.converse(client)
        outcomes: list[Outcome] = []
        conversation.outcome().addCallback(outcomes.append)
        is_quiet = False
        while factory.conversations:
            wait = max(0, min(c.getTime() for c in clock.getDelayedCalls()) - clock.seconds())
            if wait and self._remote:
                wait, is_quiet = self._hear(self._remote, conversation, wait, is_quiet)
            clock.advance(wait)
        clock.advance(0)
        (outcome,) = outcomes
        is_open_ended = factory.policy.spec.directives.allows_others
        if is_open_ended and outcome.reason == "timeout" and not conversation.cursor.is_unfinished:
            # Others may follow the end, so the monitor waited for more.
            outcome = replace(outcome, reason="completed")
        transcript = Transcript(tuple(messages), tuple(events), outcome)
        sides = (conversation.client, conversation.server)
        failures = [side.transport.other.failure for side in sides if side.transport]
        if failure := next(filter(None, [outcome.failure, *failures]), None):
            problem = f"{failure.type and failure.type.__name__} was raised{which}: {failure.value}"
            raise FailTest(self._report(problem, transcript)) from failure.value
        if violation := outcome.violation:
            self.fail(violation.describe() + which, transcript, violation.place)
        ending = conversation.ending
        assert ending
        if outcome.reason == "timeout" and ending.party != "client":
            self.fail(f"the server fell silent{which}", transcript)
        if outcome.reason in ("limit", "error", "upstream_unavailable"):
            self.fail(f"the conversation broke off{which}", transcript)
        return transcript

    def _hear(
        self, server: RemoteServer, conversation: Conversation, wait: float, is_quiet: bool
    ) -> tuple[float, bool]:
        """Wait for the server. The result is how far the clock may go, and whether it was silent.

        Only while it has to speak does the clock keep to real time.
        """
        awaited = None if conversation.ending else conversation.judge.awaited()
        is_due = awaited is not None and awaited.party == "server"
        started = time.monotonic()
        if server.exchange(wait if is_due else 0 if is_quiet or not awaited else _REMOTE_STRAY):
            return min(wait, time.monotonic() - started), False
        return wait, True

    def fail(self, problem: str, transcript: Transcript, where: str | None = None) -> None:
        # It is an AssertionError, and the only one that trial counts as a failure.
        raise FailTest(self._report(problem, transcript, where))

    def _report(self, problem: str, transcript: Transcript, where: str | None = None) -> str:
        spec = self.factory.policy.spec
        ended = next(e for e in reversed(transcript.events) if isinstance(e, SessionEnded))
        places = {state.name: state.place for state in (*spec.states, spec.end)}
        places |= {str(item.place): item.place for item in (*spec.states, *spec.branches)}  # type: ignore
        places |= {str(place): place for place in spec.forbidden.values()}
        place = places.get(where or ended.choice, spec.entry.place)
        return f"{problem}\n\n{transcript}\n       {ended.describe()}\n\n{place}\n{place.excerpt()}"
