"""The state that the page and the metrics show: the total over all processes, bounded."""

from collections import Counter, deque
from collections.abc import Awaitable, Callable
from heapq import nlargest
from typing import Any

from pstwisted.monitor.events import (
    END_REASONS,
    STOP_REASONS,
    Banned,
    BranchEvent,
    Event,
    Held,
    MonitoringStopped,
    SessionEnded,
    Unbanned,
    Violation,
)
from pstwisted.monitor.policy import Policy
from pstwisted.report.archive import Archive
from pstwisted.report.clients import Clients
from pstwisted.report.gauges import LISTED, Reading, shown
from pstwisted.report.views import checked_branches, revision
from pstwisted.stats.store import client_pool

_CLIENTS_IN_GROUP = 1000
#: Only a connection ends in these ways. Alert rules look for them among the conversations.
_FAILURES = ("upstream_unavailable", "error")


class Board:
    def __init__(
        self,
        policy: Callable[[], Policy],
        now: Callable[[], float],
        dropped: Counter[str],
        about: dict[str, Any],
    ) -> None:
        self.policy = policy
        self.now = now
        #: Facts that do not change, such as the addresses.
        self.about = about | {"started": now()}
        #: Called before the readings are used, where they do not arrive by themselves.
        self.refresh: Callable[[], object] = lambda: None
        self.readings: dict[int, Reading] = {}
        self.archive = Archive()
        #: Has that session's transcript published. With workers, that has to be awaited.
        self.ask_for: Callable[[str], Awaitable[object] | None] = lambda _: None
        self.ended = Counter(dict.fromkeys(END_REASONS, 0))
        #: Where keys name the conversations, the connections that ended.
        self.closed = self.ended.copy()
        self.stopped = Counter(dict.fromkeys(STOP_REASONS, 0))
        self.held = Counter(dict.fromkeys(("client", "server"), 0))
        #: By party and reason.
        self.violations: Counter[tuple[str, str]] = Counter()
        #: By kind of event, choice and label.
        self.changes: Counter[tuple[str, str, str]] = Counter()
        self._dropped = dropped
        self.clients = Clients(policy, now)
        self.bans = 0
        #: Like violations: how many, from which clients, and the latest.
        self._groups: dict[object, tuple[int, set[str], Violation | None]] = {}
        self._recent_changes: deque[Event] = deque(maxlen=LISTED)
        self._recent_violations: deque[Violation] = deque(maxlen=LISTED)

    def __call__(self, event: Event) -> None:
        self.clients(event)
        if isinstance(event, SessionEnded):
            is_link = self.policy().key and not event.key
            self.closed[event.reason] += bool(is_link)
            self.ended[event.reason] += not is_link or event.reason in _FAILURES
        elif isinstance(event, Banned | Unbanned):
            self.bans += isinstance(event, Banned)
            self._recent_changes.appendleft(event)
        elif isinstance(event, MonitoringStopped):
            self.stopped[event.reason] += 1
        elif isinstance(event, Held):
            self.held[event.party] += 1
        elif isinstance(event, Violation):
            self.violations[event.party, event.reason] += 1
            self._recent_violations.appendleft(event)
            self._group(event)
        elif isinstance(event, BranchEvent):
            self.changes[event.event, event.choice, event.label] += 1
            self._recent_changes.appendleft(event)

    def _group(self, event: Violation) -> None:
        key = event._kind
        count, clients, _ = self._groups.pop(key, (0, set(), None))
        if len(clients) < _CLIENTS_IN_GROUP:
            clients.add(client_pool(event.client))
        self._groups[key] = (count + 1, clients, event)
        if len(self._groups) > LISTED:
            del self._groups[next(iter(self._groups))]

    def retire(self, process: int) -> None:
        """Keep the totals of a worker that has gone, so that counters never go down."""
        if last := self.readings.pop(process, None):
            total = self._sum([last, *filter(None, [self.readings.get(-1)])])
            self.readings[-1] = Reading(total.fingerprint, total.totals, total.dropped)

    def _sum(self, readings: list[Reading]) -> Reading:
        spec = self.policy().spec
        current = [reading for reading in readings if reading.fingerprint == spec.fingerprint]
        charts = [chart for reading in current for chart in reading.charts.items()]
        redis = [reading.redis_up for reading in readings if reading.redis_up is not None]
        return Reading(
            spec.fingerprint,
            [sum(reading.totals[branch.id] for reading in current) for branch in spec.counted],
            dict(sum((Counter(reading.dropped) for reading in readings), Counter())),
            sum(reading.open for reading in readings),
            sum(reading.unmonitored for reading in readings),
            nlargest(
                LISTED,
                (listed for reading in readings for listed in reading.conversations),
                key=lambda listed: (bool(listed["warnings"]), listed["started"]),
            ),
            dict(sorted(charts, key=lambda chart: self._interest(chart[1]))),
            all(redis) if redis else None,
            sum(reading.standing for reading in readings),
            nlargest(LISTED, (w for r in readings for w in r.warnings), key=lambda w: w["time"]),
            sum(reading.connections for reading in readings),
        )

    def _interest(self, chart: dict[str, Any]) -> tuple[float, ...]:
        """Of the workers' charts for a branch: one with a warning, a live one, most visits."""
        trials, *_, warned = chart["points"][-1]
        return warned and not chart["over"], self.now() - chart["updated"] < 5, warned, trials

    def total(self) -> Reading:
        self.refresh()
        total = self._sum(list(self.readings.values()))
        total.dropped = dict(Counter(total.dropped) + self._dropped)
        return total

    def standing(self, total: Reading) -> tuple[int, list[dict[str, Any]]]:
        """How many warnings stand, and the newest of them with their present figures."""
        if self.policy().scope == "session":
            return total.standing, total.warnings
        return self.clients.standing()

    def _tried(self, name: str) -> dict[str, Any]:
        """The accounts that a client tried, and the addresses from which a pool was tried."""
        return {"accounts": self.archive.accounts(name), "addresses": self.clients.addresses(name)}

    def client(self, name: str) -> dict[str, Any]:
        kept = {"evidence": self.archive.evidence(name), **self._tried(name)}
        return self.clients.describe(name, self._recent_changes, self.total()) | kept

    async def conversation(self, session: str) -> dict[str, Any] | None:
        """``/api/conversation``."""
        kept = self.archive.get(session)
        if not (kept and kept["ending"]) and (asking := self.ask_for(session)):
            await asking
        return self.archive.get(session)

    def status(self) -> dict[str, Any]:
        """``/api/status``. Its keys are in docs/formats.md."""
        policy, total = self.policy(), self.total()
        standing, warnings = self.standing(total)
        spec, totals, banned = policy.spec, total.totals, self.clients.banned()
        changes: Counter[str] = Counter()
        for (kind, _, _), count in self.changes.items():
            changes[kind] += count
        return {
            "v": 1,
            **self.about,
            "time": self.now(),
            "spec": spec.name,
            "fingerprint": spec.fingerprint,
            "revision": revision(policy),
            "method": policy.method.name,
            "scope": policy.scope,
            "conversation": str(policy.key or "connection"),
            "redis_up": total.redis_up,
            "counts": {
                "open": total.open,
                "unmonitored": total.unmonitored,
                "ended": dict(self.ended),
                "connections": total.connections,
                "closed": dict(self.closed if policy.key else self.ended),
                "messages": sum(totals[: len(spec.branches)]),
                "violations": self.violations.total(),
                "standing": standing,
                "banned": len(banned),
                **{f"{kind}s": changes[kind] for kind in ("warning", "retraction", "verdict")},
                "dropped": total.dropped,
            },
            "totals": totals,
            "branches": checked_branches(policy, totals, total.charts),
            "conversations": total.conversations,
            "bans": [
                {"who": name, **(self.clients.ban(name) or {}), **self._tried(name)}
                for name in banned[: -LISTED - 1 : -1]
            ],
            "warnings": [w | self._tried(w["who"]) if w.get("pool") else w for w in warnings],
            "changes": [*map(shown, self._recent_changes)],
            "violations": [*map(shown, self._recent_violations)],
            "violation_groups": [
                {**shown(event), "times": count, "clients": len(clients)}
                for count, clients, event in reversed(self._groups.values())
                if event
            ],
        }
