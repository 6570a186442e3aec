"""Traps: what a valid spec says, and its author is unlikely to mean."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from pstwisted.errors import one_of
from pstwisted.language.automaton import Branch, Spec, State
from pstwisted.language.directives import Party
from pstwisted.language.expressions import Expression
from pstwisted.language.source import Place
from pstwisted.managers.http.manager import HTTPManager
from pstwisted.managers.json import mcp
from pstwisted.managers.json.lines import JSONLinesManager
from pstwisted.managers.json.rpc import JSONRPCManager
from pstwisted.managers.json.rpcmessages import ANSWERS, RESERVED, is_answered
from pstwisted.managers.line import LineManager
from pstwisted.managers.registry import ManagerClass
from pstwisted.traffic.denials import is_denial

#: MCP's messages that open a session or keep it up. A spec names them to follow the handshake.
_HANDSHAKE = frozenset({"Initialize", "ServerDiscover", "NotificationsInitialized", "Ping"})
_VERB = re.compile(r"[A-Z-]*")
_MOST_NAMED = 3

_Found = Iterator[tuple[Place, str]]


@dataclass(frozen=True)
class Subject:
    """A spec as a monitor would use it. ``manager`` faces the client."""

    spec: Spec
    role: Party
    manager: ManagerClass
    #: Whether a flag, or the spec, says what makes a conversation.
    has_key: bool

    def head(self, branch: Branch, label: str | None = None) -> str:
        """How the branch starts, or one for that label beside it."""
        return f"{'!' if branch.state.sends else '?'}{self.spec.written(label or branch.label)}"

    def is_clients(self, state: State) -> bool:
        return state.sender(self.role) == "client"


def find_traps(
    spec: Spec, role: Party, manager: ManagerClass, conversation: str | None = None
) -> list[str]:
    """Remarks in written order, each starting with its place. ``conversation`` is that flag."""
    subject = Subject(spec, role, manager, bool(conversation or spec.directives.conversation))
    found = dict.fromkeys(each for finder in _FINDERS for each in finder(subject))
    return [f"{place}: {text}" for place, text in sorted(found, key=lambda each: each[0].offset)]


def _catch_alls(subject: Subject, label: str) -> tuple[str, ...]:
    """The more general labels of a client's message that has this one, in the order tried."""
    spec, manager = subject.spec, subject.manager
    if label == "Other":
        return ()
    if issubclass(manager, JSONRPCManager):
        if label in RESERVED:
            return () if label in ANSWERS else ("Other",)
        if not is_answered(spec, label):
            return ("Notification", "Other")
        return ("ToolsCall",) * _may_be_tool(label) + ("Request", "Other")
    if issubclass(manager, HTTPManager):
        return manager.offers(label)[1:]
    if issubclass(manager, JSONLinesManager | LineManager):
        return ()  # They offer Other only for a name that the spec lacks.
    # A mail protocol's extension ends with Other, as a user's own manager is advised to.
    is_standard = manager.protocol_name and manager.sender_of(label)
    return () if is_standard else ("Other",)


def _may_be_tool(label: str) -> bool:
    return label not in RESERVED and "/" not in label and bool(mcp.tool_name({"name": label}))


def _taken_by_catch_all(subject: Subject) -> _Found:
    spec = subject.spec
    states = [*filter(subject.is_clients, spec.states)]
    anytime = [*filter(subject.is_clients, spec.anytime)]
    named: dict[str, Branch] = {}
    for branch in (branch for state in states for branch in state.branches):
        is_handshake = branch.label in _HANDSHAKE and issubclass(subject.manager, JSONRPCManager)
        if branch.assertion or not is_handshake:
            named.setdefault(branch.label, branch)
    taken: dict[Branch, list[Branch]] = {}
    for label, branch in named.items():
        labels = (label, *_catch_alls(subject, label))
        if not spec.forbidden.keys().isdisjoint(labels):
            continue
        for state in states if labels[1:] else ():
            is_named_beside = state in anytime and any(label in s.by_label for s in anytime)
            taker = None if is_named_beside else state.branch_for(labels)
            if taker and taker.label != label and not is_denial(taker):
                taken.setdefault(taker, []).append(branch)
    for taker, branches in taken.items():
        first, labels = branches[0], tuple(spec.written(each.label) for each in branches)
        more = f" and {len(labels) - _MOST_NAMED} more" * (len(labels) > _MOST_NAMED)
        yield (
            taker.place,
            f"{subject.head(taker)} in {taker.state.name} also takes "
            f"{', '.join(labels[:_MOST_NAMED])}{more}, which the spec names elsewhere "
            f"(line {first.place.line}); to refuse one here, add {subject.head(first)}()[false]. "
            "Or remove the catch-all and add the directive: allow others",
        )


def _failure_taken_for_success(subject: Subject) -> _Found:
    spec = subject.spec
    if not issubclass(subject.manager, JSONRPCManager) or spec.directives.allows_others:
        return
    if spec.directives.jsonrpc_version == "any" or "ToolError" in spec.forbidden:
        return
    for call in spec.branches:
        answers = call.next.by_label
        result, error = answers.get("Result"), answers.get("Error")
        is_tool = call.label == "ToolsCall" or _may_be_tool(call.label)
        if not (result and is_tool and subject.is_clients(call.state)) or "ToolError" in answers:
            continue
        if result.assertion or any(not p.optional and p.name != "result" for p in result.params):
            continue  # It says itself what a success looks like.
        failed = error.next if error else call.state
        if result.next is not failed and (error or result.next.branches):
            target = failed.name if failed.name.isidentifier() else "…"
            yield (
                result.place,
                f"{subject.head(result)} decides the state, and would also take an MCP tool's "
                f"failure (isError); add {subject.head(result, 'ToolError')}().{target} beside it",
            )


