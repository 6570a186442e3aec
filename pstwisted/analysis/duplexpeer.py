"""A simulated party for a conversation in which both parties speak.

It reads what it may say off the monitor's own cursor, so it knows of every exchange that is open.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import count
from random import Random

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from pstwisted.analysis.peer import Peer, chances
from pstwisted.errors import InputError
from pstwisted.language.automaton import Branch, Spec, State
from pstwisted.managers.base import ConnectionManager
from pstwisted.managers.channels import ChannelManager, InProcess
from pstwisted.managers.reader import Reader
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.exchanges import CANCELLED
from pstwisted.monitor.message import ConversationClosed, Message
from pstwisted.monitor.traits import Traits
from pstwisted.monitor.variables import NO_VARIABLES, Variables
from pstwisted.transport.connection import Connection

#: How often it starts something of ``anytime``, and how often it calls before it has its answers.
_PUSHES, _OVERLAPS = 0.2, 0.3
_MOST_IN_FLIGHT = 4


@dataclass(frozen=True)
class Simulated(InProcess):
    """A simulated party. It runs on channels if the parties take strict turns."""

    peer: Callable[[], Peer]
    random: Random
    has_ids: Callable[[], bool]

    def check(self, spec: Spec) -> None:
        if spec.directives.allows_others and not spec.states:
            raise InputError(f"{spec.name} has no definitions, so there is nothing to simulate")

    def manager(self, spec: Spec) -> ConnectionManager:
        is_duplex = spec.anytime or spec.directives.allows_others or self.has_ids()
        return DuplexPeer(self.peer(), self.random) if is_duplex else ChannelManager(self)


class _Choices(Reader):
    """In place of reading bytes, it asks the peer what it would like to say."""

    def serve(self) -> None:
        if self.waiter and (message := self.manager.speak()):
            waiter, self.waiter = self.waiter, None
            message.chainDeferred(waiter)


class DuplexPeer(ConnectionManager):
    _outlet: Connection
    _traits = Traits(on_channels=True, takes_any_ids=True)

    def __init__(self, peer: Peer, random: Random) -> None:
        self._peer, self._random, self._ids = peer, random, count(1)
        #: The index at which it last chose to stay silent.
        self._passed = -1
        self._message_reader = _Choices(self)

    def _join(self, cursor: Cursor, crashed: Callable[[Failure], None]) -> None:
        self.cursor = cursor

    def receive(self) -> Deferred[Message]:
        """Being overridden, this is what the judge calls."""
        return super().receive()

    def encode(self, message: Message) -> bytes:
        return b""

    def send(self, message: Message) -> None:
        """The cursor has all that it needs to know."""
        is_other = self.spec.directives.allows_others and self.spec.labels.isdisjoint(
            message.labels
        )
        is_call = message.id is not None or not self.peer._traits.answer_labels
        if is_other and is_call and self.party == "server" and not message.answers:
            problem = (
                f"a simulated server cannot answer {message.label}, which the spec does not name"
            )
            raise InputError(f"{problem}; name it, or use assert_conforms with a real server")

    def refusal(self, message: Message, reason: str) -> None:
        """A slip of its own is a fault in the simulation."""

    def speak(self) -> Deferred[Message] | None:
        """Its next message, unless it stays silent for now."""
        if self._passed != self.cursor.index and (choice := self._choose()):
            return Deferred.fromCoroutine(self._compose(*choice))
        self._passed = self.cursor.index
        return None

    def _choose(self) -> tuple[State, Variables, Hashable] | None:
        """Where to speak, with the id of the request that is answered there."""
        cursor, random = self.cursor, self._random
        exchanges, role = cursor.exchanges, cursor.policy.role
        if not cursor.is_unfinished:
            return None
        if exchanges is None:
            return (cursor.state, cursor.variables, None) if cursor.turn == self.party else None
        pushes = [state for state in self.spec.anytime if state.sender(role) == self.party]
        if pushes and cursor.index and random.random() < _PUSHES:
            return random.choice(pushes), NO_VARIABLES, None
        owed = []
        for each in (*exchanges.pending.values(), *exchanges.unpaired):
            state, variables = (
                (cursor.state, cursor.variables) if each.before else (each.state, each.variables)
            )
            if state and state.sender(role) == self.party:
                is_theirs = each.key and each.key[0] != self.party
                owed.append((state, variables, each.key[1] if each.key and is_theirs else None))
        if owed:
            return random.choice(owed)
        flying = len(exchanges.pending)
        may_call = not flying or (flying < _MOST_IN_FLIGHT and random.random() < _OVERLAPS)
        return (
            (cursor.state, cursor.variables, None)
            if cursor.turn == self.party and may_call
            else None
        )

    async def _compose(self, state: State, variables: Variables, answered: Hashable) -> Message:
        weights = chances(state)
        if answered is not None and CANCELLED in state.by_label and len(weights) > 1:
            weights[state.by_label[CANCELLED].position] = 0  # It is no message.
        exchanges = self.cursor.exchanges
        if state.leaving and exchanges and exchanges.pending and answered is None:
            weights[-1] = 0  # It stays for the answers to its calls.
        (branch,) = self._random.choices(state.choices, weights if any(weights) else None)
        marks = self.cursor.clocks.marks if self.cursor.clocks else {}
        await self._peer.wait(branch, {label: stamp.came for label, stamp in marks.items()})
        if branch is state.leaving:
            self._outlet.connectionLost()
            raise ConversationClosed
        message = Message(branch.label, await self._peer.payload(branch, dict(variables.values)))
        answers = self.peer._traits.answer_labels
        if branch.label in answers:
            message.id, message.answers = answered, True
        elif self._expects_answer(branch):
            message.id, message.answers = next(self._ids), False
        return message

    def _expects_answer(self, branch: Branch) -> bool:
        holder = self.cursor.exchanges and self.cursor.exchanges.holder
        goes_on = (
            holder
            and holder.key
            and holder.key[0] == self.party
            and branch.state is self.cursor.state
        )
        is_theirs = branch.next.sends != branch.state.sends
        return (
            not goes_on
            and is_theirs
            and not self.peer._traits.answer_labels.isdisjoint(branch.next.by_label)
        )
