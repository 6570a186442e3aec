"""``--html``, of ``replay`` and of ``run``."""

import html
import json
import re
import subprocess
from base64 import b64encode
from urllib.request import urlopen

from pstwisted.monitor.events import rfc3339
from tests.support.base import BIN, ROOT, Case, eventually, pstmonitor
from tests.support.browser import chromium
from tests.support.captures import connection, dialogue, pcap
from tests.support.processes import run
from tests.traffic.test_replay import said

ECHO = "S = +{ !Say(text: String).?Say(text: String).S, !Quit() }\n"
TIMED = """scope global
S = +{ !Get().?Value()[90% within 50ms].S, end[*,0.5] }
"""
MARKUP = "</script><!--<script></pre><img src=x>"


def timed(session, *messages):
    return [
        {"session": session, "from": party, "label": label, "time": rfc3339(1e9 + time), **more}
        for party, label, time, more in messages
    ]


def gets(*milliseconds):
    """A conversation for each, whose answer takes that long."""
    return [
        record
        for n, wait in enumerate(milliseconds)
        for record in timed(
            f"s{n}", ("client", "Get", n, {}), ("server", "Value", n + wait / 1000, {})
        )
    ]


class Saving(Case):
    def setUp(self):
        super().setUp()
        self.report = self.directory / "reports" / "report.html"

    def replay(self, spec, records, *flags):
        spec = self.file("s.pst", spec) if "\n" in spec else spec
        traffic = self.file("c.pcap", records) if type(records) is bytes else self.trace(records)
        return pstmonitor("replay", spec, traffic, "--html", self.report, *flags)

    def part(self, start, end):
        return self.report.read_text("ascii").partition(start)[2].partition(end)[0]

    def data(self):
        return json.loads(self.part('type="application/json">', "</script>"))

    def plain(self):
        return html.unescape(self.part('<pre id="plain">', "</pre>")) + "\n"


