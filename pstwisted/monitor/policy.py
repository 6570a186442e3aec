"""A spec together with every choice about how to judge it."""

from __future__ import annotations

import secrets
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, TypedDict

from pstwisted.errors import InputError, did_you_mean, one_of
from pstwisted.language.automaton import Branch, Spec, State
from pstwisted.language.directives import KEYS, OTHER_PARTY, OVER, SCOPES, Party, is_key, is_scope
from pstwisted.language.loader import load_spec, parse_spec
from pstwisted.language.secrets import is_secret_name
from pstwisted.language.source import SpecError
from pstwisted.monitor.exchanges import CANCELLED
from pstwisted.monitor.helpers import find_helpers
from pstwisted.monitor.keys import Key
from pstwisted.monitor.naming import Naming
from pstwisted.monitor.steps import Step, StepTable
from pstwisted.stats.interfaces import IMethod
from pstwisted.stats.method import BranchTest, Method, Tuning
from pstwisted.stats.registry import METHODS
from pstwisted.stats.store import ICountStore, MemoryStore
from pstwisted.stats.tally import choice_points
from pstwisted.usercode import is_reference, load_class

if TYPE_CHECKING:
    from typing_extensions import Unpack

SpecLike = Spec | str | PathLike[str]

#: In the order in which they are heard.
BOTH_PARTIES: tuple[Party, ...] = ("server", "client")
#: Who is heard when the spec is at its end. Whatever they say is a violation.
AT_END: tuple[Party, ...] = ("client", "server")

_EVERY_ANSWER = {"Result", "ToolError", "InputRequired", "Error"}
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
    conversation: str
    over: str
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


def is_over_http(spec: Spec, judging: Judging) -> bool:
    return choose("over", judging.get("over") or spec.directives.over or "none", OVER) == "http"


def choose_key(spec: Spec, judging: Judging) -> Key | None:
    """Over HTTP there always is one. ``session`` stands for the default there."""
    text = judging.get("conversation") or spec.directives.conversation
    if text and not is_key(text):
        choose("conversation", text, KEYS)
    if is_over_http(spec, judging):
        text = text or "session"
    elif text == "connection":
        return None
    return Key(*text.split(":")) if text else None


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


class Policy:
    """What every conversation under one spec shares."""

    def __init__(self, spec: Spec, **judging: Unpack[Judging]) -> None:
        for name in judging.keys() - Judging.__annotations__.keys():
            raise TypeError(f"unexpected keyword argument {name!r}")
        self.spec, allows_others = spec, spec.directives.allows_others
        self.role: Party = judging.get("role") or spec.directives.role or "client"
        choose("role", self.role, tuple(OTHER_PARTY))
        self.scope = choose_scope(spec, judging)
        #: The name of the payload whose value names the pool, under ``by:NAME``.
        self.pooled_by = self.scope[3:].replace("-", "_") if self.scope.startswith("by:") else None
        self.pools_secretly = self.pooled_by in spec.directives.secret or is_secret_name(
            self.scope[3:]
        )
        #: What makes messages one conversation; None if that is their connection.
        self.key = choose_key(spec, judging)
        self.is_over_http = is_over_http(spec, judging)
        self.method = choose_method(spec, judging)
        self.helpers = find_helpers(spec, judging.get("helpers"))
        store = judging.get("store")
        self.store: ICountStore = MemoryStore() if store is None else store
        self.points = choice_points(spec, self.method)
        self.points_by_key = {point.key: point for point in self.points if point}
        #: By branch id, how often it was taken in all conversations.
        self.totals = [0] * len(spec.counted)
        #: By state id, whose turn it is.
        self.senders = [state.sender(self.role) for state in (*spec.states, spec.end)]
        beside = {state for entry in spec.anytime for state in entry.reachable()}
        #: The parties that may speak out of turn, because of ``anytime``.
        self.pushers = {state.sender(self.role) for state in beside}
        #: By state id, who may speak there, if messages have no ids.
        self.speakers = [
            tuple(party for party in BOTH_PARTIES if party == sender or party in self.pushers)
            for sender in self.senders
        ]
        #: The same, with anyone at the end; and if messages have ids.
        self.heard = [speakers or AT_END for speakers in self.speakers]
        self.heard_with_ids = [BOTH_PARTIES] * len(self.heard)
        #: Under ``allow others``: while an answer is due, and otherwise.
        self.heard_for_answer: list[tuple[Party, ...]] = [("server",)] * len(self.heard)
        self.heard_for_request = [AT_END] * len(self.heard)
        #: The labels that each party may send in some turn.
        self.turns: dict[str | None, set[str]] = {"client": set(), "server": set(), None: set()}
        for state in spec.entry.reachable():
            self.turns[state.sender(self.role)].update(state.by_label)
        #: By state id: where every branch there leads, if nothing said there matters later.
        self.onward = [*map(_onward, spec.states), None]
        for branch in spec.branches if allows_others else ():
            # An answer that has no branch undoes its request, unless that changes nothing.
            is_undone = branch.state is not self.onward[
                branch.next.id
            ] or branch.state.live.intersection(branch.names)
            if is_undone and not branch.next.by_label.keys() >= _EVERY_ANSWER:
                self.onward[branch.next.id] = None
        #: By branch id, the step that takes it. By party and state id, the steps by their labels.
        self.steps = [Step.taking(branch) for branch in spec.branches]
        #: What the spec says of a message's labels, if it has anything to say in every state.
        self.naming = Naming(spec)
        self.checks_names = bool(allows_others or spec.guarded)
        nothing = StepTable(spec.end, ())
        self.tables = {
            party: [
                StepTable(state, self.steps, allows_others)
                if state.sender(self.role) == party
                else nothing
                for state in (*spec.states, spec.end)
            ]
            for party in OTHER_PARTY
        }
        self._answerers: dict[frozenset[str], list[Party | None]] = {}
        self.server_speaks = any(state.sender(self.role) == "server" for state in spec.states)

    def answerers(self, labels: frozenset[str]) -> list[Party | None]:
        if labels not in self._answerers:
            self._answerers[labels] = [
                None if labels and state.by_label.keys() - labels - {CANCELLED} else sender
                for state, sender in zip(
                    (*self.spec.states, self.spec.end), self.senders, strict=True
                )
            ]
        return self._answerers[labels]

    @cached_property
    def for_links(self) -> Policy:
        """Where conversations have keys: the policy of a connection, which lets everything by."""
        spec = parse_spec("allow others", self.spec.source.name)
        object.__setattr__(spec.end, "name", "connection")  # Events give it as their ``choice``.
        policy = Policy(spec, scope=self.scope, store=self.store)
        policy.server_speaks = True
        return policy

    @property
    def server_latencies(self) -> set[str]:
        return {each.name for each in self.spec.latencies if each.sender(self.role) == "server"}

    @cached_property
    def answered(self) -> set[str]:
        """The labels of the messages after which it is the server's turn."""
        return {b.label for b in self.spec.branches if self.senders[b.next.id] == "server"}

    @cached_property
    def _declaring(self) -> dict[str, Branch]:
        name = self.key.name.partition(".")[0] if self.key else ""
        return {b.label: b for b in reversed(self.spec.branches) if name in b.names}

    def declaring(self, labels: tuple[str, ...]) -> Branch | None:
        """A branch for one of the labels that has the payload which the key names."""
        return next(filter(None, map(self._declaring.get, labels)), None)

    @property
    def pool_key(self) -> bytes:
        return getattr(self.store, "key", _POOL_KEY)
