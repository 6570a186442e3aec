"""Captures: made up packet by packet, or taken by tcpdump on loopback."""

import os
import socket
import struct
from ipaddress import ip_address
from typing import NamedTuple

from tests.support.base import eventually, lacking, program
from tests.support.processes import Process

FIN, SYN, RST, ACK = 1, 2, 4, 16
START = 1_700_000_000


class Packet(NamedTuple):
    source: tuple
    target: tuple
    sequence: int
    acknowledged: int
    flags: int
    data: bytes

    def ip(self):
        """Its checksums are wrong, as with offloading."""
        source, target = (ip_address(end[0]) for end in (self.source, self.target))
        numbers = (self.sequence % 2**32, self.acknowledged % 2**32)
        ports = self.source[1], self.target[1]
        tcp = struct.pack("!HHIIBBHHH", *ports, *numbers, 0x50, self.flags, 9999, 1, 0) + self.data
        if source.version == 6:
            return (
                struct.pack("!IHBB", 6 << 28, len(tcp), 6, 64) + source.packed + target.packed + tcp
            )
        return ipv4(6, tcp, source.packed + target.packed)


def ipv4(protocol, data, addresses=bytes(8)):
    return struct.pack("!BxHIBBH", 0x45, 20 + len(data), 0, 64, protocol, 1) + addresses + data


def connection(said, client=("192.0.2.1", 40000), server=("192.0.2.9", 25), first=1000, close=True):
    """``said`` has pairs of a party and one segment's bytes."""
    ends = {"client": (client, server), "server": (server, client)}
    sent, packets = {"client": first, "server": first + 7}, []

    def send(party, flags, data=b""):
        other = sent["server" if party == "client" else "client"]
        packets.append(Packet(*ends[party], sent[party], other * bool(flags & ACK), flags, data))
        sent[party] += len(data) + bool(flags & (SYN | FIN))

    send("client", SYN)
    send("server", SYN | ACK)
    send("client", ACK)
    for party, data in said:
        send(party, ACK, data)
    for party, flags in [("server", FIN), ("client", FIN), ("server", 0)] * close:
        send(party, flags | ACK)
    return packets


def dialogue(script):
    """From lines that start with ``C: `` or ``S: ``."""
    lines = (line.strip() for line in script.strip().splitlines())
    return [({"C": "client", "S": "server"}[x[0]], x[3:].encode() + b"\r\n") for x in lines]


def _type(ip):
    return b"\x86\xdd" if ip[0] >> 4 == 6 else b"\x08\x00"


def ethernet(ip, tags=b""):
    return (bytes(12) + tags + _type(ip) + ip).ljust(60, b"\0")


def _pppoe(ip):
    kind = b"\x00\x57" if ip[0] >> 4 == 6 else b"\x00\x21"
    return bytes(12) + b"\x88\x64\x11\0\0\1" + struct.pack("!H", len(ip) + 2) + kind + ip


def udp(port, data):
    return ethernet(ipv4(17, struct.pack("!HHHH", 5, port, 8 + len(data), 0) + data))


def gre(flags, kind, data):
    return ethernet(ipv4(47, struct.pack("!HH", flags, kind) + data))


def fragments(ip, name, size=16):
    is_v6 = ip[0] >> 4 == 6
    data, parts = ip[40 if is_v6 else 20 :], []
    for at in range(0, len(data), size):
        part, has_more = data[at : at + size], at + size < len(data)
        if is_v6:
            head = ip[:4] + struct.pack("!HB", 8 + len(part), 44) + ip[7:40]
            head += struct.pack("!BxHI", ip[6], at | has_more, name)
        else:
            head = ip[:2] + struct.pack("!HHH", 20 + len(part), name, at // 8 | has_more << 13)
            head += ip[8:20]
        parts.append(head + part)
    return parts


def _vxlan(ip):
    return udp(4789, b"\x08" + bytes(7) + ethernet(ip))


def _nflog(ip):
    fields = struct.pack("<HH4xHH", 8, 1, 4 + len(ip), 9)
    return b"\2\0\0\0" + fields + ip + bytes(-len(ip) % 4)


#: A name, its link type, and how it wraps an IP packet.
LINKS = {
    "ethernet": (1, ethernet),
    "vlan": (1, lambda ip: ethernet(ip, b"\x81\0\0\5")),
    "qinq": (1, lambda ip: ethernet(ip, b"\x88\xa8\0\5\x81\0\0\6")),
    "pppoe": (1, _pppoe),
    "vxlan": (1, _vxlan),
    "null": (0, lambda ip: b"\2\0\0\0" + ip),
    "loop": (108, lambda ip: b"\0\0\0\2" + ip),
    "raw": (101, bytes),
    "cooked": (113, lambda ip: bytes(14) + _type(ip) + ip),
    "cooked2": (276, lambda ip: _type(ip) + bytes(18) + ip),
    "nflog": (239, _nflog),
}


def pcap(packets, link="ethernet", snap=262_144, order="<"):
    link_type, wrap = LINKS[link]
    return pcap_of((wrap(packet.ip()) for packet in packets), link_type, snap, order)


def pcap_of(frames, link_type=1, snap=262_144, order="<", first=0):
    """A frame comes each millisecond, from ``first`` milliseconds after `START`."""
    parts = [struct.pack(f"{order}IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, snap, link_type)]
    for number, frame in enumerate(frames, first):
        time = (START + number // 1000, number % 1000 * 1000)
        parts += [struct.pack(f"{order}IIII", *time, len(frame[:snap]), len(frame)), frame[:snap]]
    return b"".join(parts)


def pcapng(packets, links=("ethernet",), order="<"):
    """The packets take turns between the interfaces, whose times are in nanoseconds."""

    def block(kind, body):
        body += bytes(-len(body) % 4)
        size = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", kind) + size + body + size

    parts = [block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))]
    parts += [
        block(1, struct.pack(f"{order}HHIHHB3xI", LINKS[x][0], 0, 0, 9, 1, 9, 0)) for x in links
    ]
    for number, packet in enumerate(packets):
        frame = LINKS[links[number % len(links)]][1](packet.ip())
        time = divmod(START * 10**9 + number * 10**6, 2**32)
        head = struct.pack(f"{order}5I", number % len(links), *time, len(frame), len(frame))
        parts.append(block(6, head + frame))
    return b"".join(parts)


def tcpdump_command(port, interface="lo"):
    if os.geteuid():
        lacking("root, to run tcpdump")
    flags = ["-U", "--immediate-mode", "-B", "65536", "-s", "70000", "-i", interface, "-w", "-"]
    return [program("tcpdump"), *flags, f"tcp port {port} and host 127.0.0.1"]


class Tcpdump(Process):
    """A capture of one port on loopback."""

    def __init__(self, port, interface="lo"):
        command = tcpdump_command(port, interface)
        super().__init__()
        self.path, self.port = self.directory / "capture.pcap", port
        with open(self.path, "wb") as file:
            self.start(*command, stdout=file)
        self.says("listening on")

    def finish(self):
        wait_for_packets(self.path, self.port)
        self.terminate()
        return self.path


def wait_for_packets(path, port):
    """Packets are written in order, so all have been once a last stray one has."""
    with socket.socket() as stray:
        stray.bind(("127.0.0.2", 0))
        mark = struct.pack("!HH", stray.getsockname()[1], port)
        stray.connect_ex(("127.0.0.1", port))
    eventually(lambda: mark in path.read_bytes(), 60)
