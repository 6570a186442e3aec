"""The stages in which nothing is checked, and each party's bytes go on as they come."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pstwisted.monitor.limits import Ending
from pstwisted.monitor.message import FramingError
from pstwisted.monitor.phase import Phase, left
from pstwisted.monitor.recording import Recorder

if TYPE_CHECKING:
    from pstwisted.managers.base import ConnectionManager
    from pstwisted.monitor.driver import Conversation


class Relay(Phase):
    def run(self) -> None:
        for side in (self.client, self.server):
            if self.active and not side.peer.stalled:
                self.move(side)
        for side in (self.client, self.server):
            finished = side.eof and not side.held
            if finished and (
                side.lost
                or (side.peer.eof and not side.peer.held)
                or (not side.peer.half_close() and side is self.server)
            ):
                self.conversation.stop(left(side))

    def move(self, side: ConnectionManager) -> None:
        if data := side.drain():
            self.moved += len(data)
            side.peer.write(data)

    def overdue(self, quiet: float) -> Ending | None:
        if quiet >= max(self.client.idle_timeout("client"), self.server.idle_timeout("server")):
            return Ending("timeout", limit="idle-timeout")
        return self.outstayed(quiet)

    def may_take_leave(self, side: ConnectionManager, ending: Ending) -> bool:
        return False


class Listener(Relay):
    """With no spec, messages are framed and recorded in the order in which they arrive."""

    def __init__(self, conversation: Conversation) -> None:
        super().__init__(conversation)
        self._recorder = Recorder(conversation.cursor)

    def move(self, side: ConnectionManager) -> None:
        try:
            while not side.peer.stalled:
                if side.body:
                    if (chunk := side.poll_body()) is None:
                        break
                    self.moved += len(chunk)
                    side.peer.write(chunk)
                elif message := side.poll():
                    side.peer.send(message)
                    self.conversation.cursor.index += 1
                    self._recorder.outline(side.party, message)
                else:
                    break
        except FramingError:
            self.conversation.relay("violation")
        if side.eof and not side.peer.stalled:
            super().move(side)
