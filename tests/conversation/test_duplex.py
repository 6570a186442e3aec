"""``anytime`` and overlapping exchanges, with lines and with a manager that gives ids."""

import json

from pstwisted import ConnectionManager, InProcess, Limits, SpecError, parse_spec
from tests.conversation.test_properties import verdicts
from tests.support.base import Case, json_lines, pstmonitor
from tests.support.rig import Rig

CHAT = """
anytime Pushes
anytime Typing
S = +{ !Say(text: String).?Sent().S, !Leave() }
Pushes = &{ ?Said(text: String)[len(text) < 9], ?Ping(n: Int)[*,0.1].!Pong(m: Int)[m == n] }
Typing = !Typing()
"""
CALLS = """
Out = !Login().&{ ?Yes().In, ?No().Out }
In = +{
    !Add(a: Int, b: Int).&{ ?Sum(c: Int)[c == a + b].In, ?No().In },
    !Key().?Is(key: Int).!Use(used: Int)[used == key].?Yes().In,
    !Rows().rec R.&{ ?Row().R, ?Yes().In },
    !Quit().?Yes()
}
"""
LOGIN = "C: 0 Login\nS: 0 Yes\n"


class Numbered(ConnectionManager):
    def lineReceived(self, line):
        number, label, *payloads = line.split()
        self.deliver(label.decode(), payloads, id=number)


class DuplexCase(Case):
    def play(self, spec, script, **options):
        """The violations' indexes. Both modes and replay must agree on them."""
        found = []
        for mode in ("observe", "block"):
            self.rig = Rig(spec, on_violation=mode, **options)
            self.link = self.rig.open().talk(script)
            found.append([violation["index"] for violation in self.rig.of("violation")])
            events, most = self.directory / "events", options.get("max_violations", 1)
            events.unlink(missing_ok=True)
            flags = ["--events", events, "--max-violations", most, "--role", "client"]
            path = self.file("s.pst", spec) if "=" in spec or "\n" in spec else spec
            pstmonitor("replay", path, self.trace(self.rig.records), *flags)
            replayed, live = (
                [event | {"place": ""} for event in verdicts(each)]
                for each in (json_lines(events), self.rig.events)
            )
            assert replayed == live
        assert found[0] == found[1]
        return found[0]


class Anytime(DuplexCase):
    def test_pushes_come_in_any_state_and_leave_it_alone(self):
        script = (
            "S: SAID a\nC: SAY b\nS: PING 1\nC: TYPING\nS: SAID c\nC: PONG 1\nS: SENT\nC: LEAVE"
        )
        assert self.play(CHAT, script) == []
        assert self.rig.labels == [line.split()[1].capitalize() for line in script.splitlines()]
        self.rig.wait(2)
        assert self.rig.one("session_ended")["reason"] == "completed"

    def test_each_has_its_own_payloads_and_runs_to_its_end(self):
        assert self.play(CHAT, "S: PING 1\nS: PING 2\nC: PONG 1\nC: PONG 2\nC: PONG 2") == [5]
        assert self.play(CHAT, "S: PING 1\nC: PONG 7") == [2]
        assert self.play(CHAT, "S: SAID far too long") == [1]

    def test_probabilities_work_there(self):
        self.play(CHAT, "S: PING 1\nC: PONG 1")
        assert (self.rig.one("warning")["choice"], self.rig.one("warning")["party"]) == (
            "Pushes",
            "server",
        )

    def test_what_is_sent_ahead_of_its_turn_still_waits(self):
        assert self.play(CHAT, "C: SAY a\nC: SAY b") == [] and self.link.to_server == b"SAY a\r\n"
        assert self.link.talk("S: SENT").to_server == b"SAY a\r\nSAY b\r\n"

    def test_what_no_turn_allows_is_a_violation_at_once(self):
        assert self.play(CHAT, "S: NONSENSE") == [1]

    def test_a_branch_of_the_current_state_wins(self):
        spec = "anytime T\nS = !Go().?Tick().!Done()\nT = ?Tick()"
        assert self.play(spec, "S: TICK\nC: GO\nS: TICK\nC: DONE\nS: TICK") == []
        assert self.rig.factory.policy.totals == [1, 1, 1, 2]

    def test_those_that_are_never_answered_are_bounded(self):
        rig = Rig(CHAT, limits=Limits(max_pending=3))
        assert rig.open().server(b"PING 1\n" * 9).to_client == b"PING 1\n" * 3
        assert rig.one("session_ended")["limit"] == "max-pending"

    def test_a_slip_beside_the_main_state(self):
        assert self.play(CHAT, "C: SAY a\nC: WHAT\nS: SENT\nC: LEAVE", max_violations=3) == [2]


