"""Route tables, which give HTTP requests their labels: ``GET /items/{id} GetItem``."""

import re
from dataclasses import dataclass
from os import PathLike
from urllib.parse import quote, unquote_to_bytes

from pstwisted.language.grammar import NAME
from pstwisted.language.sorts import to_wire
from pstwisted.language.source import Place, Source, SpecError
from pstwisted.textfiles import open_text, repair

_LINE = re.compile(rf"\s*([A-Za-z-]+|\*)\s+(/\S*)\s+(?:as\s+)?({NAME})\s*")
_VARIABLE = re.compile(rf"\{{({NAME})\}}")


def segments(path: bytes) -> list[bytes]:
    """A path as a server reads it: unescaped, and without empty and dot segments."""
    kept: list[bytes] = []
    for segment in map(unquote_to_bytes, path.split(b"/")):
        if segment == b"..":
            del kept[-1:]
        elif segment not in (b"", b"."):
            kept.append(segment)
    return kept


@dataclass(frozen=True)
class Route:
    method: bytes
    #: Literal segments as bytes, and the names of variable ones as text.
    pattern: tuple[bytes | str, ...]
    #: Whether any further segments match.
    open_ended: bool
    label: str

    def match(self, method: bytes, path: list[bytes]) -> dict[str, bytes] | None:
        """The values of the variables, if the request takes this route."""
        extra = len(path) - len(self.pattern)
        if self.method not in (method, b"*") or extra < 0 or (extra and not self.open_ended):
            return None
        values = {}
        for wanted, segment in zip(self.pattern, path, strict=False):
            if isinstance(wanted, str):
                values[wanted] = segment
            elif wanted != segment:
                return None
        return values

    def path(self, values: dict[str, object]) -> str:
        """The path with its variables filled in. They are removed from ``values``."""
        parts = (to_wire(values.pop(p, "")) if isinstance(p, str) else p for p in self.pattern)
        return "/" + "/".join(quote(part, safe="") for part in parts)


def parse_routes(source: Source) -> tuple[Route, ...]:
    routes = []
    for start, line in zip(source.line_starts, source.text.split("\n"), strict=True):
        text = re.sub(r"(^|\s)#.*", "", line)
        if not text.strip():
            continue
        match = _LINE.fullmatch(text)
        if match is None:
            problem = "a route is a method, a path and a label, as in: GET /items/{id} GetItem"
            raise SpecError(Place(source, start), problem)
        place = Place(source, start + match.start(2))
        if source.guessed and not match[2].isascii():
            raise SpecError(place, "the file is not UTF-8, so this path is ambiguous")
        parts = [part for part in match[2].split("/") if part]
        open_ended = parts[-1:] == ["*"]
        pattern = tuple(_part(part, place) for part in parts[: len(parts) - open_ended])
        routes.append(Route(match[1].upper().encode(), pattern, open_ended, match[3]))
    return tuple(routes)


def _part(text: str, place: Place) -> bytes | str:
    if variable := _VARIABLE.fullmatch(text):
        return variable[1]
    if re.search(r"[{}*?]", text):
        problem = f"{text} is no segment; write plain text, {{name}}, or a final *, and no query"
        raise SpecError(place, problem)
    return unquote_to_bytes(text)


def load_routes(path: str | PathLike[str]) -> tuple[Route, ...]:
    with open_text(path) as file:
        return parse_routes(Source(str(path), *repair(file.read())))