class Replaying(Saving):
    def test_the_output_is_the_same_and_is_in_the_file(self):
        records = [*said("Help", "Correct"), *said("Help", "Hint", "<Jump>", session="b")]
        for flags in ([], ["--all", "--coverage"]):
            result = self.replay("game", records, *flags)
            assert result == pstmonitor("replay", "game", self.trace(records), *flags)
            assert result.status == 1 and self.plain() == result.out

    def test_each_kind_has_its_count_place_advice_and_example(self):
        records = [r for n in "ab" for r in said("Help", "Correct", session=n)]
        result = self.replay("game", [*records, *said("Jump", session="c")])
        first, second = self.data()["violations"]
        assert (first["count"], second["count"]) == (2, 1)
        assert first["at"].endswith("trace.jsonl:2") and second["at"].endswith("trace.jsonl:5")
        assert f"to allow it, {first['advice']}\n" in result.out
        example = first["conversation"]
        assert example["session"] == "a" and example["ending"]["reason"] == "violation"
        shown = [(each["label"], each["violation"]) for each in example["messages"]]
        assert shown == [("Help", False), ("Correct", True)]

    def test_a_late_kind_in_a_long_conversation_has_its_example(self):
        labels = [*["Early"] * 200, "Late", *["Early"] * 200]
        spec = "protocol jsonl\nallow others\nforbid Early, Late\n"
        self.replay(spec, said(*labels), "--on-violation", "refuse")
        example = self.data()["violations"][1]["conversation"]
        [late] = [each for each in example["messages"] if each["label"] == "Late"]
        assert late["violation"] and late["index"] == 201
        assert "Late" in [event["got"] for event in example["events"]]

    def test_its_size_is_bounded(self):
        records = []
        for n in range(1100):
            talk = said(*["Say"] * 24, session=f"{n}" + "s" * 1000, payload={"text": "<" * 200})
            talk = talk[: 24 if n < 120 else 0]
            for answer in talk[1::2]:
                answer["from"] = "server"
            records += [*talk, *said(f"Kind{n}", session=f"{n}" + "s" * 1000)]
        self.replay(ECHO, records, "--all")
        data = self.data()
        assert self.report.stat().st_size < 2_700_000
        assert data["counts"]["violations"] == 1100 and data["counts"]["has_more_kinds"]
        assert len(data["violations"]) == 100
        assert data["violations"][0]["conversation"] and not data["violations"][-1]["conversation"]
        assert "900 more lines" in self.plain() and "1,100 violations" in self.plain()

    def test_rates_and_answer_times(self):
        self.replay(TIMED, gets(*range(1, 100, 2)))
        data = self.data()
        leaving, latency = data["rates"]
        assert (leaving["label"], leaving["count"], leaving["trials"]) == ("end", 50, 100)
        assert (latency["count"], latency["late"], latency["warnings"]) == (25, 25, 1)
        [kind] = data["answers"]
        assert [*kind.values()] == ["server", "Get", "Value", 50, 0.049, 0.095, 0.099]
        warned = next(each for each in data["warnings"] if each["event"]["label"] != "end")
        assert warned["conversation"]["session"] == warned["event"]["session"]

    def test_answers_are_paired_by_their_ids(self):
        calls = timed(
            "a",
            ("client", "Slow", 0, {"id": 1}),
            ("client", "Quick", 1, {"id": 2}),
            ("server", "Result", 1.5, {"id": 2}),
            ("server", "Result", 4, {"id": 1}),
        )
        self.replay("protocol jsonrpc\nallow others\n", calls)
        times = {each["request"]: each["median"] for each in self.data()["answers"]}
        assert times == {"Slow": 4, "Quick": 0.5}

    def test_a_trace_has_its_times_only_in_the_report(self):
        records = timed("a", ("client", "Help", 0, {}), ("server", "Correct", 2, {}))
        events = self.replay("game", records, "--events", "-").out
        assert events == pstmonitor("replay", "game", self.trace(records), "--events", "-").out
        data, times = self.data(), [each["time"] for each in records]
        messages = data["violations"][0]["conversation"]["messages"]
        assert [each["time"] for each in messages] == times == data["period"]

    def test_what_a_server_may_send_at_any_time_is_no_answer(self):
        script = "S: * OK hi\nC: a NOOP\nS: * 3 EXISTS\nS: a OK done"
        self.replay("imap", pcap(connection(dialogue(script), server=("192.0.2.9", 143))))
        [kind] = self.data()["answers"]
        assert (kind["request"], kind["answer"], kind["median"]) == ("Noop", "Ok", 0.002)

    def test_no_credentials_and_no_paths_of_its_own(self):
        secret = b64encode(b"\0annabel\0hunter2").decode()
        script = f"""S: 220 x\nC: EHLO a\nS: 250 x\nC: AUTH PLAIN {secret}\nS: 235 ok\nC: DATA
                     S: 503 no\nC: AUTH PLAIN\nS: 334 \nC: {secret}\nS: 535 no"""
        assert self.replay("smtp", pcap(connection(dialogue(script)))).status == 1
        labels = [m["label"] for m in self.data()["violations"][0]["conversation"]["messages"]]
        assert "Auth" in labels
        text = self.report.read_text().lower()
        for hidden in (secret, "annabel", "hunter2", str(ROOT / "specs"), str(ROOT / "pstwisted")):
            assert hidden.lower() not in text

    def test_an_earlier_report_does_not_outlast_unusable_traffic(self):
        assert self.replay("game", said("Guess", "Correct")).status == 0
        assert self.replay("game", []).status == 2
        assert self.data() is None and "did not finish" in self.plain()

    def test_where_it_may_go(self):
        trace, other = self.trace(said("Quit")), self.file("other", "kept\n")
        replay = ("replay", "game", trace, "--html")
        result = pstmonitor(*replay, "-")
        assert result.out.startswith("<!doctype html>") and result.out.endswith("</html>\n")
        assert "0 violations" in result.err
        assert "is read by this command" in self.refused(*replay, trace)
        assert "is read by this command" in self.refused(*replay[:3], other, "--html", other)
        assert "cannot write it" in self.refused(*replay, self.directory)
        for flag in ("--events", "--junit"):
            assert "its own file" in self.refused(*replay, other, flag, other)
        assert other.read_text() == "kept\n"
        assert "carries the protocol" in self.refused("run", "game", "--html", "-", "--", "cat")
        assert "need a spec" in self.refused("run", "--record", other, "--html", "x", "--", "cat")


