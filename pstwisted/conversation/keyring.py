"""The keyed conversations of one process, by the hashes of their keys. No key itself is kept.

When there are too many, those that have most to lose go last: first go the conversations that are
still at the spec's entry, then those whose key no response issued, the longest silent first.
"""

from __future__ import annotations

import secrets
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from hashlib import blake2b
from itertools import count, islice, takewhile
from typing import Any, TypeVar

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime

from pstwisted.conversation.ids import IdsInUse
from pstwisted.conversation.timekeeper import steady
from pstwisted.conversation.watchlist import Watchlist
from pstwisted.language.directives import Party
from pstwisted.monitor.bus import Bus
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.events import SessionStarted
from pstwisted.monitor.keyed import KeyedCursor
from pstwisted.monitor.limits import Limits
from pstwisted.monitor.policy import Policy
from pstwisted.monitor.recording import Recorder
from pstwisted.monitor.snapshots import restore, snapshot
from pstwisted.monitor.traits import Traits

#: How many keys one conversation keeps, and how many on average all of them may.
MOST_KEYS, USUAL_KEYS = 4096, 10
#: The oldest conversations among which one with no request in flight is looked for.
_SEARCHED = 100

_C = TypeVar("_C", bound=Cursor)


class Unavailable(Exception):
    """A shared conversation cannot be taken, or cannot be put back. The text says why."""


@dataclass(slots=True)
class Route:
    """The way from a message to its conversation. An answer has its request's."""

    #: The key that the request has, in its one spelling.
    key: bytes | None
    #: Whether the spec is to judge it. If not, it only keeps its conversation alive.
    is_judged: bool
    client: str | None = None
    cursor: KeyedCursor | None = None
    #: The request's sender, and its id within the conversation.
    call: tuple[Party, Hashable] | None = None
    #: For an answer: the keys that it issues.
    issued: Sequence[bytes] = ()
    #: The key that applies if ``key`` leads to no conversation.
    fallback: bytes | None = None
    #: The message ends the conversation.
    ends: bool = False
    #: For how long its link had been held up when the request went on.
    held_before: float = 0.0
    #: Its answer has been counted as late, and reported as late.
    is_counted: bool = False
    is_reported: bool = False


