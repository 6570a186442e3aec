"""Captures as rotations, mirror ports, tunnels and other tools leave them."""

import bz2
import gzip
import lzma
import struct
import zipfile
from collections import Counter
from itertools import chain
from unittest import mock

from pstwisted.traffic.capture import streams
from pstwisted.traffic.capture.fragments import Fragments
from tests.support.base import program, pstmonitor, public_captures
from tests.support.captures import (
    LINKS,
    connection,
    ethernet,
    fragments,
    gre,
    ipv4,
    pcap,
    pcap_of,
    udp,
)
from tests.support.processes import run
from tests.traffic import test_captures
from tests.traffic.test_captures import CLEAN, EARLY_DATA, MAIL

V6 = ("2001:db8::1", 40000), ("2001:db8::9", 25)
TWO = "2 conversations, 26 messages: 0 violations, 0 warnings, 0 retractions\n"


def vlan(number):
    return lambda ip: ethernet(ip, struct.pack("!HH", 0x8100, number))


def geneve(vni):
    head = struct.pack("!BxHI", 2, 0x6558, vni << 8) + b"\1\x08\1\1" + bytes(4)
    return lambda ip: udp(6081, head + ethernet(ip))


def erspan3(word, inner):
    return lambda ip: gre(0x1000, 0x22EB, bytes(4) + b"\x20" + bytes(9) + word + inner(ip))


TUNNELS = {
    "erspan 1": lambda ip: gre(0, 0x88BE, ethernet(ip)),
    "erspan 2": lambda ip: gre(0x1000, 0x88BE, bytes(4) + b"\x10" + bytes(7) + vlan(3)(ip)),
    "erspan 3": erspan3(b"\0\0", ethernet),
    "erspan 3, subheader": erspan3(b"\0\1" + bytes(8), ethernet),
    "geneve": geneve(7),
    "geneve, ip": lambda ip: udp(6081, b"\0\0\x08\0\0\0\1\0" + ip),
    "gre, checksum and key": lambda ip: gre(0xA000, 0x0800, bytes(8) + ip),
    "ip in ip": lambda ip: ethernet(ipv4(4, ip)),
    "mpls": lambda ip: bytes(12) + b"\x88\x47\0\2\0\x40\0\3\1\x40" + ip,
}


class Case(test_captures.CaptureCase):
    def commands_for_tshark(self, frames):
        path = self.file("for-tshark", pcap_of(frames))
        fields = ("-T", "fields", "-e", "smtp.req.command")
        return run(program("tshark"), "-n", "-r", path, *fields).stdout.split()


class Tunnels(Case):
    def test_those_that_are_read(self):
        everything = []
        for port, (name, wrap) in enumerate(TUNNELS.items(), 40000):
            frames = [wrap(packet.ip()) for packet in connection(MAIL, ("192.0.2.1", port))]
            assert self.replay(pcap_of(frames)).out == CLEAN, name
            everything += frames
        assert self.commands_for_tshark(everything).count("QUIT") == len(TUNNELS)

    def test_others_are_named_and_counted(self):
        frames = [ethernet(packet.ip()) for packet in connection(MAIL)]
        frames += [udp(2152, bytes(40))] * 3 + [ethernet(ipv4(50, bytes(40)))] * 2
        out = self.replay(pcap_of([*frames, gre(0, 0x1234, bytes(40)), udp(53, b"")])).out
        assert out.splitlines()[:4] == [
            "skipped: 3 packets in a tunnel that is not read: GTP-U",
            "skipped: 2 packets in a tunnel that is not read: IPsec ESP",
            "skipped: 1 packet in a tunnel that is not read: GRE of type 0x1234",
            "skipped: 1 packet with no TCP segment",
        ]


