"""Wald's sequential probability ratio test, which ends in a verdict.

Each checked side tests the specified probability against one that is off by the indifference.
The thresholds are 1/alpha and beta rather than Wald's tighter approximations, so that both error
rates are bounds, whenever the counts happen to be looked at.
"""

from math import log

from pstwisted.stats.method import FAILS, HOLDS, PLAUSIBLE, BranchTest
from pstwisted.stats.numerics import safe_log


class Sprt(BranchTest):
    _takes_fractions = True

    def prepare(self) -> None:
        p, tuning = self.p, self.tuning
        rivals = [max(0.0, p - tuning.indifference)] if self.too_seldom else []
        rivals += [min(1.0, p + tuning.indifference)] if self.too_often else []
        #: For each side, the evidence against p of taking the branch, and of not taking it.
        self.sides = [
            (safe_log(q) - safe_log(p), safe_log(1 - q) - safe_log(1 - p)) for q in rivals
        ]
        self.reject = log(max(len(rivals), 1) / tuning.alpha)
        self.accept = log(tuning.miss_rate or tuning.alpha)

    def judge(self, count: int, trials: int, taken: bool, memory: list[float]) -> int:
        status = HOLDS
        for hit, miss in self.sides:
            evidence = count * hit + (trials - count) * miss
            if evidence >= self.reject:
                return FAILS
            if evidence > self.accept:
                status = PLAUSIBLE
        return status

    def bounds(self, count: int, trials: int, memory: list[float]) -> tuple[float, float]:
        """The estimates at which the verdict would be that the probability does not hold."""
        low, high = 0.0, 1.0
        for hit, miss in self.sides:
            edge = (self.reject / trials - miss) / (hit - miss)
            low, high = (low, min(edge, high)) if hit > miss else (max(edge, low), high)
        return low, high