class Keyring:
    """A subclass that shares conversations gives a Deferred wherever this one gives None."""

    is_shared = False
    #: Whether messages that the spec does not name go to their conversations too, to be counted.
    takes_others = False
    _cursor_kind = KeyedCursor

    def __init__(self, clock: IReactorTime | None = None) -> None:
        """With no ``clock``, its owner sets ``time`` and calls `expire`."""
        self._clock, self.time = clock, 0.0
        self.steady = steady(clock) if clock else None
        self._watchlist = Watchlist(clock, self._check_time) if clock else None
        self.secret = secrets.token_bytes(32)
        self._by_key: dict[bytes, KeyedCursor] = {}
        #: By how much they have to lose, and in each the longest silent first.
        self._ranks: list[OrderedDict[KeyedCursor, None]] = [OrderedDict() for _ in range(3)]
        self._prefix, self._numbers = secrets.token_hex(4), count(1)
        self._woken: deque[Callable[[], object]] = deque()
        self._timer: Any = None
        self.ids_in_use = IdsInUse()

    def follow(self, policy: Policy, bus: Bus, traits: Traits, limits: Limits) -> None:
        """Judge by this policy from now on. Each conversation moves to it when next heard from."""
        self.policy, self._bus, self._limits = policy, bus, limits
        self._traits = replace(traits, requests_stand_alone=False)
        self._event_time = self._clock.seconds if self._clock else lambda: self.time

    def now(self) -> float:
        """Setting the system clock does not change this, so it ends no conversation."""
        return self.steady() if self.steady else self.time

    def __iter__(self) -> Iterator[KeyedCursor]:
        return (cursor for rank in self._ranks for cursor in list(rank))

    @property
    def size(self) -> int:
        return sum(map(len, self._ranks))

    def hashed(self, key: bytes) -> bytes:
        return blake2b(key, digest_size=16, key=self.secret).digest()

    def new_cursor(self, client: str | None = None) -> KeyedCursor:
        return self.new(self._cursor_kind, client)

    def new(self, kind: type[_C], client: str | None) -> _C:
        session = f"{self._prefix}-{next(self._numbers)}"
        cursor = kind(self.policy, self._bus, session, client, self._event_time)
        if isinstance(cursor, KeyedCursor):
            cursor.steady = self.steady
        cursor.use_protocol(self._traits, self._limits.max_pending)
        return cursor

    # For links

    def take(self, route: Route) -> Deferred[None] | None:
        """Give the route its conversation as it now stands, until `put`."""
        digest, cursor = None, route.cursor
        for key in (route.key, route.fallback):
            if key and cursor is None:
                cursor = self._by_key.get(digest := self.hashed(key))
        if cursor is None:
            cursor = self.new_cursor(route.client)
            cursor.emit(SessionStarted, key=str(self.policy.key))
            if digest:
                self.add_key(cursor, digest)
        elif cursor.policy is not self.policy:
            saved, cursor.policy, cursor.recorder = snapshot(cursor), self.policy, None
            restore(cursor, saved)
        for key in route.issued:
            self.add_key(cursor, self.hashed(key))
            cursor.has_issued_key = True
        route.cursor = cursor
        return None

    def put(self, cursor: KeyedCursor, has_moved: bool = True) -> Deferred[None] | None:
        """The link is done with it for now. If it ``has_moved``, the message waits for this."""
        is_idle = cursor.is_idle
        if is_idle and not cursor.keys:
            self._end(cursor, "keyless")
        else:
            self.keep(cursor, self.now())
            if is_idle:
                cursor.shrink()
                self._watch(cursor)
        if has_moved and cursor.waiters:
            self._wake(cursor)
        return None

    def _watch(self, cursor: KeyedCursor) -> None:
        if cursor.clocks and self._watchlist and not cursor.has_ended:
            self._watchlist.watch(cursor)

    def _check_time(self, cursor: KeyedCursor) -> None:
        """One that is in use is watched again when its link has done with it."""
        if cursor.clocks and cursor.is_idle and not (cursor.waiters or cursor.is_in_hand):
            cursor.check_time()
            self._watch(cursor)

    def pass_by(self, route: Route) -> Deferred[None] | None:
        """A message that is not judged keeps its conversation alive, and may give it a new key."""
        cursor = route.cursor or (route.key and self._by_key.get(self.hashed(route.key)))
        if route.issued and (cursor or route.key or self._has_fallbacks):
            self.take(route)
            assert route.cursor
            self.put(route.cursor, has_moved=False)
        elif cursor and route.ends and cursor.is_idle:
            self._end(cursor, "keyless")
        elif cursor and cursor.keys:
            self.keep(cursor, self.now())
        return None

    @property
    def _has_fallbacks(self) -> bool:
        """Whether a key that is not kept would lead elsewhere than to the spec's entry."""
        return bool(self.policy.key and self.policy.key.kind == "session")

    def wait(self, cursor: KeyedCursor, wake: Callable[[], object]) -> None:
        """Call ``wake`` when it is worth trying a request again."""
        cursor.waiters += (wake,)

    def let_go(self, cursor: KeyedCursor) -> None:
        """A link has ended, perhaps between `take` and `put`."""

    def abandon(self, route: Route, tell: Callable[[KeyedCursor], object] | None = None) -> None:
        """The answer to the route's request will not be seen. ``tell`` may know more than that."""
        if route.cursor and route.call:
            if tell:
                tell(route.cursor)
            else:
                route.cursor.abandon(route.call)
            self.put(route.cursor)

    # Keeping and forgetting

    def add_key(self, cursor: KeyedCursor, digest: bytes) -> None:
        earlier = self._by_key.get(digest)
        if earlier is cursor:
            return
        if earlier:
            earlier.keys = [each for each in earlier.keys if each != digest]
        self._by_key[digest], cursor.keys = cursor, [*cursor.keys, digest]
        is_full = len(self._by_key) > USUAL_KEYS * self._limits.max_conversations
        if len(cursor.keys) > (USUAL_KEYS if is_full else MOST_KEYS):
            del self._by_key[cursor.keys.pop(0)]

    def keep(self, cursor: KeyedCursor, seen: float) -> None:
        rank = self._ranks[1 + cursor.has_issued_key if cursor.has_moved else 0]
        cursor.seen = seen
        if cursor in rank:
            rank.move_to_end(cursor)
            return
        for other in self._ranks:
            other.pop(cursor, None)
        rank[cursor] = None
        if self.size > self._limits.max_conversations:
            self._make_room()
        if self._clock and not self._timer:
            self._timer = self._clock.callLater(self._limits.conversation_timeout, self.expire)

    def heard_since(self, time: float) -> list[KeyedCursor]:
        latest = (takewhile(lambda each: each.seen >= time, reversed(rank)) for rank in self._ranks)
        return [cursor for rank in latest for cursor in rank]

    def resume(self, saved: Iterable[tuple[bytes, KeyedCursor]]) -> None:
        """Take on conversations by the hashes of their keys. Their answers will never be seen."""
        earliest, cursors = self.now() - self._limits.conversation_timeout, {}
        for digest, cursor in saved:
            if cursor.seen > earliest:
                self.add_key(cursor, digest)
                cursors[cursor] = cursor.seen
        for cursor in sorted(cursors, key=cursors.__getitem__):
            for call in cursor.open_calls:
                cursor.abandon(call)
            cursor.shrink()
            self.keep(cursor, min(cursor.seen, self.now()))
            self._watch(cursor)
        self.expire()

    def _make_room(self) -> None:
        for number, rank in enumerate(self._ranks):
            if cursor := next((each for each in islice(rank, _SEARCHED) if each.is_idle), None):
                self._end(cursor, "limit", has_moved=number > 0)
                return

    def expire(self) -> None:
        """End the conversations that have been silent for too long."""
        self._stop_timer()
        now, timeout = self.now(), self._limits.conversation_timeout
        for rank in self._ranks:
            while rank and (cursor := next(iter(rank))).seen + timeout <= now:
                if cursor.is_idle:
                    if cursor.clocks and not self._clock:
                        cursor.then = cursor.seen + timeout
                    self._end(cursor, "timeout")
                else:
                    self.keep(cursor, now)
        oldest = [next(iter(rank)).seen for rank in self._ranks if rank]
        if self._clock and oldest:
            self._stop_timer()
            self._timer = self._clock.callLater(max(min(oldest) + timeout - now, 1), self.expire)

    def end_all(self, detail: str | None = None) -> None:
        self.stop()
        for cursor in self:
            self._end(cursor, "shutdown" if cursor.is_unfinished else "completed", detail=detail)

    def stop(self) -> None:
        self._stop_timer()
        if self._watchlist:
            self._watchlist.stop()

    def _stop_timer(self) -> None:
        timer, self._timer = self._timer, None
        if timer and timer.active():
            timer.cancel()

    def _end(
        self, cursor: KeyedCursor, reason: str, has_moved: bool = False, detail: str | None = None
    ) -> None:
        """Besides those of ``session_ended``, the reason may be ``keyless``."""
        limit = {"limit": "max-conversations", "timeout": "conversation-timeout"}.get(reason)
        if reason == "keyless":
            reason = "client_closed" if cursor.is_unfinished else "completed"
        elif reason == "limit" and has_moved:
            detail = "its place in the spec is lost"
        for rank in self._ranks:
            rank.pop(cursor, None)
        for digest in cursor.keys:
            del self._by_key[digest]
        cursor.keys = ()
        if not cursor.has_ended:
            cursor.has_ended = True
            if cursor.policy.spec.minds_stops and self._has_completed(cursor, reason):
                reason, limit = "completed", None
            cursor.end(reason, key=str(self.policy.key), limit=limit, detail=detail)

    def _has_completed(self, cursor: KeyedCursor, reason: str) -> bool:
        """Stop it. If it timed out, the party that it was waiting for has left."""
        bus, key = self._bus, str(self.policy.key)
        if self._watchlist:
            self._watchlist.forget(cursor)
        if bus.recorders or bus.trace_writer:
            cursor.recorder = Recorder(cursor.policy, bus, cursor.session, cursor.client, {}, key)
        if reason != "timeout":
            cursor.stop("limit" if reason == "limit" else "shutdown")
            return False
        cursor.check_time()
        return cursor.stop(f"{cursor.awaited or 'client'}_closed") == "completed"

    def _wake(self, cursor: KeyedCursor) -> None:
        """One at a time, since each that goes on may wake others."""
        is_waking = bool(self._woken)
        self._woken += cursor.waiters
        cursor.waiters = ()
        while self._woken and not is_waking:
            try:
                self._woken[0]()
            finally:
                self._woken.popleft()
