"""Binding names: which choice point each ``rec`` variable and definition stands for.

Nothing here recurses, so a spec may be as long as memory allows.
"""

from collections.abc import Sequence

from pstwisted.errors import did_you_mean
from pstwisted.language.source import SpecError
from pstwisted.language.syntax import Choice, Definition, End, Rec, Reference, Type


class Resolver:
    """Checks that every name is bound and every recursion guarded."""

    def __init__(self, definitions: Sequence[Definition]) -> None:
        #: Every choice point in written order, with a readable name that may not be unique.
        self.choices: dict[Choice, str] = {}
        self._binders: dict[Reference, Rec | Definition] = {}
        self._resolved: dict[Type, Choice | None] = {}
        self._definitions: dict[str, Definition] = {}
        for definition in definitions:
            name = definition.name
            first = self._definitions.setdefault(name.text, definition)
            if first is not definition:
                problem = f"{name.text} is already defined on line {first.name.place.line}"
                raise SpecError(name.place, problem)
        for definition in definitions:
            self._bind(definition)
        for reference in self._binders:
            self.resolve(reference)

    def _bind(self, definition: Definition) -> None:
        recs: dict[str, list[Rec]] = {}
        # A node, the nearest name above it and the label before it; or a variable to unbind.
        work: list[tuple[Type, str, str] | str] = [(definition.body, definition.name.text, "")]
        while work:
            item = work.pop()
            if isinstance(item, str):
                recs[item].pop()
                continue
            node, owner, label = item
            if isinstance(node, Rec):
                recs.setdefault(node.name.text, []).append(node)
                work += [node.name.text, (node.body, node.name.text if label else owner, "")]
            elif isinstance(node, Choice):
                self.choices[node] = f"{owner}.{label}" if label else owner
                work += [(a.then, owner, a.label.text) for a in reversed(node.actions)]
            elif isinstance(node, Reference):
                self._binders[node] = self._lookup(node, recs)

    def _lookup(self, reference: Reference, recs: dict[str, list[Rec]]) -> Rec | Definition:
        name = reference.name.text
        if recs.get(name):
            return recs[name][-1]
        if name in self._definitions:
            return self._definitions[name]
        visible = ["end", *self._definitions, *(other for other in recs if recs[other])]
        fix = did_you_mean(name, visible) or f"; put it inside rec {name}.(…), or define it"
        raise SpecError(reference.name.place, f"{name} is not bound{fix}")

    def resolve(self, node: Type) -> Choice | None:
        """The choice point at which a type starts, or None for ``end``."""
        passed: set[Type] = set()
        while isinstance(node, Rec | Reference) and node not in self._resolved:
            if node in passed:
                name = node.name.text
                problem = f"{name} recurses unguarded; put a message before it comes round again"
                raise SpecError(node.name.place, problem)
            passed.add(node)
            node = node.body if isinstance(node, Rec) else self._binders[node].body
        if isinstance(node, End):
            choice = None
        else:
            choice = node if isinstance(node, Choice) else self._resolved[node]
        self._resolved.update(dict.fromkeys(passed, choice))
        return choice
