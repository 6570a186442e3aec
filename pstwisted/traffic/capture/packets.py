"""The TCP segment in a frame. Checksums are never looked at, since network cards fill them in.

dpkt takes off tags, tunnels and extension headers. It needs twenty times as long as one
``struct`` call, so TCP directly in IP directly in the link's header is unpacked here.
"""

import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from pstwisted.traffic.capture.files import Frame

FIN, SYN, RST, ACK = 0x01, 0x02, 0x04, 0x10

_IPV4, _IPV6 = b"\x08\x00", b"\x86\xdd"
_TCP, _UDP = 6, 17
_VXLAN_PORTS = (4789, 8472)
_NFLOG, _NFLOG_PAYLOAD = 239, 9
#: By link type: where its header names what follows (None if that is IP), and where that starts.
_LINKS: dict[int, tuple[int | None, int]] = {
    1: (12, 14),  # Ethernet
    113: (14, 16),  # Linux cooked
    276: (0, 20),  # Linux cooked, version 2
    **dict.fromkeys((0, 108), (None, 4)),  # BSD loopback
    **dict.fromkeys((12, 14, 101, 228, 229), (None, 0)),  # Raw IP
}
_IPV4_HEAD = struct.Struct("!BxH2xHxB2x4s4s").unpack_from
_IPV6_HEAD = struct.Struct("!4xHBx16s16s").unpack_from
_TCP_HEAD = struct.Struct("!HHIIBB").unpack_from
_NOT_TCP, _BROKEN = (
    "with no TCP segment",
    "with headers that are cut off, malformed or in fragments",
)


@dataclass(slots=True)
class Segment:
    #: The sender's address and port, then the receiver's.
    ends: tuple[bytes, int, bytes, int]
    sequence: int
    acknowledged: int
    flags: int
    data: bytes
    #: How many bytes of its data the snap length cut off.
    snapped: int
    time: float
    number: int


class _Skipped(Exception):
    """The frame holds no segment that can be used."""


def read_segments(frames: Iterable[Frame], skipped: Counter[str]) -> Iterator[Segment]:
    for number, (link_type, time, data) in enumerate(frames, 1):
        try:
            kind, at = _network(link_type, data)
            source, target, data, at, end = _plain(kind, data, at) or _nested(kind, data[at:])
            source_port, target_port, sequence, acknowledged, words, flags = _TCP_HEAD(data, at)
            start = at + (words >> 4) * 4
            if not at + 20 <= start <= end:
                raise _Skipped(_BROKEN)
        except _Skipped as reason:
            skipped[f"packets {reason}"] += 1
        except (struct.error, IndexError):
            skipped[f"packets {_BROKEN}"] += 1
        else:
            data, ends = data[start:end], (source, source_port, target, target_port)
            snapped = end - start - len(data)
            yield Segment(ends, sequence, acknowledged, flags, data, snapped, time, number)


def _network(link_type: int, frame: bytes) -> tuple[bytes, int]:
    """The EtherType of what the link carries, and where that starts."""
    if link_type in _LINKS:
        named_at, start = _LINKS[link_type]
    elif link_type == _NFLOG:
        named_at, start = None, _nflog_payload(frame)
    else:
        raise _Skipped(f"of the link type {link_type}, which is not read")
    if named_at is None:
        return _IPV6 if frame[start] >> 4 == 6 else _IPV4, start
    return frame[named_at : named_at + 2], start


def _nflog_payload(frame: bytes) -> int:
    """Its fields are in the byte order of the machine that captured it. The first is short."""
    order, at = "<" if frame[4] else ">", 4
    while True:
        size, kind = struct.unpack_from(f"{order}HH", frame, at)
        if kind == _NFLOG_PAYLOAD:
            return at + 4
        at += max(4, size + -size % 4)


#: Both addresses, then bytes, with where the TCP header starts in them and the data should end.
_Carried = tuple[bytes, bytes, bytes, int, int]


def _plain(kind: bytes, frame: bytes, at: int) -> _Carried | None:
    # A length of 0 is that of a large segment which the network card has yet to split.
    if kind == _IPV4:
        words, size, fragment, protocol, source, target = _IPV4_HEAD(frame, at)
        if protocol == _TCP and not fragment & 0x3FFF:
            return source, target, frame, at + (words & 15) * 4, at + size if size else len(frame)
    elif kind == _IPV6:
        size, protocol, source, target = _IPV6_HEAD(frame, at)
        if protocol == _TCP:
            return source, target, frame, at + 40, at + 40 + size if size else len(frame)
    return None


def _nested(kind: bytes, packet: bytes) -> _Carried:
    from dpkt import Packet, ethernet, ip, ip6, tcp, udp  # This import takes a tenth of a second.

    carrier: Any = None
    try:
        layer: Any = ethernet.Ethernet(bytes(12) + kind + packet)
        while isinstance(layer, Packet) and not isinstance(layer, tcp.TCP):
            if isinstance(layer, udp.UDP) and layer.dport in _VXLAN_PORTS:
                layer = ethernet.Ethernet(layer.data[8:])
            elif isinstance(layer, ip.IP | ip6.IP6):
                carrier, layer = layer, layer.data if _may_nest(layer) else None
            else:
                layer = layer.data
    except Exception:  # dpkt raises errors of many kinds on damaged headers.
        raise _Skipped(_BROKEN) from None
    if carrier is None or getattr(carrier, "p", None) != _TCP:
        raise _Skipped(_NOT_TCP)
    if isinstance(carrier, ip.IP):
        size, is_fragment = carrier.len - carrier.hl * 4, carrier.mf
    else:
        size = carrier.plen - sum(header.length for header in carrier.all_extension_headers)
        is_fragment = ip.IP_PROTO_FRAGMENT in carrier.extension_hdrs
    if is_fragment or not isinstance(layer, tcp.TCP):
        raise _Skipped(_BROKEN)
    data = bytes(layer)
    return carrier.src, carrier.dst, data, 0, size if size > 0 else len(data)


def _may_nest(packet: Any) -> bool:
    """An ICMP error quotes a segment, which must not be taken for one that was sent."""
    return getattr(packet, "p", None) in (_TCP, _UDP, 4, 41, 47)  # IP in IP, and GRE.
