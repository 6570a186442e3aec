"""JSON lines: one object a line, its label in a field, its payloads by name."""

import json
import re
from functools import lru_cache
from typing import Any

from pstwisted.language.automaton import Spec
from pstwisted.managers.base import ConnectionManager
from pstwisted.managers.line import unknown_labels
from pstwisted.monitor.message import FramingError, Message
from pstwisted.monitor.payloads import holds_secret

#: JSON-RPC's members, whose own members count as payloads, and the last two as labels.
_ENVELOPES = ("params", "result", "error")


def _fold(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def _camel(name: str) -> str:
    return "".join(word[:1].upper() + word[1:] for word in re.split(r"[\W_]+", name[:80]))


@lru_cache(maxsize=16)
def _known(spec: Spec) -> dict[str, dict[str, list[str]]]:
    """Folded label -> label -> the names of its payloads."""
    known: dict[str, dict[str, list[str]]] = {}
    for branch in spec.branches:
        names = [param.name for param in branch.params]
        known.setdefault(_fold(branch.label), {}).setdefault(branch.label, names)
    return known


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) != len(pairs):
        raise FramingError("an object repeats a key, which parsers read differently")
    return members


def _no_constant(name: str) -> None:
    raise FramingError(f"{name} is not JSON")


def _as_text(value: object) -> str:
    return value.decode("utf-8", "surrogateescape") if isinstance(value, bytes) else str(value)


_DECODER = json.JSONDecoder(object_pairs_hook=_object, parse_constant=_no_constant)


class JSONLinesManager(ConnectionManager):
    MAX_LENGTH = 1024 * 1024
    label_field = "type"

    @classmethod
    def with_label_field(cls, name: str) -> type["JSONLinesManager"]:
        """A manager that finds the label in that field."""
        return type(cls.__name__, (cls,), {"label_field": name})

    def lineReceived(self, line: bytes) -> None:
        if not line.strip():
            return
        try:
            members = _DECODER.decode(line.decode("utf-8"))
        except (ValueError, RecursionError):
            raise FramingError("the line is not JSON in UTF-8") from None
        if not isinstance(members, dict):
            raise FramingError("the line is not a JSON object")
        name = members.get(self.label_field)
        if not isinstance(name, str):
            name = next((k for k in ("error", "result") if members.get(k) is not None), None)
            name = name or ("result" if "result" in members else "")
        known = _known(self.spec).get(_fold(name), {})
        payload: dict[str, Any] = {}
        for envelope in _ENVELOPES:
            inner = members.get(envelope)
            if isinstance(inner, dict):
                payload |= inner
            elif isinstance(inner, list) and envelope == "params":
                payload |= zip(next(iter(known.values()), ()), inner, strict=False)
        payload = members | payload
        if not self.spec.states:
            payload.pop(self.label_field, None)
        message = self.deliver(tuple(known) or unknown_labels(self.spec, _camel(name)), payload)
        # Values by position have no names that could mark them as credentials.
        if holds_secret(members) or isinstance(members.get("params"), list):
            message.quote = b""

    def encode(self, message: Message) -> bytes:
        members = {self.label_field: message.label, **message.payload}
        return json.dumps(members, allow_nan=False, default=_as_text).encode() + b"\n"
