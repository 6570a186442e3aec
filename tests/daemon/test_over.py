"""``over http`` in real monitors that share their conversations through Redis."""

import json
import sys
import threading
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler

from tests.support.base import BIN, Case, eventually
from tests.support.over import CONFIRM, event, result, rpc, text, tool
from tests.support.processes import HOST, Monitor, run
from tests.support.servers import Redis
from tests.support.sockets import ThreadedServer


class Server(BaseHTTPRequestHandler):
    """Issues the session in ``Issue``, and answers with ``Status``. The tool ``ask`` asks back."""

    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_POST(self):
        call = json.loads(self.rfile.read(int(self.headers["Content-Length"] or 0)) or "{}")
        self.server.received.append(call)
        is_request = "method" in call and "id" in call and not self.headers["Status"]
        self.send_response(int(self.headers["Status"] or (200 if is_request else 202)))
        if self.headers["Issue"]:
            self.send_header("Mcp-Session-Id", self.headers["Issue"])
        if "result" in call:
            self.server.answered.set()
        if call.get("params", {}).get("name") == "ask":
            self.send_header("Content-Type", "text/event-stream")
            self.send_header("Connection", "close")
            self.end_headers()
            self.wfile.write(event(rpc(1, method="roots/list")))
            self.server.answered.wait(30)
            self.wfile.write(event(result(call["id"])))
            return
        body = text(result(call["id"])) if is_request else b""
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_DELETE = do_POST

    def log_message(self, *_):
        pass


class Shared(Case):
    def setUp(self):
        super().setUp()
        self.redis, self.server = self.enter(Redis()), self.enter(ThreadedServer(Server))
        self.server.answered = threading.Event()
        self.addCleanup(self.server.answered.set)

    def monitor(self, *flags):
        spec = self.file("a.pst", CONFIRM)
        return self.enter(Monitor(spec, self.server.port, "--redis", self.redis.url, *flags))

    def send(self, monitor, call, session=None, method="POST", **headers):
        connection = self.enter(closing(HTTPConnection(HOST, monitor.port, timeout=30)))
        headers |= {"Mcp-Session-Id": session} if session else {}
        connection.request(method, "/mcp", text(call), headers)
        return self.enter(connection.getresponse())

    def passes(self, monitor, call, session=None, **headers):
        return "result" in json.load(self.send(monitor, call, session, **headers))

    def test_a_session_is_one_conversation_in_every_process(self):
        one, other = self.monitor("--workers", 2), self.monitor()
        for session in "ab":
            assert self.passes(one, rpc(0, method="initialize"), Issue=session)
        assert self.passes(other, tool("confirm"), "a")
        assert [self.passes(one, tool("delete", 2), each) for each in "baa"] == [False, True, False]
        # A session that nobody issued falls back to its client.
        assert self.passes(one, tool("confirm"), "made-up")
        assert [self.passes(other, tool("delete"), each) for each in "xy"] == [True, False]
        # The server's request is answered through the other monitor.
        asking = self.send(one, tool("ask", 3), "a")
        assert b"roots/list" in asking.readline() + asking.readline()
        assert self.send(other, result(), "b").status == 400
        assert self.send(other, result(), "a").status == 202
        assert asking.read().endswith(event(result(3)))
        # An id is free as soon as HTTP has turned its call away.
        for id in range(10, 30):
            first, second = (one, other) if id % 2 else (other, other)
            assert self.send(first, tool("confirm", id), "a", Status="401").status == 401
            assert self.passes(second, tool("confirm", id), "a")
        (states,) = self.redis.ask("KEYS", "*:states")
        assert self.redis.ask("HLEN", states) == ["3"]
        assert self.send(other, b"", "a", "DELETE").status == 202
        eventually(lambda: self.redis.ask("HLEN", states) == ["2"])
        assert not self.passes(one, tool("delete", 4), "a")
        eventually(lambda: len(one.events("violation") + other.events("violation")) == 5)
        assert "Traceback" not in one.output + other.output

    def test_while_redis_is_down_each_request_gets_a_proper_answer(self):
        monitor = self.monitor()
        assert self.passes(monitor, rpc(0, method="initialize"), Issue="a")
        self.redis.kill()
        refusal = json.load(self.send(monitor, tool("confirm"), "a"))
        assert "cannot check" in refusal["result"]["content"][0]["text"]
        batch = self.send(monitor, [tool("confirm"), tool("delete", 2)], "a")
        assert batch.status == 503 and [each["id"] for each in json.load(batch)] == [1, 2]
        assert self.send(monitor, rpc(method="confirm"), "a").status == 503
        assert len(self.server.received) == 1 and "Traceback" not in monitor.output


class Run(Case):
    def test_it_ignores_over(self):
        server = f"input(); print({json.dumps(result())!r})"
        command = ["run", self.file("a.pst", CONFIRM), "--", sys.executable, "-c", server]
        done = run(BIN / "pstmonitor", *command, input=json.dumps(tool("confirm")) + "\n")
        assert (done.returncode, json.loads(done.stdout)) == (0, result())
