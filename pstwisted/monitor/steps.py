"""A step: the branch that a message takes, and where. Tables hold those of the main state."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pstwisted.language.assertions import Helpers
from pstwisted.language.automaton import Branch, State
from pstwisted.monitor.exchanges import Exchange
from pstwisted.monitor.message import ANY_NAMES, IN_SORTS, Message
from pstwisted.monitor.possibilities import Possibility
from pstwisted.monitor.variables import Variables

_MOST_REMEMBERED = 256


class _Reads(dict[frozenset[str] | None, bool]):
    """By what a message's payload surely has: whether it must be read to take the branch."""

    __slots__ = ("_branch",)

    def __init__(self, branch: Branch | None) -> None:
        self._branch = branch

    def __missing__(self, given: frozenset[str] | None) -> bool:
        branch = self._branch
        if branch is None or given is None or branch.assertion or branch.binds:
            reads = branch is not None
        elif given is IN_SORTS:
            reads = False
        else:
            reads = branch.inspected if given is ANY_NAMES else not given.issuperset(branch.needs)
        self[given] = reads
        return reads


@dataclass(slots=True)
class Step:
    """One that a table gave is shared, and never changed. With no ``branch`` it is unjudged."""

    branch: Branch | None
    reads: Mapping[frozenset[str] | None, bool]
    #: The exchange that it belongs to, if it is not simply the main state's.
    exchange: Exchange | None = None
    #: Those that its assertion sees, if they are not the main state's as they stand.
    variables: Variables | None = None
    #: After a slip: the `Recovery` that says what is known once this step is taken.
    recovery: Any = None
    #: While a call's outcome is unknown: where this step starts, and the steps from each other
    #: place where the conversation may be. The message has to pass all of them.
    possibility: Possibility | None = None
    others: Sequence[Step] = ()

    @classmethod
    def taking(cls, branch: Branch | None) -> Step:
        return cls(branch, _Reads(branch))

    def within(self, exchange: Exchange | None, variables: Variables) -> Step:
        return Step(self.branch, self.reads, exchange, variables)

    def bound(self, main: Variables, message: Message) -> Step:
        """This step with those of the message's payloads that are asserted, or `Breach`."""
        branch, variables = self.branch, self.variables or main
        if branch:
            variables = variables.bind(branch, message)
            if not (branch.binds or branch.assertion or self.others):
                return self
        others = self.others and [other.bound(main, message) for other in self.others]
        return Step(
            branch, self.reads, self.exchange, variables, self.recovery, self.possibility, others
        )

    async def verify(self, message: Message, helpers: Helpers) -> bool:
        """Check a bound step's assertions. False says that a value is not at hand."""
        is_checked = True
        for step in (self, *self.others):
            if step.branch and step.branch.assertion and step.variables:
                is_checked &= await step.variables.verify(step.branch, message, helpers)
        return is_checked

    def verify_at_once(self, message: Message, helpers: Helpers) -> bool:
        """`verify`, unless a helper could make it wait. The result says that it was done."""
        for step in (self, *self.others) if helpers else ():
            if step.branch and step.branch.assertion and step.branch.assertion.calls:
                return False
        next(self.verify(message, helpers).__await__(), None)
        return True


UNJUDGED = Step.taking(None)
#: The step of a message that ``allow others`` lets by.
OTHER = Step.taking(None)
ALWAYS_READS: Mapping[frozenset[str] | None, bool] = defaultdict(lambda: True)


class StepTable(dict[tuple[str, ...], Step | None]):
    """For the labels that a message offers: its step in one state, if it has any."""

    __slots__ = ("_is_strict", "_state", "_steps")

    def __init__(self, state: State, steps: Sequence[Step], is_strict: bool = False) -> None:
        """If it ``is_strict``, ``Result`` means success only."""
        self._state, self._steps, self._is_strict = state, steps, is_strict

    def __missing__(self, labels: tuple[str, ...]) -> Step | None:
        is_failure = self._is_strict and labels[1:] == ("Result",)
        branch = self._state.branch_for(labels[:1] if is_failure else labels)
        step = self._steps[branch.id] if branch else None
        if len(self) < _MOST_REMEMBERED:
            self[labels] = step
        return step
