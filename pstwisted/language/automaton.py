"""A compiled spec. It is immutable once built, and shared by every conversation."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import PurePath

from pstwisted.language.assertions import Assertion
from pstwisted.language.directives import OTHER_PARTY, Directives, Party
from pstwisted.language.labels import fold, written
from pstwisted.language.probability import Probability
from pstwisted.language.sorts import Sort
from pstwisted.language.source import Place, Source
from pstwisted.language.timing import TimeLimit


@dataclass(frozen=True, slots=True)
class Param:
    """A payload. ``asserted``: an assertion may read it. ``secret``: it is never written."""

    name: str
    sort: Sort
    sort_name: str
    asserted: bool
    secret: bool
    #: It may be absent or null, and is then None.
    optional: bool
    #: Not every text has its sort.
    needs_parsing: bool

    def __str__(self) -> str:
        return f"{self.name}: {self.sort_name}{'?' * self.optional}"


@dataclass(frozen=True, slots=True, eq=False)
class Branch:
    """One message that a state allows; or something else that is counted as one would be."""

    id: int  #: Its index in `Spec.counted`.
    position: int  #: Its index in `State.choices`.
    label: str
    params: tuple[Param, ...]
    names: tuple[str, ...]  #: Those of its ``params``.
    #: Each payload's name, with its sort after it unless any text has that sort: ``n: Int``.
    needs: tuple[str, ...]
    #: Its ``names``, if every payload is a required String.
    text_names: tuple[str, ...] | None
    probability: Probability | None
    assertion: Assertion | None
    #: What a warning about it says of the client: ``is guessing passwords``.
    meaning: str | None
    #: Whether its payloads can decide a verdict, now or later, so that they must be decoded.
    inspected: bool
    #: Whether an assertion may read any of its payloads.
    binds: bool
    has_optional: bool
    state: State = field(repr=False)
    next: State = field(repr=False)
    place: Place = field(repr=False)
    #: The offsets of its probability bracket; an empty span where one would go.
    probability_span: tuple[int, int] = field(repr=False)
    #: Its deadline, its least time, and the time within which a share of it comes.
    within: TimeLimit | None = None
    after: TimeLimit | None = None
    rate: TimeLimit | None = None
    #: With a ``rate``: a choice point whose two branches count it as in time, and as late.
    latency: State | None = field(default=None, repr=False)
    #: The offsets of the ``repeats`` bracket that goes with its probability.
    _repeats_span: tuple[int, int] | None = field(default=None, repr=False)

    @property
    def time_limits(self) -> list[TimeLimit]:
        return [*filter(None, (self.after, self.within, self.rate))]

    def __str__(self) -> str:
        return f"{written(self.label)}({', '.join(map(str, self.params))})"


@dataclass(frozen=True, slots=True, eq=False)
class State:
    """A choice point, or the end, which has no branches."""

    id: int  #: Its index in `Spec.states`; the end comes after the last.
    name: str  #: Unique in the spec. Events give it as ``choice``.
    sends: bool  #: Whether its branches are ``!``.
    place: Place = field(repr=False)
    #: The payloads, bound before it, that an assertion may still read.
    live: frozenset[str] = field(default=frozenset(), repr=False)
    branches: tuple[Branch, ...] = field(default=(), repr=False)
    by_label: Mapping[str, Branch] = field(default_factory=dict, repr=False)

    #: Its ``end`` branch, by which the party whose choice it is may leave.
    leaving: Branch | None = field(default=None, repr=False)
    #: Whether a branch has a time limit, and the fewest seconds after which one can pass.
    is_timed: bool = field(default=False, repr=False)
    soonest: float = field(default=math.inf, repr=False)

    @property
    def choices(self) -> tuple[Branch, ...]:
        """Its branches, then its ``end`` branch."""
        return (*self.branches, self.leaving) if self.leaving else self.branches

    def branch_for(self, labels: tuple[str, ...]) -> Branch | None:
        """The branch of the first of a message's labels that has one."""
        for label in labels:
            if branch := self.by_label.get(label):
                return branch
        return None

    def reachable(self) -> list[State]:
        """This state and all that can follow it, the nearest first."""
        order, seen = [self], {self}
        for state in order:
            for branch in state.branches:
                if branch.next not in seen:
                    seen.add(branch.next)
                    order.append(branch.next)
        return order

    def sender(self, role: Party) -> Party | None:
        """Who chooses here, when the spec describes ``role``."""
        if not self.branches:
            return None
        return role if self.sends else OTHER_PARTY[role]


