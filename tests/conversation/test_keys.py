"""One conversation over many connections, in memory."""

import json
from base64 import urlsafe_b64encode

from twisted.internet.defer import Deferred
from twisted.internet.task import Clock

from pstwisted import InputError, Limits, SpecError, parse_spec
from pstwisted.report.log import FIRST_VIOLATION_LINES, EventLog
from tests.managers.json.test_jsonrpc import call, error, result, script, tool
from tests.managers.json.test_mcp import cancel
from tests.support.base import Case
from tests.support.rig import Rig, logged

SHOP = """protocol http
conversation cookie:session
allow others
route POST /login    Login
route POST /coupon   Redeem
route POST /checkout Checkout

Out      = !Login().?M2xx().In
In       = +{ !Redeem().?M2xx().Redeemed, !Checkout().?M2xx().In }
Redeemed = !Checkout().?M2xx().In
"""
ONCE = SHOP.partition("Out ")[0] + "S = !Redeem().?M2xx().end"
ORDERS = """protocol http
conversation by:id
allow others
route POST /orders/{id}/pay  Pay
route POST /orders/{id}/ship Ship
S = !Pay().?M2xx().!Ship().?M2xx().end
"""
FILES = """protocol jsonrpc
conversation by:path
allow others
Unread = !"read"(path: String).?Result().Read
Read = +{ !"read"(path: String).?Result().Read, !"write"(path: String).?Result().Read }
"""


def request(path, *headers, body=""):
    lines = [f"POST {path} HTTP/1.1", "Host: a", f"Content-Length: {len(body)}", *headers]
    return "\r\n".join([*lines, "", body]).encode()


def response(status=200, *headers, body=""):
    lines = [f"HTTP/1.1 {status} a", f"Content-Length: {len(body)}", *headers]
    return "\r\n".join([*lines, "", body]).encode()


def cookie(value):
    return f"Cookie: a=b; session={value}"


def sets(value):
    return f"Set-Cookie: session={value}; Path=/; HttpOnly"


class KeyedCase(Case):
    def start(self, spec=SHOP, **options):
        self.rig = Rig(spec, **options)

    def ask(self, path, *headers, answer=None, body=""):
        """On a new connection. The result says whether the request reached the server."""
        link = self.rig.open().client(request(path, *headers, body=body))
        has_arrived = bool(link.to_server)
        if has_arrived:
            link.server(answer or response())
        assert link.to_client.startswith(b"HTTP/1.1") and not link.closed
        link.close("client").close("server")
        return has_arrived

    def log_in(self, value="k"):
        assert self.ask("/login", answer=response(200, sets(value)))


class Cookies(KeyedCase):
    def test_log_in_before_checkout(self):
        for record in (False, True):
            self.start(record=record)
            assert not self.ask("/checkout") and not self.ask("/checkout", cookie("k"))
            assert self.ask("/login", answer=response(401, sets("j")))
            self.log_in()
            assert self.ask("/checkout", cookie("k")) and self.ask("/a", cookie("j"))
            assert not self.ask("/checkout", cookie("j"))

    def test_users_share_a_connection_and_a_refusal_harms_no_other(self):
        self.start()
        self.log_in()
        link = self.rig.open().client(request("/checkout") * 3 + request("/checkout", cookie("k")))
        assert link.to_client.count(b" 409 ") == 3 and link.to_server.count(b"POST") == 1

    def test_a_new_cookie_from_any_response_leads_there_and_the_old_does_not_rewind(self):
        for record in (False, True):
            self.start(record=record)
            self.log_in("one")
            assert self.ask("/basket", cookie("one"), answer=response(200, sets("two")))
            assert self.ask("/coupon", cookie("two"), answer=response(200, sets("three")))
            assert not any(self.ask("/coupon", cookie(value)) for value in ("one", "two", "three"))

    def test_an_unknown_key_and_the_one_that_replaces_it_are_one_conversation(self):
        self.start(ONCE, record=False)
        assert self.ask("/a", cookie("one"), answer=response(200, sets("two")))
        assert self.ask("/coupon", cookie("one")) and not self.ask("/coupon", cookie("two"))

    def test_other_spellings_of_a_key(self):
        signed = "e30.aA." + urlsafe_b64encode(bytes(20)).decode().rstrip("=")
        for value, others in (
            ("abc", ['"abc"', r'"\141bc"', "%61bc", "ABC", " abc ", "abc; session=abc"]),
            (signed, [signed[:-1] + "B", signed + "=", signed[:-3] + "!" + signed[-3:]]),
        ):
            self.start(ONCE)
            assert self.ask("/coupon", cookie(value))
            spellings = [*map(cookie, others), f"cookie: a=b,SESSION ={value}"]
            assert not any(self.ask("/coupon", each) for each in spellings)

    def test_two_different_keys(self):
        self.start(ONCE)
        assert not self.ask("/coupon", cookie("a; session=b"))
        assert not self.ask("/a", cookie("a"), cookie("b"))
        assert "two different keys" in self.rig.of("violation")[0]["detail"]
        assert self.rig.of("violation")[0]["choice"] == "connection"

    def test_no_key_is_written(self):
        self.start()
        self.log_in("hush")
        self.ask("/login", cookie("hush"))
        assert self.rig.of("violation") and "hush" not in json.dumps(
            [self.rig.events, self.rig.records]
        )

    def test_assertions_and_rates_span_requests(self):
        head = SHOP.partition("Out ")[0]
        self.start(
            head + "S = !Login(user: String).?M2xx().rec X."
            "!Checkout(name: String)[name == user].&{ ?M2xx().X, ?M5xx()[*,0.05].X }"
        )
        assert self.ask("/login?user=ann", answer=response(200, sets("k")))
        assert not self.ask("/checkout?name=bob", cookie("k"))
        for status in (200, 500, 500):
            assert self.ask("/checkout?name=ann", cookie("k"), answer=response(status))
        assert self.rig.one("warning")["trials"] == 2

    def test_under_observe_a_violation_stops_no_checking(self):
        self.start(on_violation="observe")
        link = self.rig.open()
        for path, answer in (
            ("/checkout", 200),
            ("/login", 200),
            ("/checkout", 200),
            ("/login", 200),
        ):
            link.client(request(path, cookie("k"))).server(response(answer))
        assert [each["got"] for each in self.rig.of("violation")] == ["Checkout", "Login"]
        assert not self.rig.of("monitoring_stopped")


