"""What the stages of a conversation share: noticing who has left, and who is late."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pstwisted.monitor.limits import Ending

if TYPE_CHECKING:
    from pstwisted.managers.base import ConnectionManager
    from pstwisted.monitor.driver import Conversation
    from pstwisted.monitor.express import Express

#: Seconds for which to wait on a party that can no longer be expected to do anything.
MOMENT = 1.0


def left(side: ConnectionManager) -> Ending:
    """The ending when ``side`` has closed, which blames its peer if that closed first."""
    first = side.peer if side.peer.eof and side.peer.closed_first else side
    if first.failure:
        reason = "upstream_unavailable" if first.party == "server" else "client_closed"
        return Ending(reason, first.party, detail=first.failure)
    return Ending(f"{first.party}_closed", first.party)


class Phase:
    """The first stage, in which the upstream is being connected, and the base of the others."""

    #: False once the conversation has gone on to another stage, or is ending.
    active = True
    #: Bytes passed on other than as whole messages.
    moved = 0
    #: Bytes of messages that were read and not passed on.
    withheld = 0
    express: Express | None = None

    def __init__(self, conversation: Conversation) -> None:
        self.conversation = conversation
        self.client = conversation.client
        self.server = conversation.server
        self.limits = conversation.conduct.limits

    def run(self) -> None:
        if self.client.lost and not self.client.held:
            self.conversation.stop(left(self.client))

    def leave(self) -> None:
        self.active = False

    def overdue(self, quiet: float) -> Ending | None:
        """The ending that is due after so many seconds without progress."""
        if quiet < self.limits.connect_timeout:
            return None
        if self.server.transport is None:
            return Ending("upstream_unavailable", "server", "connect-timeout")
        return Ending("timeout", "server", "connect-timeout")

    def is_missed(self, side: ConnectionManager) -> bool:
        """Whether a party that has stopped sending has most likely gone altogether."""
        return False

    def outstayed(self, quiet: float) -> Ending | None:
        """The ending that is due because one party has closed and the other is silent."""
        for side in (self.client, self.server):
            if side.eof and not side.peer.stalled:
                gone = side.lost or self.is_missed(side)
                if quiet >= (min(MOMENT, self.limits.linger) if gone else self.limits.linger):
                    return left(side)
        return None

    def may_take_leave(self, side: ConnectionManager, ending: Ending) -> bool:
        """Whether words of the monitor's own are due to ``side``, and would be understood."""
        return ending.reason not in ("completed", "client_closed")