class Fragmented(Case):
    def test_in_any_order_and_repeated(self):
        everything = []
        for ends in ((), V6):
            split = [fragments(p.ip(), name) for name, p in enumerate(connection(MAIL, *ends))]
            for arrange in (list, reversed, lambda parts: sorted(parts * 2)):
                frames = [ethernet(part) for parts in split for part in arrange(parts)]
                assert self.replay(pcap_of(frames)).out == CLEAN
            everything += map(ethernet, chain(*split))
        assert self.commands_for_tshark(everything).count("QUIT") == 2

    def test_of_a_tunnel(self):
        outer = [geneve(1)(packet.ip())[14:] for packet in connection(MAIL)]
        parts = chain(*(fragments(ip, name) for name, ip in enumerate(outer)))
        assert self.replay(pcap_of(map(ethernet, parts))).out == CLEAN

    def test_one_that_is_missing_or_contradicted_is_a_gap(self):
        packets = [packet.ip() for packet in connection(MAIL)]
        first, *rest = fragments(packets[6], 1)
        for parts, words in (
            (rest, "2 packets with a fragment of an IP datagram whose rest is not in the capture"),
            ([first[:-1] + b"x", first, *rest], "4 packets with IP fragments that contradict"),
        ):
            result = self.replay(pcap_of(map(ethernet, [*packets[:6], *parts, *packets[7:]])))
            assert result.status == 0 and words in result.out and "up to a gap" in result.out

    def test_memory_is_bounded(self):
        skipped = Counter()
        waiting, part = Fragments(skipped), (0, 60_000, bytes(60_000))
        for name in range(1000):
            waiting.add(name, 0, part, False)
        assert skipped.total() > 700
        waiting.finish()
        assert skipped.total() == 1000


class Networks(Case):
    def test_the_same_addresses_on_two(self):
        for wraps in ((vlan(1), vlan(2)), (ethernet, vlan(2)), (geneve(1), geneve(2))):
            for first in (1000, 2000, 2**31):
                pairs = zip(connection(MAIL), connection(MAIL, first=first), strict=True)
                frames = [w(p.ip()) for pair in pairs for w, p in zip(wraps, pair, strict=True)]
                assert self.replay(pcap_of(frames)).out == TWO

    def test_directions_that_are_tagged_differently(self):
        def tagged(packets, there, back):
            return [(back if p.source[1] == 25 else there)(p.ip()) for p in packets]

        one = tagged(connection(MAIL), vlan(1), ethernet)
        assert self.replay(pcap_of(one)).out == self.replay(pcap_of(one[3:])).out == CLEAN
        other = tagged(connection(MAIL, first=2**30), vlan(3), vlan(4))
        assert self.replay(pcap_of(chain(*zip(one, other, strict=True)))).out == TWO

    def test_a_packet_that_is_seen_again_on_its_way(self):
        routed, cooked = [], []
        for packet in connection(MAIL):
            ip, tags = packet.ip(), (2, 1) if packet.source[1] == 25 else (1, 2)
            routed += [vlan(tags[0])(ip), vlan(tags[1])(ip[:8] + b"\x3f" + ip[9:])]
            cooked += [bytes(2) + vlan(1)(ip), LINKS["cooked"][1](ip)]
        assert self.replay(pcap_of(routed)).out == CLEAN
        assert self.replay(pcap_of(cooked, 113)).out == CLEAN


class Rotated(Case):
    def rotated(self, said):
        """Two packets in each, in a shell's order."""
        frames = [ethernet(packet.ip()) for packet in connection(said)]
        parts = [pcap_of(frames[at : at + 2], first=at) for at in range(0, len(frames), 2)]
        parts[1] = gzip.compress(parts[1])
        return sorted(self.file(f"cap{n or ''}", x) for n, x in enumerate([*parts, pcap([]), b""]))

    def test_connections_span_files(self):
        paths = self.rotated(MAIL)
        result = pstmonitor("replay", "smtp", *paths)
        assert (result.out, result.err) == (CLEAN, "")
        assert "from 1 conversation" in pstmonitor("analyze", "smtp", *paths).out
        assert "!Quit()" in pstmonitor("learn", *reversed(paths)).out

    def test_a_place_names_its_own_file(self):
        paths = self.rotated(EARLY_DATA)
        for flags in ([], ["--all"]):
            assert "cap3:1: " in pstmonitor("replay", "smtp", *paths, *flags).out
        report = pstmonitor("replay", "smtp", *paths, "--junit", "-").out
        assert f"first in {self.directory / 'cap3'}:1, conversation" in report

    def test_what_came_before_a_file_that_cannot_be_read_is_reported(self):
        capture = self.file("cap", pcap(connection(EARLY_DATA)))
        trace = self.file("t", '{"session": "1", "from": "client", "label": "A", "time": 4e9}\n')
        result = pstmonitor("replay", "smtp", capture, trace, "--all")
        assert "violation at message" in result.out
        assert "give files of one kind" in f"{result.status}{result.err}"

    def test_traces(self):
        trace = self.directory / "trace"
        self.replay(pcap(connection(EARLY_DATA)), "--record", trace)
        lines = trace.read_text().splitlines(keepends=True)
        paths = self.file("t", "".join(lines[2:])), self.file("t.1", "".join(lines[:2]))
        assert f"{paths[0]}:2: " in pstmonitor("replay", "smtp", *paths).out
        capture = self.directory / "in"
        assert "give files of one kind" in self.refused("replay", "smtp", trace, capture)

    def test_none_is_written_over(self):
        paths = self.rotated(MAIL)
        for command in (["learn", *paths, "-o"], ["replay", "smtp", *paths, "--junit"]):
            assert "is read by this command" in self.refused(*command, paths[2])

    def test_files_that_overlap_in_time_are_noted(self):
        paths = [self.file(f"{n}", pcap(connection(MAIL, first=n) * 9)) for n in (1, 2)]
        assert "mergecap" in pstmonitor("replay", "smtp", *paths).err


