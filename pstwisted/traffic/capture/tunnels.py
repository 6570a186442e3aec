"""Taking off one tag or tunnel header. Those that are not read are named.

Each function gives the EtherType of what the header carries, and where that starts.
"""

import struct
from typing import TypeAlias

IPV4, IPV6, ETHERNET, MPLS = 0x0800, 0x86DD, 0x6558, 0x8847
NOT_TCP = "with no TCP segment"
#: The ids of the virtual network and the VLANs that a packet is on, the outermost first.
Network: TypeAlias = tuple[int, ...]

_VLANS = (0x8100, 0x88A8, 0x9100, 0x9200)
_PPPOE, _PPP, _ERSPAN, _ERSPAN_III = 0x8864, 0x880B, 0x88BE, 0x22EB
_UDP, _GRE = 17, 47
_IN_IP = {4: IPV4, 41: IPV6, 137: MPLS}
_VXLAN_PORTS, _GENEVE_PORT = (4789, 8472), 6081
_OTHER_TYPES = {
    _PPP: "PPTP",
    0x88E5: "MACsec",
    0x88E7: "PBB",
    0x894F: "NSH",
    0x8926: "VN-Tag",
    0x8903: "FabricPath",
    0x22F3: "TRILL",
}
_OTHER_PROTOCOLS = {50: "IPsec ESP", 97: "EtherIP", 108: "IPComp", 115: "L2TP", 143: "SRv6"}
_OTHER_PORTS = {
    1194: "OpenVPN",
    1701: "L2TP",
    2152: "GTP-U",
    3544: "Teredo",
    4341: "LISP",
    4500: "IPsec ESP",
    4754: "GRE over UDP",
    4790: "VXLAN-GPE",
    5072: "AYIYA",
    5247: "CAPWAP",
    6635: "MPLS over UDP",
    37008: "TZSP",
    51820: "WireGuard",
}
_PAIR = struct.Struct("!HH").unpack_from


class Skipped(Exception):
    """The frame holds no segment that can be used."""


def _unread(tunnel: str | None) -> Skipped:
    return Skipped(f"in a tunnel that is not read: {tunnel}" if tunnel else NOT_TCP)


def ip_version(data: bytes, at: int) -> int:
    return IPV6 if data[at] >> 4 == 6 else IPV4


def below_ip(kind: int, data: bytes, at: int, network: Network) -> tuple[int, int, Network]:
    """``kind`` is the header's own EtherType."""
    if kind == ETHERNET:
        return _PAIR(data, at + 10)[1], at + 14, network
    if kind in _VLANS:
        tag, kind = _PAIR(data, at)
        # VLAN 0 gives only a priority.
        return kind, at + 4, (*network, tag & 0xFFF) if tag & 0xFFF else network
    if kind in (MPLS, MPLS + 1):
        if not data[at + 2] & 1:
            return MPLS, at + 4, network
        version = data[at + 4] >> 4
        if version in (4, 6):
            return ip_version(data, at + 4), at + 4, network
        has_control_word = data[at + 4 : at + 6] == b"\0\0"
        return ETHERNET, at + 4 + 4 * has_control_word, network
    if kind == _PPPOE:
        at += 6 if data[at + 6] & 1 else 7
        if data[at] in (0x21, 0x57):
            return ip_version(data, at + 1), at + 1, network
    elif kind <= 1500 and data[at : at + 6] == b"\xaa\xaa\3\0\0\0":  # LLC and SNAP
        return _PAIR(data, at + 4)[1], at + 8, network
    raise _unread(_OTHER_TYPES.get(kind))


def above_ip(protocol: int, data: bytes, at: int) -> tuple[int, int, Network]:
    """The tags outside a tunnel say nothing about the network inside it."""
    if protocol in _IN_IP:
        return _IN_IP[protocol], at, ()
    if protocol == _GRE:
        return _gre(data, at)
    if protocol != _UDP:
        raise _unread(_OTHER_PROTOCOLS.get(protocol))
    source, target = _PAIR(data, at)
    if target not in (*_VXLAN_PORTS, _GENEVE_PORT):
        raise _unread(_OTHER_PORTS.get(target) or _OTHER_PORTS.get(source))
    options, kind, word = struct.unpack_from("!BxHI", data, at + 8)
    if target == _GENEVE_PORT:
        return kind, at + 16 + (options & 0x3F) * 4, (word >> 8,)
    return ETHERNET, at + 16, (word >> 8,)


def _gre(data: bytes, at: int) -> tuple[int, int, Network]:
    flags, kind = _PAIR(data, at)
    has_checksum, has_key, has_sequence = (bool(flags & bit) for bit in (0x8000, 0x2000, 0x1000))
    at += 4 + 4 * has_checksum
    network = (int.from_bytes(data[at : at + 4], "big"),) if has_key else ()
    at += 4 * (has_key + has_sequence)
    if kind == _ERSPAN:  # Type I has no sequence number, and no header of its own.
        return ETHERNET, at + 8 * has_sequence, ()
    if kind == _ERSPAN_III:
        word = _PAIR(data, at + 8)[1]
        at += 12 + 8 * (word & 1)
        return ip_version(data, at) if word >> 10 & 0x1F == 2 else ETHERNET, at, ()
    if kind == _PPP:
        at += 4 * bool(flags & 0x80)
        at += 2 * (data[at : at + 2] == b"\xff\3")
        at += data[at : at + 1] == b"\0"
        if data[at : at + 1] in (b"\x21", b"\x57"):
            return ip_version(data, at + 1), at + 1, ()
    if kind in (IPV4, IPV6, ETHERNET, MPLS, *_VLANS, *_OTHER_TYPES):
        return kind, at, network
    raise _unread(f"GRE of type {kind:#06x}")
