"""Event streams (``text/event-stream``), cut into pieces that each end where an event does."""

import re

from pstwisted.managers.http.body import ChunkedBody
from pstwisted.managers.http.codings import Decoder
from pstwisted.managers.json.text import BOM
from pstwisted.monitor.message import Body, FramingError, LimitExceeded

_LINE_END = re.compile(rb"\r\n?|\n")
_OLD_TRANSPORT = (
    "the server speaks the two endpoints of MCP 2024-11-05, which are not carried; "
    "use its Streamable HTTP endpoint, usually /mcp"
)


class EventStream:
    """``body`` finds the stream's end. An event may have ``longest`` bytes."""

    def __init__(self, body: Body, decoder: Decoder | None, longest: int) -> None:
        self.body, self._decoder, self._longest = body, decoder, longest
        self._line, self._type, self._size = bytearray(), b"", 0
        self._data: list[bytes] = []
        self._is_after_cr, self._is_first = False, True
        #: The data of the events that are complete, and have not been taken.
        self._complete: list[bytes] = []

    @property
    def is_between_events(self) -> bool:
        return not (self._line or self._data)

    def take(self, has_ended: bool) -> list[bytes]:
        """Some clients act on an event that the stream's end cut short."""
        if has_ended:
            self._parse(b"\n\n\n", stops=False)
        complete, self._complete, self._size = self._complete, [], 0
        return complete

    def scan(self, data: bytes) -> int:
        """Read up to the next event's end, and the HTTP framing right behind that."""
        at, body = 0, self.body
        while at < len(data) and not body.finished:
            ahead = body.content_ahead if isinstance(body, ChunkedBody) else len(data)
            if not ahead:
                end = data.find(b"\n", at) + 1
                count = body.scan(data[at : end or None])
            elif self._complete and self.is_between_events:
                break
            else:
                left = getattr(body, "size", body.length + ahead) - body.length
                count = body.scan(self._read(data[at : at + min(ahead, left)]))
            if not count:
                break
            at += count
        return at

    def _read(self, piece: bytes) -> bytes:
        """The result is as much of the piece as was used. A compressed one cannot be cut."""
        if self._decoder:
            self._size += self._parse(self._decoder(piece, self._longest), stops=False)
        else:
            piece = piece[: self._parse(piece, stops=True)]
            self._size += len(piece)
        if self._size > self._longest:
            raise LimitExceeded("server", "max-line")
        return piece

    def _parse(self, text: bytes, stops: bool) -> int:
        at = int(self._is_after_cr and text[:1] == b"\n")
        self._is_after_cr &= not text
        for end in _LINE_END.finditer(text, at):
            line, self._line = bytes(self._line) + text[at : end.start()], bytearray()
            at, self._is_after_cr = end.end(), end[0] == b"\r" and end.end() == len(text)
            self._read_line(line.removeprefix(BOM) if self._is_first else line)
            self._is_first = False
            if stops and self._complete:
                return at
        self._line += text[at:]
        return len(text)

    def _read_line(self, line: bytes) -> None:
        name, _, value = line.partition(b":")
        if name == b"data":
            self._data.append(value.removeprefix(b" "))
        elif name == b"event":
            self._type = value.strip()
        elif not line:
            if self._type == b"endpoint" and self._data:
                raise FramingError(_OLD_TRANSPORT)
            self._complete += [b"\n".join(self._data)] if self._data else []
            self._data, self._type = [], b""

    def closing(self, data: list[bytes]) -> bytes | None:
        """Last events and the stream's end, if they can follow the bytes that were scanned."""
        text, body = b"".join(b"event: message\ndata: %s\n\n" % each for each in data), self.body
        if self._decoder or not text or not self.is_between_events:
            return None
        if isinstance(body, ChunkedBody) and body.is_between_chunks:
            return b"%x\r\n%s\r\n0\r\n\r\n" % (len(text), text)
        return text if body.ends_at_close else None


class Events(Body):
    """The next piece of a stream: an event, or what has come of comments and framing."""

    def __init__(self, stream: EventStream) -> None:
        self._stream, self.ends_at_close = stream, stream.body.ends_at_close

    def scan(self, data: bytes) -> int:
        stream = self._stream
        count = stream.scan(data)
        self.length += count
        self.finished = stream.body.finished or bool(self.length and stream.is_between_events)
        return count
