"""The page as an operator uses it: bans first, their evidence, and pardons."""

import json
import re
import smtplib
from base64 import b64encode
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.base import BIN, Case, eventually
from tests.support.browser import chromium
from tests.support.guessing import (
    GUESS,
    CheckingSMTP,
    guess,
    meet_violation,
    send_mail,
)
from tests.support.processes import HOST, Monitor, fetch, succeed
from tests.support.servers import Redis
from tests.support.sockets import ThreadedServer, connect

TOKEN = "a-token-of-some-length"
HONEST, GUESSER = "127.0.0.21", "127.0.0.66"
MARKUP = "<img/src=x>"
SIDEWAYS = """[...document.querySelectorAll("html, body *")]
    .filter((e) => e.clientWidth > 1 && e.scrollWidth > e.clientWidth + 1)
    .filter((e) => !e.closest("svg, .p-pane, #spec")).map((e) => e.id || e.tagName)"""


class MailCase(Case):
    def start(self, *flags, user="ann", **options):
        server = self.enter(ThreadedServer(CheckingSMTP))
        flags = ("--on-warning", "ban", "--web", 0, *flags)
        self.monitor = self.enter(Monitor("smtp-abuse", server.port, *flags, **options))
        self.port = self.monitor.port
        send_mail(self.port, HONEST, "ann")
        guess(self.port, GUESSER, user)
        self.monitor.wait_for("ban")


class Data(MailCase):
    def ban(self):
        (ban,) = eventually(
            lambda: [b for b in self.monitor.status()["bans"] if b["raised_in"] and b["accounts"]]
        )
        return ban

    def warned_chart(self):
        def charts():
            branches = self.monitor.status()["branches"]
            return [b["chart"] for b in branches if b["chart"] and b["chart"]["points"][-1][-1]]

        return eventually(charts)[0]

    def test_a_ban_and_its_chart_come_from_any_worker(self):
        self.start("--workers", 2, "--redis", f"redis://{HOST}:{self.enter(Redis()).port}")
        ban = self.ban()
        assert (ban["who"], ban["meaning"]) == (GUESSER, "is guessing passwords")
        assert ban["accounts"][0]["account"] == "ann" and ban["enforced"]
        kept = json.loads(fetch(f"{self.monitor.page}api/conversation?session={ban['raised_in']}"))
        assert "ban" in [event["event"] for event in kept["events"]]
        assert self.warned_chart()["pool"] == GUESSER

    def test_an_open_conversation_comes_from_its_worker_as_it_stands(self):
        server = self.enter(ThreadedServer(CheckingSMTP))
        monitor = self.enter(Monitor("smtp", server.port, "--workers", 2, "--web", 0))
        client = self.enter(smtplib.SMTP(HOST, monitor.port, "client.example", timeout=30))
        client.helo()
        [session] = [c["session"] for c in eventually(lambda: monitor.status()["conversations"])]
        for count in (5, 7, 9):
            client.noop()
            kept = json.loads(fetch(f"{monitor.page}api/conversation?session={session}"))
            assert (len(kept["messages"]), kept["ending"]) == (count, None)

    def test_the_status_command_says_whom_to_pardon(self):
        for flags, line in {
            (): rf"{GUESSER} is banned for \d+ s more; it tried to log in as ann",
            ("--scope", "by:user", "--on-violation", "observe"): (
                rf"user=ann would be banned for \d+ s more; tried from {GUESSER}.*"
            ),
        }.items():
            self.start(*flags)
            self.ban()
            out = succeed(BIN / "pstmonitor", "status", self.monitor.page)
            assert re.search(f"(?m)^{line}$", out), out

    def test_the_chart_has_the_past_when_redis_raises_the_warning(self):
        self.start("--redis", f"redis://{HOST}:{self.enter(Redis()).port}")
        chart = self.warned_chart()
        assert [point[0] for point in chart["points"][:11]] == [*range(1, 12)]
        assert not chart["over"]

    def test_a_ban_that_is_only_observed_says_so(self):
        self.start("--on-violation", "observe")
        assert self.ban()["enforced"] is False

    def test_whether_a_ban_is_enforced_follows_the_settings_of_now(self):
        settings = Path(self.enter(TemporaryDirectory())) / "mail.toml"
        settings.write_text('on-violation = "observe"')
        redis = f"redis://{HOST}:{self.enter(Redis()).port}"
        self.start("--config", settings, "--workers", 2, "--redis", redis)
        assert self.ban()["enforced"] is False
        flags = ("--on-warning", "ban", "--on-violation", "observe", "--web", 0, "--redis", redis)
        later = self.enter(Monitor("smtp-abuse", None, *flags))
        assert eventually(lambda: later.status()["bans"])[0]["enforced"] is False
        settings.write_text('on-violation = "block"')
        self.monitor.hang_up("is reloaded")
        eventually(lambda: self.ban()["enforced"])


