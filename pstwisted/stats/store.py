"""Counts pooled across conversations, in this process's memory."""

import secrets
import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from ipaddress import IPv6Address, IPv6Network, ip_address

from zope.interface import Interface, implementer

from pstwisted.stats.tally import ChoicePoint, Tally

MAX_CLIENTS = 100_000


def host_of(address: str) -> str:
    """An address without its port."""
    if address.startswith("["):
        return address[1:].partition("]")[0]
    return address.partition(":")[0] if address.count(":") == 1 else address


def client_pool(address: str | None) -> str:
    """The pool of a client: its IPv4 address, or its IPv6 /64. A port is ignored."""
    if not address:
        return "unknown"
    address = host_of(address)
    if ":" not in address:
        return address
    try:
        parsed = ip_address(address.partition("%")[0])
    except ValueError:
        return address
    if isinstance(parsed, IPv6Address) and parsed.ipv4_mapped:
        return str(parsed.ipv4_mapped)
    return str(IPv6Network((int(parsed), 64), strict=False))


def pool_name(scope: str, session: str, client: str | None) -> str:
    """Whose counts a conversation adds to. Under ``by:NAME``, that is until a value is seen."""
    if scope == "session":
        return session
    return "everyone" if scope == "global" else client_pool(client)


class ICountStore(Interface):
    """Where the counts of the ``client`` and ``global`` scopes live."""

    def visit(
        pool: str, point: ChoicePoint, position: int, report: Callable[[Tally, int], None]
    ) -> Tally:
        """Count a visit that took the branch at ``position``, without waiting for anything.

        Call ``report(tally, position)``, now or later, for each branch whose status changes.
        """


@dataclass(frozen=True, slots=True)
class Ban:
    until: float
    #: It is the client's first, second, and so on.
    number: int
    cause: str


class StoreUnavailable(Exception):
    """Counts that are shared cannot be reached. The text is a sentence for the operator."""


@implementer(ICountStore)
class MemoryStore:
    """Bans, and counts for at most ``max_clients`` pools; the longest silent goes first."""

    def __init__(self, max_clients: int = MAX_CLIENTS) -> None:
        self.max_clients = max_clients
        #: Pool -> choice point's key -> tally, the least recently visited first.
        self.pools: OrderedDict[str, dict[str, Tally]] = OrderedDict()
        #: The pools against which a warning stands, with the time at which that was first seen.
        self.flagged: dict[str, float] = {}
        #: How many warnings stand, in all and by pool.
        self.standing = 0
        self._standing: dict[str, int] = {}
        #: Each client's latest ban, which may be over.
        self.bans: dict[str, Ban] = {}
        #: With this, secret values are hashed into the names of pools.
        self.key = secrets.token_bytes(32)
        #: Told of counts that are forgotten, and of a ban that another monitor has changed.
        self.on_forgotten: Callable[[str, dict[str, Tally]], object] = lambda *_: None
        self.on_shared_ban: Callable[[str], object] = lambda _: None
        #: Told of a pardoned pool before it is forgotten, and whether this process asked for that.
        self.on_pardon: Callable[[str, bool], object] = lambda *_: None

    def new_tally(self, point: ChoicePoint) -> Tally:
        return point.new_tally()

    def tally(self, pool: str, point: ChoicePoint) -> Tally:
        tallies = self.pools.get(pool)
        if tallies is None:
            tallies = self.pools[pool] = {}
            if len(self.pools) > self.max_clients:
                oldest = self.pools.popitem(last=False)
                self.note_status(oldest[0])
                self.evicted(*oldest)
        else:
            self.pools.move_to_end(pool)
        tally = tallies.get(point.key)
        if tally is None:
            tally = tallies[point.key] = self.new_tally(point)
        return tally

    def evicted(self, pool: str, tallies: dict[str, Tally]) -> None:
        self.on_forgotten(pool, tallies)

    def visit(
        self, pool: str, point: ChoicePoint, position: int, report: Callable[[Tally, int], None]
    ) -> Tally:
        tally = self.tally(pool, point)
        point.visit(tally, position, report)
        if pool in self.flagged or tally.is_suspect:
            self.note_status(pool)
        return tally

    def note_status(self, pool: str) -> None:
        """The pool's statuses may have changed."""
        tallies = self.pools.get(pool, {}).values()
        count = sum(tally.suspect(at) for tally in tallies for at in range(len(tally.statuses)))
        self.standing += count - self._standing.pop(pool, 0)
        if count:
            self._standing[pool] = count
            self.flagged.setdefault(pool, time.time())
        else:
            self.flagged.pop(pool, None)

    def ban(self, pool: str, ban: Ban, now: float) -> None:
        self.bans.pop(pool, None)
        self.bans[pool] = ban
        if len(self.bans) > self.max_clients:
            del self.bans[next(iter(self.bans))]

    def forget(self, pool: str) -> None:
        """Drop the pool's counts and its ban, and tell nobody."""
        self.pools.pop(pool, None)
        self.bans.pop(pool, None)
        self.note_status(pool)

    async def refresh(self, pools: Sequence[str]) -> None:
        """Where counts are shared, learn how those pools stand now."""

    async def pardon(self, pool: str) -> bool:
        """Forget the pool, wherever it is shared. False says that another monitor was first."""
        self.on_pardon(pool, True)
        self.forget(pool)
        return True
