"""How much a branch's rate differs between conversations, beyond what chance explains.

For a conversation that took the branch at ``k`` of its ``n`` visits, the excess is the squared
deviation ``(k - n·p)²`` less the sum of its visits' own squared deviations. If every conversation
has the rate ``p``, its mean is 0, also when the choices decide how long a conversation lasts.
Otherwise its mean is ``n·(n - 1)`` times the variance of the rates.
"""

from collections import Counter, defaultdict
from math import ceil, floor, log10, sqrt

from pstwisted.language.automaton import Branch
from pstwisted.stats.numerics import beta_cdf, beta_density, increasing_root

#: The share of conversations whose rate may lie beyond each edge of a range.
_TAIL = 0.005
#: The standard errors by which the excess must be above 0 to count as spread.
_EVIDENT = 3
_ROUNDING = 1e-6


class Spread:
    """The counts of each group: a conversation, or a pool of them."""

    def __init__(self) -> None:
        self._open: defaultdict[str, Counter[Branch]] = defaultdict(Counter)
        #: By branch id, how many groups had each ``(k, n)`` with ``k`` above 0.
        self._groups: defaultdict[int, Counter[tuple[int, int]]] = defaultdict(Counter)
        #: By state id, the sums over all groups of ``n``, of ``n·(n - 1)`` and of its square.
        self._sums: dict[int, tuple[int, int, int]] = {}

    def add(self, group: str, branch: Branch) -> None:
        if len(branch.state.choices) > 1:
            self._open[group][branch] += 1

    def close(self, group: str) -> None:
        counts = self._open.pop(group, Counter())
        visits: Counter[int] = Counter()
        for branch, k in counts.items():
            visits[branch.state.id] += k
        for branch, k in counts.items():
            self._groups[branch.id][k, visits[branch.state.id]] += 1
        for state, n in visits.items():
            total, pairs, squares = self._sums.get(state, (0, 0, 0))
            self._sums[state] = total + n, pairs + n * (n - 1), squares + (n * (n - 1)) ** 2

    def span(self, branch: Branch, always: bool) -> tuple[float, float] | None:
        """The rates of nearly all groups; None if they do not differ, unless ``always``."""
        for group in list(self._open):
            self.close(group)
        groups = self._groups[branch.id].items()
        visits, pairs, squares = self._sums.get(branch.state.id, (0, 0, 0))
        if not groups:
            return None
        p = sum(k * times for (k, _), times in groups) / visits
        # Start as if no group had taken the branch, and correct that for those which did.
        excess, error = p**2 * pairs, p**4 * squares
        for (k, n), times in groups:
            own = (k - n * p) ** 2 - k * (1 - p) ** 2 - (n - k) * p**2
            untaken = p**2 * n * (n - 1)
            excess, error = excess + (own - untaken) * times, error + (own**2 - untaken**2) * times
        error = sqrt(max(error, 0))
        if excess <= _EVIDENT * error + _ROUNDING and not always:
            return None
        variance = (max(excess, 0) + error) / max(pairs, 1) + p * (1 - p) / visits
        size = p * (1 - p) / variance - 1
        if size <= 0:
            return 0.0, 1.0
        low, high = (_quantile(p * size, (1 - p) * size, q) for q in (_TAIL, 1 - _TAIL))
        scale = 10 ** max(2, 1 - floor(log10(min(p, 1 - p))))
        return floor(min(low, p) * scale) / scale, ceil(max(high, p) * scale) / scale


def _quantile(a: float, b: float, share: float) -> float:
    """Of the beta distribution."""
    return increasing_root(
        lambda x: (beta_cdf(a, b, x) - share, beta_density(a, b, x)), 1, a / (a + b)
    )
