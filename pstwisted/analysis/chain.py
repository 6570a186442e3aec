"""A spec as a Markov chain: its probabilities, and walks through it."""

from collections.abc import Iterator, Sequence
from random import Random

from pstwisted.language.automaton import Branch, Spec, State


def probabilities(state: State) -> list[float]:
    """By position. Unchecked branches share evenly what the numbered ones leave."""
    spans = [
        b.probability and (b.probability.span or (b.probability.value,) * 2) for b in state.choices
    ]
    least, most = (sum(span[edge] for span in spans if span) for edge in (0, 1))
    # Each range is taken at the same share of its width, so that all can hold together.
    reach = min((1 - least) / (most - least), 0.5 if None in spans else 1) if most > least else 0
    given = [span[0] + reach * (span[1] - span[0]) if span else None for span in spans]
    total = sum(filter(None, given))
    if None not in given:
        return [(value or 0) / total for value in given]
    share = max(0.0, round(1 - total, 12)) / given.count(None)
    return [share if value is None else value for value in given]


def walk(
    spec: Spec, random: Random, weights: Sequence[Sequence[float]], start: State | None = None
) -> Iterator[Branch]:
    """One conversation, drawn with those weights by state. It may never end."""
    state = start or spec.entry
    while state.branches:
        (branch,) = random.choices(state.choices, weights[state.id])
        yield branch
        state = branch.next
        if start and state in spec.anytime:
            return


def walk_with_anytime(
    spec: Spec, random: Random, weights: Sequence[Sequence[float]]
) -> Iterator[Branch]:
    """The same, with each ``anytime`` definition starting after about one message in four."""
    for branch in walk(spec, random, weights):
        yield branch
        for start in spec.anytime:
            if random.random() < 0.25:
                yield from walk(spec, random, weights, start)


def with_latencies(branches: Iterator[Branch], random: Random) -> Iterator[Branch]:
    """After each branch that has a rate, the one that counts it as in time or as late."""
    for branch in branches:
        yield branch
        if branch.latency:
            yield from random.choices(branch.latency.branches, probabilities(branch.latency))


def repeatable(spec: Spec) -> set[Branch]:
    """The branches that one conversation can take more than once (by Kosaraju's algorithm)."""
    order: list[State] = []
    seen = {spec.entry}
    path = [(spec.entry, iter(spec.entry.branches))]
    while path:
        state, branches = path[-1]
        branch = next((b for b in branches if b.next not in seen), None)
        if branch:
            seen.add(branch.next)
            path.append((branch.next, iter(branch.next.branches)))
        else:
            order.append(path.pop()[0])
    sources: dict[State, list[State]] = {state: [] for state in order}
    main = [branch for branch in spec.branches if branch.state in seen]
    for branch in main:
        sources[branch.next].append(branch.state)
    component: dict[State, State] = {}
    for root in reversed(order):
        waiting = [root]
        while waiting:
            state = waiting.pop()
            if state not in component:
                component[state] = root
                waiting += sources[state]
    beside = {b for start in spec.anytime for state in start.reachable() for b in state.branches}
    again = beside | {each for each in main if component[each.state] is component[each.next]}
    return again | {b for each in again if each.latency for b in each.latency.branches}
