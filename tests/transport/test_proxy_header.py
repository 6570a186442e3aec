import struct

from twisted.internet.address import IPv4Address, IPv6Address, UNIXAddress

from pstwisted.transport.proxyheader import format_header, format_header_2, parse_header
from tests.support.base import Case
from tests.support.rig import Rig, logged

V2 = b"\r\n\r\n\0\r\nQUIT\n"
HEADERS = {
    b"PROXY TCP4 198.51.100.7 192.0.2.2 4000 25\r\n": "198.51.100.7:4000",
    b"PROXY TCP6 2001:db8::7 ::1 4000 25\r\n": "[2001:db8::7]:4000",
    b"PROXY UNKNOWN\r\n": "unknown",
    V2 + b"\x21\0\0\0": "unknown",
    V2 + b"\x21\x31\0\xd8" + bytes(216): "unknown",
    V2
    + b"\x21\x11\0\x10"
    + bytes([198, 51, 100, 7, 1, 1, 1, 1])
    + struct.pack("!HH", 4000, 25)
    + b"\x04\0\x01x": "198.51.100.7:4000",
    V2
    + b"\x21\x21\0\x24"
    + bytes(15)
    + b"\x07"
    + bytes(16)
    + struct.pack("!HH", 4000, 25): "[::7]:4000",
    V2 + b"\x20\0\0\0": "192.0.2.1:40000",
    V2 + b"\x20\xff\0\x03abc": "192.0.2.1:40000",
    V2 + b"\x20\x13\0\0": "192.0.2.1:40000",
}


def connect(rig, *chunks):
    link = rig.open()
    transport = link.transports["client"]
    transport.protocol = link.protocols["client"]
    for chunk in chunks:
        transport.protocol.dataReceived(chunk)
    return link


class Accepting(Case):
    def test_both_versions_however_they_are_split(self):
        for header, client in HEADERS.items():
            data = header + b"HELP\n"
            for chunks in [[data[:at], data[at:]] for at in range(1, len(data))] + [
                [bytes([b]) for b in data]
            ]:
                rig = Rig("game", accept_proxy=True)
                assert connect(rig, *chunks).to_server == b"HELP\n"
                assert rig.one("session_started")["client"] == client

    def test_anything_else_is_refused(self):
        for data in (
            b"HELP\n",
            b"PROXY TCP4 a b 1 2\r\n",
            b"PROXY " + b"x" * 200,
            V2 + b"\x21\x11\0\0",
            V2 + b"\x21\x41\0\0",
            V2 + b"\x21\x13\0\x0c" + bytes(12),
            V2 + b"\x21\x31\0\0",
            b"PRO",
        ):
            rig = Rig("game", accept_proxy=True)
            with logged() as lines:
                link = connect(rig, data)
                rig.wait(31)
            assert link.transports["client"].disconnected and rig.events == []
            assert len(lines) == 1 and "PROXY header" in lines[0]


class Sending(Case):
    def test_each_family(self):
        four, six = IPv4Address("TCP", "192.0.2.1", 1), IPv6Address("TCP", "2001:db8::1", 2)
        mapped = IPv6Address("TCP", "::ffff:192.0.2.9", 3)
        assert format_header(mapped, four) == b"PROXY TCP4 192.0.2.9 192.0.2.1 3 1\r\n"
        assert format_header(six, four) == b"PROXY TCP6 2001:db8::1 ::ffff:192.0.2.1 2 1\r\n"
        assert format_header(UNIXAddress(None), four) == b"PROXY UNKNOWN\r\n"

    def test_an_unknown_client_stays_unknown(self):
        for header in (header for header, client in HEADERS.items() if client == "unknown"):
            link = connect(Rig("game", accept_proxy=True, send_proxy=True), header)
            assert link.to_server == b"PROXY UNKNOWN\r\n"
            link = connect(Rig("game", accept_proxy=True, send_proxy_v2=True), header)
            assert link.to_server == V2 + b"\x21\0\0\0"

    def test_version_2_passes_on_what_the_balancer_said_of_tls(self):
        ends = IPv6Address("TCP", "2001:db8::1", 2), IPv6Address("TCP", "::1", 995)
        for tls in (False, True):
            header = format_header_2(*ends, tls)
            link = connect(Rig("game", accept_proxy=True, send_proxy_v2=True), header)
            sent = parse_header(link.to_server)
            assert (sent.source, sent.destination, sent.tls) == (*ends, tls)
