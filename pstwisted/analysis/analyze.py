"""What a conversation is expected to look like, from the spec alone or from counted traffic."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import TypeAlias

from pstwisted.analysis.chain import probabilities
from pstwisted.analysis.visits import Chain
from pstwisted.language.automaton import Branch, Spec, State
from pstwisted.language.directives import Party

#: ``("ends",)``, ``("reaches", label)``, ``("label", label)``, ``("party", party)`` or
#: ``("choice", name)``. The last three are expected numbers in one conversation.
Quantity: TypeAlias = tuple[str, ...]

#: Chains that are drawn for the intervals: fewer, down to the least, past so many branches.
_DRAWS, _LEAST_DRAWS, _MANY_BRANCHES = 500, 80, 1000
_PRIOR = 0.5


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float | None = None
    high: float | None = None


class Analysis:
    def __init__(self, spec: Spec, role: Party, start: State | None = None) -> None:
        """With ``start``, it is of the small conversation that this ``anytime`` state begins."""
        self._spec, self._start = spec, start
        self._states = [state for state in (start or spec.entry).reachable() if state.branches]
        self._branches = sorted(
            (b for state in self._states for b in state.branches), key=lambda b: b.id
        )
        self._role = role
        self._by_label: dict[str, list[Branch]] = {}
        for branch in self._branches:
            self._by_label.setdefault(branch.label, []).append(branch)

    def _solve(self, weights: Sequence[Sequence[float]]) -> dict[Quantity, float]:
        spec, start = self._spec, self._start
        chain = Chain(spec, weights, start)
        ends = (spec.end, *spec.anytime) if start else (spec.end,)
        last = [branch for branch in self._branches if branch.next in ends]
        last += [state.leaving for state in self._states if state.leaving]
        found: dict[Quantity, float] = {
            ("ends",): min(1.0, chain.flow(last)) if spec.states else 1.0
        }
        for party in ("client", "server"):
            sent = [b for b in self._branches if b.state.sender(self._role) == party]
            found["party", party] = chain.flow(sent)
        for label, branches in self._by_label.items():
            found["reaches", label] = chain.chance(branches)
            found["label", label] = chain.flow(branches)
        for state in sorted(self._states, key=lambda state: state.id):
            found["choice", state.name] = chain.flow(state.choices)
        return found

    def as_specified(self) -> dict[Quantity, Estimate]:
        solved = self._solve([probabilities(state) for state in self._spec.states])
        return {quantity: Estimate(value) for quantity, value in solved.items()}

    def as_observed(
        self,
        totals: Sequence[int],
        stops: Mapping[int, int],
        confidence: float,
        draws: int | None = None,
        progress: Callable[[], object] = lambda: None,
    ) -> dict[Quantity, Estimate]:
        """From the counts by branch, and the conversations that stopped at each state.

        The intervals are quantiles over chains drawn from each state's Jeffreys posterior.
        """
        states, stopped, random = self._spec.states, Counter(stops), Random(0)
        counts = [[totals[b.id] for b in state.choices] for state in states]

        def shares(row: Sequence[float], stop: float) -> list[float]:
            total = sum(row) + stop
            return [count / total for count in row]

        def draw(count: int) -> float:
            return random.gammavariate(count + _PRIOR, 1)

        best = self._solve(
            [
                shares(row, stopped[state.id])
                if any(row) or stopped[state.id]
                else probabilities(state)
                for state, row in zip(states, counts, strict=True)
            ]
        )
        size = max(len(self._spec.branches), _MANY_BRANCHES)
        draws, samples = draws or max(_LEAST_DRAWS, _DRAWS * _MANY_BRANCHES // size), []
        for _ in range(draws):
            drawn = [
                shares([*map(draw, row)], stopped[number] and draw(stopped[number]))
                for number, row in enumerate(counts)
            ]
            samples.append(self._solve(drawn))
            progress()
        edge = max(0, math.floor((draws + 1) * (1 - confidence) / 2) - 1)
        estimates = {}
        for quantity, value in best.items():
            ranked = sorted(sample[quantity] for sample in samples)
            estimates[quantity] = Estimate(
                value, min(value, ranked[edge]), max(value, ranked[-1 - edge])
            )
        return estimates