def _never_taken(subject: Subject) -> _Found:
    spec = subject.spec
    for branch in spec.branches:
        if why := _why_never(subject, branch):
            yield branch.place, f"{subject.head(branch)} can never be taken: {why}"
    reached = [spec.entry, *spec.anytime]
    seen = set(reached)
    for state in reached:
        new = {b.next for b in state.branches if not is_denial(b)} - seen
        seen |= new
        reached += new
    for denial in spec.branches:
        # A continuation may only complete its branch, but a definition was meant to be used.
        state = denial.next
        if denial.state in seen and state not in seen and state.branches and "." not in state.name:
            yield (
                state.place,
                f"no branch of {state.name} can ever be taken: only a [false] branch leads there "
                f"(line {denial.place.line}); remove {state.name}, or that [false]",
            )


def _why_never(subject: Subject, branch: Branch) -> str | None:
    spec, manager, label, state = subject.spec, subject.manager, branch.label, branch.state
    if issubclass(manager, LineManager) and label.split() != [label]:
        return "a line's label is its first word; make the rest a payload"
    if issubclass(manager, JSONRPCManager):
        if label == "Other" and {"Request", "Notification"} <= state.by_label.keys():
            return "Request and Notification take every call; remove it"
        arrivals = (b for b in spec.branches if b.next is state)
        if label in ANSWERS and state is spec.entry and not any(arrivals):
            return "an answer needs a request; write the request before it"
    if not subject.is_clients(state):
        return None
    if issubclass(manager, HTTPManager) and (rival := _earlier_route(spec, manager, branch)):
        return f"the route of {rival} comes first and takes its requests; swap the two routes"
    if not issubclass(manager, JSONLinesManager | LineManager):
        sure = (x for x in manager.offers(label)[1:] if x in spec.forbidden)
        if general := next(sure, None):
            return f"its messages also have the label {general}; remove that from forbid"
    return None


def _earlier_route(spec: Spec, manager: type[HTTPManager], branch: Branch) -> str | None:
    """The label that takes, in the branch's state, whatever the branch's routes match."""
    rival = None
    for route in (route for route in manager.routes if route.label == branch.label):
        if route.open_ended or route.method == b"*":
            return None
        # Written out, a route's variables are values that only a variable matches.
        labels = manager.routes_of(str(route), spec)[0]
        taker = branch.state.branch_for(tuple(labels))
        if taker is None or taker is branch or branch.label not in labels:
            return None
        rival = taker.label
    return rival


def _method_is_the_verb(subject: Subject) -> _Found:
    manager = subject.manager
    if not issubclass(manager, HTTPManager) or any("method" in r.names for r in manager.routes):
        return
    for branch in subject.spec.branches:
        for node in branch.assertion.expression.walk() if branch.assertion else ():
            if texts := [text for text in _compared_with_method(node) if not _VERB.fullmatch(text)]:
                yield (
                    node.word.place,
                    f"under http, method is the request's verb, so it is never "
                    f'{one_of(map(repr, texts))}; compare it with a verb such as "POST", or '
                    'judge its other members, as in (params: Any?)[params.name != "delete"]',
                )


def _compared_with_method(node: Expression) -> list[str]:
    is_comparison = node.word.text in ("==", "!=", "in", "startsWith", "endsWith", "contains")
    if not (is_comparison and any(x.word.text == "method" for x in node.operands)):
        return []
    sides = (x.operands if x.kind == "list" else (x,) for x in node.operands)
    return [x.value for side in sides for x in side if isinstance(x.value, str)]


def _order_without_key(subject: Subject) -> _Found:
    spec = subject.spec
    if subject.has_key or not issubclass(subject.manager, HTTPManager):
        return
    states = [*filter(subject.is_clients, spec.entry.reachable())]
    if spec.directives.allows_others and any(not each.next.branches for each in spec.branches):
        states.append(spec.end)
    for branch in (branch for state in states for branch in state.branches):
        labels = subject.manager.offers(branch.label)
        takers = (state.branch_for(labels) for state in states)
        is_ordered = not all(taker and not is_denial(taker) for taker in takers)
        is_anytime = any(state.branch_for(labels) for state in spec.anytime)
        if is_ordered and not (is_denial(branch) or is_anytime):
            yield (
                branch.place,
                f"{subject.head(branch)} may come only at some points, but each connection starts "
                "afresh, and HTTP clients use many; add the directive: conversation cookie:NAME "
                "(or header:NAME, token:MEMBER, by:NAME, client). If one connection is meant, "
                "add: conversation connection",
            )
            return


_FINDERS: tuple[Callable[[Subject], _Found], ...] = (
    _taken_by_catch_all,
    _failure_taken_for_success,
    _never_taken,
    _method_is_the_verb,
    _order_without_key,
)
