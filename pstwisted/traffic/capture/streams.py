"""From TCP segments to each party's bytes: once each, and in the order in which they were sent.

A segment waits until its sender's earlier bytes have been given out, and also those of the other
party which it acknowledges. So an answer never comes before its question, however the capture
ordered them. Bytes that do not turn up are given out as `Missing`.

A connection is followed from its handshake on, if both parties are heard. With no handshake, it is
followed from its first data if one of its ports is known for a server's.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from heapq import heappop, heappush
from ipaddress import ip_address
from typing import NamedTuple

from pstwisted.language.directives import Party
from pstwisted.traffic.capture.flows import (
    CLOSED,
    OVER,
    RESET,
    Flow,
    Mark,
    Missing,
    Omissions,
    Piece,
)
from pstwisted.traffic.capture.packets import ACK, FIN, RST, SYN, Ends, Segment, reverse

NO_HANDSHAKE, ONE_SIDED = "whose handshake is not in the capture", "with only one side captured"
GAP, SNAPPED = "up to a gap in the capture", "up to a packet that the snap length cut short"
#: Open connections that are followed at once. Past it, the longest silent is left.
MOST_OPEN = 20_000
#: Bytes that may wait behind holes: in one connection, and in all.
_MOST_WAITING, _MOST_WAITING_IN_ALL = 16 * 1024 * 1024, 128 * 1024 * 1024
#: Seconds for which to wait for bytes that their receiver has acknowledged.
_PATIENCE = 2.0
#: Segments by which a handshake must be complete.
_OPENING = 16
_OVERHEAD = 400
_WRAP, _HALF_WRAP, _FARTHEST = 1 << 32, 1 << 31, 1 << 30
#: It makes a named tuple without running Python code.
_make_tuple = tuple.__new__


class _Waiting(NamedTuple):
    offset: int
    number: int
    #: How many of the other party's bytes its sender had received.
    acknowledged: int
    segment: Segment


class _Half:
    """One party's direction. Offsets count its bytes from 0, and a FIN counts as one."""

    __slots__ = (
        "connection",
        "first",
        "is_closed",
        "next",
        "other",
        "party",
        "received",
        "waiting",
    )
    other: _Half

    def __init__(self, connection: _Connection, party: Party, first: int) -> None:
        self.connection, self.party, self.first = connection, party, first
        #: The offset up to which it has been given out, and up to which it has been acknowledged.
        self.next = self.received = 0
        self.waiting: list[_Waiting] = []
        self.is_closed = False

    def offset(self, sequence: int) -> int:
        return self.next + (sequence - self.first - self.next + _HALF_WRAP) % _WRAP - _HALF_WRAP


@lru_cache(maxsize=1024)
def _shown(address: bytes) -> str:
    return str(ip_address(address))


class _Connection:
    __slots__ = ("client", "ends", "flow", "held", "held_since", "latest", "server")

    def __init__(self, ends: Ends, latest: Segment, client_first: int, server_first: int) -> None:
        host = _shown(ends[0])
        client = f"[{host}]:{ends[1]}" if ":" in host else f"{host}:{ends[1]}"
        self.ends, self.flow, self.latest = ends, Flow(client, _shown(ends[2]), ends[3]), latest
        self.client = _Half(self, "client", client_first)
        self.server = _Half(self, "server", server_first)
        self.client.other, self.server.other = self.server, self.client
        self.held, self.held_since = 0, 0.0


