"""``--coverage`` and ``--junit``, of ``replay`` and of ``run``."""

from xml.etree import ElementTree

from tests.support.base import BIN, Case, pstmonitor
from tests.support.processes import run
from tests.traffic.test_replay import said

SPEC = "S = +{ !Say(text: String).?Say(text: String).S,\n       !Quit() }\n"


class Reports(Case):
    def setUp(self):
        super().setUp()
        self.report = self.directory / "reports" / "junit.xml"

    def problems(self):
        root = ElementTree.parse(self.report).getroot()
        for element in (root, root.find("testsuite")):
            for key, tag in (("tests", "testcase"), ("failures", "failure"), ("errors", "error")):
                assert int(element.get(key)) == len(root.findall(f".//{tag}"))
        return [*root.findall(".//testcase[failure]"), *root.findall(".//testcase[error]")]

    def replay(self, records, *flags):
        return pstmonitor("replay", "game", self.trace(records), "--junit", self.report, *flags)

    def monitor(self, text, script, *flags):
        flags = (self.file("s.pst", SPEC), "--junit", self.report, *flags)
        return run(BIN / "pstmonitor", "run", *flags, "--", "sh", "-c", script, input=text)

    def test_coverage_lists_what_was_never_taken(self):
        result = self.replay(said("Guess", "Correct"), "--coverage")
        assert result.status == 0 and not self.problems()
        assert "coverage: 2 of 6 branches taken\n" in result.out
        assert "  game.pst:10:18: never taken: ?Hint(" in result.out
        assert result.out.count("never taken") == 4 and "never taken" in self.report.read_text()

    def test_a_failure_for_each_kind_with_its_place(self):
        records = [r for n in "ab" for r in said("Help", "Correct", session=n)]
        assert self.replay([*records, *said("Jump", session="c")]).status == 1
        first, second = self.problems()
        assert first.get("name") == "the server sent Correct at S_game.Help (label)"
        assert (first.get("file"), first.get("line")) == ("game.pst", "10")
        assert "2 times, first in " in first[0].text and "trace.jsonl:2" in first[0].text
        assert "Jump" in second[0].get("message")

    def test_text_from_the_wire_stays_text(self):
        labels = ['<a>&]]>"', "\x00\x1b\ufffe\ud800é", "[[ATTACHMENT|x]]"]
        self.replay(said(label, session=f"\x01{label}")[0] for label in labels)
        markup, controls, _ = (case.get("name") for case in self.problems())
        assert labels[0] in markup and r"\x00\x1b\ufffe\ud800é" in controls
        assert "[[ATTACHMENT|" not in self.report.read_text()

    def test_warnings_and_gaps_fail_only_if_strict(self):
        records = [*said("Help", "Hint"), {"gap": True}]
        assert self.replay(records).status == 0 and not self.problems()
        assert self.replay(records, "--strict").status == 1
        assert {case[0].get("type") for case in self.problems()} == {"warning", "gap"}

    def test_an_earlier_pass_does_not_outlast_unusable_traffic(self):
        assert self.replay(said("Guess", "Correct")).status == 0
        assert self.replay([]).status == 2
        assert [case[0].tag for case in self.problems()] == ["error"]

    def test_where_the_report_may_go(self):
        trace, events = self.trace(said("Quit")), self.file("events", "kept\n")
        replay = ("replay", "game", trace, "--junit")
        assert ElementTree.fromstring(pstmonitor(*replay, "-").out).get("failures") == "0"
        assert "is read by this command" in self.refused(*replay, trace)
        assert "cannot write it" in self.refused(*replay, self.directory)
        assert "its own file" in self.refused(*replay, events, "--events", events)
        assert events.read_text() == "kept\n"
        assert "carries the protocol" in self.refused("run", "game", "--junit", "-", "--", "cat")
        assert "need a spec" in self.refused("run", "--record", events, "--coverage", "--", "cat")

    def test_run_keeps_standard_output_for_the_protocol(self):
        result = self.monitor("SAY a\n", "cat", "--coverage")
        assert (result.returncode, result.stdout) == (0, "SAY a\n") and not self.problems()
        assert "2 of 3 branches" in result.stderr
        assert "s.pst:2:8: never taken: !Quit() at S" in result.stderr
        assert "1 conversation, 2 messages" in self.report.read_text()

    def test_run_reports_a_violation_and_a_failed_command(self):
        assert self.monitor("JUMP \x1b\n", "cat").returncode == 1
        assert [case[0].get("type") for case in self.problems()] == ["label"]
        assert self.monitor("SAY a\n", "cat; exit 7").returncode == 7
        assert "status was 7" in self.problems()[0].find("error").text
