"""Deadlines, least times, latency and leaving, on connections in memory."""

import json

from twisted.internet.defer import Deferred

from pstwisted import SpecError, parse_spec
from tests.conversation.test_keys import request, response
from tests.support.base import Case
from tests.support.over import result, rpc, text
from tests.support.rig import Rig

ASK = "S = !Ask().?Reply(){}.S"
CALLS = "protocol jsonrpc\nS = !Ask().&{{ ?Result(){0}.S, ?Error(){0}.S }}"


def line(value):
    return text(value) + b"\n"


class TimeCase(Case):
    def open(self, spec, **options):
        self.rig = Rig(spec, **options)
        return self.rig.open()

    def wait(self, seconds):
        self.rig.clock.pump([0.01] * round(seconds * 100))

    @property
    def faults(self):
        return [(each["party"], each["reason"]) for each in self.rig.of("violation")]

    @property
    def counts(self):
        policy = self.rig.factory.policy
        return {b.label: n for b in policy.spec.counted if (n := policy.totals[b.id])}


class Deadlines(TimeCase):
    def test_one_fires_when_it_passes(self):
        for limit, seconds in (("200ms", 0.2), ("2.27s", 2.27), ("0.1m", 6)):
            link = self.open(ASK.format(f"[within {limit}]"))
            self.wait(0.13)
            link.client(b"ASK\r\n")
            self.wait(seconds - 0.01)
            link.server(b"REPLY\r\n").client(b"ASK\r\n")
            self.wait(seconds - 0.01)
            assert not self.faults
            self.wait(0.03)
            assert self.faults == [("server", "time")] and link.closed

    def test_a_message_sets_no_timer(self):
        link = self.open(ASK.format("[within 200ms]")).talk("C: ASK\nS: REPLY")
        timers = [*self.rig.clock.getDelayedCalls()]
        link.talk("C: ASK\nS: REPLY\n" * 50)
        assert self.rig.clock.getDelayedCalls() == timers

    def test_a_choice_is_late_when_its_last_branch_is(self):
        spec = "S = !Ask().&{ ?Hit()[within 1s].S, ?Miss()[within 3s].S }"
        link = self.open(spec).client(b"ASK\r\n")
        self.wait(2)
        link.talk("S: MISS\nC: ASK")
        self.wait(2)
        assert not self.faults
        assert link.server(b"HIT\r\n").to_client == b"MISS\r\n" and self.faults

    def test_the_client_gets_the_protocols_farewell(self):
        smtp = self.open("protocol smtp\nS = ?M220()[within 1s].end")
        self.wait(1.1)
        http = self.open("protocol http\nS = !Post().?M2xx()[within 1s].S").client(request("/"))
        self.wait(1.1)
        calls = self.open(CALLS.format("[within 1s]")).client(line(rpc("a", method="ask")))
        self.wait(1.1)
        assert smtp.to_client.startswith(b"421") and http.to_client.startswith(b"HTTP/1.1 504")
        assert json.loads(calls.to_client)["id"] == "a" and b"Deadline" in calls.to_client

    def test_under_observe_nothing_changes(self):
        link = self.open(ASK.format("[within 1s]"), on_violation="observe").client(b"ASK\r\n")
        self.wait(1.05)
        assert self.faults == [("server", "time")]
        assert link.server(b"REPLY\r\n").to_client == b"REPLY\r\n" and not link.closed

    def test_each_call_has_its_own_clock(self):
        link = self.open(CALLS.format("[within 1s]")).client(line(rpc(1, method="ask")))
        self.wait(0.8)
        link.client(line(rpc(2, method="ask"))).server(line(result(1)))
        self.wait(0.9)
        assert not self.faults
        self.wait(0.15)
        assert self.faults == [("server", "time")]

    def test_a_client_is_timed_from_its_answer(self):
        link = self.open("protocol jsonrpc\nS = !Ask()[within 1s].?Result().S")
        link.client(line(rpc(1, method="ask")))
        self.wait(3)
        link.server(line(result()))
        self.wait(0.9)
        assert not self.faults
        self.wait(0.2)
        assert self.faults == [("client", "time")]

    def test_since(self):
        spec = "S = !Confirm().rec X.+{ !Noop().X, !Delete()[within 5s since Confirm].S }"
        link = self.open(spec).talk("C: CONFIRM")
        self.wait(4)
        link.talk("C: DELETE\nC: CONFIRM")
        self.wait(4)
        link.talk("C: NOOP")
        self.wait(2)
        assert not self.faults and link.talk("C: DELETE").closed

    def test_time_for_which_the_monitor_holds_a_message_is_nobodys(self):
        verdict = Deferred()
        spec = "S = !Go().!Ask()[slow()][within 1s].?Reply()[within 2s since Go].S"
        link = self.open(spec, helpers={"slow": lambda: verdict}).talk("C: GO\nC: ASK")
        self.wait(5)
        verdict.callback(True)
        self.wait(1.9)
        assert link.talk("S: REPLY").to_client and not self.faults
        assert self.rig.records[1]["held"] == 5

    def test_a_reply_is_timed_from_the_end_of_an_upload(self):
        link = self.open("protocol http\nS = !Post().?M2xx()[within 1s].S")
        link.client(request("/", body="ab")[:-1])
        self.wait(5)
        link.client(b"b")
        self.wait(0.9)
        assert link.server(response()).to_client == response() and not self.faults


