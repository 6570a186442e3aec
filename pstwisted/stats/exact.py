"""The exact binomial test, whose interval is Clopper and Pearson's."""

from pstwisted.stats.method import BranchTest
from pstwisted.stats.numerics import beta_cdf, beta_density, increasing_root, log_likelihood
from pstwisted.stats.wilson import wilson_interval


class Exact(BranchTest):
    is_interval = _takes_fractions = True

    def prepare(self) -> None:
        self.z = self.tuning.quantile
        self.tail = self.tuning.alpha / 2

    def judge(self, count: int, trials: int, taken: bool, memory: list[float]) -> int:
        if not self.leans(count, trials):
            return False
        if count > trials * self.p:
            return self._improbably_many(count, trials, self.p)
        return self._improbably_many(trials - count, trials, 1 - self.p)

    def _improbably_many(self, count: int, trials: int, p: float) -> bool:
        # Zubkov and Serov's inequality puts the tail between the normal tails of the deviances
        # at count and count - 1, which settles every count but the one on the boundary.
        if p == 0:
            return True
        if not self._deviates(count, trials, p):
            return False
        if self._deviates(count - 1, trials, p):
            return True
        return beta_cdf(count, trials - count + 1, p) <= self.tail

    def _deviates(self, count: int, trials: int, p: float) -> bool:
        best = log_likelihood(count, trials, count / trials)
        return count > trials * p and 2 * (best - log_likelihood(count, trials, p)) >= self.z**2

    def bounds(self, count: int, trials: int, memory: list[float]) -> tuple[float, float]:
        return self._lowest(count, trials), 1 - self._lowest(trials - count, trials)

    def _lowest(self, count: int, trials: int) -> float:
        if not count:
            return 0.0
        a, b = count, trials - count + 1
        return increasing_root(
            lambda x: (beta_cdf(a, b, x) - self.tail, beta_density(a, b, x)),
            count / trials,
            wilson_interval(count, trials, self.z)[0],
        )
