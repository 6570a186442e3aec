import json
from itertools import product
from random import Random

from pstwisted import DottedBody, FramingError, Limits, SMTPManager
from tests.support.base import Case, pstmonitor
from tests.support.rig import Rig

READY = "S: 220 ready\nC: EHLO client\nS: 250-server\nS: 250-CHUNKING\nS: 250 PIPELINING\n"
ENVELOPE = READY + "C: MAIL FROM:<a@b>\nS: 250 ok\nC: RCPT TO:<c@d>\nS: 250 ok\n"
IN_DATA = ENVELOPE + "C: DATA\nS: 354 go on\n"


class SMTPCase(Case):
    def start(self, script, spec="smtp", **options):
        self.rig = Rig(spec, **options)
        self.link = self.rig.open().talk(script)
        for transport in self.link.transports.values():
            transport.clear()
        return self.link

    def assert_clean(self, *labels):
        assert self.rig.of("violation", "monitoring_stopped") == []
        assert tuple(self.rig.labels[-len(labels) :]) == labels


class Commands(SMTPCase):
    def test_a_silent_client_gets_the_greeting(self):
        assert Rig("smtp").open().server(b"220 hello\r\n").to_client == b"220 hello\r\n"

    def test_pipelined_commands_are_paired_with_their_replies(self):
        link = self.start(READY)
        link.client(b"MAIL FROM:<a@b>\r\nRCPT TO:<c@d>\r\nRCPT TO:<e@f>\r\nDATA\r\n")
        link.talk("S: 250 ok\nS: 550 no\nS: 250 ok\nS: 354 go")
        self.assert_clean("MailFrom", "M2xx", "RcptTo", "M5xx", "RcptTo", "M2xx", "Data", "M354")

    def test_a_refused_sender_with_the_rest_pipelined(self):
        link = self.start(READY)
        link.client(b"MAIL FROM:<a@b>\r\nRCPT TO:<c@d>\r\nDATA\r\n")
        link.talk("S: 550 no\nS: 503 no\nS: 503 no")
        self.assert_clean("Data", "M5xx")

    def test_a_command_out_of_order_is_withheld(self):
        link = self.start(READY).client(b"DATA\r\n")
        violation = self.rig.one("violation")
        assert (violation["index"], violation["party"], violation["reason"]) == (
            4,
            "client",
            "label",
        )
        assert violation["got"] == "Data" and "MailFrom" in violation["expected"]
        assert violation["place"].startswith("smtp.pst:")
        assert link.to_server == b"" and link.closed
        assert (
            link.to_client == b"421 4.7.0 Protocol violation by the client, closing connection\r\n"
        )

    def test_a_wrong_reply_is_the_servers_fault(self):
        link = self.start(ENVELOPE).talk("C: DATA\nS: 250 ok")
        assert self.rig.one("violation")["party"] == "server"
        assert link.to_client.startswith(b"421 ")

    def test_addresses_are_payloads(self):
        self.start(READY).talk('C: MAIL FROM:<"a>b"@c> SIZE=9\nS: 250 ok\nC: rcpt to: d@e')
        addresses = [
            r["payload"]["addr"] for r in self.rig.records if "addr" in r.get("payload", {})
        ]
        assert addresses == ['"a>b"@c', "d@e"]

    def test_an_unprompted_421_is_delivered(self):
        for script in (READY, IN_DATA, IN_DATA + "C: half a mail", READY + "C: NOOP"):
            link = self.start(script).server(b"42", b"1-going\r\n421 down\r\n")
            assert link.to_client == b"421-going\r\n421 down\r\n"
            assert self.rig.of("violation") == []
            assert self.rig.one("session_ended")["reason"] == "server_closed"
            assert pstmonitor("replay", "smtp", self.trace(self.rig.records)).status == 0

    def test_checking_goes_on_after_a_454(self):
        self.start(READY).talk("C: STARTTLS\nS: 454 not now\nC: DATA")
        assert self.rig.one("violation")["index"] == 6

    def test_only_a_first_line_is_taken_for_a_tls_handshake(self):
        for manager in (SMTPManager, type("Mine", (SMTPManager,), {})):
            rig = Rig("smtp", protocol=manager)
            rig.open().talk("S: 220 a\nC: NOOP\nS: 250 a").client(b"\x16\x03\x01 a\r\n")
            assert rig.labels[-1] == "Other" and not rig.of("violation")

    def test_tls_is_relayed(self):
        link = self.start(READY + "C: STARTTLS\nS: 220 go").client(b"\x16\x03").server(b"\x16\0")
        assert (link.to_server, link.to_client) == (b"\x16\x03", b"\x16\0")
        assert self.rig.one("monitoring_stopped")["reason"] == "tls"