class NoFalseAlarms(TimeCase):
    def test_the_reply_to_a_slip_is_timed_from_it(self):
        spec = "S = !Ask(n: Int)[n > 0].?Reply()[within 1s].S"
        link = self.open(spec, on_violation="observe", max_violations=5).talk("C: ASK 1\nS: REPLY")
        self.wait(2)
        link.talk("C: ASK 0\nS: REPLY")
        assert self.faults == [("client", "assertion")]

    def test_what_is_relayed_has_no_deadline(self):
        spec = "protocol http\nS = !Post()[within 1s].?M101()[within 1s].S"
        upgrade = "Upgrade: other", "Connection: Upgrade"
        link = self.open(spec).client(request("/", *upgrade)).server(response(101, *upgrade))
        self.wait(3)
        assert link.client(b"more").to_server.endswith(b"more") and not self.faults

    def test_a_cancelled_call_has_no_deadline_and_its_caller_is_timed_afresh(self):
        ask = "!Ask()[within 1s].&{ ?Result()[within 3s].S, ?Error()[within 3s].S }"
        link = self.open(f"protocol jsonrpc\nallow others\nS = {ask}")
        link.client(line(rpc(1, method="ask")))
        self.wait(2.5)
        link.client(line(rpc(method="notifications/cancelled", params={"requestId": 1})))
        self.wait(0.8)
        link.server(line(result(1)))
        assert not self.faults


class LeastTimes(TimeCase):
    def test_a_message_that_comes_too_soon_is_refused(self):
        spec = "protocol http\nS = !Get().?M2xx().!Post()[after 1s].?M2xx().S"
        link = self.open(spec, on_violation="refuse").client(request("/").replace(b"POST", b"GET"))
        link.server(response()).client(request("/"))
        assert b"POST" not in link.to_server and b"409" in link.to_client
        self.wait(1.01)
        assert b"POST" in link.client(request("/")).to_server and len(self.faults) == 1

    def test_messages_that_waited_are_timed_by_when_they_came(self):
        spec = "S = !Ask().rec X.?Reply().!Ask()[after 1s since Ask].X"
        for pause, faults in ((1.5, []), (0.5, [("client", "time")])):
            link = self.open(spec)
            for _ in range(3):
                link.talk("C: ASK")
                self.wait(pause)
            link.talk("S: REPLY\n" * 3)
            assert self.faults == faults


