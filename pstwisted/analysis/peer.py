"""A simulated party, which follows a spec's probabilities and keeps to its assertions."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from random import Random
from string import ascii_lowercase
from typing import Any, TypeAlias

from twisted.internet.interfaces import IReactorTime
from twisted.internet.task import deferLater

from pstwisted.analysis.chain import probabilities
from pstwisted.language.automaton import Branch, State
from pstwisted.language.sorts import Sort, convert
from pstwisted.language.source import SpecError
from pstwisted.managers.channels import Channel
from pstwisted.monitor.policy import Policy
from pstwisted.traffic.denials import is_denial

#: By label: payloads by name, or a function from a `Random` to them.
Payloads: TypeAlias = Mapping[str, Mapping[str, Any] | Callable[[Random], Mapping[str, Any]]]

_ATTEMPTS = 500


def chances(state: State) -> list[float]:
    """Those of its choices, with none for a ``[false]`` branch unless there is no other."""
    given = zip(state.choices, probabilities(state), strict=True)
    weights = [0 if is_denial(branch) else chance for branch, chance in given]
    return weights if any(weights) else [*probabilities(state)]


class Peer:
    def __init__(
        self,
        policy: Policy,
        random: Random,
        payloads: Payloads,
        clock: IReactorTime,
        same: str | None = None,
    ) -> None:
        """The payload named ``same`` keeps its first value."""
        self._same, self._clock = same, clock
        self._policy = policy
        self._random = random
        self._payloads = payloads

    async def __call__(self, channel: Channel) -> None:
        state = self._policy.spec.entry
        variables: dict[str, Any] = {}
        marks: dict[str, float] = {}
        while state.branches:
            if channel.sending:
                (branch,) = self._random.choices(state.choices, chances(state))
                await self.wait(branch, marks)
                if branch is state.leaving:
                    return
                payload = await self.payload(branch, variables)
                channel = channel.send(branch.label, **payload)
                await channel.drain()
            else:
                received = await channel.receive()
                branch, payload = state.by_label[received.label], dict(received.payload)
                channel = received.next
            variables |= dict.fromkeys(branch.names) | payload
            state, marks[branch.label] = branch.next, self._clock.seconds()

    async def wait(self, branch: Branch, marks: Mapping[str, float]) -> None:
        """Until its ``after`` allows the branch. ``marks`` says when each label last came."""
        if after := branch.after:
            now = self._clock.seconds()
            left = marks.get(after.since or "", now) + after.seconds - now
            if left > 0:
                await deferLater(self._clock, left)

    async def payload(self, branch: Branch, variables: dict[str, Any]) -> dict[str, Any]:
        assertion = branch.assertion
        hints = list(variables.values())
        for node in assertion.expression.walk() if assertion else ():
            if node.kind == "literal":
                value: Any = node.value
                hints += [value - 1, value, value + 1] if type(value) in (int, float) else [value]
        for attempt in range(_ATTEMPTS):
            given = self._payloads.get(branch.label, {})
            payload = {
                p.name: self._value(p.sort, hints if attempt % 2 else [])
                for p in branch.params
                if not (p.optional and self._random.random() < 0.25)
            }
            if self._same in branch.names and variables.get(self._same) is not None:
                payload[self._same] = variables[self._same]
            payload |= given(self._random) if callable(given) else given
            if assertion is None:
                return payload
            with suppress(Exception):
                if await assertion.holds(
                    variables | dict.fromkeys(branch.names) | payload, self._policy.helpers
                ):
                    return payload
        assert assertion
        fix = f'give them with payloads={{"{branch.label}": ...}}'
        raise SpecError(assertion.place, f"no values that satisfy this were found; {fix}")

    def _value(self, sort: Sort, hints: list[Any]) -> object:
        random = self._random
        if hints:
            with suppress(ValueError):
                return convert(random.choice(hints), sort)
        if sort is Sort.INT:
            return random.randint(1, 100)
        if sort is Sort.DOUBLE:
            return round(random.uniform(0, 100), 2)
        if sort is Sort.BOOLEAN:
            return random.random() < 0.5
        return convert("".join(random.choices(ascii_lowercase, k=random.randint(1, 24))), sort)
