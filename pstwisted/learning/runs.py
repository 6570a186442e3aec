"""Joining states that differ only in that a party tends to repeat its last choice.

Kept apart, each would be tested on a part of the visits, and a change would be seen late.
"""

from collections import Counter, defaultdict
from math import sqrt

from pstwisted.learning.merging import Node, _merge

#: A rate may be off what repeats explain by so many standard errors, and so much more.
_ERRORS, _SLACK = 3.5, 0.02
_LEAST_REPEATS = 0.05
#: A draft whose states take more messages to tell apart stays as it is, which bounds the cost.
_ROUNDS = 50


def join_repeats(root: Node) -> Node:
    """The new root. It allows the same conversations."""
    for alike in _equivalent(root):
        nodes = [*dict.fromkeys(node.find() for node in alike)]
        if len(nodes) > 1 and len(nodes[0].edges) > 1 and _differ_by_repeats(nodes):
            for node in nodes[1:]:
                _merge(nodes[0], node)
    return root.find()


def _equivalent(root: Node) -> list[list[Node]]:
    """The states, grouped by the conversations that may follow them."""
    order, group = [root], {root: 0}
    for node in order:
        for _, _, child in node.children():
            if child not in group:
                group[child] = 0
                order.append(child)
    size = 1
    for _ in range(_ROUNDS):
        groups: defaultdict[object, list[Node]] = defaultdict(list)
        for node in order:
            onward = frozenset((label, group[child]) for label, _, child in node.children())
            groups[group[node], node.kind, onward].append(node)
        if len(groups) == size:
            return [*groups.values()]
        size = len(groups)
        group = {node: at for at, nodes in enumerate(groups.values()) for node in nodes}
    return []


def _differ_by_repeats(nodes: list[Node]) -> bool:
    #: By state, the choices after which it was the next of these.
    before: dict[Node, Counter[str]] = {node: Counter() for node in nodes}
    counts: Counter[str] = Counter()
    for node in nodes:
        for label, times, child in node.children():
            counts[label] += times
            reached = _first_of(before, child)
            for target in reached:
                before[target][label] += times // len(reached)
    #: For each state and label: its visits, the rate, how far off it is, and what a repeat adds.
    rows = []
    for node in nodes:
        arrivals = before[node].total()
        for label, times, _ in node.children():
            rate = counts[label] / counts.total()
            pull = (before[node][label] - rate * arrivals) / max(arrivals, node.total)
            rows.append((node.total, rate, times / node.total - rate, pull))
    weight = sum(visits * pull**2 for visits, _, _, pull in rows)
    repeats = sum(visits * off * pull for visits, _, off, pull in rows) / (weight or 1)
    return repeats >= _LEAST_REPEATS and all(
        abs(off - repeats * pull) <= _ERRORS * sqrt(rate * (1 - rate) / visits) + _SLACK
        for visits, rate, off, pull in rows
    )


def _first_of(wanted: dict[Node, Counter[str]], start: Node) -> list[Node]:
    """Those that can be reached without passing another of them."""
    order, seen = [start], {start}
    for node in order:
        for _, _, child in () if node in wanted else node.children():
            if child not in seen:
                seen.add(child)
                order.append(child)
    return [node for node in order if node in wanted]
