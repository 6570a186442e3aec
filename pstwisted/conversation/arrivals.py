"""When each of a party's messages came, which may be long before it is judged."""

from collections import deque
from collections.abc import Callable
from typing import Any

from pstwisted.managers.reader import Reader
from pstwisted.monitor.message import Message

#: Past so many reads that wait, the latest ones count as one.
_MOST = 1024


class Arrivals:
    def __init__(
        self, reader: Reader, poll: Callable[[], Message | None], now: Callable[[], float | None]
    ) -> None:
        self._reader, self._poll, self._now, self._fed = reader, poll, now, 0
        #: For each read: how many bytes had come with it, and when.
        self._reads: deque[tuple[int, float | None]] = deque()

    def feed(self, feed: Callable[[Any], None], data: bytes | Message) -> None:
        if isinstance(data, Message):  # From a party on channels.
            data._came = self._now()
            feed(data)
            return
        self._drop_read()
        if len(self._reads) >= _MOST:
            self._reads.pop()
        self._fed += len(data)
        self._reads.append((self._fed, self._now()))
        feed(data)

    def poll(self) -> Message | None:
        message = self._poll()
        self._drop_read()
        if message and message._came is None and self._reads:
            message._came = self._reads[0][1]
        return message

    def _drop_read(self) -> None:
        """Keep the read that had the last byte which has left the reader."""
        left = self._fed - self._reader.size
        while self._reads and self._reads[0][0] < left:
            self._reads.popleft()
