"""Allowing for visits that repeat the one before with some chance, and else are drawn afresh."""

from math import exp, log, sqrt

from zope.interface import implementer

from pstwisted.stats.interfaces import IBranchTest


def inflation(repeats: float) -> float:
    """The factor by which repeats raise the variance of a long count."""
    return (1 + repeats) / (1 - repeats)


def fair_logs(hit: float, miss: float, p: float, repeats: float) -> tuple[float, float]:
    """Lower the logs of a bet's two payoffs, so that it does not grow in the long run at rate p.

    Its growth is the larger eigenvalue of the two-state chain's matrix, weighted by the payoffs.
    """
    if not repeats or not 0 < p < 1:
        return hit, miss
    stay_hit, stay_miss = repeats + (1 - repeats) * p, 1 - (1 - repeats) * p
    half = (stay_hit * exp(hit) + stay_miss * exp(miss)) / 2
    growth = log(half + sqrt(max(half * half - repeats * exp(hit + miss), 0)))
    return hit - max(growth, 0), miss - max(growth, 0)


@implementer(IBranchTest)
class Discounted:
    """A test of the counts alone, shown as many independent visits as they are worth."""

    _allows_repeats = True

    def __init__(self, test: IBranchTest, repeats: float) -> None:
        self._test, self._worth = test, 1 / inflation(repeats)
        self.is_interval = getattr(test, "is_interval", False)

    def new_memory(self) -> list[float]:
        return self._test.new_memory()

    def judge(self, count: int, trials: int, taken: bool, memory: list[float]) -> int:
        worth = self._worth
        return self._test.judge(count * worth, trials * worth, taken, memory)  # type: ignore[arg-type]

    def bounds(self, count: int, trials: int, memory: list[float]) -> tuple[float, float]:
        worth = self._worth
        return self._test.bounds(count * worth, trials * worth, memory)  # type: ignore[arg-type]
