"""Keyed conversations in a real monitor: over restarts and reloads, and shared through Redis."""

import json
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler
from pathlib import Path

from tests.conversation.test_keys import FILES, ONCE, SHOP, cookie, request
from tests.support.base import BIN, Case, eventually, json_lines
from tests.support.processes import HOST, Monitor, fetch, run
from tests.support.servers import Redis
from tests.support.sockets import Listener, ThreadedServer, connect

SAVED = Path(__file__).parents[1] / "stores/files/conversations-v1.jsonl"


class Shop(BaseHTTPRequestHandler):
    """Issues the cookie that ``Issue`` asks for. With ``Hold``, it answers only when released."""

    protocol_version = "HTTP/1.1"

    def do_POST(self):
        self.server.received.append(self.path)
        if self.headers["Hold"]:
            self.server.release.wait(30)
        self.send_response(int(self.headers["Status"] or 200))
        if self.headers["Issue"]:
            self.send_header("Set-Cookie", f"session={self.headers['Issue']}")
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


def ask(connection, path, key=None, **headers):
    connection.request(
        "POST", path, headers=headers | ({"Cookie": f"session={key}"} if key else {})
    )
    with connection.getresponse() as response:
        response.read()
        return response.status


def post(monitor, path, key=None, **headers):
    with closing(HTTPConnection(HOST, monitor.port, timeout=30)) as connection:
        return ask(connection, path, key, **headers)


class ShopCase(Case):
    def setUp(self):
        super().setUp()
        self.server = self.enter(ThreadedServer(Shop))
        self.server.release = threading.Event()
        self.addCleanup(self.server.release.set)
        self.spec = self.file("shop.pst", SHOP)

    def monitor(self, *flags):
        return self.enter(Monitor(self.spec, self.server.port, *flags))

    def refusal(self, *flags):
        flags = ["--spec", self.spec, "--upstream", self.server.port, "--port", 0, *flags]
        result = run(BIN / "twistd", "-n", "--pidfile=", "pstmonitor", *flags)
        assert result.returncode and "Traceback" not in result.stdout + result.stderr
        return result.stdout + result.stderr

    def hold(self, monitor, path, key, *headers):
        """Send a request whose answer the server holds back."""
        client, before = self.enter(connect(monitor.port)), len(self.server.received)
        client.send(request(path, cookie(key), "Hold: 1", *headers))
        eventually(lambda: len(self.server.received) > before)
        return client


