"""The settings that may precede a spec's definitions, one a line."""

import re
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from pstwisted.errors import did_you_mean, one_of
from pstwisted.language.grammar import NAME, SPACE
from pstwisted.language.labels import QUOTED, unquoted, written
from pstwisted.language.source import Place, Source, SpecError
from pstwisted.language.syntax import Word

Party: TypeAlias = Literal["client", "server"]
OTHER_PARTY: dict[Party, Party] = {"client": "server", "server": "client"}
KEYS = ("connection", "cookie:NAME", "header:NAME", "token:MEMBER", "by:NAME", "client")
OVER = ("http", "none")
SCOPES = ("session", "client", "global", "by:NAME")

_KNOWN = [
    "role",
    "protocol",
    "over",
    "routes",
    "route",
    "label-field",
    "jsonrpc-version",
    "method",
    "confidence",
    "scope",
    "conversation",
    "secret",
    "anytime",
    "allow",
    "forbid",
    "complete",
]
#: The protocol that each directive of the wire format is for.
_PROTOCOL_OF = {
    "routes": "http",
    "route": "http",
    "label-field": "jsonl",
    "jsonrpc-version": "jsonrpc",
}
_BLANK = re.compile(rf"(?:{SPACE}|(?:#|//)[^\n]*)*")
_FREE_TEXT = re.compile(
    r"""(routes?|label-field)[^\S\n]+("[^"\n]+"|[^\s=#][^\n]*?)(?=[^\S\n]+(?:#|//)|\s*?$)""",
    re.MULTILINE,
)
#: A definition may have one of these names, so they are directives only if no ``=`` follows.
_RULE = re.compile(r"(allow|forbid)(?!\w)(?!(?:\s|(?:#|//).*)*=)[^\S\n]*")
_COMPLETE = re.compile(r"complete(?!\w)(?!(?:\s|(?:#|//).*)*=)[^\S\n]*(?:(?=#|//|\n|\Z)()|)")
_LISTED = re.compile(rf"({NAME}|{QUOTED})[^\S\n]*(?:(,\s*)|(?=#|//|\n|\Z))")
_DIRECTIVE = re.compile(rf"({NAME}(?:-\w+)?)[^\S\n]+([\w.][^\n#/=(){{}}!?]*)(?=#|//|\n|\Z)")


@dataclass(frozen=True)
class Directives:
    """What a spec says about its own use. ``places`` has the place of each value given."""

    places: dict[str, Place]
    role: Party | None = None
    protocol: str | None = None
    over: str | None = None
    routes: str | None = None
    #: Lines of a route table, which come before those of ``routes``.
    route: tuple[Word, ...] = ()
    label_field: str | None = None
    jsonrpc_version: str = "2.0"
    method: str | None = None
    confidence: float | None = None
    scope: str | None = None
    conversation: str | None = None
    secret: tuple[str, ...] = ()
    #: The definitions whose first messages may come in any state.
    anytime: tuple[Word, ...] = ()
    allows_others: bool = False
    #: Stopping anywhere but at an ``end`` is a violation.
    complete: bool = False
    forbid: tuple[Word, ...] = ()


def is_scope(text: str) -> bool:
    return text in SCOPES[:-1] or re.fullmatch(rf"by:{NAME}(?:-\w+)*", text) is not None


def is_key(text: str) -> bool:
    return bool(re.fullmatch(r"connection|client|(?:cookie|header|token|by):[\w$][\w.$-]*", text))


