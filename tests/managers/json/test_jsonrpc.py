import json
from random import Random

from pstwisted import InProcess, Limits
from tests.conversation.test_duplex import DuplexCase
from tests.managers.test_two_readings import reason
from tests.support.base import ROOT
from tests.support.rig import Rig, cut

ADD = """
protocol jsonrpc
anytime Pushes
S = +{
    !Add(a: Int, b: Int)[a < 99].&{ ?Result(result: Int)[result == a + b].S, ?Error().S },
    !Login().&{ ?Result().T, ?Error().S },
    !Log().S,
    !CancelRequest().S
}
T = !Secret().&{ ?Result().T, ?Error().T }
Pushes = &{ ?Tick(), ?Ping().!Result() }
"""
CONFIRM = (ROOT / "tests/managers/json/confirm.pst").read_text()


def call(method, id=None, params=None):
    return {"jsonrpc": "2.0", "method": method, "params": params} | (
        {} if id is None else {"id": id}
    )


def result(id, value=None):
    return {"jsonrpc": "2.0", "id": id, "result": value}


def error(id):
    return {"jsonrpc": "2.0", "id": id, "error": {"code": -1, "message": "no"}}


def tool(name, id, /, **arguments):
    return call("tools/call", id, {"name": name, "arguments": arguments})


def script(*steps):
    pairs = zip(steps[::2], steps[1::2], strict=True)
    return "\n".join(f"{party}: {json.dumps(value)}" for party, value in pairs)


def with_head(value):
    body = json.dumps(value, indent=1).encode()
    return b"Content-Length: %d\r\nContent-Type: x; charset=utf-8\r\n\r\n%s" % (len(body), body)


ONE, TWO = call("add", 1, [1, 1]), call("add", "1", {"a": 2, "b": 2})


