"""HTTP bodies whose length is not announced: in chunks, or up to the end of the connection."""

import re

from pstwisted.managers.http.head import FIELD_LINE
from pstwisted.monitor.message import Body, FramingError

_LONGEST_LINE = 64 * 1024
_SIZE_LINE = re.compile(rb"([0-9A-Fa-f]{1,16})[ \t]*(;[^\0\r\n]*)?\r\n")
#: An extension whose quotes are all closed. Some parsers read on to the next quote.
_CLOSED_QUOTES = re.compile(rb'[^"]*(?:"(?:[^"\\]|\\.)*"[^"]*)*')


class BodyUntilClose(Body):
    ends_at_close = True

    def scan(self, data: bytes) -> int:
        self.length += len(data)
        return len(data)


class ChunkedBody(Body):
    """A line of its framing goes on only when all of it has come, and is valid."""

    _left = 0  # Of the current chunk's data.
    _after_data = _in_trailer = False
    _content: list[bytes] | None = None

    @property
    def content_ahead(self) -> int:
        """How many of the next bytes are content, and not framing."""
        return self._left

    @property
    def is_between_chunks(self) -> bool:
        return not (self._left or self._after_data or self._in_trailer)

    def scan(self, data: bytes) -> int:
        at = 0
        while at < len(data) and not self.finished:
            if self._left:
                count = min(self._left, len(data) - at)
                if self._content is not None:
                    self._content.append(data[at : at + count])
                self.length += count
                self._left -= count
                at += count
            elif self._after_data:
                if not b"\r\n".startswith(data[at : at + 2]):
                    raise FramingError("a chunk is not followed by CRLF")
                if at + 2 > len(data):
                    break
                self._after_data = False
                at += 2
            elif end := data.find(b"\n", at, at + _LONGEST_LINE) + 1:
                self._read_line(data[at:end])
                at = end
            elif len(data) - at >= _LONGEST_LINE:
                raise FramingError("a line between chunks is longer than 64K")
            else:
                break
        return at

    def _read_line(self, line: bytes) -> None:
        if not self._in_trailer:
            size = _SIZE_LINE.fullmatch(line)
            if size is None or (size[2] and not _CLOSED_QUOTES.fullmatch(size[2])):
                raise FramingError("a chunk does not start with its size in hex, then CRLF")
            self._left = int(size[1], 16)
            self._after_data, self._in_trailer = self._left > 0, self._left == 0
        elif line == b"\r\n":
            self.finished = True
        elif not (line.endswith(b"\r\n") and FIELD_LINE.fullmatch(line[:-2])):
            raise FramingError("a trailer is not a name, a colon and a value, then CRLF")

    def content(self, raw: bytes) -> bytes:
        again = ChunkedBody()
        again._content = []
        again.scan(raw)
        return b"".join(again._content)
