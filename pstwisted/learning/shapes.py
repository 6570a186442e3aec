"""The payloads that a draft declares for a label: only those that all its messages surely have.

A recording under a spec has the payloads of the branch that a message took. They say nothing about
the message's other labels: ``name`` is the tool's under ``ToolsCall``, and an argument under the
tool's own label.
"""

import re
from dataclasses import dataclass

from pstwisted.language.grammar import NAME
from pstwisted.language.sorts import SORTS
from pstwisted.traffic.trace import Record

_SORT_OF = {bool: "Boolean", int: "Int", float: "Double", str: "String"}
_POSITION = re.compile(r"param[1-9]\d*")


@dataclass(frozen=True)
class _Seen:
    """The names and sorts of one message's payloads."""

    sorts: tuple[tuple[str, str], ...] = ()
    #: A spec gave the names, so on the wire the values may go by position.
    is_declared: bool = False
    #: The message may have had more, or others.
    is_partial: bool = False


def _seen(record: Record, label: str) -> _Seen:
    fields = record.fields
    if "sorts" in fields:
        sorts = {k: sort if sort in SORTS else "Any" for k, sort in fields["sorts"].items()}
        if "param1" in sorts:  # Any other name would take a position too.
            sorts = {name: sort for name, sort in sorts.items() if _POSITION.fullmatch(name)}
        return _Seen(tuple(sorts.items()))
    if record.label != label or ("fault" in fields and "payload" not in fields):
        return _Seen(is_partial=True)
    sorts = {}
    for name, value in fields.get("payload", {}).items():
        if value is None:  # It may have been absent.
            return _Seen(tuple(sorts.items()), is_declared=True, is_partial=True)
        is_withheld = name in fields.get("withheld", ())
        sorts[name] = "Any" if is_withheld else _SORT_OF.get(type(value), "Any")
    return _Seen(tuple(sorts.items()), is_declared=True)


class Shape:
    """The payloads that the messages with some label have had."""

    def __init__(self) -> None:
        self._seen: dict[_Seen, None] = {}

    def add(self, record: Record, label: str) -> None:
        """``label`` is the one of the record's that the draft uses."""
        self._seen[_seen(record, label)] = None

    def absorb(self, other: "Shape") -> None:
        self._seen |= other._seen

    def by_name(self) -> str:
        """For JSON."""
        return _text(self._by_name())

    def as_words(self) -> str:
        """For a line, all of whose words must be declared. The last payload takes the rest."""
        params, has_text = self._by_position("String"), self._varies
        if has_text or self._is_numbered:
            while params and params[-1][1] == "String":
                has_text = bool(params.pop())
        return _text([*params, (_unused("text", params), "String")] if has_text else params)

    def either_way(self) -> str:
        """For a manager that may give values by name, by position, or as text to split."""
        params = self._by_position("Any") if self._is_numbered else self._by_name()
        is_all = not self._varies and all(len(seen.sorts) == len(params) for seen in self._seen)
        return _text(params if is_all else [*params, (_unused("rest", params), "Any?")])

    def _by_name(self) -> list[tuple[str, str]]:
        """Names that a spec gave keep their positions, so they end at the first that varies."""
        found = [dict(seen.sorts) for seen in self._seen]
        declared = [[*dict(seen.sorts)] for seen in self._seen if seen.is_declared]
        params = []
        for at, name in enumerate(next(iter(declared or found), ())):
            is_in_place = all(names[at : at + 1] == [name] for names in declared)
            if _is_name(name) and is_in_place and all(name in each for each in found):
                params.append((name, _common({each[name] for each in found}, "Any")))
            elif declared:
                break
        return params

    @property
    def _is_numbered(self) -> bool:
        """Whether the recorder, with no spec, numbered values that had no names."""
        return any(not seen.is_declared and "arg1" in dict(seen.sorts) for seen in self._seen)

    @property
    def _varies(self) -> bool:
        lengths = {len(seen.sorts) for seen in self._seen}
        return len(lengths) > 1 or any(seen.is_partial for seen in self._seen)

    def _by_position(self, mixed: str) -> list[tuple[str, str]]:
        """``mixed`` is the sort of a numbered value that has had several."""
        params: list[tuple[str, str]] = []
        for column in zip(*(seen.sorts for seen in self._seen), strict=False):
            (name, *others), sorts = dict(column), {sort for _, sort in column}
            if others or not _is_name(name):
                params.append((_unused("value", params), "Any"))
            else:
                params.append((name, _common(sorts, mixed if self._is_numbered else "Any")))
        return params


def _is_name(name: str) -> bool:
    return bool(re.fullmatch(NAME, name))


def _unused(name: str, params: list[tuple[str, str]]) -> str:
    return _unused(f"{name}_", params) if name in dict(params) else name


def _common(sorts: set[str], mixed: str) -> str:
    return min(sorts) if len(sorts) == 1 or sorts == {"Int", "Double"} else mixed


def _text(params: list[tuple[str, str]]) -> str:
    return ", ".join(f"{name}: {sort}" for name, sort in params)