class OneProcess(ShopCase):
    def test_a_restart_logs_nobody_out_and_a_request_in_flight_may_have_run(self):
        flags = ["--state", self.directory / "state", "--grace", 0]
        monitor, saved = self.monitor(*flags), self.directory / "state.conversations"
        assert [post(monitor, "/login", Issue=key) for key in ("hush", "two")] == [200, 200]
        self.hold(monitor, "/coupon", "two")
        monitor.terminate()
        assert not [event for event in monitor.events("session_ended") if "key" in event]
        assert saved.stat().st_mode & 0o777 == 0o600 and "hush" not in saved.read_text()
        monitor = self.monitor(*flags)
        assert [post(monitor, "/coupon", key) for key in ("hush", "two", "x")] == [200, 409, 409]
        eventually(lambda: '"places":[{"state":"Redeemed"' in saved.read_text())
        assert post(monitor, "/login", Issue="three") == 200
        eventually(lambda: len({line.get("session") for line in json_lines(saved)}) == 5)
        monitor.kill()
        saved.write_text(saved.read_text() + '{"keys":["ab')
        monitor = self.monitor(*flags)
        assert [post(monitor, "/coupon", key) for key in ("hush", "three")] == [409, 200]

    def test_version_1_opens_and_a_damaged_file_is_refused(self):
        flags = ["--state", self.directory / "state", "--conversation-timeout", 10**10]
        saved = Path(shutil.copy(SAVED, self.directory / "state.conversations"))
        monitor = self.monitor(*flags)
        assert [post(monitor, "/coupon", key) for key in ("in", "redeemed")] == [200, 409]
        assert post(monitor, "/checkout", "redeemed") == 200
        monitor.terminate()
        saved.write_text(SAVED.read_text().replace('"places"', '"laces"', 1))
        assert "state.conversations:2: this is not a line" in self.refusal(*flags)

    def test_sighup_logs_nobody_out_and_open_connections_take_the_new_mode(self):
        config = Path(self.file("monitor.toml", 'on-violation = "observe"'))
        monitor = self.monitor("--config", config)
        kept = self.enter(closing(HTTPConnection(HOST, monitor.port, timeout=30)))
        assert ask(kept, "/login", Issue="k") == ask(kept, "/checkout") == 200
        config.write_text('on-violation = "block"')
        Path(self.spec).write_text(SHOP.replace("In", "Known"))
        monitor.hang_up("is reloaded")
        assert [ask(kept, "/coupon", key) for key in (None, "k", "k")] == [409, 200, 409]
        config.write_text('on-violation = "observe"')
        monitor.hang_up("is reloaded")
        assert ask(kept, "/coupon", "k") == 200 and self.server.received.count("/coupon") == 2
        kept.close()
        monitor.terminate()
        assert len(monitor.events("session_started")) == len(monitor.events("session_ended"))

    def test_under_observe_a_request_that_waits_is_judged_after_its_client_has_left(self):
        monitor = self.monitor("--on-violation", "observe", "--early-timeout", 600)
        assert post(monitor, "/login", Issue="k") == 200
        self.hold(monitor, "/coupon", "k")
        assert post(monitor, "/coupon", "k") == 200
        self.server.release.set()
        assert [event["got"] for event in monitor.wait_for("violation")] == ["Redeem"]

    def test_workers_need_redis(self):
        assert "add --redis URL" in self.refusal("--workers", 2)

    def test_run_follows_each_path(self):
        server = """import json, sys
for line in sys.stdin:
    print(json.dumps({"jsonrpc": "2.0", "id": json.loads(line)["id"], "result": 1}), flush=True)"""
        calls = [
            json.dumps({"jsonrpc": "2.0", "id": id, "method": method, "params": {"path": path}})
            for id, (method, path) in enumerate([("read", "a"), ("write", "b"), ("write", "a")])
        ]
        command = ["run", self.file("files.pst", FILES), "--", sys.executable, "-c", server]
        result = run(BIN / "pstmonitor", *command, input="\n".join([*calls, ""]))
        answers = [json.loads(line) for line in result.stdout.splitlines()]
        assert {each["id"]: "result" in each for each in answers} == {0: True, 1: False, 2: True}
        assert result.returncode == 1 and "Traceback" not in result.stderr


