"""The TCP segment in a frame. Checksums are never looked at, since network cards fill them in."""

import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

from pstwisted.traffic.capture.files import Frame
from pstwisted.traffic.capture.fragments import Fragments
from pstwisted.traffic.capture.tunnels import (
    IPV4,
    IPV6,
    Network,
    Skipped,
    above_ip,
    below_ip,
    ip_version,
)

FIN, SYN, RST, ACK = 0x01, 0x02, 0x04, 0x10
#: The sender's address and port, then the receiver's, and their network.
Ends: TypeAlias = tuple[bytes, int, bytes, int, Network]

_TCP, _FRAGMENT, _AUTHENTICATION = 6, 44, 51
_EXTENSIONS = (0, 43, 60, _FRAGMENT, _AUTHENTICATION)
_COOKED, _MOST_HEADERS = (113, 276), 32
_NFLOG, _NFLOG_PAYLOAD = 239, 9
#: By link type: where its header names what follows (None if that is IP), and where that starts.
_LINKS: dict[int, tuple[int | None, int]] = {
    1: (12, 14),  # Ethernet
    113: (14, 16),  # Linux cooked
    276: (0, 20),  # Linux cooked, version 2
    **dict.fromkeys((0, 108), (None, 4)),  # BSD loopback
    **dict.fromkeys((12, 14, 101, 228, 229), (None, 0)),  # Raw IP
}
_IPV4_HEAD = struct.Struct("!BxHHHBB2x4s4s").unpack_from
_IPV6_HEAD = struct.Struct("!4xHBB16s16s").unpack_from
_FRAGMENT_HEAD = struct.Struct("!BxHI").unpack_from
_TCP_HEAD = struct.Struct("!HHIIBB").unpack_from
_MALFORMED, _CUT = "with malformed headers", "with headers that are cut off"


@dataclass(slots=True)
class Segment:
    ends: Ends
    sequence: int
    acknowledged: int
    flags: int
    data: bytes
    #: How many bytes of its data the snap length cut off.
    snapped: int
    time: float
    number: int
    #: Its time to live. None in a capture of all interfaces, each of which may show it.
    hops: int | None


def reverse(ends: Ends) -> Ends:
    return ends[2], ends[3], ends[0], ends[1], ends[4]


def read_segments(frames: Iterable[Frame], skipped: Counter[str]) -> Iterator[Segment]:
    unpacker = _Unpacker(Fragments(skipped))
    for number, (link_type, time, data) in enumerate(frames, 1):
        try:
            segment = unpacker.segment(link_type, time, data, number)
        except Skipped as reason:
            skipped[f"packets {reason}"] += unpacker.packets
        except (struct.error, IndexError):
            skipped[f"packets {_CUT}"] += unpacker.packets
        else:
            if segment:
                yield segment
    unpacker.fragments.finish()


class _Unpacker:
    def __init__(self, fragments: Fragments) -> None:
        self.fragments = fragments
        #: How many packets went into what was last unpacked.
        self.packets = 1

    def segment(self, link_type: int, time: float, data: bytes, number: int) -> Segment | None:
        """None for a fragment that waits for others."""
        self.packets = 1
        network: Network = ()
        kind, at = _carried(link_type, data)
        for _ in range(_MOST_HEADERS):
            # A length of 0 is that of a large segment which the network card has yet to split.
            if kind == IPV4:
                words, size, name, place, hops, protocol, source, target = _IPV4_HEAD(data, at)
                at, end = at + (words & 15) * 4, at + size if size else len(data)
                offset, has_more = (place & 0x1FFF) * 8, place & 0x2000
            elif kind == IPV6:
                size, protocol, hops, source, target = _IPV6_HEAD(data, at)
                at, end = at + 40, at + 40 + size if size else len(data)
                name = offset = has_more = 0
            else:
                kind, at, network = below_ip(kind, data, at, network)
                continue
            while offset or has_more or protocol in _EXTENSIONS:
                if at > end:
                    raise Skipped(_MALFORMED)
                if offset or has_more:
                    key = (network, source, target, name, protocol)
                    part = (offset, offset + end - at, data[at:end])
                    if not (whole := self.fragments.add(key, time, part, not has_more)):
                        return None
                    data, end, self.packets = whole
                    at = offset = has_more = 0
                elif protocol == _FRAGMENT:
                    protocol, place, name = _FRAGMENT_HEAD(data, at)
                    at, offset, has_more = at + 8, place & 0xFFF8, place & 1
                else:
                    unit = 4 if protocol == _AUTHENTICATION else 8
                    protocol, at = data[at], at + 8 + data[at + 1] * unit
            if protocol != _TCP:
                kind, at, network = above_ip(protocol, data, at)
                continue
            source_port, target_port, sequence, acknowledged, words, flags = _TCP_HEAD(data, at)
            start = at + (words >> 4) * 4
            if not at + 20 <= start <= end:
                break
            data, ends = data[start:end], (source, source_port, target, target_port, network)
            snapped, hops = end - start - len(data), None if link_type in _COOKED else hops
            return Segment(ends, sequence, acknowledged, flags, data, snapped, time, number, hops)
        raise Skipped(_MALFORMED)


def _carried(link_type: int, frame: bytes) -> tuple[int, int]:
    """The EtherType of what the link carries, and where that starts."""
    if link_type in _LINKS:
        named_at, start = _LINKS[link_type]
    elif link_type == _NFLOG:
        named_at, start = None, _nflog_payload(frame)
    else:
        raise Skipped(f"of the link type {link_type}, which is not read")
    if named_at is None:
        return ip_version(frame, start), start
    return frame[named_at] << 8 | frame[named_at + 1], start


def _nflog_payload(frame: bytes) -> int:
    """Its fields are in the byte order of the machine that captured it. The first is short."""
    order, at = "<" if frame[4] else ">", 4
    while True:
        size, kind = struct.unpack_from(f"{order}HH", frame, at)
        if kind == _NFLOG_PAYLOAD:
            return at + 4
        at += max(4, size + -size % 4)
