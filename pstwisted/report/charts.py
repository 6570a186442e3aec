"""The page's charts: at each checked choice point, the history of one conversation or pool."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from pstwisted.monitor.bus import Visit
from pstwisted.monitor.events import BranchEvent, Event, SessionEnded, is_alarm
from pstwisted.stats.tally import ChoicePoint, Tally

if TYPE_CHECKING:
    from pstwisted.proxy.factory import MonitorFactory

_POINTS = 160
#: Seconds of silence after which a chart turns to another conversation or pool.
_LOYALTY = 3.0
#: How many of the others' latest visits are kept: at one choice point, and at all together.
_VISITS_AT_ONE, _VISITS = 5000, 50_000


class _Chart:
    """The history of one conversation or pool at a choice point, thinned as it grows.

    ``visits`` has the others' latest visits there that left no warning standing, each as the pool
    and its counts. They pass from chart to chart, so that a chart starts with its pool's past.
    """

    def __init__(
        self, pool: str, client: str | None, tally: Tally, visits: deque[tuple[Any, ...]]
    ) -> None:
        self.pool, self.client, self.tally, self.visits = pool, client, tally, visits
        #: When it was last visited, and when it was last found worth following.
        self.updated = self.renewed = 0.0
        self.stride = 1
        #: The number of trials at which the next copy is taken.
        self.due = 0
        self.has_ended = False
        self.past: list[Tally] = []
        self.drawn: dict[tuple[int, int], list[float]] = {}

    def recall(self, point: ChoicePoint) -> None:
        found, later = [], self.tally.trials
        for visit in reversed(self.visits):
            if later == 1:
                break
            if visit[0] == self.pool and (trials := sum(visit[1:])) != later:
                if trials > later:  # Its counts were forgotten after this visit.
                    break
                found.append(visit)
                later = trials
        self.stride = 1 + len(found) // _POINTS
        # Without a warning, bounds follow from the counts alone.
        statuses, memories = [0] * len(point.branches), point.new_memories()
        self.past = [
            Tally(sum(counts), counts, statuses, memories, point.rules)
            for _, *counts in found[:: -self.stride]
        ]

    def remember(self) -> None:
        self.past.append(self.tally.copy())
        if len(self.past) > _POINTS:
            self.past, self.stride, self.drawn = self.past[::2], self.stride * 2, {}
        self.due = self.past[-1].trials + self.stride

    def points(self, point: ChoicePoint, position: int) -> list[list[float]]:
        """Each is trials, estimate, low, high, and whether a warning stood."""

        def draw(tally: Tally) -> list[float]:
            values = (
                tally.counts[position] / tally.trials,
                *_checked_bounds(point, tally, position),
            )
            return [tally.trials, *(round(v, 4) for v in values), tally.suspect(position)]

        for tally in self.past:
            if (position, tally.trials) not in self.drawn:
                self.drawn[position, tally.trials] = draw(tally)
        earlier = [
            self.drawn[position, t.trials] for t in self.past if t.trials < self.tally.trials
        ]
        return [*earlier, draw(self.tally)]


class Charts:
    def __init__(self, factory: MonitorFactory, now: Callable[[], float]) -> None:
        self._factory, self._now = factory, now
        self._charts: dict[str, _Chart] = {}
        factory.bus.visitors.append(self._visited)
        factory.subscribe(self._observe)

    def _observe(self, event: Event) -> None:
        if isinstance(event, SessionEnded) and event.key:
            for chart in self._charts.values():
                chart.has_ended |= chart.pool == event.session
        elif isinstance(event, BranchEvent) and event.pool and is_alarm(event):
            # With Redis, a warning comes some time after the visit that caused it.
            for point in self._factory.policy.points_by_key.values():
                if point.state.name == event.choice and (tally := self._pooled(event.pool, point)):
                    self._consider(event.pool, event.client, point, tally)

    def _visited(self, visit: Visit) -> None:
        _, client, pool, _, point, tally = visit
        chart, now = self._charts.get(point.key), self._now()
        if not chart or chart.tally is not tally:
            if not chart or now - chart.renewed >= _LOYALTY or tally.is_suspect:
                # With Redis, a visit may be told with a copy of the pool's counts.
                chart = self._consider(pool, client, point, self._pooled(pool, point) or tally)
                if tally.is_suspect and chart.tally is not tally:
                    return
            if chart.tally is not tally:
                chart.visits.append((pool, *tally.counts))
                return
        chart.updated = chart.renewed = now
        if tally.trials >= chart.due:
            chart.remember()

    def _consider(self, pool: str, client: str | None, point: ChoicePoint, tally: Tally) -> _Chart:
        """The chart of that choice point, which has turned to that pool if it is to."""
        before, now = self._charts.get(point.key), self._now()
        if before is None:
            room = min(_VISITS_AT_ONE, _VISITS // len(self._factory.policy.points_by_key))
            chart = _Chart(pool, client, tally, deque(maxlen=room))
        elif before.tally is tally or (
            now - before.updated < _LOYALTY
            and (self._is_warned(before, point) or not tally.is_suspect)
        ):
            return before
        elif not tally.is_suspect and self._is_warned(before, point):
            before.renewed = now  # A banned client is silent, and its chart is the one to see.
            return before
        else:
            before.visits += ((before.pool, *t.counts) for t in before.past if not t.is_suspect)
            chart = _Chart(pool, client, tally, before.visits)
            chart.recall(point)
        chart.updated = chart.renewed = now
        chart.remember()
        self._charts[point.key] = chart
        return chart

    def _pooled(self, pool: str, point: ChoicePoint) -> Tally | None:
        pools: dict[str, dict[str, Tally]] = getattr(self._factory.policy.store, "pools", {})
        return pools.get(pool, {}).get(point.key)

    def _is_warned(self, chart: _Chart, point: ChoicePoint) -> bool:
        return chart.tally.is_suspect and not self._is_over(chart, point)

    def _is_over(self, chart: _Chart, point: ChoicePoint) -> bool:
        """Whether its conversation has ended, or its pool's counts have been forgotten."""
        policy = self._factory.policy
        if policy.scope != "session":
            return self._pooled(chart.pool, point) is not chart.tally
        if policy.key:
            return chart.has_ended
        conversation = self._factory.conversations.get(chart.pool)
        return conversation is None or conversation.ending is not None

    def read(self) -> dict[int, dict[str, Any]]:
        """By branch id."""
        points = self._factory.policy.points_by_key
        self._charts = {key: chart for key, chart in self._charts.items() if key in points}
        return {
            points[key].branches[position].id: {
                "pool": chart.pool,
                "client": chart.client,
                "updated": chart.updated,
                "over": self._is_over(chart, points[key]),
                "points": chart.points(points[key], position),
                "recent": _recent(points[key], chart.tally, position),
            }
            for key, chart in self._charts.items()
            for position in points[key].tests
            if chart.tally.trials
        }


def _recent(point: ChoicePoint, tally: Tally, position: int) -> dict[str, int] | None:
    """The latest visits on which a standing warning rests, where the method goes by those."""
    if not (point._judges_lately and tally.suspect(position)):
        return None
    stretch = point._stretch(tally, position)[0]
    return {"count": stretch.taken, "trials": stretch.visits} if stretch else None


def _checked_bounds(point: ChoicePoint, tally: Tally, position: int) -> tuple[float, float]:
    """The bounds, left open on a side where crossing them would not warn."""
    (low, high), probability = (
        point.bounds(tally, position),
        point.branches[position].probability,
    )
    assert probability
    has_low, has_high = probability.too_seldom, probability.too_often
    if getattr(point.tests[position], "is_interval", False):
        has_low, has_high = has_high, has_low
    return low if has_low else 0.0, high if has_high else 1.0
