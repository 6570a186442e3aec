"""The deadlines of the calls that one link has passed on for keyed conversations."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from pstwisted.conversation.keyring import Keyring, Route
from pstwisted.language.directives import OTHER_PARTY, Party
from pstwisted.monitor.clocks import Clocks
from pstwisted.monitor.keyed import KeyedCursor


class CallTimes:
    def __init__(self, keyring: Keyring) -> None:
        self._keyring = keyring
        #: The link's own. While it stands still, so does the time of each of the link's calls.
        self.clocks = Clocks()

    @property
    def held(self) -> float:
        clocks = self.clocks
        if clocks.read and clocks.held_since is not None:
            return clocks.held + clocks.read() - clocks.held_since
        return clocks.held

    def _left(self, route: Route) -> tuple[float, float]:
        """Seconds until its deadline, and until its answer counts as late for a rate."""
        if route.cursor is None or route.is_reported:
            return math.inf, math.inf
        deadline, rate = route.cursor.call_time_left(route.call)
        credit = self.held - route.held_before
        return deadline + credit, math.inf if route.is_counted else rate + credit

    def time_left(self, routes: Iterable[Route]) -> float:
        return min((min(self._left(route)) for route in routes), default=math.inf)

    def credit(self, route: Route, is_watched: bool) -> float:
        """The seconds that do not count against an answer which has just been read.

        If a timer watches its deadline and has not run, it is the monitor that is late.
        """
        overdue = -self._left(route)[0] if is_watched else 0
        return self.held - route.held_before + (overdue + 0.002 if overdue > 0 else 0)

    def check(self, routes: Iterable[Route]) -> Party | None:
        """Count and report what has not come in time. The result is a party that is late."""
        late = None
        for route in routes:
            deadline, rate = self._left(route)
            if route.call and min(deadline, rate) < 0:
                route.is_counted, route.is_reported = True, deadline < 0
                late = late or (OTHER_PARTY[route.call[0]] if deadline < 0 else None)
                self._keyring.abandon(route, _missing(route))
        return late


def _missing(route: Route) -> Callable[[KeyedCursor], None]:
    call, is_late = route.call, route.is_reported
    return lambda cursor: cursor.miss(call, is_late)
