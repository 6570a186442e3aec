"""A recording that has lost records says so, and cannot pass ``replay --strict``."""

import gzip
import json
import os
import resource
import signal
import sys
from collections import Counter
from unittest.mock import patch

from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport

from pstwisted import Limits, LineManager
from pstwisted.daemon import pipe, worker
from pstwisted.monitor.gaps import Gaps, gap_mark
from pstwisted.report.files import Appender, Files
from pstwisted.report.outputs import Outputs
from tests.support.base import BIN, Case, json_lines, pstmonitor
from tests.support.captures import connection, pcap
from tests.support.processes import Monitor, run
from tests.support.rig import Rig, logged
from tests.support.sockets import Listener, connect, exchange


def line(session, label):
    party = "server" if label == "Hint" else "client"
    time = "2026-03-02T09:15:00.120Z"
    return json.dumps({"session": session, "from": party, "label": label, "time": time}) + "\n"


def with_room(size):
    """A disk on which a file can have so many bytes."""
    write = os.write

    def limited(descriptor, data):
        if (room := size - os.fstat(descriptor).st_size) <= 0:
            raise OSError(28, "No space left on device")
        return write(descriptor, data[:room])

    return patch("os.write", limited)


class GapCase(Case):
    def setUp(self):
        super().setUp()
        self.path = self.directory / "trace.jsonl"
        self.spec = self.file("help.pst", "S = !Help().?Hint().S")

    def assert_incomplete(self, spec=None):
        """Only ``--strict`` fails, and what is missing makes no violation."""
        spec = spec or self.spec
        assert pstmonitor("replay", spec, self.path).status == 0, self.path.read_text()
        result = pstmonitor("replay", spec, self.path, "--strict")
        assert result.status == 1 and "incomplete: " in result.out, self.path.read_text()
        return result.out


class FullDisk(GapCase):
    FIRST = line("a", "Help") + line("b", "Help")
    SECOND = line("a", "Hint") + line("c", "Help")

    def fill(self, room):
        self.path.unlink(missing_ok=True)
        files = Files()
        with with_room(len(self.FIRST) + room):
            assert files.write("trace", str(self.path), self.FIRST) == (0, None)
            assert files.write("trace", str(self.path), self.SECOND)[0] in (1, 2)
        return files

    def test_wherever_the_file_ends_it_shows_the_loss_and_keeps_its_records(self):
        # With all but its line ending, the last record is whole.
        for room in range(len(self.SECOND) - 1):
            files = self.fill(room)
            with with_room(len(self.FIRST) + room):
                files.close()
            assert json_lines(self.path)[:2] == [*map(json.loads, self.FIRST.splitlines())]
            self.assert_incomplete()

    def test_when_there_is_room_again_the_other_conversations_go_on(self):
        for room in (0, 5, 30):
            files = self.fill(room)
            later = line("a", "Help") + line("b", "Hint") + line("c", "Hint") + line("d", "Help")
            assert files.write("trace", str(self.path), later) == (0, None)
            files.close()
            assert "3 conversations, 4 messages: 0 violations" in self.assert_incomplete()

    def test_the_marks_are_written_at_the_end_if_they_can_be(self):
        self.fill(0).close()
        assert self.path.read_text().endswith("\n{\n" + gap_mark("a") + gap_mark("c"))

    def test_another_process_adds_its_record_to_the_cut_line(self):
        for room in range(len(line("a", "Hint")) - 1):
            self.path.write_text(self.FIRST + (self.SECOND[:room] or "{") + line("d", "Help"))
            self.assert_incomplete()

    def test_the_command_run_loses_a_violation(self):
        spec = self.file("s.pst", "S = !Help().S")
        command = [BIN / "pstmonitor", "run", spec, "--on-violation", "observe"]
        command += ["--record", self.path, "--", sys.executable, "-c", "open(0).read()"]
        assert run(*command, input="HELP\n").returncode == 0
        assert pstmonitor("replay", spec, self.path, "--strict").status == 0
        size = self.path.stat().st_size

        def full():
            resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

        assert "dropping lines" in run(*command, input="CHEAT\n", preexec_fn=full).stderr
        assert "1 message: 0 violations" in self.assert_incomplete(spec)


class Reactor(Clock):
    def callFromThread(self, function, *arguments):
        function(*arguments)


class SlowDisk(GapCase):
    def test_what_was_dropped_is_marked_before_later_lines_and_at_the_end(self):
        for later in ("", line("a", "Help")):
            self.path.unlink(missing_ok=True)
            reactor, dropped = Reactor(), Counter()
            appender = Appender(reactor, Files(), dropped)
            with patch("pstwisted.report.files._MAX_WAITING", 10), logged():
                appender.append("trace", str(self.path), line("a", "Help"))
                appender.append("trace", str(self.path), line("a", "Hint"))
                for _ in range(2 * bool(later)):
                    reactor.advance(1)
                    appender._queue.put(None)
                    appender._work()
                if later:
                    appender.append("trace", str(self.path), later)
                appender.stopService()
                appender._work()
            assert self.path.read_text() == line("a", "Help") + gap_mark("a") + later
            assert dropped == {"trace": 1}
            self.assert_incomplete()

    def test_the_waiting_marks_are_bounded(self):
        gaps = Gaps()
        with patch("pstwisted.monitor.gaps._MOST", 3):
            for session in "abcad":
                gaps.add(line(session, "Help"))
        assert "".join(gaps.marks()) == gap_mark("a") + gap_mark("d") + gap_mark(None)
        assert not [*gaps.marks()]


