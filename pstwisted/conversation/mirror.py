"""``--on-violation observe``: forward, then judge.

Bytes, half-closes and closes go on as they arrive, and the judge is shown a copy. Nothing that the
judge does, or fails to do, reaches the traffic: when it cannot go on, the mirror says so and goes
on without it. A mirror with no judge is also what relays TLS and upgrades under ``block``.
"""

from __future__ import annotations

from collections.abc import Callable

from twisted.logger import Logger
from twisted.python.failure import Failure

from pstwisted.conversation.forwarder import Forwarder, Owner
from pstwisted.conversation.routing import RoutingJudge
from pstwisted.conversation.waits import STOPPED, Switched
from pstwisted.monitor.events import MonitoringStopped
from pstwisted.monitor.limits import COMPLETED, Ending, is_given
from pstwisted.transport.connection import Connection
from pstwisted.transport.outlet import nothing

_log = Logger(namespace="pstmonitor")
#: Bytes of one conversation that may wait to be judged in a batch.
_BATCH_SIZE = 8192
_Feed = Callable[[bytes], None]


class Mirror(Forwarder):
    def __init__(self, owner: Owner) -> None:
        super().__init__(owner)
        self._observes = owner.settings.on_violation == "observe"
        #: What the client sent before the server was connected.
        self._early: list[bytes] = []
        #: What has gone on and has not been shown to the judge: who sent it, and when.
        self._copies: list[tuple[_Feed, bytes, float]] = []
        self._copied = 0
        settings = owner.settings
        # Terminating TLS and closing on a warning both have to happen at the very message.
        # So does a step that is timed, or in a conversation that other links share.
        at_once = (
            settings.tls
            or self.judge.rules.closes_on_warning
            or isinstance(self.judge, RoutingJudge)
            or self.judge.cursor.clocks
        )
        self._most_copied = -1 if at_once else _BATCH_SIZE
        #: How many pieces have gone on.
        self._moved = 0
        #: The judge's last step was taken as its bytes went by, and not some time after.
        self._is_current = False
        self.judge.count_soon = nothing  # Each run ends in counting.
        for party, source, target in self.directions:
            source.on_data(self._receiver(source, target, self.judge.sides[party].feed))

    def _receiver(self, source: Connection, target: Connection, feed: _Feed) -> _Feed:
        now = self.owner.settings.clock.seconds

        def receive(data: bytes) -> None:
            if self._early or target.transport is None:
                self._hold(source, target, data)
            else:
                write = target.write
                write(data)
                if target.stalled:
                    source.pause(True)
            self._moved += 1
            if self.is_judging:
                copies = self._copies
                copies.append((feed, data, now()))
                self._copied += len(data)
                if self._copied > self._most_copied:
                    self._is_current = True
                    self.owner._go_on()
                    self._is_current = False
                elif len(copies) == 1:
                    self.owner.settings.batches.soon(self.owner._go_on)

        return receive

    def _hold(self, source: Connection, target: Connection, data: bytes) -> None:
        if source is self.client:
            self._early.append(data)
            source.pause(True)
        else:
            target.write(data)

    def _show_copies(self) -> None:
        copies, self._copies, self._copied = self._copies, [], 0
        judge, cursor = self.judge, self.judge.cursor
        try:
            for feed, data, cursor.then in copies:
                if self.is_judging and judge.awaiting is not STOPPED:
                    feed(data)
                    if not self.owner.is_ready or judge.run():
                        self._see_to_judge()
            cursor.catch_up()
        finally:
            cursor.then = None

    def take_over(self, reason: str) -> None:
        """Relay what a gate was holding, and all that follows."""
        for party, _, target in self.directions:
            target.write(self.judge.sides[party].drain())
        self.stop_judging(reason)

    def run(self) -> None:
        if self.server.transport is not None:
            while self._early:
                self.server.write(self._early.pop(0))
            for _, source, target in self.directions:
                source.pause(target.stalled)
        if self.is_judging:
            try:
                self._show_copies()
                self._tell_closes()
                if self.is_judging and (not self.owner.is_ready or self.judge.run()):
                    self._see_to_judge()
                if self.judge.cursor.uncounted:
                    self.judge.cursor.catch_up()
            except Exception:
                self.failed(Failure())
        if self.server.transport is not None and (self.client.eof or self.server.eof):
            self._pass_closes()

    def _tell_closes(self) -> None:
        for party, source, _ in self.directions:
            if source.eof:
                self.judge.closed(party, gone=source.lost, reset=source.reset)

    def _see_to_judge(self) -> None:
        """It can do no more for now."""
        judge = self.judge
        tls, wait = self.owner.settings.tls, judge.awaiting
        if wait == Switched("tls") and tls and self._is_current:
            judge.resume()
            self.client.start_tls(tls.to_client)
            self.server.start_tls(tls.to_server)
        elif isinstance(wait, Switched):
            self.stop_judging(wait.reason)
        elif wait is STOPPED:
            assert judge.ending
            if judge.ending.limit == "on-warning":
                self.owner.stop(judge.ending)
            elif judge.ending.reason in ("violation", "limit"):
                self.stop_judging(judge.ending.reason, judge.ending.limit)
            else:
                super().finish(judge.ending)
        elif judge.is_behind():
            self.stop_judging("limit", "max-early")

    def stop_judging(
        self, reason: str, limit: str | None = None, detail: str | None = None
    ) -> None:
        if self.is_judging and not self.owner.ending:
            self.is_judging = False
            super().finish(Ending(reason))
            self.owner.cursor.stop("violation" if reason == "violation" else "shutdown")
            self.owner.cursor.emit(MonitoringStopped, reason=reason, limit=limit, detail=detail)

    def failed(self, failure: Failure) -> None:
        _log.failure("[{session}] judging failed", failure, session=self.owner.cursor.session)
        self.stop_judging("error", detail=failure.type.__name__ if failure.type else None)

    def _pass_closes(self) -> None:
        for party, source, target in self.directions:
            if not source.eof:
                continue
            if source.lost or target.eof or (not target.half_close() and party == "server"):
                if self.is_judging and self.judge.is_undecided:
                    # The parties need not wait for the verdict, but the conversation's report does.
                    for connection in (source, target):
                        connection.close_timeout = None
                        connection.close()
                else:
                    self.owner.stop(self._ending(party))
                return

    def _ending(self, party: str) -> Ending:
        cursor, said = self.owner.cursor, self.judge.ending
        if self.is_judging and cursor.policy.spec.states and not cursor.is_unfinished:
            return COMPLETED
        return (
            said
            if said and self.is_judging and self.judge.passed_farewell
            else self.owner.left(party)
        )

    @property
    def buffered(self) -> int:
        return super().buffered + (0 if self._observes else self.client.unsent + self.server.unsent)

    @property
    def progress(self) -> int:
        return self._moved

    def shed(self) -> None:
        if self._observes:
            self.stop_judging("limit", "max-buffered")
            self.owner.wake()
        else:
            super().shed()

    def overdue(self, quiet: float) -> Ending | None:
        limits = self.limits
        if self.client.closing and quiet >= limits.early_timeout:
            return self._ending("client")
        if limits.idle_timeout or not self._observes:
            sides = self.judge.sides.values()
            if quiet >= max(side.idle_timeout(side.party) for side in sides):
                late = self.judge.awaited() if self.is_judging else None
                if self.is_judging and not late and self.owner.cursor.policy.spec.states:
                    return COMPLETED
                return Ending("timeout", late.party if late else None, "idle-timeout")
        # TLS has no half-close, so a server behind it cannot be told that its client has gone.
        is_untold = self.client.eof and not self.server.half_close()
        if is_given(limits.linger) or is_untold or not self._observes:
            return self.linger_expired(quiet)
        return None

    def finish(self, ending: Ending) -> int:
        super().finish(ending)
        return sum(map(len, self._early))

    def may_send_farewell(self, party: str, ending: Ending) -> bool:
        if ending.limit == "on-warning":
            return not self.judge.sides[party].other.stream
        has_heard = self.owner.is_ready and self.server.tls_failure is None
        is_refused = ending.reason in ("upstream_unavailable", "limit")
        return is_refused and not (has_heard or self.owner.cursor.index or not self.is_judging)
