"""Where an HTTP/1.1 message ends. h11 decides; what parsers disagree about is refused.

Each message gets a parser of its own, because the spec, not h11, says what may come next.
"""

import re
from collections.abc import Callable
from typing import Any

import h11

from pstwisted.monitor.message import Body, FramingError

_LONGEST_CHUNK_LINE = 64 * 1024


def _next_event(parser: h11.Connection) -> Any:
    try:
        return parser.next_event()
    except (h11.ProtocolError, ValueError) as error:
        # h11 quotes the offending bytes, which may be a credential.
        raise FramingError(re.split(r""":|\bb['"]|bytearray""", str(error))[0].strip()) from None


def _new_parser(request: h11.Request | None, is_response: bool) -> h11.Connection:
    parser = h11.Connection(h11.CLIENT if is_response else h11.SERVER, _LONGEST_CHUNK_LINE)
    if is_response:
        headers = [(b"host", b"-")]
        headers += [h for h in (request.headers if request else ()) if h[0] == b"upgrade"]
        method = request.method if request else b"GET"
        parser.send(h11.Request(method=method, target=b"/", headers=headers))
        parser.send(h11.EndOfMessage())
    return parser


class HTTPBody(Body):
    def __init__(self, parser: h11.Connection, restart: Callable[[], h11.Connection]) -> None:
        self._parser = parser
        self._restart = restart
        self._held = 0  # Bytes that the parser has, and has not yet made sense of.

    def scan(self, data: bytes) -> int:
        if len(data) > self._held:
            self._parser.receive_data(data[self._held :])
        while (event := _next_event(self._parser)) is not h11.NEED_DATA:
            if not isinstance(event, h11.Data):
                self.finished = True
                break
            self.length += len(event.data)
        self._held = len(self._parser.trailing_data[0])
        return len(data) - self._held

    def content(self, raw: bytes) -> bytes:
        parser, content = self._restart(), bytearray()
        if raw:
            parser.receive_data(raw)
        while isinstance(event := _next_event(parser), h11.Data):
            content += event.data
        return bytes(content)


def parse_head(
    head: bytes, is_response: bool, request: h11.Request | None = None
) -> tuple[Any, HTTPBody]:
    """h11's event for a whole head, and the body behind it, which may be empty."""
    if head.count(b"\r\n") not in (0, head.count(b"\n")):
        raise FramingError("the head mixes CRLF and bare LF line endings")
    if not is_response and re.search(rb"\n[ \t]", head):
        raise FramingError("a header is folded over lines")

    def start() -> tuple[h11.Connection, Any]:
        parser = _new_parser(request, is_response)
        parser.receive_data(head)
        return parser, _next_event(parser)

    parser, event = start()
    if event is h11.NEED_DATA or not event.http_version.startswith(b"1."):
        raise FramingError("this is not HTTP/1")
    names = {name for name, _ in event.headers}
    if b"transfer-encoding" in names:
        if b"content-length" in names:
            raise FramingError("both Transfer-Encoding and Content-Length give the length")
        if event.http_version == b"1.0":
            raise FramingError("HTTP/1.0 has no Transfer-Encoding")
    body = HTTPBody(parser, lambda: start()[0])
    body.ends_at_close = is_response and not names & {b"transfer-encoding", b"content-length"}
    return event, body