class Lacking(Case):
    def test_how_much_was_judged(self):
        packets = connection(MAIL)
        sizes = [len(data) for _, data in MAIL]
        words = f"(3 messages judged; {sum(sizes[3:])} of {sum(sizes)} bytes not judged)"
        assert words in self.replay(pcap(packets[:6] + packets[7:])).out

    def test_one_response_of_a_thousand_is_dropped(self):
        path = public_captures() / "http/zeek-1000-requests-one-dropped-response.pcap.gz"
        assert (
            "(1 message judged; 996,851 of 996,995 bytes" in pstmonitor("replay", "http", path).out
        )

    def test_what_follows_in_a_connection_that_was_left_to_make_room(self):
        one, other = connection(MAIL), connection(MAIL, ("192.0.2.2", 5))
        with mock.patch.object(streams, "MOST_OPEN", 1):
            out = self.replay(pcap([*one[:6], *other[:2], *one[6:], *other[2:]])).out
        assert "skipped: 11 packets of connections that were left to make room" in out

    def test_whole_numbers_in_a_trace_may_have_a_point(self):
        trace = (
            '{"session": 7.0, "from": "client", "label": "Ask", "id": 1.0}\n'
            '{"session": 7, "from": "server", "label": "Ok", "id": 1, "answers": true}\n'
        )
        result = self.replay(trace, spec=self.file("s.pst", "protocol jsonrpc\nS = !Ask().?Ok().S"))
        assert result.out.startswith("1 conversation, 2 messages: 0 violations")

    def test_a_simple_packet_block_is_padded_past_the_snap_length(self):
        def block(kind, body):
            size = struct.pack("<I", len(body) + -len(body) % 4 + 12)
            return struct.pack("<I", kind) + size + body + bytes(-len(body) % 4) + size

        blocks = [block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))]
        blocks.append(block(1, struct.pack("<HHI", 1, 0, 81)))
        for frame in (ethernet(packet.ip()) for packet in connection(MAIL)):
            blocks.append(block(3, struct.pack("<I", len(frame)) + frame[:81]))
        result = self.replay(b"".join(blocks))
        assert result.status == 0 and "snap length cut short (3 messages" in result.out

    def test_other_formats_are_named(self):
        data, archive = pcap(connection(MAIL)), self.directory / "zip"
        with zipfile.ZipFile(archive, "w") as file:
            file.writestr("a.pcap", data)
        for content, words in (
            (bz2.compress(data, 1), "bzip2 -dc"),
            (lzma.compress(data, preset=0), "xz -dc"),
            (archive.read_bytes(), "a zip archive"),
            (b"snoop\0\0\0\0\0\0\2\0\0\0\4", "a snoop capture; convert it"),
            (b"\xe9\2\xff\0\0\0", "no trace, pcap, pcapng or HAR file"),
            (b"GMBU\0\2\1\0\xe7\7", "a NetMon capture; convert it"),
        ):
            result = self.replay(content)
            assert result.status == 2 and words in result.err and "1252" not in result.err
