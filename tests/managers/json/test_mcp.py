"""Tools, cancellations and tasks: a call that the rule forbids does not reach the server."""

import json

from pstwisted import Limits
from tests.conversation.test_duplex import DuplexCase
from tests.managers.json.test_jsonrpc import CONFIRM, call, error, result, script, tool
from tests.managers.test_two_readings import reason

PAY = """
protocol jsonrpc
anytime Always
Unpaid = !Pay().&{ ?Result().Paid, ?ToolError().Unpaid, ?Error().Unpaid%s }
Paid = !Receipt().?Result().Paid
Always = +{ !NotificationsCancelled(), !Ping().?Result() }
"""
OPEN = """
protocol jsonrpc
anytime Always
Shut = !Open().&{ ?Result(handle: Int).Opened, ?ToolError().Shut, ?Error().Shut }
Opened = +{ !Use(used: Int)[used == handle].?Result().Opened, !Open().?Result().Opened }
Always = +{ !NotificationsCancelled(), !Request().&{ ?Result(), ?Error() } }
"""
FAILED = {"isError": True, "content": []}
OLD_TASK = {"task": {"taskId": "t", "status": "working"}}
NEW_TASK = {"resultType": "task", "taskId": "t", "status": "working"}


def cancel(id):
    return call("notifications/cancelled", None, {"requestId": id})


def confirm(id, path="a"):
    return tool("confirm", id, path=path)


def delete(id, target="a"):
    return tool("delete", id, target=target)


def verdict(branches, value):
    return reason(f"protocol jsonrpc\nS = +{{ {branches} }}", json.dumps(value).encode() + b"\n")


class Dialogues(DuplexCase):
    def said(self, spec, *values, **options):
        """Calls are the client's, and answers the server's."""
        steps = (x for value in values for x in ("C" if "method" in value else "S", value))
        return self.play(spec, script(*steps), **options)


class Arguments(DuplexCase):
    def test_only_arguments_supplies_an_argument(self):
        for label in ("ToolsCall", "Request", "Read"):
            branch = f'!{label}(path: String)[path == "/ok"]'
            for arguments, expected in (
                ({"path": "/secret"}, "assertion"),
                ({}, "payload"),
                ({"path": "/ok"}, None),
            ):
                value = tool("read", 1, **arguments)
                value["path"] = value["params"]["path"] = "/ok"
                assert verdict(branch, value) == expected, (label, arguments)

    def test_a_member_beside_params_is_no_parameter(self):
        value = call("read", 1, {}) | {"path": "/ok"}
        assert verdict('!Read(path: String)[path == "/ok"]', value) == "payload"

    def test_an_optional_argument_cannot_hide(self):
        branch = "!Rm(force: Boolean?)[force != true]"
        assert verdict(branch, tool("rm", 1)) is None
        assert verdict(branch, tool("rm", 1, Force=True)) == "payload"
        value = call("tools/call", 1, {"name": "rm", "arguments": '{"force": true}'})
        assert verdict(branch, value) == "payload"

    def test_an_argument_named_id(self):
        assert verdict("!ToolsCall(id: Int)[id == 1]", tool("get", 1, id=2)) == "payload"
        assert verdict("!ToolsCall(id: Any)", tool("get", 1, id=2)) is None
        assert verdict("!Get(id: Int)[id == 2]", tool("get", 1, id=2)) is None

    def test_the_method_in_another_letter_case_is_still_a_tool_call(self):
        value = delete(1) | {"method": "Tools/Call"}
        assert verdict("!Delete()[false], !Request()", value) == "assertion"

    def test_the_exact_spelling_wins(self):
        for branches in ("!get_item(), !getItem()[false]", "!getItem()[false], !get_item()"):
            for make in (tool, call):
                assert verdict(branches, make("get_item", 1)) is None
                assert verdict(branches, make("getItem", 1)) == "assertion"
                assert verdict(branches, make("GETITEM", 1)) == "label"
        assert verdict("!get_item().?Result().!getItem()", tool("getItem", 1)) == "label"
        assert reason("S = +{ !GET(), !get()[false] }", b"get\n") == "assertion"
        assert self.play("S = !ping().?Ping()", "C: ping\nS: ping") == []


