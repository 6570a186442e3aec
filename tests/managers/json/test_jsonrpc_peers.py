"""What real JSON-RPC peers write besides tidy messages of version 2.0."""

import json
from random import Random

from pstwisted import Limits, SpecError, parse_spec
from pstwisted.managers.json.outline import Outline
from tests.conversation.test_duplex import DuplexCase
from tests.managers.json.test_jsonrpc import CONFIRM, call, result, script, tool, with_head
from tests.support.rig import Rig, cut

STRAY = [
    "> files@1.0.0 start",
    "Connected",
    '[INFO] got {"jsonrpc": "2.0"}',
    '{"level": "info", "id": 1, "method": "GET"}',
    '{"jsonrpc": "2.0", "id": null, "result": {}}',
    "{ port: 3000 }",
    "[1, 2]",
]
BIG = {"content": [{"id": 9, "text": 'é"\\}]' * 500}]}


def line(value):
    return json.dumps(value).encode() + b"\n"


class StrayLines(DuplexCase):
    def test_by_default_one_ends_the_session_and_the_way_out_is_named(self):
        assert self.play("mcp", f"S: {STRAY[0]}") == [1] and self.link.closed
        assert "--max-violations" in self.rig.one("violation")["detail"]

    def test_they_are_slips_and_checking_goes_on(self):
        strays = "".join(f"\nS: {text}" for text in STRAY)
        text = script("C", tool("confirm", 1, path="a")) + strays + "\n"
        text += script("S", result(1, {}), "C", tool("delete", 2, target="b"))
        assert self.play(CONFIRM, text, max_violations=99) == [*range(2, 9), 10]
        assert [json.loads(x)["id"] for x in self.link.to_client.splitlines()] == [1, 2]

    def test_in_json_lines_too(self):
        spec = "protocol jsonl\nS = ?Hello()"
        assert self.play(spec, 'S: Started\nS: {"type": "hello"}', max_violations=2) == [1]
        assert self.link.to_client == b'{"type": "hello"}\r\n'

    def test_a_broken_answer_and_a_clients_line_are_no_slips(self):
        for text in ('S: {"jsonrpc": "2.0", "id": 1, "result": NaN}', "C: Hello"):
            assert self.play("mcp", text, max_violations=9) == [1] and self.link.closed


class Dialects(DuplexCase):
    def test_a_leading_byte_order_mark(self):
        for spec, data in (
            ("mcp", line(call("ping", 1))),
            ("jsonrpc", with_head(call("ping", 1))),
            ("protocol jsonl\nS = !A()", line({"type": "a"})),
        ):
            data = "\ufeff".encode() + data
            assert Rig(spec).open().client(*cut(data, Random(1))).to_server == data

    def test_the_id_null_on_a_notification(self):
        notice = call("notifications/roots/list_changed") | {"id": None}
        for spec in ("mcp", "jsonrpc"):
            assert self.play(spec, script("C", notice, "C", notice, "S", result(None))) == []
            assert self.rig.labels[:2] == ["Notification"] * 2

    def test_the_id_null_on_a_call_that_the_spec_answers(self):
        spec = "protocol jsonrpc\nS = !Add().?Result(result: Int).S"
        assert self.play(spec, script("C", call("add") | {"id": None}, "S", result(None, 1))) == []

    def test_version_1(self):
        steps = (
            *("C", {"jsonrpc": "1.0", "id": "a", "method": "getblockcount", "params": []}),
            *("S", {"result": 1, "error": None, "id": "a"}),
            *("C", {"id": 4, "method": "mining.submit", "params": ["w"]}),
            *("S", {"id": None, "method": "mining.notify", "params": []}) * 2,
            *("S", {"id": 4, "result": False, "error": [21, "Job not found", None]}),
        )
        assert self.play("jsonrpc", script(*steps)) == [] and self.rig.labels[-1] == "Error"
        assert self.play("mcp", script(*steps)) == [1]
        with self.assertRaisesRegex(SpecError, "1:17: jsonrpc-version is 2.0 or any, not 1"):
            parse_spec("jsonrpc-version 1\nS = !A()")

    def test_an_answer_with_no_result(self):
        answer = {"jsonrpc": "2.0", "id": 1}
        assert self.play("jsonrpc", script("C", call("shutdown", 1), "S", answer)) == []
        link = Rig("protocol jsonrpc\nS = !Shutdown().?Result()").open()
        link.client(with_head(call("shutdown", 1))).server(with_head(answer))
        assert link.to_client == with_head(answer)


class LargeAnswers(DuplexCase):
    def test_one_fails_its_call_and_the_session_goes_on(self):
        for seed in range(40):
            random, rig = Random(seed), Rig("jsonrpc", limits=Limits(max_line=1000))
            frame = random.choice([line, with_head])
            members = [*result("a", BIG).items()]
            random.shuffle(members)
            link = rig.open().client(frame(call("read", "a")), frame(call("read", 2)))
            link.server(*cut(frame(dict(members)) + frame(result(2)), random))
            failure = link.to_client.removesuffix(frame(result(2)))
            failure = json.loads(failure[failure.index(b"{") :])
            assert (failure["id"], failure["error"]["code"]) == ("a", -32603), seed
            assert rig.one("oversized")["index"] == 3 and not link.closed

    def test_its_outcome_is_unknown(self):
        steps = ("C", tool("confirm", 1, path="a"), "S", result(1, BIG))
        steps += ("C", tool("delete", 2, target="a"))
        assert self.play(CONFIRM, script(*steps), limits=Limits(max_line=1000)) == [3]

    def test_under_observe_it_goes_by(self):
        rig, data = Rig("mcp", limits=Limits(max_line=1000), on_violation="observe"), BIG
        link = rig.open().client(line(tool("read", 1))).server(line(result(1, data)))
        assert link.to_client == line(result(1, data)) and not rig.of("monitoring_stopped")

    def test_anything_else_over_the_limit_ends_the_session(self):
        for data in (line(call("log", None, BIG)), b"x" * 3000, line(result(None, BIG))):
            rig = Rig("jsonrpc", limits=Limits(max_line=1000))
            assert rig.open().server(data).closed
            assert rig.one("session_ended")["limit"] == "max-line"

    def test_an_outline_is_the_same_however_the_text_is_cut(self):
        data = line({"result": BIG, "a\\": 'b\\"', "long": "x" * 5000, "id": 12})
        for size in (1, 2, 3, 7, 100, len(data)):
            outline = Outline()
            for at in range(0, len(data), size):
                outline.feed(data[at : at + size])
            assert outline.members() == {"result": {}, "a\\": 'b\\"', "long": "", "id": 12}
