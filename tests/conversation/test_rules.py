"""``allow others``, ``forbid``, quoted labels and ``refuse``, in every protocol."""

import json

from twisted.internet.task import Clock

from pstwisted import ConnectionManager, SpecError, parse_spec
from pstwisted.report.log import EventLog
from tests.conversation.test_duplex import DuplexCase, Numbered
from tests.managers.json.test_jsonrpc import call, error, result, script, tool
from tests.managers.json.test_mcp import FAILED, NEW_TASK, Dialogues, cancel, confirm, delete
from tests.support.base import Case, pstmonitor
from tests.support.rig import Rig, logged

CONFIRM = """protocol jsonrpc
allow others
forbid "admin.reset"
Unconfirmed = !"confirm"(path: String).?Result().Confirmed
Confirmed = +{ !"delete"(target: String)[target == path].?Result().Unconfirmed,
               !"confirm"(path: String).?Result().Confirmed }
"""
SHOP = """protocol http
allow others
forbid Admin
route POST /login Login
route POST /checkout Checkout
route GET /admin Admin
Out = !Login().?M2xx().In
In = !Checkout().?M2xx().In
"""


def http(*pairs):
    return "\n".join(
        f"C: {request} HTTP/1.1\nC: Host: a\nC: "
        + (f"\nS: HTTP/1.1 {status} a\nS: Content-Length: 0\nS: " if status else "")
        for request, status in zip(pairs[::2], pairs[1::2], strict=True)
    )


class Calls(Dialogues):
    def test_others_pass_with_their_answers_in_any_state(self):
        others = (call("initialize", 7), result(7, {}), tool("search", 8), call("note"), error(8))
        assert self.said(CONFIRM, *others, confirm(1), *others, result(1, {}), delete(2)) == []
        assert self.play(CONFIRM, script("S", call("roots/list", 1), "C", result(1, {}))) == []

    def test_what_is_named_comes_only_where_the_spec_says(self):
        assert self.said(CONFIRM, delete(1)) == [1]
        assert self.said(CONFIRM, confirm(1), delete(2), result(1, FAILED)) == [3]
        assert self.said(CONFIRM, delete(1) | {"id": None}) == [1]

    def test_an_answer_with_no_branch_undoes_its_request(self):
        opening = (CONFIRM, confirm(1), result(1, {}), confirm(2, "b"))
        for failure in (result(2, FAILED), error(2), result(2, {"resultType": "input_required"})):
            assert self.said(*opening, failure, delete(3, "a")) == []
            assert self.said(*opening, failure, delete(3, "b")) == [5]

    def test_cancellations_and_tasks_leave_the_outcome_unknown(self):
        assert self.said(CONFIRM, confirm(1), result(1, NEW_TASK), delete(2)) == [3]
        assert self.said(CONFIRM, confirm(1), cancel(1), result(1, {}), delete(2)) == []
        opening = (CONFIRM, confirm(1), result(1, {}), delete(2), cancel(2))
        assert self.said(*opening, delete(3)) == [5]
        assert self.said(*opening, error(2), delete(3)) == []

    def test_an_others_id_cannot_be_taken_for_a_named_calls(self):
        assert self.said(CONFIRM, call("ping", 1), confirm(1)) == [2]
        assert self.said(CONFIRM, confirm(1), call("ping", 1)) == [2]

    def test_forbidden_whatever_catch_all_would_take_it(self):
        closed = 'protocol jsonrpc\nforbid "admin.reset", Ping\nS = !Request().?Result().S'
        for spec in (CONFIRM, closed, 'protocol jsonrpc\nallow others\nforbid "admin.reset"'):
            for value in (call("admin.reset", 1), tool("admin.reset", 1), tool("Admin_Reset", 1)):
                assert self.said(spec, value) == [1]
                violation = self.rig.one("violation")
                assert violation["reason"] == "forbidden" and violation["place"][-2:] == ":8"
        assert self.said(closed, tool("ping", 1)) == [1]

    def test_a_quoted_label_matches_only_its_name(self):
        for name in ("con_firm", "Confirm", "DELETE"):
            assert self.said(CONFIRM, tool(name, 1, path="a")) == [1]
            assert "another spelling" in self.rig.one("violation")["detail"]
        spec = (
            'protocol jsonrpc\nS = +{ !"2fa_verify"().S, !"Read"().S, !"READ"()[false], !read() }'
        )
        notices = [call(name) for name in ("2fa_verify", "Read", "READ")]
        assert self.said(spec, *notices) == [3] and self.said(spec, call("re_ad")) == []

    def test_a_recording_under_another_spec_keeps_the_spelling(self):
        for name, status in (("confirm", 0), ("con_firm", 1)):
            rig = Rig("mcp")
            rig.open().talk(script("C", tool(name, 1), "S", result(1, {})))
            spec = self.file("s.pst", 'protocol jsonrpc\nallow others\nS = !"confirm"().?Result()')
            assert pstmonitor("replay", spec, self.trace(rig.records)).status == status

    def test_the_conversation_goes_on_past_the_specs_end(self):
        spec = 'protocol jsonrpc\nallow others\nS = !"pay"().?Result().end'
        assert self.said(spec, tool("pay", 1), result(1, {})) == []
        self.rig.wait(30)
        assert b"ping" in self.link.talk(script("C", call("ping", 2))).to_server
        assert self.link.talk(script("C", tool("pay", 3))).closed


