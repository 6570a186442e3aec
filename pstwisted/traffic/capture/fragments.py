"""Putting IP fragments together, in bounded memory. Those that come to nothing are counted."""

from collections import Counter, OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass, field

_MOST_HELD, _OVERHEAD = 16 * 1024 * 1024, 400
#: Seconds for which a datagram's other fragments are waited for, as in Linux.
_PATIENCE = 30.0
_INCOMPLETE = "packets with a fragment of an IP datagram whose rest is not in the capture"
_CROWDED = "packets with an IP fragment, since over 16 MB of fragments were waiting"
_CONFLICTING = "packets with IP fragments that contradict each other"


@dataclass(slots=True)
class _Datagram:
    since: float
    #: Hashes of the fragments that were put together under this id. A mirror may repeat them.
    used: frozenset[int] = frozenset()
    #: Each fragment's start, its end, and as much of it as was captured.
    parts: set[tuple[int, int, bytes]] = field(default_factory=set)
    size: int | None = None
    received: int = 0
    held: int = _OVERHEAD

    def is_whole(self) -> bool:
        if self.size is None or self.received < self.size:
            return False
        reach = 0
        for start, end, _ in sorted(self.parts):
            if start > reach:
                return False
            reach = max(reach, end)
        return True

    def joined(self) -> bytes | None:
        """Up to the first byte that the snap length cut off. None if overlapping parts differ."""
        whole = bytearray()
        for start, end, data in sorted(self.parts):
            if end > (self.size or 0) or not data.startswith(whole[start : start + len(data)]):
                return None
            if start <= len(whole):
                whole[start : start + len(data)] = data
        return bytes(whole)


class Fragments:
    def __init__(self, skipped: Counter[str]) -> None:
        self._skipped, self._held = skipped, 0
        self._waiting: OrderedDict[Hashable, _Datagram] = OrderedDict()

    def add(
        self, key: Hashable, time: float, part: tuple[int, int, bytes], is_last: bool
    ) -> tuple[bytes, int, int] | None:
        """Once a datagram is whole: what was captured of it, its size, and its fragments' count."""
        while self._waiting:
            oldest, datagram = next(iter(self._waiting.items()))
            is_late = time - datagram.since > _PATIENCE
            if not is_late and self._held <= _MOST_HELD:
                break
            self._drop(oldest, _INCOMPLETE if is_late else _CROWDED)
        datagram = self._waiting.get(key) or self._open(key, time)
        if part in datagram.parts:
            return None
        datagram.parts.add(part)
        datagram.received += part[1] - part[0]
        datagram.size = part[1] if is_last else datagram.size
        self._charge(datagram, len(part[2]) + _OVERHEAD)
        if not datagram.is_whole():
            if datagram.received > 4 * 0xFFFF or len(datagram.parts) > 0x2000:
                self._drop(key, _CONFLICTING)
            return None
        data = datagram.joined()
        self._drop(key, _CONFLICTING if data is None else None)
        if data is None:
            return None
        after = self._open(key, time)
        after.used = frozenset(map(hash, datagram.parts))
        self._charge(after, 100 * len(after.used))
        return data, datagram.size or 0, len(datagram.parts)

    def finish(self) -> None:
        for key in list(self._waiting):
            self._drop(key, _INCOMPLETE)

    def _open(self, key: Hashable, time: float) -> _Datagram:
        datagram = self._waiting[key] = _Datagram(time)
        self._held += datagram.held
        return datagram

    def _charge(self, datagram: _Datagram, size: int) -> None:
        datagram.held += size
        self._held += size

    def _drop(self, key: Hashable, why: str | None) -> None:
        datagram = self._waiting.pop(key)
        self._held -= datagram.held
        if why and (count := sum(hash(part) not in datagram.used for part in datagram.parts)):
            self._skipped[why] += count
