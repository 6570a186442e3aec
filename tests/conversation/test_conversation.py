"""The driver, with the line protocol."""

import gc
import sys
import tracemalloc
import weakref

from twisted.internet.defer import CancelledError, Deferred

from pstwisted import ConnectionManager, InputError, JSONLinesManager, LineManager
from pstwisted.stats.store import MemoryStore, client_pool
from tests.support.base import Case
from tests.support.processes import succeed
from tests.support.rig import Rig, logged


class Checking(Case):
    def test_a_warning_and_its_retraction(self):
        rig = Rig("game")
        rig.open().talk("C: HELP\nS: HINT it is odd\nC: guess 1\nS: Incorrect")
        warning, retraction = rig.of("warning", "retraction")
        bounds = {key: round(warning[key], 3) for key in ("low", "high")}
        assert warning | bounds | {"session": ""} == {
            "v": 1, "event": "warning", "session": "", "time": "1970-01-01T00:00:00.000Z",
            "client": "192.0.2.1:40000", "index": 1, "label": "Help", "party": "client",
            "choice": "S_game", "count": 1, "trials": 1, "probability": 0.2, "estimate": 1.0,
            "low": -0.584, "high": 0.984, "method": "normal", "scope": "session",
        }  # fmt: skip
        assert (retraction["event"], retraction["index"]) == ("retraction", 3)
        assert rig.records[1]["payload"] == {"info": "it is odd"}

    def test_payloads_must_fit(self):
        for line in ("GUESS", "GUESS x", "GUESS 1 2", "GUESS 1_0", "HELP me"):
            rig = Rig("game")
            assert rig.open().talk(f"C: {line}").to_server == b""
            assert rig.one("violation")["reason"] == "payload"

    def test_a_message_after_the_end(self):
        rig = Rig("game")
        assert rig.open().client(b"QUIT\nHELP\n").to_server == b"QUIT\n"
        assert rig.one("violation")["expected"] == []

    def test_leaving_early_is_no_violation(self):
        for party in ("client", "server"):
            rig = Rig("game")
            rig.open().talk("C: GUESS 1").close(party)
            ended = rig.one("session_ended")
            assert (ended["reason"], ended["choice"], ended["messages"]) == (
                f"{party}_closed",
                "S_game.Guess",
                1,
            )
            assert rig.of("violation") == []

    def test_buffered_messages_grow_neither_the_stack_nor_memory(self):
        rig = Rig("coin", record=False)
        link, depths = rig.open(), set()

        def write(data):
            if len(data) == 7:
                depths.add(len(_stack()))

        link.protocols["server"].write = write
        link.client(b"HEADS\r\n" + b"TAILS\nHEADS\n" * 499_999 + b"TAILS\r\n")
        assert rig.factory.policy.totals == [500_000, 500_000]
        assert max(depths) - min(depths) < 5
        tracemalloc.start()
        link.client(b"HEADS\nTAILS\n" * 25_000)
        kept = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert kept < 20_000

    def test_an_upstream_that_never_answers(self):
        class Nowhere:
            def connect(self, factory):
                return Deferred()

        rig = Rig("smtp", upstream=Nowhere())
        link = rig.open()
        rig.wait(31)
        ended = rig.one("session_ended")
        assert (ended["reason"], ended["limit"]) == ("upstream_unavailable", "connect-timeout")
        assert link.to_client.startswith(b"421 ")

    def test_nothing_is_left_on_the_clock(self):
        rig = Rig("game")
        rig.open().talk("C: QUIT").close("server").close("client")
        assert rig.one("session_ended")["reason"] == "completed"
        assert rig.clock.getDelayedCalls() == [] and rig.factory.conversations == {}

    def test_a_close_that_does_not_finish_is_given_up(self):
        rig = Rig("game")
        link = rig.open().talk("C: NONSENSE")
        rig.wait(0.5)
        assert link.closed and not any(t.disconnected for t in link.transports.values())
        rig.wait(1)
        assert all(transport.disconnected for transport in link.transports.values())

    def test_a_closed_conversation_is_freed_without_the_garbage_collector(self):
        gc.disable()
        self.addCleanup(gc.enable)
        for mode in ("block", "observe"):
            rig = Rig("smtp", on_violation=mode)
            link = rig.open().talk("S: 220 ready\nC: HELO a\nS: 250 ok\nC: QUIT\nS: 221 bye")
            (conversation,) = map(weakref.ref, rig.factory.conversations.values())
            link.close("client").close("server"), rig.wait(1)
            link.protocols.clear()
            assert conversation() is None


def _stack():
    frame, frames = sys._getframe(), []
    while frame:
        frames.append(frame := frame.f_back)
    return frames


