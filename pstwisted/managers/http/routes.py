"""Route tables, which give HTTP requests their labels: ``GET /items/{id} GetItem``."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from urllib.parse import quote, unquote_to_bytes

import re2

from pstwisted.errors import one_of
from pstwisted.language.automaton import Spec
from pstwisted.language.grammar import NAME
from pstwisted.language.sorts import to_wire
from pstwisted.language.source import Place, Source, SpecError
from pstwisted.managers.http.head import Head
from pstwisted.managers.http.target import Target
from pstwisted.monitor.message import Ambiguous

_LINE = re.compile(rf"\s*([A-Za-z-]+|\*)\s+(/\S*)\s+(?:as\s+)?({NAME})\s*")
_VARIABLE = re.compile(rf"\{{({NAME})\}}")
_MOST_REMEMBERED = 256
_OVERRIDE = re.compile(rb"x[-_](http[-_])?method([-_]override)?")
_FORMATS = (b".json", b".xml", b".html")


@dataclass(frozen=True)
class Template:
    """A segment with variables in it, such as ``{id}`` or ``{name}.json``."""

    names: tuple[str, ...]
    #: The text before, between and after them.
    texts: tuple[bytes, ...]

    def match(self, segment: bytes) -> list[bytes] | None:
        first, *between, last = self.texts
        if not (segment.startswith(first) and segment.endswith(last)):
            return None
        values, rest = [], segment[len(first) : len(segment) - len(last)]
        for text in between:
            value, _, rest = rest.partition(text) if text else (rest[:1], b"", rest[1:])
            values.append(value)
        return [*values, rest] if rest and all(values) else None

    def __str__(self) -> str:
        return self.fill({name: f"{{{name}}}" for name in self.names}).decode(errors="replace")

    def fill(self, values: dict[str, object]) -> bytes:
        pairs = zip(self.names, self.texts[1:], strict=True)
        return self.texts[0] + b"".join(to_wire(values.pop(name, "")) + t for name, t in pairs)


@dataclass(frozen=True)
class Route:
    method: bytes
    pattern: tuple[bytes | Template, ...]
    #: Whether any further segments match.
    open_ended: bool
    label: str
    #: A request that takes it takes no later route.
    is_final: bool = False
    #: The variables that span segments, each with its form: ``*`` is one, ``**`` one or more.
    spans: tuple[tuple[str, bytes], ...] = ()

    @cached_property
    def _expression(self) -> Any:
        """For a route with ``spans``. RE2 takes linear time, however many there are."""
        forms, wildcards, text = dict(self.spans), {b"*": b"[^/]+", b"**": b".+"}, b""
        for part in self.pattern:
            names, texts = ((), (part,)) if isinstance(part, bytes) else (part.names, part.texts)
            text += b"/" + re2.escape(texts[0])
            for name, after in zip(names, texts[1:], strict=True):
                form = (
                    wildcards.get(p) or re2.escape(p) for p in forms.get(name, b"*").split(b"/")
                )
                text += b"(%s)%s" % (b"/".join(form), re2.escape(after))
        options = re2.Options()
        options.encoding, options.dot_nl = re2.Options.Encoding.LATIN1, True
        return re2.compile(text, options)

    @cached_property
    def names(self) -> list[str]:
        return [name for part in self.pattern if isinstance(part, Template) for name in part.names]

    def __str__(self) -> str:
        parts = (
            p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in self.pattern
        )
        return f"{self.method.decode()} /{'/'.join([*parts, *'*' * self.open_ended])}"

    def may_match(self, method: bytes, segments: int) -> bool:
        extra = segments - len(self.pattern)
        takes_more = self.open_ended or bool(self.spans)
        return self.method in (method, b"*") and (extra == 0 or (extra > 0 and takes_more))

    def values(self, path: list[bytes]) -> dict[str, bytes] | None:
        """Those of the variables, if a request that `may_match` takes this route."""
        if self.spans:
            whole = b"".join(b"/" + segment.replace(b"/", b"%2F") for segment in path)
            match = self._expression.fullmatch(whole)
            return dict(zip(self.names, match.groups(), strict=True)) if match else None
        values: list[bytes] = []
        for wanted, segment in zip(self.pattern, path, strict=False):
            if isinstance(wanted, bytes):
                if wanted != segment:
                    return None
            elif found := wanted.match(segment):
                values += found
            else:
                return None
        return dict(zip(self.names, values, strict=True))

    def path(self, values: dict[str, object]) -> str:
        """The path with its variables filled in. They are removed from ``values``."""
        parts = (part if isinstance(part, bytes) else part.fill(values) for part in self.pattern)
        return "/" + "/".join(quote(part, safe="/:" if self.spans else "") for part in parts)


class Routes(tuple[Route, ...]):
    """A route table. A request is tried only on the routes of its method and length."""

    @cached_property
    def _by_shape(self) -> dict[tuple[bytes, int], list[Route]]:
        return {}

    @cached_property
    def in_lower_case(self) -> "Routes":
        def lower(part: bytes | Template) -> bytes | Template:
            if isinstance(part, bytes):
                return part.lower()
            return Template(part.names, tuple(text.lower() for text in part.texts))

        return Routes(
            replace(
                route,
                pattern=tuple(map(lower, route.pattern)),
                spans=tuple((name, form.lower()) for name, form in route.spans),
            )
            for route in self
        )

    @cached_property
    def _stems(self) -> set[bytes] | None:
        """Those of the routes' first segments; None if one of them takes any."""
        firsts = [route.pattern[0] if route.pattern else None for route in self]
        texts = [_stem(first) for first in firsts if isinstance(first, bytes)]
        return {*texts} if len(texts) == len(firsts) else None

    def is_far_from(self, path: list[bytes]) -> bool:
        """Whether no server, however lenient, could take the path for one of the routes."""
        return bool(path and self._stems and _stem(path[0]) not in self._stems)

    def matching(self, method: bytes, path: list[bytes]) -> dict[str, dict[str, bytes]]:
        """The labels of the routes that a request takes, each with its variables."""
        shape = method, len(path)
        if (routes := self._by_shape.get(shape)) is None:
            routes = [route for route in self if route.may_match(*shape)]
            if len(self._by_shape) < _MOST_REMEMBERED and len(method) < 20:
                self._by_shape[shape] = routes
        found: dict[str, dict[str, bytes]] = {}
        for route in routes:
            if (values := route.values(path)) is not None:
                found.setdefault(route.label, values)
                if route.is_final:
                    break
        return found


