"""Finding a key in HTTP traffic: a value that a response gives out, and a later request sends back.

This only makes a suggestion, so it reads each piece by itself and skips what it cannot read.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from pstwisted.language.directives import is_key
from pstwisted.traffic.capture.flows import Piece

_HEADER = re.compile(rb"\n([\w-]+):[ \t]*([^\r\n]+)")
_COOKIE = re.compile(rb"([\w.-]+)=([^;\s]+)")
#: Headers that both parties send, and that name nobody.
_COMMON = re.compile(
    r"(content|accept|transfer|sec)-.*|cache-control|connection|date|keep-alive|pragma|priority"
    r"|upgrade|via|mcp-protocol-version"
)
#: What is sent back and seldom names a login.
_UNLIKELY = re.compile(r"(?i)[cx]srf|lang|theme|consent|_ga")
_REMEMBERED, _DEEPEST = 50_000, 3


class IssuedKeys:
    def __init__(self) -> None:
        #: By kind or name, and value: the key that a response issued; None if a request was first.
        self._first: dict[tuple[str, int], str | None] = {}
        self._returned: Counter[str] = Counter()

    def watch(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        for piece in pieces:
            if isinstance(piece.content, bytes):
                self._read(piece.party == "server", piece.content)
            yield piece

    def _read(self, is_response: bool, data: bytes) -> None:
        for name, value, key in _issued(data) if is_response else _carried(data):
            known = self._first.setdefault((name, hash(value)), key if is_response else None)
            if known and not is_response:
                self._returned[known] += 1
            if len(self._first) > _REMEMBERED:
                self._first.clear()

    def likeliest(self) -> list[str]:
        """As ``--conversation`` takes them, the likeliest first."""
        keys = (key for key, _ in self._returned.most_common() if is_key(key))
        return sorted(keys, key=lambda key: bool(_UNLIKELY.search(key)))


def _carried(data: bytes, cookies: str = "cookie") -> Iterator[tuple[str, bytes, str]]:
    for spelt, value in _HEADER.findall(data.partition(b"\r\n\r\n")[0]):
        name = spelt.decode().lower()
        if name == cookies:
            for cookie, text in _COOKIE.findall(value)[: None if name == "cookie" else 1]:
                yield f"cookie:{cookie.decode()}", text, f"cookie:{cookie.decode()}"
        elif name == "authorization" and value[:7].lower() == b"bearer ":
            yield "token", value[7:].strip(), "header:Authorization"
        elif not _COMMON.fullmatch(name):
            yield name, value, f"header:{spelt.decode()}"


def _issued(data: bytes) -> Iterator[tuple[str, bytes, str]]:
    body = data
    if data.startswith(b"HTTP/"):
        yield from _carried(data, "set-cookie")
        body = data.partition(b"\r\n\r\n")[2]
    if (start := body.find(b"{", 0, 16)) >= 0:  # A chunk's size may come before it.
        try:
            value = json.JSONDecoder().raw_decode(body[start : start + 65536].decode("latin-1"))[0]
        except (ValueError, RecursionError):
            return
        for path, text in _texts(value, ()):
            yield "token", text.encode("utf-8", "replace"), f"token:{'.'.join(path)}"


def _texts(value: object, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str]]:
    if isinstance(value, str):
        yield path, value
    elif isinstance(value, dict) and len(path) < _DEEPEST:
        for name, member in value.items():
            yield from _texts(member, (*path, name))