class Overlapping(KeyedCase):
    def redeem(self, count, **options):
        self.start(**options)
        self.log_in()
        return [self.rig.open().client(request("/coupon", cookie("k"))) for _ in range(count)]

    def test_one_of_twenty_reaches_the_server(self):
        first, *rest = self.redeem(20)
        assert not any(link.to_server or link.to_client for link in rest)
        first.server(response())
        assert all(b" 409 " in link.to_client and not link.to_server for link in rest)

    def test_the_next_goes_on_if_the_first_fails(self):
        links = self.redeem(3)
        links[0].server(response(500))
        assert [bool(link.to_server) for link in links] == [True, True, False]

    def test_what_passes_whatever_the_answer_does_not_wait(self):
        (first,) = self.redeem(1)
        assert self.ask("/checkout", cookie("k")) and self.ask("/a", cookie("k"))
        assert first.server(response()).to_client == response()

    def test_hanging_up_gains_nothing(self):
        first, second = self.redeem(2)
        first.close("client")
        assert b" 409 " in second.to_client and not self.ask("/coupon", cookie("k"))
        assert self.ask("/checkout", cookie("k")) and self.ask("/coupon", cookie("k"))

    def test_the_wait_is_bounded(self):
        first, second = self.redeem(2)
        self.rig.wait(9)
        assert not second.to_client
        self.rig.wait(2)
        assert b" 409 " in second.to_client and first.server(response()).to_client

    def test_a_helper_that_answers_late_sees_the_state_of_that_moment(self):
        asked = []
        helpers = {"ok": lambda: asked.append(Deferred()) or asked[-1]}
        self.start(ONCE.replace("Redeem()", "Redeem()[ok()]"), helpers=helpers)
        links = [self.rig.open().client(request("/coupon", cookie("k"))) for _ in range(2)]
        asked[0].callback(True), asked[1].callback(True)
        assert [bool(link.to_server) for link in links] == [True, False]


