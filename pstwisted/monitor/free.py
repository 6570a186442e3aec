"""A cursor that can go on with no spec to follow, so that messages are still read in order."""

from __future__ import annotations

from pstwisted.language.directives import Party
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.message import Message
from pstwisted.monitor.policy import BOTH_PARTIES
from pstwisted.monitor.steps import UNJUDGED, Step
from pstwisted.monitor.traits import Reply, Traits
from pstwisted.monitor.variables import NO_VARIABLES


class FreeCursor(Cursor):
    """It is free from the start if there is no spec, and otherwise after `let_go`.

    Where the server answers every command, a free cursor still has the parties take turns. A
    pipelined command then waits for the reply before it, which may decide how it is framed.

    Methods that run for every message call `Cursor`'s by name: ``super()`` is slow before 3.12.
    """

    def use_protocol(self, traits: Traits, max_pending: int) -> None:
        super().use_protocol(traits, max_pending)
        self._replies = None if traits.answer_labels else traits.reply_kind
        self._next: Party = "server" if traits.greets else "client"
        self.is_free = self.policy.spec.is_blank

    def let_go(self, party: Party, message: Message) -> None:
        """Stop following the spec, after that message."""
        self.is_free, self.state = True, self.policy.spec.end
        self.variables, self.recovery, self.exchanges = NO_VARIABLES, None, None
        self._pass_turn(party, message)

    def _pass_turn(self, party: Party, message: Message) -> None:
        is_interim = self._replies and party == "server" and self._replies(message) is Reply.INTERIM
        self._next = "server" if party == "client" or is_interim else "client"

    @property
    def is_regular(self) -> bool:
        return not self.is_free and super().is_regular

    def speakers(self) -> tuple[Party, ...]:
        if not self.is_free:
            return Cursor.speakers(self)
        return (self._next,) if self._replies else BOTH_PARTIES

    def locate(self, party: Party, message: Message, may_wait: bool = True) -> Step | None:
        return UNJUDGED if self.is_free else Cursor.locate(self, party, message, may_wait)

    def advance(self, party: Party, message: Message, step: Step) -> None:
        if self.is_free:
            self._advance_freely(party, message)
        else:
            Cursor.advance(self, party, message, step)

    def _advance_freely(self, party: Party, message: Message) -> None:
        self.note(party, message, None)
        self._pass_turn(party, message)
