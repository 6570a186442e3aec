"""Finding a small automaton for a set of conversations, by merging the states of their tree.

This is Carrasco and Oncina's ALERGIA in red-blue order, with two rules for session types: a
state has one sender, and states with no label in common stay apart. Merging only ever adds
paths, so every conversation is still accepted.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import log, sqrt

from pstwisted.language.directives import Party

#: Hoeffding's bound, at a chance of 1 in 10,000 of keeping apart two states that are the same.
_SPREAD = sqrt(log(2 / 1e-4) / 2)


class Node:
    __slots__ = ("edges", "line", "merged", "sender")

    def __init__(self) -> None:
        self.sender: Party | None = None
        #: Label -> how often, and where to.
        self.edges: dict[str, tuple[int, Node]] = {}
        self.merged: Node | None = None
        #: The line of the trace that gave it its sender.
        self.line = 0

    def find(self) -> Node:
        node = self
        while node.merged:
            node = node.merged
        return node

    @property
    def total(self) -> int:
        return sum(count for count, _ in self.edges.values())

    def shares(self) -> dict[str, float]:
        total = self.total
        return {label: count / total for label, (count, _) in self.edges.items()}

    def children(self) -> Iterator[tuple[str, int, Node]]:
        return ((label, count, node.find()) for label, (count, node) in self.edges.items())


def _overlap(one: Node, other: Node) -> float:
    theirs = other.shares()
    common = sum(min(share, theirs.get(label, 0)) for label, share in one.shares().items())
    return common if one.sender == other.sender else 0


def _look_alike(one: Node, other: Node) -> bool:
    waiting, seen = [(one, other)], set()
    while waiting:
        pair = one, other = waiting.pop()
        if one is other or pair in seen or not (one.edges and other.edges):
            continue
        seen.add(pair)
        slack = _SPREAD * (1 / sqrt(one.total) + 1 / sqrt(other.total))
        if slack >= 1:
            continue
        ours, theirs = one.shares(), other.shares()
        if any(abs(ours.get(k, 0) - theirs.get(k, 0)) > slack for k in ours.keys() | theirs.keys()):
            return False
        for label in ours.keys() & theirs.keys():
            waiting.append((one.edges[label][1].find(), other.edges[label][1].find()))
    return True


def _merge(kept: Node, gone: Node) -> bool:
    """Fold one state, and all that follows it, into another; or change nothing."""
    before: dict[Node, tuple[Party | None, dict[str, tuple[int, Node]]]] = {}
    folded: list[Node] = []
    waiting = [(kept, gone)]
    while waiting:
        kept, gone = (node.find() for node in waiting.pop())
        if kept is gone:
            continue
        if kept.sender and gone.sender and kept.sender != gone.sender:
            for node in folded:
                node.merged = None
            for node, (sender, edges) in before.items():
                node.sender, node.edges = sender, edges
            return False
        if kept not in before:
            before[kept] = (kept.sender, dict(kept.edges))
        gone.merged, kept.sender = kept, kept.sender or gone.sender
        folded.append(gone)
        for label, (count, target) in gone.edges.items():
            ours, our_target = kept.edges.get(label, (0, target))
            kept.edges[label] = (ours + count, our_target)
            waiting.append((our_target, target))
    return True


def _join(node: Node, candidates: list[Node]) -> bool:
    overlaps = {other: _overlap(other, node) for other in candidates if other is not node}
    ranked = sorted(filter(overlaps.get, overlaps), key=lambda other: -overlaps[other])
    return any(_look_alike(other, node) and _merge(other, node) for other in ranked)


def simplify(root: Node) -> Node:
    """Merge the tree in place, and give its new root. A node without edges is the end."""
    red = [root]
    while True:
        red = list(dict.fromkeys(node.find() for node in red))
        known = set(red)
        blue = [n for r in red for _, _, n in r.children() if n.edges and n not in known]
        if blue:
            best = max(blue, key=lambda node: node.total)
            if not _join(best, red):
                red.append(best)
        # A state that was kept apart on little evidence has more of it by now.
        elif not any(_join(node, red[:at]) for at, node in enumerate(red)):
            return root.find()
