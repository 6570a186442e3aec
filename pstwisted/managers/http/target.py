"""A request's target, and the different paths that servers take it for."""

import re
from itertools import product
from urllib.parse import quote, unquote_to_bytes

from pstwisted.language.secrets import REDACTED
from pstwisted.monitor.message import Ambiguous

_ABSOLUTE = re.compile(rb"[A-Za-z][\w+.-]*://([^/?#]*)")
#: A path with none of these has one reading.
_DISPUTED = re.compile(rb"[#;\\]|%2[Ff]|%5[Cc]|%00|^//")
_DOTS = re.compile(rb"(?:^|/)(?:\.|%2[Ee]){1,2}(?:/|$)")
_PLAIN = re.compile(rb"(?:/[\w~!$&'()*+,=:@-][\w.~!$&'()*+,=:@-]*)*/?")
#: Past so many bytes of readings, a path is taken to be one that could lead anywhere.
_MOST_WORK = 32 * 1024
_PARAMETERS = re.compile(rb";[^/]*")
_UNSHOWN = re.compile(rb"#.*|;[^/#]*|(?<=//)[^/]*@|(?<=/)[^/]{256,}")
_SEPARATORS = re.compile(rb"([/#;\\]|%2[Ff]|%5[Cc]|%00)")


def _resolve(segments: list[bytes], merged: bool = True) -> list[bytes]:
    """Without dot and empty segments. Unless slashes are ``merged`` first, ``..`` undoes either."""
    kept: list[bytes] = []
    for segment in segments:
        if segment == b"..":
            del kept[-1:]
        elif segment != b"." and (segment or not merged):
            kept.append(segment)
    return [segment for segment in kept if segment]


def _split(path: bytes) -> list[bytes]:
    return [unquote_to_bytes(segment) for segment in path.split(b"/")]


class Target:
    __slots__ = ("authority", "path", "query")

    def __init__(self, text: bytes) -> None:
        self.authority: bytes | None = None
        if text[0] != 47 and (absolute := _ABSOLUTE.match(text)):
            self.authority, text = absolute[1], text[absolute.end() :]
        path, _, self.query = text.partition(b"?")
        self.path = path or b"/"

    def readings(self) -> list[list[bytes]]:
        """The path's segments as each kind of server resolves them, the usual reading first.

        nginx ends a path at ``#`` and splits it at ``%2F``, servlet containers drop ``;…``, IIS
        takes a backslash for a slash, and URL parsers take what follows ``//`` for a host.
        """
        path = self.path
        if _PLAIN.fullmatch(path):
            return [[segment for segment in path.split(b"/") if segment]]
        spellings = [path]
        if _DISPUTED.search(path):
            for pattern, new in (
                (rb"#.*", b""),
                (rb"%00.*", b""),
                (rb"^//+[^/]*", b""),
                (_PARAMETERS.pattern, b""),
                (rb"%2[Ff]", b"/"),
                (rb"\\|%5[Cc]", b"/"),
            ):
                spellings = [
                    *dict.fromkeys(spellings + [re.sub(pattern, new, s) for s in spellings])
                ]
                if len(spellings) > 1 and len(spellings) * len(path) > _MOST_WORK:
                    return [_resolve(_split(path)), _resolve(_split(spellings[1])), []]
        found = (_resolve(*each) for each in product(map(_split, spellings), (True, False)))
        return [list(segments) for segments in dict.fromkeys(map(tuple, found))]

    def with_dots(self) -> list[bytes] | None:
        """The segments for a server that does not resolve ``.`` and ``..``, if there are any."""
        return [part for part in _split(self.path) if part] if _DOTS.search(self.path) else None

    def shown(self) -> bytes:
        """The path as it was written, without the parts that may carry a credential."""
        path = _PARAMETERS.sub(b"", self.path.partition(b"#")[0])
        if path[:1] != b"/":
            return path.rpartition(b"@")[2]
        return re.sub(rb"(?<=//)[^/]*@", b"", path)

    def outline(self) -> bytes:
        """As `shown`, but with the separators of what is left out, which decide its readings."""

        def hidden(found: re.Match[bytes]) -> bytes:
            return b"".join(
                part if index % 2 or not part or _DOTS.fullmatch(part) else REDACTED.encode()
                for index, part in enumerate(_SEPARATORS.split(found[0]))
            )

        return _UNSHOWN.sub(hidden, self.path) if self.path[:1] == b"/" else self.shown()

    def as_payload(self) -> object:
        """The path in one spelling: resolved, and with only what must be escaped."""
        if _PLAIN.fullmatch(self.path):
            return self.path
        if self.path[:1] != b"/":
            shown = self.shown()
            return shown if shown == self.path else Ambiguous("it is no path", shown)
        usual, *others = self.readings()
        if others:
            why = "servers differ in how they read #, ;, //, a backslash or an escaped slash"
            return Ambiguous(why, self.shown())
        parts = [quote(segment, safe="!$&'()*+,=:@") for segment in usual]
        is_directory = not parts or _split(self.path)[-1] in (b"", b".", b"..")
        return "/".join(["", *parts, *[""] * is_directory]).encode()
