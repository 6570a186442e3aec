"""The counts at one choice point, and their testing after each visit."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from typing import Any, cast

from pstwisted.language.automaton import Spec, State
from pstwisted.language.source import SpecError
from pstwisted.stats.interfaces import IBranchTest, IMethod
from pstwisted.stats.method import FAILS, HOLDS, PLAUSIBLE, WARNED, BranchTest
from pstwisted.stats.ranges import RangeTest
from pstwisted.stats.stretches import EarlierCounts, Stretch

_generations = count(1)


@dataclass(slots=True, eq=False)
class Tally:
    """One conversation's or pool's visits to a choice point. Lists go by branch position."""

    trials: int
    counts: list[int]
    statuses: list[int]
    memories: list[list[float]]
    #: The `ChoicePoint.rules` that gave the statuses and memories, and their generation.
    rules: str = ""
    generation: int = 0
    _earlier: EarlierCounts | None = field(default=None, kw_only=True)

    def _earlier_counts(self) -> EarlierCounts:
        self._earlier = self._earlier or EarlierCounts()
        return self._earlier

    def suspect(self, position: int) -> bool:
        """Whether a warning, or a verdict against, stands on that branch."""
        return self.statuses[position] in (WARNED, FAILS)

    @property
    def is_suspect(self) -> bool:
        return WARNED in self.statuses or FAILS in self.statuses

    def copy(self) -> "Tally":
        """The copy shares the earlier counts, which hold whichever of the two is judged."""
        memories = [list(memory) for memory in self.memories]
        copy = Tally(
            self.trials, self.counts[:], self.statuses[:], memories, self.rules, self.generation
        )
        copy._earlier = self._earlier_counts() if any(memories) else None
        return copy


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


class ChoicePoint:
    """A state that has checked branches, with their tests by position."""

    def __init__(self, spec: Spec, state: State, method: IMethod, branches: int) -> None:
        self.state, self.branches = state, state.choices
        self.labels = [branch.label for branch in self.branches]
        #: Ties stored counts to what they counted. Probabilities and the method may change.
        self.key = digest(spec.directives.protocol, state.name, self.labels)
        #: Ties stored statuses and memories to what judged them.
        self.rules = digest(method.name, [str(branch.probability) for branch in self.branches])
        repeats = [b.probability._repeats if b.probability else 0 for b in self.branches]
        if any(repeats):
            self.rules = digest(self.rules, repeats)
        self._generation = next(_generations)
        self.tests: dict[int, IBranchTest] = {}
        for branch, chance in zip(self.branches, repeats, strict=True):
            if branch.probability and branch.probability.span:
                self.tests[branch.position] = RangeTest(
                    method, *branch.probability.span, branches, chance
                )
            elif branch.probability:
                self.tests[branch.position] = method.test(branch.probability, branches)
            if chance and not getattr(self.tests[branch.position], "_allows_repeats", False):
                problem = f"the method {method.name} cannot allow for repeats"
                raise SpecError(
                    branch.place, f"{problem}; use method recent, or remove [repeats …]"
                )
        self._judges = [(position, test.judge) for position, test in self.tests.items()]
        self._judges_lately = any(getattr(t, "_judges_lately", False) for t in self.tests.values())

    def new_tally(self) -> Tally:
        size = len(self.branches)
        return Tally(0, [0] * size, [0] * size, self.new_memories(), self.rules, self._generation)

    def new_memories(self) -> list[list[float]]:
        unused: list[float] = []
        memories = [unused] * len(self.branches)
        for position, test in self.tests.items():
            memories[position] = test.new_memory() or unused
        return memories

    def adopt(self, tally: Tally) -> bool:
        """Take over counts that other rules judged. False says that newer rules have them."""
        if tally.rules != self.rules:
            if tally.generation > self._generation:
                return False
            tally.rules, tally.memories, tally._earlier = self.rules, self.new_memories(), None
            tally.statuses = [
                WARNED if at in self.tests and tally.suspect(at) else PLAUSIBLE
                for at in range(len(tally.statuses))
            ]
        tally.generation = max(tally.generation, self._generation)
        return True

    def saved(self, tally: Tally) -> dict[str, Any]:
        counts = {"counts": tally.counts, "statuses": tally.statuses, "memories": tally.memories}
        return {"labels": self.labels, "rules": tally.rules, **counts}

    def restore(self, tally: Tally, labels: list[str], rules: str, saved: dict[str, Any]) -> None:
        """Fill a new tally with counts that were saved for those labels and rules."""
        counts, statuses, memories = saved["counts"], saved["statuses"], saved["memories"]
        if not (
            len(counts) == len(statuses) == len(labels)
            and all(isinstance(n, int) and n >= 0 for n in counts + statuses)
            and max(statuses) <= FAILS
        ):
            raise ValueError
        tally.counts, tally.statuses = (
            [dict(zip(labels, values, strict=True)).get(label, 0) for label in self.labels]
            for values in (counts, statuses)
        )
        tally.trials = sum(tally.counts)
        if rules != self.rules or labels != self.labels:
            tally.rules = ""
            self.adopt(tally)
        elif [*map(len, memories)] != [*map(len, tally.memories)]:
            raise ValueError
        else:
            for memory, values in zip(tally.memories, memories, strict=True):
                memory[:] = map(float, values)
        if not tally.trials:
            tally.statuses = [0] * len(tally.counts)

    def visit(self, tally: Tally, taken: int, report: Callable[[Tally, int], None]) -> None:
        """Count a visit, then `judge`."""
        tally.trials += 1
        tally.counts[taken] += 1
        self.judge(tally, taken, report)

    def judge(self, tally: Tally, taken: int, report: Callable[[Tally, int], None]) -> None:
        """Test every checked branch in written order, and report those whose status changes."""
        if tally.generation != self._generation and not self.adopt(tally):
            return
        statuses, earlier = tally.statuses, None
        if self._judges_lately:
            earlier = tally._earlier_counts()
            earlier.note(tally.trials, tally.counts)
        for position, judge in self._judges:
            before = statuses[position]
            if before < HOLDS:
                if before and earlier:
                    test = cast(BranchTest, self.tests[position])
                    believed = test._believed(tally.memories[position])
                    earlier.note_belief(position, believed, tally.trials)
                status = judge(
                    tally.counts[position],
                    tally.trials,
                    position == taken,
                    tally.memories[position],
                )
                if status != before:
                    statuses[position] = int(status)
                    if earlier and status:
                        earlier.note_belief(position, None, tally.trials)
                    elif earlier:
                        earlier.retracted_at[position] = tally.trials
                    report(tally, position)

    def _memory(self, tally: Tally, position: int) -> list[float]:
        is_ours = tally.rules == self.rules
        return tally.memories[position] if is_ours else self.tests[position].new_memory()

    def bounds(self, tally: Tally, position: int) -> tuple[float, float]:
        test = self.tests[position]
        return test.bounds(tally.counts[position], tally.trials, self._memory(tally, position))

    def probability(self, tally: Tally, position: int) -> float:
        """What the branch is tested against: its probability, or the nearer edge of its range."""
        test, probability = self.tests[position], self.branches[position].probability
        if isinstance(test, RangeTest):
            return test.edge(tally.counts[position], tally.trials, self._memory(tally, position))
        assert probability is not None
        return probability.value

    def _stretch(self, tally: Tally, position: int) -> tuple[Stretch | None, bool | None]:
        """The latest visits that its status rests on, if they are known.

        For a retraction, also whether the warning was of too often.
        """
        earlier, p = tally._earlier or EarlierCounts(), self.probability(tally, position)
        counts = (tally.trials, tally.counts, position)
        if tally.suspect(position):
            return earlier.departure(*counts, p, self.too_often(tally, position)), None
        if position not in earlier.beliefs:
            return None, None
        believed = earlier.beliefs[position][0]
        if isinstance(test := self.tests[position], RangeTest):
            p = test.edges[believed > test.edges[1]]
        return earlier.recovery(*counts, p), believed > p

    def deepened(self, tally: Tally, taken: int) -> int | None:
        """A suspect branch that taking this one pushed further from its probability."""
        for position in self.tests if tally.is_suspect else ():
            if tally.suspect(position) and self.too_often(tally, position) == (position == taken):
                return position
        return None

    def too_often(self, tally: Tally, position: int) -> bool:
        """The side on which a suspect branch is off."""
        probability = self.branches[position].probability
        if probability and probability.too_often != probability.too_seldom:
            return probability.too_often
        estimate = tally.counts[position] / tally.trials
        return is_too_often(
            self.probability(tally, position), estimate, *self.bounds(tally, position)
        )


def is_too_often(probability: float, estimate: float, low: float, high: float) -> bool:
    """Bounds that exclude the probability know best: under ``recent`` the estimate lags."""
    return estimate > probability if low <= probability <= high else probability < low


def choice_points(spec: Spec, method: IMethod) -> list[ChoicePoint | None]:
    """By state id: the choice point, or None where nothing is checked."""
    # A probability of 0 or 1 cannot raise a false alarm, so it takes none of the error budget.
    uncertain = sum(1 for b in spec.checked if b.probability and 0 < b.probability.value < 1)
    checked = {branch.state for branch in spec.checked}
    beside = (spec.end, *spec.latencies) if spec.latencies else ()
    return [
        ChoicePoint(spec, state, method, max(uncertain, 1)) if state in checked else None
        for state in (*spec.states, *beside)
    ]
