"""Which VLANs and virtual networks carry one connection.

Two networks may use the same addresses and ports, so their connections are kept apart. But one
connection may be seen on several: its directions may be tagged differently, and a router or
``tcpdump -i any`` shows a packet before and after its tag changes. Sequence numbers tell.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from pstwisted.traffic.capture.packets import ACK, SYN, Ends, Segment, reverse

_MOST_DIRECTIONS, _MOST_COMPARED = 80_000, 16
#: Sequence numbers of one direction that are seen at one time are at most so far apart.
_NEAR = 1 << 22


@dataclass(slots=True)
class _Direction:
    """What one party sends on one network."""

    #: With the network on which the connection was first seen.
    ends: Ends
    sequence: int
    hops: int | None


def by_connection(segments: Iterable[Segment]) -> Iterator[Segment]:
    """Give all the segments of a connection the same network."""
    known: OrderedDict[Ends, _Direction] = OrderedDict()
    #: By addresses and ports alone.
    alike: dict[tuple[bytes, int, bytes, int], list[_Direction]] = {}
    for segment in segments:
        ends = segment.ends
        if direction := known.get(ends):
            known.move_to_end(ends)
            direction.sequence = segment.sequence
        else:
            same, back = alike.setdefault(ends[:4], []), reverse(ends)
            joined = _joined(segment, same, known.get(back), alike.get(back[:4], []))
            direction = known[ends] = _Direction(joined, segment.sequence, segment.hops)
            same[:] = [*same[1 - _MOST_COMPARED :], direction]
            if len(known) > _MOST_DIRECTIONS:
                alike.pop(known.popitem(last=False)[0][:4], None)
        segment.ends = direction.ends
        yield segment


def _joined(
    segment: Segment, same: list[_Direction], answered: _Direction | None, others: list[_Direction]
) -> Ends:
    """``answered`` is the other party on this network, and ``others`` is that on any."""
    copies = [each for each in same if _distance(each.sequence, segment.sequence) < _NEAR]
    if segment.flags & (SYN | ACK) == SYN:
        for each in copies:
            is_passed_on = segment.hops is None or segment.hops != each.hops
            if each.sequence == segment.sequence and is_passed_on:
                return each.ends
        return reverse(answered.ends) if answered else segment.ends
    taken = {each.ends for each in same}
    fitting = sorted(
        (each for each in others if _distance(each.sequence, segment.acknowledged) < _NEAR),
        key=lambda each: (
            reverse(each.ends) in taken,
            _distance(each.sequence, segment.acknowledged),
        ),
    )
    if answered and (not fitting or _distance(answered.sequence, segment.acknowledged) < _NEAR):
        return reverse(answered.ends)
    if fitting:
        return reverse(fitting[0].ends)
    return copies[0].ends if copies else segment.ends


def _distance(one: int, other: int) -> int:
    return min((one - other) % 2**32, (other - one) % 2**32)