class InChromium(MailCase):
    def open(self, width=1360, height=1000):
        self.browser = self.enter(chromium())
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        self.browser.get(self.monitor.page)

    def script(self, expression):
        return self.browser.execute_script(f"return {expression}")

    def text(self, selector):
        return self.script(f"document.querySelector({selector!r})?.textContent ?? ''")

    def shows(self, selector, words):
        eventually(lambda: words in self.text(selector), what=lambda: self.text(selector))

    def find(self, selector):
        return eventually(lambda: self.browser.find_elements("css selector", selector))[0]

    def is_in_view(self, selector):
        """Both its top and its bottom are on the screen, and nothing hides them."""
        return self.script(
            f"""[...document.querySelectorAll({selector!r})].some((e) => {{
                const box = e.getBoundingClientRect(), x = box.x + box.width / 2;
                return [box.top + 2, box.bottom - 2]
                    .every((y) => e.contains(document.elementFromPoint(x, y)));
            }})"""
        )

    def test_on_a_phone_a_ban_comes_first_and_leads_to_its_evidence(self):
        self.start(user=MARKUP)
        meet_violation(self.port, HONEST)
        self.open(390, 844)
        self.shows("#bans", f"{GUESSER} is banned, because it is guessing passwords")
        self.shows("#bans", f"Tried the account {MARKUP}Until ")
        self.shows("#bans", "11 of 11 (100%), specified 0% to 10%")
        self.shows("#pardon-hint", "PSTMONITOR_WEB_TOKEN")
        assert self.is_in_view("#bans .item") and not self.text("#bans button")
        self.shows("#clients", f"{HONEST}had a violation")
        self.shows("#undrawn", "Not reached yet: M535 at SecondReply, M535 at ThirdReply.")
        assert self.script("document.querySelectorAll('.branch').length") == 2
        assert self.script("document.querySelector('.alarmed .estimate').points.length") == 11
        assert self.script(SIDEWAYS) == []

        self.find("#bans .last a").click()
        self.shows("#transcript", f"Ban: {GUESSER} is banned")
        self.shows("#transcript", f"Auth account: {MARKUP}")
        assert self.monitor.events("ban")[0]["session"] in self.browser.current_url
        eventually(lambda: self.is_in_view("#transcript .note.bad"))
        self.shows("#picture .p-label.p-lit.p-warned text", "M535")

        self.find("#conversation-title small a").click()
        self.shows("#client", "warning, ban")
        self.find("#client td a").click()
        self.shows("#transcript", f"Ban: {GUESSER} is banned")
        assert self.script(SIDEWAYS) == []
        for hidden in (GUESS, b64encode(f"\0{MARKUP}\0{GUESS}0".encode()).decode()):
            assert hidden not in self.text("body")
        assert self.script("document.querySelectorAll('main img').length") == 0
        assert self.browser.get_log("browser") == []

    def test_a_pardon_is_confirmed_and_leaves_the_client_clean(self):
        self.start("--scope", "by:user", env={"PSTMONITOR_WEB_TOKEN": TOKEN})
        self.open()
        self.find("[name=token]").send_keys(f"{TOKEN}\n")
        self.shows("#bans", "user=ann is banned, because it is guessing passwordsTried from")
        self.shows("#bans", f"{GUESSER}, {HONEST}")
        assert not self.text("#pardon-hint")

        # The button stays the same node, in focus, while another ban comes in above it.
        button = self.find("#bans button")
        self.browser.execute_script("arguments[0].focus()", button)
        guess(self.port, "127.0.0.67", "bob")
        self.shows("#bans .item", "user=bob")
        assert self.browser.switch_to.active_element == button

        button.click()
        self.shows("#pardon-question", "Pardon user=ann?")
        self.find("#pardon button").click()
        button.click()
        assert not self.monitor.events("unban")
        self.find("#pardon-yes").click()
        self.shows("#clients", "user=annpardoned")
        eventually(lambda: "user=ann" not in self.text("#bans") + self.text("#warnings"))
        assert [event["pool"] for event in self.monitor.wait_for("unban")] == ["user=ann"]
        send_mail(self.port, HONEST, "ann")

        self.browser.delete_all_cookies()
        self.find("[name=token]").send_keys(f"{TOKEN}\n")
        self.find("#bans button").click()
        self.monitor.kill()
        self.find("#pardon-yes").click()
        self.shows("#pardon-problem", "The monitor did not answer.")

    def test_a_countdown_leaves_links_in_place(self):
        self.start("--ban-time", 110)
        self.open()
        link, before = self.find("#bans .last a"), self.text("#bans")
        eventually(lambda: self.text("#bans") != before)
        link.click()
        self.shows("#transcript", "Warning: ")

    def test_an_open_conversation_keeps_up_and_a_violation_is_scrolled_to(self):
        self.monitor = self.enter(Monitor("game", None, "--web", 0, "--on-violation", "observe"))
        end = self.enter(connect(self.monitor.port))

        def say(*lines):
            for line in lines:
                end.send(line.encode() + b"\n"), end.line()

        say("GUESS 0")
        self.open(1360, 600)
        self.find("#conversations a").click()
        self.shows("#transcript", "still open")
        say(*["GUESS 0"] * 12, "GUESS -7")
        eventually(lambda: self.script("document.querySelector('[data-index=\"28\"]') !== null"))
        eventually(lambda: self.is_in_view("#transcript li:last-child"))
        end.send(b"CHEAT\n")
        self.shows("#transcript .note.bad", "CHEAT is not allowed here")
        self.shows("#transcript .allowed", "Allowed at S_game: Guess, Help, Quit")

        self.find("#conversation-title > a").click()
        eventually(lambda: not self.find("#conversation").is_displayed())
        self.find("#violations .last a").click()
        eventually(lambda: self.is_in_view("#transcript .broken"))
        self.find("#picture .p-broken")
        self.browser.refresh()
        eventually(lambda: self.is_in_view("#transcript .broken"))

        self.browser.get(f"{self.monitor.page}#conversation=gone")
        self.shows("#transcript", "This conversation is no longer kept.")

    def test_a_warning_gives_the_recent_rate_that_it_rests_on(self):
        self.monitor = self.enter(Monitor("game", None, "--web", 0, "--method", "recent"))
        end = self.enter(connect(self.monitor.port))
        for line in ([b"GUESS 0\n"] * 4 + [b"HELP\n"]) * 16 + [b"HELP\n"] * 19:
            end.send(line), end.line()
        self.open()
        self.shows("#warnings", "; over all visits, 64 of 99 (64.6%)")
        assert re.search(r"0 of the last 1\d \(0%\), specified 75%", self.text("#warnings"))
        assert re.search(r"The warning rests on the last 1\d visits: 0%", self.text("#branches"))
