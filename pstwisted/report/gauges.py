"""What one process knows about its traffic, sampled for the page and the metrics."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from heapq import nlargest
from itertools import islice
from typing import TYPE_CHECKING, Any

from pstwisted.monitor.bus import Visit
from pstwisted.monitor.events import Banned, BranchEvent, Event, SessionEnded, Unbanned, is_alarm
from pstwisted.monitor.websocket import SocketCursor
from pstwisted.stats.tally import ChoicePoint, Tally

if TYPE_CHECKING:
    from pstwisted.conversation.conversation import Conversation
    from pstwisted.monitor.cursor import Cursor
    from pstwisted.proxy.factory import MonitorFactory

LISTED = 50

_POINTS = 160
#: Seconds of silence after which a chart turns to another conversation or pool.
_LOYALTY = 3.0


@dataclass
class Reading:
    """Lists and keys go by the branch ids of the spec with that ``fingerprint``."""

    fingerprint: str
    totals: list[int]
    dropped: dict[str, int]
    open: int = 0
    unmonitored: int = 0
    conversations: list[dict[str, Any]] = field(default_factory=list)
    charts: dict[int, dict[str, Any]] = field(default_factory=dict)
    redis_up: bool | None = None
    #: Under the ``session`` scope: how many warnings stand, and the newest of them.
    standing: int = 0
    warnings: list[dict[str, Any]] = field(default_factory=list)
    connections: int = 0


class _Chart:
    """The history of one conversation or pool at a choice point, thinned as it grows."""

    def __init__(self, visit: Visit) -> None:
        self.pool, self.client, self.tally = visit.pool, visit.client, visit.tally
        self.updated = 0.0
        self.stride = 1
        self.has_ended = False
        self.past: list[Tally] = []
        self.drawn: dict[tuple[int, int], list[float]] = {}

    def is_over(self, factory: MonitorFactory, point: ChoicePoint) -> bool:
        """Whether its conversation has ended, or its pool's counts have been forgotten."""
        if factory.policy.scope == "session" and factory.policy.key:
            return self.has_ended
        if factory.policy.scope == "session":
            conversation = factory.conversations.get(self.pool)
            return conversation is None or conversation.ending is not None
        pools = getattr(factory.policy.store, "pools", {})
        return pools.get(self.pool, {}).get(point.key) is not self.tally

    def remember(self, tally: Tally) -> None:
        self.past.append(tally.copy())
        if len(self.past) > _POINTS:
            self.past, self.stride, self.drawn = self.past[::2], self.stride * 2, {}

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


class Gauges:
    def __init__(self, factory: MonitorFactory, now: Callable[[], float]) -> None:
        self._factory = factory
        self._now = now
        self._charts: dict[str, _Chart] = {}
        #: The warnings that stand in conversations with keys, which are too many to search.
        self._warned: dict[str, dict[tuple[str, str], BranchEvent]] = {}
        factory.bus.visitors.append(self._visited)
        factory.subscribe(self._observe)

    def _observe(self, event: Event) -> None:
        policy = self._factory.policy
        if isinstance(event, SessionEnded) and event.key:
            self._warned.pop(event.session, None)
            for chart in self._charts.values():
                chart.has_ended |= chart.pool == event.session
        elif isinstance(event, BranchEvent) and policy.key and policy.scope == "session":
            alarms = self._warned.pop(event.session, {})
            alarms.pop((event.choice, event.label), None)
            if is_alarm(event):
                alarms[event.choice, event.label] = event
            if alarms:
                self._warned[event.session] = alarms

    def _visited(self, visit: Visit) -> None:
        point, tally = visit.point, visit.tally
        chart, now = self._charts.get(point.key), self._now()
        if chart is None or chart.tally is not tally:
            if (
                chart
                and now - chart.updated < _LOYALTY
                and not (tally.is_suspect and not chart.tally.is_suspect)
            ):
                return
            chart = self._charts[point.key] = _Chart(visit)
        chart.updated = now
        if not chart.past or tally.trials - chart.past[-1].trials >= chart.stride:
            chart.remember(tally)

    def read(self) -> Reading:
        factory = self._factory
        factory.catch_up()
        policy = factory.policy
        conversations = [c for c in factory.conversations.values() if not c.ending]
        listed = nlargest(LISTED, conversations, key=lambda c: (bool(c.cursor.alarms), c.started))
        points = {point.key: point for point in policy.points if point}
        self._charts = {key: chart for key, chart in self._charts.items() if key in points}
        reading = Reading(
            policy.spec.fingerprint,
            list(policy.totals),
            dict(factory.bus.dropped),
            len(conversations),
            sum(not _is_monitored(c) for c in conversations),
            [_describe(c.cursor, c.started, _is_monitored(c)) for c in listed],
            {
                points[key].branches[position].id: {
                    "pool": chart.pool,
                    "client": chart.client,
                    "updated": chart.updated,
                    "over": chart.is_over(factory, points[key]),
                    "points": chart.points(points[key], position),
                }
                for key, chart in self._charts.items()
                for position in points[key].tests
            },
            getattr(policy.store, "up", None),
            sum(len(c.cursor.alarms) for c in conversations) if policy.scope == "session" else 0,
            [shown(event) for c in listed for event in c.cursor.standing()][:LISTED],
            len(conversations),
        )
        if policy.key:
            self._read_keyed(reading)
        return reading

    def _read_keyed(self, reading: Reading) -> None:
        """Put the conversations that keys name in the place of the connections."""
        keyring = self._factory._keyring
        latest = (cursor for rank in keyring._ranks for cursor in islice(reversed(rank), LISTED))
        listed = nlargest(LISTED, latest, key=lambda cursor: (bool(cursor.alarms), cursor.seen))
        links = self._factory.conversations.values()
        sockets = [link for link in links if isinstance(link.judge.cursor, SocketCursor)]
        reading.open = keyring.size + len(sockets)
        described = [_describe(cursor, cursor.seen, True) for cursor in listed]
        described += (
            _describe(link.judge.cursor, link.started, _is_monitored(link))
            for link in nlargest(LISTED, sockets, key=lambda link: bool(link.judge.cursor.alarms))
        )
        reading.conversations = nlargest(
            LISTED, described, key=lambda each: (bool(each["warnings"]), each["started"])
        )
        reading.standing = sum(map(len, self._warned.values()))
        warnings = (each for alarms in reversed(self._warned.values()) for each in alarms.values())
        reading.warnings = [*map(shown, islice(warnings, LISTED))]


def shown(event: Event) -> dict[str, Any]:
    """An event as the page gets it."""
    more: dict[str, Any] = {"summary": event.describe()}
    if isinstance(event, BranchEvent | Banned | Unbanned):
        more |= {"who": event.who, "conduct": event.conduct}
    if isinstance(event, BranchEvent) and is_alarm(event):
        more["side"] = event.side
    return event.to_json() | more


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


def _is_monitored(conversation: Conversation) -> bool:
    return conversation.forwarder.is_judging and not conversation.cursor.policy.spec.is_blank


def _describe(cursor: Cursor, started: float, is_monitored: bool) -> dict[str, Any]:
    return {
        "session": cursor.session,
        "client": cursor.client,
        "pool": cursor.pool,
        "started": started,
        "messages": cursor.index,
        "choice": cursor.state.name,
        "turn": cursor.awaited,
        "pending": len(cursor.exchanges.pending) if cursor.exchanges else 0,
        "monitored": is_monitored,
        "warnings": [branch.label for branch in cursor.alarms],
    }
