"""A first draft of a spec, from a trace alone."""

import re
from collections import Counter
from collections.abc import Iterable

from pstwisted.errors import InputError, printable
from pstwisted.language.grammar import NAME
from pstwisted.language.loader import parse_spec
from pstwisted.language.sorts import SORTS
from pstwisted.offline.merging import Node, simplify
from pstwisted.offline.refit import refit
from pstwisted.offline.trace import Record

_SORT_OF = {bool: "Boolean", int: "Int", float: "Double", str: "String"}


class _Shape:
    """The payloads that every message with some label has had."""

    def __init__(self) -> None:
        self.sorts: dict[str, set[str]] | None = None
        self.varies = self.is_words = False

    def add(self, record: Record) -> None:
        fields = record.fields
        if "sorts" in fields:
            seen = {
                name: sort if sort in SORTS else "Any" for name, sort in fields["sorts"].items()
            }
            self.is_words |= "arg1" in seen
        elif "payload" in fields:
            seen = {k: _SORT_OF.get(type(value), "Any") for k, value in fields["payload"].items()}
            seen |= dict.fromkeys(fields.get("withheld", ()), "String")
        else:
            return
        if self.sorts is None:
            self.sorts = {name: set() for name in seen if re.fullmatch(NAME, name)}
        self.varies |= self.sorts.keys() != seen.keys()
        self.sorts = {name: old | {seen[name]} for name, old in self.sorts.items() if name in seen}

    def __str__(self) -> str:
        params = [(name, self._common(sorts)) for name, sorts in (self.sorts or {}).items()]
        if self.is_words:
            # The last payload of a line takes the rest of it.
            texts = self.varies
            while params and params[-1][1] == "String":
                texts = bool(params.pop())
            params += [("text", "String")] if texts else []
        return ", ".join(f"{name}: {sort}" for name, sort in params)

    def _common(self, sorts: set[str]) -> str:
        if len(sorts) == 1:
            return min(sorts)
        return "Double" if sorts == {"Int", "Double"} else "String" if self.is_words else "Any"


def draft(records: Iterable[Record], path: str, protocol: str | None = None) -> tuple[str, int]:
    """The text of a spec that accepts every conversation, and as for `refit`."""
    root, shapes, conversations = _tree(records, path)
    root = simplify(root)
    lines = [
        f"# A draft to rename and tighten. Conversations that it was learnt from: {conversations}."
    ]
    lines += ["role client", *([f"protocol {protocol}"] if protocol else []), ""]
    spec = parse_spec("\n".join(lines + _definitions(root, shapes)) + "\n")
    totals = [0] * len(spec.branches)
    waiting, seen = [(root, spec.entry)], {root}
    while waiting:
        node, state = waiting.pop()
        for label, count, target in node.children():
            totals[state.by_label[label].id] = count
            if target not in seen:
                seen.add(target)
                waiting.append((target, state.by_label[label].next))
    return refit(spec, totals)


def _tree(records: Iterable[Record], path: str) -> tuple[Node, dict[tuple[str, str], _Shape], int]:
    root = Node()
    places: dict[str, Node | None] = {}
    shapes: dict[tuple[str, str], _Shape] = {}
    for record in records:
        fields, node = record.fields, places.setdefault(record.session, root)
        if (
            node is None
            or fields.get("farewell")
            or fields.get("fault", {}).get("reason") == "framing"
        ):
            places[record.session] = None
            continue
        label = (fields.get("labels") or [record.label])[0]
        if not re.fullmatch(NAME, label):
            problem = f"{printable(label[:40])} cannot be a label, which is a name such as GetItem"
            raise InputError(f"{path}:{record.line}: {problem}")
        if node.sender not in (None, record.party):
            raise InputError(
                f"{path}:{record.line}: the {record.party} speaks here, but after the same "
                f"messages the {node.sender} does on line {node.line}. In a session type it is one "
                "party's turn; record clients that wait for theirs"
            )
        node.sender, node.line = record.party, node.line or record.line
        count, target = node.edges.get(label) or (0, Node())
        node.edges[label] = (count + 1, target)
        places[record.session] = target
        shape = shapes.get((record.party, label)) or shapes.setdefault(
            (record.party, label), _Shape()
        )
        if label != "Other":
            shape.add(record)
    if not root.edges:
        raise InputError(f"{path}: it holds no messages")
    return root, shapes, len(places)


def _definitions(root: Node, shapes: dict[tuple[str, str], _Shape]) -> list[str]:
    order, arrivals, reached_by = [root], Counter([root, root]), {root: ""}
    for node in order:
        for label, _, target in node.children():
            arrivals[target] += 1
            if target.edges and target not in reached_by:
                reached_by[target] = label
                order.append(target)
    names: dict[Node, str] = {}
    uses: Counter[str] = Counter()
    for node in order:
        if len(node.edges) > 1 or arrivals[node] > 1:
            name = f"After{reached_by[node]}" if node is not root else "Start"
            uses[name] += 1
            names[node] = name if uses[name] == 1 else f"S{len(names)}_{name}"

    def branch(node: Node, label: str, target: Node) -> str:
        steps = []
        while True:
            mark = "!" if node.sender == "client" else "?"
            steps.append(f"{mark}{label}({shapes[node.sender or '', label]})")
            if target in names or not target.edges:
                return ".".join([*steps, names.get(target, "end")])
            node, ((label, _, target),) = target, target.children()

    definitions = []
    for node, name in names.items():
        by_count = sorted(node.children(), key=lambda child: -child[1])
        branches = [branch(node, label, target) for label, _, target in by_count]
        opener = "+" if node.sender == "client" else "&"
        choice = opener + "{\n    " + ",\n    ".join(branches) + "\n}"
        definitions.append(f"{name} = {choice if len(branches) > 1 else branches[0]}")
    return definitions
