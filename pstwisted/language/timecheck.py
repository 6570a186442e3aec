"""Refusing a ``since`` whose message need not have come, and limits that no message can meet."""

from collections.abc import Iterator, Sequence

from pstwisted.errors import did_you_mean
from pstwisted.language.automaton import State
from pstwisted.language.labels import written
from pstwisted.language.source import SpecError


def check_times(states: Sequence[State], starts: Sequence[State]) -> None:
    labels = {branch.label for state in states for branch in state.branches}
    without: dict[str, set[State]] = {}
    for branch in (branch for state in states for branch in state.choices):
        for limit in branch.time_limits:
            since = limit.since
            if since and since not in labels:
                hint = did_you_mean(since, labels) or "; name an earlier message, or remove since"
                raise SpecError(limit.place, f"no message has the label {written(since)}{hint}")
            if since and since not in without:
                without[since] = {*_reached_without(starts, since)}
            if since and branch.state in without[since]:
                raise SpecError(
                    limit.place,
                    f"{written(since)} need not have come before {branch.state.name}; name a "
                    "message that is on every way there, or remove since",
                )
        after, within = branch.after, branch.within
        if after and within and after.since == within.since and after.seconds >= within.seconds:
            problem = f"nothing comes both {after.words} and {within.words}; change one of them"
            raise SpecError(within.place, problem)


def _reached_without(starts: Sequence[State], label: str) -> Iterator[State]:
    order, seen = [*starts], {*starts}
    for state in order:
        yield state
        for branch in state.branches:
            if branch.label != label and branch.next not in seen:
                seen.add(branch.next)
                order.append(branch.next)
