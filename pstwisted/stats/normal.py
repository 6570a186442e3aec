"""The paper's test: the estimate against a normal band around the specified probability."""

from math import sqrt

from pstwisted.stats.method import BranchTest


class Normal(BranchTest):
    _takes_fractions = True

    def prepare(self) -> None:
        self.z = self.tuning.quantile
        self.variance = self.p * (1 - self.p)

    def judge(self, count: int, trials: int, taken: bool, memory: list[float]) -> int:
        if not self.variance:
            return self.leans(count, trials)
        p, estimate = self.p, count / trials
        if estimate > p:
            return self.too_often and estimate >= p + self.z * sqrt(self.variance / trials)
        return self.too_seldom and estimate <= p - self.z * sqrt(self.variance / trials)

    def bounds(self, count: int, trials: int, memory: list[float]) -> tuple[float, float]:
        error = self.z * sqrt(self.variance / trials)
        return self.p - error, self.p + error
