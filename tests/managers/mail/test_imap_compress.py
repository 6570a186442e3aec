"""Checking goes on inside COMPRESS DEFLATE, and the compressed bytes go on as they came."""

import tracemalloc
import zlib
from itertools import product
from random import Random

from imapclient import IMAPClient

from pstwisted.language.loader import BUNDLED
from pstwisted.monitor.limits import Limits
from tests.managers.mail.test_imap import LOGIN
from tests.managers.test_two_readings import reason
from tests.support.base import Case, json_lines, program, pstmonitor
from tests.support.captures import connection, dialogue, pcap
from tests.support.processes import HOST, Monitor, succeed
from tests.support.rig import Rig, cut
from tests.support.servers import PASSWORD, Dovecot, shared
from tests.support.sockets import connect

COMPRESSED = LOGIN + "C: c COMPRESS DEFLATE\nS: c OK\n"
NO_DELETE = (
    (BUNDLED / "imap.pst")
    .read_text()
    .replace("Delete(mailbox: String)", "Delete(mailbox: String)[false]")
)
MODES = ("block", "observe")


def packer(level=6):
    """A function that gives its argument as the next flush of one stream."""
    stream = zlib.compressobj(level, wbits=-15)
    return lambda data: stream.compress(data) + stream.flush(zlib.Z_SYNC_FLUSH)


class Compressed:
    """A conversation that has just turned to deflate."""

    def __init__(self, spec="imap", seed=0, **options):
        self.rig, self.random = Rig(spec, **options), Random(seed)
        self.link = self.rig.open().talk(COMPRESSED)
        self.packers = {party: packer((6, 0, 1, 9)[seed % 4]) for party in ("client", "server")}
        self.sent = {"client": b"", "server": b""}
        for transport in self.link.transports.values():
            transport.clear()

    def say(self, party, data):
        self.sent[party] += (outer := self.packers[party](data))
        self.link.send(party, *cut(outer, self.random))

    def heard(self, party):
        return zlib.decompressobj(-15).decompress(self.link.transports[party].value())

    def is_level(self):
        return (self.link.to_server, self.link.to_client) == (*self.sent.values(),)


