"""A party that stops reading slows the other down, and loses nothing."""

from itertools import product

from pstwisted import Limits
from tests.support.base import Case
from tests.support.rig import Rig

FLOOD = "anytime Up, Down\nS = !Stop()\nUp = !Up()\nDown = ?Down()"
NOTICE = b'{"jsonrpc": "2.0", "method": "tick"}\n'
TEXT = b"text\r\n" * 4000
MAIL = "S: 220 a\nC: HELO a\nS: 250 a\nC: MAIL FROM:<a@b>\nS: 250 a\nC: RCPT TO:<a@b>\nS: 250 a"
DATA = "\nC: DATA\nS: 354 a"
POP3 = "S: +OK\nC: USER a\nS: +OK\nC: PASS b\nS: +OK"
IMAP = "S: * PREAUTH a"
GET = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"
OK = b"HTTP/1.1 200 a\r\n"
SIZED = b"Content-Length: %d\r\n\r\n%s" % (len(TEXT), TEXT)

#: The protocol, its spec, how it opens, who is then sent a lot, and what that is.
FLOODS = [
    ("line", FLOOD, "", "client", b"DOWN\n" * 4000),
    ("line", FLOOD, "", "server", b"UP\n" * 4000),
    ("jsonl", FLOOD, "", "client", b'{"type": "down"}\n' * 1000),
    ("jsonl", FLOOD, "", "server", b'{"type": "up"}\n' * 1000),
    *(
        ("jsonrpc", s, "", p, NOTICE * 500)
        for s in ("jsonrpc", "mcp")
        for p in ("client", "server")
    ),
    ("smtp", "smtp", MAIL + DATA, "server", TEXT),
    ("smtp", "smtp", "S: 220 a\nC: HELO a", "client", b"250-more\r\n" * 2000 + b"250 a\r\n"),
    ("lmtp", "lmtp", MAIL.replace("HELO", "LHLO") + DATA, "server", TEXT),
    ("lmtp", "lmtp", "S: 220 a\nC: LHLO a", "client", b"250-more\r\n" * 2000 + b"250 a\r\n"),
    ("pop3", "pop3", POP3 + "\nC: RETR 1", "client", b"+OK\r\n" + TEXT),
    ("pop3", "pop3", POP3, "server", b"NOOP " + b"x" * 20_000 + b"\r\n"),
    ("imap", "imap", IMAP, "client", b"* 1 EXISTS\r\n" * 2000),
    ("imap", "imap", IMAP, "server", b"".join(b"a%d NOOP\r\n" % n for n in range(2000))),
    ("http", "http", "", "server", b"POST / HTTP/1.1\r\nHost: a\r\n" + SIZED),
    ("http", "http", "C: GET / HTTP/1.1\nC: Host: a\nC: ", "client", OK + SIZED),
]


class SlowReaders(Case):
    def start(self, protocol, spec, opening, reader, mode="block", **limits):
        limits = Limits(max_early=1000, **limits)
        self.rig = Rig(spec, protocol=protocol, on_violation=mode, limits=limits)
        link = self.rig.open().talk(opening)
        self.transport = link.transports[reader]
        self.transport.clear()
        self.transport.producer.pauseProducing()
        return link

    def resume(self):
        self.transport.producer.resumeProducing()
        self.rig.wait(5)
        assert [event["event"] for event in self.rig.events] == ["session_started"]

    def test_in_each_direction_of_every_protocol(self):
        for (protocol, spec, opening, reader, data), mode in product(FLOODS, ("block", "observe")):
            with self.subTest(protocol=protocol, reader=reader, mode=mode):
                link = self.start(protocol, spec, opening, reader, mode)
                sender = "server" if reader == "client" else "client"
                link.send(sender, data)
                self.rig.wait(60)
                assert link.transports[sender].producerState == "paused"
                self.resume()
                assert self.transport.value() == data
                assert link.transports[sender].producerState == "producing"

    def test_a_client_that_has_sent_its_requests_ahead_and_half_closed(self):
        link = self.start("http", "http", "", "client")
        answer = b"HTTP/1.1 204 a\r\n\r\n"
        link.client(GET * 100).server(answer).protocols["client"].readConnectionLost()
        self.rig.wait(60)
        self.resume()
        assert link.server(*[answer] * 99).to_client == answer * 100

    def test_under_observe_it_is_not_blamed_for_requests_sent_ahead(self):
        self.start("http", "http", "", "client", "observe").client(GET * 3)
        self.rig.wait(60)
        assert self.rig.of("held") == []

    def test_the_idle_timeout_blames_the_reader(self):
        self.start("jsonrpc", "jsonrpc", "", "server", idle_timeout=20).client(NOTICE * 500)
        self.rig.wait(21)
        assert self.rig.one("session_ended")["limit"] == "idle-timeout"

    def test_calls_may_wait_long_behind_one_whose_answer_decides(self):
        rig = Rig("imap", limits=Limits(max_early=1000))
        commands = b"0 LOGIN a b\r\n" + b"".join(b"%d NOOP\r\n" % n for n in range(1, 500))
        link = rig.open().talk("S: * OK a").client(commands)
        rig.wait(60)
        assert link.talk("S: 0 OK a").to_server == commands
