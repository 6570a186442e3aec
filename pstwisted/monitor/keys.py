"""Keys: what makes messages one conversation, whichever connections they come on."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from pstwisted.language.automaton import Branch
from pstwisted.language.sorts import to_wire
from pstwisted.monitor import payloads, pools
from pstwisted.monitor.message import Ambiguous, Body, Fields, Message
from pstwisted.monitor.variables import Breach

_NUMBER = re.compile(rb"\s*\+?0*([0-9]+)(?:\.0*)?\s*")
_UUID = re.compile(rb"(?i)(?:urn:)?(?:uuid:)?\{?([0-9a-f]{8}(?:-?[0-9a-f]{4}){3}-?[0-9a-f]{12})\}?")
_DEEPEST = 3


@dataclass(frozen=True)
class Key:
    """``cookie:session`` has the ``kind`` cookie and the ``name`` session."""

    kind: str
    name: str = ""

    def __str__(self) -> str:
        return f"{self.kind}:{self.name}" if self.name else self.kind

    @property
    def is_issued(self) -> bool:
        """Whether it is a credential that an HTTP response gives out."""
        return self.kind in ("cookie", "header", "token")


def only_one(values: set[bytes]) -> bytes | None:
    if len(values) > 1:
        raise Breach("payload", "it has two different keys, so its conversation is not known")
    return next(iter(values), None)


def payload_key(name: str, message: Message, declaring: Branch | None) -> bytes | None:
    """The key ``by:NAME``. ``declaring`` is a branch for the message that has that payload."""
    first, *path = name.split(".")
    try:
        if declaring:
            found = [payloads.select(declaring, message, reads=first)[declaring.names.index(first)]]
        else:
            payload = pools.payload_of(message)
            fields = payload if isinstance(payload, Mapping) else {}
            found = [
                fields.value_of(first, None) if isinstance(fields, Fields) else fields.get(first)
            ]
            found += () if path else _nested(fields, first, _DEEPEST)
    except payloads.PayloadError as error:
        raise Breach("payload", str(error)) from None
    for member in path:
        found = [each.get(member) if isinstance(each, dict) else None for each in found]
    if unclear := next((each for each in found if isinstance(each, Ambiguous)), None):
        raise Breach("payload", f"{name} is ambiguous: {unclear.why}")
    absent = (type(None), Body, payloads.Unknown)
    return only_one({_spelt_one_way(each) for each in found if not isinstance(each, absent)})


def _nested(members: Mapping[str, object], name: str, depth: int) -> Iterator[object]:
    """The members of that name in objects further in, as LSP has ``textDocument.uri``."""
    for value in members.values():
        if isinstance(value, dict) and depth:
            yield value.get(name)
            yield from _nested(value, name, depth - 1)


def _spelt_one_way(value: object) -> bytes:
    """Servers take ``007`` or another script's digit for 7, and read a UUID in either case."""
    text = to_wire(json.dumps(value, sort_keys=True) if isinstance(value, dict | list) else value)
    if uuid := _UUID.fullmatch(text):
        return uuid[1].lower().replace(b"-", b"")
    number = _NUMBER.fullmatch(text if text.isascii() else _in_ascii_digits(text))
    return number[1] if number else text


def _in_ascii_digits(text: bytes) -> bytes:
    return re.sub(r"\d", lambda digit: str(int(digit[0])), text.decode("utf-8", "replace")).encode()
