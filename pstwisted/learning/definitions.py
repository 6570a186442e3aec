"""Writing a learnt automaton as the definitions of a spec."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

from pstwisted.language.directives import Party
from pstwisted.learning.merging import Node
from pstwisted.learning.tree import STOP, sender, states

#: The most characters in a name that a draft makes up, before any number that tells two apart.
LONGEST_NAME = 40


def definitions(
    root: Node, params: Callable[[Party, str], str], first: str, prefix: str, last: str
) -> list[str]:
    """The root is called ``first``, other names start with ``prefix``, and leaves are ``last``."""
    names = _names(root, first, prefix)

    def branch(node: Node, label: str, target: Node) -> str:
        steps = []
        while label != STOP:
            mark = "!" if sender(node) == "client" else "?"
            steps.append(f"{mark}{label}({params(sender(node), label)})")
            if not node.edges[label][0]:  # It was never seen, so it has no rate to check.
                steps[-1] += "[*]"
            if target in names or not target.edges:
                return ".".join([*steps, names.get(target, last)])
            node, ((label, _, target),) = target, target.children()
        return ".".join([*steps, "end"])

    lines = []
    for node, name in names.items():
        by_count = sorted(node.children(), key=lambda child: (child[0] == STOP, -child[1]))
        branches = [branch(node, label, target) for label, _, target in by_count]
        opener = "+" if sender(node) == "client" else "&"
        choice = opener + "{\n    " + ",\n    ".join(branches) + "\n}"
        lines.append(f"{name} = {choice if len(branches) > 1 else branches[0]}")
    return lines


def _names(root: Node, first: str, prefix: str) -> dict[Node, str]:
    """A state is named after a message only if no other leads to it."""
    order = states(root)
    arrivals: defaultdict[Node, list[tuple[Node, str]]] = defaultdict(list)
    for node in order:
        for label, _, target in node.children():
            arrivals[target].append((node, label))

    def only_label(nodes: Iterable[Node]) -> str:
        labels = {label for node in nodes for _, label in arrivals[node]}
        return labels.pop() if len(labels) == 1 else ""

    names, taken = {root: first}, {first}
    uses: Counter[str] = Counter()
    for node in order[1:]:
        if [*node.edges] == [STOP] or len(node.edges) == len(arrivals[node]) == 1:
            continue
        sources = [source for source, _ in arrivals[node]]
        call = only_label(sources) if all(source.is_answer for source in sources) else ""
        if words := _words(f"{call} {only_label([node])}"):
            stem = f"{prefix or 'After'}{words}"[:LONGEST_NAME]
        else:
            stem = prefix + ("Answer" if node.is_answer else f"{sender(node).title()}Turn")
        name = stem
        while name in taken:
            uses[stem] += 1
            name = f"{stem}_{uses[stem] + 1}"
        names[node] = name
        taken.add(name)
    return names


def _words(text: str) -> str:
    return "".join(word[0].upper() + word[1:] for word in re.findall("[A-Za-z0-9]+", text))
