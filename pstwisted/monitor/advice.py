"""What a refusal tells the client. It has the spec's labels, and no value or assertion."""

from collections.abc import Callable

from pstwisted.errors import one_of
from pstwisted.language.automaton import State
from pstwisted.monitor.message import Message
from pstwisted.monitor.position import Position
from pstwisted.monitor.variables import Breach

_MOST_LISTED = 12


def advice(cursor: Position, breach: Breach, message: Message, spelt: Callable[[str], str]) -> str:
    """``spelt`` gives the name by which the client knows a label."""
    spec, state = cursor.policy.spec, breach.state or cursor.state
    label = breach.label or next((x for x in message.labels if x in spec.labels), None)
    name = spelt(label) if label and label != "Other" else "This request"
    if breach.reason == "forbidden":
        text = f"{name} is never allowed"
    elif breach.reason == "payload":
        text = f"{name} lacks a value, or has one that is not valid"
    elif breach.reason == "assertion":
        text = f"{name} is not allowed with these values"
    elif breach.reason == "time":
        text = f"{name} has come too soon or too late"
    elif cursor.possibilities:
        text = f"{name} is not allowed while an earlier call's outcome is unknown"
    elif first := label and _way_to(cursor, state, label):
        text = f"{name} is not allowed yet: call {', then '.join(map(spelt, first))} first"
    else:
        text = f"{name} is not allowed now"
    states = (each for each in (state, *spec.anytime) if cursor.policy.senders[each.id] == "client")
    allowed = [*dict.fromkeys(spelt(label) for each in states for label in each.by_label)]
    allowed = allowed[:_MOST_LISTED] + ["more"] * (len(allowed) > _MOST_LISTED)
    allowed += ["anything that has no rule"] * spec.directives.allows_others
    return f"{text}. Allowed now: {one_of(allowed)}."


def _way_to(cursor: Position, start: State, label: str) -> list[str] | None:
    """The client's messages on a shortest way to a state that allows the label."""
    ways: dict[State, list[str]] = {start: []}
    for state in start.reachable():
        is_clients = cursor.policy.senders[state.id] == "client"
        if is_clients and label in state.by_label:
            return ways[state][:_MOST_LISTED]
        for branch in state.branches:
            ways.setdefault(branch.next, ways[state] + [branch.label] * is_clients)
    return None
