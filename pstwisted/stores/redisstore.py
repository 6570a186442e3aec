"""Counts and bans that a fleet shares through Redis.

A visit only adds to local counts. Several times a second they are exchanged with Redis, and the
sums are judged. A monitor reports a change of status only if its judgement is the one that Redis
takes, so the fleet reports it once. While Redis is away, each visit is judged locally.

A monitor that closes or bans cannot wait for that, so it also judges each visit at once, on a copy.
It acts on a warning there, and claims it at the next exchange. Its bans too apply at once, and are
reported only if Redis had none standing.

A pardon is made in Redis first. Each monitor, the one that asked included, forgets the pool when an
exchange shows it a pardon that it did not know of.
"""

import json
import secrets
from collections.abc import Callable, Sequence
from dataclasses import asdict
from itertools import count, islice
from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred, DeferredLock
from twisted.internet.task import LoopingCall
from twisted.logger import Logger

from pstwisted.errors import InputError, printable
from pstwisted.monitor.policy import Policy
from pstwisted.stats.store import MAX_CLIENTS, Ban, MemoryStore, StoreUnavailable
from pstwisted.stats.tally import ChoicePoint, Tally, digest
from pstwisted.stores import legacy
from pstwisted.stores.knownpardons import KnownPardons, Stamp
from pstwisted.stores.redislink import RedisLink
from pstwisted.stores.redisscripts import CLAIM, EXCHANGE, PARDON
from pstwisted.stores.sharedtally import Judged, Report, SharedTally

INTERVAL = 0.2
EXPIRY = 7 * 24 * 3600

_log = Logger(namespace="pstmonitor")
_PREFIX = "pstmonitor:2:"
_BAN = "ban"
_BATCH = 250


def require_shareable(policy: Policy) -> None:
    tests = (test for point in policy.points if point for test in point.tests.values())
    if policy.scope != "session" and any(
        t.new_memory() and not getattr(t, "takes_batches", False) for t in tests
    ):
        raise InputError(
            f"{policy.method.name} depends on the order of visits, which batches through Redis "
            "do not keep; use --method recent, or one monitor without --redis"
        )


def _fields(flat: list[str]) -> dict[str, str]:
    return dict(zip(flat[::2], flat[1::2], strict=True)) if flat else {}


