"""Keyed conversations that a fleet shares through Redis.

A process keeps none of them. For each message it takes a lease on the conversation, steps a copy,
and puts that back, which fails if another process has taken the lease meanwhile. Operations go to
Redis in batches, one batch at a time.
"""

from __future__ import annotations

import json
import math
import secrets
from collections import deque
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from itertools import count
from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred, DeferredLock
from twisted.internet.task import LoopingCall, deferLater
from twisted.logger import Logger
from twisted.python.failure import Failure

from pstwisted.conversation.keyring import MOST_KEYS, USUAL_KEYS, Keyring, Route, Unavailable
from pstwisted.errors import printable
from pstwisted.monitor.events import SessionStarted
from pstwisted.monitor.exchanges import Key
from pstwisted.monitor.keyed import KeyedCursor
from pstwisted.monitor.snapshots import restore, snapshot
from pstwisted.proxy.pardons import forget_counts
from pstwisted.stats.store import client_pool, pool_name
from pstwisted.stats.tally import digest
from pstwisted.stores.conversationscript import CONVERSATIONS
from pstwisted.stores.knownpardons import KnownPardons, Stamp
from pstwisted.stores.redislink import RedisLink

#: Seconds: that a lease lasts, and after which a silent process is taken for dead.
LEASE, SILENCE = 2.0, 5.0
#: Seconds between tries: for a lease, for a request that waits for an answer, and of `_tend`.
_RETRY, _POLL, _INTERVAL = 0.002, 0.025, 0.5
_BATCH, _MOST_UNSENT, _YEAR = 500, 10_000, 365 * 24 * 3600

_log = Logger(namespace="pstmonitor")
_Operation = dict[str, Any]


class _Copy(KeyedCursor):
    #: The snapshot that it stands at, and the process that awaits each of its answers.
    text: str | None = None
    awaited_by: dict[str, str]
    #: While it is taken: its lease, and what its local queue goes by.
    lease: tuple[str, Hashable] | None = None
    #: Its own counts are from after this pardon, and all earlier ones.
    pardon: Stamp = 0


