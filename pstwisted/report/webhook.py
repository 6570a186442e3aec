"""``--webhook``: alerts posted in the background, so that a dead endpoint costs traffic nothing."""

import json
from collections import Counter, deque
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred, succeed
from twisted.internet.task import deferLater
from twisted.logger import Logger

from pstwisted.monitor.events import (
    Banned,
    BranchEvent,
    Event,
    SessionEnded,
    Unbanned,
    is_alarm,
    is_trouble,
)
from pstwisted.report.alerts import FIRES_FOR, for_alertmanager, for_webhook, is_lasting
from pstwisted.report.destination import Destination
from pstwisted.stats.store import client_pool
from pstwisted.transport.tls import WebPolicy

TIMEOUT = 5.0
ATTEMPTS = 6
LONGEST_WAIT = 300.0
#: Seconds for which the repeats of an alert are folded into one post.
FOLD = 10.0
MAX_WAITING = 1000

_log = Logger(namespace="pstmonitor")
_STOPPING = "the monitor is stopping"
_MOST_FOLDED, _MOST_REMEMBERED = 100, 10_000
_REMIND, _REMINDER = FIRES_FOR / 5, ("reminder",)


_Key = tuple[object, ...]


@dataclass
class _Alert:
    key: _Key
    #: The latest event of each conversation or pool that is folded into it.
    latest: dict[str, Event] = field(default_factory=dict)
    #: How many events it stands for, less one.
    repeats: int = -1

    def add(self, event: Event) -> None:
        source = event.session if isinstance(event, BranchEvent) and not event.pool else ""
        self.latest.pop(source, None)
        self.latest[source] = event
        if len(self.latest) > _MOST_FOLDED:
            del self.latest[next(iter(self.latest))]
        self.repeats += 1

    @property
    def event(self) -> Event:
        """One conversation's retraction does not hide another's warning."""
        events = [*reversed(self.latest.values())]
        return next(filter(is_alarm, events), events[0])


def _own_key(event: BranchEvent) -> _Key:
    return ("branch", event.pool, event.pool or event.session, event.choice, event.label)


def _remember(table: dict[_Key, Any], key: _Key, value: object) -> None:
    table.pop(key, None)
    table[key] = value
    if len(table) > _MOST_REMEMBERED:
        del table[next(iter(table))]