class Overlapping(DuplexCase):
    def calls(self, script, **options):
        return self.play(CALLS, script, protocol=Numbered, **options)

    def test_answers_are_judged_with_their_own_requests_payloads(self):
        assert self.calls(LOGIN + "C: 1 Add 1 1\nC: 2 Add 2 2\nS: 2 Sum 4\nS: 1 Sum 2") == []
        assert self.calls(LOGIN + "C: 1 Add 1 1\nC: 2 Add 2 2\nS: 2 Sum 2") == [5]
        assert self.link.to_server.endswith(b"2 Add 2 2\r\n")

    def test_an_answer_to_nothing_a_second_answer_and_an_id_in_flight(self):
        for script, party in (
            ("C: 1 Add 1 1\nS: 99 Sum 2", "server"),
            ("C: 1 Add 1 1\nS: 1 Sum 2\nS: 1 Sum 2", "server"),
            ("C: 1 Add 1 1\nC: 1 Add 1 1", "client"),
        ):
            assert self.calls(LOGIN + script) == [len(script.splitlines()) + 2]
            assert self.rig.one("violation")["party"] == party
        assert self.calls(LOGIN + "C: 1 Add 1 1\nS: 1 Sum 2\n" * 2) == []

    def test_requests_wait_for_an_answer_that_decides(self):
        assert self.calls("C: 0 Login\nC: 1 Add 1 1") == [] and b"Add" not in self.link.to_server
        assert self.calls("C: 0 Login\nC: 1 Add 1 1\nS: 0 Yes\nS: 1 Sum 2") == []
        assert self.calls("C: 0 Login\nC: 1 Add 1 1\nS: 0 No") == [3]

    def test_so_does_an_answer_whose_payload_is_needed(self):
        assert self.calls(LOGIN + "C: 1 Key\nC: 2 Use 7\nS: 1 Is 7\nS: 2 Yes") == []

    def test_earlier_answers_pass_a_request_that_holds_the_state(self):
        script = "C: 1 Add 1 1\nC: 2 Rows\nS: 2 Row\nS: 1 Sum 2\nS: 2 Row\nS: 2 Yes\nC: 3 Quit"
        assert self.calls(LOGIN + script) == []

    def test_the_end_waits_for_what_is_in_flight(self):
        self.calls(LOGIN + "C: 1 Add 1 1\nC: 2 Quit\nS: 2 Yes")
        self.rig.wait(5)
        assert self.link.talk("S: 1 Sum 2").to_client.endswith(b"1 Sum 2\r\n")
        self.rig.wait(2)
        assert self.rig.one("session_ended")["reason"] == "completed"


class Tools(Case):
    def test_errors(self):
        for text, words in (
            ("S = +{ !A(), ?B() }", "belongs in an anytime definition"),
            ("anytime Psh\nS = !A()\nPush = ?B()", "1:9: no definition is named Psh; did you mean"),
            ("anytime P\nS = !A(n: Int)\nP = ?B()[n > 0]", "n is not bound on every path"),
            ("anytime P, Q\nS = !A()\nP = ?B()\nQ = ?B()", "duplicate label B"),
        ):
            with self.assertRaisesRegex(SpecError, words):
                parse_spec(text)

    def test_channels_and_generate_say_that_they_cannot(self):
        with self.assertRaisesRegex(SpecError, "2:9: channels take strict turns"):
            Rig(CHAT, upstream=InProcess(print))
        assert "cannot follow a spec that has anytime" in self.refused("generate", "mcp")

    def test_check_graph_analyze_and_learn(self):
        spec, rig = self.file("chat.pst", CHAT), Rig(CHAT)
        checked = pstmonitor("check", spec, "--simulate", 50).out
        assert (
            "at any time, the server may send Said or Ping" in checked and "Ping[*,0.1]" in checked
        )
        for form in ("dot", "mermaid"):
            assert "at any time" in pstmonitor("graph", spec, "--format", form).out
        analysed = json.loads(pstmonitor("analyze", spec, "--json").out)
        assert analysed["anytime"]["Pushes"]["reaches"]["Pong"]["value"] == 0.1
        assert "Ping" not in analysed["reaches"]
        rig.open().talk("S: PING 1\nC: PONG 1\nS: SAID a\nS: SAID b\nS: SAID c\n" * 10 + "C: LEAVE")
        trace = self.trace(rig.records)
        assert "?Ping(n: Int)[*,0.25]" in pstmonitor("learn", trace, "--spec", spec).out
        analysed = json.loads(pstmonitor("analyze", spec, trace, "--json").out)
        assert analysed["anytime"]["Pushes"]["reaches"]["Ping"]["value"] == 0.25
