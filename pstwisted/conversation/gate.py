"""``--on-violation block``: judge, then forward.

The gate gives the judge what arrives, and the judge writes what may go on. Reading stops while too
much is waiting, and a party's close is passed on once all that it sent before has been.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from twisted.python.failure import Failure

from pstwisted.conversation.forwarder import Forwarder, Owner
from pstwisted.conversation.waits import STOPPED, Switched
from pstwisted.monitor.limits import COMPLETED, SHORT_WAIT, Ending

#: Messages in a row before other conversations get a turn.
_IN_A_ROW = 500


class Gate(Forwarder):
    def __init__(self, owner: Owner) -> None:
        super().__init__(owner)
        self._resting: Any = None
        self.judge.count_soon = partial(owner.settings.batches.soon, owner._count)
        for side, connection in (
            (self.judge.client, self.client),
            (self.judge.server, self.server),
        ):
            connection.on_data(self._receiver(side.feed))
            connection.on_stall = self.judge.attend

    def _receiver(self, feed: Callable[[bytes], None]) -> Callable[[bytes], None]:
        judge = self.judge

        def receive(data: bytes) -> None:
            try:
                feed(data)
                if judge.awaiting is not None or judge.run(_IN_A_ROW) is not False:
                    self.owner.wake()
            except Exception:
                self.owner.crash(Failure())

        return receive

    def run(self) -> None:
        judge = self.judge
        if self.owner.is_ready and not self._resting and judge.run(_IN_A_ROW) is None:
            self._resting = self.owner.settings.clock.callLater(0, self._rested)
        if judge.awaiting is STOPPED:
            assert judge.ending
            ending = judge.ending
            has_left = ending.reason.endswith("_closed") and not judge.passed_farewell
            self.owner.stop(self.owner.left(ending.party or "") if has_left else ending)
        elif isinstance(judge.awaiting, Switched):
            self._switch(judge.awaiting.reason)
        elif judge.awaiting or self.client.paused or self.server.paused:
            self._regulate()

    def _rested(self) -> None:
        self._resting = None
        self.owner.wake()

    def _regulate(self) -> None:
        for party, source, target in self.directions:
            side = self.judge.sides[party]
            source.pause(side.reader.size >= self.limits.max_early and not side.reader.needs_more)
            is_drained = source.eof and self.owner.is_ready and self.judge.is_drained(side)
            if is_drained and not target.half_close() and self._is_missed(party):
                self.owner.stop(self.owner.left(party))

    def _is_missed(self, party: str) -> bool:
        """Whether a party that has stopped sending has most likely gone altogether."""
        return party == "server" and self.judge.cursor.policy.server_speaks

    def _switch(self, reason: str) -> None:
        tls = self.owner.settings.tls
        if reason == "tls" and tls:
            self.judge.resume()
            self.client.start_tls(tls.to_client)
            self.server.start_tls(tls.to_server)
            self.owner.wake()
        elif self.judge.rules.translates:
            detail = f"the parties turned to {reason}, which cannot be translated"
            self.owner.stop(Ending("error", detail=detail))
        else:
            self.owner.relay(reason)

    @property
    def buffered(self) -> int:
        return super().buffered + self.client.unsent + self.server.unsent

    def overdue(self, quiet: float) -> Ending | None:
        slow_reader = self.judge.slow_reader()
        late = slow_reader or self.judge.awaited()
        if late is None:
            return COMPLETED if quiet >= SHORT_WAIT else None
        early = self.judge.out_of_turn() or late.other
        reader = early.reader
        if (
            quiet >= self.limits.early_timeout
            and reader.size >= self.limits.max_early
            and not (slow_reader or reader.unjudged or reader.body or reader.needs_more)
            and not (reader.carriers or early.manager.holds_body())
        ):
            return Ending("limit", early.party, "max-early")
        if quiet >= late.idle_timeout(late.party):
            return Ending("timeout", late.party, "idle-timeout")
        return self.linger_expired(quiet, self._is_missed("server"))

    def finish(self, ending: Ending) -> int:
        if self._resting:
            self._resting.cancel()
            self._resting = None
        return super().finish(ending) + self.judge.withheld

    def may_send_farewell(self, party: str, ending: Ending) -> bool:
        judge = self.judge
        if not self.owner.is_ready:
            return ending.reason != "client_closed"
        if judge.passed_farewell or judge.sides[party].other.stream or not judge.cursor.awaited:
            return False
        if ending.reason == "server_closed":
            return self.server.reset or judge.cursor.awaited == "server" or judge.rules.translates
        return ending.reason not in ("completed", "client_closed")
