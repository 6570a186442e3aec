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
    params: Callable[[Party, str], str], root: Node, first: str, prefix: str, last: str
) -> list[str]:
    """The root is called ``first``, other names start with ``prefix``, and leaves are ``last``."""
    names = _names(root, first, prefix)

    def branch(node: Node, label: str, target: Node) -> str:
        steps = []
        while label != STOP:
            mark = "!" if sender(node) == "client" else "?"
            steps.append(f"{mark}{label}({params(sender(node), label)})")
            if target in names or not target.edges:
                return ".".join([*steps, names.get(target, last)])
            node, ((label, _, target),) = target, target.children()
        return ".".join([*steps, "end"])

    lines = []
    for node, name in names.items():
        by_count = sorted(node.children(), key=lambda child: (child[0] == STOP, -child[1]))
        branches = [branch(node, label, target) for label, _, target in by_count]
        lines.append(f"{name} = {choice(node, branches)}")
    return lines


def choice(node: Node, lines: list[str]) -> str:
    opener = "+" if sender(node) == "client" else "&"
    return opener + "{\n    " + ",\n    ".join(lines) + "\n}" if len(lines) > 1 else lines[0]


class Names:
    """Makes the names of states distinct."""

    def __init__(self, first: str) -> None:
        self._taken, self._uses = {first}, Counter[str]()

    def unused(self, stem: str, is_whole: bool = False) -> str:
        name = stem = stem if is_whole else stem[:LONGEST_NAME]
        while name in self._taken:
            self._uses[stem] += 1
            name = f"{stem}_{self._uses[stem] + 1}"
        self._taken.add(name)
        return name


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

    names, made = {root: first}, Names(first)
    for node in order[1:]:
        if [*node.edges] == [STOP] or len(node.edges) == len(arrivals[node]) == 1:
            continue
        sources = [source for source, _ in arrivals[node]]
        call = only_label(sources) if all(source.is_answer for source in sources) else ""
        if said := words(f"{call} {only_label([node])}"):
            stem = f"{prefix or 'After'}{said}"
        else:
            stem = prefix + ("Answer" if node.is_answer else f"{sender(node).title()}Turn")
        names[node] = made.unused(stem)
    return names


def words(text: str) -> str:
    return "".join(word[0].upper() + word[1:] for word in re.findall("[A-Za-z0-9]+", text))