class Latency(TimeCase):
    def test_it_warns_and_retracts(self):
        link = self.open(ASK.format('[90% within 200ms]["is slow"]'), method="recent")
        for pause in [0.1] * 10 + [0.3] * 8 + [0] * 100:
            link.talk("C: ASK")
            self.wait(pause)
            link.talk("S: REPLY")
        warning = self.rig.one("warning")
        assert (warning["label"], warning["meaning"]) == ("Reply within 200ms", "is slow")
        assert self.rig.one("retraction") and not self.faults
        assert (self.counts["Reply within 200ms"], self.counts["Reply late"]) == (110, 8)

    def test_a_slow_server_gets_no_client_banned(self):
        link = self.open(ASK.format("[95% within 10ms]"), scope="client", on_warning="ban")
        for _ in range(20):
            link.talk("C: ASK")
            self.wait(0.05)
            link.talk("S: REPLY")
        assert self.rig.of("warning") and not self.rig.of("ban") and not link.closed

    def test_what_never_comes_is_late(self):
        link = self.open(ASK.format("[95% within 200ms]")).talk("C: ASK")
        self.wait(0.25)
        assert self.counts["Reply late"] == 1
        link.talk("S: REPLY\nC: ASK").close("server")
        assert self.counts["Reply late"] == 2
        self.rig.open().talk("C: ASK").close("client")
        assert self.counts["Reply late"] == 2

    def test_another_branch_may_be_slow(self):
        link = self.open("S = !Ask().&{ ?Hit()[95% within 10ms].S, ?Miss().S }").talk("C: ASK")
        self.wait(2)
        link.talk("S: MISS\nC: ASK")
        assert "Hit late" not in self.counts
        self.wait(11)
        assert self.counts["Hit late"] == 1


class Leaving(TimeCase):
    SPEC = "complete\nS = +{ !Ask().?Reply().S, end[*,0.1] }"

    def test_an_end_branch_is_counted(self):
        for mode in ("block", "observe"):
            self.open(self.SPEC, on_violation=mode).talk("C: ASK\nS: REPLY").close("client")
            assert self.counts["end"] == 1 and not self.faults
            assert self.rig.one("session_ended")["reason"] == "completed"
            assert self.rig.records[-1]["ended"] == "client_closed"

    def test_a_client_that_keeps_hanging_up_is_banned(self):
        self.rig = Rig(self.SPEC, scope="client", on_warning="ban")
        for _ in range(40):
            if not self.rig.of("ban"):
                self.rig.open().talk("C: ASK\nS: REPLY").close("client")
        assert self.rig.one("warning")["label"] == "end" and self.rig.one("ban")

    def test_complete_blames_the_party_that_left(self):
        for party in ("client", "server"):
            self.open(self.SPEC).talk("C: ASK").close(party)
            assert self.faults == [(party, "unfinished")]

    def test_the_monitors_own_cut_is_not_unfinished(self):
        self.open(self.SPEC).talk("C: ASK")
        self.rig.factory.close_all()
        assert not self.faults

    def test_a_message_may_still_be_named_end(self):
        assert self.open("S = !end().end").talk("C: END").to_server
        assert not self.open(self.SPEC).talk("C: END").to_server


class Errors(Case):
    def test_each_has_a_place_and_a_fix(self):
        for bracket, fix in [
            ("[within 2]", "write [within 2s]"),
            ("[within 2 sec]", "write [within 2s]"),
            ("[after 5 minutes since Ask]", "write [after 5m since Ask]"),
            ("[within 20 millis]", "write [within 20ms]"),
            ("[within 1,5s]", "write [within 1.5s]"),
            ("[within]", "[within 2s]"),
            ("[within 0s]", "above 0"),
            ("[120% within 1s]", "at most 100"),
            ("[0.95 within 1s]", "write [95% within 1s]"),
            ("[95% after 1s]", "write [after 1s]"),
            ("[within 1s since Aks]", "Ask"),
            ("[within 1s since Reply]", "Reply need not have come"),
            ("[within 1s][after 2s]", "change one"),
        ]:
            with self.assertRaises(SpecError) as caught:
                parse_spec(ASK.format(bracket))
            assert ":1:20: " in str(caught.exception) and fix in str(caught.exception), bracket

    def test_the_new_words_are_still_names(self):
        spec = "complete = !A(within: Bool, after: Int)[within && after -1 > 0].!B()[within]"
        assert not parse_spec(spec + ".!C()[after -1 > 0].complete").minds_stops
