"""One timer for the deadlines of all keyed conversations that have no request in flight."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from itertools import count
from typing import Any

from twisted.internet.interfaces import IReactorTime

from pstwisted.conversation.timekeeper import SLACK, steady
from pstwisted.monitor.keyed import KeyedCursor


class Watchlist:
    def __init__(self, clock: IReactorTime, check: Callable[[KeyedCursor], object]) -> None:
        """``check`` is called with each when something of it may be due."""
        self._check = check
        self._clock, self._now = clock, steady(clock)
        #: When to look at each. An entry of the heap that says otherwise is out of date.
        self._due: dict[KeyedCursor, float] = {}
        self._heap: list[tuple[float, int, KeyedCursor]] = []
        self._numbers = count()
        self._timer: Any = None

    def watch(self, cursor: KeyedCursor) -> None:
        due = self._now() + max(cursor.time_left(), 0) + SLACK
        if due >= self._due.get(cursor, math.inf):
            return
        self._due[cursor] = due
        if len(self._heap) > 2 * len(self._due):
            self._heap = sorted(each for each in self._heap if self._due.get(each[2]) == each[0])
        heapq.heappush(self._heap, (due, next(self._numbers), cursor))
        if not self._timer or self._heap[0][0] == due:
            self._set_timer()

    def forget(self, cursor: KeyedCursor) -> None:
        self._due.pop(cursor, None)

    def _set_timer(self) -> None:
        self.stop()
        if self._heap:
            self._timer = self._clock.callLater(max(self._heap[0][0] - self._now(), 0), self._ring)

    def _ring(self) -> None:
        self._timer, now = None, self._now() + SLACK / 2
        while self._heap and self._heap[0][0] <= now:
            due, _, cursor = heapq.heappop(self._heap)
            if self._due.get(cursor) != due:
                continue
            del self._due[cursor]
            self._check(cursor)
        self._set_timer()

    def stop(self) -> None:
        timer, self._timer = self._timer, None
        if timer and timer.active():
            timer.cancel()
