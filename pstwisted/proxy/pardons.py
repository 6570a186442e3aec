"""Pardons: lifting a ban, and forgetting its number and the counts that led to it.

The process that was asked reports the pardon, and retracts the pool's warnings. Under the scope
``session`` the counts are each conversation's own, and whichever process has it retracts them.
"""

from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from ipaddress import ip_address, ip_network
from typing import Any, Protocol

from twisted.internet.defer import DeferredLock, succeed

from pstwisted.errors import printable
from pstwisted.monitor.branchevents import branch_event, outside_conversations
from pstwisted.monitor.bus import Bus
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.events import Event, Unbanned
from pstwisted.monitor.policy import Policy
from pstwisted.monitor.pools import pool_of
from pstwisted.proxy.enforcer import Enforcer
from pstwisted.stats.method import PLAUSIBLE
from pstwisted.stats.store import client_pool, host_of
from pstwisted.stats.tally import ChoicePoint, Tally

_DETAIL = "its counts were forgotten (pardoned)"


class NothingHeld(Exception):
    """There is nothing to pardon. The text is a sentence for the operator."""


class SharedConversations(Protocol):
    def warned_clients(self) -> Iterable[str]:
        """The pools of the addresses whose conversations this process has seen warned about."""

    def revisit(self, who: str) -> None:
        """Apply that pool's pardon to those conversations now."""


def address_pool(text: str) -> str | None:
    """The pool of an address, which may have a port, or of a network that is within one pool."""
    with suppress(ValueError):
        if "/" in text:
            network = ip_network(text.replace("[", "").replace("]", ""), strict=False)
            first, last = (client_pool(str(network[at])) for at in (0, -1))
            return first if first == last else None
        host = host_of(text).partition("%")[0]
        if ":" not in host:
            host = ".".join(part.lstrip("0") or part[:1] for part in host.split("."))
        return client_pool(str(ip_address(host)))
    return None


def _names(text: str, policy: Policy) -> list[str]:
    """The pools that the text may mean, the likeliest first."""
    if pool := address_pool(text.strip()):
        return [pool]
    names = [text, text.strip()]
    name, is_value, value = text.strip().partition("=")
    if is_value and name == policy.pooled_by:
        # A login name is counted in lower case, and a secret under its hash.
        names += (
            pool_of(name, each.encode(errors="replace"), policy.pools_secretly, policy.pool_key)
            for each in (value, value.lower())
        )
    return [*dict.fromkeys(filter(str.isprintable, names))]


def _why_not(text: str, policy: Policy) -> str:
    pool = address_pool(text.strip())
    sentence = f"There is no ban and there are no counts for {pool or printable(text[:200])}."
    if policy.scope == "global":
        return f"{sentence} Under the scope global, the only pool is: everyone."
    if policy.pooled_by:
        return f"{sentence} Under the scope {policy.scope}, a pool is {policy.pooled_by}=VALUE."
    return sentence if pool else f"{sentence} Give one address, or an IPv6 /64."


class Pardons:
    def __init__(
        self,
        enforcer: Enforcer,
        bus: Bus,
        clock: Any,
        policy: Callable[[], Policy],
        cursors: Callable[[], Iterable[Cursor]],
    ) -> None:
        self._enforcer, self._store, self._bus, self._clock = enforcer, enforcer.store, bus, clock
        self._policy, self._cursors = policy, cursors
        self._lock = DeferredLock()
        #: Told who is pardoned, before that is reported.
        self.save: Callable[[str], object] = lambda _: None
        #: Given the events of a pardon that another process reports.
        self.echo: Callable[[Event], object] = lambda _: None
        #: Asks each worker which pools it has ``held``, or tells it who is ``pardoned``.
        self.ask_workers: Callable[[str, Any], Awaitable[list[Any]]] = lambda *_: succeed([])
        #: The conversations that are kept outside this process, if any are.
        self.shared: SharedConversations | None = None
        self._store.on_pardon = self._apply

    async def pardon(self, text: str) -> tuple[str, bool]:
        """Who is pardoned, and whether it was banned. Raises `NothingHeld`, `StoreUnavailable`."""
        async with self._lock:
            names = _names(text, self._policy())
            elsewhere = await self.ask_workers("held", names)
            await self._store.refresh(names)
            held = set(self.held(names)).union(*elsewhere)
            who = next((name for name in names if name in held), None)
            ban = self._store.bans.get(who or "")
            was_banned = ban is not None and ban.until > self._clock.seconds()
            if who is None or not await self._store.pardon(who):
                raise NothingHeld(_why_not(text, self._policy()))
            await self.ask_workers("pardoned", who)
            return who, was_banned

    def held(self, names: Sequence[str]) -> list[str]:
        """Those of the pools for which this process has a ban or counts."""
        talking = {client_pool(cursor.client) for cursor in self._cursors() if cursor.tallies}
        talking.update(self.shared.warned_clients() if self.shared else ())
        return [n for n in names if n in self._store.bans or n in self._store.pools or n in talking]

    def _apply(self, who: str, is_ours: bool) -> None:
        self.clear_conversations(who)
        self._enforcer.cancel_end(who)
        self.save(who)
        policy, now = self._policy(), self._clock.seconds()
        context = {**outside_conversations(policy, who), "time": now}
        events: list[Event] = [
            event
            for key, tally in self._store.pools.get(who, {}).items()
            if (point := policy.points_by_key.get(key))
            for event in _retractions(policy, point, tally, who, context)
        ]
        # A monitor that starts hears of old pardons, and a later ban may be standing by then.
        if is_ours or who in self._store.bans:
            events.append(Unbanned(session="-", time=now, pool=who, reason="pardoned"))
        for event in events:
            (self._bus.emit if is_ours else self.echo)(event)

    def clear_conversations(self, who: str) -> None:
        """Take back what the open conversations hold against the pool."""
        for cursor in self._cursors():
            if cursor.tallies and client_pool(cursor.client) == who:
                for event in forget_counts(cursor, self._clock.seconds()):
                    self._bus.emit(event)
            elif cursor.alarms:
                cursor.alarms = {b: e for b, e in cursor.alarms.items() if e.pool != who}
        if self.shared:
            self.shared.revisit(who)


def forget_counts(cursor: Cursor, now: float) -> list[Event]:
    """Drop a conversation's own counts. The result retracts its warnings."""
    tallies, cursor.tallies, cursor.alarms = cursor.tallies or {}, {}, {}
    context = {"session": cursor.session, "client": cursor.client, "index": cursor.index}
    return [
        event
        for point, tally in tallies.items()
        for event in _retractions(cursor.policy, point, tally, cursor.pool, context | {"time": now})
    ]


def _retractions(
    policy: Policy, point: ChoicePoint, tally: Tally, pool: str, context: dict[str, Any]
) -> Iterator[Event]:
    cleared = tally.copy()
    for position in filter(tally.suspect, point.tests):
        cleared.statuses[position] = PLAUSIBLE
        yield branch_event(policy, point, cleared, position, pool, detail=_DETAIL, **context)