class InMemory(Case):
    def test_each_flush_goes_on_unchanged(self):
        mail = Random(1).randbytes(90_000) + b"z DELETE x\r\n" * 20_000
        steps = (
            b"C:a APPEND x {%d+}\r\n%s" % (len(mail), mail[:-5]),
            b"C:%s\r\n" % mail[-5:],
            b"S:a OK\r\n",
            b"C:b SELECT {1}\r\n",
            b"S:+ go\r\n",
            b"C:x\r\n",
            b"S:* 1 EXISTS\r\nb OK\r\n",
            b"C:. FETCH 1 X\r\n. FETCH 1 X\r\n. FETCH 1 X\r\n",
            b"S:* 1 FETCH (X {%d}\r\n%s)\r\n. OK\r\n. OK\r\n. OK\r\n" % (len(mail), mail),
            b"C:d IDLE\r\n",
            b"S:+ idling\r\n",
            b"C:DONE\r\n",
            b"S:d OK\r\n",
        )
        labels = "Append Ok Select Continue Untagged Ok Fetch Fetch Fetch Untagged Ok Ok Ok"
        for seed, mode in product(range(12), MODES):
            talk = Compressed(seed=seed, on_violation=mode)
            for step in steps:
                talk.say("client" if step.startswith(b"C") else "server", step[2:])
                assert talk.is_level(), step[:30]
            assert " ".join(talk.rig.labels[5:]) == f"{labels} Idle Continue Done Ok"
            assert not talk.rig.of("violation", "monitoring_stopped")

    def test_a_command_waits_for_an_answer_in_the_midst_of_a_flush(self):
        for seed in range(24):
            talk = Compressed(seed=seed)
            for n in range(12):
                select, fetch = b"a%d SELECT x\r\n" % n, b"b%d FETCH 1 X\r\n" % n
                talk.say("client", select + fetch)
                start = talk.heard("server").partition(select)
                assert start[1] and b"FETCH " not in start[2]
                talk.say("server", b"a%d OK\r\n" % n)
                assert talk.is_level()
                talk.say("server", b"b%d OK\r\n" % n)
            assert not talk.rig.of("violation")

    def test_a_forbidden_command_does_not_reach_the_server(self):
        """Not even when it is a repeat of a mail's text, in one byte with what stands before."""
        text = b"b NOOP\r\nz DELETE x \r\n"
        for seed, before in product(range(16), (b"", b"a APPEND x {21+}\r\n%s\r\n" % text)):
            talk = Compressed(NO_DELETE, seed, max_violations=5)
            talk.say("client", before)
            talk.say("client", text)
            assert talk.rig.one("violation")["got"] == "Delete" and talk.link.closed
            assert b"DELETE " not in talk.heard("server").removeprefix(before)
            assert talk.heard("client").startswith(b"* BYE ")

    def test_under_observe_it_is_a_slip(self):
        talk = Compressed(max_violations=2, on_violation="observe")
        talk.say("client", b"a FETCH 1 X\r\nb NOOP\r\n")
        talk.say("server", b"a BAD\r\nb OK\r\n")
        assert talk.rig.one("violation")["got"] == "Fetch" and talk.is_level()
        assert talk.rig.labels[-1] == "Ok" and not talk.rig.of("monitoring_stopped")

    def test_commands_that_cannot_be_parted_do_not_stall(self):
        for mode, second in product(MODES, (b"a", b"b")):
            talk = Compressed(on_violation=mode)
            for _ in range(2):
                talk.say("client", b"a SELECT x\r\n%s FETCH 1 X\r\n" % second)
                if not talk.link.closed:
                    talk.say("server", b"a OK\r\n"), talk.say("server", b"%s OK\r\n" % second)
            reasons = [violation["reason"] for violation in talk.rig.of("violation")]
            assert reasons == (["framing"] if mode == "block" else [])

    def test_a_command_that_waits_long_for_its_tag_is_reported(self):
        talk = Compressed()
        talk.say("client", b"a NOOP\r\na LOGOUT\r\n")
        talk.rig.wait(12)
        assert talk.rig.one("held")["party"] == "client"
        talk.say("server", b"a OK\r\n")
        assert talk.is_level()

    def test_no_farewell_is_put_into_the_midst_of_a_block(self):
        talk = Compressed()
        talk.link.server(outer := packer()(b"* 1 EXISTS\r\n")[:-4])
        talk.say("client", b"a FETCH 1 X\r\n")
        assert talk.link.closed and talk.link.to_client == outer

    def test_a_bomb_takes_little_memory(self):
        size = 50_000_000
        for start, ending in ((b"a APPEND x {%d+}\r\n" % size, None), (b"a NOOP ", "max-line")):
            talk, bomb = (
                Compressed(limits=Limits(max_line=100_000)),
                packer()(start + b"x" * size + b"\r\n"),
            )
            tracemalloc.start()
            self.addCleanup(tracemalloc.stop)
            talk.link.client(bomb)
            assert tracemalloc.get_traced_memory()[1] < 2_000_000
            tracemalloc.stop()
            assert talk.link.to_server == (b"" if ending else bomb)
            assert [end["limit"] for end in talk.rig.of("session_ended")] == [ending] * bool(ending)

    def test_empty_blocks_are_not_hoarded(self):
        talk = Compressed(limits=Limits(max_line=1000))
        talk.say("client", b"a NO")
        talk.link.client(b"\0\0\0\xff\xff" * 20_000)
        assert talk.rig.one("session_ended")["limit"] == "max-line"

    def test_only_deflate_and_only_when_accepted(self):
        assert reason("imap", b"c COMPRESS ZSTD\r\n", LOGIN) == "framing"
        assert reason("imap", b"a NOOP\r\n", COMPRESSED.replace("c OK", "c NO")) is None
        assert reason("imap", b"\xff\xff", COMPRESSED) == "framing"

    def test_a_capture(self):
        client, server = packer(), packer()
        said = [
            *dialogue(LOGIN),
            ("client", b"s SELECT x\r\nc COMPRESS DEFLATE\r\n"),
            ("server", b"s OK\r\nc OK\r\n" + server(b"* 1 EXISTS\r\n")),
            ("client", client(b"a CLOSE\r\nb FETCH 1 X\r\n")),
            ("server", server(b"a OK\r\nb BAD\r\n")),
        ]
        capture = self.file("c.pcap", pcap(connection(said, server=("192.0.2.9", 143))))
        assert "the client sent Fetch" in pstmonitor("replay", "imap.pst", capture).out


