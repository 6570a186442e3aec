"""What the page says of each client: its counts now, its warnings, its ban, its conversations."""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from heapq import nlargest
from itertools import chain, islice
from typing import Any

from pstwisted.monitor.branchevents import branch_event, outside_conversations
from pstwisted.monitor.events import (
    Banned,
    BranchEvent,
    Event,
    SessionEnded,
    Unbanned,
    Violation,
    is_alarm,
)
from pstwisted.monitor.policy import Policy
from pstwisted.report.gauges import LISTED, Reading, shown
from pstwisted.stats.numerics import log_likelihood
from pstwisted.stats.store import MemoryStore, client_pool
from pstwisted.stats.tally import ChoicePoint, Tally

#: The clients whose latest conversations are remembered, and how many of each.
_REMEMBERED, _CONVERSATIONS = 20_000, 5
#: The addresses that are remembered of a pool such as ``user=ann``.
_ADDRESSES = 10


def _is_refused(event: SessionEnded) -> bool:
    return event.limit == "ban" and not event.messages


class _History:
    __slots__ = ("addresses", "ban", "causes", "conversations", "latest", "pardoned", "violations")

    def __init__(self) -> None:
        self.conversations = self.violations = 0
        self.latest: tuple[SessionEnded, ...] = ()
        #: The latest first.
        self.addresses: tuple[str, ...] = ()
        #: By choice and label, the conversation in which its latest warning was raised.
        self.causes: dict[tuple[str, str], str] = {}
        self.ban: Banned | None = None
        #: When it was pardoned, if nothing has been held against it since.
        self.pardoned: float | None = None


