"""Reading the outermost members of a JSON object that is too large to keep."""

import re
from typing import Any

from pstwisted.managers.json.text import decode
from pstwisted.monitor.message import FramingError

_LONGEST = 4096
_IN_STRING = re.compile(rb'[^"\\]*(?:\\.[^"\\]*)*', re.DOTALL)
#: Whole strings, and whatever else is no bracket.
_FLAT = re.compile(rb'[^"{}\[\]]*(?:"[^"\\]*(?:\\.[^"\\]*)*"[^"{}\[\]]*)*', re.DOTALL)
_NO_STRING = re.compile(rb'[^"{}\[\]]*')


class Outline:
    """It is fed the text in pieces, and keeps it with inner values and long strings emptied."""

    def __init__(self) -> None:
        self._text = bytearray()
        self._depth = 0
        #: Inside a string: as much of it as is kept.
        self._string: bytes | None = None
        self._is_escaped = False

    def feed(self, data: bytes) -> None:
        at = 0
        while at < len(data):
            at = self._between(data, at) if self._string is None else self._within(data, at)

    def _between(self, data: bytes, at: int) -> int:
        found = (_FLAT if self._depth > 1 else _NO_STRING).match(data, at)
        assert found
        end = found.end()
        mark = data[end : end + 1]
        if self._depth <= 1:
            self._keep(b" ".join(found[0].split()))
        if mark == b'"':
            self._string = b""
        elif mark:
            opens = mark in b"{["
            self._depth += 1 if opens else -1
            if self._depth - opens <= 1:
                self._keep(mark)
        return end + 1

    def _within(self, data: bytes, at: int) -> int:
        found = _IN_STRING.match(data, at + self._is_escaped)
        assert found and self._string is not None
        end = found.end()
        mark = data[end : end + 1]
        self._string = (self._string + data[at : end + 1][:_LONGEST])[:_LONGEST]
        self._is_escaped = mark == b"\\"
        if mark == b'"':
            if self._depth <= 1:
                self._keep(b'"' + self._string if len(self._string) < _LONGEST // 4 else b'""')
            self._string = None
        return end + 1

    def _keep(self, text: bytes) -> None:
        self._text += text[: _LONGEST - len(self._text)]

    def has(self, name: str) -> bool:
        """Whether a member of that name has gone by."""
        return b'"%s":' % name.encode() in self._text

    def members(self) -> dict[str, Any] | None:
        """Once all has been fed: the object's members, or None if it is no object."""
        try:
            value = decode(bytes(self._text))
        except FramingError:
            return None
        return value if isinstance(value, dict) else None
