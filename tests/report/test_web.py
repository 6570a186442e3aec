import http.client
import json
import signal
import socket

from prometheus_client.parser import text_string_to_metric_families

from tests.support.base import BIN, Case, eventually
from tests.support.browser import chromium
from tests.support.processes import HOST, Monitor, fetch, free_port, run, succeed
from tests.support.sockets import End, connect

MARKUP = "<img src=x onerror=document.title='owned'>"


class WebCase(Case):
    def setUp(self):
        super().setUp()
        self.monitor = self.enter(Monitor("game", None, "--web", 0))

    def say(self, *lines):
        end = self.enter(connect(self.monitor.port))
        for line in lines:
            end.send(line.encode() + b"\n"), end.line()
        return end


class Routes(WebCase):
    def test_metrics(self):
        self.say("HELP"), self.say("GUESS 0", f"Wire {MARKUP}")
        text = fetch(self.monitor.page + "metrics")
        samples = {
            (sample.name.removeprefix("pstmonitor_"), *sample.labels.values()): sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
        }
        assert "Wire" not in text
        assert samples["conversations_total", "violation"] == samples["open_conversations",] == 1
        assert (
            samples["messages_total", "S_game", "Guess"]
            == samples["warnings_total", "S_game", "Help"]
            == 1
        )
        assert samples["violations_total", "client", "label"] == 1
        assert samples["dropped_total", "events"] == samples["monitoring_stopped_total", "tls"] == 0

    def test_it_is_read_only_and_for_this_machine(self):
        assert fetch(self.monitor.page + "healthz") == "ok\n"
        assert self.monitor.page.startswith(f"http://{HOST}:")
        client = http.client.HTTPConnection(self.monitor.page[7:-1])
        self.addCleanup(client.close)
        for request, headers, status in (
            (("POST", "/", "a=b"), {}, 405),
            (("GET", "/../web.py"), {}, 404),
            (("GET", "/api/status"), {"Host": "elsewhere.example"}, 403),
        ):
            client.request(*request, headers=headers)
            response = client.getresponse()
            assert response.status == status and response.read()

    def test_the_picture_follows_an_edit_that_keeps_the_fingerprint(self):
        spec = self.file("a.pst", "Before = !A().Before")
        monitor = self.enter(Monitor(spec, 1, "--web", 0))
        before = json.loads(fetch(monitor.page + "api/status"))
        assert "Before" in fetch(monitor.page + "api/picture")
        self.file("a.pst", "After = !A().After")
        monitor.process.send_signal(signal.SIGHUP)
        eventually(lambda: "After" in fetch(monitor.page + "api/picture"))
        eventually(lambda: before["revision"] not in fetch(monitor.page + "api/status"))
        assert before["fingerprint"] in fetch(monitor.page + "api/status")

    def test_history_is_bounded(self):
        for _ in range(60):
            self.say("CHEAT"), self.say()
        self.say(*["HELP"] * 2000)
        status = self.monitor.status()
        assert (status["counts"]["violations"], status["counts"]["open"]) == (60, 61)
        assert len(status["violations"]) == len(status["conversations"]) == 50
        points = status["branches"][0]["chart"]["points"]
        assert len(points) <= 161 and (points[0][0], points[-1][0]) == (1, 2000)

    def test_a_browser_that_does_not_read_delays_nobody(self):
        stalled = self.enter(connect(int(self.monitor.page.rpartition(":")[2][:-1])))
        stalled.send(b"GET /page.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 1000)
        self.say("GUESS 0", "QUIT")
        assert self.monitor.endings() == ["completed"]

    def test_the_status_command(self):
        self.say("HELP")
        out = succeed(BIN / "pstmonitor", "status", self.monitor.page)
        assert "1 standing, 1 raised" in out and "chooses Help too often" in out
        assert (
            json.loads(succeed(BIN / "pstmonitor", "status", self.monitor.page[7:-1], "--json"))[
                "v"
            ]
            == 1
        )
        nobody = run(BIN / "pstmonitor", "status", free_port())
        assert nobody.returncode == 2 and nobody.stderr.count("\n") == 1


class InChromium(WebCase):
    def setUp(self):
        super().setUp()
        self.browser = self.enter(chromium())
        self.browser.get(self.monitor.page)

    def script(self, expression):
        return self.browser.execute_script(f"return {expression}")

    def shows(self, part, words):
        text = lambda: self.script(f"document.getElementById('{part}').textContent")  # noqa: E731
        eventually(lambda: words in text(), what=text)

    def test_it_follows_the_traffic(self):
        self.shows("conversations", f"None. Connect a client to {HOST}:{self.monitor.port}.")
        end = self.say("HELP")
        self.shows("warnings", f"{HOST} chooses Help too often")
        self.shows("conversations", "S_game")
        self.shows("spec", "!Help1()")
        assert self.script("document.querySelectorAll('.alarmed svg .warned').length") == 1
        end.send(b"GUESS 0\n")
        self.shows("warnings", "None: every checked branch is plausible.")
        end.send(f"CHEAT {MARKUP}\n".encode())
        self.shows("violations", MARKUP)
        self.shows(
            "violations", "expected Guess, Help or Quit→ Help← Hint→ Guess← Incorrect→ CHEAT"
        )
        assert self.script("document.querySelectorAll('main img').length") == 0
        loaded = self.script("performance.getEntriesByType('resource').map((r) => r.name)")
        assert all(url.startswith(self.monitor.page) for url in loaded)
        assert self.browser.get_log("browser") == []
        self.monitor.kill()
        self.shows("link", "no answer from the monitor")

    def test_light_and_dark(self):
        self.shows("link", "live")
        background = "getComputedStyle(document.body).backgroundColor"
        assert self.script(background) == "rgb(244, 245, 247)"
        dark = {"features": [{"name": "prefers-color-scheme", "value": "dark"}]}
        self.browser.execute_cdp_cmd("Emulation.setEmulatedMedia", dark)
        assert self.script(background) == "rgb(16, 19, 24)"
        self.browser.find_element("id", "theme").click()
        assert self.script(background) == "rgb(244, 245, 247)"

    def test_a_warning_keeps_up_with_its_figures(self):
        self.say(*["HELP"] * 24)
        self.shows("warnings", "24 of 24")
        self.shows("clients", "chooses Help too often")

    def test_clients_are_listed_worst_first_and_can_be_found_and_viewed(self):
        monitor = self.enter(Monitor("game", None, "--web", 0, "--scope", "client"))
        for host, line in (("127.0.0.21", b"HELP\n"), ("127.0.0.22", b"GUESS 0\n")):
            with End(socket.create_connection((HOST, monitor.port), 30, (host, 0))) as end:
                for _ in range(5):
                    end.send(line), end.line()
        self.browser.get(monitor.page)
        self.shows("clients", "127.0.0.22")
        assert self.script("document.querySelector('#clients a').textContent") == "127.0.0.21"
        self.browser.find_element("id", "search").send_keys(".21")
        self.shows("found", "1 of 1")
        self.browser.find_element("css selector", "#clients a").click()
        self.shows("client", "127.0.0.21 chooses Guess too seldom; chooses Help too often")
        self.shows("client", "5 of 5")
        self.shows("client", "client_closed")
        assert self.browser.get_log("browser") == []