class RedisStore(MemoryStore, Service):
    def __init__(self, reactor: Any, link: RedisLink, max_clients: int = MAX_CLIENTS) -> None:
        super().__init__(max_clients)
        self._reactor, self._link = reactor, link
        self._me, self._serials = secrets.token_hex(6), count()
        #: What Redis has not been told, by pool and choice, and whether it must be told all.
        self._dirty: dict[tuple[str, str], bool] = {}
        self._ban_times: dict[str, float] = {}
        #: The reports of new bans that Redis has not taken yet.
        self._unreported: dict[str, Callable[[], None]] = {}
        self.pardons = KnownPardons(max_clients)
        #: The pardons that this process has asked for and not seen made, with their pools.
        self._asked: dict[Stamp, str] = {}
        #: The pools to read at the next exchange.
        self._wanted: set[str] = set()
        self._acts = self._is_hurrying = False
        self._points: dict[str, ChoicePoint] = {}
        self._legacy: dict[str, list[str]] = {}
        self._space = self._after = ""
        #: How many of Redis's pools have been read since the start; negative once all have.
        self._loaded = 0
        self._lock = DeferredLock()
        self._loop = LoopingCall(self.exchange)
        self._loop.clock = reactor
        #: Whether the last exchange worked. Until the first, it is taken to.
        self.up = True

    def follow(self, policy: Policy, acts: bool = False) -> None:
        """Hear of what others count at this spec's choices. One that ``acts`` closes or bans."""
        self._acts = acts
        self._points = {point.key: point for point in policy.points if point}
        self._legacy = {key: legacy.redis_prefixes(policy, p) for key, p in self._points.items()}
        self._space = _PREFIX + digest(policy.scope, policy.spec.directives.protocol)

    def new_tally(self, point: ChoicePoint) -> Tally:
        new = point.new_tally()
        own = f"m{self._me}.{next(self._serials)}"
        return SharedTally(
            0, new.counts, new.statuses, new.memories, new.rules, new.generation, own
        )

    def visit(self, pool: str, point: ChoicePoint, position: int, report: Report) -> Tally:
        tally = self.tally(pool, point)
        assert isinstance(tally, SharedTally)
        tally.shares.setdefault(tally.own, [0] * len(tally.counts))[position] += 1
        self._dirty.setdefault((pool, point.key), False)
        tally.trials += 1
        tally.counts[position] += 1
        tally.unjudged = (point, position, report)
        if not self.up:
            self._judge_here(pool, point.key, tally)
        elif self._acts and not tally.raised:
            ahead = tally.ahead = tally.ahead or tally.copy()
            ahead.trials, ahead.counts = tally.trials, tally.counts[:]
            point.judge(ahead, position, lambda *_: None)
            if tally.newly_suspect(ahead):
                tally.raised, tally.ahead = (ahead, point, report), None
                self._hurry()
        return tally.raised[0] if tally.raised else tally

    def _judge_here(self, pool: str, key: str, tally: SharedTally) -> None:
        if judged := tally.with_raised():
            tally.raised = None
            self._settle(pool, tally, judged)
        if tally.unjudged:
            (point, position, report), tally.unjudged = tally.unjudged, None
            point.judge(tally, position, report)
            tally.judged_at, tally.ahead = tally.trials, None
            self._dirty[pool, key] = True
            self.note_status(pool)

    def _settle(self, pool: str, tally: SharedTally, judged: Judged) -> None:
        tally.take(judged[0])
        self.note_status(pool)
        for report in judged[1]:
            report()

    def if_first(self, pool: str, report: Callable[[], None]) -> None:
        """Report the pool's new ban once Redis has taken it, or is found to be away."""
        if not self.up:
            report()
            return
        if earlier := self._unreported.get(pool):
            earlier()
        self._unreported[pool] = report
        self._hurry()

    def _hurry(self) -> None:
        """Exchange now, so that the other monitors hear sooner."""

        async def exchange() -> None:
            self._is_hurrying = False
            await self._exchange()

        if self._loop.running and not self._is_hurrying:
            self._is_hurrying = True
            self._reactor.callLater(0, self._lock.run, exchange)

    def evicted(self, pool: str, tallies: dict[str, Tally]) -> None:
        """Redis still has them, and says when it has not."""
        for key in tallies:
            self._dirty.pop((pool, key), None)

    def ban(self, pool: str, ban: Ban, now: float) -> None:
        super().ban(pool, ban, now)
        self._ban_times[pool], self._dirty[pool, _BAN] = now, True
        if len(self._ban_times) > 2 * len(self.bans):
            self._ban_times = {who: self._ban_times[who] for who in self.bans}

    def forget(self, pool: str) -> None:
        for key in (*self.pools.get(pool, ()), _BAN):
            self._dirty.pop((pool, key), None)
        self._ban_times.pop(pool, None)
        self._unreported.pop(pool, None)
        super().forget(pool)

    async def refresh(self, pools: Sequence[str]) -> None:
        if self.up:
            self._wanted.update(pools)
            await self.exchange()
        if not self.up:
            raise StoreUnavailable(
                f"Redis at {self._link.name} is unavailable, so nobody is pardoned. "
                "Try again when it is back."
            )

    async def pardon(self, pool: str) -> bool:
        stamp, known = self.pardons.new(self._reactor.seconds()), self.pardons.of(pool)

        async def make() -> None:
            self._asked[stamp] = pool
            self._wanted.add(pool)
            try:
                await self._push_pardons([(pool, known, stamp)])
            except Exception as error:
                self._fall_back({}, error)
            else:
                await self._exchange()

        await self._lock.run(make)
        if stamp in self._asked and not self.up:
            raise StoreUnavailable(
                f"Redis at {self._link.name} has stopped answering, so the pardon may not have "
                "been made. Try again when it is back."
            )
        return self._asked.pop(stamp, None) is None

    async def _push_pardons(self, pardons: list[tuple[str, Stamp, Stamp]]) -> None:
        """Each has its pool, the pardon that it follows, and its own time."""
        requests = []
        for pool, known, stamp in pardons:
            hashes = [self._name(pool, key) for key in {*self._points, *self.pools.get(pool, ())}]
            hashes += [old + pool for olds in self._legacy.values() for old in olds]
            requests.append(
                {"pool": pool, "known": str(known), "time": str(stamp), "hashes": hashes}
            )
        await self._call(PARDON, pardons=requests)

    async def _restore_pardons(self) -> None:
        """Redis may have come back without them, and with the counts from before."""
        recent = self.pardons.since(self._reactor.seconds() - EXPIRY).items()
        if pardons := [(pool, stamp - 1, stamp) for pool, stamp in recent]:
            await self._push_pardons(pardons)

    def _hear_pardon(self, name: str, flat: list[str]) -> None:
        pool = name.removeprefix(self._name("", _BAN))
        stamp = int(_fields(flat).get("p", 0))
        if not flat:
            self.pardons.discard(pool)  # It has expired, or has been evicted.
        elif stamp > self.pardons.of(pool):
            self.pardons.add(pool, stamp)
            is_ours = self._asked.pop(stamp, None) is not None
            self.on_pardon(pool, is_ours)
            self.forget(pool)

    def startService(self) -> None:
        self._reactor.callWhenRunning(self._loop.start, INTERVAL)

    def stopService(self) -> Deferred[None]:
        if self._loop.running:
            self._loop.stop()
        self._loaded = -1
        return self.exchange().addCallback(lambda _: self._link.close())

    def exchange(self) -> Deferred[None]:
        """Tell Redis what is new, learn what is new there, and judge. This never fails."""
        return self._lock.run(self._exchange)

    async def _exchange(self) -> None:
        rounds = 1 + len(self._dirty) // _BATCH
        while rounds > 0:
            batch = dict(islice(self._dirty.items(), _BATCH))
            for place in batch:
                del self._dirty[place]
            try:
                if not self.up:
                    await self._restore_pardons()
                rounds -= not await self._exchange_batch(batch)
            except Exception as error:
                self._fall_back(batch, error)
                return
            if not self.up:
                self.up = True
                _log.info("Redis at {name} is back; catching up", name=self._link.name)

    async def _call(self, script: str, **request: object) -> Any:
        common = {"me": self._me, "feed": f"{self._space}:changes", "expiry": EXPIRY}
        common |= {"pools": f"{self._space}:pools", "bans": self._name("", _BAN)}
        return await self._link.run(script, common | request)

    def _name(self, pool: str, key: str) -> str:
        return f"{self._space}:{key}:{pool}"

    def _find(self, pool: str, key: str) -> SharedTally | None:
        tally = self.pools.get(pool, {}).get(key)
        return tally if isinstance(tally, SharedTally) else None

    def _push(self, pool: str, key: str, whole: bool) -> dict[str, object] | None:
        push: dict[str, object] = {"pool": pool, "legacy": [], "lasts": 0}
        push["pardon"] = str(self.pardons.of(pool))
        if key == _BAN and (ban := self.bans.get(pool)):
            text = json.dumps({"n": self._ban_times[pool], **asdict(ban)})
            lasts = max(0, int(ban.until - self._reactor.seconds()))
            return push | {"fields": {"x": text}, "lasts": lasts, "new": pool in self._unreported}
        tally = self._find(pool, key)
        if tally is None or not tally.shares:
            return None
        shares = {k: v for k, v in tally.shares.items() if whole or k == tally.own}
        fields = {name: ",".join(map(str, counts)) for name, counts in shares.items()}
        if whole and tally.judged_at:
            fields["x"] = tally.judgement(tally)
        return push | {
            "fields": fields,
            "legacy": [old + pool for old in self._legacy.get(key, ())],
        }

    async def _exchange_batch(self, batch: dict[tuple[str, str], bool]) -> bool:
        pushes = {self._name(*place): self._push(*place, whole) for place, whole in batch.items()}
        bans = {pool: self._unreported.get(pool) for pool, key in batch if key == _BAN}
        wanted = [*self._wanted]
        reply = await self._call(
            EXCHANGE,
            push={name: push for name, push in pushes.items() if push},
            after=self._after,
            load=self._loaded,
            most=self.max_clients,
            wanted=wanted,
            prefixes=[self._name("", key) for key in (*self._points, _BAN)],
            secret=f"{self._space}:key",
            key=self.key.hex(),
        )
        self._after, self.key = reply["after"], bytes.fromhex(reply["key"])
        self._loaded = (
            self._loaded + reply["loaded"] if reply["loaded"] and self._loaded >= 0 else -1
        )
        self._wanted.difference_update(wanted)
        for name, flat in reply["hashes"].items():
            if name.startswith(self._name("", _BAN)):
                self._hear_pardon(name, flat)
        for name, flat in reply["evicted"].items():
            pool, key = self._merge(name, flat)
            if tally := self._drop(pool, key):
                self.on_forgotten(pool, {key: tally})
        places = [self._merge(name, flat) for name, flat in reply["hashes"].items()]
        await self._judge([place for place in places if self._find(*place)])
        for pool, report in bans.items():
            if report and self._unreported.get(pool) is report:
                self._unreported.pop(pool)()
        return bool(reply["more"] or self._loaded >= 0)

    def _drop(self, pool: str, key: str) -> Tally | None:
        tally = self.pools.get(pool, {}).pop(key, None)
        if not self.pools.get(pool, True):
            del self.pools[pool]
        self.note_status(pool)
        return tally

    def _merge(self, name: str, flat: list[str]) -> tuple[str, str]:
        key, _, pool = name.removeprefix(f"{self._space}:").partition(":")
        fields = _fields(flat)
        judgement = json.loads(fields.get("x", "{}"))
        if key == _BAN:
            if judgement:
                self._merge_ban(pool, judgement.pop("n"), Ban(**judgement))
        elif not fields:
            if (pool, key) not in self._dirty:
                self._drop(pool, key)  # Another monitor's push has evicted it.
        elif key in self._points:
            tally = self.tally(pool, self._points[key])
            assert isinstance(tally, SharedTally)
            tally.add_shares(fields)
            if judgement.get("n", 0) < tally.judged_at:
                self._dirty[pool, key] = True  # Redis has come back with an older judgement.
            elif judgement:
                tally.statuses, tally.memories = judgement["statuses"], judgement["memories"]
                tally.rules, tally.generation, tally.judged_at = (
                    judgement["rules"],
                    0,
                    judgement["n"],
                )
            else:  # Version 1 kept each status in a field of its own.
                tally.statuses = [int(fields.get(f"s{at}", 0)) for at in range(len(tally.counts))]
            if tally.agreed != fields.get("x", ""):
                tally.agreed, tally.ahead = fields.get("x", ""), None
            self.note_status(pool)
        return pool, key

    def _merge_ban(self, pool: str, time: float, ban: Ban) -> None:
        ours = self._ban_times.get(pool, 0)
        was_first = pool in self._unreported and ban.until > ours and ban != self.bans.get(pool)
        if time > ours or was_first:
            self._unreported.pop(pool, None)
            self._ban_times[pool] = time
            super().ban(pool, ban, time)
            self.on_shared_ban(pool)

    async def _judge(self, places: list[tuple[str, str]]) -> None:
        claims = []
        for pool, key in places:
            tally = self._find(pool, key)
            if tally and (judged := tally.with_raised() or tally.with_unjudged()):
                claims.append((pool, key, tally, judged, None if tally.raised else tally.unjudged))
        wanted = [
            [self._name(p, k), t.agreed, t.judgement(new[0]), p, str(self.pardons.of(p))]
            for p, k, t, new, _ in claims
        ]
        won = await self._call(CLAIM, claims=wanted) if claims else []
        for (pool, key, tally, judged, visit), claim, is_ours in zip(
            claims, wanted, won, strict=True
        ):
            if is_ours:
                tally.agreed = claim[2]
                if visit is None:
                    tally.raised = None
                elif visit is tally.unjudged:
                    tally.unjudged = None
                self._settle(pool, tally, judged)
            if tally.unjudged or tally.raised:
                self._dirty.setdefault((pool, key), False)

    def _fall_back(self, batch: dict[tuple[str, str], bool], error: Exception) -> None:
        self._dirty = batch | self._dirty
        if not self.up:
            return
        self.up = False
        why = printable(str(error) or type(error).__name__)
        _log.error(
            "Redis at {name} is unavailable ({why}); going on with local counts",
            name=self._link.name,
            why=why,
        )
        # It may come back empty, or with an older snapshot.
        self._dirty = {(pool, _BAN): True for pool in self.bans}
        for pool, tallies in list(self.pools.items()):
            for key, tally in list(tallies.items()):
                self._dirty[pool, key] = True
                if isinstance(tally, SharedTally):
                    self._judge_here(pool, key, tally)
        while self._unreported:
            self._unreported.pop(next(iter(self._unreported)))()
