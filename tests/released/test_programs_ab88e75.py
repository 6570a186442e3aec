"""Programs that use the public API of commit ab88e75, and nothing else."""

import importlib
import inspect
import json
import unittest
from pathlib import Path

import pstwisted
from pstwisted import (
    Banned,
    BranchWarning,
    Held,
    IMAPManager,
    InProcess,
    InputError,
    JSONRPCManager,
    Limits,
    LMTPManager,
    Unbanned,
    parse_spec,
    testing,
)
from tests.released.programs import managers, managers_ab88e75
from tests.released.programs.managers_ab88e75 import BothCall, Tagged, Upload
from tests.released.test_programs import MODES, Wire, passes
from tests.support.base import Case, json_lines, pstmonitor
from tests.support.processes import Monitor
from tests.support.sockets import Listener, connect, exchange

FILES = Path(__file__).parent / "files" / "ab88e75"
TAGGED_TEXT = """
anytime Pushes
Out = !Login(word: String).&{ ?Ok().In, ?No().Out }
In = +{
    !Add(a: Int, b: Int)[a > 0].&{ ?Ok(sum: Int)[sum == a + b].In, ?No().In },
    !Put(data: Bytes)[data != "bad"].?Ok().In
}
Pushes = ?Tick()
"""
TAGGED = parse_spec(TAGGED_TEXT)
BOTH_CALL = parse_spec("""
anytime Asks
S = !Add(a: Int, b: Int).?Sum(sum: Int)[sum == a + b].S
Asks = ?Double(n: Int).!Sum(sum: Int)[sum == 2 * n]
""")
UPLOAD = parse_spec("S = !Open().?Ready().+{ !File().?Ready().S, !Note().?Ready().S }")
LOGIN = (b"C:a LOGIN hush\n", b"S:a OK\n")

#: The members that the manual names, by class.
MEMBERS = {
    "ConnectionManager": """deliver lines_so_far peek lineReceived rawDataReceived setRawMode
        setLineMode delimiter farewell refusal encode MAX_LENGTH idle_timeouts usual_ports
        has_farewell holds_body sender_of setup receive send close""",
    "HTTPManager": "with_routes",
    "JSONLinesManager": "with_label_field",
    "Body": "scan length finished",
    "MonitorFactory": "subscribe next_conversation converse reload close_all when_idle",
    "Conversation": "outcome",
    "Channel": "send receive drain",
    "BranchTest": "judge bounds new_memory",
    "Event": "to_json",
}
LIMITS = {
    "max_line": None,
    "max_message": 256 << 10,
    "max_body": 32 << 20,
    "max_early": 1 << 20,
    "max_pending": 10_000,
    "max_buffered": 256 << 20,
    "max_connections": 20_000,
    "max_per_client": None,
    "connect_timeout": 30,
    "idle_timeout": None,
    "early_timeout": 10,
    "linger": 30,
}


def rpc(prefix, **members):
    return prefix + json.dumps({"jsonrpc": "2.0", **members}).encode() + b"\n"


def values(thing, names):
    return tuple(getattr(thing, name) for name in names.split())


class Surface(unittest.TestCase):
    def test_every_name_is_there(self):
        for module, names in json.loads((FILES / "names.json").read_text()).items():
            module = importlib.import_module(module)
            assert set(names) <= set(module.__all__)
            assert all(hasattr(module, name) for name in names)

    def test_every_member_is_there(self):
        for name, members in MEMBERS.items():
            for member in members.split():
                assert hasattr(getattr(pstwisted, name), member), (name, member)
        assert issubclass(pstwisted.SpecError, InputError)

    def test_keywords_and_defaults(self):
        assert {name: getattr(Limits(), name) for name in LIMITS} == LIMITS
        for function, names in (
            (pstwisted.ConnectionManager.deliver, "labels payload body secret id answers"),
            (pstwisted.StartTLS, "to_client to_server"),
            (testing.assert_conforms, "client server complete strict max_messages clock"),
            (testing.simulate, "client server conversations seed payloads max_messages clock"),
        ):
            assert set(names.split()) <= set(inspect.signature(function).parameters)

    def test_a_violation_and_an_ending_have_the_keys_of_the_event_log(self):
        wire = Wire(TAGGED, protocol=Tagged).play(*LOGIN, b"C:b WHAT\n").close()
        (violation,), (ended,) = wire.of("violation"), wire.of("session_ended")
        assert values(violation, "index party reason got") == (3, "client", "label", "What")
        assert (violation.choice, list(violation.expected)) == ("In", ["Add", "Put"])
        assert list(violation.recent) == ["client:Login", "server:Ok"]
        assert values(ended, "reason messages choice") == ("violation", 3, "In")
        assert violation.to_json()["client"] == "192.0.2.1:4000" and "What" in str(violation)


