"""Parties that run in the monitor's process, on channels, with no socket and no encoding.

A channel stands for one state of one party, and is used once: sending or receiving gives the
channel for the next state.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from twisted.internet.defer import Deferred, fail, maybeDeferred, succeed
from twisted.internet.task import deferLater
from twisted.python.failure import Failure

from pstwisted.language.automaton import Spec, State
from pstwisted.language.source import SpecError
from pstwisted.managers.base import ConnectionManager
from pstwisted.managers.reader import Reader
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.events import expected_phrase
from pstwisted.monitor.limits import Ending
from pstwisted.monitor.message import IN_SORTS, ConversationClosed, Message
from pstwisted.monitor.traits import Traits
from pstwisted.transport.connection import Connection

_HIGH_WATER = 1000
_TEXT = frozenset({str})


def require_turns(spec: Spec, what: str) -> None:
    if spec.directives.anytime:
        problem = f"{what} take strict turns, so they cannot follow a spec that has anytime"
        raise SpecError(spec.directives.anytime[0].place, problem)
    if spec.directives.allows_others:
        problem = f"{what} carry only the messages that a spec names, so they cannot allow others"
        raise SpecError(spec.directives.places["allow"], problem)


class ChannelError(Exception):
    """A channel was used twice, or in the wrong direction."""


@dataclass(slots=True)
class Received:
    """A message from the other party, and the channel on which to go on."""

    label: str
    payload: Mapping[str, Any]
    next: Channel


class Channel:
    __slots__ = ("_manager", "_state", "_used")

    def __init__(self, manager: ChannelManager, state: State) -> None:
        self._manager = manager
        self._state = state
        self._used = False

    @property
    def labels(self) -> tuple[str, ...]:
        """What may be sent or received here. At the end there is nothing."""
        return tuple(self._state.by_label)

    @property
    def sending(self) -> bool:
        """Whether it is this party's turn."""
        return self._state.sender(self._manager.role) == self._manager.party

    def payload_names(self, label: str) -> tuple[str, ...]:
        """The names of that message's payloads, in written order."""
        return tuple(param.name for param in self._state.by_label[label].params)

    def _refuse(self, verb: str) -> NoReturn:
        name = self._state.name
        if self._used:
            raise ChannelError(f"the channel at {name} was used; go on with the one it gave")
        self._manager.raise_if_closed()
        raise ChannelError(f"cannot {verb} at {name}: {expected_phrase(self.labels)}")

    def send(self, label: str, /, **payload: object) -> Channel:
        """Send a message. The monitor judges it like any other."""
        manager, state = self._manager, self._state
        if self._used or state.sends != manager.described or not state.branches:
            self._refuse("send")
        self._used = True
        branch = state.by_label.get(label)
        message = Message((label,), payload)
        if (
            branch
            and (*payload,) == branch.text_names
            and _TEXT.issuperset(map(type, payload.values()))
        ):
            message._given = IN_SORTS
        manager.post(message)
        if branch is None:
            manager.farewell(Ending("violation"))
        return Channel(manager, branch.next if branch else manager.spec.end)

    def receive(self) -> Deferred[Received]:
        """The next message, or `ConversationClosed` if the conversation ends first."""
        manager, state = self._manager, self._state
        if self._used or state.sends == manager.described or not state.branches:
            self._refuse("receive")
        self._used = True
        return manager.fetch(state)

    def drain(self) -> Deferred[None]:
        """Fires when all that was sent has gone on. A party that only sends should await it."""
        return self._manager.drained()


@dataclass(frozen=True)
class InProcess:
    """A party as a function of its first channel. It may be ``async``, or return a Deferred."""

    function: Callable[[Channel], object]

    def check(self, spec: Spec) -> None:
        require_turns(spec, "channels")

    def manager(self, spec: Spec) -> ConnectionManager:
        self.check(spec)
        return ChannelManager(self)


