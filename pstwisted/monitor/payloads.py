"""Pairing a message's payload with a branch's parameters, and showing values safely."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat

from pstwisted.errors import printable
from pstwisted.language.automaton import Branch, Param
from pstwisted.language.secrets import REDACTED, is_secret_name, scrub
from pstwisted.language.sorts import TEXT_SORTS, Sort, convert, to_wire
from pstwisted.monitor.message import ANY_NAMES, Ambiguous, Body, Fields, Message

_SHOWN = 120
_MISSING = object()
_STRING = Sort.STRING


class PayloadError(Exception):
    """The payload does not fit the branch."""


@dataclass(frozen=True)
class Unknown:
    """A value that is not at hand: a body that streamed by, or what a trace left out."""


UNKNOWN = Unknown()


@dataclass(frozen=True)
class Unanswered:
    """A value that depends on the answer to a ``call``, which has not come."""

    call: object


def select(branch: Branch, message: Message, reads: str = "") -> Sequence[object]:
    """The unconverted value for each of the branch's parameters. The caller ``reads`` that one."""
    params, payload = branch.params, message.payload
    lazy = callable(payload)
    if lazy:
        if not params:
            return []
        payload = message._found = payload(message) if message._found is None else message._found
    if payload is None:
        return [UNKNOWN] * len(params)
    if type(payload) is tuple and len(payload) >= len(params):
        for value in payload:
            if type(value) is Ambiguous:
                break
        else:
            return payload[: len(params)]
    if isinstance(payload, (bytes, str)):
        values = _split(to_wire(payload), branch)
    elif isinstance(payload, Fields):
        values = payload.values_for(branch, _MISSING)
    elif isinstance(payload, (dict, Mapping)):
        values = [*map(payload.get, branch.names, repeat(_MISSING))]
    else:
        values = [*payload[: len(params)], *[_MISSING] * (len(params) - len(payload))]
    for position, param in enumerate(params):
        value = values[position]
        if value is _MISSING and param.optional:
            values[position] = None
        elif value is _MISSING:
            # A command's arguments may be left out at the end. A name is there, or it is not.
            if not (lazy and param.sort in TEXT_SORTS) or isinstance(payload, Mapping):
                raise PayloadError(f"{branch} lacks its {param.name}")
            values[position] = b""
        elif type(value) is Ambiguous:
            if value.value is None or is_read(param) or param.name == reads:
                raise PayloadError(f"{param.name} is ambiguous: {value.why}")
            values[position] = value.value
    return values


def _split(text: bytes, branch: Branch) -> list[object]:
    params = branch.params
    if not params:
        if text.strip():
            raise PayloadError(f"{branch} takes no payload")
        return []
    values: list[object] = [*text.split(None, len(params) - 1)]
    if len(values) == len(params) - 1 and params[-1].sort in TEXT_SORTS and not params[-1].optional:
        values.append(b"")
    return values + [_MISSING] * (len(params) - len(values))


def is_read(param: Param) -> bool:
    """Whether the parameter's value can decide a verdict."""
    return param.asserted or param.needs_parsing


def reads_body(branch: Branch, message: Message) -> bool:
    """Whether the verdict depends on what is in the message's body."""
    if branch.params and message._given is not ANY_NAMES:
        if callable(message.payload) and message._found is None:
            message._found = message.payload(message)
        if isinstance(message._found, Fields) and message._found.needs_body(branch):
            return True
    if not branch.inspected:
        return False
    try:
        pairs = zip(branch.params, select(branch, message), strict=True)
    except PayloadError:
        return False
    return any(value is message.body and is_read(param) for param, value in pairs)


def convert_all(
    branch: Branch, message: Message, selected: Sequence[object], *, bodies: bool = False
) -> dict[str, object]:
    """What `select` gave, by name and in sorts. A body is decoded if it is read or asked for."""
    values: dict[str, object] = {}
    for position, param in enumerate(branch.params):
        given = selected[position]
        if param.sort is _STRING and type(given) is bytes:
            given = given.decode("utf-8", "surrogateescape")
        elif param.sort is not _STRING or type(given) is not str:
            given = convert_one(param, message, given, bodies)
        values[param.name] = given
    return values


def convert_one(param: Param, message: Message, given: object, bodies: bool = False) -> object:
    value = given
    if isinstance(given, Body):
        wanted = bodies or is_read(param)
        value = given.content(given.raw) if wanted and given.raw is not None else UNKNOWN
    if value is UNKNOWN or (value is None and param.optional):
        return value
    try:
        return convert(value, param.sort)
    except ValueError:
        shown = show(value, is_hidden(param, message, given))
        raise PayloadError(f"{param.name} must be {param.sort_name}, not {shown}") from None


def is_hidden(param: Param, message: Message, given: object) -> bool:
    """Whether a value, as `select` gave it, must stay out of logs, events and traces."""
    return param.secret or message.secret or isinstance(given, Body) or holds_secret(given)


def holds_secret(value: object) -> bool:
    """Whether structured data has a key that names a credential, at any depth."""
    if not isinstance(value, (dict, list)):
        return False
    waiting = [value]
    while waiting:
        value = waiting.pop()
        if isinstance(value, dict):
            if any(is_secret_name(str(key)) for key in value):
                return True
            waiting += value.values()
        elif isinstance(value, list):
            waiting += value
    return False


def show(value: object, hidden: bool = False) -> str:
    """A value for a log line: short, escaped, and in quotes if it is text."""
    if hidden:
        return REDACTED
    if isinstance(value, bytes):
        value = value[: _SHOWN * 4].decode("utf-8", "surrogateescape")
    text = scrub(str(value)[: _SHOWN * 4])
    text = printable(text[:_SHOWN]) + ("..." if len(text) > _SHOWN else "")
    return f'"{text}"' if isinstance(value, str) else text
