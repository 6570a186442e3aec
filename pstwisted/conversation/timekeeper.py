"""The deadlines of one live conversation. It sets a timer only for one that is about to pass."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from twisted.internet.interfaces import IReactorTime
from twisted.internet.task import Clock

from pstwisted.conversation.waits import LOOSE_ENDS, Suspended
from pstwisted.monitor.clocks import SOON

if TYPE_CHECKING:
    from pstwisted.conversation.forwarder import Owner

_EPOCH = time.time() - time.monotonic()
#: A timer is set this much after its deadline, so that a recording's milliseconds show it passed.
SLACK = 0.003
#: A timer that runs this late shows that the process was busy, so a message may lie unread.
_BUSY = 0.03


def steady(clock: IReactorTime) -> Callable[[], float]:
    """Seconds since the epoch, which setting the system clock does not change."""
    return clock.seconds if isinstance(clock, Clock) else lambda: time.monotonic() + _EPOCH


class Timekeeper:
    def __init__(self, owner: Owner, is_judging: Callable[[], bool]) -> None:
        self._owner, self._is_judging = owner, is_judging
        self._clock, self._now = owner.settings.clock, steady(owner.settings.clock)
        self._is_simulated = isinstance(self._clock, Clock)
        self._timer: Any = None
        self._set_for = math.inf
        owner.judge.keep_time(self._now, self._look_in)

    def update(self) -> None:
        """Stop or start the conversation's time, after the judge has done all that it can."""
        owner, judge = self._owner, self._owner.judge
        is_held = bool(
            isinstance(judge.awaiting, Suspended)
            or judge.client.stream
            or judge.server.stream
            or owner.client.stalled
            or owner.server.stalled
        )
        clocks = judge.clocks
        if clocks and is_held != (clocks.held_since is not None):
            clocks.hold(is_held)
            self.look()

    def look(self) -> None:
        """Set the timer if something is due soon."""
        if self._is_running and (left := self._owner.judge.time_left()) < SOON:
            self._look_in(max(left, 0))

    @property
    def _is_running(self) -> bool:
        judge, clocks = self._owner.judge, self._owner.judge.clocks
        is_held = clocks and clocks.held_since is not None
        return self._is_judging() and judge.awaiting in (None, LOOSE_ENDS) and not is_held

    def _look_in(self, seconds: float) -> None:
        if (at := self._now() + seconds + SLACK) < self._set_for:
            self.stop()
            self._set_for, self._timer = at, self._clock.callLater(seconds + SLACK, self._ring)

    def _ring(self, has_read: bool = False) -> None:
        if self._now() - self._set_for > _BUSY and not (has_read or self._is_simulated):
            self._timer = self._clock.callLater(SLACK, self._ring, True)
            return
        self._timer, self._set_for = None, math.inf
        self._check()

    def _check(self) -> None:
        if self._is_running:
            self._owner.check_time()
            self.look()

    def tick(self) -> None:
        """A test's clock may have leapt past a deadline, and runs no timer that is set now."""
        if self._is_simulated:
            self._check()
        else:
            self.look()

    def stop(self) -> None:
        timer, self._timer, self._set_for = self._timer, None, math.inf
        if timer:
            timer.cancel()