class Bodies(SMTPCase):
    def test_an_empty_mail(self):
        self.start(IN_DATA).talk("C: .\nS: 250 ok")
        self.assert_clean("Content", "M250")
        assert self.rig.records[-2]["payload"] == {"txt": 0}

    def test_a_long_line_of_any_bytes_is_streamed(self):
        link, piece = self.start(IN_DATA), bytes(range(128, 256)) * 512
        for count in range(1, 33):
            assert len(link.client(piece).to_server) == count * len(piece)
        link.client(b"\r\n.\r\n").server(b"250 ok\r\n")
        assert link.to_server == piece * 32 + b"\r\n.\r\n"
        assert self.rig.records[-2]["payload"] == {"txt": 2 * 1024 * 1024 + 2}

    def test_a_chunk_is_not_read_as_commands(self):
        link = self.start(ENVELOPE).client(b"BDAT 6 LAST\r\nQUIT\r\n").server(b"250 ok\r\n")
        assert link.to_server == b"BDAT 6 LAST\r\nQUIT\r\n"
        self.assert_clean("BdatLast", "M250")

    def test_smuggling_is_caught_before_it_is_forwarded(self):
        for ending, at in product((b"\n.\n", b"\n.\r\n", b"\r\n.\n"), range(9)):
            data = b"text" + ending + b"MAIL FROM:<x@y>\r\n.\r\n"
            link = self.start(IN_DATA).client(*filter(None, [data[:at], data[at:]]))
            violation = self.rig.one("violation")
            assert (violation["reason"], violation["party"], violation["index"]) == (
                "framing",
                "client",
                10,
            )
            assert b"." not in link.to_server
            replayed = pstmonitor("replay", "smtp", self.trace(self.rig.records))
            assert replayed.status == 1 and "violation at message 10" in replayed.out

    def test_smuggling_is_caught_anywhere_in_a_large_body(self):
        text = b"A line with stops. And \xff bytes\0 that are no text.\r\n" * 2000
        for ending, at in product((b"\n.\n", b"\r.\r", b"\r\n.\0"), (4, 50_001, len(text) - 9)):
            link = self.start(IN_DATA).client(text[:at] + ending + text[at:] + b".\r\n")
            assert self.rig.one("violation")["reason"] == "framing"
            assert text.startswith(link.to_server[:at]) and ending not in link.to_server
        body = text + b"..a stuffed dot\r\n" + text + b".\r\n"
        assert self.start(IN_DATA).client(body).server(b"250 ok\r\n").to_server == body
        self.assert_clean("Content", "M250")

    def test_large_and_small_pieces_of_a_body_are_read_alike(self):
        def read(data, size):
            body, held, passed = DottedBody(), b"", 0
            try:
                for at in range(0, len(data), size):
                    held += data[at : at + size]
                    count = body.scan(held)
                    held, passed = held[count:], passed + count
                    if body.finished:
                        break
            except FramingError:
                return "refused"
            return passed, body.length, body.finished

        for seed in range(1500):
            random = Random(seed)
            odd = b"".join(random.choices([b"\r\n", b"\r", b"\n", b".", b".", b"\0", b"a"], k=7))
            data = b"x" * random.randrange(4990, 5001) + odd + b"y" * 5000 + b"\r\n.\r\n"
            assert read(data, 20_000) == read(data, 5000) == read(data, 1000), odd

    def test_other_bare_line_feeds_pass(self):
        body = b"a\nb\n..\n.c\n\r\n.\r\n"
        assert self.start(IN_DATA).client(body).server(b"250 ok\r\n").to_server == body
        self.assert_clean("Content", "M250")


