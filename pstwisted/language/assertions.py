"""What an assertion means. Its tree is evaluated here, and never reaches ``eval``."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from inspect import isawaitable
from typing import Any, TypeAlias

from pstwisted.language.expressions import Expression
from pstwisted.language.patterns import matches
from pstwisted.language.sorts import Sort, to_wire
from pstwisted.language.source import Place

Helpers: TypeAlias = Mapping[str, Callable[..., object]]
Evaluator: TypeAlias = Callable[[Mapping[str, object]], object]
#: Among the values: whether the message began before its turn. No payload can have this name.
EARLY = "early()"


def _on_text(function: Callable[[Any, Any], object]) -> Callable[[Any, Any], object]:
    """Let a string literal stand beside a ``Bytes`` payload."""

    def apply(left: Any, right: Any) -> object:
        if type(left) is not type(right) and {type(left), type(right)} == {bytes, str}:
            return function(to_wire(left), to_wire(right))
        return function(left, right)

    return apply


def _arithmetic(function: Callable[[Any, Any], object]) -> Callable[[Any, Any], object]:
    """Keep an opaque payload from repeating or formatting a string."""

    def apply(left: object, right: object) -> object:
        if not (isinstance(left, int | float) and isinstance(right, int | float)):
            raise TypeError("arithmetic needs numbers")
        return function(left, right)

    return apply


def _divide(left: float, right: float) -> float:
    if isinstance(left, int) and isinstance(right, int):
        quotient = abs(left) // abs(right)
        return quotient if (left < 0) == (right < 0) else -quotient
    return left / right


def _remainder(left: float, right: float) -> float:
    return abs(left) % abs(right) * (-1 if left < 0 else 1)


def _member(holder: Any, key: Any) -> object:
    """A member of an object, or an item of a list; None if there is none."""
    if isinstance(holder, list | tuple) and type(key) is int:
        return holder[key] if -len(holder) <= key < len(holder) else None
    if not (isinstance(holder, Mapping) and isinstance(key, str)):
        return None
    value, folded = holder.get(key), key.casefold()
    if any(str(name).casefold() == folded and holder[name] != value for name in holder):
        raise ValueError("a member is given in another letter case, which not all receivers mind")
    return value


_equal = _on_text(operator.eq)


def _is_in(item: Any, collection: Any) -> bool:
    if not isinstance(collection, list | tuple | Mapping):
        raise TypeError("in needs a list or an object")
    is_truth = isinstance(item, bool)
    return any(_equal(item, each) and isinstance(each, bool) == is_truth for each in collection)


#: Name -> (function, number of text arguments, sort of the result).
BUILT_INS: dict[str, tuple[Callable[..., object], int, Sort]] = {
    "len": (len, 1, Sort.INT),
    "startsWith": (_on_text(lambda text, part: text.startswith(part)), 2, Sort.BOOLEAN),
    "endsWith": (_on_text(lambda text, part: text.endswith(part)), 2, Sort.BOOLEAN),
    "contains": (_on_text(operator.contains), 2, Sort.BOOLEAN),
    "matches": (_on_text(matches), 2, Sort.BOOLEAN),
}

#: Built-ins that give way to a helper of the same name, by name and number of arguments.
#: New built-ins go here, since a spec may already call a helper by any name.
FALLBACKS: dict[tuple[str, int], Callable[..., object]] = {
    ("lower", 1): lambda values, text: text.lower(),
    ("has", 1): lambda values, value: value is not None,
    ("early", 0): lambda values: values.get(EARLY, False),
}

_UNARY: dict[str, Callable[..., object]] = {"!": operator.not_, "-": operator.neg}
_BINARY: dict[str, Callable[..., object]] = {
    "[": _member,
    "in": _is_in,
    "==": _equal,
    "!=": _on_text(operator.ne),
    "<": _on_text(operator.lt),
    "<=": _on_text(operator.le),
    ">": _on_text(operator.gt),
    ">=": _on_text(operator.ge),
    "+": _on_text(operator.add),
    "-": _arithmetic(operator.sub),
    "*": _arithmetic(operator.mul),
    "/": _arithmetic(_divide),
    "%": _arithmetic(_remainder),
}


@dataclass(frozen=True, eq=False)
class Assertion:
    """A condition on payloads. ``text`` is what stands between its brackets."""

    text: str
    place: Place
    expression: Expression

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The payload names that it reads, in written order."""
        nodes = self.expression.walk()
        return tuple(dict.fromkeys(n.word.text for n in nodes if n.kind == "variable"))

    @cached_property
    def calls(self) -> tuple[Expression, ...]:
        """The calls that a helper may answer."""
        nodes = self.expression.walk()
        return tuple(n for n in nodes if n.kind == "call" and n.word.text not in BUILT_INS)

    @property
    def helper_calls(self) -> tuple[Expression, ...]:
        """The calls that only a helper can answer."""
        return tuple(n for n in self.calls if (n.word.text, len(n.operands)) not in FALLBACKS)

    @cached_property
    def holds_at_once(self) -> Evaluator:
        """A function of the values that is true if it holds. It must have no ``calls``."""
        return _compile(self.expression)

    async def holds(self, values: Mapping[str, object], helpers: Helpers) -> bool:
        """Evaluate it. This suspends only while a helper's awaitable does."""
        if not self.calls:
            return bool(self.holds_at_once(values))
        return bool(await _evaluate(self.expression, values, helpers))


def _operation(node: Expression) -> Callable[..., object]:
    """What a list, a built-in or an operator makes of the values of all its operands."""
    name = node.word.text
    if node.kind == "list":
        return lambda *items: list(items)
    if node.kind == "call":
        return BUILT_INS[name][0]
    return (_UNARY if len(node.operands) == 1 else _BINARY)[name]


def _compile(node: Expression) -> Evaluator:
    """For an expression that calls no helper."""
    name, value = node.word.text, node.value
    if node.kind == "literal":
        return lambda values: value
    if node.kind == "variable":
        return operator.itemgetter(name)
    parts = [*map(_compile, node.operands)]
    if name == "&&":
        return lambda values: bool(parts[0](values) and parts[1](values))
    if name == "||":
        return lambda values: bool(parts[0](values) or parts[1](values))
    apply = _operation(node)
    if len(parts) == 2:
        left, right = parts
        return lambda values: apply(left(values), right(values))
    return lambda values: apply(*[part(values) for part in parts])


async def _evaluate(node: Expression, values: Mapping[str, object], helpers: Helpers) -> Any:
    name = node.word.text
    if node.kind == "literal":
        return node.value
    if node.kind == "variable":
        return values[name]
    if name in ("&&", "||"):
        left = bool(await _evaluate(node.operands[0], values, helpers))
        if left == (name == "||"):
            return left
        return bool(await _evaluate(node.operands[1], values, helpers))
    operands = [await _evaluate(operand, values, helpers) for operand in node.operands]
    if node.kind != "call" or name in BUILT_INS:
        return _operation(node)(*operands)
    function = helpers.get(name)
    result = function(*operands) if function else FALLBACKS[name, len(operands)](values, *operands)
    return await result if isawaitable(result) else result
