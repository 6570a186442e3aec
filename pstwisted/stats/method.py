"""What every method has in common: its settings, its statuses, and base classes."""

from __future__ import annotations

from dataclasses import dataclass
from math import erfc, isfinite, sqrt
from statistics import NormalDist

from zope.interface import implementer

from pstwisted.errors import InputError
from pstwisted.language.probability import Probability
from pstwisted.stats.bursts import Discounted
from pstwisted.stats.interfaces import IBranchTest, IMethod

#: A branch's status. The first two are ``False`` and ``True``; the last two are final.
PLAUSIBLE, WARNED, HOLDS, FAILS = range(4)

_RIVAL_OF_CERTAINTY = 0.05


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The settings that a method may use. See docs/statistics.md."""

    confidence: float = 0.95
    z: float | None = None
    indifference: float = 0.05
    miss_rate: float | None = None
    run_length: float = 100_000

    def __post_init__(self) -> None:
        for name in ("confidence", "indifference", "miss_rate"):
            value = getattr(self, name)
            if value is not None and not 0 < value < 1:
                raise InputError(f"{name.replace('_', '-')} lies between 0 and 1, not at {value:g}")
        if self.z is not None and not 0 < self.z <= 30:
            raise InputError(f"z lies above 0 and at most at 30, not at {self.z:g}")
        if not (isfinite(self.run_length) and self.run_length >= 10):
            raise InputError(f"run-length is at least 10, not {self.run_length:g}")

    @property
    def alpha(self) -> float:
        """The permitted rate of false alarms."""
        return 1 - self.confidence if self.z is None else erfc(self.z / sqrt(2))

    @property
    def quantile(self) -> float:
        """The two-sided normal quantile."""
        return -NormalDist().inv_cdf(self.alpha / 2) if self.z is None else self.z


@implementer(IBranchTest)
class BranchTest:
    """Base class of branch tests: subclasses write `judge` and `bounds`."""

    #: Its memory follows the change in the counts, so it may be shown many visits at once.
    takes_batches = False
    #: Its bounds are the rates that fit the counts, rather than the estimates that fit the spec.
    is_interval = False
    #: It allows for ``_repeats`` itself; or it can be `Discounted`, since it takes fractions.
    _allows_repeats = _takes_fractions = False
    #: It judges by the latest visits, and `_believed` gives the rate that it takes them to have.
    _judges_lately = False

    def __init__(self, probability: Probability, branches: int, tuning: Tuning) -> None:
        self.p = probability.value
        # Nothing is rarer than never, or more common than always.
        self.too_seldom = probability.too_seldom and self.p > 0
        self.too_often = probability.too_often and self.p < 1
        self._repeats = probability._repeats
        self.branches = branches
        self.tuning = tuning
        self.prepare()

    def prepare(self) -> None:
        """Work out once whatever `judge` would otherwise work out at each visit."""

    def new_memory(self) -> list[float]:
        return []

    def judge(self, count: int, trials: int, taken: bool, memory: list[float]) -> int:
        raise NotImplementedError

    def bounds(self, count: int, trials: int, memory: list[float]) -> tuple[float, float]:
        raise NotImplementedError

    def _believed(self, memory: list[float]) -> float | None:
        """The rate that is warned about, if any is."""
        return None

    def rivals(self, odds_ratios: tuple[float, ...]) -> list[float]:
        """The rates whose odds differ from p's by those ratios, on the sides that are checked."""
        p = self.p
        if p in (0, 1):
            return [abs(p - _RIVAL_OF_CERTAINTY)] if self.too_seldom or self.too_often else []
        ratios = [1 / ratio for ratio in odds_ratios if self.too_seldom]
        ratios += [ratio for ratio in odds_ratios if self.too_often]
        return [p * ratio / (p * ratio + 1 - p) for ratio in ratios]

    def leans(self, count: int, trials: int) -> bool:
        """Whether the estimate is off on a side that is checked."""
        excess = count - trials * self.p
        return self.too_often if excess > 0 else self.too_seldom and excess < 0


@implementer(IMethod)
@dataclass(frozen=True)
class Method:
    """A `BranchTest` subclass with its settings."""

    name: str
    test_class: type[BranchTest]
    tuning: Tuning

    def test(self, probability: Probability, branches: int) -> IBranchTest:
        test = self.test_class(probability, branches, self.tuning)
        if probability._repeats and test._takes_fractions:
            return Discounted(test, probability._repeats)
        return test