class Turns(DuplexCase):
    def test_http(self):
        good = http("GET /a", 404, "POST /login", 200, "GET /b", 200, "POST /checkout", 500)
        assert self.play(SHOP, good + "\n" + http("POST /checkout", 200)) == []
        assert self.play(SHOP, http("GET /a", 200, "POST /login", 401, "POST /checkout", 0)) == [5]

    def test_a_request_that_a_lenient_server_would_route_is_no_other(self):
        for request in ("POST /CHECKOUT", "post /checkout", "POST /checkout.json", "HEAD /admin"):
            assert self.play(SHOP, http(request, 0)) == [1], request
        overriding = "C: POST /admin HTTP/1.1\nC: Host: a\nC: X-HTTP-Method-Override: GET\nC: "
        assert self.play(SHOP, overriding) == [1]

    def test_an_answer_to_an_other_is_not_taken_for_the_next_requests(self):
        spec = "allow others\nS = !Confirm().?Ok().!Delete().?Ok().S"
        assert self.play(spec, "C: SET\nC: CONFIRM\nS: OK\nS: NO\nC: DELETE") == [5]
        assert self.play(spec, "C: SET\nC: CONFIRM\nS: NO\nS: OK\nC: DELETE") == []

    def test_lines_need_no_answers_where_the_spec_names_none(self):
        assert self.play("allow others\nforbid Rm", "C: A\nC: B\nS: C\nS: D\nS: E\nC: r_m") == [6]

    def test_smtp_with_its_greeting_and_its_prompts(self):
        spec = "protocol smtp\nallow others\nforbid Vrfy\n"
        spec += "S = !Auth().?M235().rec X.!MailFrom().?M250().X"
        opening = (
            "S: 220 a\nC: EHLO a\nS: 250 a\nC: AUTH LOGIN\nS: 334 a\nC: YQ==\nS: 334 b\nC: Yg=="
        )
        mail = "\nC: MAIL FROM:<a@b>\nS: 250 a\nC: DATA\nS: 354 a\nC: .\nS: 250 a"
        assert self.play(spec, opening + "\nS: 235 in" + mail * 2) == []
        assert self.play(spec, opening + "\nS: 535 no\nC: MAIL FROM:<a@b>") == [10]
        assert self.play(spec, "S: 220 a\nC: vrfy ann") == [2]

    def test_pop3_and_imap(self):
        spec = "protocol pop3\nallow others\nS = !Retr().?Ok().!Dele().?Ok().S"
        opening = "S: +OK\nC: NOOP\nS: +OK\nC: RETR 1\n"
        assert self.play(spec, opening + "S: +OK\nS: .\nC: DELE 1") == []
        assert self.play(spec, opening + "S: -ERR\nC: DELE 1") == [6]
        spec = "protocol imap\nallow others\nforbid Delete\nS = !Select().?Ok().!Expunge().?Ok().S"
        opening = "S: * OK a\nC: 1 SELECT a\nS: * 1 EXISTS\nS: 1 %s a\nC: 2 EXPUNGE"
        assert self.play(spec, opening % "OK") == [] and self.play(spec, opening % "NO") == [5]

    def test_a_manager_of_ones_own_with_ids(self):
        spec = "allow others\nforbid Drop\nS = !Login().?Yes().!Use().?Yes().S"
        text = "C: 1 Ping\nC: 2 Login\nS: 1 Yes\nS: 2 No\nC: 3 Use"
        assert self.play(spec, text, protocol=Numbered) == [5]
        assert self.play(spec, "C: 1 Dr_op", protocol=Numbered) == [1]


