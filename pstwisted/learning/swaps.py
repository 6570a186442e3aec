"""Allowing two neighbouring messages in either order, where the traffic shows that it is free.

Events from things that run side by side, as in a log, come in more orders than any sample has.
If A then B leads where B then A does in one state, the two are taken to be independent, and either
order is allowed wherever one of them is.
"""

from collections.abc import Iterator

from pstwisted.learning.merging import Node
from pstwisted.learning.tree import STOP, states

#: A draft with more paths of two messages stays as it is, which bounds the cost.
_MOST_PAIRS = 200_000

#: A state, a label and where it leads, and the next label and where that leads.
_Pair = tuple[Node, str, Node, str, Node]


def _after(node: Node, *labels: str) -> Node | None:
    for label in labels:
        if label not in node.edges:
            return None
        node = node.edges[label][1].find()
    return node


def _pairs(order: list[Node]) -> Iterator[_Pair]:
    """Two different messages in a row from one party."""
    edges = [
        (node, label, child)
        for node in order
        for label, _, child in node.children()
        if child.kind == node.kind
    ]
    if sum(len(child.edges) for _, _, child in edges) <= _MOST_PAIRS:
        for node, first, between in edges:
            for second, _, target in between.children():
                if second not in (first, STOP):
                    yield node, first, between, second, target


def missing_swaps(root: Node) -> list[_Pair]:
    """The independent pairs whose other order is not allowed, the commonest first."""
    pairs = [*_pairs(states(root))]
    free = {(a, b) for node, a, _, b, target in pairs if _after(node, b, a) is target}
    missing = (
        pair for pair in pairs if (pair[1], pair[3]) in free and pair[3] not in pair[0].edges
    )
    return sorted(missing, key=lambda p: -min(p[0].edges[p[1]][0], p[2].edges[p[3]][0]))


def allow_swaps(root: Node) -> Node:
    """Add the other orders, with no traffic on them. This at most doubles the states."""
    order = states(root)
    #: By two labels and where they lead: the state between them.
    between = {(a, b, target): middle for _, a, middle, b, target in _pairs(order)}
    room = len(order)
    for node, first, _, second, target in missing_swaps(root):
        middle = between.get((second, first, target))
        if second in node.edges or not (middle or room):
            continue
        if middle is None:
            middle = between[second, first, target] = Node(node.kind)
            middle.edges[first], room = (0, target), room - 1
        node.edges[second] = 0, middle
    return root
