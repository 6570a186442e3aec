"""The tools, on specs that have traps, allow others, forbid or quoted labels."""

import json
import subprocess
import sys

from twisted.protocols.basic import LineReceiver

from pstwisted import parse_spec
from pstwisted.testing import assert_conforms, simulate
from tests.support.base import EXAMPLES, ROOT, Case, pstmonitor
from tests.support.rig import logged

RULE = """protocol jsonrpc
allow others
forbid "admin.reset"
A = !"confirm"().?Result().B
B = +{ !"delete"().?Result().A, !"wipe"()[false] }
"""
ODD = r'S = +{ !"a\"b\\ <c>"()[0.5].?"2fa"().S, !"x)}"()[0.5] }'


def calls(*names, tool=True, **more):
    for number, name in enumerate(names):
        labels = [name.title().replace("_", "")] * name.isidentifier()
        labels += ["ToolsCall"] * tool + ["Request", "Other"]
        head = {"session": "1", "id": number, "protocol": "jsonrpc"}
        yield {**head, "from": "client", "label": labels[0], "labels": labels, "name": name, **more}
        if not more:
            yield {**head, "from": "server", "label": "Result", "answers": True}


class Traps(Case):
    def remarks(self, text):
        return pstmonitor("check", self.file("s.pst", text)).out.split("\n", 1)[1]

    def test_each_kind_has_its_place_and_its_fix(self):
        rpc, http = "protocol jsonrpc\n", "protocol http\n"
        for text, *parts in [
            (
                rpc + "A = +{ !Go().B, !Other().A }\nB = !Delete().A",
                "s.pst:2:17: !Other in A also takes Delete",
                "add !Delete()[false]",
            ),
            (
                rpc + "A = !Confirm().&{ ?Result().B, ?Error().A }\nB = !Delete().A",
                "s.pst:2:19: ?Result decides",
                "add ?ToolError().A",
            ),
            (
                http + "route GET /a/{id} Item\nroute GET /a/new New\n"
                "A = +{ !Item().?M200().A, !New().?M200().A }",
                "s.pst:4:27: !New can never be taken",
                "swap",
            ),
            (
                "protocol smtp\nA = +{ !Helo().?M250().B, !Other().?M250().A }\nB = !Xdebug()",
                "!Other in A also takes Xdebug,",
            ),
            ("A = +{ !X()[false].B, !Y() }\nB = ?Z()", "s.pst:2:5: no branch of B", "remove B"),
            (
                http + 'A = !Post(method: String)[method != "tools/call"].?M200().A',
                "s.pst:2:34: under http, method is the request's verb",
            ),
        ]:
            for part in parts:
                self.assertIn(part, self.remarks(text))

    def test_no_remark_without_cause(self):
        for text in [
            "A = +{ !Go().B, !Other().A }\nB = !Delete().A",
            "protocol jsonrpc\nA = +{ !Go().B, !Delete()[false], !Other().A }\nB = !Delete().A",
            "protocol jsonrpc\nA = !Add().&{ ?Result().A, ?Error().A }",
            'protocol http\nA = !Other(method: String)[method != "TRACE"].?M200().A',
        ]:
            self.assertEqual(self.remarks(text), "")

    def test_bundled_specs_and_examples_have_none(self):
        for path in [*(ROOT / "specs").glob("*.pst"), *EXAMPLES.glob("*.pst")]:
            self.assertNotRegex(
                pstmonitor("check", path).out, r"\.pst:\d+:\d+: (?!\S+ is a helper)"
            )


class Ok(LineReceiver):
    def lineReceived(self, line):
        self.sendLine(b"OK" if line == b"go" else b"NO")


class Tools(Case):
    def test_a_spec_with_no_definitions(self):
        spec = self.file("s.pst", 'allow others\nforbid "a<b"\n')
        self.assertIn('every state: "a<b"', pstmonitor("check", spec, "--simulate", "2").out)
        self.assertIn("not counted", pstmonitor("analyze", spec).out)
        self.assertIn(r"forbidden: \"a<b\"\nother messages", pstmonitor("graph", spec).out)
        self.assertIn("#34;a#60;b#34;", pstmonitor("graph", spec, "--format", "mermaid").out)
        self.assertIn("cannot allow others", pstmonitor("generate", spec).err)
        trace = self.trace([*calls("read")])
        self.assertIn(
            "no definitions", pstmonitor("learn", trace, "--spec", spec, "--write-in").err
        )

    def test_generated_channels_with_any_text(self):
        text = pstmonitor("generate", self.file("s.pst", ODD)).out
        compile(text, "generated", "exec")
        self.assertIn(json.dumps('a"b\\ <c>') + ": (", text)

    def test_write_in_beside_any_text(self):
        spec = self.file("s.pst", 'protocol jsonrpc\nS = !"x)#,"().?Result().S\n')
        learnt = pstmonitor("learn", self.trace([*calls("2fa")]), "--spec", spec, "--write-in")
        self.assertEqual(parse_spec(learnt.out).quoted, {"x)#,", "2fa"})

    def test_refuse_goes_on_and_advice_respects_the_rules(self):
        records = [*calls("delete", "admin.reset", refused=True), *calls("confirm")]
        records += calls("wipe", refused=True)
        arguments = "replay", self.file("s.pst", RULE), self.trace(records)
        self.assertEqual(pstmonitor(*arguments).out.count("1 time:"), 1)
        out = pstmonitor(*arguments, "--on-violation", "refuse").out
        self.assertEqual((out.count("1 time:"), out.count("to allow it")), (3, 1))
        self.assertIn('add !"delete"()', out)

    def test_a_draft_keeps_twins_apart(self):
        for records, quoted in [
            (calls("reset", "re_set", "2fa", "read", tool=False), {"reset", "re_set", "2fa"}),
            (calls("read", "2fa"), {"read", "2fa"}),
        ]:
            trace = self.trace([*records])
            draft = pstmonitor("learn", trace).out
            self.assertEqual(parse_spec(draft).quoted, quoted)
            self.assertEqual(pstmonitor("replay", self.file("d.pst", draft), trace).status, 0)

    def test_helpers_among_others(self):
        spec = parse_spec('allow others\nS = +{ !"go"().?Ok(), !Try().?Ok(), !Wipe()[false] }')
        coverage = simulate(spec, server=Ok, conversations=5)
        self.assertEqual(coverage.endings, {"completed": 5})
        assert_conforms(spec, client=[b"hi\r\ngo\r\n"], server=Ok, complete=True)
        with logged(), self.assertRaisesRegex(AssertionError, "cannot answer hi"):
            simulate(spec, client=[b"hi\r\n"], conversations=1)

    def test_a_member_of_a_json_body(self):
        spec = parse_spec('protocol http\nS = !Post(params: Any?)[params.name == "a"].?M200()')
        request = b"POST / HTTP/1.1\r\nHost: a\r\nContent-Type: application/json\r\n"
        request += b'Content-Length: 23\r\n\r\n{"params":{"name":"a"}}'
        response = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"
        assert_conforms(spec, client=[request], server=[response], complete=True)


class Logging(Case):
    def test_run_logs_a_trap_once(self):
        spec = self.file("s.pst", "protocol jsonrpc\nA = +{ !Go().B, !Other().A }\nB = !Delete().A")
        command = [sys.executable, "-c", "from pstwisted.cli.main import main; main()"]
        command += ["run", str(spec), "--", "cat"]
        done = subprocess.run(command, input="", capture_output=True, text=True, timeout=60)
        self.assertEqual(done.stderr.count("!Other in A also takes Delete"), 1, done.stderr)
