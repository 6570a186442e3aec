"""What one process knows about its traffic, sampled for the page and the metrics."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from heapq import nlargest
from itertools import islice
from typing import TYPE_CHECKING, Any

from pstwisted.monitor.events import Banned, BranchEvent, Event, SessionEnded, Unbanned, is_alarm
from pstwisted.monitor.websocket import SocketCursor
from pstwisted.report.charts import Charts

if TYPE_CHECKING:
    from pstwisted.conversation.conversation import Conversation
    from pstwisted.monitor.cursor import Cursor
    from pstwisted.proxy.factory import MonitorFactory

LISTED = 50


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


class Gauges:
    def __init__(self, factory: MonitorFactory, now: Callable[[], float]) -> None:
        self._factory = factory
        self._charts = Charts(factory, now)
        #: The warnings that stand in conversations with keys, which are too many to search.
        self._warned: dict[str, dict[tuple[str, str], BranchEvent]] = {}
        factory.subscribe(self._observe)

    def _observe(self, event: Event) -> None:
        policy = self._factory.policy
        if isinstance(event, SessionEnded) and event.key:
            self._warned.pop(event.session, None)
        elif isinstance(event, BranchEvent) and policy.key and policy.scope == "session":
            alarms = self._warned.pop(event.session, {})
            alarms.pop((event.choice, event.label), None)
            if is_alarm(event):
                alarms[event.choice, event.label] = event
            if alarms:
                self._warned[event.session] = alarms

    def read(self) -> Reading:
        factory = self._factory
        factory.catch_up()
        policy = factory.policy
        conversations = [c for c in factory.conversations.values() if not c.ending]
        listed = nlargest(LISTED, conversations, key=lambda c: (bool(c.cursor.alarms), c.started))
        reading = Reading(
            policy.spec.fingerprint,
            list(policy.totals),
            dict(factory.bus.dropped),
            len(conversations),
            sum(not _is_monitored(c) for c in conversations),
            [_describe(c.cursor, c.started, _is_monitored(c)) for c in listed],
            self._charts.read(),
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
    if isinstance(event, BranchEvent):
        more["grounds"] = event._grounds()[0]
    if isinstance(event, BranchEvent) and is_alarm(event):
        more["side"] = event.side
    return event.to_json() | more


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