def parse_directives(source: Source) -> tuple[Directives, int]:
    """The directives, and the offset at which the definitions start."""
    values: dict[str, Any] = {}
    places: dict[str, Place] = {}
    offset = 0
    while True:
        blank = _BLANK.match(source.text, offset)
        offset = blank.end() if blank else offset
        if rule := _RULE.match(source.text, offset):
            places.setdefault(rule[1], Place(source, offset))
            offset = (_allow if rule[1] == "allow" else _forbid)(source, rule.end(), values)
            continue
        if complete := _COMPLETE.match(source.text, offset):
            if complete[1] is None:
                raise SpecError(Place(source, complete.end()), "complete stands alone on its line")
            values["complete"], places["complete"] = True, Place(source, offset)
            offset = complete.end()
            continue
        line = _FREE_TEXT.match(source.text, offset) or _DIRECTIVE.match(source.text, offset)
        if line is None or line[1] == "rec":
            return _directives(values, places), offset
        name = line[1]
        if name not in _KNOWN:
            hint = did_you_mean(name, _KNOWN) or f"; the directives are {one_of(_KNOWN)}"
            raise SpecError(Place(source, offset), f"unknown directive {name}{hint}")
        if name == "anytime":
            found = re.finditer(r"[^\s,]+", line[2])
            names = (Word(each[0], Place(source, line.start(2) + each.start())) for each in found)
            values[name], offset = (*values.get(name, ()), *names), line.end()
            continue
        if name == "route":
            route = Word(line[2], Place(source, line.start(2)))
            places.setdefault(name, route.place)
            values[name], offset = (*values.get(name, ()), route), line.end()
            continue
        if name in values:
            problem = f"{name} is already given on line {places[name].line}"
            raise SpecError(Place(source, offset), problem)
        places[name] = Place(source, line.start(2))
        values[name] = _value(name, line[2].strip(), places[name])
        offset = line.end()


def _allow(source: Source, offset: int, values: dict[str, Any]) -> int:
    word = _LISTED.match(source.text, offset)
    if not word or word[1] != "others" or word[2]:
        problem = "write allow others; to allow one message, give it a branch"
        raise SpecError(Place(source, offset), problem)
    values["allows_others"] = True
    return word.end()


def _forbid(source: Source, offset: int, values: dict[str, Any]) -> int:
    while label := _LISTED.match(source.text, offset):
        word = Word(label[1], Place(source, offset))
        values["forbid"] = (*values.get("forbid", ()), unquoted(word) if '"' in word.text else word)
        offset = label.end()
        if not label[2]:
            return offset
    text = re.split(r"[,#\n]", source.text[offset : offset + 200])[0].strip()
    if bare := re.fullmatch(rf"[!?]?({NAME}|{QUOTED})(\(.*)?", text):
        fix = f"forbid {bare[1]}"
    elif text and " " not in text:
        fix = "forbid " + written(text.strip("\"'"), True)
    else:
        fix = 'forbid Flushall, "admin.reset"'
    raise SpecError(Place(source, offset), f"forbid takes labels with commas between them: {fix}")


def _directives(values: dict[str, Any], places: dict[str, Place]) -> Directives:
    for name, protocol in _PROTOCOL_OF.items():
        if name in values and values.setdefault("protocol", protocol) != protocol:
            raise SpecError(places[name], f"{name} is for the protocol {protocol}")
    return Directives(places, **{name.replace("-", "_"): value for name, value in values.items()})


def _value(name: str, text: str, place: Place) -> object:
    if name == "jsonrpc-version" and text not in ("2.0", "any"):
        raise SpecError(place, f"jsonrpc-version is 2.0 or any, not {text}")
    if name in _PROTOCOL_OF:
        return text.removeprefix('"').removesuffix('"')
    if name == "conversation" and not is_key(text):
        raise SpecError(place, f"conversation is {one_of(KEYS)}, not {text}")
    if name == "over" and text not in OVER:
        raise SpecError(place, f"write over http, not over {text}; that includes WebSocket")
    if name == "secret":
        return tuple(text.replace(",", " ").split())
    if name == "confidence":
        if re.fullmatch(r"0?\.[0-9]+", text) and 0 < float(text) < 1:
            return float(text)
        raise SpecError(place, "confidence lies between 0 and 1 and has a decimal point: 0.95")
    if (name == "role" and text not in OTHER_PARTY) or (name == "scope" and not is_scope(text)):
        raise SpecError(
            place, f"{name} is {one_of(SCOPES if name == 'scope' else OTHER_PARTY)}, not {text}"
        )
    return text