class Running(Saving):
    def command(self, script, *flags):
        flags = (self.file("s.pst", ECHO), "--html", self.report, *flags)
        return [BIN / "pstmonitor", "run", *flags, "--", "sh", "-c", script]

    def test_a_failed_command_whose_arguments_stay_out(self):
        result = run(*self.command("cat; exit 7 # hunter2"), input="SAY a\n")
        assert (result.returncode, result.stdout) == (7, "SAY a\n")
        data = self.data()
        assert data["failed"] and "status was 7" in data["error"] and data["source"] == "sh"
        assert "status was 7" in self.plain() and "hunter2" not in self.report.read_text()

    def test_it_shares_the_messages_with_the_live_page(self):
        log = self.directory / "log"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        command = self.command("cat", "--web", "tcp:0:interface=127.0.0.1")
        monitor = self.enter(subprocess.Popen(command, stderr=self.enter(log.open("w")), **pipes))
        self.addCleanup(monitor.kill)
        page = eventually(lambda: re.search(r"http://\S+/", log.read_text()))[0]

        def get(path):
            with urlopen(page + path) as answer:
                return json.load(answer)

        [session] = [
            each["session"] for each in eventually(lambda: get("api/status")["conversations"])
        ]
        for count in (2, 4):
            monitor.stdin.write(b"SAY a\n")
            assert monitor.stdout.readline() == b"SAY a\n"
            assert len(get(f"api/conversation?session={session}")["messages"]) == count
        monitor.communicate(b"JUMP\n", 60)
        assert monitor.returncode == 1 and "violation at message 5" in self.plain()
        data = self.data()
        messages = data["violations"][0]["conversation"]["messages"]
        assert [each["index"] for each in messages] == [1, 2, 3, 4, 5]
        assert data["answers"][0]["count"] == 2


class InABrowser(Saving):
    def show(self):
        self.browser.get(self.report.as_uri())
        return self.texts("body")[0]

    def texts(self, selector):
        found = "[...document.querySelectorAll(arguments[0])]"
        script = f"return {found}.map((each) => each.innerText ?? each.textContent)"
        return self.browser.execute_script(script, selector)

    def resize(self, width):
        size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)

    def test_the_report(self):
        self.browser = self.enter(chromium())
        self.check_verdicts()
        self.check_examples()
        assert self.browser.get_log("browser") == []
        assert self.browser.execute_script("return performance.getEntriesByType('resource')") == []
        self.check_without_scripts()

    def check_verdicts(self):
        others = "protocol jsonl\nallow others\n"
        for spec, records, words in (
            (ECHO, said("Quit"), ["The traffic kept to the spec.", "1 of 3 branches taken"]),
            (ECHO, [*said("Quit"), {"gap": True}], ["but the traffic has gaps", "Not judged"]),
            (others + ECHO, said("Jump"), ["No message took a branch"]),
            (others + "forbid Jump\n", said("Jump"), ["broke the spec", "nothing to draw"]),
            (TIMED, gets(*[120] * 30), ["a rate drew a warning", "at least 90%", "120 ms"]),
        ):
            self.replay(spec, records)
            text = self.show()
            assert all(each in text for each in words), text

    def check_examples(self):
        wire = f"{MARKUP}\u2028\ud800"
        say = said("Say", session=wire, payload={"text": wire})
        self.replay(ECHO, [*say, *said(wire, session=wire), *said("Quit", "Say", session="b")])
        lit = ".p-drawing .p-label.p-lit text"
        for width in (390, 1360):
            self.resize(width)
            self.show()
            first, second = self.browser.find_elements("css selector", ".r-finding summary")
            for summary, label in ((second, "Quit"), (first, "Say")):
                summary.click()
                eventually(lambda label=label: self.texts(lit) == [label])
            assert len(self.texts(".r-finding details[open]")) == 1
            assert f"{MARKUP}\\u2028\\ud800" in self.texts(".sequence .value")[0]
            assert not self.texts("img") and len(self.texts("script")) == 2
            assert self.browser.execute_script("return document.body.scrollWidth") <= width

    def check_without_scripts(self):
        """Jenkins serves an artifact with such a policy."""
        policy = "<meta http-equiv=Content-Security-Policy content=\"default-src 'none'\">"
        self.report.write_text(self.report.read_text().replace("<head>", f"<head>{policy}"))
        assert self.show().strip() == self.plain().strip() and MARKUP in self.plain()
