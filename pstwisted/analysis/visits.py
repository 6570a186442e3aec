"""A Markov chain's expected visits to its states, and its chance of taking some branches.

States are eliminated one by one without subtraction (Grassmann, Taksar and Heyman), which keeps a
sparse chain sparse, and finds exactly the states that are never left. The visits from one state to
another then follow from those between states that were eliminated later (Takahashi's equations).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from heapq import heappop, heappush
from typing import NamedTuple

from pstwisted.language.automaton import Branch, Spec, State


class _Eliminated(NamedTuple):
    rank: int
    #: The weights from, and to, the states that were still there.
    inflows: dict[int, float]
    outflows: dict[int, float]
    #: The chance of not coming back before one of those. It is 0 for the last state of a trap,
    #: which is a set of states that is never left.
    leaving: float


class Chain:
    def __init__(
        self, spec: Spec, weights: Sequence[Sequence[float]], start: State | None, cut: str = ""
    ) -> None:
        """It runs until the conversation ends, or takes a branch whose label is ``cut``.

        With ``start``, it is the small conversation that this ``anytime`` state begins.
        A state's weights may add up to less than 1; the rest is the chance of stopping there.
        """
        self._spec, self._weights, self._start = spec, weights, start
        self._ends = {spec.end, *(spec.anytime if start else ())}
        self._first = start.id if start else 0
        self._eliminated = dict(self._eliminate(cut))
        self._between: dict[tuple[int, int], float] = {}
        #: By state id, the expected visits.
        self.visits = [0.0] * len(spec.states)
        #: For each state in a trap, the last state of that trap.
        self._trap: dict[int, int] = {}
        for state, (_, inflows, outflows, leaving) in reversed(self._eliminated.items()):
            arriving = sum(self.visits[s] * inflow for s, inflow in inflows.items() if inflow)
            arriving += state == self._first
            self.visits[state] = arriving / leaving if leaving else math.inf if arriving else 0.0
            if self.visits[state] == math.inf:
                self._trap[state] = self._trap.get(next(iter(outflows), state), state)

    def _eliminate(self, cut: str) -> Iterator[tuple[int, _Eliminated]]:
        size = len(self._spec.states)
        onward: list[dict[int, float]] = [{} for _ in range(size)]
        sources: list[set[int]] = [set() for _ in range(size)]
        leaks = [max(0.0, round(1 - sum(row), 12)) for row in self._weights]
        for branch in (each for state in self._spec.states for each in state.choices):
            here, there = branch.state.id, branch.next.id
            weight = self._weights[here][branch.position]
            if branch.next in self._ends or branch.label == cut:
                leaks[here] += weight
            elif weight and there != here:
                onward[here][there] = onward[here].get(there, 0.0) + weight
                sources[there].add(here)
        order = _cheapest_first(size, self._first, lambda s: len(sources[s]) * len(onward[s]))
        for rank, state in enumerate(order):
            leaving = sum(onward[state].values()) + leaks[state]
            inflows = {source: onward[source].pop(state) for source in sources[state]}
            for target in onward[state]:
                sources[target].discard(state)
            for source, inflow in inflows.items():
                leaks[source] += inflow * leaks[state] / leaving if leaving else inflow
                for target, weight in onward[state].items():
                    if target != source and leaving:
                        row = onward[source]
                        row[target] = row.get(target, 0.0) + inflow * weight / leaving
                        sources[target].add(source)
            yield state, _Eliminated(rank, inflows, onward[state], leaving)

    def _weight(self, branch: Branch) -> float:
        return self._weights[branch.state.id][branch.position]

    def flow(self, branches: Sequence[Branch]) -> float:
        """How often those branches are expected to be taken."""
        return sum((self.visits[b.state.id] * w for b in branches if (w := self._weight(b))), 0.0)

    def chance(self, branches: Sequence[Branch]) -> float:
        """That of taking any of them. They are all the branches with some label."""
        if len(branches) ** 3 > len(self._spec.branches):
            until = Chain(self._spec, self._weights, self._start, branches[0].label)
            return min(1.0, until.flow(branches))
        taken = [b for b in branches if self._weight(b) and self.visits[b.state.id]]
        traps = {self._trap[b.state.id] for b in taken if b.state.id in self._trap}
        taken = [b for b in taken if self._eliminated[b.state.id].leaving]

        def after(branch: Branch, state: int) -> float:
            return 0.0 if branch.next in self._ends else self._visits(branch.next.id, state)

        # Each time that a branch is taken is either the first of them all, or follows that one.
        firsts = _solve(
            [
                [(other is branch) + after(other, state) * weight for other in taken]
                + [self._visits(self._first, state) * weight]
                for branch in taken
                for state, weight in [(branch.state.id, self._weight(branch))]
            ]
        )
        # In a trap, every branch is taken sooner or later.
        trapped = sum(
            self._visits(self._first, trap)
            - sum(first * after(b, trap) for first, b in zip(firsts, taken, strict=True))
            for trap in traps
        )
        return max(0.0, min(1.0, sum(firsts) + trapped))

    def _visits(self, source: int, target: int) -> float:
        """From one state to another, in a chain that stops at the last state of each trap."""
        known, eliminated = self._between, self._eliminated
        waiting = [(source, target)]
        while waiting:
            one, other = pair = waiting[-1]
            if pair in known:
                waiting.pop()
                continue
            if eliminated[one].rank <= eliminated[other].rank:
                _, _, outflows, leaving = eliminated[one]
                terms = {(state, other): weight for state, weight in outflows.items()}
            else:
                _, inflows, _, leaving = eliminated[other]
                terms = {(one, s): weight for s, weight in inflows.items() if eliminated[s].leaving}
            if unknown := [term for term in terms if term not in known]:
                waiting += unknown
            else:
                total = sum(known[term] * weight for term, weight in terms.items())
                known[pair] = (total + (one == other)) / (leaving or 1)
        return known[source, target]


def _cheapest_first(size: int, last: int, cost: Callable[[int], int]) -> Iterator[int]:
    """State ids in Markowitz's order, as their costs change; the entry comes last."""
    heap = sorted((cost(state), -state) for state in range(size) if state != last)
    while heap:
        known, negated = heappop(heap)
        if (now := cost(-negated)) > known:
            heappush(heap, (now, negated))
        else:
            yield -negated
    yield from [last][:size]


def _solve(rows: list[list[float]]) -> list[float]:
    """Linear equations, each with its right side last, by Gauss and Jordan."""
    for at in range(len(rows)):
        best = max(range(at, len(rows)), key=lambda row: abs(rows[row][at]))
        rows[at], rows[best] = rows[best], rows[at]
        pivot = [value / (rows[at][at] or 1) for value in rows[at]]
        rows = [[a - row[at] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows[at] = pivot
    return [row[-1] for row in rows]
