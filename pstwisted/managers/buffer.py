"""One party's bytes, from their arrival until they may go on. There is no I/O here.

Each byte leaves once, and in order. Inside a carrier, the bytes that are parsed are the inner
ones, and those that leave are the outer ones that held them.
"""

from __future__ import annotations

from dataclasses import dataclass

from pstwisted.managers.carriers import Carrier, CarrierStack


@dataclass(slots=True, eq=False, repr=False, kw_only=True)
class Buffer:
    #: The bytes being parsed. Outside a carrier, it is empty only when nothing is held.
    pending: bytes = b""
    #: Where the current message starts in them, and how far they have been parsed.
    _start: int = 0
    parsed: int = 0
    #: What has arrived since, and how much of that is known to hold no line's end.
    _backlog: bytearray | None = None
    _searched: int = 0
    #: The size of ``pending``, if that is one whole read and nothing else is held; or -1.
    _lone_read: int = -1
    #: All that has arrived has been looked at, and only the party can complete it.
    needs_bytes: bool = False
    carriers: CarrierStack | None = None

    def feed(self, data: bytes) -> None:
        if self.carriers is not None:
            self.carriers.feed(data)
        elif self.pending:
            self._append(data)
        else:
            self.pending, self._lone_read = data, len(data)
        self.needs_bytes = False

    def enter(self, carrier: Carrier) -> None:
        """All that follows the bytes parsed so far is that carrier's."""
        carrier.feed(self.pending[self.parsed :] + (self._backlog or b""))
        self.pending, self._backlog = self.pending[self._start : self.parsed], None
        self._start, self.parsed, self._lone_read = 0, len(self.pending), -1
        self.carriers = self.carriers or CarrierStack()
        self.carriers.push(carrier, after=self.parsed)

    @property
    def size(self) -> int:
        """How many bytes have arrived and not left."""
        if self.carriers:
            return self.carriers.held
        return len(self.pending) - self._start + len(self._backlog or b"")

    @property
    def memory(self) -> int:
        carried = self.carriers.memory if self.carriers else 0
        return len(self.pending) + len(self._backlog or b"") + carried

    def peek(self, count: int) -> bytes:
        head = self.pending[self._start : self._start + count]
        return head + self._backlog[: count - len(head)] if self._backlog else head

    def parsed_so_far(self) -> bytes:
        return self.pending[self._start : self.parsed]

    def discard(self) -> int:
        """Drop what has been parsed since the last message. The result is its size."""
        return len(self.take(self.parsed - self._start))

    def take(self, count: int) -> bytes:
        """Remove so many of the first bytes in ``pending``, and give those that stand for them."""
        end = self._start + count
        taken = self.pending[self._start : end]
        if end < len(self.pending):
            self._start = self.parsed = end
        else:
            self.pending, self._backlog = bytes(self._backlog or b""), None
            self._start = self.parsed = 0
        self.needs_bytes, self._lone_read = False, -1
        return self.carriers.release(taken) if self.carriers else taken

    def take_all(self) -> bytes:
        rest = self.carriers.take_all() if self.carriers else self.peek(self.size)
        self.pending, self._backlog, self._start, self.parsed = b"", None, 0, 0
        return rest

    def _append(self, data: bytes) -> None:
        self._lone_read = -1
        if self._backlog is None:
            self._backlog, self._searched = bytearray(data), 0
        else:
            self._backlog += data

    def _refill(self, least: int = 1, or_byte: int | None = None) -> bool:
        """Put more behind ``pending``, once there is that much or that byte. False: not yet.

        Joining them at every read would take quadratic time.
        """
        while True:
            if backlog := self._backlog:
                if len(backlog) >= least or (
                    or_byte is not None and or_byte in backlog[self._searched :]
                ):
                    break
                self._searched = len(backlog)
            if not (self.carriers and (inner := self.carriers.read())):
                self.needs_bytes = True
                return False
            self._append(inner)
        self.pending = self.pending[self._start :] + backlog
        self.parsed -= self._start
        self._start, self._backlog = 0, None
        return True
