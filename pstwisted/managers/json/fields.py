"""A JSON object's members as payloads, and its method or type as a label."""

import re
from collections.abc import Container
from functools import lru_cache
from typing import Any

from pstwisted.language.automaton import Branch, Spec
from pstwisted.language.labels import LONGEST, fold
from pstwisted.managers.names import known_labels, unknown_labels
from pstwisted.monitor.message import Ambiguous, Fields

#: JSON-RPC's members whose own members count as payloads.
_ENVELOPES = ("params", "result", "error")
#: JSON-RPC's members that always mean the object's own.
_OUTER = ("jsonrpc", "id")


def camel(name: str) -> str:
    return "".join(word[:1].upper() + word[1:] for word in re.split(r"[\W_]+", name[:80]))


def labels_for(spec: Spec, name: str) -> tuple[str, ...]:
    """The spec's labels for a name such as ``get_item``; else what to call it, then ``Other``."""
    return _labels_for(spec, name if len(name) <= LONGEST else "")


@lru_cache(maxsize=1024)
def _labels_for(spec: Spec, name: str) -> tuple[str, ...]:
    return known_labels(spec, name, fold, camel(name)) or unknown_labels(spec, camel(name))


def in_another_case(members: dict[str, Any], names: dict[str, str]) -> str | None:
    """The fault of an object that has one of those names, given by folded form, in another case."""
    for name in members:
        if names.get(name.casefold(), name) != name:
            return f"it has {names[name.casefold()]} in another letter case, which not all mind"
    return None


class Members(Fields):
    """An object's members, and those of its ``params``, ``result`` and ``error``.

    If its ``own`` members are named, any other gives no value: its receiver would not look there.
    """

    def __init__(
        self, members: dict[str, Any], label_field: str, own: Container[str] | None = None
    ) -> None:
        super().__init__()
        for name, value in members.items():
            (self.add if own is None or name in own else self.add_rival)(name, value, "the object")
        for envelope in _ENVELOPES:
            inner = members.get(envelope)
            if isinstance(inner, dict):
                if envelope != "params":
                    # A reply's id says what it answers. A result often has an id of its own.
                    outer = members.keys() & _OUTER
                    inner = {k: v for k, v in inner.items() if k.casefold() not in outer}
                self.add_all(inner, envelope)
        if label_field == "method" and (clash := self._clashes.get("method")):
            # A spec that only records the method must not refuse a parameter of that name.
            self._clashes["method"] = Ambiguous(clash.why, members.get("method"))
        params = members.get("params")
        self.positional = params if isinstance(params, list) else []
        self._outer = (*_OUTER, "params", label_field)

    def values_for(self, branch: Branch, missing: object) -> list[Any]:
        names = branch.names
        if self.positional:
            filled = [name for name in names if name not in self._outer]
            self.add_all(dict(zip(filled, self.positional, strict=False)), "params")
            if "id" in names and names.index("id") < len(self.positional) > len(filled):
                self.add_rival("id", self.positional[names.index("id")], "params")
        return super().values_for(branch, missing)

    def outline(self) -> dict[str, Any]:
        own = {k: v for k, v in self.items() if k not in self._outer}
        if isinstance(own.get("result"), dict) or isinstance(own.get("error"), dict):
            own = {k: v for k, v in own.items() if k not in _ENVELOPES}
        return own | {f"param{number}": value for number, value in enumerate(self.positional, 1)}
