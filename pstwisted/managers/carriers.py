"""Carriers: a protocol's bytes inside another framing, such as a deflate stream.

The judge sees only the outer bytes. They wait in the manager's buffer as any others do, and a
message's ``raw`` is those that may go on if it passes. The lines are read from a second buffer,
which is given inner bytes only when it has run out.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

from pstwisted.managers.base import ConnectionManager
from pstwisted.managers.reader import MessageReader
from pstwisted.monitor.message import LimitExceeded, Message

_T = TypeVar("_T")
_PIECE = 64 * 1024


class Carrier(Protocol):
    """One party's outer bytes. A fault in them is a `FramingError`."""

    @property
    def held(self) -> int:
        """How many outer bytes have been fed and not released."""

    @property
    def buffered(self) -> int:
        """The memory that it takes."""

    @property
    def is_behind(self) -> bool:
        """Whether some of what was judged cannot be released without what follows it."""

    def feed(self, outer: bytes) -> None: ...

    def read(self) -> bytes:
        """A bounded piece of the inner bytes. It is empty if more must be fed first."""

    def release(self, count: int) -> bytes:
        """So many more inner bytes have been judged. The result is the outer ones that may go."""

    def last_words(self, inner: bytes) -> bytes | None:
        """Outer bytes that say this after what was released, if any can. Nothing may follow."""


class _InnerReader(MessageReader):
    """The inner bytes. Their lines go to the manager, as the outer ones did."""

    _has_spoken = True

    def __init__(self, manager: ConnectionManager, carrier: Carrier) -> None:
        self._manager, self.carrier = manager, carrier
        self.party, self.limits, self.MAX_LENGTH = manager.party, manager.limits, manager.MAX_LENGTH

    def lineReceived(self, line: bytes) -> None:
        self._manager.lineReceived(line)  # type: ignore[no-untyped-call]
        self.delivered, self._manager.delivered = self._manager.delivered, None

    def rawDataReceived(self, data: bytes) -> None:
        self._manager.rawDataReceived(data)  # type: ignore[no-untyped-call]
        self.delivered, self._manager.delivered = self._manager.delivered, None


class CarriedManager(ConnectionManager):
    """A manager whose party may go on inside a carrier."""

    _inner: _InnerReader | None = None

    @property
    def _reader(self) -> MessageReader:
        """The buffer from which lines are being read."""
        return self._inner or self

    def _enter_carrier(self, carrier: Carrier) -> None:
        """All that has not been handed out is the carrier's."""
        self._inner, self.line_mode = _InnerReader(self, carrier), 0

    @property
    def buffered(self) -> int:
        inner = self._inner
        return super().buffered + (inner.buffered + inner.carrier.buffered if inner else 0)

    def clearLineBuffer(self) -> bytes:
        if self._inner:
            self._inner.clearLineBuffer()
        return super().clearLineBuffer()

    def poll(self) -> Message | None:
        inner = self._inner
        if inner is None:
            return super().poll()
        inner.body = None
        message = self._read_inner(inner, inner.poll)
        if message:
            message.quote = message.first_line()
            message.raw, self.body = self._release(inner, len(message.raw or b"")), inner.body
        return message

    def poll_body(self) -> bytes | None:
        inner = self._inner
        if inner is None:
            return super().poll_body()
        chunk = self._read_inner(inner, inner.poll_body)
        self.body = inner.body
        return None if chunk is None else self._release(inner, len(chunk))

    def _read_inner(self, inner: _InnerReader, poll: Callable[[], _T | None]) -> _T | None:
        carrier, is_starved = inner.carrier, False
        while not is_starved:
            if not inner.on_hold and (found := poll()) is not None:
                return found
            if inner.held and (inner.on_hold or (inner.body and inner.body.awaits_go_ahead)):
                break
            if data := carrier.read():
                inner.dataReceived(data)
            elif data := self._piece_at(carrier.held):
                carrier.feed(data)
            else:
                is_starved = True
        # The end of a flush, for one, holds nothing, and may come after its message has gone.
        if empty := self._release(inner, 0):
            self.peer.outlet.write(empty)
        if is_starved and carrier.held > 2 * self.MAX_LENGTH + _PIECE:
            raise LimitExceeded(self.party, "max-line")
        self.starved = is_starved
        return None

    def _piece_at(self, offset: int) -> bytes:
        """Some of the held bytes, from that one on."""
        start = self._start + offset
        if start < len(self.pending) or not self._backlog:
            return self.pending[start : start + _PIECE]
        start -= len(self.pending)
        return bytes(self._backlog[start : start + _PIECE])

    def _release(self, inner: _InnerReader, count: int) -> bytes:
        outer = inner.carrier.release(count)
        if outer:
            self.take(len(outer))
        return outer
