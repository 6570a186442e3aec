"""What the page says of each client: its counts now, its warnings, its ban, its conversations."""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from heapq import nlargest
from itertools import chain, islice
from typing import Any

from pstwisted.monitor.branchevents import branch_event, outside_conversations
from pstwisted.monitor.events import BranchEvent, Event, SessionEnded, Violation
from pstwisted.monitor.policy import Policy
from pstwisted.report.gauges import LISTED, Reading, shown
from pstwisted.stats.numerics import log_likelihood
from pstwisted.stats.store import MemoryStore, client_pool
from pstwisted.stats.tally import ChoicePoint, Tally

#: The clients whose latest conversations are remembered, and how many of each.
_REMEMBERED, _CONVERSATIONS = 20_000, 5


def _is_refused(event: SessionEnded) -> bool:
    return event.limit == "ban" and not event.messages


class _History:
    __slots__ = ("conversations", "latest", "violations")

    def __init__(self) -> None:
        self.conversations = self.violations = 0
        self.latest: tuple[SessionEnded, ...] = ()


class Clients:
    """A client is a pool of counts; under the ``session`` and ``global`` scopes, an address."""

    def __init__(self, policy: Callable[[], Policy], now: Callable[[], float]) -> None:
        self._policy, self._now = policy, now
        self._histories: OrderedDict[str, _History] = OrderedDict()
        self._violators: dict[str, None] = {}

    @property
    def _store(self) -> MemoryStore:
        store = self._policy().store
        assert isinstance(store, MemoryStore)
        return store

    def __call__(self, event: Event) -> None:
        if not isinstance(event, SessionEnded | Violation):
            return
        if isinstance(event, SessionEnded) and self._policy().key and not event.key:
            return  # It only carried conversations.
        name = getattr(event, "pool", None) or client_pool(event.client)
        history = self._histories.setdefault(name, _History())
        self._histories.move_to_end(name)
        if isinstance(event, SessionEnded):
            history.conversations += 1
            # Of the tries that a ban turned away, only the last is listed.
            others = (
                each for each in history.latest if not (_is_refused(each) and _is_refused(event))
            )
            history.latest = (event, *islice(others, _CONVERSATIONS - 1))
        else:
            history.violations += 1
            self._violators[name] = None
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

    def warnings(self, names: Iterable[str]) -> Iterator[BranchEvent]:
        """Those that stand against the pools, with the figures of this moment."""
        policy = self._policy()
        for name in names:
            context = {**outside_conversations(policy, name), "time": self._store.flagged.get(name)}
            for point, tally, position in self._suspects(name):
                yield branch_event(policy, point, tally, position, name, **context)

    def standing(self) -> tuple[int, list[BranchEvent]]:
        """How many warnings stand against pools, and the newest of them."""
        flagged = self._store.flagged
        return self._store.standing, list(islice(self.warnings(reversed(flagged)), LISTED))

    def _ban(self, name: str) -> dict[str, Any] | None:
        ban = self._store.bans.get(name)
        is_on = ban and ban.until > self._now()
        return (
            {"until": ban.until, "number": ban.number, "cause": ban.cause}
            if ban and is_on
            else None
        )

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
        return self._ban(name) is not None, evidence, history.violations if history else 0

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
        history = self._histories.get(name) or _History()
        return {
            "name": name,
            "ban": self._ban(name),
            "warnings": [*map(shown, self.warnings([name])), *own],
            "conversations": history.conversations,
            "violations": history.violations,
        }

    def describe(self, name: str, changes: deque[Event], live: Reading) -> dict[str, Any]:
        """``/api/client``."""
        history = self._histories.get(name) or _History()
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