class WhatIsWritten(SMTPCase):
    def test_no_credentials(self):
        scripts = [
            "C: AUTH PLAIN c2VjcmV0\nS: 535 c2VjcmV0 is wrong",
            "C: AUTH LOGIN\nS: 334 VXNlcg==\nC: c2VjcmV0\nS: 334 UGFzcw==\nC: c2VjcmV0\nS: 235 ok",
            "C: AUTH LOGIN\nS: 503 no\nC: c2VjcmV0\nS: 500 c2VjcmV0?",
            "C: MAIL FROM:<a@b>\nS: 250 ok\nC: auth plain c2VjcmV0",
            "C: AUTH PLAIN c2VjcmV0\nS: 250 c2VjcmV0",
            "C: AUTHPLAINc2VjcmV0\nS: 500 no",
        ]
        for spec, script in product(("smtp", "smtp-paper", "smtp-abuse"), scripts):
            self.start(READY + script, spec)
            written = json.dumps([self.rig.events, self.rig.records]).lower()
            assert "c2vjcmv0" not in written, (spec, script)

    def test_control_characters_are_escaped(self):
        events = []
        link = self.start(READY)
        self.rig.factory.subscribe(events.append)
        link.client(b"DATA \x1b[2J\x07\rforged\xc2\x9b\xff\r\n")
        assert r"DATA \x1b[2J\x07\rforged\x9b\xff" in str(events[0])
        assert all(str(event).isprintable() for event in events)


class Bounds(SMTPCase):
    def assert_refused(self, reason, limit):
        ended = self.rig.one("session_ended")
        assert (ended["reason"], ended["limit"]) == (reason, limit)
        assert self.link.to_client.startswith(b"421 4.") and self.link.closed

    def test_a_long_line(self):
        assert self.start(READY, limits=Limits(max_line=100)).client(b"NOOP " * 20).to_server == b""
        self.assert_refused("limit", "max-line")

    def test_a_long_reply(self):
        self.start(READY + "C: HELP").server(*[b"214-" + b"x" * 1000 + b"\r\n"] * 300)
        self.assert_refused("limit", "max-message")

    def test_too_much_sent_early(self):
        link = self.start(READY + "C: NOOP").client(*[b"NOOP\r\n" * 10_000] * 18)
        assert link.transports["client"].producerState == "paused"
        self.rig.wait(11)
        self.assert_refused("limit", "max-early")

    def test_a_large_chunk_sent_early_just_waits(self):
        link = self.start(ENVELOPE + "C: NOOP").client(b"BDAT 2000000 LAST\r\n" + b"x" * 2_000_000)
        self.rig.wait(60)
        link.talk("S: 250 ok\nS: 250 ok")
        self.assert_clean("BdatLast", "M250")
        assert link.transports["client"].producerState == "producing"

    def test_idle_timeouts_are_those_of_the_rfc(self):
        for script, seconds in ((READY, 300), (IN_DATA + "C: .", 600)):
            self.start(script)
            self.rig.wait(seconds - 1)
            assert self.rig.of("session_ended") == []
            self.rig.wait(2)
            self.assert_refused("timeout", "idle-timeout")

    def test_a_slow_body_is_not_idle(self):
        link = self.start(IN_DATA)
        for _ in range(4):
            self.rig.wait(200)
            link.client(b"x")
        assert self.rig.of("session_ended") == []

    def test_too_many_connections(self):
        first = self.start(READY, limits=Limits(max_connections=1))
        self.link = self.rig.open()
        assert self.link.to_client.startswith(b"421 4.7.0 Limit exceeded (max-connections)")
        assert self.rig.one("session_ended")["limit"] == "max-connections"
        assert first.talk("C: NOOP").to_server == b"NOOP\r\n"

    def test_a_warning_can_close(self):
        link = self.start(ENVELOPE + "C: RCPT TO:<c@d>\nS: 250 ok\n" * 4, on_warning="close")
        assert link.talk("C: RCPT TO:<sixth@d>").to_server == b""
        self.assert_refused("limit", "on-warning")