class ManagersWithIds(unittest.TestCase):
    def test_answers_in_any_order_with_pushes_and_a_body(self):
        calls = [b"C:b ADD 1 2\nc PUT 3\nx\nyd ADD 5 5\n", b"S:* TICK\nd OK 10\nc OK\nb BUSY\n"]
        passes(TAGGED, [b"S:* TICK\n", *LOGIN, *calls], 10, protocol=Tagged)

    def test_calls_go_on_before_their_answers(self):
        wire = Wire(TAGGED, protocol=Tagged).play(*LOGIN, b"C:b ADD 1 2\nc ADD 3 4\n")
        assert wire.to_server.value().endswith(b"b ADD 1 2\nc ADD 3 4\n")

    def test_a_call_waits_for_an_answer_that_decides(self):
        wire = Wire(TAGGED, protocol=Tagged).play(b"C:a LOGIN hush\nb ADD 1 2\n")
        assert wire.to_server.value() == b"a LOGIN hush\n"
        assert wire.play(b"S:a OK\n").to_server.value() == b"a LOGIN hush\nb ADD 1 2\n"
        assert "hush" not in str(wire.events)

    def test_violations(self):
        for steps, party, reason in (
            ([b"C:b ADD 1 2\nc ADD 3 4\n", b"S:c OK 3\n"], "server", "assertion"),
            ([b"C:b ADD 1 2\n", b"S:z OK 3\n"], "server", None),
            ([b"C:b ADD 1 2\n", b"S:b OK 3\n", b"S:b OK 3\n"], "server", None),
            ([b"C:b ADD 1 2\n", b"C:b ADD 3 4\n"], "client", None),
            ([b"C:b ADD x y\n"], "client", "payload"),
            ([b"C:b PUT 3\nbad"], "client", "assertion"),
            ([b"C:nothing\n"], "client", "framing"),
        ):
            for mode in MODES:
                wire = Wire(TAGGED, protocol=Tagged, on_violation=mode).play(*LOGIN, *steps)
                (violation,) = wire.of("violation")
                assert violation.party == party and reason in (None, violation.reason)
                receiver = wire.to_server if party == "client" else wire.to_client
                assert receiver.value().endswith(steps[-1][2:]) == (mode == "observe")

    def test_both_parties_call_with_the_same_ids(self):
        steps = [b"C:>1 Add 2 3\n", b"S:>1 Double 4\n", b"C:<1 Sum 8\n", b"S:<1 Sum 5\n"]
        passes(BOTH_CALL, steps, 4, protocol=BothCall)
        wire = Wire(BOTH_CALL, protocol=BothCall).play(*steps[:2], b"C:<1 Sum 5\n")
        assert values(wire.of("violation")[0], "party reason") == ("client", "assertion")

    def test_send_sees_each_message_and_init_need_not_call_its_base(self):
        for mode in MODES:
            made = {}

            class Noted(BothCall):
                def setup(self, made=made):
                    made[self.party] = self

            wire = Wire(BOTH_CALL, protocol=Noted, on_violation=mode)
            wire.play(b"C:>1 Add 2 3\n", b"S:<1 Sum 5\n")
            assert made["server"].told == [("Add", b">1 Add 2 3\n")]
            assert made["server"].peer.told == [("Sum", b"<1 Sum 5\n")]

    def test_the_role_is_inferred(self):
        spec = parse_spec("S = ?Add(a: Int, b: Int).!Ok(sum: Int).S")
        passes(spec, [b"C:b ADD 1 2\n", b"S:b OK 3\n"], 2, protocol=Tagged)

    def test_a_refusal_answers_a_slip(self):
        wire = Wire(TAGGED, protocol=Tagged, max_violations=3)
        wire.play(b"C:z ADD 1 2\n", *LOGIN, b"C:b ADD 0 1\n", b"C:c ADD 1 1\n", b"S:c OK 2\n")
        assert wire.to_server.value() == b"a LOGIN hush\nc ADD 1 1\n"
        assert wire.to_client.value() == b"z NO label\na OK\nb NO assertion\nc OK 2\n"
        assert wire.play(b"C:d WHAT\n").to_client.value().endswith(b"* BYE violation None\n")

    def test_no_refusal_ends_the_conversation(self):
        wire = Wire(TAGGED, protocol=Tagged, max_violations=3).play(*LOGIN, b"C:b PUT 3\nbad")
        assert wire.to_client.value() == b"a OK\n* BYE violation None\n"

    def test_limits_and_a_farewell(self):
        wire = Wire(TAGGED, protocol=Tagged, limits=Limits(max_pending=2))
        wire.play(*LOGIN, b"C:b ADD 1 1\nc ADD 1 1\nd ADD 1 1\n")
        assert wire.to_client.value() == b"a OK\n* BYE limit max-pending\n"
        wire = Wire(TAGGED, protocol=Tagged).play(*LOGIN, b"C:b ADD 1 1\n", b"S:* BYE\n")
        assert wire.to_client.value() == b"a OK\n* BYE\n" and wire.of("violation") == []


