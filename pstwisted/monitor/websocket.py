"""The cursor of a conversation that is one WebSocket."""

from __future__ import annotations

from pstwisted.language.directives import Party
from pstwisted.monitor.free import FreeCursor
from pstwisted.monitor.message import Message
from pstwisted.monitor.policy import BOTH_PARTIES
from pstwisted.monitor.steps import Step


class SocketCursor(FreeCursor):
    """Both parties are always read, since either may ping. Messages still wait for their turn."""

    def speakers(self) -> tuple[Party, ...]:
        return BOTH_PARTIES

    def locate(self, party: Party, message: Message, may_wait: bool = True) -> Step | None:
        speakers, is_aside = super().speakers(), message._control and message._control.aside
        if may_wait and speakers and party not in speakers and not is_aside:
            return None
        return super().locate(party, message, may_wait)