class Clients:
    """A client is a pool of counts; under the ``session`` and ``global`` scopes, an address."""

    def __init__(self, policy: Callable[[], Policy], now: Callable[[], float]) -> None:
        self._policy, self._now = policy, now
        self._histories: OrderedDict[str, _History] = OrderedDict()
        self._violators: dict[str, None] = {}
        #: Whether the banned are turned away now, whatever held when they were banned.
        self.enforces_bans: Callable[[], bool] = lambda: True

    @property
    def _store(self) -> MemoryStore:
        store = self._policy().store
        assert isinstance(store, MemoryStore)
        return store

    def __call__(self, event: Event) -> None:
        is_pardon = isinstance(event, Unbanned) and event.reason == "pardoned"
        if not (
            isinstance(event, SessionEnded | Violation | Banned) or is_alarm(event) or is_pardon
        ):
            return
        if isinstance(event, SessionEnded) and self._policy().key and not event.key:
            return  # It only carried conversations.
        address = client_pool(event.client)
        name = getattr(event, "pool", None) or address
        history = self._histories.get(name) or self._histories.setdefault(name, _History())
        self._histories.move_to_end(name)
        if event.client and name != address and self._policy().pooled_by:
            addresses = dict.fromkeys((address, *history.addresses))
            history.addresses = tuple(islice(addresses, _ADDRESSES))
        if isinstance(event, SessionEnded):
            history.conversations += 1
            # Of the tries that a ban turned away, only the last is listed.
            others = (
                each for each in history.latest if not (_is_refused(each) and _is_refused(event))
            )
            history.latest = (event, *islice(others, _CONVERSATIONS - 1))
        elif isinstance(event, Violation):
            history.violations += 1
            self._violators[name] = None
        elif isinstance(event, Banned):
            history.ban = event
        elif isinstance(event, BranchEvent):
            history.causes[event.choice, event.label] = event.session
        elif is_pardon:
            history.violations, history.ban, history.causes = 0, None, {}
            self._violators.pop(name, None)
        if not isinstance(event, SessionEnded):
            history.pardoned = event.time if is_pardon else None
        if len(self._histories) > _REMEMBERED:
            self._violators.pop(self._histories.popitem(last=False)[0], None)

    def _tallies(self, name: str) -> Iterator[tuple[ChoicePoint, Tally]]:
        points = self._policy().points_by_key
        tallies = self._store.pools.get(name, {})
        return (
            (points[key], tally) for key, tally in tallies.items() if key in points and tally.trials
        )

    def _suspects(self, name: str) -> Iterator[tuple[ChoicePoint, Tally, int]]:
        return ((p, t, at) for p, t in self._tallies(name) for at in p.tests if t.suspect(at))

    def _history(self, name: str) -> _History:
        return self._histories.get(name) or _History()

    def addresses(self, name: str) -> list[str]:
        return [*self._history(name).addresses]

    def warnings(self, names: Iterable[str]) -> Iterator[dict[str, Any]]:
        """Those that stand against the pools, with the figures of this moment."""
        policy = self._policy()
        for name in names:
            context = {**outside_conversations(policy, name), "time": self._store.flagged.get(name)}
            for point, tally, position in self._suspects(name):
                event = branch_event(policy, point, tally, position, name, **context)
                cause = self._history(name).causes.get((event.choice, event.label))
                yield shown(event) | {"raised_in": cause}

    def standing(self) -> tuple[int, list[dict[str, Any]]]:
        """How many warnings stand against pools, and the newest of them."""
        flagged = self._store.flagged
        return self._store.standing, list(islice(self.warnings(reversed(flagged)), LISTED))

    def _is_banned(self, name: str) -> bool:
        return name in self._store.bans and self._store.bans[name].until > self._now()

    def ban(self, name: str) -> dict[str, Any] | None:
        if not self._is_banned(name):
            return None
        ban, event = self._store.bans[name], self._history(name).ban
        # A ban from another monitor, or from before a restart, has had no event here.
        event = event if event and event.number == ban.number else None
        checked = self._policy().spec.checked
        meanings = (b.meaning for b in checked if f"{b.label} at {b.state.name}" == ban.cause)
        return {
            "until": ban.until,
            "number": ban.number,
            "cause": ban.cause,
            "meaning": next(meanings, None),
            "enforced": self.enforces_bans(),
            "raised_in": event.session if event else None,
        }

    def banned(self) -> list[str]:
        now = self._now()
        return [name for name, ban in self._store.bans.items() if ban.until > now]

    def _badness(self, name: str, is_warned: bool) -> tuple[bool, float, int]:
        """Being banned, then the weight of the evidence behind its warnings, then violations."""
        evidence = float(is_warned)
        for point, tally, at in self._suspects(name) if name in self._store.flagged else ():
            count, trials = tally.counts[at], tally.trials
            evidence += 1 + log_likelihood(count, trials, count / trials)
            evidence -= log_likelihood(count, trials, point.probability(tally, at))
        history = self._histories.get(name)
        return self._is_banned(name), evidence, history.violations if history else 0

    def search(self, text: str, live: Reading) -> dict[str, Any]:
        """``/api/clients``: those whose name has the text, the worst first, then the latest."""
        warned = dict.fromkeys(client_pool(warning.get("client")) for warning in live.warnings)
        store, text = self._store, text.strip().lower()
        everyone = dict.fromkeys(
            chain(warned, reversed(self._histories), reversed(store.pools), store.bans)
        )
        matching = [name for name in everyone if text in name.lower()] if text else [*everyone]
        notable = dict.fromkeys(chain(self.banned(), warned, store.flagged, self._violators))
        worst = nlargest(
            LISTED,
            (name for name in notable if text in name.lower()),
            key=lambda name: self._badness(name, name in warned),
        )
        names = islice(dict.fromkeys(chain(worst, matching[:LISTED])), LISTED)
        return {
            "total": len(everyone),
            "matching": len(matching),
            "clients": [self._row(name, live) for name in names],
        }

    def _row(self, name: str, live: Reading) -> dict[str, Any]:
        """Under the ``session`` scope, warnings are those of open conversations, in ``live``."""
        own = [warning for warning in live.warnings if client_pool(warning.get("client")) == name]
        history = self._history(name)
        return {
            "name": name,
            "ban": self.ban(name),
            "warnings": [*self.warnings([name]), *own],
            "conversations": history.conversations,
            "violations": history.violations,
            "pardoned": history.pardoned,
        }

    def describe(self, name: str, changes: deque[Event], live: Reading) -> dict[str, Any]:
        """``/api/client``."""
        history = self._history(name)
        counts = [
            {
                "choice": point.state.name,
                "label": point.branches[at].label,
                "bracket": str(point.branches[at].probability),
                "count": tally.counts[at],
                "trials": tally.trials,
                "warned": tally.suspect(at),
            }
            for point, tally in self._tallies(name)
            for at in point.tests
        ]
        return self._row(name, live) | {
            "counts": counts,
            "open": [
                c for c in live.conversations if name in (c["pool"], client_pool(c["client"]))
            ],
            "latest": [*map(shown, history.latest)],
            "changes": [
                shown(e)
                for e in changes
                if name == (getattr(e, "pool", None) or client_pool(e.client))
            ],
        }