class RedisKeyring(Keyring, Service):
    is_shared = True
    _cursor_kind = _Copy

    def __init__(self, reactor: Any, link: RedisLink) -> None:
        super().__init__(reactor)
        self._reactor, self._link = reactor, link
        self._me, self._leases = secrets.token_hex(6), count()
        self._queue: deque[tuple[_Operation, Deferred[Any]]] = deque()
        self._is_sending, self._is_up = False, True
        #: Of one process's messages with one key, only the first asks Redis for the lease.
        self._turns: dict[Hashable, DeferredLock] = {}
        #: The hashes in messages that passed by, and the keys issued while Redis was away.
        self._heard: set[bytes] = set()
        self._unsent: deque[_Operation] = deque(maxlen=_MOST_UNSENT)
        self._abandoning: set[Deferred[None]] = set()
        #: By session: the copies with deadlines, whose latest step this process took.
        self._watched: dict[str, KeyedCursor] = {}
        self.pardons = KnownPardons(0)
        #: By session: the client's pool, if this process left it with a warning of its own.
        self._warned: dict[str, str] = {}
        self._loop = LoopingCall(self._tend)
        self._loop.clock = reactor

    def startService(self) -> None:
        self._reactor.callWhenRunning(self._loop.start, _INTERVAL)

    def stopService(self) -> Deferred[None]:
        async def finish() -> None:
            for abandoning in list(self._abandoning):
                await abandoning
            await self._tend()
            self._link.close()

        self.stop()
        if self._loop.running:
            self._loop.stop()
        return Deferred.fromCoroutine(finish())

    # For links

    def take(self, route: Route) -> Deferred[None]:
        taken: Deferred[None] = Deferred()

        def hand_over(cursor: _Copy) -> None:
            if taken.called:  # Its link has ended.
                self.put(cursor, has_moved=False)
            else:
                route.cursor = cursor
                taken.callback(None)

        taking = Deferred.fromCoroutine(self._take(route))
        taking.addCallbacks(hand_over, lambda why: None if taken.called else taken.errback(why))
        return taken

    async def _take(self, route: Route, is_open: bool = False) -> _Copy:
        """With ``is_open`` it is found by its session, as it is for an answer."""
        cursor = route.cursor or self.new_cursor(route.client)
        assert isinstance(cursor, _Copy)
        operation = self._finding("take", route, cursor.session)
        operation["is_open"] |= is_open
        turn = cursor.session if operation["is_open"] else route.key or cursor.session
        lease = operation["lease"] = f"{self._me}.{next(self._leases)}"
        deadline = self.now() + max(self._limits.early_timeout, 2 * LEASE)
        await self._turns.setdefault(turn, DeferredLock()).acquire()
        try:
            while not (found := await self._ask(operation)):
                if self.now() > deadline:
                    raise Unavailable("its conversation was busy for --early-timeout")
                await deferLater(self._reactor, _RETRY)
            self._become(cursor, *found)
        except Exception:
            self._end_turn(turn)
            raise
        cursor.lease = lease, turn
        return cursor

    def _finding(self, kind: str, route: Route, session: str) -> _Operation:
        is_open = bool(route.cursor and route.cursor.awaits(route.call))
        keys = {"key": route.key, "fallback": route.fallback, "issued": route.issued}
        return {"kind": kind, "session": session, "is_open": is_open, **keys}

    def _become(self, cursor: _Copy, session: str, text: str, awaited_by: dict[str, str]) -> None:
        if text != cursor.text or cursor.policy is not self.policy:
            cursor.policy = self.policy
            if text:
                restore(cursor, saved := json.loads(text))
                cursor.pardon = saved.get("pardon", 0)
            else:
                if cursor.text:
                    restore(cursor, snapshot(self.new_cursor()))
                cursor.session = session
                cursor.pool = pool_name(self.policy.scope, session, cursor.client)
                cursor.emit(SessionStarted, key=str(self.policy.key))
        if cursor.pardon < self.pardons.latest:
            if cursor.tallies and cursor.pardon < self.pardons.of(client_pool(cursor.client)):
                for event in forget_counts(cursor, self._reactor.seconds()):
                    cursor.bus.emit(event)
            cursor.pardon = self.pardons.latest
        cursor.awaited_by = awaited_by or {}
        for call in cursor.pending_calls:
            if call[1] not in cursor.awaited_by:
                cursor.abandon(call)

    def _end_turn(self, turn: Hashable) -> None:
        lock = self._turns[turn]
        if not lock.waiting:
            del self._turns[turn]
        lock.release()

    def put(self, cursor: KeyedCursor, has_moved: bool = True) -> Deferred[None] | None:
        assert isinstance(cursor, _Copy) and cursor.lease
        (lease, turn), cursor.lease = cursor.lease, None
        saved = snapshot(cursor)
        if cursor.tallies:
            self._note_warnings(cursor)
            saved["pardon"] = cursor.pardon
        cursor.text = json.dumps(saved, separators=(",", ":"))
        calls = {id: cursor.awaited_by.get(str(id), self._me) for _, id in cursor.pending_calls}
        operation = {"kind": "put", "session": cursor.session, "lease": lease, "calls": calls}
        saving = self._ask(operation | {"state": cursor.text, "has_moved": cursor.has_moved})
        self._end_turn(turn)
        if cursor.clocks:
            self._watch(cursor)
        if has_moved:
            return saving.addCallback(_require_saved)
        saving.addErrback(lambda why: why.trap(Unavailable))
        return None

    def _note_warnings(self, cursor: KeyedCursor) -> None:
        self._warned.pop(cursor.session, None)
        if any(tally.is_suspect for tally in (cursor.tallies or {}).values()):
            self._warned[cursor.session] = client_pool(cursor.client)
            if len(self._warned) > self._limits.max_conversations:
                del self._warned[next(iter(self._warned))]

    def warned_clients(self) -> Iterable[str]:
        return self._warned.values()

    def revisit(self, who: str) -> None:
        """Taking a conversation applies a pardon. The others get it with their next message."""

        async def take(session: str) -> None:
            with suppress(Unavailable):
                if text := await self._ask({"kind": "peek", "session": session}):
                    restore(copy := self.new_cursor(who), json.loads(text))
                    taken = await self._take(Route(None, True, None, copy), is_open=True)
                    self.put(taken, has_moved=False)

        for session in [session for session, pool in self._warned.items() if pool == who]:
            del self._warned[session]
            Deferred.fromCoroutine(take(session))

    def _watch(self, cursor: KeyedCursor) -> None:
        assert self._watchlist
        if earlier := self._watched.pop(cursor.session, None):
            self._watchlist.forget(earlier)
        is_due = cursor.is_idle and not cursor.is_in_hand and cursor.time_left() < math.inf
        if is_due and len(self._watched) < self._limits.max_conversations:
            self._watched[cursor.session] = cursor
            self._watchlist.watch(cursor)

    def _check_time(self, cursor: KeyedCursor) -> None:
        """Another process may have moved it on since. Only if none has is it taken."""

        async def check() -> None:
            with suppress(Unavailable):
                if text := await self._ask({"kind": "peek", "session": cursor.session}):
                    restore(copy := self.new_cursor(cursor.client), json.loads(text))
                    if copy.clocks and copy.time_left() < 0:
                        taken = await self._take(Route(None, True, None, copy), is_open=True)
                        taken.check_time()
                        self.put(taken, has_moved=False)
                    elif copy.clocks and copy.session not in self._watched:
                        self._watch(copy)

        self._watched.pop(cursor.session, None)
        Deferred.fromCoroutine(check())

    def pass_by(self, route: Route) -> Deferred[None] | None:
        if route.issued and (route.cursor or route.key or self._has_fallbacks):
            session = (route.cursor or self.new_cursor()).session
            operation = self._finding("issue", route, session) | {"is_open": bool(route.cursor)}
            return self._issue(operation)
        if route.ends:
            self._ask(self._finding("end", route, "")).addErrback(lambda why: why.trap(Unavailable))
        elif route.key and len(self._heard) < _MOST_UNSENT:
            self._heard.add(self.hashed(route.key))
        return None

    def _issue(self, operation: _Operation) -> Deferred[None]:
        def keep_for_later(why: Failure) -> None:
            if isinstance(why.value, Unavailable):
                self._unsent.append(operation)

        return self._ask(operation).addErrback(keep_for_later)

    def wait(self, cursor: KeyedCursor, wake: Callable[[], object]) -> None:
        self._reactor.callLater(_POLL, wake)

    def let_go(self, cursor: KeyedCursor) -> None:
        if isinstance(cursor, _Copy) and cursor.lease:
            self.put(cursor, has_moved=False)

    def abandon(self, route: Route, tell: Callable[[KeyedCursor], object] | None = None) -> None:
        async def abandon(copy: KeyedCursor, call: Key) -> None:
            with suppress(Unavailable):
                cursor = await self._take(Route(route.key, True, None, copy, call))
                if tell:
                    tell(cursor)
                else:
                    cursor.abandon(call)
                self.put(cursor, has_moved=False)

        if route.cursor and route.call:
            stand_in = self.new_cursor(route.client)  # The route's own may still be being taken.
            restore(stand_in, snapshot(route.cursor))
            self._abandoning.add(done := Deferred.fromCoroutine(abandon(stand_in, route.call)))
            done.addCallback(lambda _: self._abandoning.discard(done))

    # Talking to Redis

    async def _tend(self) -> None:
        """Show that this process lives, end silent conversations, and see if Redis is back."""
        with suppress(Unavailable):
            while hasattr(self, "policy"):
                heard, self._heard = [each.hex() for each in self._heard], set()
                if not await self._ask({"kind": "tend", "heard": heard}):
                    return

    def _ask(self, operation: _Operation) -> Deferred[Any]:
        """This gives its result, or `Unavailable`, in a later turn of the reactor."""
        self._queue.append((operation, result := Deferred[Any]()))
        if not self._is_sending:
            self._is_sending = True
            self._reactor.callLater(0, lambda: Deferred.fromCoroutine(self._send()))
        return result

    async def _send(self) -> None:
        batch = [self._queue.popleft() for _ in range(min(len(self._queue), _BATCH))]
        if not self._is_up:  # Only `_tend` waits for a Redis that is away.
            for operation, result in batch:
                if operation["kind"] == "tend":
                    Deferred.fromCoroutine(self._exchange([(operation, result)]))
                else:
                    result.errback(Unavailable("Redis is unavailable"))
        else:
            await self._exchange(batch)
        self._is_sending = bool(self._queue)
        if self._queue:
            self._reactor.callLater(0, lambda: Deferred.fromCoroutine(self._send()))

    async def _exchange(self, batch: list[tuple[_Operation, Deferred[Any]]]) -> None:
        try:
            reply: dict[str, Any] = {}
            while "results" not in reply:
                reply = await self._link.run(CONVERSATIONS, self._request([op for op, _ in batch]))
                self.secret = bytes.fromhex(reply["secret"])
        except Exception as error:
            self._go_down(error)
            for _, result in batch:
                result.errback(Unavailable("Redis is unavailable"))
            return
        if not self._is_up:
            self._is_up = True
            _log.info("Redis at {name} is back; conversations are checked", name=self._link.name)
            while self._unsent:
                self._issue(self._unsent.popleft())
        for (_, result), value in zip(batch, reply["results"], strict=True):
            result.callback(value)
        for text, reason, has_moved in reply["ended"]:
            with _log.failuresHandled("while ending a conversation from Redis"):
                restore(cursor := self.new_cursor(), json.loads(text))
                self._end(cursor, reason, has_moved)

    def _request(self, operations: list[_Operation]) -> dict[str, Any]:
        policy, timeout = self.policy, min(self._limits.conversation_timeout, _YEAR)
        space = digest(str(policy.key), policy.spec.directives.protocol)
        return {
            "space": f"pstmonitor:2:conversations:{space}",
            "secret": self.secret.hex(),
            "me": self._me,
            "lease": LEASE,
            "silence": SILENCE,
            "timeout": timeout,
            "expiry": int(timeout + 2 * SILENCE),
            "most": self._limits.max_conversations,
            "most_keys": MOST_KEYS,
            "usual_keys": USUAL_KEYS,
            "operations": [*map(self._with_hashes, operations)],
        }

    def _with_hashes(self, operation: _Operation) -> _Operation:
        """Keys are hashed last of all, since Redis may have another secret than this process."""
        if "issued" not in operation:
            return operation
        keys = {name: operation[name] for name in ("key", "fallback")}
        hashes = {name: self.hashed(key).hex() if key else False for name, key in keys.items()}
        return operation | hashes | {"issued": [self.hashed(k).hex() for k in operation["issued"]]}

    def _go_down(self, error: Exception) -> None:
        if self._is_up:
            # Under a new name, the calls that Redis has as this process's will be abandoned.
            self._is_up, self._me = False, secrets.token_hex(6)
            _log.error(
                "Redis at {name} is unavailable ({why}); requests that the spec names are "
                "refused, or under observe pass unchecked",
                name=self._link.name,
                why=printable(str(error) or type(error).__name__),
            )


def _require_saved(is_saved: bool) -> None:
    if not is_saved:
        raise Unavailable("the lease on its conversation ran out")
