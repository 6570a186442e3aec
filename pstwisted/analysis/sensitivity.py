"""How soon a spec warns, and how often it warns without cause."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, count, islice
from random import Random

from pstwisted.analysis.chain import probabilities, repeatable, walk_with_anytime, with_latencies
from pstwisted.language.automaton import Branch
from pstwisted.language.probability import Probability
from pstwisted.monitor.policy import Policy
from pstwisted.stats.interfaces import IBranchTest
from pstwisted.stats.method import FAILS, HOLDS, WARNED
from pstwisted.stats.tally import Tally

LONGEST_RUN = 100_000


def shortest_run(test: IBranchTest, taken: bool) -> int | None:
    """After how many visits from the start, all taking the branch or all not, it is suspect."""
    memory = test.new_memory()
    for trials in range(1, LONGEST_RUN + 1):
        status = test.judge(trials * taken, trials, taken, memory)
        if status in (WARNED, FAILS):
            return trials
        if status == HOLDS:
            break
    return None


def describe_runs(policy: Policy) -> Iterator[tuple[Branch, str]]:
    """For each checked branch, in words."""
    again = repeatable(policy.spec)
    tests: dict[Probability, IBranchTest] = {}
    run = lru_cache(maxsize=None)(
        lambda probability, taken: shortest_run(tests[probability], taken)
    )
    for branch in policy.spec.checked:
        probability, point = branch.probability, policy.points[branch.state.id]
        assert probability and point
        tests.setdefault(probability, point.tests[branch.position])
        others = [other for other in branch.state.choices if other is not branch]
        sides = []
        low, high = probability.span or (probability.value,) * 2
        if probability.too_often and high < 1:
            sides.append((True, "taken", branch in again))
        if probability.too_seldom and low > 0 and others:
            sides.append((False, "passed over", any(other in again for other in others)))
        phrases = []
        for taken, verb, loops in sides:
            length = run(probability, taken)
            if length is None:
                phrases.append(f"not within {LONGEST_RUN} times {verb}")
                continue
            phrase = f"{verb} once" if length == 1 else f"{verb} {length} times in a row"
            feasible = loops or length == 1 or policy.scope != "session"
            phrases.append(phrase if feasible else f"{phrase} (only under a pooled --scope)")
        yield branch, "; or ".join(phrases) or "never"


def false_alarms(policy: Policy, runs: int, messages: int, seed: int) -> int:
    """How many compliant runs of at most so many messages get a warning.

    A run is one conversation; under a pooled scope, one pool's conversations in turn.
    """
    spec, random = policy.spec, Random(seed)
    weights = [probabilities(state) for state in spec.states]
    alarmed = 0
    for _ in range(runs if spec.checked else 0):
        walks = (
            walk_with_anytime(spec, random, weights)
            for _ in ([0] if policy.scope == "session" else count())
        )
        tallies: dict[int, Tally] = {}
        for branch in with_latencies(islice(chain.from_iterable(walks), messages), random):
            if point := policy.points[branch.state.id]:
                if branch.state.id not in tallies:
                    tallies[branch.state.id] = point.new_tally()
                tally = tallies[branch.state.id]
                point.visit(tally, branch.position, lambda *_: None)
                if any(map(tally.suspect, point.tests)):
                    alarmed += 1
                    break
    return alarmed