@dataclass(frozen=True, eq=False)
class Spec:
    """A checked and compiled probabilistic session type."""

    source: Source
    directives: Directives = field(repr=False)
    #: The choice points that can be reached, the entry first, then in written order.
    states: tuple[State, ...] = field(repr=False)
    end: State = field(repr=False)
    #: The states whose messages may come at any time.
    anytime: tuple[State, ...] = field(repr=False)
    #: Remarks that are no errors, each starting with its place.
    notes: tuple[str, ...] = field(repr=False)
    #: The labels that match only their exact name.
    quoted: frozenset[str] = field(default=frozenset(), repr=False)

    @property
    def name(self) -> str:
        return PurePath(self.source.name).name

    @property
    def entry(self) -> State:
        return self.states[0] if self.states else self.end

    @cached_property
    def branches(self) -> tuple[Branch, ...]:
        return tuple(branch for state in self.states for branch in state.branches)

    @cached_property
    def latencies(self) -> tuple[State, ...]:
        return tuple(branch.latency for branch in self.branches if branch.latency)

    @cached_property
    def counted(self) -> tuple[Branch, ...]:
        """Its messages' branches, then its ``end`` branches, then those of `latencies`."""
        leavings = (state.leaving for state in self.states if state.leaving)
        return (*self.branches, *leavings, *(b for s in self.latencies for b in s.branches))

    @cached_property
    def is_timed(self) -> bool:
        return any(state.is_timed for state in self.states)

    @cached_property
    def has_least_times(self) -> bool:
        return any(branch.after for branch in self.branches)

    @cached_property
    def marked(self) -> frozenset[str]:
        """The labels that a ``since`` names."""
        return frozenset(t.since for b in self.counted for t in b.time_limits if t.since)

    @cached_property
    def minds_stops(self) -> bool:
        """Whether it matters when a conversation stops, or who left it."""
        return self.is_timed or self.directives.complete or any(s.leaving for s in self.states)

    @cached_property
    def checked(self) -> tuple[Branch, ...]:
        """The branches that have a probability."""
        return tuple(branch for branch in self.counted if branch.probability)

    @cached_property
    def labels(self) -> frozenset[str]:
        """Those that it names, in a branch or as forbidden."""
        return frozenset(branch.label for branch in self.branches).union(self.forbidden)

    @cached_property
    def forbidden(self) -> dict[str, Place]:
        return {word.text: word.place for word in reversed(self.directives.forbid)}

    @cached_property
    def guarded(self) -> dict[str, str]:
        """By their folded form, the labels of which no other spelling may pass."""
        return {fold(label): label for label in (*sorted(self.quoted), *self.forbidden)}

    @cached_property
    def is_blank(self) -> bool:
        """It says nothing, so messages can only be recorded."""
        return not (self.states or self.directives.allows_others)

    def written(self, label: str) -> str:
        return written(label, label in self.quoted)

    @cached_property
    def has_secrets(self) -> bool:
        return any(param.secret for branch in self.branches for param in branch.params)

    @cached_property
    def helper_calls(self) -> dict[str, Place]:
        """The helper functions that assertions call, each with its first use."""
        calls: dict[str, Place] = {}
        for branch in self.branches:
            for call in branch.assertion.helper_calls if branch.assertion else ():
                calls.setdefault(call.word.text, call.word.place)
        return calls

    @cached_property
    def fingerprint(self) -> str:
        """Identifies states, labels and probabilities; comments and layout do not change it."""
        shape = [
            (state.sends, [(b.label, str(b.probability), b.next.id) for b in state.choices])
            for state in (*self.states, *self.latencies)
        ]
        starts = "".join(f" {state.id}" for state in self.anytime)
        return hashlib.sha256(f"{shape!r}{starts}".encode()).hexdigest()[:16]
