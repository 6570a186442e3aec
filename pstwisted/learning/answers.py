"""The definitions of a draft of HTTP, in which a request may get any answer."""

from collections import defaultdict
from functools import cache

from pstwisted.learning.definitions import Names, choice, words
from pstwisted.learning.merging import Node
from pstwisted.learning.refit import MIN_COUNT, MIN_VISITS
from pstwisted.learning.tree import sender, states

_FINAL = ("M2xx", "M3xx", "M4xx", "M5xx")
#: Keeps the fit from counting a branch as one with too little data.
_UNSEEN = "()[*]."


def http_definitions(root: Node, first: str, prefix: str, last: str) -> list[str]:
    """As `definitions`. The answers that say nothing come last, one to a line."""
    shared = _open_answers(root)
    names = _names(root, first, prefix, shared)
    targets = names | {root: last}
    lines, foot = list[str](), list[str]()
    for node, name in names.items():
        mark = "!" if sender(node) == "client" else "?"
        seen, unseen = [], []
        for label, times, target in sorted(node.children(), key=lambda child: -child[1]):
            if times:
                seen.append(f"{mark}{label}().{targets[target]}")
            else:
                unseen.append(f"{mark}{label}{_UNSEEN}{targets[target]}")
        if not seen:
            (foot if node in shared else lines).append(f"{name} = &{{ {', '.join(unseen)} }}")
        else:
            branches = [*seen, ", ".join(unseen)] if unseen else seen
            lines.append(f"{name} = {choice(node, branches)}")
    if _is_ordered(root, shared):
        lines += ["", "# Each of these takes any answer, and goes on to the state in its name."]
    return lines + foot


def without_stars(fitted: str) -> str:
    """A branch with no bracket is unchecked too."""
    return fitted.replace(_UNSEEN, "().")


def _is_ordered(root: Node, shared: dict[Node, Node]) -> bool:
    return any(target is not root for target in shared.values())


def _is_interim(label: str) -> bool:
    return label.startswith("M1") and label != "M101"


def _class_of(label: str) -> str:
    return f"{label[:2]}xx"


def _has_rates(node: Node) -> bool:
    others = node.total - max(times for times, _ in node.edges.values())
    return node.total >= MIN_VISITS and others >= MIN_COUNT


def _finals(answer: Node) -> tuple[list[tuple[str, int, Node]], bool]:
    """The edges that end an answer, after any interim ones; and whether any of them has a rate."""
    order, edges = [answer], []
    for node in order:
        for label, times, target in node.children():
            if not _is_interim(label):
                edges.append((label, times, target))
            elif target not in order and sender(target) == "server":
                order.append(target)
    return edges, any(map(_has_rates, order))


def _open_answers(root: Node) -> dict[Node, Node]:
    """Allow every status. Answers that decide nothing and have no rates become one state.

    The result has those states, each with the one that follows it.
    """
    order = states(root)
    for node in order:  # Close the leaves.
        for label, times, target in [*node.children()]:
            if not target.edges and sender(node) == "server":
                node.edges[label] = times, node if _is_interim(label) else root
    finals = {node: _finals(node) for node in order if sender(node) == "server"}
    shared: dict[Node, Node] = {}

    def before(target: Node) -> Node:
        if target not in shared:
            shared[target] = Node(("server", ""))
            _add_classes(shared[target], [], target)
        return shared[target]

    replaced = {}
    for node, (edges, has_rates) in finals.items():
        usual = max(edges, key=lambda edge: edge[1])[2] if edges else root
        if has_rates or node is root or usual in finals or any(e[2] is not usual for e in edges):
            _add_classes(node, edges, root if usual in finals else usual)
            if not _has_rates(node):
                _drop_covered(node)
        else:
            replaced[node] = before(usual)
            odd = (label for label, _, _ in edges if _class_of(label) not in _FINAL)
            replaced[node].edges |= dict.fromkeys(odd, (0, usual))
    for node in order:
        for label, times, target in [*node.children()]:
            node.edges[label] = (
                times,
                replaced.get(target, target) if target.edges else before(root),
            )
    return {answer: target for target, answer in shared.items()}


def _add_classes(node: Node, finals: list[tuple[str, int, Node]], usual: Node) -> None:
    """A status that was not seen goes on as the commonest of its class does, or else as usual."""
    by_count = sorted(finals, key=lambda edge: edge[1])
    by_class = {_class_of(label): to for label, _, to in by_count if sender(to) == "client"}
    by_class.pop("M3xx", None)  # A 304 stands for a 200, and not for a redirect.
    for label in _FINAL:
        node.edges.setdefault(label, (0, by_class.get(label, usual)))
    node.edges.setdefault("M1xx", (0, node))


def _drop_covered(node: Node) -> None:
    """Leave out each status that goes on as its class does."""
    by_class = {label: to for label, _, to in node.children() if label == _class_of(label)}
    for label, _, target in [*node.children()]:
        if label not in by_class and by_class.get(_class_of(label)) is target:
            del node.edges[label]


def _names(root: Node, first: str, prefix: str, shared: dict[Node, Node]) -> dict[Node, str]:
    """A state is named after a request only if there is no way to it without that request."""

    @cache
    def reached_without(request: str) -> set[Node]:
        order, known = [root], {root}
        for node in order:
            onward = {to for label, _, to in node.children() if label != request} - known
            known |= onward
            order += onward
        return known

    order = states(root)
    #: By state, the latest request on the shortest way there; and all labels that lead to it.
    latest, arrivals = {root: ""}, defaultdict[Node, set[str]](set)
    for node in order:
        for label, _, target in node.children():
            latest.setdefault(target, label if sender(node) == "client" else latest[node])
            if sender(node) == "client":
                arrivals[target].add(label)
    made, names = Names(first), {root: first}
    for node in (node for node in order[1:] if node not in shared):
        request = words(latest[node])
        if sender(node) == "server":
            stem = f"AnswerTo{request}" if len(arrivals[node]) == 1 else "Answer"
        else:
            stem = "ClientTurn" if node in reached_without(latest[node]) else f"After{request}"
        names[node] = made.unused(prefix + stem)
    is_ordered = _is_ordered(root, shared)
    for node in (node for node in order if node in shared):
        stem = f"Then{names[shared[node]]}" if is_ordered else f"{prefix}AnyAnswer"
        names[node] = made.unused(stem, is_whole=True)
    return names