class Scopes(Case):
    def toss(self, rig, *hosts):
        for host in hosts:
            rig.open(host).client(b"HEADS\n").close("client")
        return [event["trials"] for event in rig.of("warning") if event["label"] == "Heads"]

    def test_counts_are_pooled_by_client(self):
        assert self.toss(Rig("coin"), *["192.0.2.1"] * 20) == []
        assert self.toss(Rig("coin", scope="client"), *["192.0.2.1", "192.0.2.2"] * 9) == [9, 9]
        assert self.toss(Rig("coin", scope="global"), *[f"192.0.2.{n}" for n in range(20)]) == [9]

    def test_a_named_method_is_kept(self):
        assert self.toss(Rig("coin", scope="global", method="normal"), *["192.0.2.1"] * 9) == [4]

    def test_ipv6_is_pooled_by_network(self):
        assert client_pool("[2001:db8::1]:25") == client_pool("2001:db8::ff:2") == "2001:db8::/64"
        assert client_pool("[::ffff:192.0.2.1]:25") == client_pool("192.0.2.1:7") == "192.0.2.1"

    def test_the_longest_silent_client_is_forgotten(self):
        store = MemoryStore(2)
        self.toss(
            Rig("coin", scope="client", store=store),
            "192.0.2.1",
            "192.0.2.2",
            "192.0.2.1",
            "192.0.2.3",
        )
        assert list(store.pools) == ["192.0.2.1", "192.0.2.3"]

    def test_closing_on_a_warning_lets_a_client_recover(self):
        rig = Rig("coin", scope="client", on_warning="close")
        assert rig.open().client(b"HEADS\n" * 20).to_server == b"HEADS\n" * 8
        assert rig.open().client(b"HEADS\n").to_server == b""
        assert rig.open().client(b"TAILS\nHEADS\n").to_server.startswith(b"TAILS\n")


class Embedding(Case):
    def test_importing_installs_no_reactor(self):
        code = "import sys, pstwisted.testing, pstwisted.tap\n"
        code += "print('twisted.internet.reactor' in sys.modules)"
        assert succeed(sys.executable, "-c", code) == "False\n"

    def test_the_outcome_can_be_awaited(self):
        rig, outcomes = Rig("game"), []
        rig.factory.next_conversation().addCallback(lambda c: c.outcome()).addCallback(
            outcomes.append
        )
        rig.open().talk("C: HELP\nS: CORRECT")
        (outcome,) = outcomes
        assert (outcome.reason, outcome.violation.party, outcome.warnings[0].label) == (
            "violation",
            "server",
            "Help",
        )

    def test_cancelling_closes_both_sides(self):
        rig, failures = Rig("game"), []
        link = rig.open()
        (conversation,) = rig.factory.conversations.values()
        waiter = conversation.outcome().addErrback(failures.append)
        waiter.cancel()
        assert failures[0].check(CancelledError) and link.closed

    def test_translation(self):
        link = Rig("game", client_manager=JSONLinesManager, server_manager=LineManager).open()
        link.talk('C: {"type": "guess", "num": 5}\nS: INCORRECT\nC: {"type": "Help"}\nS: HINT a b')
        assert link.to_server == b"GUESS 5\r\nHELP\r\n"
        assert link.to_client == b'{"type": "Incorrect"}\n{"type": "Hint", "info": "a b"}\n'

    def test_translation_cannot_inject_a_line(self):
        rig = Rig("game", client_manager=LineManager, server_manager=JSONLinesManager)
        assert (
            rig.open().talk('C: HELP\nS: {"type": "Hint", "info": "a\\nCORRECT"}').to_client == b""
        )
        assert rig.one("violation")["reason"] == "payload"

    def test_translation_needs_an_encoder(self):
        with self.assertRaisesRegex(InputError, "needs an encode method"):
            Rig("game", client_manager=ConnectionManager, server_manager=LineManager)

    def test_the_four_operations_can_be_overridden(self):
        calls, ready = [], Deferred()

        class Slow(LineManager):
            def setup(self):
                return ready

            def receive(self):
                return super().receive().addCallback(lambda m: calls.append(m.label) or m)

            def close(self):
                calls.append("close")
                super().close()

        link = Rig("game", client_manager=Slow, server_manager=LineManager).open().talk("C: HELP")
        assert link.to_server == b""
        ready.callback(None)
        link.talk("S: HINT x\nC: QUIT").close("server")
        assert link.to_server == b"HELP\r\nQUIT\r\n" and calls == ["Help", "Quit", "close"]

    def test_a_reload_applies_to_new_conversations(self):
        rig = Rig("game")
        old = rig.open()
        rig.factory.reload("coin")
        assert old.talk("C: HELP").to_server and rig.open().talk("C: HEADS").to_server


class Faults(Case):
    def test_an_observer_that_raises_is_counted(self):
        rig = Rig("game")
        rig.factory.bus.observers.insert(0, lambda event: 1 / 0)
        with logged() as lines:
            assert rig.open().talk("C: HELP").to_server == b"HELP\r\n"
        assert rig.factory.bus.dropped["observer"] == len(rig.events) == 2
        assert "an observer raised; 2 dropped so far" in lines

    def test_a_trace_line_that_cannot_be_written_is_counted(self):
        rig = Rig("game")
        rig.factory.bus.trace_writer = lambda line: 1 / 0
        with logged():
            link = rig.open().talk("C: HELP\nS: HINT a")
        assert link.to_client == b"HINT a\r\n" and not link.closed
        assert rig.factory.bus.dropped["observer"] == len(rig.records) == 2

    def test_a_manager_that_raises_as_its_client_leaves_before_the_server_is_there(self):
        class Nowhere:
            def connect(self, factory):
                return Deferred()

        class Raising(LineManager):
            def connectionLost(self, reason):
                raise ValueError

        rig = Rig("game", upstream=Nowhere(), protocol=Raising)
        with logged():
            rig.open().close("client")
        assert rig.one("session_ended")["reason"] == "error" and rig.factory.conversations == {}

    def test_a_manager_that_raises_ends_only_its_conversation(self):
        class Fragile(LineManager):
            def lineReceived(self, line):
                assert line != b"BOOM"
                super().lineReceived(line)

        rig = Rig("game", protocol=Fragile)
        other = rig.open()
        with logged():
            assert rig.open().talk("C: BOOM").closed
        assert rig.one("session_ended")["reason"] == "error"
        assert other.talk("C: HELP").to_server == b"HELP\r\n"
