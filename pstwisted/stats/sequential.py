"""An anytime-valid test: a beta-binomial mixture martingale.

While the specified probability is true, the ratio of the mixture's likelihood to its own is a
martingale of mean 1, so by Ville's inequality it ever reaches 1/a with probability at most a.
Each checked branch gets an equal share of the error budget. The rates that are not rejected
form an interval around the estimate, so a one-sided branch keeps the promise for every rate on
its permitted side.
"""

from math import log, sqrt

from pstwisted.stats.method import BranchTest
from pstwisted.stats.numerics import increasing_root, log_beta, log_likelihood
from pstwisted.stats.wilson import wilson_interval


class Sequential(BranchTest):
    is_interval = _takes_fractions = True

    def prepare(self) -> None:
        self.threshold = log(self.branches / self.tuning.alpha)

    def _floor(self, count: int, trials: int) -> float:
        """The log-likelihood at or below which a rate is rejected. The mixture is uniform."""
        return log_beta(count + 1, trials - count + 1) - self.threshold

    def judge(self, count: int, trials: int, taken: bool, memory: list[float]) -> int:
        if not self.leans(count, trials):
            return False
        return log_likelihood(count, trials, self.p) <= self._floor(count, trials)

    def bounds(self, count: int, trials: int, memory: list[float]) -> tuple[float, float]:
        return self._lowest(count, trials), 1 - self._lowest(trials - count, trials)

    def _lowest(self, count: int, trials: int) -> float:
        if not count:
            return 0.0
        floor = self._floor(count, trials)
        return increasing_root(
            lambda x: (
                log_likelihood(count, trials, x) - floor,
                count / x - (trials - count) / (1 - x),
            ),
            count / trials,
            wilson_interval(count, trials, sqrt(2 * self.threshold + log(max(trials, 1))))[0],
        )
