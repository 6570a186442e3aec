"""``[0.1..0.3]``: any rate in the range is fine. Each edge has a one-sided test of the method's."""

from typing import cast

from zope.interface import implementer

from pstwisted.language.probability import Probability
from pstwisted.stats.interfaces import IBranchTest, IMethod
from pstwisted.stats.method import FAILS, HOLDS, PLAUSIBLE, WARNED, BranchTest


@implementer(IBranchTest)
class RangeTest:
    """``memory`` is the two tests' own, if they have any, then which of them last objected."""

    def __init__(
        self, method: IMethod, low: float, high: float, branches: int, repeats: float = 0
    ) -> None:
        self.edges = (low, high)
        self._tests: tuple[IBranchTest, IBranchTest] = (
            method.test(Probability(low, too_often=False, _repeats=repeats), 2 * branches),
            method.test(Probability(high, too_seldom=False, _repeats=repeats), 2 * branches),
        )
        self._split = len(self._tests[0].new_memory())
        self.takes_batches = getattr(self._tests[0], "takes_batches", False)
        self._allows_repeats = getattr(self._tests[0], "_allows_repeats", False)
        self._judges_lately = getattr(self._tests[0], "_judges_lately", False)
        self.is_interval = getattr(self._tests[0], "is_interval", False)

    def new_memory(self) -> list[float]:
        memory = [*self._tests[0].new_memory(), *self._tests[1].new_memory()]
        return [*memory, 0.0] if memory else memory

    def _parts(self, memory: list[float]) -> tuple[list[float], list[float]]:
        return memory[: self._split], memory[self._split : -1]

    def judge(self, count: int, trials: int, taken: bool, memory: list[float]) -> int:
        lower, upper = self._parts(memory)
        below = self._tests[0].judge(count, trials, taken, lower)
        above = self._tests[1].judge(count, trials, taken, upper)
        if memory:
            side = 1 if above in (WARNED, FAILS) else -1 if below in (WARNED, FAILS) else 0
            memory[:] = [*lower, *upper, side]
        if FAILS in (below, above):
            return FAILS
        return (
            WARNED if WARNED in (below, above) else HOLDS if below == above == HOLDS else PLAUSIBLE
        )

    def _believed(self, memory: list[float]) -> float | None:
        is_above = memory[-1] > 0
        return cast(BranchTest, self._tests[is_above])._believed(self._parts(memory)[is_above])

    def edge(self, count: int, trials: int, memory: list[float]) -> float:
        """The edge that the branch is beyond, or is nearer to."""
        is_above = memory[-1] > 0 if memory and memory[-1] else count > trials * sum(self.edges) / 2
        return self.edges[is_above]

    def bounds(self, count: int, trials: int, memory: list[float]) -> tuple[float, float]:
        lower, upper = self._parts(memory)
        below = self._tests[0].bounds(count, trials, lower)
        above = self._tests[1].bounds(count, trials, upper)
        if memory and memory[-1]:
            return above if memory[-1] > 0 else below
        return below[0], above[1]