class Refusing(Case):
    def test_http_gets_a_problem_document(self):
        link = Rig(SHOP, on_violation="refuse").open().talk(http(*["POST /checkout", 0] * 30))
        head, _, rest = link.to_client.partition(b"\r\n\r\n")
        assert head.startswith(b"HTTP/1.1 409") and b"application/problem+json" in head
        problem = json.JSONDecoder().raw_decode(rest.decode())[0]
        assert problem["detail"].startswith("POST /checkout is not allowed yet: call POST /login")
        assert link.to_client.count(b"HTTP/1.1 409") == 30 and not link.closed

    def test_no_value_and_no_assertion_is_quoted(self):
        steps = ("C", confirm(1, "hush"), "S", result(1, {}), "C", delete(2, "other"))
        link = Rig(CONFIRM, on_violation="refuse").open().talk(script(*steps))
        refusal = json.loads(link.to_client.splitlines()[1])["result"]
        assert refusal["isError"] and refusal["content"][0]["text"] == (
            "delete is not allowed with these values. "
            "Allowed now: delete, confirm or anything that has no rule."
        )

    def test_mail_protocols_and_a_manager_of_ones_own(self):
        class Mine(ConnectionManager):
            def lineReceived(self, line):
                self.deliver(line.decode())

            def refusal(self, message, reason):
                return f"{reason}: {message.advice}\n".encode()

        for spec, options, text, words in (
            (
                "smtp",
                {},
                "S: 220 a\nC: MAIL FROM:<a@b>",
                b"503 5.5.1 MAIL is not allowed yet: call HELO",
            ),
            ("pop3", {}, "S: +OK\nC: STAT", b"-ERR STAT is not allowed yet"),
            (
                "imap",
                {},
                "S: * OK a\nC: 1 SELECT a",
                b"1 BAD SELECT is not allowed yet: call LOGIN",
            ),
            (
                "allow others\nforbid Rm\nS = !A()",
                {"protocol": Mine},
                "C: Rm",
                b"forbidden: Rm is never",
            ),
        ):
            link = Rig(spec, on_violation="refuse", **options).open().talk(text)
            assert words in link.to_client and not link.closed

    def test_the_log_is_bounded(self):
        rig, clock = Rig(CONFIRM, on_violation="refuse"), Clock()
        rig.factory.subscribe(EventLog(clock, quiet=True))
        with logged() as lines:
            rig.open().talk(script(*["C", delete(1)] * 200))
            clock.advance(1)
        assert len(lines) == 12 and lines[-1].startswith("189 more violations")


class Directives(Case):
    def test_errors_have_a_place_and_a_fix(self):
        for text, words in (
            ("allow other\nS = !A()", "1:7: write allow others"),
            ("allow\nS = !A()", "1:6: write allow others"),
            ("forbid admin.reset\nS = !A()", '1:8: .*: forbid "admin.reset"'),
            ("forbid !Rm()\nS = !A()", "1:8: .*: forbid Rm"),
            ("forbid A B\nS = !C()", "1:8: forbid takes labels with commas"),
            ("forbid A", "1:1: .*add the line: allow others"),
            ("forbid A\nS = !A()", "2:6: line 1 forbids this label"),
            ('S = !""()', "1:6: a quoted label has 1 to 200"),
            ("S = !'a'()", "1:6: a label is quoted with a pair of"),
        ):
            with self.assertRaisesRegex(SpecError, words):
                parse_spec(text)
        with self.assertRaisesRegex(SpecError, "3:8: no smtp message has the label VRFY"):
            Rig("protocol smtp\nallow others\nforbid VRFY\nS = !Helo()")

    def test_the_new_words_are_still_names(self):
        spec = parse_spec("allow = !forbid(others: Int).forbid\nforbid\n = ?allow()")
        assert spec.labels == {"forbid", "allow"} and not spec.forbidden

    def test_a_quoted_label_names_no_file_outside_the_csv_folder(self):
        spec = self.file("s.pst", 'S = +{ !"../a"()[0.5].S, !b().S }')
        trace = self.trace([{"session": "1", "from": "client", "label": "../a"}])
        pstmonitor("replay", spec, trace, "--csv", self.directory / "csv")
        assert [path.name for path in self.directory.rglob("*.csv")] == ["%2E.%2Fa.csv"]
