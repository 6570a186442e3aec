"""How a branch's visits depart from independent draws at one rate: by repeats, and by spread.

A group is a conversation, or a pool. Repeats show as fewer switches between taking the branch and
passing it over than the group's own visits would have in a random order (the runs test).

Spread is how much the rate differs between groups. For a group that took the branch at ``k`` of its
``n`` visits, the excess is the squared deviation ``(k - n·p)²`` less the sum of its visits' own
squared deviations, and less what repeats explain. If every group has the rate ``p``, its mean is 0,
also when the choices decide how long a conversation lasts. Otherwise it grows with their variance.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from math import ceil, floor, log10, sqrt

from pstwisted.language.automaton import Branch, State
from pstwisted.language.repeats import MOST_REPEATS
from pstwisted.stats.bursts import inflation
from pstwisted.stats.numerics import beta_cdf, beta_density, increasing_root

#: The share of conversations whose rate may lie beyond each edge of a range.
_TAIL = 0.005
#: The standard errors by which repeats or spread must be above 0 to count.
_EVIDENT = 3
#: The length of runs cannot be measured from fewer.
_LEAST_SWITCHES = 5
_ROUNDING = 1e-6


class Spread:
    """The visits of each conversation, and of each pool if there are pools."""

    def __init__(self) -> None:
        self._conversations, self._pools = _Groups(), _Groups()

    def add(self, session: str, branch: Branch, pool: str | None = None) -> None:
        if len(branch.state.choices) > 1:
            self._conversations.add(session, branch)
            if pool is not None:
                self._pools.add(pool, branch)

    def close(self, session: str) -> None:
        self._conversations.close(session)

    def repeats(self, branch: Branch, always: bool = False) -> float:
        """The chance of a repeat; 0 if chance explains those that were seen, unless ``always``."""
        return max(each.repeats(branch, always) for each in (self._conversations, self._pools))

    def span(self, branch: Branch, always: bool) -> tuple[float, float] | None:
        """The rates of nearly all groups; None if they do not differ, unless ``always``.

        A pool outlasts the traffic that was counted and would show any number's error, so it
        always gets a range. That holds its conversations' rates too: it sees them one by one.
        """
        pools = self._pools.span(branch, True)
        own = self._conversations.span(branch, always and not pools)
        if pools and own:
            return min(pools[0], own[0]), max(pools[1], own[1])
        return pools or own


@dataclass(slots=True)
class _Visits:
    """One group's visits to one choice.

    The latest is kept apart: it may have ended the conversation, so it could come nowhere else.
    """

    latest: Branch
    previous: Branch | None = None
    counts: Counter[Branch] = field(default_factory=Counter)
    switches: Counter[Branch] = field(default_factory=Counter)


@dataclass(slots=True)
class _Switches:
    """Between taking a branch and not: those seen, and their mean and variance in random order."""

    seen: int = 0
    mean: float = 0
    variance: float = 0


class _Groups:
    def __init__(self) -> None:
        self._open: defaultdict[str, dict[State, _Visits]] = defaultdict(dict)
        #: By branch id, how many groups had each ``(k, n)`` with ``k`` above 0.
        self._groups: defaultdict[int, Counter[tuple[int, int]]] = defaultdict(Counter)
        #: By state id, how many groups had each ``n``.
        self._sizes: defaultdict[int, Counter[int]] = defaultdict(Counter)
        self._switches: defaultdict[int, _Switches] = defaultdict(_Switches)

    def add(self, group: str, branch: Branch) -> None:
        states = self._open[group]
        if (visits := states.get(branch.state)) is None:
            states[branch.state] = _Visits(branch)
            return
        visits.counts[visits.latest] += 1
        if visits.previous and visits.previous is not visits.latest:
            visits.switches[visits.previous] += 1
            visits.switches[visits.latest] += 1
        visits.previous, visits.latest = visits.latest, branch

    def close(self, group: str) -> None:
        for state, visits in self._open.pop(group, {}).items():
            n = visits.counts.total()
            for branch, k in visits.counts.items():
                if k < n:
                    switches, mean = self._switches[branch.id], 2 * k * (n - k) / n
                    switches.seen += visits.switches[branch]
                    switches.mean += mean
                    switches.variance += mean * (mean - 1) / (n - 1)
            visits.counts[visits.latest] += 1
            for branch, k in visits.counts.items():
                self._groups[branch.id][k, n + 1] += 1
            self._sizes[state.id][n + 1] += 1

    def _close_all(self) -> None:
        for group in list(self._open):
            self.close(group)

    def repeats(self, branch: Branch, always: bool = False) -> float:
        self._close_all()
        switches, sizes = self._switches[branch.id], self._sizes[branch.state.id].items()
        needed = 0 if always else _EVIDENT * sqrt(switches.variance)
        if switches.seen < _LEAST_SWITCHES or switches.mean - switches.seen <= needed + _ROUNDING:
            return 0
        steps = sum((n - 2) * times for n, times in sizes if n > 2)
        low, high = 0, round(MOST_REPEATS * 100)
        while low < high:  # In short groups, repeats lower the mean in random order too.
            middle = (low + high) // 2
            alike = sum(_alike(n - 1, middle / 100) / (n - 1) * t for n, t in sizes if n > 2)
            if (1 - middle / 100) * switches.mean > switches.seen * (1 - alike / steps):
                low = middle + 1
            else:
                high = middle
        return low / 100

    def span(self, branch: Branch, always: bool) -> tuple[float, float] | None:
        self._close_all()
        groups, sizes = self._groups[branch.id].items(), self._sizes[branch.state.id].items()
        if not groups:
            return None
        repeats, visits = self.repeats(branch), sum(n * times for n, times in sizes)
        p = sum(k * times for (k, _), times in groups) / visits

        def excess_of(k: int, n: int) -> float:
            own = k * (1 - p) ** 2 + (n - k) * p**2
            return (k - n * p) ** 2 - own - p * (1 - p) * _alike(n, repeats)

        # Start as if no group had taken the branch, and correct that for those which did.
        terms = [(excess_of(0, n), times) for n, times in sizes]
        for (k, n), times in groups:
            terms += [(excess_of(k, n), times), (excess_of(0, n), -times)]
        excess = sum(term * times for term, times in terms)
        error = sqrt(max(sum(term**2 * times for term, times in terms), 0))
        is_evident = excess > _EVIDENT * error + _ROUNDING
        if not (is_evident or always):
            return None
        pairs = sum((n * (n - 1) - _alike(n, repeats)) * times for n, times in sizes)
        # Repeats make the excess noisy, and the tests' allowance for them is a margin already.
        allowed = max(excess, error) if repeats and not is_evident else max(excess, 0) + error
        variance = allowed / max(pairs, 1)
        variance += p * (1 - p) * inflation(repeats) / visits
        size = p * (1 - p) / variance - 1
        if size <= 0:
            return 0.0, 1.0
        low, high = (_quantile(p * size, (1 - p) * size, q) for q in (_TAIL, 1 - _TAIL))
        scale = 10 ** max(2, 1 - floor(log10(min(p, 1 - p))))
        return floor(min(low, p) * scale) / scale, ceil(max(high, p) * scale) / scale


def _alike(n: int, repeats: float) -> float:
    """The sum of the correlations over all ordered pairs of ``n`` visits."""
    return 2 * repeats * (n * (1 - repeats) - 1 + repeats**n) / (1 - repeats) ** 2


def _quantile(a: float, b: float, share: float) -> float:
    """Of the beta distribution."""
    return increasing_root(
        lambda x: (beta_cdf(a, b, x) - share, beta_density(a, b, x)), 1, a / (a + b)
    )