class ManagersThatTakeTurns(unittest.TestCase):
    def test_a_body_that_was_sent_early_may_wait(self):
        limits = Limits(max_early=100, early_timeout=1)
        for word, endings in ((b"FILE", []), (b"NOTE", ["limit"])):
            data = b"OPEN\n%s 500\n%s" % (word, b"x" * 500)
            wire = Wire(UPLOAD, protocol=Upload, limits=limits).play(b"C:" + data)
            wire.clock.pump([0.5] * 6)
            assert [ended.reason for ended in wire.of("session_ended")] == endings
            if not endings:
                assert wire.play(b"S:READY\n").to_server.value() == data

    def test_a_refusal_keeps_its_place_among_the_replies(self):
        wire = Wire(UPLOAD, protocol=Upload, max_violations=2).play(b"C:OPEN\nOPEN\n", b"S:READY\n")
        assert wire.to_client.value() == b"READY\nREFUSED Open label\n"
        assert wire.play(b"C:NOTE\n").to_server.value() == b"OPEN\nNOTE\n"

    def test_held_and_early(self):
        spec = parse_spec("S = ?Ready().!Open()[!early()].S")
        wire = Wire(spec, protocol=Upload, limits=Limits(early_timeout=1)).play(b"C:OPEN\n")
        wire.clock.pump([0.5] * 6)
        (held,) = wire.of("held")
        assert isinstance(held, Held) and values(held, "party choice") == ("client", "S")
        assert wire.play(b"S:READY\n").of("violation")[0].reason == "assertion"


