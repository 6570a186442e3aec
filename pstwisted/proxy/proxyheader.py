"""HAProxy's PROXY header, which carries a client's real address. There is no I/O here."""

import struct
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any

from twisted.internet import address
from twisted.internet.interfaces import IAddress

from pstwisted.monitor.message import FramingError

_V1 = b"PROXY "
_V1_LONGEST = 107
_V2 = b"\r\n\r\n\0\r\nQUIT\n"
_V2_ADDRESSES = {1: struct.Struct("!4s4sHH"), 2: struct.Struct("!16s16sHH")}


@dataclass(frozen=True)
class Header:
    """The addresses are None when the balancer speaks for itself, as in a health check."""

    size: int
    source: IAddress | None = None
    destination: IAddress | None = None


def parse_header(data: bytes) -> Header | None:
    """The header that starts the data; None while it is incomplete."""
    if data.startswith(_V1):
        return _version_1(data)
    if data.startswith(_V2):
        return _version_2(data)
    if _V1.startswith(data) or _V2.startswith(data):
        return None
    raise FramingError("the connection does not start with a PROXY header")


def _address(host: Any, port: int) -> IAddress:
    if host.version == 4:
        return address.IPv4Address("TCP", str(host), port)
    return address.IPv6Address("TCP", str(host), port)


def _version_1(data: bytes) -> Header | None:
    line, ending, _ = data[:_V1_LONGEST].partition(b"\r\n")
    if not ending:
        if len(data) < _V1_LONGEST:
            return None
        raise FramingError("the PROXY header is too long")
    family, *fields = line.decode("latin-1").split(" ")[1:]
    if family == "UNKNOWN":
        return Header(len(line) + 2)
    try:
        kind = {"TCP4": IPv4Address, "TCP6": IPv6Address}[family]
        source, destination, *ports = fields
        if not all(port.isdigit() and int(port) < 65536 for port in ports) or "%" in source:
            raise ValueError
        first, second = map(int, ports)
        return Header(
            len(line) + 2, _address(kind(source), first), _address(kind(destination), second)
        )
    except (KeyError, ValueError):
        raise FramingError("the PROXY header is malformed") from None


def _version_2(data: bytes) -> Header | None:
    if len(data) < 16:
        return None
    command, family, length = struct.unpack_from("!BBH", data, 12)
    layout = _V2_ADDRESSES.get(family >> 4) if command == 0x21 else None
    if command not in (0x20, 0x21) or (layout and length < layout.size):
        raise FramingError("the PROXY header is malformed")
    if len(data) < 16 + length:
        return None
    if layout is None:
        return Header(16 + length)
    source, destination, first, second = layout.unpack_from(data, 16)
    ends = _address(ip_address(source), first), _address(ip_address(destination), second)
    return Header(16 + length, *ends)


def format_header(source: Any, destination: Any) -> bytes:
    """A version 1 header, which every receiver of the protocol understands."""
    if not (hasattr(source, "host") and hasattr(destination, "host")):
        return b"PROXY UNKNOWN\r\n"
    hosts = [ip_address(end.host.partition("%")[0]) for end in (source, destination)]
    hosts = [getattr(host, "ipv4_mapped", None) or host for host in hosts]
    version = max(host.version for host in hosts)
    first, second = (str(h) if h.version == version else f"::ffff:{h}" for h in hosts)
    return f"PROXY TCP{version} {first} {second} {source.port} {destination.port}\r\n".encode()
