"""The tree of a set of conversations, and where in it they are over."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from math import log
from typing import NamedTuple

from pstwisted.errors import InputError, printable
from pstwisted.language.directives import Party
from pstwisted.language.grammar import NAME
from pstwisted.language.labels import QUOTED
from pstwisted.learning.merging import Node
from pstwisted.traffic.trace import Record

#: The kind of a node at which conversations are over, rather than broken off.
END = ("end",)
#: The most chance that a run of endings may have of being a coincidence.
_COINCIDENCE = 1e-3
#: The label of an edge that stands for leaving. No message can have it.
STOP = ""
#: Stops follow a rule if the last two labels explain this share of their entropy.
_EXPLAINED = 0.2


class Sample(NamedTuple):
    """A conversation, and how many had the same messages."""

    records: list[Record]
    times: int = 1
    #: A party left after the last message. Otherwise it is not known what came next.
    has_stopped: bool = False


def sender(node: Node) -> Party:
    assert isinstance(node.kind, tuple)
    party: Party = node.kind[0]
    return party


def build_tree(samples: Iterable[Sample], path: str, by_request: bool = False) -> Node:
    """With ``by_request``, the answers to different requests are never one state."""
    root, labels = Node(), set()
    for conversation, weight, _ in samples:
        node, before, has_asked = root, "", False
        for record in conversation:
            label, party = record.label, record.party
            if label not in labels and not re.fullmatch(f"{NAME}|{QUOTED}", label):
                problem = "cannot be a label, which is a name such as GetItem"
                raise InputError(f"{path}:{record.line}: {printable(label[:40])} {problem}")
            labels.add(label)
            if node.kind is None:
                node.kind = (party, before if by_request and party == "server" else "")
                node.line = record.line
                node.is_answer = party == "server" and has_asked
            elif sender(node) != party:
                raise InputError(
                    f"{path}:{record.line}: the {party} speaks here, but after the same "
                    f"messages the {sender(node)} does on line {node.line}. In a session type "
                    "it is one party's turn; record clients that wait for theirs, or write a spec "
                    "with `anytime` and fit it with --spec"
                )
            times, target = node.edges.get(label) or (0, Node())
            node.edges[label], node.total = (times + weight, target), node.total + weight
            node, before, has_asked = target, label, party == "client"
    return root


def _arrivals(root: Node) -> Iterator[tuple[str, str, int, Node]]:
    """Each edge of a tree: the label before it, its own, how often it is taken, and its target."""
    waiting = [("", root)]
    for before, node in waiting:
        for label, (times, child) in node.edges.items():
            waiting.append((label, child))
            yield before, label, times, child


def mark_ends(root: Node) -> None:
    """Find the leaves that are ends: after a label such as Quit, or a pair such as Quit and Ok.

    A party may leave at any time, so one conversation's last message says little by itself.
    """
    seen: Counter[str | tuple[str, str]] = Counter()
    stopped = seen.copy()
    for before, label, times, child in _arrivals(root):
        for key in (label, (before, label)):
            seen[key] += times
            stopped[key] += times - child.total
    for before, label, _, child in _arrivals(root):
        times = seen[before, label]
        if stopped[before, label] == times:
            elsewhere = (stopped[label] - times + 1) / (seen[label] - times + 2)
            is_marked = times >= 3 and elsewhere**times < _COINCIDENCE
            if is_marked or stopped[label] == seen[label]:
                child.kind = END


def mark_stops(root: Node, samples: Iterable[Sample]) -> None:
    """Give a `STOP` edge to each node at which a party left, unless it is an end anyway."""
    turns: defaultdict[str, Counter[object]] = defaultdict(Counter)
    for _, label, _, child in _arrivals(root):
        if child.edges:
            turns[label][child.kind] += child.total
    for records, times, has_stopped in samples:
        node = root
        for record in records:
            node = node.edges[record.label][1]
        if records and has_stopped and node.kind != END:
            if not (usual := turns[records[-1].label].most_common(1)):
                node.kind = END
                continue
            node.kind = node.kind or usual[0][0]
            before, end = node.edges.get(STOP) or (0, Node(END))
            node.edges[STOP], node.total = (before + times, end), node.total + times


def stops_follow_a_rule(samples: Sequence[Sample], path: str) -> bool:
    """Whether the last messages tell where parties leave."""
    root = build_tree(samples, path)
    mark_ends(root)
    mark_stops(root, samples)
    counts: defaultdict[object, defaultdict[object, Counter[bool]]]
    counts = defaultdict(lambda: defaultdict(Counter))
    for before, label, _, child in _arrivals(root):
        if child.edges:
            stops = child.edges[STOP][0] if STOP in child.edges else 0
            counts[child.kind][before, label].update({True: stops, False: child.total - stops})

    def entropy(each: Counter[bool]) -> float:
        return -sum(times * log(times / each.total()) for times in each.values() if times)

    whole = left = 0.0
    for contexts in counts.values():
        if pooled := entropy(sum(contexts.values(), Counter())):
            whole += pooled
            # Each context costs a parameter, as in Akaike's criterion.
            left += sum(map(entropy, contexts.values())) + len(contexts) - 1
    return left < (1 - _EXPLAINED) * whole


def states(root: Node) -> list[Node]:
    """Those of a merged tree that have edges, the nearest first."""
    order, known = [root], {root}
    for node in order:
        for _, _, child in node.children():
            if child.edges and child not in known:
                known.add(child)
                order.append(child)
    return order


def commonest(node: Node) -> Node:
    """Where its commonest label leads."""
    return max(node.children(), key=lambda child: child[1])[2]


def close_leaves(root: Node) -> None:
    """Lead each leaf of a merged tree that is no end to where its label mostly leads."""
    targets: dict[str, Counter[Node]] = {}
    leaves = []
    for node in states(root):
        for label, times, child in node.children():
            if child.kind is None:
                leaves.append((label, child))
            elif child.edges:
                targets.setdefault(label, Counter())[child] += times
    usual = {label: nodes.most_common(1)[0][0] for label, nodes in targets.items()}
    for label, leaf in leaves:
        leaf.merged = usual.get(label)


def deciding_calls(root: Node) -> set[str]:
    """The labels, in a merged tree, whose answers do not all lead to one state."""
    found = set()
    for node in states(root):
        for label, _, child in node.children():
            is_call = child.edges and (sender(node), sender(child)) == ("client", "server")
            if is_call and len({target for _, _, target in child.children()}) > 1:
                found.add(label)
    return found
