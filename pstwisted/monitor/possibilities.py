"""Where a conversation may be while a call's outcome is unknown.

A call that was cancelled, or that became a task, may have run, failed or never started. Each of
those is kept as a possibility, and later messages move all of them. The call's late answer, if one
comes, rules out those that assumed another.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from pstwisted.language.automaton import Branch, State
from pstwisted.monitor.exchanges import CANCELLED, Exchange
from pstwisted.monitor.payloads import Unanswered
from pstwisted.monitor.variables import Variables

#: Past this many, those in one state are merged, and forget the payloads in which they differ.
_MOST = 64


@dataclass(frozen=True, slots=True)
class Possibility:
    state: State
    variables: Variables
    #: If it awaits an answer that decides: the state and variables before the request.
    before: tuple[State, Variables] | None = None
    #: For each call of unknown outcome, the answers that it assumes. None is a call that never ran.
    assumes: Mapping[Exchange, frozenset[Branch | None]] = field(default_factory=dict)

    def after(self, branch: Branch, variables: Variables) -> Possibility:
        return Possibility(branch.next, variables.kept_at(branch.next), None, self.assumes)


def _answers(state: State, answer_labels: frozenset[str]) -> Iterator[Branch]:
    """The answers that may end a call which has come to that state."""
    states = [state]
    for each in states:
        for branch in each.branches:
            if branch.next is each and not answer_labels:
                continue  # It is an interim answer.
            if branch.label in (*answer_labels, CANCELLED) or not answer_labels:
                yield branch
            elif branch.next not in states:
                states.append(branch.next)


def without_answer(
    possibilities: Iterable[Possibility], call: Exchange, answer_labels: frozenset[str]
) -> list[Possibility]:
    """What may be so, when the answer that they await has not come and need not."""
    found = []
    for each in possibilities:
        if each.before is None:
            found.append(each)
            continue
        found.append(Possibility(*each.before, None, {**each.assumes, call: frozenset([None])}))
        for answer in _answers(each.state, answer_labels):
            values = {**each.variables.values, **dict.fromkeys(answer.names, Unanswered(call))}
            after = each.after(answer, Variables(values, each.variables.hidden))
            found.append(replace(after, assumes={**each.assumes, call: frozenset([answer])}))
    return merged(found)


def with_late_answer(
    possibilities: list[Possibility], call: Exchange, labels: tuple[str, ...], payloads: Variables
) -> list[Possibility]:
    """Those that agree with the call's answer, with the answer's payloads filled in."""

    def agrees(each: Possibility) -> bool:
        assumed = each.assumes.get(call)
        return assumed is None or any(
            a.state.branch_for(labels) is a if a else not labels for a in assumed
        )

    def filled(each: Possibility) -> Possibility:
        assumes = {other: assumed for other, assumed in each.assumes.items() if other is not call}
        before = each.before and (each.before[0], fill(each.before[1]))
        return Possibility(each.state, fill(each.variables), before, assumes)

    def fill(variables: Variables) -> Variables:
        values = {
            name: payloads.values.get(name, value) if value == Unanswered(call) else value
            for name, value in variables.values.items()
        }
        return Variables(values, variables.hidden | payloads.hidden)

    return merged(map(filled, [*filter(agrees, possibilities)] or possibilities))


def merged(possibilities: Iterable[Possibility]) -> list[Possibility]:
    """The same, with each that stands more than once joined into its first."""
    found: list[Possibility] = []
    for new in possibilities:
        for at, old in enumerate(found):
            if _states(old) == _states(new) and (len(found) >= _MOST or _same_payloads(old, new)):
                found[at] = _joined(old, new)
                break
        else:
            found.append(new)
    return found


def _states(each: Possibility) -> tuple[State, State | None]:
    return each.state, each.before[0] if each.before else None


def _same_payloads(one: Possibility, other: Possibility) -> bool:
    is_same_before = not (one.before and other.before) or (
        one.before[1].values == other.before[1].values
    )
    return is_same_before and one.variables.values == other.variables.values


def _joined(one: Possibility, other: Possibility) -> Possibility:
    # A call of which one assumes nothing cannot rule the joint possibility out.
    assumes = {c: a | other.assumes[c] for c, a in one.assumes.items() if c in other.assumes}
    before = one.before
    if before and other.before:
        before = before[0], _common(before[1], other.before[1])
    recent = dict([*assumes.items()][-_MOST:])
    return Possibility(one.state, _common(one.variables, other.variables), before, recent)


def _common(one: Variables, other: Variables) -> Variables:
    values = {
        name: value if value == other.values.get(name) else Unanswered(None)
        for name, value in one.values.items()
    }
    return Variables(values, one.hidden | other.hidden)
