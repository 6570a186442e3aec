"""The payloads that assertions may still read, and the checking of a message's own."""

from __future__ import annotations

from collections.abc import Mapping

from pstwisted.language.assertions import EARLY, Helpers
from pstwisted.language.automaton import Branch, State
from pstwisted.language.source import Place
from pstwisted.monitor import payloads
from pstwisted.monitor.helpers import Undecided
from pstwisted.monitor.message import Message


class Breach(Exception):
    """A message breaks the spec. ``branch`` is the one that its label took, if any."""

    #: The request that the message is, or answers.
    request: str | None = None
    #: The choice at which it was judged, if that is not the main state.
    state: State | None = None
    #: It only follows from the violation before it, and is no violation of its own.
    is_consequence = False
    #: The bytes are a line that is no message, and the conversation can go on without it.
    is_stray = False
    #: The forbidden label that the message has, and where the spec forbids it.
    label: str | None = None
    place: Place | None = None

    def __init__(self, reason: str, detail: str, branch: Branch | None = None) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail
        self.branch = branch

    def again(self) -> Breach:
        """The same fault, for another message."""
        breach = Breach(self.reason, self.detail)
        breach.label, breach.place = self.label, self.place
        return breach


def _size(value: object) -> int:
    """About how many bytes a value takes."""
    if isinstance(value, (str, bytes)):
        return len(value)
    size, waiting = 0, [value]
    for item in waiting:
        if isinstance(item, dict):
            waiting += [*item, *item.values()]
        elif isinstance(item, list):
            waiting += item
        size += 32 + (len(item) if isinstance(item, (str, bytes)) else 0)
    return size


class Variables:
    """Payloads by name. It never changes, so a message that is refused leaves no trace in it."""

    __slots__ = ("_size", "hidden", "values")

    def __init__(self, values: Mapping[str, object], hidden: frozenset[str] = frozenset()) -> None:
        self.values = values
        #: The names whose values must not be shown.
        self.hidden = hidden
        self._size: int | None = None

    @property
    def size(self) -> int:
        """About how many bytes they take."""
        if self._size is None:
            self._size = sum(map(_size, self.values.values()))
        return self._size

    def kept_at(self, state: State) -> Variables:
        """Only those that an assertion may still read."""
        if not state.live:
            return NO_VARIABLES
        if self.values.keys() <= state.live:
            return self
        return Variables({k: v for k, v in self.values.items() if k in state.live}, self.hidden)

    def bind(self, branch: Branch, message: Message) -> Variables:
        """These with the message's asserted payloads, if all of its payloads fit the branch."""
        try:
            given = payloads.select(branch, message)
            values = payloads.convert_all(branch, message, given)
        except payloads.PayloadError as error:
            raise Breach("payload", str(error), branch) from None
        if not branch.binds:
            return self
        bound, hidden = {**self.values}, self.hidden
        for position, param in enumerate(branch.params):
            if param.asserted:
                bound[param.name] = values[param.name]
                if payloads.is_hidden(param, message, given[position]):
                    hidden |= {param.name}
        return Variables(bound, hidden)

    def without(self, branch: Branch) -> Variables:
        """These, when the values of the branch's payloads are not known."""
        names = {param.name for param in branch.params}
        return Variables({k: v for k, v in self.values.items() if k not in names}, self.hidden)

    async def verify(self, branch: Branch, message: Message, helpers: Helpers) -> bool:
        """Check the branch's assertion. False says that it reads a value which is not at hand."""
        assertion = branch.assertion
        assert assertion is not None
        values: dict[str, object] = {EARLY: message.early}
        for name in assertion.variables:
            values[name] = value = self.values.get(name, payloads.UNKNOWN)
            if value is payloads.UNKNOWN:
                return False
            if type(value) is payloads.Unanswered:
                detail = f"{name} depends on the answer to a call, which has not come"
                raise Breach("assertion", detail, branch)
        try:
            if await assertion.holds(values, helpers):
                return True
            outcome = "is false"
        except Undecided:
            return False
        except Exception as error:
            outcome = f"raised {type(error).__name__}"
            if self.hidden.isdisjoint(values):
                outcome += f"({payloads.show(str(error))})"
        shown = ", ".join(
            f"{name} = {payloads.show(values[name], name in self.hidden)}"
            for name in assertion.variables
        )
        detail = f"[{' '.join(assertion.text.split())}] {outcome}"
        raise Breach("assertion", f"{detail} with {shown}" if shown else detail, branch)


NO_VARIABLES = Variables({})