class Calls(DuplexCase):
    def test_a_fast_call_does_not_wait_for_a_slow_one(self):
        assert self.play(ADD, script("C", ONE, "C", TWO, "S", result("1", 4))) == []
        assert self.link.to_client and self.link.to_server.count(b"\n") == 2

    def test_each_party_has_its_own_ids(self):
        steps = (
            "C",
            ONE,
            "S",
            call("ping", 1),
            "S",
            call("tick"),
            "C",
            result(1),
            "S",
            result(1, 2),
        )
        assert self.play(ADD, script(*steps)) == []

    def test_wrong_answers(self):
        assert self.play(ADD, script("C", ONE, "S", result(99, 2))) == [2]
        assert self.play(ADD, script("S", result(1))) == [1]
        assert self.play(ADD, script("C", ONE, "S", result(1, 2), "S", error(1))) == [3]
        assert self.play(ADD, script("C", ONE, "S", call("result", None, {"result": 2}))) == [2]

    def test_an_error_with_a_null_id(self):
        assert self.play(ADD, script("C", ONE, "S", error(None), "S", result(1, 2))) == []

    def test_notifications(self):
        assert self.play(ADD, script("C", call("log"), "C", call("log", 5), "S", error(5))) == []
        assert self.play(ADD, script("C", call("add", None, [1, 1]))) == [1]

    def test_a_batch_goes_on_whole_or_not_at_all(self):
        answers = [result("1", 4), result(1, 2)]
        assert self.play(ADD, script("C", [ONE, call("log"), TWO], "S", answers)) == []
        assert json.loads(self.link.to_client) == answers and len(self.rig.records) == 5
        assert self.play(ADD, script("C", [ONE, call("what", 2)])) == [2]
        assert self.link.to_server == b""
        assert self.play(ADD, script("C", [call("login", 1), call("secret", 2)])) == [2]

    def test_a_server_may_answer_out_of_order_what_was_only_observed(self):
        rig = Rig(ADD, on_violation="observe")
        steps = ("C", call("login", 1), "C", call("secret", 2), "S", result(2), "S", result(1))
        rig.open().talk(script(*steps))
        assert rig.labels == ["Login", "Result", "Secret", "Result"] and not rig.of("violation")

    def test_cancelled_requests_take_no_room_and_may_still_be_answered(self):
        steps = []
        for number in range(9):
            steps += [
                "C",
                call("add", number, [1, 1]),
                "C",
                call("$/cancelRequest", None, {"id": number}),
            ]
        assert self.play(ADD, script(*steps, "S", result(8, 2)), limits=Limits(max_pending=2)) == []
        assert not self.link.closed
        self.link.talk(script(*(x for n in range(3) for x in ("C", call("add", f"a{n}", [1, 1])))))
        assert self.rig.one("session_ended")["limit"] == "max-pending"

    def test_slips(self):
        steps = ("C", call("add", 7, [99, 1]), "C", call("secret", 8), "C", call("what"), "C", ONE)
        link = Rig(ADD, max_violations=9).open().talk(script(*steps))
        answers = [json.loads(line) for line in link.to_client.splitlines()]
        assert [(a["id"], a["error"]["code"]) for a in answers] == [(7, -32602), (8, -32600)]
        assert json.loads(link.to_server) == ONE
        for answer, then in ((error(8), ONE), (result(8), call("secret", 9))):
            rig = Rig(ADD, max_violations=9, on_violation="observe")
            rig.open().talk(script("C", call("secret", 8), "C", then, "S", answer))
            assert rig.one("violation")["got"] == "Secret" and len(rig.records) == 3

    def test_any_valid_exchange_passes_byte_for_byte(self):
        for seed in range(200):
            random, rig = Random(seed), Rig("jsonrpc", on_violation=("block", "observe")[seed % 2])
            frame = random.choice([with_head, lambda value: json.dumps(value).encode() + b"\n"])
            link, owed = rig.open(), {"client": [], "server": []}
            sent = {"client": b"", "server": b""}
            for number in range(30):
                party, other = random.sample(["client", "server"], 2)
                if owed[party] and random.random() < 0.5:
                    answered = owed[party].pop(random.randrange(len(owed[party])))
                    value = random.choice([result(answered), error(answered)])
                elif random.random() < 0.7:
                    owed[other].append(random.choice([number, f"n{number}" * 40, number + 0.5]))
                    value = call(
                        random.choice(["a/b", "result", "tools/call"]), owed[other][-1], [1]
                    )
                else:
                    value = call("é", None, {"x": 1})
                data = frame(
                    [value, call("n")] if random.random() < 0.2 and "method" in value else value
                )
                sent[party] += data
                link.send(party, *cut(data, random))
                assert (link.to_server, link.to_client) == (sent["client"], sent["server"]), seed
            assert rig.of("violation", "monitoring_stopped") == [], seed

    def test_a_parameter_may_have_any_name_under_the_bundled_specs(self):
        for spec in ("jsonrpc", "mcp"):
            line = json.dumps(call("x", 1, {"method": "a", "id": 2, "name": 3})).encode() + b"\n"
            assert reason(spec, line) is None

    def test_what_is_not_json_rpc(self):
        inner = json.dumps(call("secret", 2)).encode()
        smuggling = b'{"jsonrpc": "2.0", "method": "log", "params": [\n%s\n]}' % inner
        for data in (
            b"Starting server...\n",
            b"Connecting\n",
            b'{"method": "log"}\n',
            b"[]\n",
            b'{"jsonrpc": "2.0", "id": true, "method": "log"}\n',
            b'{"jsonrpc": "2.0", "method": "log", "Method": "secret"}\n',
            b'{"jsonrpc": "2.0", "id": 1, "result": 1, "error": {}}\n',
            b"Content-Length: 2\r\nContent-Length: 3\r\n\r\n{}",
            b"Content-Length: %d\r\n\r\n%s" % (len(smuggling), smuggling),
        ):
            assert reason(ADD, data) == "framing", data

    def test_a_large_message_and_its_limit(self):
        data = with_head(call("log", None, ["x" * 3_000_000]))
        pieces = [data[at : at + 65536] for at in range(0, len(data), 65536)]
        assert Rig(ADD).open().client(*pieces).to_server == data
        rig = Rig(ADD, limits=Limits(max_line=1000))
        assert rig.open().client(*pieces).closed and rig.one("session_ended")["limit"] == "max-line"

    def test_no_credentials_are_written(self):
        rig = Rig("protocol jsonrpc\nS = !Login(params: Any).?Result()")
        rig.open().talk(script("C", call("login", 1, {"password": "hush"})))
        rig.open().talk(script("C", call("what", 1, ["hush"])))
        assert rig.of("violation") and "hush" not in json.dumps([rig.events, rig.records])

    def test_a_client_on_channels(self):
        heard = []

        async def client(channel):
            heard.append((await channel.send("Add", a=1, b=2).receive()).payload)

        link = Rig("protocol jsonrpc\nS = !Add(a: Int, b: Int).?Result(result: Int)").open(
            InProcess(client)
        )
        assert json.loads(link.to_server) == call("add", 1, {"a": 1, "b": 2})
        link.talk(script("S", result(1, 3)))
        assert heard == [{"result": 3}]


class Tools(DuplexCase):
    def test_delete_only_after_confirm(self):
        confirm, delete = tool("confirm", 1, path="a"), tool("delete", 2, target="a")
        assert self.play(CONFIRM, script("C", confirm, "S", result(1, {}), "C", delete)) == []
        assert self.play(CONFIRM, script("C", delete)) == [1]
        failed = result(1, {"isError": True})
        assert self.play(CONFIRM, script("C", confirm, "C", delete, "S", failed)) == [3]
        assert b"delete" not in self.link.to_server

    def test_an_argument_cannot_stand_for_the_tools_name(self):
        spec = "protocol jsonrpc\n"
        spec += 'S = +{ !ToolsCall(name: Str)[name != "rm"], !Greet(name: Str)[name == "a"] }'
        for value, expected in (
            (tool("rm", 1, name="a"), "assertion"),
            (tool("greet", 1, name="a"), None),
        ):
            assert reason(spec, json.dumps(value).encode() + b"\n") == expected

    def test_a_tool_cannot_pass_for_a_method(self):
        line = json.dumps(tool("ping", 1)).encode() + b"\n"
        assert reason("protocol jsonrpc\nS = !Ping().?Result()", line) == "label"
