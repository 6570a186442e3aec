"""HAProxy's PROXY header, which carries a client's real address. There is no I/O here."""

import struct
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any

from twisted.internet import address
from twisted.internet.interfaces import IAddress
from zope.interface import implementer

from pstwisted.monitor.message import FramingError

_V1 = b"PROXY "
_V1_LONGEST = 107
_V2 = b"\r\n\r\n\0\r\nQUIT\n"
_LOCAL, _PROXY = 0x20, 0x21
_TCP4, _TCP6 = 0x11, 0x21
_TCP = {_TCP4: struct.Struct("!4s4sHH"), _TCP6: struct.Struct("!16s16sHH")}
#: The other valid families, with the size of their addresses: none, UDP, and UNIX sockets.
_NOT_TCP = {0x00: 0, 0x12: 12, 0x22: 36, 0x31: 216, 0x32: 216}
_SSL = 0x20
#: The client came over TLS, and showed no certificate that was verified.
_OVER_TLS = struct.pack("!BHBI", _SSL, 5, 1, 1)
_MALFORMED = "the PROXY header is malformed"


@implementer(IAddress)
class UnknownAddress:
    """The address of a client for which the balancer gave none."""

    shown = "unknown"


UNKNOWN = UnknownAddress()


@dataclass(frozen=True)
class Header:
    """The addresses are None when the balancer speaks for itself, as in a health check."""

    size: int
    source: IAddress | None = None
    destination: IAddress | None = None
    #: The client reached the balancer over TLS.
    tls: bool = False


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
        return Header(len(line) + 2, UNKNOWN, UNKNOWN)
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
        raise FramingError(_MALFORMED) from None


def _version_2(data: bytes) -> Header | None:
    if len(data) < 16:
        return None
    command, family, length = struct.unpack_from("!BBH", data, 12)
    layout = _TCP.get(family)
    size = layout.size if layout else _NOT_TCP.get(family)
    if command == _LOCAL:  # Its family and addresses mean nothing, whatever they are.
        return Header(16 + length) if len(data) >= 16 + length else None
    if command != _PROXY or size is None or length < size:
        raise FramingError(_MALFORMED)
    if len(data) < 16 + length:
        return None
    tls = _says_tls(data[16 + size : 16 + length])
    if layout is None:
        return Header(16 + length, UNKNOWN, UNKNOWN, tls)
    source, destination, first, second = layout.unpack_from(data, 16)
    ends = _address(ip_address(source), first), _address(ip_address(destination), second)
    return Header(16 + length, *ends, tls)


def _says_tls(fields: bytes) -> bool:
    """Each field after the addresses is a type, a length and a value."""
    at = 0
    while at + 3 < len(fields):
        kind, length, first = struct.unpack_from("!BHB", fields, at)
        if kind == _SSL and length:
            return bool(first & 1)
        at += 3 + length
    return False


def _hosts(source: Any, destination: Any) -> list[IPv4Address | IPv6Address] | None:
    """Both hosts in one family, or None if either end has no IP address."""
    if not (hasattr(source, "host") and hasattr(destination, "host")):
        return None
    hosts = [ip_address(end.host.partition("%")[0]) for end in (source, destination)]
    hosts = [getattr(host, "ipv4_mapped", None) or host for host in hosts]
    version = max(host.version for host in hosts)
    return [host if host.version == version else IPv6Address(f"::ffff:{host}") for host in hosts]


def format_header(source: Any, destination: Any) -> bytes:
    """A version 1 header, which every receiver of the protocol understands."""
    hosts = _hosts(source, destination)
    if hosts is None:
        return b"PROXY UNKNOWN\r\n"
    first, second = (
        f"::ffff:{mapped}" if (mapped := getattr(host, "ipv4_mapped", None)) else str(host)
        for host in hosts
    )
    ports = f"{source.port} {destination.port}"
    return f"PROXY TCP{hosts[0].version} {first} {second} {ports}\r\n".encode()


def format_header_2(source: Any, destination: Any, tls: bool) -> bytes:
    """A version 2 header, which can also say that the client came over TLS."""
    family, body = 0, b""
    if hosts := _hosts(source, destination):
        family = _TCP4 if hosts[0].version == 4 else _TCP6
        body = _TCP[family].pack(hosts[0].packed, hosts[1].packed, source.port, destination.port)
    body += _OVER_TLS if tls else b""
    return _V2 + struct.pack("!BBH", _PROXY, family, len(body)) + body
