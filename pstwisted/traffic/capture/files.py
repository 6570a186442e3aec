"""The frames of a pcap or pcapng file. It is read once, from start to end, so a pipe will do."""

import struct
from collections.abc import Callable, Iterator
from typing import IO, TypeAlias

from pstwisted.errors import InputError

#: By a pcap file's first bytes: its byte order, ticks in a second, and the size of a frame's head.
_PCAP = {
    struct.pack(f"{order}I", magic): (order, ticks, size)
    for order in "<>"
    for magic, ticks, size in ((0xA1B2C3D4, 1e6, 16), (0xA1B23C4D, 1e9, 16), (0xA1B2CD34, 1e6, 24))
}
_SECTION = b"\n\r\r\n"
_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_RESOLUTION, _OFFSET = 9, 14
_LARGEST = 16 * 1024 * 1024
#: The start of the year 9000. A later time cannot be right, and could not be written.
LATEST = 221_845_392_000


#: Its link type, its time and its bytes.
Frame: TypeAlias = tuple[int, float, bytes]


class _CutOff(Exception):
    """The file ends inside a frame or a block."""


def is_capture(head: bytes) -> bool:
    return head[:4] in _PCAP or head[:4] == _SECTION


def read_frames(file: IO[bytes], path: str, note: Callable[[str], object]) -> Iterator[Frame]:
    """A file that is cut off, or damaged after its first frame, is noted and read up to there."""
    magic, count = file.read(4), 0
    try:
        for frame in _pcapng(file) if magic == _SECTION else _pcap(file, *_PCAP[magic]):
            count += 1
            yield frame
    except _CutOff:
        note(f"{path}: it is cut off in packet {count + 1:,}, and is read up to there")
    except (ValueError, struct.error) as error:
        why = error if isinstance(error, ValueError) else "a block is too short"
        problem = f"{path}: it is damaged at packet {count + 1:,}: {why}"
        if not count:
            raise InputError(problem) from None
        note(f"{problem}. It is read up to there")


def _exactly(file: IO[bytes], size: int) -> bytes:
    if not 0 <= size <= _LARGEST:
        raise ValueError(f"a length of {size:,} bytes cannot be right")
    data = file.read(size)
    if len(data) < size:
        raise _CutOff
    return data


def _pcap(file: IO[bytes], order: str, ticks: float, head_size: int) -> Iterator[Frame]:
    link_type = struct.unpack_from(f"{order}I", _exactly(file, 20), 16)[0] & 0xFFFF
    unpack = struct.Struct(f"{order}III").unpack_from
    while len(head := file.read(head_size)) == head_size:
        seconds, fraction, size = unpack(head)
        yield link_type, seconds + fraction / ticks, _exactly(file, size)
    if head:
        raise _CutOff


def _blocks(file: IO[bytes]) -> Iterator[tuple[str, int, bytes]]:
    """Each block's byte order, type and body. A section's header has the type 0 here."""
    order, kind = "<", _SECTION
    while kind:
        length = _exactly(file, 4)
        if kind == _SECTION:
            if not (order := _ORDERS.get(_exactly(file, 4), "")):
                raise ValueError("a section does not give its byte order")
            number, read = 0, 12
        else:
            number, read = struct.unpack(f"{order}I", kind)[0], 8
        body = _exactly(file, struct.unpack(f"{order}I", length)[0] - read)
        if body[-4:] != length:
            raise ValueError("a block's two lengths differ")
        yield order, number, body[:-4]
        kind = file.read(4)


def _pcapng(file: IO[bytes]) -> Iterator[Frame]:
    interfaces: list[tuple[int, int, int, int]] = []
    time = 0.0
    for order, kind, body in _blocks(file):
        if kind == 0:
            interfaces = []
        elif kind == _INTERFACE:
            interfaces.append(_interface(order, body))
        elif kind in (_PACKET, _OLD_PACKET, _SIMPLE_PACKET):
            if kind == _SIMPLE_PACKET:
                number, stamp, start = 0, None, 4
                (size,) = struct.unpack_from(f"{order}I", body)
            else:
                form = f"{order}{'I' if kind == _PACKET else 'H2x'}III"
                number, high, low, size = struct.unpack_from(form, body)
                stamp, start = high << 32 | low, 20
            if number >= len(interfaces):
                raise ValueError("a packet names an interface that is not described")
            link_type, snap, ticks, offset = interfaces[number]
            if kind == _SIMPLE_PACKET and snap:  # It gives only the length on the wire.
                size = min(size, snap)
            if stamp is not None and 0 <= stamp / ticks + offset < LATEST:
                time = stamp / ticks + offset
            yield link_type, time, body[start : start + size]


def _interface(order: str, body: bytes) -> tuple[int, int, int, int]:
    """Its link type, its snap length, the ticks in a second, and the seconds to add."""
    ticks, offset, at = 10**6, 0, 8
    while at + 4 <= len(body):
        code, size = struct.unpack_from(f"{order}HH", body, at)
        if code == _RESOLUTION:
            (power,) = struct.unpack_from("B", body, at + 4)
            ticks = 2 ** (power - 128) if power >= 128 else 10**power
        elif code == _OFFSET:
            (offset,) = struct.unpack_from(f"{order}q", body, at + 4)
        at += 4 + size + -size % 4
    link_type, snap = struct.unpack_from(f"{order}H2xI", body)
    return link_type, snap, ticks, offset
