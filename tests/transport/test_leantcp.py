"""The lean transport does what Twisted's own would."""

from twisted.internet.epollreactor import EPollReactor

from pstwisted.transport.leantcp import is_supported
from tests.support.base import Case
from tests.support.processes import HOST, Monitor
from tests.support.sockets import Listener, connect, exchange


class Lean(Case):
    def test_the_installed_twisted_is_known(self):
        assert is_supported(EPollReactor.__new__(EPollReactor))

    def test_ipv6_sockets_on_both_sides(self):
        listener, mapped = self.enter(Listener()), f"[::ffff:{HOST}]"
        monitor = self.enter(Monitor("game", f"{mapped}:{listener.port}", "--port", f"{mapped}:0"))
        with connect(monitor.port) as client, listener.accept() as server:
            exchange(client, server, "C: HELP\nS: HINT a")
            address = f"{mapped}:{client.socket.getsockname()[1]}"
        assert monitor.wait_for("session_started")[0]["client"] == address

    def test_a_descriptor_that_is_used_again_carries_only_its_new_conversation(self):
        listener = self.enter(Listener())
        monitor = self.enter(Monitor("game", listener.port))
        for number in range(100):
            with connect(monitor.port) as client, listener.accept() as server:
                exchange(client, server, f"C: HELP\nS: HINT {number}\nC: HELP")
                client.reset(), server.send(b"HINT late\r\n")
        assert len(monitor.endings(100)) == 100 and monitor.events("violation") == []
        assert "Traceback" not in monitor.output