def _stem(segment: bytes) -> bytes:
    return segment.partition(b".")[0].lower()


def take_routes(
    routes: Routes, method: bytes, target: Target, spec: Spec, head: Head | None = None
) -> tuple[list[str], dict[str, object], str | None]:
    """The labels of a request's routes, their variables, and why a server may take others."""
    if not routes:
        return [], {}, None
    is_open, readings = spec.directives.allows_others or spec.forbidden, target.readings()
    dotted = target.with_dots()
    if not dotted and all(map(routes.is_far_from, readings)):
        return [], {}, None
    if is_open and method == b"HEAD" and not routes.matching(method, readings[0]):
        method = b"GET"  # Servers run the same code for both.
    usual, *others = (routes.matching(method, path) for path in readings)
    if dotted and (unresolved := routes.matching(method, dotted)):
        others.append(unresolved)
    variables: dict[str, object] = {}
    for label, values in reversed(usual.items()):
        variables |= values
        for name, value in values.items():
            if any(other.get(label, values)[name] != value for other in others):
                plain = re.split(rb"[;#]", value)[0]
                variables[name] = Ambiguous("servers differ in how they read the path", plain)
    disputed = {label for other in others for label in other.keys() ^ usual.keys()}
    if is_open and spec.labels.isdisjoint(usual):
        disputed |= taken_by_lenient_servers(routes, method, readings, head) - usual.keys()
    if not spec.is_blank:
        disputed &= spec.labels
    if not disputed:
        return [*usual], variables, None
    why = f"servers differ in whether its path takes the route {one_of(sorted(disputed))}"
    return [*usual, *sorted(disputed - usual.keys())], variables, why


def taken_by_lenient_servers(
    routes: Routes, method: bytes, readings: list[list[bytes]], head: Head | None
) -> set[str]:
    """Some ignore letter case or a suffix such as ``.json``, or let a header change the method."""
    methods, found = [method.upper()], set[str]()
    if head and b"method" in head.text.lower():
        methods += [value.upper() for name, value in head.fields() if _OVERRIDE.fullmatch(name)]
    for path in readings:
        lower = [segment.lower() for segment in path]
        for each in methods:
            found.update(routes.in_lower_case.matching(each, lower))
            if lower and lower[-1].endswith(_FORMATS):
                bare = [*lower[:-1], lower[-1].rpartition(b".")[0]]
                found.update(routes.in_lower_case.matching(each, bare))
    return found


def parse_routes(source: Source) -> Routes:
    lines = (re.sub(r"(^|\s)#.*", "", line) for line in source.text.split("\n"))
    return Routes(
        parse_route(line, Place(source, start))
        for start, line in zip(source.line_starts, lines, strict=True)
        if line.strip()
    )


def parse_route(line: str, start: Place) -> Route:
    match = _LINE.fullmatch(line)
    if match is None:
        problem = "a route is a method, a path and a label, as in: GET /items/{id} GetItem"
        raise SpecError(start, problem)
    place = Place(start.source, start.offset + match.start(2))
    if start.source.guessed and not match[2].isascii():
        raise SpecError(place, "the file is not UTF-8, so this path is ambiguous")
    parts = [part for part in match[2].split("/") if part]
    open_ended = parts[-1:] == ["*"]
    pattern = tuple(_part(part, place) for part in parts[: len(parts) - open_ended])
    return Route(match[1].upper().encode(), pattern, open_ended, match[3])


def _part(text: str, place: Place) -> bytes | Template:
    if re.search(r"[{}*?]", _VARIABLE.sub("", text)):
        problem = f"{text} is no segment; write plain text, {{name}}, or a final *, and no query"
        raise SpecError(place, problem)
    return parse_segment(text)


def parse_segment(text: str) -> bytes | Template:
    pieces = _VARIABLE.split(text)
    texts = tuple(map(unquote_to_bytes, pieces[::2]))
    return Template(tuple(pieces[1::2]), texts) if len(texts) > 1 else texts[0]
