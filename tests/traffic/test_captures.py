import csv
import gzip
import os
import pty
import signal
import smtplib
import subprocess
from random import Random

from tests.support import traffic
from tests.support.base import BIN, EXAMPLES, Case, json_lines, pstmonitor, public_captures
from tests.support.captures import (
    ACK,
    LINKS,
    RST,
    Tcpdump,
    connection,
    dialogue,
    pcap,
    pcapng,
)
from tests.support.processes import HOST, Monitor, run
from tests.support.rig import Rig, cut
from tests.support.servers import Postfix, shared

MAIL = dialogue("""
    S: 220 mail ESMTP
    C: EHLO a
    S: 250 mail
    C: MAIL FROM:<a@example.test>
    S: 250 ok
    C: RCPT TO:<b@example.test>
    S: 250 ok
    C: DATA
    S: 354 go
    C: Subject: x
    C: .
    S: 250 queued
    C: QUIT
    S: 221 bye
""")
EARLY_DATA = [*MAIL[:3], *dialogue("C: DATA\nS: 503 no"), *MAIL[-2:]]
GET = [("client", b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"), ("server", b"HTTP/1.1 204 \r\n\r\n")]
CLEAN = "1 conversation, 13 messages: 0 violations, 0 warnings, 0 retractions\n"


class CaptureCase(Case):
    def replay(self, data, *flags, spec="smtp"):
        path = self.directory / "events"
        path.unlink(missing_ok=True)
        result = pstmonitor("replay", spec, self.file("in", data), "--events", path, *flags)
        self.events = json_lines(path)
        return result


def verdicts(events):
    keys = ("event", "index", "party", "reason", "got", "choice", "label", "count", "detail")
    kinds = ("violation", "warning", "retraction")
    return [[event.get(key) for key in keys] for event in events if event["event"] in kinds]


class Files(CaptureCase):
    def test_every_link_type_and_both_versions_of_ip(self):
        for ends in ((), (("2001:db8::1", 40000), ("2001:db8::9", 25))):
            for link in LINKS:
                assert self.replay(pcap(connection(MAIL, *ends), link)).out == CLEAN, link
        assert self.events[0]["client"] == "[2001:db8::1]:40000"

    def test_formats_are_known_by_content_and_give_their_times(self):
        packets = connection(MAIL)
        forms = [pcap(packets, order=order) for order in "<>"]
        forms += [pcapng(packets, ("raw", "cooked2", "vlan"), order) for order in "<>"]
        for data in (*forms, *map(gzip.compress, forms)):
            assert self.replay(data).out == CLEAN
            assert self.events[0]["time"] == "2023-11-14T22:13:20.003Z"
            assert self.events[0]["client"] == "192.0.2.1:40000"

    def test_a_file_may_be_cut_anywhere(self):
        packets = connection(MAIL)
        for data in (pcap(packets), pcapng(packets), gzip.compress(pcap(packets))):
            for size in range(0, len(data), 41):
                result = self.replay(data[:size])
                assert result.status in (0, 2) and not verdicts(self.events), size
        assert "cut off in packet 20" in self.replay(pcap(packets)[:-5]).err

    def test_damage_never_gives_a_traceback(self):
        random = Random(1)
        for link in LINKS:
            for data in (pcap(connection(MAIL), link), pcapng(connection(MAIL), [link])) * 5:
                damaged = bytearray(data)
                for _ in range(6):
                    damaged[random.randrange(4, len(data))] = random.randrange(256)
                assert "raised" not in self.replay(bytes(damaged)).err

    def test_other_files_are_named_for_what_they_are(self):
        assert "zstd -dc" in self.replay(b"\x28\xb5\x2f\xfd....").err
        assert "no trace, pcap, pcapng or HAR file" in self.replay(b"\x7fELF\2\1\1\0\0\0").err
        assert "nothing in it could be judged" in self.replay(pcap([])).err

    def test_the_public_captures(self):
        with open(public_captures() / "INDEX.tsv") as index:
            rows = [*csv.DictReader(index, delimiter="\t")]
        for row in rows:
            data, spec = (public_captures() / row["file"]).read_bytes(), row["file"].split("/")[0]
            result = self.replay(data, spec=spec)
            if row["messages"]:
                lengths = sorted(e["messages"] for e in self.events if "messages" in e)
                assert (result.status, ",".join(map(str, lengths))) == (0, row["messages"]), row
            elif row["oddities"]:
                assert result.status != 1, row
        assert len(rows) > 30


class Reassembly(CaptureCase):
    def test_the_verdicts_are_the_live_ones_however_segments_come(self):
        for protocol in traffic.PROTOCOLS:
            spec = traffic.spec_of(protocol)
            for seed in range(25):
                random = Random(seed)
                said = [(p, data) for p, _, data in traffic.conversation(protocol, spec, random)]
                if seed % 3 == 0 and len(said) > 3:
                    said[2], said[-2] = (said[2][0], said[-2][1]), (said[-2][0], said[2][1])
                said = [(party, piece) for party, data in said for piece in cut(data, random)]
                live = Rig(spec, protocol=protocol, on_violation="observe")
                link = live.open()
                for party, data in said:
                    link.send(party, data)
                link.close("server")
                packets = connection(said, first=random.choice([5, 2**32 - 40]))
                packets[3:] = self.jumbled(packets[3:], random)
                flags = ("--protocol", protocol, "--server-port", 25)
                self.replay(pcap(packets), *flags, spec=spec.source.name)
                assert verdicts(self.events) == verdicts(live.events), (protocol, seed)

    def jumbled(self, packets, random):
        """Repeated, sent again together with the segment before, and moved by a few places."""
        sent, last = [], {}
        for packet in packets:
            before = last.get(packet.source)
            if before and packet.data and random.random() < 0.2:
                sent.append(
                    packet._replace(sequence=before.sequence, data=before.data + packet.data)
                )
            sent += [packet] * random.choice([1, 1, 2])
            last[packet.source] = packet
        order = sorted(range(len(sent)), key=lambda at: at + random.random() * 5)
        return [sent[at] for at in order]

    def test_a_missing_packet_is_never_a_violation(self):
        packets = connection(MAIL)
        for at in range(len(packets)):
            result = self.replay(pcap(packets[:at] + packets[at + 1 :]))
            assert result.status != 1, at
            if packets[at].data and at > 3:
                assert "judged in part: 1 conversation, up to a gap" in result.out, at
                assert "gap" in [event.get("reason") for event in self.events]

    def test_what_cannot_be_judged_is_counted_and_is_no_success(self):
        packets = connection(MAIL)
        for data, words in (
            (pcap(packets[5:]), "1 connection whose handshake is not in the capture (port 25)"),
            (pcap(p for p in packets if p.source[1] == 25), "with only one side captured"),
            (pcap(packets, snap=60), "that the snap length cut short"),
        ):
            result = self.replay(data)
            assert result.status == 2 and words in result.err

    def test_a_start_at_any_packet_is_never_a_violation(self):
        for protocol in traffic.PROTOCOLS:
            spec, random = traffic.spec_of(protocol), Random(3)
            said = [(p, data) for p, _, data in traffic.conversation(protocol, spec, random, 20)]
            packets = connection([(p, piece) for p, data in said for piece in (data[:3], data[3:])])
            flags = ("--protocol", protocol, "--server-port", 25)
            for at in range(2, len(packets)):
                result = self.replay(pcap(packets[at:]), *flags, spec=spec.source.name)
                assert result.status != 1, (protocol, at, result)

    def test_with_no_handshake_the_port_tells_the_server(self):
        assert self.replay(pcap(connection(MAIL)[3:])).out == CLEAN
        odd = pcap(connection(EARLY_DATA, server=("192.0.2.9", 50_000))[3:])
        assert [self.replay(odd, *flags).status for flags in ([], ["--server-port", 50_000])] == [
            2,
            1,
        ]
        requests = pcap(connection(GET * 3, server=("192.0.2.9", 80))[5:])
        assert "1 conversation, 4 messages" in self.replay(requests, spec="http").out
        result = self.replay(requests, spec=EXAMPLES / "shop.pst")
        assert result.status == 2 and "up to a message that does not fit" in result.err

    def test_a_body_may_be_snapped(self):
        answer = ("server", b"HTTP/1.1 200 \r\nContent-Length: 900\r\n\r\n" + bytes(900))
        result = self.replay(pcap(connection([GET[0], answer] * 3), snap=128), spec="http")
        assert result.out.startswith("1 conversation, 6 messages: 0 violations")

    def test_resets_and_reused_ports(self):
        first = connection(MAIL[:5], close=False)
        first.append(first[-1]._replace(sequence=first[-1].sequence + 8, flags=RST | ACK, data=b""))
        unclosed = connection(MAIL[:3], first=70_000, close=False)
        self.replay(pcap([*first, *unclosed, *connection(MAIL, first=9)]))
        ends = [(e["reason"], e["messages"]) for e in self.events if "messages" in e]
        assert ends == [("server_closed", 5), ("shutdown", 3), ("completed", 13)]


class Choosing(CaptureCase):
    def mixed(self):
        return pcap(
            [
                *connection(GET, server=("192.0.2.9", 3000)),
                *connection(MAIL),
                *connection(MAIL, server=("192.0.2.8", 2525)),
                *connection([("server", b"SSH-2.0-x\r\n")], server=("192.0.2.9", 22)),
            ]
        )

    def test_by_port_or_by_how_a_connection_opens(self):
        out = self.replay(self.mixed()).out
        assert "skipped: 2 connections of other traffic (ports 3000, 22)" in out
        assert "2 conversations, 26 messages" in out
        assert "1 conversation, 2 messages" in self.replay(self.mixed(), spec="http").out
        assert self.replay(self.mixed(), "--server-port", 2525).out.endswith(CLEAN)
        assert self.replay(self.mixed(), "--server-host", "192.0.2.8").out.endswith(CLEAN)
        assert "give --server-port" in self.replay(self.mixed(), spec="pop3").err

    def test_learn_takes_the_commonest_protocol(self):
        result = pstmonitor("learn", self.file("in", self.mixed()))
        assert "protocol smtp" in result.out and "for its http, give --protocol" in result.err
        assert "!MailFrom(addr: String)" in result.out

    def test_a_proxy_header_names_the_client(self):
        header = ("client", b"PROXY TCP4 198.51.100.7 192.0.2.9 5 25\r\n")
        assert self.replay(pcap(connection([header, *MAIL])), "--accept-proxy").out == CLEAN
        assert self.events[0]["client"] == "198.51.100.7:5"

    def test_a_users_manager_and_an_asynchronous_helper(self):
        code = self.file(
            "mine.py",
            "from twisted.internet import reactor, task\n"
            "from pstwisted import ConnectionManager\n"
            "class Mine(ConnectionManager):\n"
            "    def lineReceived(self, line):\n"
            "        self.deliver(line[:1].decode(), [line[1:]])\n"
            "def small(n):\n"
            "    return task.deferLater(reactor, 0, lambda: n < 5)\n",
        )
        spec = self.file("s.pst", "S = !A(n: Int)[small(n)].?B().S")
        data = self.file("in", pcap(connection(dialogue("C: A1\nS: B\nC: A9\nS: B"))))
        result = run(
            BIN / "pstmonitor", "replay", spec, data, "--protocol", code, "--helpers", code
        )
        assert result.returncode == 1 and "is false with n = 9" in result.stdout
        counted = pstmonitor("analyze", spec, data, "--client-manager", code)
        assert (counted.status, counted.err) == (0, "")


class Commands(CaptureCase):
    def test_record_gives_a_trace_with_the_same_verdicts(self):
        trace = self.directory / "trace"
        data = pcap([*connection(MAIL), *connection(EARLY_DATA, first=9000)])
        assert self.replay(data, "--record", trace).status == 1
        found = verdicts(self.events)
        assert self.replay(trace.read_bytes()).status == 1 and verdicts(self.events) == found
        assert "is a trace already" in self.refused("replay", "smtp", trace, "--record", "x")

    def test_analyze(self):
        out = pstmonitor("analyze", "smtp", self.file("in", pcap(connection(MAIL)))).out
        assert "from 1 conversation" in out and "client messages        6 (" in out

    def test_a_pipe_is_judged_as_it_comes_and_ctrl_c_sums_up(self):
        command = [BIN / "pstmonitor", "replay", "smtp", "-"]
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        process = self.enter(subprocess.Popen(command, **options))
        self.addCleanup(process.kill)
        process.stdin.write(pcap(connection(EARLY_DATA[:4], close=False)))
        process.stdin.flush()
        assert b"the client sent Data" in process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert b"1 conversation, 4 messages: 1 violation" in process.stdout.read()
        assert process.wait() == 1

    def test_a_terminal_gets_a_progress_bar(self):
        ours, theirs = pty.openpty()
        self.addCleanup(os.close, ours)
        helper = self.file(
            "slow.py", "import time\ndef slow():\n    return time.sleep(1.1) or True\n"
        )
        spec = self.file("s.pst", "S = !A()[slow()].T\nT = !B().T")
        said = dialogue("C: A") + [("client", b"B" + b" " * 60_000 + b"\n")] * 60
        data = self.file("in", pcap(connection(said)))
        command = [BIN / "pstmonitor", "replay", spec, data, "--helpers", helper]
        run(*command, capture_output=False, stdout=subprocess.DEVNULL, stderr=theirs)
        os.close(theirs)
        assert b"[####" in os.read(ours, 4096)

    def test_tcpdump_sees_what_the_live_monitor_does(self):
        monitor = self.enter(Monitor("smtp", shared(Postfix).port, "--on-violation", "observe"))
        dumps = [self.enter(Tcpdump(monitor.port, interface)) for interface in ("lo", "any")]
        for recipients, is_early in ((1, False), (12, False), (1, True)):
            with smtplib.SMTP(HOST, monitor.port) as client:
                client.ehlo()
                if is_early:
                    client.docmd("DATA")
                client.sendmail("a@example.org", ["b@example.org"] * recipients, "x\n" * 100_000)
        monitor.endings(3)
        live = verdicts(monitor.events())
        assert {"warning", "violation"} <= {each[0] for each in live}
        for dump in dumps:
            result = self.replay(dump.finish().read_bytes())
            assert verdicts(self.events) == live, result