class Reassembler:
    def __init__(self, omissions: Omissions, ports: frozenset[int]) -> None:
        """``ports`` are those that servers are thought to have, where no handshake says."""
        self._omissions, self._ports = omissions, ports
        self._halves: dict[Ends, _Half] = {}
        self._open: OrderedDict[_Connection, None] = OrderedDict()
        #: By the client's ends: the segments of connections whose handshake is under way.
        self._opening: OrderedDict[Ends, list[Segment]] = OrderedDict()
        #: Connections that are not followed, with their first sequence numbers if those are known.
        self._left: OrderedDict[Ends, int | None] = OrderedDict()
        #: Those of them that were left to make room.
        self._crowded_out: set[Ends] = set()
        self._holding: dict[_Connection, None] = {}
        self._held = 0
        self._out: list[Piece] = []

    def pieces(self, segments: Iterable[Segment]) -> Iterator[Piece]:
        out = self._out
        for segment in segments:
            half = self._halves.get(segment.ends)
            if half is None:
                self._begin(segment)
            elif not segment.flags & SYN:
                self._follow(half, segment)
            elif (segment.sequence + 1 - half.first) % _WRAP:
                self._finish(half.connection)  # The ports are being used again.
                self._begin(segment)
            if out:
                yield from out
                out.clear()
        while self._opening:
            self._abandon(next(iter(self._opening)))
        while self._open:
            self._finish(next(iter(self._open)))
            yield from out
            out.clear()

    # Handshakes

    def _begin(self, segment: Segment) -> None:
        ends, flags = segment.ends, segment.flags
        if flags & SYN:
            if self._left.get(ends) == (segment.sequence + 1) % _WRAP:
                return
            key = reverse(ends) if flags & ACK else ends
            earlier = self._opening.get(key, ())
            if any(
                s.ends == ends and s.flags & SYN and s.sequence != segment.sequence for s in earlier
            ):
                self._abandon(key)
        else:
            key = ends if ends in self._opening else reverse(ends)
            if key not in self._opening:
                if (segment.data or segment.snapped) and ends not in self._left:
                    self._join(segment)
                elif segment.data and ends in self._crowded_out:
                    self._omissions.items["packets of connections that were left to make room"] += 1
                return
        segments = self._opening.setdefault(key, [])
        segments.append(segment)
        self._held += len(segment.data)
        answer = next((s for s in segments if s.flags & SYN and s.ends != key), None)
        if answer and any(s.ends == key for s in segments):
            self._start(key, answer)
        elif len(segments) >= _OPENING:
            self._abandon(key)
        while self._opening and (
            len(self._opening) > MOST_OPEN or self._held > _MOST_WAITING_IN_ALL
        ):
            self._abandon(next(iter(self._opening)))

    def _opened(self, key: Ends) -> list[Segment]:
        segments = self._opening.pop(key)
        self._held -= sum(len(segment.data) for segment in segments)
        return segments

    def _abandon(self, key: Ends) -> None:
        segments = self._opened(key)
        if any(segment.data or segment.snapped for segment in segments):
            is_one_sided = len({segment.ends for segment in segments}) == 1
            self._omissions.flows[ONE_SIDED if is_one_sided else NO_HANDSHAKE, key[3]] += 1
            self._leave(key)

    def _start(self, key: Ends, answer: Segment) -> None:
        segments = self._opened(key)
        asking = next((s for s in segments if s.flags & SYN and s.ends == key), None)
        first = asking.sequence + 1 if asking else answer.acknowledged
        self._admit(_Connection(key, answer, first, answer.sequence + 1), segments)

    def _join(self, segment: Segment) -> None:
        """The first data of a connection whose handshake is not in the capture."""
        ends, firsts = segment.ends, (segment.sequence, segment.acknowledged)
        if ends[3] not in self._ports:
            ends, firsts = reverse(ends), firsts[::-1]
        if ends[3] in self._ports and segment.flags & ACK:
            connection = _Connection(ends, segment, *firsts)
            connection.flow.is_doubtful = True
            self._admit(connection, [segment])
        else:
            self._omissions.flows[NO_HANDSHAKE, min(ends[1], ends[3])] += 1
            self._leave(ends)

    def _admit(self, connection: _Connection, segments: list[Segment]) -> None:
        key = connection.ends
        self._halves[key], self._halves[reverse(key)] = connection.client, connection.server
        self._open[connection] = None
        for segment in segments:
            if half := self._halves.get(segment.ends):
                self._follow(half, segment)
        if len(self._open) > MOST_OPEN:
            silent = next(iter(self._open))
            self._finish(silent, f"since over {MOST_OPEN:,} were open at once")
            self._crowded_out |= {silent.ends, reverse(silent.ends)}

    def _leave(self, ends: Ends, first: int | None = None, other_first: int | None = None) -> None:
        self._left[ends], self._left[reverse(ends)] = first, other_first
        self._crowded_out -= {ends, reverse(ends)}
        while len(self._left) > 2 * MOST_OPEN:
            self._crowded_out.discard(self._left.popitem(last=False)[0])

    # Data

    def _follow(self, half: _Half, segment: Segment) -> None:
        connection, other, flags = half.connection, half.other, segment.flags
        connection.latest = segment
        acknowledged = other.offset(segment.acknowledged) if flags & ACK else 0
        if flags & RST:
            self._finish(connection, reset_by=half.party)
            return
        if not connection.flow.is_wanted:
            self._finish(connection)
            return
        if other.received < acknowledged < other.next + _FARTHEST:
            other.received = acknowledged
        if segment.data or segment.snapped or flags & FIN:
            self._open.move_to_end(connection)
            offset = half.offset(segment.sequence + bool(flags & SYN))
            if offset <= half.next and acknowledged <= other.next and not connection.held:
                self._give(half, offset, segment)
            elif offset < half.next + _FARTHEST:
                self._hold(half, _Waiting(offset, segment.number, acknowledged, segment))
        if connection.held:
            self._stop_waiting(connection, segment.time)
        if half.is_closed and other.is_closed:
            self._finish(connection)

    def _give(self, half: _Half, offset: int, segment: Segment) -> None:
        """Give out what is new in a segment that starts at the next byte, or before it."""
        if half.is_closed:
            return
        if data := segment.data[half.next - offset :]:
            self._emit(half, data)
            half.next += len(data)
        end = offset + len(segment.data) + segment.snapped
        if end > half.next:
            self._emit(half, Missing(end - half.next, SNAPPED))
            half.next = end
        if segment.flags & FIN and end == half.next:
            self._emit(half, CLOSED)
            half.next, half.is_closed = end + 1, True

    def _emit(self, half: _Half, content: bytes | Missing | Mark) -> None:
        latest = half.connection.latest
        fields = half.connection.flow, half.party, content, latest.time, latest.number
        self._out.append(_make_tuple(Piece, fields))

    # Holes

    def _hold(self, half: _Half, waiting: _Waiting) -> None:
        connection = half.connection
        if not connection.held:
            connection.held_since, self._holding[connection] = waiting.segment.time, None
        heappush(half.waiting, waiting)
        self._charge(connection, len(waiting.segment.data) + _OVERHEAD)
        self._release(connection)

    def _charge(self, connection: _Connection, size: int) -> None:
        connection.held += size
        self._held += size
        if not connection.held:
            del self._holding[connection]

    def _release(self, connection: _Connection) -> None:
        """Give out all that no longer has to wait."""
        while whole := [
            half
            for half in (connection.client, connection.server)
            if half.waiting and half.waiting[0].offset <= half.next
        ]:
            ready = [
                half
                for half in whole
                if half.waiting[0].acknowledged <= half.other.next or half.other.is_closed
            ]
            if ready:
                half = min(ready, key=lambda half: half.waiting[0].number)
            elif len(whole) == 2:
                # Each acknowledges the other, so the later is a copy of one that the capture lost.
                half = max(whole, key=lambda half: half.waiting[0].number)
            else:
                return
            offset, _, _, segment = heappop(half.waiting)
            self._charge(connection, -len(segment.data) - _OVERHEAD)
            latest, connection.latest = connection.latest, segment
            self._give(half, offset, segment)
            connection.latest, connection.held_since = latest, segment.time

    def _stop_waiting(self, connection: _Connection, now: float) -> None:
        while connection.held > _MOST_WAITING or (
            connection.held
            and now - connection.held_since > _PATIENCE
            and any(half.received > half.next for half in (connection.client, connection.server))
        ):
            self._skip_hole(connection)
        while self._held > _MOST_WAITING_IN_ALL and self._holding:
            self._skip_hole(next(iter(self._holding)))

    def _skip_hole(self, connection: _Connection) -> None:
        """Give up on the bytes that the earliest waiting segment waits for."""
        half = min(
            (half for half in (connection.client, connection.server) if half.waiting),
            key=lambda half: half.waiting[0].number,
        )
        end = half.waiting[0].offset
        if end <= half.next:
            end, half = half.waiting[0].acknowledged, half.other
            end = min(end, half.waiting[0].offset) if half.waiting else end
        if not half.is_closed:
            self._emit(half, Missing(end - half.next, GAP))
        half.next = end
        self._release(connection)

    def _finish(
        self, connection: _Connection, why: str = "", reset_by: Party | None = None
    ) -> None:
        client, server = connection.client, connection.server
        while connection.held:
            self._skip_hole(connection)
        for half in (client, server):
            # One byte that was acknowledged and not captured may be a FIN.
            if why or (half.received > half.next + 1 and not half.is_closed):
                self._emit(half, Missing(0 if why else half.received - half.next, why or GAP))
        if reset_by:
            self._emit(client if reset_by == "client" else server, RESET)
        self._emit(client, OVER)
        del self._open[connection], self._halves[connection.ends]
        self._halves.pop(reverse(connection.ends), None)
        self._leave(connection.ends, client.first % _WRAP, server.first % _WRAP)
        del connection.client, connection.server, client.other  # These would be cycles.
