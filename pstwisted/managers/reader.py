"""The buffer beneath every manager: it keeps a party's bytes, and hands them out line by line.

Bytes wait here until the judge asks for the next message. Each leaves once, and in order, as part
of a message's ``raw`` or of its body. There is no I/O here.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any

from twisted.protocols.basic import LineReceiver

from pstwisted.language.directives import Party
from pstwisted.monitor.limits import Limits
from pstwisted.monitor.message import (
    Body,
    FramingError,
    LazyPayload,
    LimitExceeded,
    Message,
    Payload,
    PlainTextExpected,
    compact_id,
)

#: How much is offered at once to a body or to ``rawDataReceived``.
_WINDOW = 128 * 1024
_TLS_RECORD = (b"\x16\x03\0", b"\x16\x03\x01", b"\x16\x03\x02", b"\x16\x03\x03")


class MessageReader(LineReceiver):
    #: With this default, a bare LF ends a line too.
    delimiter = b"\r\n"
    #: The longest line, with its ending.
    MAX_LENGTH = 64 * 1024

    #: The party whose bytes these are.
    party: Party = "client"
    limits = Limits()
    #: The bytes being parsed. It is empty only when nothing at all is waiting.
    pending = b""
    #: How far they have been parsed, and the message that this has just given.
    parsed = 0
    delivered: Message | None = None
    #: The body that is being read.
    body: Body | None = None
    #: All that has arrived has been looked at, and only the party can complete it.
    starved = False
    #: The party has sent its last byte; ``reset`` says that its connection broke.
    eof = reset = False
    #: What it holds cannot be framed until the other party has spoken.
    on_hold = False
    #: How many more bytes ``rawDataReceived`` needs, if it has said so with `expect`.
    _expected = 0

    _start = 0  # Where the current message starts in ``pending``.
    _backlog: bytearray | None = None  # What arrived since.
    _searched = 0  # How much of the backlog is known to hold no line's end.
    _mark = b"\n"
    _has_spoken = False
    _fault: FramingError | None = None

    # For subclasses

    def deliver(
        self,
        labels: str | tuple[str, ...],
        payload: Payload | LazyPayload = (),
        *,
        body: Body | None = None,
        secret: bool = False,
        id: Hashable = None,
        answers: bool | None = None,
    ) -> Message:
        """Declare that the lines since the last message make a message.

        An ``id`` pairs a request with its answer. ``answers`` says which this is, if known.
        """
        if self.delivered:
            raise RuntimeError("deliver() was called twice for the same bytes")
        message = self.delivered = Message(labels, payload)
        message.body, message.secret = body, secret
        if id is not None:
            message.id, message.answers = compact_id(id), answers
        return message

    def lines_so_far(self) -> bytes:
        """The bytes read since the last message, up to the end of the current line."""
        return self.pending[self._start : self.parsed]

    def expect(self, count: int) -> None:
        """Give so many bytes to ``rawDataReceived`` in one piece, then go back to lines."""
        if count > self.MAX_LENGTH:
            raise LimitExceeded(self.party, "max-line")
        self._expected, self.line_mode = count, 0

    def skip(self, lines: re.Pattern[bytes]) -> re.Match[bytes] | None:
        """Take the next lines as read, if they match, have all come, and are within the limits."""
        most, other = self.MAX_LENGTH, self.limits.max_message
        found = lines.match(
            self.pending, self.parsed, self._start + (most if most < other else other)
        )
        if found:
            self.parsed = found.end()
        return found

    def peek(self, count: int) -> bytes:
        """The first held bytes."""
        head = self.pending[self._start : self._start + count]
        return head + self._backlog[: count - len(head)] if self._backlog else head

    # LineReceiver's own API

    def dataReceived(self, data: bytes) -> None:
        if not self.pending:
            self.pending = data
        elif self._backlog is None:
            self._backlog, self._searched = bytearray(data), 0
        else:
            self._backlog += data
        self.starved = False

    def setLineMode(self, extra: bytes = b"") -> None:
        """Go back to lines. ``extra`` is the unused end of what ``rawDataReceived`` was given."""
        self.line_mode = 1
        self.parsed -= len(extra)

    def clearLineBuffer(self) -> bytes:
        return self.take(self.held) if self.pending else b""

    def lineLengthExceeded(self, line: bytes) -> Any:
        raise LimitExceeded(self.party, "max-line")

    # For the judge

    @property
    def held(self) -> int:
        """How many bytes have arrived and not been handed out."""
        return len(self.pending) - self._start + len(self._backlog or b"")

    @property
    def buffered(self) -> int:
        """The memory that they take."""
        return len(self.pending) + len(self._backlog or b"")

    @property
    def needs_more(self) -> bool:
        """Whether nothing but more of the party's bytes can move what it holds."""
        return self.starved and not (self.on_hold or (self.body and self.body.awaits_go_ahead))

    def take(self, count: int) -> bytes:
        """Remove the first held bytes."""
        if self._start + count > len(self.pending):
            self._refill()
        end = self._start + count
        taken = self.pending[self._start : end]
        self.starved = False
        if end < len(self.pending):
            self._start = self.parsed = end
        else:
            self.pending = bytes(self._backlog or b"")
            self._start = self.parsed = 0
            self._backlog = None
        return taken

    def discard(self) -> int:
        """Drop what has been read since the last message. The result is its size."""
        return len(self.take(self.parsed - self._start))

    def _refill(self) -> bool:
        """Put the backlog behind what is pending. False says that only the party can add more."""
        if not self._backlog:
            self.starved = True
            return False
        self.pending = self.pending[self._start :] + self._backlog
        self.parsed -= self._start
        self._start, self._backlog = 0, None
        return True

    def poll(self) -> Message | None:
        """The next message, if all of its head has arrived."""
        while pending := self.pending:
            at = self.parsed
            if self.line_mode:
                if not self._has_spoken and pending.startswith(_TLS_RECORD):
                    raise PlainTextExpected
                end = pending.find(self._mark, at)
                if end < 0:
                    if len(pending) - at >= self.MAX_LENGTH:
                        self._read_long_line()
                        continue
                    if self._has_line(len(pending) - at) and self._refill():
                        continue
                    self.starved = True
                    return None
                if end + len(self._mark) - at > self.MAX_LENGTH:
                    self._read_long_line()
                    continue
                self.parsed = end + len(self._mark)
                if end > at and pending[end - 1] == 13 and self.delimiter == b"\r\n":
                    end -= 1
                self.lineReceived(pending[at:end])  # type: ignore[no-untyped-call]
            elif self._expected:
                if at + self._expected > len(pending) + len(self._backlog or b""):
                    self.starved = True
                    return None
                if at + self._expected > len(pending) and self._refill():
                    continue
                self.parsed, self._expected, self.line_mode = at + self._expected, 0, 1
                self.rawDataReceived(pending[at : self.parsed])  # type: ignore[no-untyped-call]
                at = self._start  # ``expect`` has applied its own limit.
            elif at < len(pending):
                self.parsed = len(pending) if len(pending) < at + _WINDOW else at + _WINDOW
                self.rawDataReceived(pending[at : self.parsed])  # type: ignore[no-untyped-call]
            elif self._refill():
                continue
            else:
                return None
            size = self.parsed - self._start
            if at > self._start and size > self.limits.max_message:
                raise LimitExceeded(self.party, "max-message")
            if message := self.delivered:
                return self.complete(message)
        return None

    def complete(self, message: Message) -> Message:
        """Give the message that was delivered its bytes."""
        self.delivered, self._has_spoken, size = None, True, self.parsed - self._start
        if body := message.body:
            # What has arrived of the body goes with its head, so that both leave in one write.
            body.offset = size
            try:
                size += body.scan(self.pending[self.parsed : self.parsed + _WINDOW])
            except FramingError as fault:
                self._fault = fault  # The head is judged first, as if it had come alone.
            if not body.finished:
                self.body = body
        if size == len(self.pending) and not self._backlog:
            message.raw, self.pending, self.parsed = self.pending, b"", 0
        else:
            message.raw = self.take(size)
        return message

    def _has_line(self, begun: int) -> bool:
        """Whether the backlog may end a line. Joining it at every read would be quadratic."""
        backlog = self._backlog
        if not backlog or begun < 3 or begun + len(backlog) >= self.MAX_LENGTH:
            return bool(backlog)
        found, self._searched = backlog.find(self._mark[-1], self._searched), len(backlog)
        return found >= 0

    def _read_long_line(self) -> None:
        """A line is over the limit. A manager that can do without it goes into raw mode here."""
        self.lineLengthExceeded(self.peek(self.MAX_LENGTH))
        raise LimitExceeded(self.party, "max-line")

    def poll_body(self) -> bytes | None:
        """More of the body, if any can go on. ``body`` becomes None at its end."""
        body = self.body
        assert body is not None
        if self._fault:
            raise self._fault
        while self.pending:
            count = body.scan(self.pending[self._start : self._start + _WINDOW])
            if body.finished:
                self.body = None
            if count or body.finished:
                return self.take(count)
            if not self._refill():
                return None
        if self.eof and body.ends_at_close and not self.reset:
            body.finished, self.body = True, None
            return b""
        return None
