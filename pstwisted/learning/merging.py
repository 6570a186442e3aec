"""Finding a small automaton for a set of conversations, by merging the states of their tree.

States that are kept are red, and the others that they lead to are blue. The blue state with the
most traffic is compared with the red ones, future against future, and joins the one that fits best;
if none fits, it becomes red. The fit is a log Bayes factor, "one state" against "two", where each
state's probabilities are drawn from a Dirichlet process around the labels' overall shares.

A comparison looks at a bounded part of the future and at a bounded number of red states, and a node
is folded in once. So the cost is about linear. Merging only ever adds paths, so every conversation
is still accepted.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from heapq import heappop, heappush
from itertools import count, islice
from math import exp, lgamma, log
from typing import NamedTuple

#: Edges of a state's future that one comparison looks at, and red states that it is compared with.
_HORIZON, _RIVALS = 400, 96
#: Nodes of one kind from which its concentration is estimated.
_SAMPLE = 2000
#: So much evidence against any one pair of nodes rules the merge out.
_HOPELESS = 8.0
#: A merge with less support is put off behind states with a quarter of the traffic, at most twice.
_SURE, _DELAY, _DELAYS = 15.0, 4, 2
#: States with fewer visits come last, when all that they could join is red.
_THIN = 6
#: Waiting brings no more support with so many visits, or where the concentration is so high.
_AMPLE, _ALIKE = 200, 32
#: The chance that a label leads from two different states to the same one.
_CHANCE = 0.1
#: Evidence against a merge that is put down to chance; less if the states share no label.
_DOUBT, _SLACK = 3.0, 0.1


class Node:
    __slots__ = ("edges", "is_answer", "is_red", "kind", "line", "merged", "total")

    def __init__(self, kind: Hashable = None) -> None:
        #: Only nodes of one kind merge. One with no kind has not been seen to go on, and fits any.
        self.kind = kind
        #: Label -> how often, and where to.
        self.edges: dict[str, tuple[int, Node]] = {}
        self.total = 0
        self.merged: Node | None = None
        self.is_red = False
        #: It is the choice of a reply. Replies look alike, so it merges only at the end, and
        #: only with one whose labels lead to the same states.
        self.is_answer = False
        #: The line of the trace that gave it its kind.
        self.line = 0

    def find(self) -> Node:
        node = self
        while node.merged:
            node = node.merged
        return node

    def children(self) -> Iterator[tuple[str, int, Node]]:
        return ((label, times, node.find()) for label, (times, node) in self.edges.items())


def _merge(kept: Node, gone: Node) -> list[Node] | None:
    """Fold one state, and all that follows it, into another; or change nothing.

    The result has the nodes that red states lead to, and that have changed.
    """
    folded: list[tuple[Node, Node, Hashable, bool]] = []
    replaced: list[tuple[Node, str, tuple[int, Node] | None]] = []
    changed, waiting = [], [(kept, gone)]
    while waiting:
        kept, gone = (node.find() for node in waiting.pop())
        if kept is gone:
            continue
        if kept.kind and gone.kind and kept.kind != gone.kind:
            for node, label, edge in reversed(replaced):
                if edge:
                    node.edges[label] = edge
                else:
                    del node.edges[label]
            for kept, gone, kept.kind, kept.is_red in reversed(folded):
                gone.merged, kept.total = None, kept.total - gone.total
            return None
        folded.append((kept, gone, kept.kind, kept.is_red))
        gone.merged, kept.kind, kept.line = kept, kept.kind or gone.kind, kept.line or gone.line
        kept.total += gone.total
        kept.is_red |= gone.is_red
        for label, (times, target) in gone.edges.items():
            edge = kept.edges.get(label)
            replaced.append((kept, label, edge))
            kept.edges[label] = (edge[0] + times, edge[1]) if edge else (times, target)
            if edge:
                waiting.append((edge[1], target))
            if kept.is_red:
                changed.append(edge[1] if edge else target)
    return changed


class _Fit(NamedTuple):
    evidence: float
    #: The same with no cap, which shows how much of the two futures there was to compare.
    support: float
    red: Node


class _Learner:
    def __init__(self, root: Node, leniency: float) -> None:
        self._leniency = leniency
        counts: defaultdict[Hashable, Counter[str]] = defaultdict(Counter)
        nodes = [root]
        for node in nodes:
            for label, (times, child) in node.edges.items():
                counts[node.kind][label] += times
                nodes.append(child)
        #: By kind, the share of each label in all traffic.
        self._shares = {
            kind: {label: times / total for label, times in labels.items()}
            for kind, labels in counts.items()
            for total in [labels.total()]
        }
        busy: defaultdict[Hashable, list[Node]] = defaultdict(list)
        for node in nodes:
            if node.total > 1 and len(busy[node.kind]) < _SAMPLE:
                busy[node.kind].append(node)
        self._spreads = {kind: _spread(busy[kind], each) for kind, each in self._shares.items()}
        self._red: list[Node] = []
        #: The red states by their kind, and by the labels of their commonest future as well.
        self._filed: defaultdict[tuple[Hashable, ...], list[Node]] = defaultdict(list)
        self._blue: list[tuple[float, int, Node, int, int]] = []
        self._order = count()
        self._keep(root)

    def run(self) -> None:
        while True:
            while self._blue:
                _, _, node, total, delays = heappop(self._blue)
                if not (node.merged or node.is_red or node.total != total):
                    self._place(node, delays)
            # A state that was kept apart on little evidence has more of it by now.
            self._red = [node for node in self._red if not node.merged]
            if not [
                node
                for node in reversed(self._red[1:])
                if not node.merged and self._join(node, self._fits(node))
            ]:
                return

    def _place(self, node: Node, delays: int) -> None:
        """A doubtful merge is put off, since the sure ones give the red states more to show."""
        fits = [] if node.is_answer else self._fits(node)
        may_gain = _THIN <= node.total < _AMPLE and self._spreads.get(node.kind, 1.0) < _ALIKE
        if fits and fits[0].support < _SURE and delays < _DELAYS and may_gain:
            self._offer([node], delays + 1)
        elif not self._join(node, fits):
            self._keep(node)

    def _keep(self, node: Node) -> None:
        node.is_red = True
        self._red.append(node)
        for key in _keys(node):
            self._filed[key].append(node)
        self._offer([child for _, _, child in node.children()])

    def _offer(self, nodes: list[Node], delays: int = 0) -> None:
        for node in dict.fromkeys(node.find() for node in nodes):
            if node.edges and not node.is_red:
                priority = -max(node.total / _DELAY**delays, min(node.total, _THIN))
                heappush(self._blue, (priority, next(self._order), node, node.total, delays))

    def _rivals(self, node: Node) -> Iterator[Node]:
        """The red states of its kind: all if they are few, else the oldest and the most alike."""
        widest, *narrower = (self._filed.get(key, []) for key in _keys(node))
        found = widest[:_RIVALS]
        if len(widest) > _RIVALS:
            found = [red for each in (widest, *narrower) for red in each[: _RIVALS // 8]]
        return (red for red in dict.fromkeys(red.find() for red in found) if red is not node)

    def _fits(self, node: Node) -> list[_Fit]:
        """The best few."""
        fits = (self._fit(red, node) for red in self._rivals(node))
        return sorted(filter(None, fits), key=lambda fit: -fit.evidence)[:3]

    def _join(self, node: Node, fits: list[_Fit]) -> bool:
        for *_, red in fits:
            if (changed := _merge(red, node)) is not None:
                self._offer(changed)
                return True
        return False

    def _fit(self, red: Node, blue: Node) -> _Fit | None:
        """None if the evidence is against their being one state."""
        if blue.is_answer and _lead_apart(red, blue):
            return None
        pairs, seen = [(red, blue, 0)], {(red, blue)}
        fits: list[float] = []
        left = _HORIZON
        for one, other, _ in pairs:
            if one.kind != other.kind:
                return None
            if len(one.edges) < len(other.edges):
                one, other = other, one
            shares = self._shares.get(one.kind, {})
            is_narrow = _is_narrow(one, shares) or _is_narrow(other, shares)
            spread = 1.0 if is_narrow else self._spreads.get(one.kind, 1.0)
            fit = -_pooled(spread, one.total, other.total)
            for label, (times, child) in other.edges.items():
                if edge := one.edges.get(label):
                    fit += _pooled(spread * shares[label], edge[0], times)
                    a, b = pair = edge[1].find(), child.find()
                    if a is not b and a.kind and b.kind and pair not in seen:
                        seen.add(pair)
                        pairs.append((a, b, len(fits)))
            if fit < -_HOPELESS - self._leniency:
                return None
            fits.append(fit)
            if (left := left - len(other.edges)) <= 0:
                break
        support = sum(fits)
        for at in range(len(fits) - 1, 0, -1):
            if fits[at] < -_HOPELESS - self._leniency:
                return None
            # States that differ may still lead to the same one, which caps what that proves.
            fits[pairs[at][2]] -= log(_CHANCE + (1 - _CHANCE) * exp(min(-fits[at], 50)))
        doubt = _SLACK if red.edges.keys().isdisjoint(blue.edges.keys()) else _DOUBT
        return _Fit(fits[0], support, red) if fits[0] > -doubt - self._leniency else None


def _lead_apart(one: Node, other: Node) -> bool:
    for label, _, child in other.children():
        if edge := one.edges.get(label):
            twin = edge[1].find()
            if twin is not child and twin.edges and child.edges:
                return True
    return False


def _pooled(prior: float, one: int, other: int) -> float:
    return lgamma(prior + one + other) - lgamma(prior + one) - lgamma(prior + other) + lgamma(prior)


def _spread(nodes: list[Node], shares: dict[str, float]) -> float:
    """The process's concentration that fits those nodes best. It is high if states are alike."""
    least = max(1.0, (len(shares) / 12) ** 3)  # Among many labels, one that is lacking says little.

    def likelihood(spread: float) -> float:
        return sum(
            lgamma(spread)
            - lgamma(spread + node.total)
            + sum(
                lgamma(spread * shares[label] + times) - lgamma(spread * shares[label])
                for label, (times, _) in node.edges.items()
            )
            for node in nodes
        )

    return max((max(least, 2.0**power) for power in range(9)), key=likelihood)


def _is_narrow(node: Node, shares: dict[str, float]) -> bool:
    """Whether it has clearly kept to a few of the labels."""
    return node.total >= 5 * len(node.edges) and len(node.edges) <= len(shares) ** 0.5 + 2


def _keys(node: Node) -> Iterator[tuple[Hashable, ...]]:
    """Its kind, and that with the first one, two and three labels of its commonest future."""
    key: tuple[Hashable, ...] = (node.kind,)
    yield key
    while node.edges and len(key) < 4:
        label, _, node = max(islice(node.children(), _HORIZON), key=lambda child: child[1])
        key = (*key, label)
        yield key


def simplify(root: Node, leniency: float = 0) -> Node:
    """Merge the tree in place, and give its new root.

    ``leniency`` is how much evidence, in nats, it takes to keep two states apart.
    """
    _Learner(root, leniency).run()
    return root.find()
