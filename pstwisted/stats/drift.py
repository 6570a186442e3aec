"""Change detection with a bank of CUSUMs.

One rate is believed at a time, at first the specified one. Every other rate in the bank has a
CUSUM against it, and takes over on reaching the threshold. So old traffic carries no weight,
and a return to the specified rate is noticed in the same way as a departure from it.

With K CUSUMs in all and a threshold of log(K * run length), the mean number of compliant visits
before a false alarm is at least the run length.
"""

from math import log

from pstwisted.stats.method import BranchTest
from pstwisted.stats.numerics import safe_log

_ODDS_RATIOS = (1.4, 2.5, 6.0)
_RIVAL_OF_CERTAINTY = 0.05


class Drift(BranchTest):
    """``memory`` has each rate's CUSUM, the specified rate's first, then the believed index."""

    def prepare(self) -> None:
        p = self.p
        if p in (0, 1):
            rivals = [abs(p - _RIVAL_OF_CERTAINTY)] if self.too_seldom or self.too_often else []
        else:
            ratios = [1 / ratio for ratio in _ODDS_RATIOS if self.too_seldom]
            ratios += [ratio for ratio in _ODDS_RATIOS if self.too_often]
            rivals = [p * ratio / (p * ratio + 1 - p) for ratio in ratios]
        self.rates = [p, *rivals]
        self.logs = ([safe_log(1 - q) for q in self.rates], [safe_log(q) for q in self.rates])
        self.threshold = log(self.tuning.run_length * self.branches * 2 * len(_ODDS_RATIOS))

    def new_memory(self) -> list[float]:
        return [0.0] * (len(self.rates) + 1)

    def judge(self, count: int, trials: int, taken: bool, memory: list[float]) -> int:
        logs = self.logs[taken]
        believed = int(memory[-1])
        base = logs[believed]
        best = 0.0
        for index, value in enumerate(logs):
            score = memory[index] + value - base
            memory[index] = score if score > 0 else 0.0
            if score > best:
                best = score
        if best >= self.threshold:
            # On the way back a near rival can win by chance, and would take long to unseat.
            believed = 0 if memory[0] >= self.threshold / 2 else memory.index(best)
            memory[:] = [0.0] * len(logs) + [believed]
        return believed != 0

    def bounds(self, count: int, trials: int, memory: list[float]) -> tuple[float, float]:
        """The recent rates that the believed rate fits better than any other in the bank."""
        believed = int(memory[-1])
        misses, hits = self.logs
        low, high = 0.0, 1.0
        for index, rate in enumerate(self.rates):
            hit, miss = hits[index] - hits[believed], misses[index] - misses[believed]
            if hit != miss:
                tie = miss / (miss - hit)
                above = rate > self.rates[believed]
                low, high = (low, min(high, tie)) if above else (max(low, tie), high)
        return low, high
