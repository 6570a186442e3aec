"""The cursor of a conversation that a key names. It outlives links, and several may share it.

Every request has an id here, and gets one answer. While an answer that decides is awaited, a later
request passes only if it would whatever that answer is.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from pstwisted.language.directives import Party
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.exchanges import Key
from pstwisted.monitor.message import Message
from pstwisted.monitor.steps import UNJUDGED, Step
from pstwisted.monitor.traits import Traits
from pstwisted.monitor.variables import Breach


class KeyedCursor(Cursor):
    #: The clock of a live conversation, which its keyring gives it.
    steady: Callable[[], float] | None
    answers_every_request = True
    #: The hashes of the keys that lead here, the oldest first, and whether a response issued one.
    keys: tuple[bytes, ...] | list[bytes] = ()
    has_issued_key = False
    #: When it was last heard from.
    seen = 0.0
    has_ended = False
    #: This changes whenever a step that was found earlier may no longer be right.
    version = 0
    #: Whether the message in hand may wait for the other party.
    may_wait = True
    #: What to call when an answer has come, or never will.
    waiters: tuple[Callable[[], object], ...] = ()
    #: A link has a message for it that waits for a helper, or for its body.
    is_in_hand = False
    #: Seconds that do not count against the answer in hand, since its link was held up.
    credit = 0.0

    def use_protocol(self, traits: Traits, max_pending: int) -> None:
        super().use_protocol(traits, max_pending)
        if self.clocks:
            self.clocks.read = getattr(self, "steady", None)

    def _waited(self, message: Message) -> float:
        return max((self.real_time() or 0) - self._came(message), 0) + self.credit

    def call_time_left(self, key: Key | None) -> tuple[float, float]:
        """Seconds until a call's deadline, and until its answer counts as late for a rate."""
        call = self.exchanges.pending.get(key) if self.clocks and self.exchanges and key else None
        if not (call and call.state and call.stamp) or (now := self.own_time()) is None:
            return math.inf, math.inf
        state = self._state_of(call)
        if not state.is_timed:
            return math.inf, math.inf
        return self._deadline(state, call) - now, self._given_up(state, call) - now

    def miss(self, key: Key | None, is_late: bool) -> None:
        """A call's answer counts as late. It may have missed its deadline too."""
        call = self.exchanges.pending.get(key) if self.clocks and self.exchanges and key else None
        if call and call.state:
            state = self._state_of(call)
            self._count_missing(state, call)
            if is_late and self._deadline(state, call) < math.inf:
                self._report_late(state, call)

    def locate(self, party: Party, message: Message, may_wait: bool = True) -> Step | None:
        if self.policy.spec.is_blank:
            return UNJUDGED
        message = message._view or message
        holder = (self.exchanges or self.pair()).holder
        is_next = holder and not (message.answers or self.turn == party)
        if is_next and not self.policy.turns[party].isdisjoint(message.labels):
            self.release_holder()
        return super().locate(party, message, may_wait and self.may_wait)

    def advance(self, party: Party, message: Message, step: Step) -> None:
        self.version += 1
        if self.policy.spec.is_blank:
            self.note(party, message._view or message, None)
        else:
            super().advance(party, message._view or message, step)

    def release_holder(self) -> None:
        self.version += bool(self.exchanges and self.exchanges.holder)
        super().release_holder()

    @property
    def awaits_outcome(self) -> bool:
        """Whether an answer is on its way that may rule out some of the possibilities."""
        pending = self.exchanges.pending if self.exchanges else {}
        calls = (call for each in self.possibilities or () for call in each.assumes)
        return any(call.key in pending for call in calls)

    @property
    def is_idle(self) -> bool:
        return not (self.exchanges and self.exchanges.pending)

    @property
    def has_moved(self) -> bool:
        """Whether anything would be lost if it started afresh."""
        at_entry = self.state is self.policy.spec.entry
        return bool(self.possibilities or not at_entry or self.retained())

    @property
    def open_calls(self) -> list[Key]:
        return [*self.exchanges.pending, *self.exchanges.cancelled] if self.exchanges else []

    @property
    def pending_calls(self) -> list[Key]:
        return [*self.exchanges.pending] if self.exchanges else []

    def awaits(self, call: Key | None) -> bool:
        exchanges = self.exchanges
        return bool(exchanges and (call in exchanges.pending or call in exchanges.cancelled))

    def shrink(self) -> None:
        """Give up what an idle conversation can do without."""
        self.violation = None
        exchanges = self.exchanges
        if exchanges and not (exchanges.size or exchanges.unpaired or self.possibilities):
            self.exchanges = None

    def can_go_on(self, party: Party, breach: Breach, message: Message | None, most: float) -> bool:
        return bool(message and not message.fault and breach.reason != "framing")

    def slip(self, breach: Breach, message: Message, *, withheld: bool) -> None:
        """The conversation stays where it was."""
