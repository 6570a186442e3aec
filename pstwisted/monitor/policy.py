"""A spec together with every choice about how to judge it."""

from __future__ import annotations

import secrets
from os import PathLike
from typing import TYPE_CHECKING, TypedDict

from pstwisted.errors import InputError, did_you_mean, one_of
from pstwisted.language.automaton import Branch, Spec, State
from pstwisted.language.directives import OTHER_PARTY, SCOPES, Party, is_scope
from pstwisted.language.loader import load_spec
from pstwisted.language.secrets import is_secret_name
from pstwisted.language.source import SpecError
from pstwisted.monitor.helpers import find_helpers
from pstwisted.stats.interfaces import IMethod
from pstwisted.stats.method import BranchTest, Method, Tuning
from pstwisted.stats.registry import METHODS
from pstwisted.stats.store import ICountStore, MemoryStore
from pstwisted.stats.tally import choice_points
from pstwisted.usercode import is_reference, load_class

if TYPE_CHECKING:
    from typing_extensions import Unpack

SpecLike = Spec | str | PathLike[str]

_MOST_REMEMBERED = 256
_POOL_KEY = secrets.token_bytes(32)


class Judging(TypedDict, total=False):
    """Keyword arguments that match the judging flags. Each overrides the spec's directive."""

    role: Party
    method: str | type[BranchTest] | IMethod
    confidence: float
    z: float
    indifference: float
    miss_rate: float
    run_length: float
    scope: str
    store: ICountStore
    #: A mapping, module or object that has the functions which assertions call.
    helpers: object


def as_spec(spec: SpecLike) -> Spec:
    return spec if isinstance(spec, Spec) else load_spec(spec)


def choose(name: str, value: str, allowed: tuple[str, ...]) -> str:
    if value not in allowed:
        raise InputError(f"{name} is {one_of(allowed)}, not {value}")
    return value


def choose_scope(spec: Spec, judging: Judging) -> str:
    scope = judging.get("scope") or spec.directives.scope or "session"
    return scope if is_scope(scope) else choose("scope", scope, SCOPES)


def own_method(spec: Spec, scope: str) -> str:
    """The name of the method that applies when no argument names one."""
    return spec.directives.method or ("normal" if scope == "session" else "sequential")


def choose_method(spec: Spec, judging: Judging) -> IMethod:
    """The method that the arguments name, else the spec, else the default for the scope."""
    tuning = Tuning(
        confidence=judging.get("confidence", spec.directives.confidence or Tuning.confidence),
        z=judging.get("z"),
        indifference=judging.get("indifference", Tuning.indifference),
        miss_rate=judging.get("miss_rate"),
        run_length=judging.get("run_length", Tuning.run_length),
    )
    given = judging.get("method")
    if isinstance(given, str) and is_reference(given):
        given = load_class(given, BranchTest)
    if isinstance(given, type):
        return Method(given.__name__, given, tuning)
    if given is not None and not isinstance(given, str):
        return given
    name = given or own_method(spec, choose_scope(spec, judging))
    if name not in METHODS:
        hint = did_you_mean(name, METHODS) or f"; choose {one_of(METHODS)}"
        problem = f"unknown method {name}{hint}"
        raise InputError(problem) if given else SpecError(spec.directives.places["method"], problem)
    return Method(name, METHODS[name], tuning)


def _onward(state: State) -> State | None:
    following, *others = {branch.next for branch in state.branches}
    is_needed = any(following.live.intersection(branch.names) for branch in state.branches)
    return None if others or is_needed or following is state else following


class Table(dict[tuple[str, ...], Branch | None]):
    """For the labels that a message offers: their branch, if it is decided at once and for good."""

    __slots__ = ("_state", "by_opening")

    def __init__(self, state: State | None) -> None:
        self._state = state
        #: The branches that plain lines have taken here, by the lines' first bytes.
        self.by_opening: dict[bytes, Branch] = {}

    def __missing__(self, labels: tuple[str, ...]) -> Branch | None:
        branch = self._state.branch_for(labels) if self._state else None
        calls = branch.assertion.calls if branch and branch.assertion else ()
        if branch and (calls or branch.next.live.intersection(branch.names)):
            branch = None
        if len(self) < _MOST_REMEMBERED:
            self[labels] = branch
        return branch


class Policy:
    """What every conversation under one spec shares."""

    def __init__(self, spec: Spec, **judging: Unpack[Judging]) -> None:
        for name in judging.keys() - Judging.__annotations__.keys():
            raise TypeError(f"unexpected keyword argument {name!r}")
        self.spec = spec
        self.role: Party = judging.get("role") or spec.directives.role or "client"
        choose("role", self.role, tuple(OTHER_PARTY))
        self.scope = choose_scope(spec, judging)
        #: The name of the payload whose value names the pool, under ``by:NAME``.
        self.pooled_by = self.scope[3:].replace("-", "_") if self.scope.startswith("by:") else None
        self.pools_secretly = self.pooled_by in spec.directives.secret or is_secret_name(
            self.scope[3:]
        )
        self.method = choose_method(spec, judging)
        self.helpers = find_helpers(spec, judging.get("helpers"))
        store = judging.get("store")
        self.store: ICountStore = MemoryStore() if store is None else store
        self.points = choice_points(spec, self.method)
        self.points_by_key = {point.key: point for point in self.points if point}
        #: By branch id, how often it was taken in all conversations.
        self.totals = [0] * len(spec.branches)
        #: By state id, who may speak there.
        self.speakers: list[tuple[Party, ...]] = [
            (sender,) if (sender := state.sender(self.role)) else ()
            for state in (*spec.states, spec.end)
        ]
        beside = {state for entry in spec.anytime for state in entry.reachable()}
        #: The parties that may speak out of turn, because of ``anytime``.
        self.pushers = {state.sender(self.role) for state in beside}
        #: The labels that each party may send in some turn.
        self.turns: dict[str | None, set[str]] = {"client": set(), "server": set(), None: set()}
        for state in spec.entry.reachable():
            self.turns[state.sender(self.role)].update(state.by_label)
        #: By state id: where every branch there leads, if nothing said there matters later.
        self.onward = [*map(_onward, spec.states), None]
        self._tables: dict[object, list[Table | None]] = {}
        self.server_speaks = any(state.sender(self.role) == "server" for state in spec.states)

    @property
    def pool_key(self) -> bytes:
        return getattr(self.store, "key", _POOL_KEY)

    def tables(
        self, party: Party | None, is_paired: bool, counts_first: bool
    ) -> list[Table | None]:
        """By state id: a table of the party's messages there, or None if it is not heard there.

        With ``counts_first``, no table has a branch of a checked choice point.
        """
        key = (party, is_paired, counts_first)
        if key not in self._tables:
            states, empty = (*self.spec.states, self.spec.end), Table(None)
            self._tables[key] = [
                (
                    empty
                    if self.pooled_by or (counts_first and self.points[state.id])
                    else Table(state)
                )
                if party and state.sender(self.role) == party
                else empty
                if party and is_paired and state.branches
                else None
                for state in states
            ]
        return self._tables[key]
