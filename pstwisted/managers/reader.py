"""The judge's side of a manager: it shows the manager one party's lines, and gives out messages.

Bytes wait here until the judge asks for the next message. Each leaves as part of a message's
``raw`` or of its body.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from pstwisted.managers.buffer import Buffer
from pstwisted.monitor.message import (
    Body,
    ConversationClosed,
    FramingError,
    LazyPayload,
    LimitExceeded,
    Message,
    Payload,
    PlainTextExpected,
)

#: How much is offered at once to a body or to ``rawDataReceived``.
_WINDOW = 128 * 1024
_TLS_RECORD = (b"\x16\x03\0", b"\x16\x03\x01", b"\x16\x03\x02", b"\x16\x03\x03")
#: It makes an instance without running its ``__init__``, which is slow to call.
_new = object.__new__


@dataclass(slots=True, eq=False, repr=False)
class Reader(Buffer):
    manager: Any
    #: What ends a line, and what may stand before that without being part of the line.
    delimiter: bytes = b"\n"
    padding: bytes = b"\r"
    #: The message that the manager has just made, and the body that is being read.
    delivered: Message | None = None
    body: Body | None = None
    #: Messages that have been read and could not be judged yet, the next one last.
    unjudged: list[Message] = field(default_factory=list)
    #: How many of the bytes that it holds came before the other party had finished.
    early: int = 0
    #: What it holds cannot be framed until the other party has spoken.
    on_hold: bool = False
    has_spoken: bool = False
    #: The party has sent its last byte; ``reset`` says that its connection broke.
    eof: bool = False
    reset: bool = False
    #: What `receive` gave, until it fires.
    waiter: Deferred[Message] | None = None
    _expected: int = 0
    _body_fault: FramingError | None = None

    def poll(self) -> Message | None:
        """The next message, if all of its head has arrived."""
        if self.unjudged:
            return self.unjudged.pop()
        manager = self.manager
        while not self.on_hold:
            pending, at = self.pending, self.parsed
            if not manager.line_mode:
                if not self._show_bytes():
                    break
            elif not self.has_spoken and pending.startswith(_TLS_RECORD):
                raise PlainTextExpected
            else:
                end = pending.find(self.delimiter, at, at + manager.MAX_LENGTH)
                if end < 0:
                    if self._find_line():
                        continue
                    break
                self.parsed = end + len(self.delimiter)
                manager.lineReceived(pending[at:end].removesuffix(self.padding))
                if at > self._start:
                    self._check_size()
            if (message := self.delivered) is not None:
                self.delivered, self.has_spoken = None, True
                if self.parsed == self._lone_read and message.body is None:
                    message.raw, self.pending, self.parsed = pending, b"", 0
                else:
                    self._cut(message)
                return message
        if self.carriers:
            self._release_empty()
        return None

    def poll_body(self) -> bytes | None:
        """More of the body, if any can go on. ``body`` becomes None at its end."""
        body = self.body
        assert body is not None
        if self._body_fault:
            raise self._body_fault
        while self.pending or self._refill():
            count = body.scan(self.pending[self._start : self._start + _WINDOW])
            if body.finished:
                self.body = None
            if count or body.finished:
                chunk = self.take(count)
                if self.carriers and (fault := self.carriers.fault):
                    raise FramingError(fault)
                return chunk
            if (self.carriers and body.awaits_go_ahead) or not self._refill():
                break
        if self.carriers:
            self._release_empty()
        if self.eof and body.ends_at_close and not (self.reset or self.pending):
            body.finished, self.body = True, None
            return b""
        return None

    def _find_line(self) -> bool:
        """``pending`` has no whole line within the limit. True says that it is worth a new look."""
        begun, most = len(self.pending) - self.parsed, self.manager.MAX_LENGTH
        if begun >= most:
            self.manager._read_long_line()
            return True
        return self._refill(1 if begun < 3 else most - begun, self.delimiter[-1])

    def _show_bytes(self) -> bool:
        """Call ``rawDataReceived``, if there is enough for it."""
        count = self._expected
        if (lacking := self.parsed + (count or 1) - len(self.pending)) > 0:
            return self._refill(lacking)
        at, is_first = self.parsed, self.parsed == self._start
        self.parsed = min(len(self.pending), at + (count or _WINDOW))
        if count:
            self._expected, self.manager.line_mode = 0, 1
        self.manager.rawDataReceived(self.pending[at : self.parsed])
        if not (count or is_first):
            self._check_size()
        return True

    def _check_size(self) -> None:
        if self.parsed - self._start > self.manager.limits.max_message:
            raise LimitExceeded(self.manager.party, "max-message")

    def _cut(self, message: Message) -> None:
        """Give the message its bytes. What has come of its body goes with them, in one write."""
        size = self.parsed - self._start
        if body := message.body:
            body.offset = size
            try:
                size += body.scan(self.pending[self.parsed : self.parsed + _WINDOW])
            except FramingError as fault:
                self._body_fault = fault  # The head is judged first, as if it had come alone.
            if not body.finished:
                self.body = body
        if self.carriers and message.quote is None:
            message.quote = self.parsed_so_far().partition(b"\n")[0].rstrip(b"\r")
        message.raw = self.take(size)
        if self.early > 0:
            message.early = True
            self.early -= len(message.raw or b" ")
        if self.carriers:
            message.fault = self.carriers.fault or message.fault

    def _release_empty(self) -> None:
        """Pass on outer bytes that hold nothing, such as the end of a flush."""
        assert self.carriers
        if not self.pending:
            self._refill()
        if not self.unjudged and (empty := self.carriers.release(b"")):
            self.manager.peer.write(empty)
        if self.needs_bytes and self.carriers.held > 2 * self.manager.MAX_LENGTH + _WINDOW // 2:
            raise LimitExceeded(self.manager.party, "max-line")

    # For managers

    def deliver(
        self, labels: tuple[str, ...], payload: Payload | LazyPayload, given: frozenset[str] | None
    ) -> Message:
        """The lines since the last message make one. ``given`` is what its payload surely has."""
        if self.delivered is not None:
            raise RuntimeError("deliver() was called twice for the same bytes")
        message = self.delivered = _new(Message)
        message.labels, message.payload, message._given = labels, payload, given
        # Every step reads these, and Python finds an instance's attributes fastest.
        message.body = message.id = message.fault = message._control = None
        return message

    def expect(self, count: int) -> None:
        """Give so many bytes to ``rawDataReceived`` in one piece, then go back to lines."""
        if count > self.manager.MAX_LENGTH:
            raise LimitExceeded(self.manager.party, "max-line")
        self._expected, self.manager.line_mode = count, 0

    def skip(self, lines: re.Pattern[bytes]) -> re.Match[bytes] | None:
        """Take the next lines as read, if they match, have all come, and are within the limits."""
        most, other = self.manager.MAX_LENGTH, self.manager.limits.max_message
        end = self._start + (most if most < other else other)
        if found := lines.match(self.pending, self.parsed, end):
            self.parsed = found.end()
        return found

    def read_again_later(self) -> None:
        """Put back the lines of the current message, and go on hold."""
        self.parsed, self.on_hold = self._start, True

    def receive(self) -> Deferred[Message]:
        """`poll`, for a manager that overrides its ``receive``."""
        waiter = self.waiter = Deferred(lambda _: setattr(self, "waiter", None))
        self.serve()
        return waiter

    def serve(self) -> None:
        """Fire the Deferred of `receive`, if its message has come or never will."""
        waiter = self.waiter
        if waiter is None:
            return
        try:
            message = self.poll()
            if message is None and self.is_exhausted:
                raise ConversationClosed(f"the {self.manager.party} has closed")
        except Exception:
            self.waiter = None
            waiter.errback(Failure())
        else:
            if message:
                self.waiter = None
                waiter.callback(message)

    # For the link

    def mark_early(self) -> None:
        """What it holds now has come before the other party had finished."""
        self.early, self._lone_read = self.size, -1

    def close(self, reset: bool) -> None:
        if not self.eof:
            self.needs_bytes = False  # A body may end here, so it needs a new look.
        self.eof, self.reset = True, reset

    @property
    def holds_any(self) -> bool:
        """Whether any of the party's bytes, or messages, wait to be judged."""
        return bool(self.unjudged or (self.carriers.held if self.carriers else self.pending))

    @property
    def needs_more(self) -> bool:
        """Whether nothing but more of the party's bytes can move what it holds."""
        return self.needs_bytes and not (self.on_hold or (self.body and self.body.awaits_go_ahead))

    @property
    def is_exhausted(self) -> bool:
        """The party has closed, and no further message can be made of what it sent."""
        return self.eof and self.needs_bytes

    def drain(self) -> bytes:
        """Remove the bytes that wait to be judged."""
        raws = [message.raw or b"" for message in reversed(self.unjudged)]
        self.unjudged = []
        return b"".join(raws) + self.take_all()