class ThroughDovecot(Case):
    def monitor(self, *flags):
        self.recording = self.directory / f"trace{len(flags)}"
        port = shared(Dovecot).imap_port
        return self.enter(Monitor("imap.pst", port, "--record", self.recording, *flags))

    def labels(self, monitor):
        monitor.endings(), monitor.terminate()
        assert monitor.events("violation", "monitoring_stopped", "held") == []
        return [record["label"] for record in json_lines(self.recording)]

    def test_pipelined_commands_and_the_farewell(self):
        monitor, pack, unpack = self.monitor(), packer(), zlib.decompressobj(-15).decompress
        with connect(monitor.port) as end:
            end.send(b"a LOGIN two %s\r\n" % PASSWORD.encode())
            end.send(b"b IDLE\r\nDONE\r\n. NOOP\r\n. NOOP\r\n. COMPRESS DEFLATE\r\n")
            for _ in range(3):
                while not (line := end.line()).startswith(b". OK"):
                    assert line
            end.send(pack(b"d SELECT INBOX\r\ne SEARCH ALL\r\nf CLOSE\r\ng EXPUNGE\r\n"))
            lines = [line[:5] for line in unpack(end.rest()).splitlines()]
        assert {b"d OK ", b"e OK ", b"f OK "} <= {*lines} and lines[-1] == b"* BYE"
        assert monitor.wait_for("violation")[0]["got"] == "Expunge"

    def test_commands_that_wait_go_on_after_the_client_has_closed(self):
        monitor = self.monitor()
        plain = b". LOGIN two %s\r\n. SELECT INBOX\r\n. COMPRESS DEFLATE\r\n" % PASSWORD.encode()
        with connect(monitor.port) as end:
            end.send(plain + packer()(b"a IDLE\r\nDONE\r\nb CLOSE\r\nb LOGOUT\r\n"))
            end.half_close()
            end.rest()
        assert {"Select", "Done", "Close", "Logout"} <= {*self.labels(monitor)}

    def test_mbsync(self):
        for mode, flags in (("push", ()), ("pull", ("--on-violation", "observe"))):
            monitor, box = self.monitor(*flags), self.directory / mode / "synced"
            for folder in ("cur", "new", "tmp"):
                (box / folder).mkdir(parents=True)
            for number in range(30 * (mode == "push")):
                text = f"Subject: {number}\n\n" + "Please check this\n" * 300 * number
                (box / "new" / str(number)).write_text(text)
            settings = self.file(
                "mbsyncrc",
                f"IMAPStore far\nHost {HOST}\nPort {monitor.port}\nUser one\nPass {PASSWORD}\n"
                f"SSLType None\nAuthMechs LOGIN\n\nMaildirStore near\nPath {box.parent}/\n\n"
                "Channel all\nFar :far:synced\nNear :near:synced\nCreate Both\nSyncState *\n",
            )
            succeed(program("mbsync"), "-c", settings, "all")
            labels = self.labels(monitor)
            assert "Compress" in labels and len([*box.glob("*/*")]) == 30
            assert labels.count("Append" if mode == "push" else "Fetch") >= 30

    def test_imapclient(self):
        monitor, mail = self.monitor(), "Subject: Müller status\r\n\r\nPlease check this\r\n"
        with IMAPClient(HOST, monitor.port, ssl=False, timeout=30) as client:
            client.login("one", PASSWORD), client.create_folder("to@do")
            client.multiappend("to@do", [mail.encode(), {"msg": mail.encode() * 3000}])
            client.select_folder("to@do")
            assert client.search(["SUBJECT", "Müller status"], "UTF-8") == [1, 2]
        assert {"Append", "Search"} <= {*self.labels(monitor)}
