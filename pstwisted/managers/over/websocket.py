"""WebSocket (RFC 6455) with permessage-deflate (RFC 7692), read a whole message at a time."""

import zlib
from typing import Any

from wsproto.extensions import Extension
from wsproto.frame_protocol import CloseReason, FrameProtocol, Opcode, ParseFailed, RsvBits

from pstwisted.language.directives import Party
from pstwisted.managers.http.head import Head
from pstwisted.managers.http.keys import values_of
from pstwisted.monitor.message import Body, FramingError, LimitExceeded

_FLUSH = b"\0\0\xff\xff"


class _Inflating(Extension):
    """wsproto's own has no bound, and loses its place at a ping between two fragments."""

    name = "permessage-deflate"

    def __init__(self, party: Party, longest: int, keeps_context: bool) -> None:
        self._party, self._longest, self.keeps_context = party, longest, keeps_context
        self._inflater = zlib.decompressobj(-15)
        self.is_compressed = self._is_control = False
        self._size = 0

    def enabled(self) -> bool:
        return True

    def offer(self) -> bool:
        return False

    def frame_inbound_header(
        self, proto: Any, opcode: Opcode, rsv: RsvBits, payload_length: int
    ) -> RsvBits:
        self._is_control, is_first = opcode.iscontrol(), opcode in (Opcode.TEXT, Opcode.BINARY)
        if is_first:
            self.is_compressed, self._size = rsv.rsv1, 0
        return RsvBits(is_first, False, False)

    def frame_inbound_payload_data(self, proto: Any, data: bytes) -> bytes | CloseReason:
        if self._is_control or not self.is_compressed:
            return data
        try:
            content = self._inflater.decompress(data, self._longest + 1 - self._size)
        except zlib.error:
            return CloseReason.INVALID_FRAME_PAYLOAD_DATA
        self._size += len(content)
        if self._size > self._longest:
            raise LimitExceeded(self._party, "max-line")
        # Receivers differ in whether they read on after a final block.
        is_clear = self._inflater.unused_data.removesuffix(_FLUSH) in (b"", b"\0")
        return content if is_clear else CloseReason.INVALID_FRAME_PAYLOAD_DATA

    def frame_inbound_complete(self, proto: Any, fin: bool) -> bytes | CloseReason | None:
        if self._is_control or not (fin and self.is_compressed):
            return None
        rest = self.frame_inbound_payload_data(proto, _FLUSH)
        if self._inflater.eof or not self.keeps_context:
            self._inflater = zlib.decompressobj(-15)
        return rest


class Socket:
    """One party's frames, after the response with that head."""

    def __init__(self, party: Party, response: Head, longest: int) -> None:
        agreed = b",".join(values_of(response, "sec-websocket-extensions")).lower()
        if b"," in agreed or agreed.partition(b";")[0].strip() not in (b"", b"permessage-deflate"):
            raise FramingError("the WebSocket has an extension besides permessage-deflate")
        keeps_context = b"%s_no_context_takeover" % party.encode() not in agreed
        self._inflating = _Inflating(party, longest, keeps_context) if agreed.strip() else None
        self.frames = FrameProtocol(party == "server", [*filter(None, [self._inflating])])
        self.party, self.longest = party, longest
        self.has_closed = False

    @property
    def builds_on_context(self) -> bool:
        """Whether the latest message is compressed, and later ones may refer to it."""
        inflating = self._inflating
        return bool(inflating and inflating.is_compressed and inflating.keeps_context)


def frame(to: Party, content: bytes, is_text: bool = True) -> bytes:
    sending = FrameProtocol(to == "server", [])
    return bytes(sending.send_data(content.decode() if is_text else content))


def close_frame(to: Party, code: int, reason: str) -> bytes:
    return bytes(FrameProtocol(to == "server", []).close(code, reason))


class Frames(Body):
    """The next message, with any control frames between its fragments; or a control frame."""

    def __init__(self, socket: Socket) -> None:
        self._socket, self._left = socket, 0
        self._is_control = self._is_open = False
        #: The message, and the control frames among its fragments as they were.
        self.data, self.controls, self.is_text = bytearray(), bytearray(), True

    def scan(self, data: bytes) -> int:
        at = 0
        if self._socket.has_closed:
            raise FramingError("a frame follows the WebSocket's close")
        while at < len(data) and not self.finished:
            if not self._left:
                self._left, self._is_control = _frame_size(data[at : at + 10]), bool(data[at] & 8)
                if self._left > self._socket.longest + 14:
                    raise LimitExceeded(self._socket.party, "max-line")
                if not self._left:
                    break
            piece = data[at : at + self._left]
            at, self._left = at + len(piece), self._left - len(piece)
            self._read(piece)
        self.length += at
        return at

    def _read(self, piece: bytes) -> None:
        socket = self._socket
        socket.frames.receive_bytes(piece)
        self.controls += piece if self._is_control else b""
        try:
            for each in socket.frames.received_frames():
                if each.opcode.iscontrol():
                    socket.has_closed = each.opcode is Opcode.CLOSE
                    self.finished = not self._is_open
                    continue
                assert not isinstance(each.payload, tuple)
                self.is_text = isinstance(each.payload, str)
                self.data += (
                    each.payload.encode() if isinstance(each.payload, str) else each.payload
                )
                self._is_open, self.finished = True, each.message_finished
        except ParseFailed as error:
            raise FramingError(f"a WebSocket frame is invalid (close code {error.code})") from None
        if len(self.data) > socket.longest:
            raise LimitExceeded(socket.party, "max-line")
        self.finished |= socket.has_closed


def _frame_size(start: bytes) -> int:
    """With its header; 0 if too little of that has come."""
    if len(start) < 2:
        return 0
    short = start[1] & 127
    more = {126: 2, 127: 8}.get(short, 0)
    if len(start) < 2 + more:
        return 0
    size = int.from_bytes(start[2 : 2 + more], "big") if more else short
    return 2 + more + 4 * (start[1] >> 7) + size
