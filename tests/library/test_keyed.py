"""Conversations with keys in the test helpers and on the board."""

from collections import Counter

from twisted.internet.protocol import Protocol

from pstwisted import parse_spec
from pstwisted.cli.status import _describe
from pstwisted.report.board import Board
from pstwisted.report.gauges import LISTED, Gauges
from pstwisted.report.metrics import Metrics
from pstwisted.report.summary import Summary
from pstwisted.testing import assert_conforms, simulate
from tests.conversation.test_keys import (
    ORDERS,
    SHOP,
    KeyedCase,
    cookie,
    request,
    response,
    sets,
)
from tests.support.base import Case

UNKEYED = SHOP.replace("conversation cookie:session\n", "")


class Shop(Protocol):
    """It issues the key in every way, and wants it back in any."""

    def dataReceived(self, data):
        if b"/login" in data:
            headers = (sets("hush"), "X-Key: hush", "Content-Type: application/json")
            self.transport.write(response(200, *headers, body='{"token": "hush"}'))
        elif data.startswith(b"POST"):
            self.transport.write(response(200 if b"hush" in data else 401))


class Helpers(Case):
    def test_several_connections_are_one_conversation(self):
        clients = [[request("/login")], [request("/checkout", cookie("hush"))]]
        for spec, options in ((SHOP, {}), (UNKEYED, {"conversation": "cookie:session"})):
            transcript = assert_conforms(parse_spec(spec), client=clients, server=Shop, **options)
            assert transcript.labels == ["Login", "M2xx", "Checkout", "M2xx"]
        with self.assertRaisesRegex(AssertionError, "(?s)Checkout.*client: Login"):
            assert_conforms(
                parse_spec(SHOP), client=[clients[0], [request("/checkout")]], server=Shop
            )
        with self.assertRaisesRegex(TypeError, "several clients need a key"):
            assert_conforms(parse_spec(UNKEYED), client=clients, server=Shop)

    def test_complete_is_about_the_conversations(self):
        spec = parse_spec(ORDERS)
        pay, ship = ([request(f"/orders/7/{step}", "A: hush")] for step in ("pay", "ship"))
        transcript = assert_conforms(spec, client=[pay, ship], server=Shop, complete=True)
        assert transcript.outcome.reason == "completed"
        with self.assertRaisesRegex(AssertionError, "did not reach its end"):
            assert_conforms(spec, client=pay, server=Shop, complete=True)

    def test_a_simulated_client_sends_the_key_back(self):
        for key in ("cookie:session", "header:X-Key", "token:token"):
            coverage = simulate(
                parse_spec(SHOP), server=Shop, conversations=3, max_messages=40, conversation=key
            )
            assert not coverage.unreached, key


class Watching(KeyedCase):
    def test_connections_and_conversations_are_counted_apart(self):
        self.start(SHOP.replace("Redeem().", "Redeem()[*,0.01].", 1), record=False)
        factory, now = self.rig.factory, self.rig.clock.seconds
        about = {"listening": "a", "upstream": "b"}
        board, gauges = Board(lambda: factory.policy, now, Counter(), about), Gauges(factory, now)
        board.refresh = lambda: board.readings.update({0: gauges.read()})
        summary = Summary(factory.policy, factory.managers[0])
        factory.subscribe(board), factory.subscribe(summary.observe)
        for user in range(60):
            self.log_in(f"hush{user}")
        assert self.ask("/coupon", cookie("hush59"))
        self.rig.open()
        status = board.status()
        counts = status["counts"]
        assert (counts["open"], counts["connections"], counts["standing"]) == (60, 1, 1)
        assert (sum(counts["ended"].values()), sum(counts["closed"].values())) == (0, 61)
        assert len(status["conversations"]) == LISTED and "hush" not in str(status)
        assert status["conversations"][0]["choice"] == "Redeemed"
        assert (summary.conversations, summary.messages) == (60, 122)
        assert "60 by cookie:session" in _describe(status)
        metrics = Metrics(board).render().decode()
        assert "open_conversations 60.0" in metrics and "open_connections 1.0" in metrics
        self.rig.clock.advance(1801)
        counts = board.status()["counts"]
        assert (counts["open"], counts["standing"], counts["ended"]["timeout"]) == (0, 0, 60)