class BuiltInManagers(unittest.TestCase):
    def test_a_subclass_sees_every_message(self):
        imap = [b"S:* OK hi\r\n", b"C:a NOOP\r\n", b"S:a OK done\r\n"]
        lmtp = [b"S:220 hi\r\n", b"C:LHLO a\r\n", b"S:250 ok\r\n"]
        calls = [rpc(b"C:", id=1, method="add"), rpc(b"S:", id=1, result=3)]
        for base, spec, steps, labels in (
            (IMAPManager, "imap", imap, ["Greeting", "Noop", "Ok"]),
            (LMTPManager, "lmtp", lmtp, ["M220", "Lhlo", "M250"]),
            (JSONRPCManager, "jsonrpc", calls, ["Add", "Result"]),
        ):
            for mode in MODES:
                seen = []
                spy = managers.spying(base, seen)
                wire = Wire(FILES / f"{spec}.pst", protocol=spy, on_violation=mode)
                wire.play(*steps).close().assert_passed(steps)
                assert [value for _, name, value in seen if name == "receive"] == labels
                assert [value for _, name, value in seen if name == "send"] == [
                    step[2:] for step in steps
                ]

    def test_json_rpc_to_a_server_on_channels(self):
        async def adder(channel):
            call = await channel.receive()
            assert call.next.sending and list(call.next.labels) == ["Result"]
            await call.next.send("Result", result=call.payload["a"] + call.payload["b"]).drain()

        spec = parse_spec("protocol jsonrpc\nS = !Add(a: Int, b: Int).?Result(result: Int).end")
        client = [rpc(b"", id=7, method="add", params=[1, 2])]
        said = testing.assert_conforms(spec, client=client, server=InProcess(adder), complete=True)
        assert said.labels == ["Add", "Result"] and said.messages[1]["payload"] == {"result": 3}
        assert values(said.outcome, "messages violation failure") == (2, None, None)


class Factories(unittest.TestCase):
    COIN = parse_spec('S = +{ !Heads()[*,0.1]["cheats"].S, !Tails().S }')
    BANNING = {"scope": "client", "on_warning": "ban", "ban_time": 5, "max_ban_time": 9}  # noqa: RUF012

    def test_a_ban_and_its_end(self):
        wire = Wire(self.COIN, **self.BANNING).play(b"C:" + b"HEADS\n" * 20).close()
        wire.clock.pump([1] * 8)
        (warning,), (ban,), (unban,) = map(wire.of, ("warning", "ban", "unban"))
        assert list(map(type, (warning, ban, unban))) == [BranchWarning, Banned, Unbanned]
        assert values(warning, "pool meaning scope") == ("192.0.2.1", "cheats", "client")
        assert values(ban, "pool label seconds number enforced") == ("192.0.2.1", "Heads", 5, 1, 1)
        assert values(unban, "pool reason") == ("192.0.2.1", "expired")

    def test_an_exempt_client(self):
        steps = [b"C:" + b"HEADS\n" * 20]
        wire = Wire(self.COIN, exempt=["192.0.2.0/24"], **self.BANNING).play(*steps)
        wire.assert_passed(steps)
        assert len(wire.of("warning")) == 1 and wire.of("ban") == []

    def test_reload_leaves_an_open_conversation_alone_and_close_all_ends_it(self):
        wire, idle = Wire(self.COIN), []
        wire.factory.reload(parse_spec("S = !Other().S"), max_violations=2)
        wire.play(b"C:TAILS\n").assert_passed([b"C:TAILS\n"])
        wire.factory.close_all()
        wire.factory.when_idle().addCallback(idle.append)
        assert wire.close().of("session_ended")[0].reason == "shutdown" and len(idle) == 1


class Commands(Case):
    def test_a_manager_is_named_to_the_monitor_to_replay_and_to_learn(self):
        spec, trace = self.file("tagged.pst", TAGGED_TEXT), self.directory / "trace.jsonl"
        named = ("--protocol", f"{managers_ab88e75.__file__}:Tagged")
        listener = self.enter(Listener())
        monitor = self.enter(Monitor(spec, listener.port, *named, "--record", trace))
        script = "C: a LOGIN hush\nS: a OK\nC: b ADD 1 2\nC: c ADD 3 4\nS: c OK 7\nS: b OK 3"
        with connect(monitor.port) as client, listener.accept() as server:
            exchange(client, server, script)
        monitor.endings()
        monitor.terminate()
        assert [record["id"] for record in json_lines(trace)] == [*"aabccb"]
        assert "hush" not in trace.read_text()
        assert "6 messages: 0 violations" in pstmonitor("replay", spec, trace, *named).out
        assert parse_spec(pstmonitor("learn", trace, *named).out).labels == {"Login", "Add", "Ok"}
