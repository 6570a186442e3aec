"""Latency rates, end branches and their violations, in every output."""

import csv
import smtplib
import socketserver
from base64 import b64encode
from contextlib import suppress

from prometheus_client.parser import text_string_to_metric_families

from pstwisted.stats.registry import METHODS
from tests.conversation.test_time import TimeCase
from tests.report.test_webhook import Hook
from tests.support.base import EXAMPLES, Case, eventually
from tests.support.browser import chromium
from tests.support.processes import HOST, Monitor, fetch
from tests.support.rig import Rig
from tests.support.sockets import Listener, ThreadedServer, connect, exchange

SPEC = """complete
S = +{{
    !Ask().?Reply()[90% within {}]["is slow"].S,
    !Wait().?Done()[within 1ms].S,
    end[*,0.1]["keeps leaving"] }}
"""


class Statistics(TimeCase):
    def visit(self, host, pause, asks):
        link = self.rig.open(host)
        for _ in range(asks):
            link.talk("C: ASK")
            self.rig.clock.advance(pause)
            link.talk("S: REPLY")
        link.close("client").close("server")

    def test_every_method_warns_and_retracts(self):
        for method in METHODS:
            self.rig = Rig(SPEC.format("200ms"), method=method, scope="global")
            for _ in range(15):
                self.visit("192.0.2.1", 0.3, 1)
            self.visit("192.0.2.1", 0, 400)
            for kind in ("verdict",) if method == "sprt" else ("warning", "retraction"):
                labels = {event["label"] for event in self.rig.of(kind)}
                assert labels == {"Reply within 200ms", "end"}, (method, kind)

    def test_each_client_has_its_own_counts(self):
        self.rig = Rig(SPEC.format("200ms"), scope="client")
        for _ in range(10):
            self.visit("192.0.2.1", 0.3, 12)
            self.visit("192.0.2.2", 0, 1)
        warned = {(event["pool"], event["meaning"]) for event in self.rig.of("warning")}
        assert warned == {("192.0.2.1", "is slow"), ("192.0.2.2", "keeps leaving")}


class Outputs(Case):
    def start(self, *flags, spec=None):
        self.listener = self.enter(Listener())
        spec = self.file("s.pst", spec or SPEC.format("0.0001ms"))
        self.monitor = self.enter(
            Monitor(spec, self.listener.port, "--scope", "client", "--web", 0, *flags)
        )

    def talk(self, script, times=1):
        for _ in range(times):
            with connect(self.monitor.port) as client, self.listener.accept() as server:
                exchange(client, server, script)
                if "WAIT" not in script:
                    client.socket.close()
                server.rest()

    def traffic(self):
        self.talk("C: ASK\nS: REPLY", 8)
        self.talk("C: WAIT")
        with connect(self.monitor.port) as client, self.listener.accept() as server:
            exchange(client, server, "C: ASK\nS: REPLY")
            server.socket.close()
            self.monitor.endings(10)

    def rows(self, name):
        return [*csv.DictReader((self.directory / "csv" / name).read_text().splitlines())]

    def test_status_metrics_alerts_csv_and_saved_counts(self):
        hook, state = self.enter(ThreadedServer(Hook)), ("--state", self.directory / "state")
        url = f"http://{HOST}:{hook.port}/"
        self.start("--webhook", url, "--csv", self.directory / "csv", *state)
        self.traffic()
        status = self.monitor.status()
        counts = {each["label"]: (each["count"], each["trials"]) for each in status["branches"]}
        assert counts == {"end": (8, 18), "Reply within 0.0001ms": (0, 9)}
        assert status["counts"]["messages"] == 19
        samples = {
            (sample.name.removeprefix("pstmonitor_"), *sample.labels.values()): sample.value
            for family in text_string_to_metric_families(fetch(self.monitor.page + "metrics"))
            for sample in family.samples
        }
        assert sum(value for key, value in samples.items() if key[0] == "messages_total") == 19
        assert samples["end_branches_total", "S"] == 8
        assert samples["latency_total", "S.Ask", "Reply", "late"] == 9
        assert samples["warnings_total", "S.Ask:Reply", "Reply within 0.0001ms"] == 1
        assert samples["violations_total", "server", "time"] == 1
        assert samples["violations_total", "server", "unfinished"] == 1
        self.monitor.terminate()
        headlines = {alert.get("headline") for alert in hook.received}
        assert headlines >= {f"{HOST} is slow", f"{HOST} keeps leaving"}
        last = self.rows("Reply%20within%200.0001ms.csv")[-1]
        assert (last["choice"], last["trials"], last["warned"]) == ("S.Ask:Reply", "9", "1")
        assert self.rows("end.csv")[-1]["trials"] == "18"
        self.start("--csv", self.directory / "csv", *state)
        self.talk("C: ASK\nS: REPLY")
        self.monitor.terminate()
        assert self.rows("Reply%20within%200.0001ms.csv")[-1]["trials"] == "10"
        assert self.rows("end.csv")[-1]["trials"] == "20"

    def test_a_quoted_label_stays_in_its_cell(self):
        spec = 'S = !Ask().&{ ?Reply()[90% within 0.0001ms].S, ?"a,b"()[90% within 0.0001ms].S }'
        self.start("--csv", self.directory / "csv", spec=spec)
        self.talk("C: ASK\nS: a,b")
        self.monitor.terminate()
        (row,) = self.rows("a%2Cb%20within%200.0001ms.csv")
        assert (row["choice"], row["pool"]) == ("S.Ask:a,b", HOST)

    def test_the_page(self):
        self.start()
        self.traffic()
        browser = self.enter(chromium())
        browser.get(self.monitor.page)

        def text():
            return browser.execute_script("return document.body.textContent")

        for words in (
            "?Reply9()[90% within 0.0001ms]9 late[",
            "end8[*,0.1]",
            f"{HOST} is slow",
            f"{HOST} keeps leaving",
            "The server is late",
            "The server has not finished",
        ):
            eventually(lambda words=words: words in text(), what=text)
        assert len(browser.find_elements("css selector", ".alarmed svg")) == 2


class Logins(socketserver.StreamRequestHandler):
    def handle(self):
        self.wfile.write(b"220 ready\r\n")
        for line in self.rfile:
            verdict = b"235 in" if b64encode(b"\0ann\0right") in line else b"535 no"
            replies = {
                b"EHLO": b"250-hello\r\n250 AUTH PLAIN",
                b"AUTH": verdict,
                b"QUIT": b"221 bye",
            }
            self.wfile.write(replies.get(line[:4].upper(), b"250 ok") + b"\r\n")


class Example(Case):
    def test_it_flags_the_client_that_keeps_hanging_up(self):
        server = self.enter(ThreadedServer(Logins))
        monitor = self.enter(Monitor(EXAMPLES / "smtp-hangups.pst", server.port))
        for number in range(15):
            with smtplib.SMTP(HOST, monitor.port, "honest", 30) as honest:
                honest.login("ann", "right")
                if number == 3:
                    honest.close()
            guesser = smtplib.SMTP(HOST, monitor.port, "guesser", 30, ("127.0.0.2", 0))
            with suppress(smtplib.SMTPAuthenticationError):
                guesser.login("ann", f"guess{number}")
            guesser.close()
        assert monitor.endings(30) == ["completed"] * 30
        (warning,) = monitor.events("warning", "violation")
        assert (warning["pool"], warning["label"]) == ("127.0.0.2", "end")
        assert warning["meaning"] == "keeps hanging up after AUTH"