class Unread(GapCase):
    def record(self, talk, **options):
        rig, lines = Rig("game", record=False, **options), []
        Outputs(lambda *given: lines.append(given[2]), None, "-", None).listen_to(rig.factory.bus)
        with logged():
            link = rig.open()
            for party, data in talk:
                link.send(party, data)
            link.close("client")
            rig.wait(2)
        self.path.write_text("".join(lines))

    def test_monitoring_that_stops(self):
        class Failing(LineManager):
            def lineReceived(self, line):
                assert len(line) < 50
                super().lineReceived(line)

        talk = [("client", b"HELP\n"), ("server", b"HINT a\n")] * 3 + [
            ("client", b"x" * 99 + b"\n")
        ]
        for options in ({"limits": Limits(max_line=50)}, {"protocol": Failing}):
            self.record(talk, on_violation="observe", **options)
            assert "6 messages" in self.assert_incomplete()

    def test_a_record_that_cannot_be_encoded(self):
        with patch("pstwisted.monitor.recording.rfc3339", side_effect=["t", RecursionError, "t"]):
            self.record([("client", b"HELP\n"), ("server", b"HINT a\n"), ("client", b"HELP\n")])
        assert "1 message:" in self.assert_incomplete()

    def test_a_worker_that_dies(self):
        listener = self.enter(Listener())
        monitor = self.enter(Monitor("game", listener.port, "--workers", 2, "--record", self.path))
        with connect(monitor.port) as client, listener.accept() as server:
            exchange(client, server, "C: HELP")
            monitor.until(lambda: json_lines(self.path))
            for pid in monitor.workers:
                os.kill(pid, signal.SIGKILL)
            assert monitor.endings() == ["error"]
        monitor.terminate()
        self.assert_incomplete()
        assert {"gap": True} in json_lines(self.path)

    def test_workers_that_stop_in_order_leave_no_gap(self):
        monitor = self.enter(Monitor("game", None, "--workers", 2, "--record", self.path))
        monitor.terminate()
        assert self.path.read_text() == ""

    def test_a_worker_whose_parent_is_behind(self):
        clock, sent = Clock(), StringTransport()
        one = worker._Worker(clock)
        one.makeConnection(sent)
        with patch.object(worker, "_MAX_WAITING", 1):
            for label in ("Help", "Hint"):
                one._append("trace", "t", line("a", label))
        clock.advance(1)
        (news,) = pipe.Unpacker().feed(sent.value())
        assert [value[2] for _, value in news] == [line("a", "Help"), gap_mark("a")]


class Reading(GapCase):
    def test_gzip_data_that_is_cut_off(self):
        self.path = self.file("t.gz", gzip.compress(line("a", "Help").encode())[:-4])
        self.assert_incomplete()

    def test_a_capture_that_lacks_a_packet_and_its_recording(self):
        said = [("client", b"HELP\n"), ("server", b"HINT\n")] * 3
        packets, port = connection(said), ("--server-port", 25)
        for data, status in (
            (pcap(packets), 0),
            (pcap(packets)[:-5], 1),
            (pcap(packets[:7] + packets[8:]), 1),
        ):
            self.path.unlink(missing_ok=True)
            command = ("replay", self.spec, self.file("in", data), *port, "--record", self.path)
            assert pstmonitor(*command, "--strict").status == status
        self.assert_incomplete()

    def test_a_mark_with_no_session_and_many_marks(self):
        self.path.write_text(line("a", "Help") + gap_mark(None) * 50 + line("a", "Hint"))
        out = self.assert_incomplete()
        assert "50 gaps" in out and "2 messages" in out
        assert len(pstmonitor("replay", "game", self.path).err.splitlines()) == 11

    def test_learn_and_analyze_stop_at_a_gap_and_nobody_has_left(self):
        whole = "".join(line("a", label) for label in ("Help", "Hint", "Quit"))
        self.path.write_text(whole + line("b", "Help") + gap_mark("b") + line("b", "Cheat"))
        learnt = pstmonitor("learn", self.path)
        assert ":5: records of b are missing" in learnt.err and "Cheat" not in learnt.out
        assert "Cheat" not in pstmonitor("learn", self.path, "--spec", "game", "--write-in").out
        analysis = json.loads(pstmonitor("analyze", "game", self.path, "--json").out)
        assert analysis["ends"]["value"] == 1
        self.path.write_text(whole + line("b", "Help"))
        analysis = json.loads(pstmonitor("analyze", "game", self.path, "--json").out)
        assert analysis["ends"]["value"] < 1
