"""A raw deflate stream (RFC 1951) as a carrier. There is no I/O here.

The stream is inflated twice. One inflater runs ahead, for the reader. The other has seen exactly
the bytes that were released, so it shows what their receiver can make of them. A release may end
at any byte, so a message need not wait for the others that were flushed with it.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from pstwisted.monitor.message import FramingError

if TYPE_CHECKING:
    from zlib import _Decompress

#: The most that one `DeflateCarrier.read` takes in, and gives out.
_MOST_IN, _MOST_OUT = 4096, 64 * 1024
#: About what the two inflaters take, with their windows.
_INFLATERS = 80 * 1024


def _inflate(inflater: _Decompress, data: bytes | bytearray, most: int = 0) -> bytes:
    try:
        return inflater.decompress(data, most)
    except zlib.error:
        raise FramingError("its deflate stream is damaged") from None


class DeflateCarrier:
    def __init__(
        self, is_inert: Callable[[bytes], bool], fault: Callable[[], str | None] = lambda: None
    ) -> None:
        """One byte can hold both the end of what was judged and the start of what was not.

        That byte is released only if ``is_inert`` says that no receiver acts on such a start.
        Otherwise it has to wait, and ``fault`` says why that is wrong, if it is.
        """
        self._is_inert, self._fault = is_inert, fault
        self._ahead, self._released = zlib.decompressobj(-15), zlib.decompressobj(-15)
        #: What has been fed and not released, and how much of it has been inflated.
        self._outer, self._taken = bytearray(), 0
        #: Inner bytes that have been judged and not released; below 0 if some went ahead.
        self._due = 0

    @property
    def held(self) -> int:
        return len(self._outer)

    @property
    def memory(self) -> int:
        return len(self._outer) + _INFLATERS

    @property
    def is_behind(self) -> bool:
        """Whether some of what was judged cannot be released without what follows it."""
        return self._due > 0

    @property
    def fault(self) -> str | None:
        return self._fault() if self.is_behind else None

    def feed(self, outer: bytes) -> None:
        self._outer += outer

    def read(self) -> bytes:
        while True:
            piece = self._outer[self._taken : self._taken + _MOST_IN]
            if self._ahead.eof:
                if piece:
                    raise FramingError("bytes follow the end of its deflate stream")
                return b""
            inner = _inflate(self._ahead, piece, _MOST_OUT)
            left = self._ahead.unused_data or self._ahead.unconsumed_tail
            self._taken += len(piece) - len(left)
            if inner or not piece:
                return inner

    def release(self, count: int) -> bytes:
        self._due += count
        if self._due < 0 or not self._taken:
            return b""
        # Bisect. The first ``low`` bytes hold only what is due, and the first ``high`` hold more.
        low, high, middle = 0, self._taken + 1, self._taken
        while low < middle:
            trial = self._released.copy()
            size = len(_inflate(trial, self._outer[low:middle], self._due + 1))
            if size <= self._due:
                low, self._released, self._due = middle, trial, self._due - size
            else:
                high = max(low + 1, middle - len(trial.unconsumed_tail))
            middle = (low + high) // 2
        if self._due and low < self._taken:
            trial = self._released.copy()
            inner = _inflate(trial, self._outer[low : low + 1])
            if self._is_inert(inner[self._due :]):
                low, self._released, self._due = low + 1, trial, self._due - len(inner)
        outer = bytes(self._outer[:low])
        del self._outer[:low]
        self._taken -= low
        return outer

    def take_all(self) -> bytes:
        outer, self._outer, self._taken = self._outer, bytearray(), 0
        return bytes(outer)

    def last_words(self, inner: bytes) -> bytes | None:
        """Bytes that say this after what was released, if that ends where a block may start."""
        block = struct.pack("<BHH", 0, len(inner), len(inner) ^ 0xFFFF) + inner
        try:
            fits = not self._due and _inflate(self._released.copy(), block) == inner
        except FramingError:
            return None
        return block if fits else None
