"""Time and leaving in traces, captures and HAR files, and in the tools that read a spec."""

import json
import struct

from twisted.internet.task import Clock
from twisted.protocols.basic import LineReceiver

from pstwisted import parse_spec
from pstwisted.analysis.analyze import Analysis
from pstwisted.analysis.sensitivity import false_alarms
from pstwisted.monitor.events import rfc3339
from pstwisted.monitor.policy import Policy
from pstwisted.testing import assert_conforms, simulate
from tests.support.base import Case, json_lines, pstmonitor
from tests.support.captures import ACK, FIN, START, connection, pcap
from tests.support.rig import Rig

HEAD = "protocol http\nrole client\n"
OK = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"
EVERYTHING = (
    "role client\ncomplete\n"
    "S = +{ !Ask()[after 1s].?Reply()[within 9s][95% within 200ms].S, end[0.25] }\n"
)


def verdicts(events):
    keys = ("event", "party", "reason", "label", "choice")
    kinds = ("violation", "warning", "retraction")
    return [tuple(each.get(key) for key in keys) for each in events if each["event"] in kinds]


def said(exchanges):
    """From each one's method, pause and delay: the time, party and bytes of each message."""
    now = 0
    for method, pause, delay in exchanges:
        yield now + pause, "client", b"%s / HTTP/1.1\r\nHost: x\r\n\r\n" % method.encode()
        now += pause + delay
        yield now, "server", OK


def capture(exchanges, closes=True):
    timed = [*said(exchanges)]
    packets = connection([each[1:] for each in timed], server=("192.0.2.9", 80), close=False)
    times = [0, 0, 0, *(each[0] for each in timed)]
    if closes:
        last = packets[-1]
        ends = (last.target, last.source, last.acknowledged, last.sequence + len(last.data))
        packets.append(type(last)(*ends, FIN | ACK, b""))
        times.append(times[-1])
    stamps = (struct.pack("<II", *divmod(round((START + t) * 1e6), 10**6)) for t in times)
    frames = (stamp + pcap([each])[32:] for stamp, each in zip(stamps, packets, strict=True))
    return pcap([]) + b"".join(frames)


def har(exchanges):
    entries = [
        {
            "startedDateTime": rfc3339(START + start),
            "time": delay * 1000,
            "request": {"method": method, "url": "http://x/", "headers": []},
            "response": {"status": 200, "headers": []},
        }
        for (method, _, delay), (start, *_) in zip(exchanges, [*said(exchanges)][::2], strict=True)
    ]
    return json.dumps({"log": {"entries": entries}})


def asked(session, start, delay=0.1, **more):
    return [
        {"session": session, "from": party, "label": label, "time": rfc3339(START + at), **more}
        for party, label, at in (("client", "Ask", start), ("server", "Reply", start + delay))
    ]