class Shared(ShopCase):
    def setUp(self):
        super().setUp()
        self.redis = self.enter(Redis())

    def monitor(self, *flags):
        return super().monitor("--redis", self.redis.url, *flags)

    def test_deadlines_are_shared(self):
        rules = "S = !Login().?M2xx().!Checkout()[within 50ms since Login].?M2xx().S"
        self.spec = self.file("timed.pst", SHOP.partition("Out ")[0] + rules)
        one, other = self.monitor(), self.monitor()
        assert post(one, "/login", Issue="k") == 200
        eventually(lambda: one.events("violation"))
        assert post(other, "/checkout", "k") == 409
        assert [each["reason"] for each in one.events("violation")] == ["time"]

    def test_of_twenty_redeems_one_reaches_the_server(self):
        monitors = [self.monitor("--workers", 2), self.monitor()]
        for key in ("hush1", "hush2", "hush3"):
            assert post(monitors[0], "/login", Issue="first" + key) == 200
            assert post(monitors[1], "/other", "first" + key, Issue=key) == 200
            with ThreadPoolExecutor(20) as pool:
                statuses = pool.map(post, monitors * 10, ["/coupon"] * 20, [key] * 20)
                assert sorted(statuses) == [200] + [409] * 19
            assert post(monitors[1], "/checkout", "first" + key) == 200
        assert self.server.received.count("/coupon") == 3
        stored = [self.redis.ask("HGETALL", name) for name in self.redis.ask("KEYS", "*")]
        assert "Redeem" in str(stored) and "hush" not in str(stored)
        assert not any("Traceback" in monitor.output for monitor in monitors)

    def test_a_request_waits_for_an_answer_that_comes_to_the_other_monitor(self):
        one, other = self.monitor(), self.monitor()
        assert post(one, "/login", Issue="k") == 200
        self.hold(one, "/coupon", "k", "Status: 500")
        with ThreadPoolExecutor(1) as pool:
            waiting = pool.submit(post, other, "/coupon", "k")
            eventually(lambda: other.events("session_started"))
            self.server.release.set()
            assert waiting.result() == 200

    def test_hanging_up_or_killing_a_monitor_gains_nothing(self):
        Path(self.spec).write_text(ONCE)
        one, other = self.monitor(), self.monitor("--early-timeout", 600)
        self.hold(one, "/coupon", "a").socket.close()
        self.hold(one, "/coupon", "b")
        one.kill()
        assert [post(other, "/coupon", key) for key in "abc"] == [409, 409, 200]

    def test_made_up_keys_push_out_no_user_and_silence_ends_a_conversation(self):
        monitor = self.monitor("--max-conversations", 3)
        assert post(monitor, "/login", Issue="k") == 200
        assert {post(monitor, "/checkout", f"made-up{n}") for n in range(20)} == {409}
        assert post(monitor, "/checkout", "k") == 200
        (states,) = self.redis.ask("KEYS", "*:states")
        assert self.redis.ask("HLEN", states) == ["3"]
        monitor = self.monitor("--conversation-timeout", 0.1)
        eventually(lambda: monitor.endings(3) == ["timeout"] * 3)
        assert not self.redis.ask("KEYS", "*:keys")

    def test_under_observe_an_honest_client_raises_nothing(self):
        monitors = [self.monitor("--on-violation", "observe") for _ in range(2)]
        for number in range(20):
            post(monitors[0], "/login", Issue=f"k{number}")
            post(monitors[1], "/checkout", f"k{number}")
        post(monitors[1], "/checkout", "unknown")
        monitors[1].wait_for("violation")
        assert [len(each.events("violation", "unchecked")) for each in monitors] == [0, 1]

    def test_while_redis_is_down_nothing_goes_unchecked_in_silence(self):
        blocking, observing = self.monitor("--web", 0), self.monitor("--on-violation", "observe")
        assert post(blocking, "/login", Issue="k") == 200
        held = self.hold(blocking, "/checkout", "k")
        self.redis.kill()
        assert [post(blocking, path, "k") for path in ("/coupon", "/other")] == [503, 200]
        self.server.release.set()
        held.expect(b"HTTP/1.1 200")
        assert [event["refused"] for event in blocking.wait_for("unchecked", 2)] == [True, False]
        for kind in ("refused", "unchecked"):
            line = f'pstmonitor_dropped_total{{output="redis_{kind}"}} 1.0'
            eventually(lambda line=line: line in fetch(blocking.page + "metrics"))
        assert post(observing, "/coupon", "k") == 200
        assert observing.wait_for("unchecked")[0]["refused"] is False
        self.redis.restart()
        blocking.says("is back; conversations are checked")
        assert post(blocking, "/login", Issue="j") == post(blocking, "/coupon", "j") == 200
        assert blocking.output.count("requests that the spec names") == 1
        assert "Traceback" not in blocking.output + observing.output

    def test_calls_with_ids_are_shared_and_their_connection_outlives_redis(self):
        listener = self.enter(Listener())
        spec = self.file("files.pst", FILES)
        monitor = self.enter(Monitor(spec, listener.port, "--redis", self.redis.url))
        client, server = self.enter(connect(monitor.port)), self.enter(listener.accept())

        def call(id, method):
            fields = {"jsonrpc": "2.0", "id": id, "method": method, "params": {"path": "a"}}
            client.send(json.dumps(fields).encode() + b"\n")

        call(1, "read"), call(2, "write")
        for id in (1, 2):
            assert json.loads(server.line())["id"] == id
            server.send(b'{"jsonrpc": "2.0", "id": %d, "result": 1}\n' % id)
            assert json.loads(client.line())["result"] == 1
        self.redis.kill()
        call(3, "write"), call(4, "other")
        assert "cannot check" in json.loads(client.line())["error"]["message"]
        assert json.loads(server.line())["id"] == 4
