from random import Random

from pstwisted import load_spec, parse_spec
from tests.managers.json.test_jsonrpc import call, result, script
from tests.support.base import Case, pstmonitor
from tests.support.captures import connection, dialogue, pcap
from tests.support.learning import random_type
from tests.support.rig import simulated_trace
from tests.traffic.test_captures import EARLY_DATA, MAIL
from tests.traffic.test_replay import said


class Grouping(Case):
    def test_each_kind_once_with_its_count_an_example_and_the_branch(self):
        talks = [EARLY_DATA, MAIL, EARLY_DATA, EARLY_DATA]
        packets = [p for n, talk in enumerate(talks) for p in connection(talk, first=n * 9000)]
        capture = self.file("in", pcap(packets))
        replayed = pstmonitor("replay", "smtp", capture).out
        for text in (replayed, pstmonitor("learn", capture, "--spec", "smtp").err):
            heading, example, advice = text.splitlines()[:3]
            assert heading == "3 times: the client sent Data at Ready (label)"
            assert f"{capture}:7: " in example and text.count("violation at message") == 1
            assert advice == "  to allow it, add ?Data().ReadyReply to Ready"
        assert pstmonitor("replay", "smtp", capture, "--all").out.count("violation at") == 3

    def test_a_false_assertion_is_shown_and_never_written_away(self):
        spec = self.file("s.pst", "S = !Guess(num: Int)[num > 0].?Correct().S\n")
        trace = self.trace(said("Guess", "Correct", payload={"num": 0}))
        fitted = pstmonitor("learn", trace, "--spec", spec, "--write-in")
        assert "to allow it, loosen the assertion of !Guess(num: Int) in S\n" in fitted.err
        assert fitted.out == spec.read_text()

    def test_the_kinds_are_bounded(self):
        trace = self.trace(said(f"L{n}", session=n)[0] for n in range(1010))
        assert "\n10 times: other kinds" in pstmonitor("replay", "game", trace).out


class WritingIn(Case):
    def mend(self, text, traffic):
        spec, mended = self.file("s.pst", text), self.directory / "mended.pst"
        assert pstmonitor("replay", spec, traffic).status == 1
        learnt = pstmonitor(
            "learn", traffic, "--spec", spec, "--write-in", "--only-numbered", "-o", mended
        )
        assert "written in" in learnt.err
        assert pstmonitor("replay", mended, traffic).status == 0, mended.read_text()
        return mended.read_text()

    def talk(self, script):
        return self.file("in", pcap(connection(dialogue(script))))

    def test_comments_and_layout_stay(self):
        text = "# Mine.\nS = +{\n    !A().?B().S,  # why\n    !Q()\n}\n"
        mended = self.mend(text, self.talk("C: A\nS: B\nC: X\nS: Y\nC: A\nS: B\nC: Q"))
        assert mended == text.replace("+{\n", "+{\n    !X(text: String).?Y(text: String).S,\n")

    def test_even_if_no_conversation_starts_as_the_spec_does(self):
        assert "!X(" in self.mend("S = !A().?B().S", self.talk("C: X\nS: B\nC: A\nS: B"))

    def test_a_new_branch_never_skips_a_payload_that_is_read_later(self):
        text = "S = !A(n: Int).T\nT = ?B(m: Int)[m == n].S\n"
        assert "!X(text: String).?B(" in self.mend(text, self.talk("C: X\nS: B 1\nC: A 1\nS: B 1"))

    def test_a_lone_message_becomes_a_choice(self):
        mended = self.mend("S = !A().?B().S  # so\n", self.talk("C: A\nS: No\nC: A\nS: B"))
        assert mended == "S = !A().&{ ?No(text: String).S, ?B().S }  # so\n"

    def test_a_state_with_no_name_gets_one(self):
        talk = self.talk("C: A\nS: B\nC: X\nS: Y\nC: C\nS: D")
        assert "rec Again.+{ !X(" in self.mend("S = !A().?B().!C().?D()", talk)

    def test_a_push_goes_under_anytime(self):
        trace = self.trace(said("Guess", "Correct", "Hint", "Guess", "Correct"))
        mended = parse_spec(self.mend("role client\nS = !Guess().?Correct().S\n", trace))
        assert [*mended.anytime[0].by_label] == ["Hint"]

    def test_calls_with_ids(self):
        calls = script(
            *("C", call("add", 1, {}), "C", call("sub", 2, {}), "S", call("tick", None, {})),
            *("S", result(2, 0), "S", result(1, 0), "C", call("log", None, {})),
        )
        mended = self.mend("protocol jsonrpc\nS = !Add().?Result().S\n", self.talk(calls))
        assert "!Sub().&{ ?Error().S, ?Result().S }" in mended

    def test_branches_that_were_taken_out_come_back(self):
        for seed in range(6):
            random = Random(seed)
            text = random_type(random, states=5).source.text
            trace = self.trace(simulated_trace(parse_spec(text), 100, seed, limit=20))
            first = text[text.index("!") : text.index("}, ") + 3]
            assert self.mend(f"method recent\n{text.replace(first, '', 1)}", trace)

    def test_smtp_from_a_capture(self):
        odd = [*MAIL[:1], *MAIL[3:]]
        capture = self.file("in", pcap([*connection(EARLY_DATA), *connection(odd, first=9000)]))
        before = load_spec("smtp")
        after = parse_spec(self.mend(before.source.text, capture))
        assert len(after.branches) == len(before.branches) + 2