class OtherKeys(KeyedCase):
    def test_a_header_a_token_and_an_address(self):
        body = '{"data": {"token": "k"}}'
        for key, issuing, carrying in (
            ("header:X-Session", response(200, "X-Session: k"), "x_session: k"),
            (
                "token:data.token",
                response(200, "Content-Type: application/json", body=body),
                "Authorization: bearer  k",
            ),
            ("client", response(), "Accept: */*"),
        ):
            self.start(conversation=key)
            assert not self.ask("/checkout", carrying)
            assert self.ask("/login", answer=issuing) and self.ask("/checkout", carrying)

    def test_each_order_has_its_own_life(self):
        self.start(ORDERS)
        assert self.ask("/orders/7/pay") and not self.ask("/orders/8/ship")
        assert not self.ask("/orders/007/pay") and self.ask("/orders/7/ship")

    def test_a_key_in_a_body(self):
        self.start(
            ORDERS.replace("/{id}", "")
            .replace("Pay()", "Pay(id: Int)")
            .replace("Ship()", "Ship(id: Int)")
        )
        assert self.ask("/orders/pay", body='{"id": 7}')
        assert not self.ask("/orders/ship", body='{"id": 8}')
        assert self.ask("/orders/ship", body='{"id": 7}')

    def test_read_before_write_for_each_path(self):
        self.start(FILES)
        steps = (
            "C",
            tool("read", 1, path="a"),
            "C",
            tool("read", 2, path="b"),
            "C",
            call("ping", 3),
        )
        steps += (
            "C",
            tool("write", 4, path="a"),
            "S",
            error(2),
            "S",
            result(3),
            "S",
            result(1, {}),
        )
        steps += ("C", tool("write", 5, path="b"), "C", tool("read", 6, path="c"), "C", cancel(6))
        link = self.rig.open().talk(script(*steps, "C", tool("write", 7, path="c")))
        sent = [json.loads(line).get("id") for line in link.to_server.splitlines()]
        assert sent == [1, 2, 3, 4, 6, None] and not link.closed

    def test_open_before_change_for_each_uri(self):
        self.start(
            "protocol jsonrpc\nconversation by:uri\nallow others\n"
            'S = !"didOpen"().rec X.!"didChange"().X'
        )
        steps = [("didOpen", "a"), ("didChange", "a"), ("didChange", "b"), ("didChange", "a")]
        calls = (call(name, None, {"textDocument": {"uri": uri}}) for name, uri in steps)
        link = self.rig.open().talk(script(*(x for each in calls for x in ("C", each))))
        assert link.to_server.count(b"\n") == 3 and b'"b"' not in link.to_server

    def test_lines(self):
        self.start("conversation by:n\nS = !Lock(n: Int).?Ok().!Unlock(n: Int).S")
        link = self.rig.open().talk("C: LOCK 1\nS: OK\nC: UNLOCK 2\nC: UNLOCK 1\nC: LOCK 1\nS: OK")
        assert link.to_server == b"LOCK 1\r\nUNLOCK 1\r\nLOCK 1\r\n"

    def test_keys_that_cannot_be(self):
        with self.assertRaisesRegex(SpecError, "1:14: conversation is connection, cookie:NAME"):
            parse_spec("conversation cookie\nS = !A()")
        with self.assertRaisesRegex(InputError, "cookie:a is for HTTP"):
            Rig("game", conversation="cookie:a")


class Keeping(KeyedCase):
    def test_a_silent_conversation_ends_and_others_keep_it_alive(self):
        self.start(limits=Limits(conversation_timeout=10), record=False)
        self.log_in()
        self.rig.wait(8), self.ask("/a", cookie("k")), self.rig.wait(8)
        assert self.ask("/checkout", cookie("k"))
        self.rig.wait(12)
        assert not self.ask("/checkout", cookie("k"))
        assert "conversation-timeout" in [
            each.get("limit") for each in self.rig.of("session_ended")
        ]

    def test_made_up_keys_push_nobody_out(self):
        self.start(limits=Limits(max_conversations=5))
        self.log_in()
        for number in range(50):
            self.ask("/login", cookie(number), answer=response(200 if number % 2 else 401))
        assert self.rig.factory._keyring.size == 5 and self.ask("/checkout", cookie("k"))

    def test_a_reload_logs_nobody_out(self):
        edited = SHOP.replace(
            "Out      = !Login().?M2xx().In", "Out = +{ !Login().?M2xx().In, !Put() }"
        )
        for spec in (edited, SHOP.replace("Redeemed", "Used")):
            self.start(on_violation="observe")
            self.log_in()
            unanswered = self.rig.open().client(request("/coupon", cookie("k")))
            self.rig.factory.reload(parse_spec(spec), on_violation="block")
            unanswered.server(response())
            assert not self.ask("/coupon", cookie("k")) and self.ask("/checkout", cookie("k"))


class Log(KeyedCase):
    def test_made_up_keys_cannot_flood_it(self):
        self.start()
        clock, lines = Clock(), self.enter(logged())
        self.rig.factory.subscribe(EventLog(clock, quiet=True))
        for number in range(FIRST_VIOLATION_LINES + 5):
            assert not self.ask("/checkout", cookie(number))
        clock.advance(1)
        assert len(lines) == FIRST_VIOLATION_LINES + 1 and lines[-1].startswith("5 more")
