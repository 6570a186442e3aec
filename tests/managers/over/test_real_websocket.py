"""The websockets library's client and server, with their default settings, and a real monitor."""

import json
import threading

from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect
from websockets.sync.server import serve

from tests.support.base import ROOT, Case, eventually
from tests.support.over import CONFIRM, result, text, tool
from tests.support.processes import HOST, Monitor
from tests.support.servers import Redis


class SocketCase(Case):
    def start(self, spec, *flags):
        self.received, self.closes = [], []
        server = serve(self.handle, HOST, 0)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self.addCleanup(server.shutdown)
        self.monitor = self.enter(Monitor(spec, server.socket.getsockname()[1], *flags))

    def handle(self, socket):
        try:
            while True:
                self.received.append(data := socket.recv())
                for reply in self.replies(json.loads(data)):
                    socket.send(json.dumps(reply))
        except ConnectionClosed as closed:
            self.closes.append(closed.rcvd and (closed.rcvd.code, closed.rcvd.reason))

    def connect(self):
        return self.enter(connect(f"ws://{HOST}:{self.monitor.port}/", proxy=None))

    def ask(self, socket, data):
        socket.send(json.dumps(data) if type(data) is dict else data)
        return json.loads(socket.recv(30))

    def close_code(self, socket):
        with self.assertRaises(ConnectionClosed) as caught:
            socket.recv(30)
        return caught.exception.rcvd.code


class Calls(SocketCase):
    def replies(self, call):
        return [result(call["id"])]

    def test_every_kind_of_frame_passes_and_a_refusal_ends_nothing(self):
        self.start(self.file("a.pst", CONFIRM), "--web", 0)
        socket, call = self.connect(), json.dumps(tool("confirm", 2, note="é" * 100_000))
        assert "permessage-deflate" in socket.response.headers["Sec-WebSocket-Extensions"]
        assert self.ask(socket, tool("delete"))["error"]["code"] == -32600
        assert self.ask(socket, [call[:9], call[9:70_000], call[70_000:]]) == result(2)
        assert socket.ping().wait(30)
        assert self.ask(socket, binary := text(tool("delete", 3))) == result(3)
        assert "error" in self.ask(socket, text(tool("delete", 4)))
        assert self.received == [call, binary]
        eventually(lambda: self.monitor.status()["counts"]["open"] == 1)
        assert self.monitor.status()["conversations"][0]["messages"] >= 4
        socket.close(4000, "done")
        assert eventually(lambda: self.closes) == [(4000, "done")]
        eventually(lambda: any(self.monitor.status()["counts"]["closed"].values()))
        counts = self.monitor.status()["counts"]
        assert (sum(counts["ended"].values()), counts["violations"]) == (1, 2)

    def test_with_a_shared_key_a_call_is_answered_while_redis_is_down(self):
        redis = self.enter(Redis())
        self.start(self.file("a.pst", CONFIRM), "--conversation", "client", "--redis", redis.url)
        assert self.ask(self.connect(), tool("confirm")) == result()
        assert self.ask(socket := self.connect(), tool("delete")) == result()
        redis.kill()
        assert "cannot check" in str(self.ask(socket, tool("confirm", 2)))
        assert self.ask(socket, tool("other", 3)) == result(3)

    def test_a_bomb_closes_the_socket_and_reaches_nobody(self):
        self.start(self.file("a.pst", CONFIRM), "--max-line", "100K")
        (socket := self.connect()).send(json.dumps(tool("confirm", note=" " * 900_000)))
        assert self.close_code(socket) == 1009
        assert eventually(lambda: self.closes)[0][0] == 1009 and not self.received


class GraphQL(SocketCase):
    def replies(self, message):
        """A subscription's results end when the next one starts."""
        kind, id = message["type"], message.get("id")
        if kind != "subscribe":
            answers = {"connection_init": ["connection_ack", "ping"], "ping": ["pong"]}
            return [{"type": each} for each in answers.get(kind, ())]
        return [
            {"type": "next", "id": id, "payload": {"data": {"n": 1}}},
            {"type": "next", "id": "1", "payload": {"data": {"n": 2}}},
            {"type": "complete", "id": "1"} if id == "2" else {"type": "pong"},
            *([{"type": "error", "id": id, "payload": [{"message": "no"}]}] * (id == "3")),
        ]

    def test_subscriptions_overlap_and_none_comes_before_the_opening(self):
        self.start(ROOT / "examples/graphql-ws.pst")
        socket = self.connect()
        subscribe = [{"type": "subscribe", "id": n, "payload": {"query": "{n}"}} for n in "123"]
        opening = [{"type": "ping"}, {"type": "connection_init", "payload": {"token": "a"}}]
        rest = [*subscribe, {"type": "pong"}, {"type": "complete", "id": "2"}, {"type": "ping"}]
        for burst in (opening, rest):
            for message in burst:
                socket.send(json.dumps(message))
            expected = [reply for message in burst for reply in self.replies(message)]
            assert [json.loads(socket.recv(30)) for _ in expected] == expected
        for each, message in ((socket, opening[1]), (self.connect(), subscribe[0])):
            each.send(json.dumps(message))
            assert self.close_code(each) == 1008
        assert [*map(json.loads, self.received)] == opening + rest
        violations = self.monitor.wait_for("violation", 2)
        assert [each["got"] for each in violations] == ["connection_init", "subscribe"]