class _Outbox(Reader):
    """Holds the messages that a party has sent, where other readers hold bytes."""

    __slots__ = ()
    pending: Any

    def __init__(self, manager: ChannelManager) -> None:
        super().__init__(manager)
        self.pending = deque()

    @property
    def size(self) -> int:
        return len(self.pending)

    def feed(self, data: Any) -> None:
        self.pending.append(data)

    def poll(self) -> Message | None:
        if self.unjudged:
            return self.unjudged.pop()
        if self.manager.draining:
            self.manager.tell_drained()
        self.needs_bytes = not self.pending
        if self.needs_bytes:
            return None
        message: Message = self.pending.popleft()
        if self.early > 0:
            message.early, self.early = True, self.early - 1
        return message

    def take_all(self) -> bytes:
        return b""


class ChannelManager(ConnectionManager):
    """Faces a function where other managers face a socket. The party closes by returning."""

    _traits = Traits(on_channels=True)
    #: It has no transport, and tells the conversation when the party stalls or returns.
    _outlet: Connection

    def __init__(self, party: InProcess) -> None:
        self._function = party.function
        self._message_reader = _Outbox(self)
        self._outbox: deque[Message] = self._message_reader.pending
        self._inbox: deque[Message] = deque()
        self._fetching: tuple[Deferred[Received], State] | None = None
        self.draining: list[Deferred[None]] = []
        self._closed: str | None = None
        self._unbroken = 0

    # For the monitor

    def _join(self, cursor: Cursor, crashed: Callable[[Failure], None]) -> None:
        self.role, self._crashed = cursor.policy.role, crashed

    def setup(self) -> None:
        self.described = self.party == self.role
        maybeDeferred(self._function, Channel(self, self.spec.entry)).addBoth(self._returned)

    def _returned(self, result: object) -> None:
        if isinstance(result, Failure) and not result.check(ConversationClosed):
            self._crashed(result)
        self._outlet.connectionLost()

    def tell_drained(self) -> None:
        while not self._outbox and self.draining:
            self.draining.pop(0).callback(None)

    def encode(self, message: Message) -> bytes:
        return b""

    def send(self, message: Message) -> None:
        if self.draining:
            self.tell_drained()
        if self._fetching:
            (waiter, state), self._fetching = self._fetching, None
            waiter.callback(self._received(message, state))
        elif not self._outlet.lost:
            self._inbox.append(message)
            if len(self._inbox) >= _HIGH_WATER:
                self._outlet.stalled = True
                self._outlet.on_stall()

    def close(self) -> None:
        self._outlet.close()
        self._closed = self._closed or "the conversation has ended"
        waiters: list[Deferred[Any]] = [self._fetching[0]] if self._fetching else []
        waiters += self.draining
        self._fetching, self.draining = None, []
        for waiter in waiters:
            waiter.errback(ConversationClosed(self._closed))

    def refusal(self, message: Message, reason: str) -> None:
        """The party's channel has already moved on."""

    def farewell(self, ending: Ending) -> None:
        self._closed = f"the conversation has ended: {ending.reason}"

    # For channels

    def raise_if_closed(self) -> None:
        if self._closed:
            raise ConversationClosed(self._closed)

    def post(self, message: Message) -> None:
        self.raise_if_closed()
        self._outlet.dataReceived(message)

    def fetch(self, state: State) -> Deferred[Received]:
        if self._inbox:
            received = self._received(self._inbox.popleft(), state)
            if self._outlet.stalled and not self._inbox:
                self._outlet.stalled = False
                self._outlet.on_change()
            return succeed(received)
        if self._closed:
            return fail(ConversationClosed(self._closed))
        waiter: Deferred[Received] = Deferred(self._cancel)
        self._fetching = (waiter, state)
        return waiter

    def _cancel(self, waiter: Deferred[Received]) -> None:
        self._fetching = None

    def _received(self, message: Message, state: State) -> Received:
        label = message.labels[0]
        return Received(label, message.payload, Channel(self, state.by_label[label].next))

    def drained(self) -> Deferred[None]:
        if self._closed:
            return fail(ConversationClosed(self._closed))
        if not self._outbox:
            # The monitor kept up, but the reactor still needs a turn now and then.
            self._unbroken += 1
            if self._unbroken % _HIGH_WATER == 0:
                return deferLater(self._outlet.clock, 0)
            return succeed(None)
        self.draining.append(Deferred())
        self._outlet.on_stall()
        return self.draining[-1]
