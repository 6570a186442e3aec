"""What the gate and the mirror share. Each moves bytes between a conversation's two connections."""

from __future__ import annotations

from typing import Protocol

from twisted.python.failure import Failure

from pstwisted.conversation.judge import Judge
from pstwisted.conversation.settings import Settings
from pstwisted.language.directives import Party
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.limits import SHORT_WAIT, Ending
from pstwisted.transport.connection import Connection


class Owner(Protocol):
    """The conversation, as a forwarder sees it."""

    cursor: Cursor
    settings: Settings
    judge: Judge
    client: Connection
    server: Connection
    ending: Ending | None
    #: Both managers are set up, so judging may start.
    is_ready: bool

    def wake(self) -> None: ...
    def _go_on(self) -> None: ...
    def _count(self) -> None: ...
    def stop(self, ending: Ending) -> None: ...
    def crash(self, failure: Failure) -> None: ...
    def left(self, party: str) -> Ending: ...
    def check_time(self) -> None: ...
    def relay(self, reason: str) -> None: ...


class Forwarder:
    def __init__(self, owner: Owner) -> None:
        self.owner = owner
        #: Whether messages are still being judged.
        self.is_judging = True
        self.judge, self.limits = owner.judge, owner.settings.limits
        self.client, self.server = owner.client, owner.server
        #: Each party with its connection, then the other's.
        self.directions: tuple[tuple[Party, Connection, Connection], ...] = (
            ("client", self.client, self.server),
            ("server", self.server, self.client),
        )

    def run(self) -> None:
        """Do all that can be done now. Only `Conversation.wake` calls this."""
        raise NotImplementedError

    @property
    def buffered(self) -> int:
        """What it holds that counts toward ``--max-buffered``."""
        judge = self.judge
        held = judge.client.reader.memory + judge.server.reader.memory
        return held + (judge.retained() if self.is_judging else 0)

    @property
    def progress(self) -> int:
        """A number that changes whenever the conversation gets on."""
        return self.judge.cursor.index + self.judge.streamed

    def overdue(self, quiet: float) -> Ending | None:
        """The ending that is due after so many seconds without progress."""
        raise NotImplementedError

    def shed(self) -> None:
        """Give up what it holds, because all conversations together hold too much."""
        judge = self.judge
        larger = max(judge.client, judge.server, key=lambda side: side.reader.memory)
        self.owner.stop(Ending("limit", larger.party, "max-buffered"))
        for connection in (self.client, self.server):
            if connection.unsent:
                connection.abort()

    def failed(self, failure: Failure) -> None:
        """A manager, or the judge itself, has raised."""
        self.owner.crash(failure)

    def finish(self, ending: Ending) -> int:
        """The conversation is over. The result is how many bytes were read and not forwarded."""
        self.judge.stop(ending)
        return len(self.judge.client.drain()) + len(self.judge.server.drain())

    def may_send_farewell(self, party: str, ending: Ending) -> bool:
        """Whether words of the monitor's own are due to the party, and would be understood."""
        raise NotImplementedError

    def linger_expired(self, quiet: float, server_is_missed: bool = False) -> Ending | None:
        """The ending that is due because one party has closed and the other is silent."""
        for party, source, target in self.directions:
            if source.eof and not (source.stalled or target.stalled):
                is_gone = source.lost or (party == "server" and server_is_missed)
                if quiet >= (
                    min(SHORT_WAIT, self.limits.linger) if is_gone else self.limits.linger
                ):
                    return self.owner.left(party)
        return None