class Cancellations(Dialogues):
    def test_the_id_of_a_cancelled_request_is_not_used_again(self):
        assert self.said(CONFIRM, call("ping", 1), cancel(1), confirm(1)) == [3]
        assert self.said(CONFIRM, call("ping", 1), cancel(1), result(1), confirm(1)) == []

    def test_however_many_are_cancelled_since(self):
        others = (x for id in range(1, 9) for x in (call("ping", id), cancel(id)))
        assert self.said(CONFIRM, *others, confirm(1), limits=Limits(max_pending=2)) == [17]

    def test_a_cancelled_call_may_have_run(self):
        pay, receipt = PAY % "", tool("receipt", 9)
        assert self.said(pay, tool("pay", 1), cancel(1), tool("pay", 2)) == [3]
        assert "outcome is unknown" in self.rig.one("violation")["detail"]
        assert self.said(pay, tool("pay", 1), cancel(1), receipt) == [3]
        assert self.said(pay, tool("pay", 1), cancel(1), call("ping", 2), result(2)) == []

    def test_a_late_answer_decides(self):
        opening = (PAY % "", tool("pay", 1), cancel(1))
        assert self.said(*opening, result(1, {}), tool("receipt", 2)) == []
        assert self.said(*opening, result(1, {}), tool("pay", 2)) == [4]
        assert self.said(*opening, error(1), tool("pay", 2)) == []
        assert self.said(*opening, result(1, FAILED), tool("receipt", 2)) == [4]

    def test_a_late_answer_gives_its_payloads(self):
        opening = (OPEN, tool("open", 1), cancel(1))
        assert self.said(*opening, result(1, {"handle": 7}), tool("use", 2, used=7)) == []
        assert self.said(*opening, result(1, {"handle": 7}), tool("use", 2, used=8)) == [4]
        assert self.said(*opening, tool("use", 2, used=7)) == [3]

    def test_a_call_that_passes_either_way_may_settle_it(self):
        opening = (CONFIRM, confirm(1), cancel(1), confirm(2, "b"))
        assert self.said(*opening, result(2, {}), delete(3, "b")) == []
        assert self.said(*opening, result(1, {}), result(2, FAILED), delete(3)) == [6]
        assert self.said(*opening, result(2, {}), result(1, {}), delete(3)) == [6]

    def test_an_assertion_must_hold_either_way(self):
        spec = """
protocol jsonrpc
anytime Cancels
Start = !Confirm(path: String).?Result().Sure
Sure = +{ !Delete(target: String)[target == path].?Result(), !Confirm(path: String).Wait }
Unsure = !Delete(target: String)[target == path].?Result()
Wait = &{ ?Result().Sure, ?Error().Unsure }
Cancels = !NotificationsCancelled()
"""
        opening = (spec, confirm(1), result(1, {}))
        assert self.said(*opening, confirm(2), cancel(2), delete(3)) == []
        for target in "ab":
            assert self.said(*opening, confirm(2, "b"), cancel(2), delete(3, target)) == [5]

    def test_any_number_of_cancelled_calls(self):
        calls = [x for id in range(100) for x in (confirm(id, f"p{id}"), cancel(id))]
        assert self.said(CONFIRM, *calls, confirm(100), result(100, {}), delete(101)) == []
        assert self.said(CONFIRM, *calls, delete(101, "p99")) == [201]

    def test_a_spec_may_say_what_a_cancellation_means(self):
        spec = PAY % ", ?Cancelled().Unpaid"
        assert self.said(spec, tool("pay", 1), cancel(1), result(1, {}), tool("pay", 2)) == []
        policy = self.rig.factory.policy
        assert [policy.totals[b.id] for b in policy.spec.branches if b.label == "Cancelled"] == [1]

    def test_an_id_may_be_cancelled_as_text_or_as_a_number(self):
        for id, named in ((1, "1"), ("1", 1), ("01", " 1")):
            assert self.said(CONFIRM, confirm(id), cancel(named), confirm(2)) == []
            assert self.link.to_server.count(b"confirm") == 2

    def test_a_refusal_leaves_the_outcome_unknown(self):
        calls = (tool("pay", 1), cancel(1), tool("pay", 2), error(1), tool("pay", 3))
        assert self.said(PAY % "", *calls, max_violations=9) == [3]


class Tasks(Dialogues):
    def test_creating_a_task_is_not_success(self):
        for task in (OLD_TASK, NEW_TASK):
            assert self.said(CONFIRM, confirm(1), result(1, task), delete(2)) == [3]
            assert self.said(PAY % "", tool("pay", 1), result(1, task), tool("pay", 2)) == [3]

    def test_a_spec_that_takes_any_result_passes_tasks(self):
        for task in (OLD_TASK, NEW_TASK):
            assert self.said("mcp", confirm(1), result(1, task), delete(2), result(2, task)) == []

    def test_the_tasks_result_decides(self):
        fetch, poll = (call(name, 2, {"taskId": "t"}) for name in ("tasks/result", "tasks/get"))
        done = {"taskId": "t", "status": "completed"}
        for task, request, answer, expected in (
            (OLD_TASK, fetch, result(2, {"content": []}), []),
            (OLD_TASK, fetch, result(2, FAILED), [5]),
            (OLD_TASK, poll, result(2, done), [5]),
            (OLD_TASK, call("tasks/result", 2, {"taskId": "u"}), result(2, {"content": []}), [5]),
            (NEW_TASK, poll, result(2, done | {"result": {"content": []}}), []),
            (NEW_TASK, poll, result(2, done | {"result": FAILED}), [5]),
        ):
            said = self.said(CONFIRM, confirm(1), result(1, task), request, answer, delete(3))
            assert said == expected, (request, answer)


class Handshake(Dialogues):
    def test_a_ping_while_initialize_is_pending(self):
        opening = call("initialize", 1, {"protocolVersion": "2025-11-25"})
        assert self.said("mcp", opening, call("ping", 2), result(2, {}), result(1, {})) == []
        assert self.rig.labels == ["Initialize", "Ping", "Result", "Result"]
