"""Time and leaving in conversations that outlive their connections."""

import json
from unittest.mock import patch

from pstwisted import Limits, parse_spec
from pstwisted.monitor.snapshots import restore, snapshot
from tests.conversation.test_keys import SHOP, KeyedCase, cookie, request, response
from tests.support import over

HEAD = SHOP.partition("Out ")[0]
SLOW = HEAD + "S = !Login().?M2xx()[within 500ms].S"
SOON = HEAD + "S = !Login().?M2xx().!Checkout()[within 5s since Login].?M2xx().end"
RPC = 'protocol jsonrpc\nover http\nallow others\nS = !"a"().?Result()[within 500ms].S'


class Timed:
    def wait(self, seconds):
        self.rig.clock.pump([0.01] * round(seconds * 100))

    @property
    def faults(self):
        return [(each["party"], each["reason"]) for each in self.rig.of("violation")]


class Cookies(Timed, KeyedCase):
    def test_a_late_server_gets_the_client_504(self):
        self.start(SLOW)
        link = self.rig.open().client(request("/login", cookie("k")))
        self.wait(0.49)
        assert not self.faults
        self.wait(0.03)
        assert self.faults == [("server", "time")] and link.to_client.startswith(b"HTTP/1.1 504")
        assert self.ask("/login", cookie("k"))

    def test_under_observe_it_is_reported_once_and_checking_goes_on(self):
        self.start(SLOW, on_violation="observe")
        link = self.rig.open()
        for number in (1, 2):
            link.client(request("/login", cookie("k")))
            self.wait(1.5)
            link.server(response())
            assert self.faults == [("server", "time")] * number
        assert link.to_client == response() * 2

    def test_an_upload_does_not_count_against_the_server(self):
        self.start(SLOW)
        sent = request("/login", cookie("k"), body="abcd")
        link = self.rig.open().client(sent[:-2])
        self.wait(2)
        link.client(sent[-2:])
        self.wait(0.4)
        assert link.server(response()).to_client == response() and not self.faults

    def test_a_deadline_that_no_connection_awaits(self):
        self.start(SOON)
        self.log_in("j")
        self.log_in()
        self.wait(4.9)
        assert self.ask("/checkout", cookie("j")) and not self.faults
        self.wait(2)
        assert self.faults == [("client", "time")]
        assert not self.ask("/checkout", cookie("k"))

    def test_a_snapshot_keeps_the_clocks_and_one_without_them_opens(self):
        self.start(SOON)
        self.log_in()
        self.wait(2)
        keyring = self.rig.factory._keyring
        saved = json.loads(json.dumps(snapshot(*keyring)))
        assert restore(copy := keyring.new_cursor(), saved)
        assert round(copy.time_left(), 2) == 3
        del saved["clocks"]
        assert restore(copy, saved) and copy.time_left() == float("inf")

    def test_a_reload_to_a_timed_spec_and_back_keeps_open_links(self):
        plain = SLOW.replace("[within 500ms]", "")
        self.start(plain, on_violation="observe")
        link = self.rig.open()
        for spec, faults in ((SLOW, 1), (plain, 1), (SLOW, 2)):
            self.rig.factory.reload(parse_spec(spec))
            link.client(request("/login", cookie("k")))
            self.wait(0.6)
            link.server(response())
            assert len(self.faults) == faults
        assert link.to_client == response() * 3 and not link.closed

    def test_a_request_that_waits_for_anothers_answer_is_timed_by_its_arrival(self):
        self.start(SOON.replace("!Login()", "!Redeem().?M2xx().!Login()"))
        assert self.ask("/coupon", cookie("k"))
        first = self.rig.open().client(request("/login", cookie("k")))
        self.wait(4)
        second = self.rig.open().client(request("/checkout", cookie("k")))
        self.wait(1.5)
        first.server(response())
        assert second.to_server and not self.faults

    def test_a_jump_of_the_system_clock_is_no_violation(self):
        now = [0.0]
        with patch("pstwisted.conversation.keyring.steady", lambda clock: lambda: now[0]):
            self.start(SOON.replace("S = ", "complete\nS = "))
        self.log_in()
        self.rig.clock.advance(86_400)
        assert self.ask("/checkout", cookie("k")) and not self.faults

    def test_it_leaves_when_it_times_out(self):
        rules = "complete\nS = !Login().?M2xx().+{ !Checkout().?M2xx().S, !Redeem().?M2xx().T }\n"
        self.start(
            HEAD + rules + "T = +{ !Redeem().?M2xx().T, end }",
            limits=Limits(conversation_timeout=3),
        )
        self.log_in("j")
        self.log_in()
        assert self.ask("/coupon", cookie("k"))
        self.wait(5)
        assert self.faults == [("client", "unfinished")]
        ended = [each["reason"] for each in self.rig.of("session_ended") if each.get("key")]
        assert ended == ["timeout", "completed"]


class OverHTTP(Timed, over.OverCase):
    def test_a_late_response_or_event_is_an_error(self):
        for begun in (b"", over.stream()):
            self.start(RPC)
            link = self.rig.open().client(over.post(over.rpc(7, method="a")))
            if begun:
                link.server(begun)
            self.wait(0.52)
            assert self.faults == [("server", "time")]
            assert b"-32603" in link.to_client and b'"id":7' in link.to_client.replace(b" ", b"")

    def test_a_late_frame_is_an_error(self):
        self.start(RPC)
        link, client, _ = self.socket()
        link.client(client.say(over.rpc(7, method="a")))
        self.wait(0.52)
        assert self.faults == [("server", "time")]
        error = json.loads(client.hear(link.to_client)[0])
        assert (error["id"], error["error"]["code"]) == (7, -32603)