class Webhook(Service):
    """The changes of a branch share a key, as a ban and its end do, so the latest goes last."""

    def __init__(self, reactor: Any, url: str, dropped: Counter[str], client: Any = None) -> None:
        if client is None:
            import treq  # It installs the reactor.
            from twisted.web.client import Agent, HTTPConnectionPool

            pool: Any = HTTPConnectionPool(reactor, persistent=False)
            # Twisted would log two lines for each attempt to connect.
            pool._factory = type("QuietFactory", (pool._factory,), {"noisy": False})
            client = treq.client.HTTPClient(Agent(reactor, WebPolicy(), pool=pool))
        self._reactor = reactor
        self._destination = Destination(url)
        self._dropped = dropped
        self._client = client
        self._queue: deque[_Alert] = deque()
        #: Alerts that are queued, or are waiting for the end of a fold.
        self._unsent: dict[_Key, _Alert] = {}
        self._folds: dict[_Key, Any] = {}
        #: The branches of single conversations that a post has been about.
        self._told: dict[_Key, None] = {}
        #: For Alertmanager: the warnings that stand, which it must be told of again and again.
        self._standing: dict[_Key, Event] = {}
        self._reminder: Any = None
        self._sender: Deferred[None] | None = None
        self._sending = self._failing = False

    def _key(self, event: Event) -> _Key:
        if isinstance(event, Banned | Unbanned):
            return ("ban", event.pool)
        if isinstance(event, BranchEvent) and (event.pool or _own_key(event) in self._told):
            return _own_key(event)
        who = None if isinstance(event, SessionEnded) else client_pool(event.client)
        traits = (getattr(event, name, None) for name in ("choice", "label", "reason", "party"))
        return ("client" if isinstance(event, BranchEvent) else event.event, who, *traits)

    def __call__(self, event: Event) -> None:
        if not (is_trouble(event) or isinstance(event, BranchEvent | Banned | Unbanned)):
            return
        key = self._key(event)
        if self._destination.is_alertmanager:
            self._standing.pop(key, None)
            if is_lasting(event):
                _remember(self._standing, key, event)
                self._reminder = self._reminder or self._reactor.callLater(_REMIND, self._remind)
        if alert := self._unsent.get(key):
            alert.add(event)
        elif len(self._unsent) >= MAX_WAITING:
            self._drop(1, "too many alerts are waiting")
        else:
            self._unsent[key] = _Alert(key)
            self._unsent[key].add(event)
            if key not in self._folds:
                self._release(key)

    def _remind(self) -> None:
        self._reminder = self._reactor.callLater(_REMIND, self._remind) if self._standing else None
        if self._standing and _REMINDER not in self._unsent:
            self._unsent[_REMINDER] = _Alert(_REMINDER)
            self._release(_REMINDER)

    def _release(self, key: tuple[object, ...]) -> None:
        self._folds.pop(key, None)
        if key in self._unsent:
            self._queue.append(self._unsent[key])
            if not self._sending:
                self._sending = True
                self._sender = Deferred.fromCoroutine(self._send_all())

    async def _send_all(self) -> None:
        await deferLater(self._reactor, 0)
        while self._queue:
            alert = self._queue.popleft()
            del self._unsent[alert.key]
            keys = {alert.key}
            if alert.latest and isinstance(event := alert.event, BranchEvent) and not event.pool:
                keys.add(_own_key(event))
                _remember(self._told, _own_key(event), None)
            for key in keys - self._folds.keys() - self._unsent.keys():
                self._folds[key] = self._reactor.callLater(FOLD, self._release, key)
            problem: str | None = _STOPPING
            try:
                problem = await self._deliver(alert)
            finally:
                if problem:
                    self._drop(1 + alert.repeats, problem)
                self._failing = bool(problem)
        self._sending = False

    async def _deliver(self, alert: _Alert) -> str | None:
        for attempt in range(ATTEMPTS):
            wait = 2.0**attempt
            posting = Deferred.fromCoroutine(
                self._destination.post(self._client, self._body(alert))
            )
            try:
                status, retry_after = await posting.addTimeout(TIMEOUT, self._reactor)
            except Exception as error:
                problem = type(error).__name__  # Its text may quote a token in the URL.
            else:
                problem = f"status {status}"
                if status // 100 == 2:
                    return None
                if status < 500 and status not in (408, 429):
                    break
                wait = max(wait, self._seconds(retry_after))
            if attempt + 1 == ATTEMPTS or not self.running:
                break
            await deferLater(self._reactor, min(wait, LONGEST_WAIT))
        return problem

    def _body(self, alert: _Alert) -> bytes:
        if not self._destination.is_alertmanager:
            return json.dumps(for_webhook(alert.event, alert.repeats)).encode()
        events = [alert.event] if alert.latest else self._standing.values()
        return json.dumps([for_alertmanager(e, self._reactor.seconds()) for e in events]).encode()

    def _seconds(self, retry_after: str) -> float:
        try:
            if retry_after.strip().isdigit():
                return float(retry_after)
            return float(parsedate_to_datetime(retry_after).timestamp() - self._reactor.seconds())
        except (ValueError, OverflowError):
            return 0.0

    def _drop(self, count: int, why: str) -> None:
        self._dropped["webhook"] += count
        if not self._failing:
            self._failing = True
            _log.error("dropping alerts for the webhook, and counting them: {why}", why=why)

    def stopService(self) -> Deferred[None]:
        """Give what is waiting one try, for a moment."""
        self.running = False
        if self._reminder:
            self._reminder.cancel()
        for key, call in list(self._folds.items()):
            call.cancel()
            self._release(key)
        deadline = self._reactor.callLater(TIMEOUT / 2, self._abandon)

        def stopped(_: object) -> None:
            for call in (deadline, *self._folds.values()):
                if call.active():
                    call.cancel()

        return (self._sender or succeed(None)).addBoth(stopped)

    def _abandon(self) -> None:
        if self._unsent:
            self._drop(sum(1 + alert.repeats for alert in self._unsent.values()), _STOPPING)
        self._queue.clear()
        if self._sender:
            self._sender.cancel()
