"""Making the event that describes a checked branch as its counts now stand."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pstwisted.monitor.bus import Bus
from pstwisted.monitor.events import BranchEvent, BranchWarning, Retraction, Verdict
from pstwisted.monitor.policy import Policy
from pstwisted.stats.method import HOLDS, PLAUSIBLE, WARNED
from pstwisted.stats.store import MemoryStore
from pstwisted.stats.tally import ChoicePoint, Tally

_KINDS: dict[int, type[BranchEvent]] = {PLAUSIBLE: Retraction, WARNED: BranchWarning}


def branch_event(
    policy: Policy, point: ChoicePoint, tally: Tally, position: int, pool: str, **context: Any
) -> BranchEvent:
    """``context`` has the conversation's ``session``, ``client``, ``time`` and ``index``."""
    branch, status = point.branches[position], tally.statuses[position]
    assert branch.probability is not None
    low, high = point.bounds(tally, position)
    kind = _KINDS.get(status, Verdict)
    if kind is Verdict:
        context["holds"] = status == HOLDS
    if point._judges_lately and "detail" not in context:
        stretch, was_too_often = point._stretch(tally, position)
        context |= {"_is_lately": True, "_was_too_often": was_too_often}
        if stretch:
            context |= {"recent_count": stretch.taken, "recent_trials": stretch.visits}
            context["recent_rate"] = stretch.taken / stretch.visits
    return kind(
        label=branch.label,
        party=point.state.sender(policy.role) or "",
        choice=point.state.name,
        count=tally.counts[position],
        trials=tally.trials,
        probability=point.probability(tally, position),
        estimate=tally.counts[position] / tally.trials,
        low=low,
        high=high,
        method=policy.method.name,
        scope=policy.scope,
        pool=None if policy.scope == "session" else pool,
        range=branch.probability.span,
        meaning=branch.meaning,
        _checks=(branch.probability.too_seldom, branch.probability.too_often),
        **context,
    )


def outside_conversations(policy: Policy, pool: str) -> dict[str, Any]:
    """The context of an event about a pool that no conversation caused."""
    return {"session": "-", "index": 0, "client": pool if policy.scope == "client" else None}


def retract_forgotten(
    bus: Bus,
    policy: Callable[[], Policy],
    now: Callable[[], float | None],
    pool: str,
    tallies: dict[str, Tally],
) -> None:
    """A pool's counts have been evicted, so no warning against it stands any longer."""
    context = {**outside_conversations(policy(), pool), "time": now()}
    context["detail"] = "its counts were forgotten (--max-clients)"
    for key, tally in tallies.items():
        point = policy().points_by_key.get(key)
        for position in point.tests if point else ():
            if point and tally.suspect(position):
                tally.statuses[position] = PLAUSIBLE
                bus.emit(branch_event(policy(), point, tally, position, pool, **context))


def bus_for(policy: Policy) -> Bus:
    """A bus for recorded traffic, where there is one policy and no clock."""
    bus = Bus()
    if isinstance(policy.store, MemoryStore):
        policy.store.on_forgotten = partial(retract_forgotten, bus, lambda: policy, lambda: None)
    return bus