class Offline(Case):
    def replayed(self, spec, path, *flags):
        log = self.file("events.jsonl", "")
        result = pstmonitor("replay", self.file("s.st", spec), path, "--events", log, *flags)
        assert result.status < 2, result
        self.result = result
        return verdicts(json_lines(log))

    def live(self, spec, exchanges):
        rig = Rig(spec, on_violation="observe")
        link = rig.open()
        for time, party, data in said(exchanges):
            rig.clock.pump([0.05] * round((time - rig.clock.seconds()) * 20))
            link.send(party, data)
        link.close("client").close("server")
        rig.wait(1)
        return verdicts(rig.events), self.trace(rig.records)

    def test_every_kind_of_file_gives_the_live_verdicts(self):
        quick, slow = ("GET", 0.5, 0.1), ("GET", 0.5, 1.5)
        confirm = "S = !Get().?M200().!Put().?M200().!Post()[within 2s since Get].?M200().S"
        post = [quick, ("PUT", 0.5, 0.1), ("POST", 0.5, 0.1)]
        for text, good, bad, verdict in (
            ("S = !Get().?M200()[within 1s].S", [quick] * 2, [quick, slow], "time"),
            (
                "S = !Get().?M200().!Get()[after 1s].?M200().S",
                [quick, ("GET", 2, 0.1)],
                [quick] * 2,
                "time",
            ),
            (confirm, post, [*post[:2], ("POST", 1.5, 0.1)], "time"),
            ("S = !Get().?M200()[95% within 1s].S", [quick] * 12, [slow] * 12, "warning"),
            (
                "S = !Get().?M200().+{ !Get().?M200().S, end[*,0.001] }",
                [quick] * 2,
                [quick],
                "left",
            ),
            (
                "complete\nS = +{ !Get().?M200().!Get().?M200().S, end }",
                [quick] * 2,
                [quick],
                "unfinished",
            ),
        ):
            spec = HEAD + ("method normal\n" if verdict == "left" else "") + text
            for exchanges in (good, bad):
                live, recording = self.live(spec, exchanges)
                assert bool(live) == (exchanges is bad), (text, live)
                assert not live or verdict == "left" or verdict in live[0]
                assert self.replayed(spec, recording) == live, text
                assert self.replayed(spec, self.file("c.pcap", capture(exchanges))) == live, text
                # Nobody closes in a HAR file, nor in a capture that ends first.
                stays = [] if verdict in ("left", "unfinished") else live
                assert self.replayed(spec, self.file("h.har", har(exchanges))) == stays, text
                cut = self.file("c.pcap", capture(exchanges, closes=False))
                assert self.replayed(spec, cut) == stays, text

    def test_a_trace_stops_at_its_last_line_unless_it_has_a_gap(self):
        records = [{"session": "a", "from": "client", "label": "Ask"}]
        (found,) = self.replayed(EVERYTHING, self.trace(records), "--coverage")
        assert found[1:3] == ("server", "unfinished")
        assert "the server left at" in self.result.out and "never taken: end" in self.result.out
        assert "time limits could not be checked" in self.result.err
        for last in ({"gap": True}, {"ended": "shutdown"}):
            assert not self.replayed(EVERYTHING, self.trace([*records, {"session": "a", **last}]))

    def test_a_keyed_conversation_misses_its_deadline_before_it_times_out(self):
        spec = "role client\nconversation client\nS = !Ask().?Reply().!Ask()[within 5s].?Reply().S"
        for start, count in ((20, 1), (1, 0)):
            records = asked("a", 0, client="192.0.2.1:1") + asked("b", start, client="192.0.2.2:1")
            found = self.replayed(spec, self.trace(records), "--conversation-timeout", 10)
            assert [each[1:3] for each in found] == [("client", "time")] * count

    def test_a_keyed_conversation_goes_on_after_a_missed_deadline(self):
        spec = HEAD + "conversation client\nS = !Get()[within 5s].?M200()[within 1s].S"
        quick, slow, tardy = ("GET", 0.5, 0.1), ("GET", 0.5, 1.5), ("GET", 12, 0.1)
        for exchanges, late in (([slow, quick, slow], "server"), ([quick, tardy], "client")):
            live, recording = self.live(spec, exchanges)
            assert {each[1:3] for each in live} == {(late, "time")}
            files = self.file("c.pcap", capture(exchanges)), self.file("h.har", har(exchanges))
            for path in (recording, *files):
                assert self.replayed(spec, path) == live, path.name
        for path in files:
            assert self.replayed(spec, path, "--conversation-timeout", 10) == live[:1], path.name

    def test_learn_fits_a_rate_and_an_end_and_analyze_counts_them(self):
        records = []
        for session in range(50):
            records += asked(session, 0) + asked(session, 2, 0.5 if session < 20 else 0.1)
            records.append({"session": session, "ended": "client_closed"})
        spec, trace = self.file("s.st", EVERYTHING), self.trace(records)
        text = pstmonitor("learn", trace, "--spec", spec).out
        assert "[within 9s][80% within 200ms]" in text and "end[0.333]" in text, text
        assert "was [95% within 200ms], and 80 of 100 came in time" in text
        assert pstmonitor("learn", trace, "--spec", self.file("again.st", text)).out == text
        assert pstmonitor("learn", trace, "--protocol", "line").status == 0
        assert pstmonitor("analyze", spec, trace).status == 0


class Tools(Case):
    def test_they_know_ends_and_time_limits(self):
        spec = self.file("s.st", EVERYTHING)
        graph = pstmonitor("graph", spec).out
        assert "end[0.25]" in graph and "[within 9s][95% within 200ms]" in graph
        assert "3 branches" in pstmonitor("check", spec).out
        assert "or leaves" in pstmonitor("generate", spec).out
        found = Analysis(parse_spec(EVERYTHING), "client").as_specified()
        assert (found["ends",].value, found["label", "Ask"].value) == (1, 3)
        policy = Policy(parse_spec("role client\nmethod normal\nS = !A().?B()[95% within 1s].S"))
        assert false_alarms(policy, 20, 200, 0) > 0


def replying(clock, delay):
    class Server(LineReceiver):
        def lineReceived(self, line):
            clock.callLater(delay, self.sendLine, b"REPLY")

    return Server


class OnAClock(Case):
    def test_a_simulated_client_waits_and_leaves(self):
        for more in ("", "allow others\n"):
            clock, spec = Clock(), parse_spec(more + EVERYTHING)
            found = simulate(spec, server=replying(clock, 0.1), clock=clock, conversations=10)
            assert found.counts["S:end"] and clock.seconds() >= found.counts["S:Ask"] > 0

    def test_a_late_server_fails(self):
        spec, clock = parse_spec("role client\nS = !Ask().?Reply()[within 2m].end"), Clock()
        found = assert_conforms(spec, client=[b"ASK\r\n"], server=replying(clock, 90), clock=clock)
        assert found.labels == ["Ask", "Reply"]
        with self.assertRaisesRegex(AssertionError, "within 2m"):
            assert_conforms(spec, client=[b"ASK\r\n"], server=replying(clock, 121), clock=clock)


class NoClosingLines(Case):
    def test_a_pool_leaves_at_each_conversations_last_line(self):
        spec = self.file("a.pst", "scope global\nS = +{ !Get().?Value().S, end[0.05..0.15] }")
        for asks, status in ((9, 0), (60, 1)):
            records = [
                {"session": number, "from": party, "label": label}
                for number in range(60)
                for party, label in [("client", "Get"), ("server", "Value")] * asks
            ]
            assert pstmonitor("replay", "--strict", spec, self.trace(records)).status == status
