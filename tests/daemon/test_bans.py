"""Warnings and bans over restarts, across a fleet, and in fail2ban."""

import json
import os
import re
import shutil
import signal
import smtplib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial

from pstwisted import load_spec
from tests.daemon.test_fleet import GUESSES, FleetCase, try_recipient
from tests.support.base import ROOT, eventually, program
from tests.support.processes import HOST, fetch, succeed
from tests.support.servers import Redis

GUESSER = "127.0.0.9"


def is_turned_away(port, name="known"):
    try:
        try_recipient(port, GUESSER, name)
    except smtplib.SMTPException as error:
        return isinstance(error, smtplib.SMTPConnectError) and error.smtp_code == 421
    return False


def guess(*monitors):
    for number in range(GUESSES):
        is_turned_away(monitors[number % len(monitors)].port, "unknown")


def guess_quickly(port, source):
    """How many guesses of one connection the server answered."""
    tries = 0
    with suppress(OSError), closing(smtplib.SMTP(HOST, port, "client", 30, (source, 0))) as smtp:
        smtp.helo(), smtp.mail("a@example.org")
        while tries < 1000 and smtp.rcpt("unknown@example.org")[0] >= 500:
            tries += 1
    return tries


def client(monitor):
    return json.loads(fetch(f"{monitor.page}api/client?name={GUESSER}"))


class Restarts(FleetCase):
    def test_a_ban_and_its_warning_outlast_a_restart_until_it_is_lifted(self):
        exempt = self.file("exempt", "# Nobody yet.\n")
        flags = ["--state", self.directory / "state", "--on-warning", "ban", "--web", 0]
        first = self.monitor(*flags)
        guess(first)
        first.says(f"ban: {GUESSER} is banned for 600 s, because it is guessing recipients")
        first.terminate()
        second = self.monitor(*flags, "--exempt", exempt)
        assert is_turned_away(second.port)
        counts = second.status()["counts"]
        assert counts["standing"] == counts["banned"] == 1
        exempt.write_text("127.0.0.8/30\n")
        second.hang_up("is reloaded")
        assert second.wait_for("unban")[0]["reason"] == "exempt" and not is_turned_away(second.port)

    def test_a_ban_and_its_lifting_outlast_a_kill(self):
        exempt, state = self.file("exempt", ""), self.directory / "state"
        flags = ["--state", state, "--on-warning", "ban", "--exempt", exempt]
        first = self.monitor(*flags)
        guess(first)
        first.kill()
        with open(f"{state}.bans", "a") as recent:
            recent.write('{"pool": "cut off')
        second = self.monitor(*flags)
        assert is_turned_away(second.port)
        exempt.write_text(GUESSER)
        second.hang_up("is reloaded")
        second.kill()
        exempt.write_text("")
        third = self.monitor(*flags)
        assert not is_turned_away(third.port)
        guess(third)
        assert third.wait_for("ban")[0]["number"] == 2
        third.terminate()
        assert [path.name for path in self.directory.glob("state*")] == ["state"]
        assert is_turned_away(self.monitor(*flags).port)

    def test_counts_outlast_an_edit_of_numbers_and_method(self):
        text = load_spec("smtp-abuse").source.text.replace("[*,0.2]", "[0..0.25]")
        edited = self.file("edited.pst", text.replace("method recent", "method sequential"))
        for store in (["--state", self.directory / "state"], ["--redis", self.enter(Redis()).url]):
            for total, spec in ((3, "smtp-abuse"), (6, edited)):
                monitor = self.monitor(*store, "--web", 0, spec=spec)
                for _ in range(3):
                    try_recipient(monitor.port, GUESSER)
                eventually(
                    lambda m=monitor, n=total: [c["count"] for c in client(m)["counts"]] == [n]
                )
                monitor.terminate()


class Reloading(FleetCase):
    def test_one_unusable_file_keeps_the_others_from_applying(self):
        spec, exempt = self.file("s.pst", load_spec("smtp-abuse").source.text), self.file("e", "")
        config = self.file("p.toml", 'exempt = "e"\n')
        flags = ["--config", config, "--on-warning", "ban", "--redis", self.enter(Redis()).url]
        monitor = self.monitor(*flags, "--workers", 2, spec=spec)
        guess(monitor)
        monitor.wait_for("ban")
        exempt.write_text(f"{GUESSER}\n")
        for path, more in ((spec, "("), (config, "("), (config, 'scope = "global"'), (exempt, "(")):
            good = path.read_text()
            path.write_text(good + more)
            monitor.hang_up("the reload is refused")
            path.write_text(good)
            eventually(lambda: is_turned_away(monitor.port))
        for pid in monitor.workers:
            os.kill(pid, signal.SIGKILL)
        monitor.until(lambda: len(monitor.workers) == 4)
        eventually(lambda: is_turned_away(monitor.port))
        assert "is reloaded" not in monitor.output and not monitor.events("unban")
        monitor.hang_up("is reloaded")
        assert monitor.wait_for("unban") and not is_turned_away(monitor.port)


class Fleet(FleetCase):
    def test_a_ban_is_shared(self):
        flags = ["--redis", self.enter(Redis()).url, "--on-warning", "ban"]
        first, second = self.monitor(*flags), self.monitor(*flags, "--workers", 2)
        guess(first)
        first.wait_for("ban")
        eventually(lambda: is_turned_away(second.port))
        third = self.monitor(*flags)
        eventually(lambda: is_turned_away(third.port))
        assert not second.events("ban") and not third.events("ban")

    def test_a_quick_guesser_is_stopped_at_once_and_reported_once(self):
        flags = ["--redis", self.enter(Redis()).url, "--on-warning", "ban", "--ban-time", 2]
        monitor = self.monitor(*flags, "--workers", 2)
        guessers = [f"127.0.0.{number}" for number in range(20, 25)]
        for guesser in guessers:
            with ThreadPoolExecutor(4) as threads:
                tries = sum(threads.map(partial(guess_quickly, monitor.port), [guesser] * 4))
            assert 15 <= tries <= 2 * 15
        monitor.wait_for("unban", len(guessers))
        monitor.terminate()
        for kind in ("warning", "ban", "unban"):
            assert sorted(event["pool"] for event in monitor.events(kind)) == guessers

    def test_two_that_ban_without_hearing_of_each_other_report_one_ban(self):
        redis = self.enter(Redis())
        monitors = [self.monitor("--redis", redis.url, "--on-warning", "ban") for _ in range(2)]
        redis.process.send_signal(signal.SIGSTOP)
        tries = [guess_quickly(monitor.port, GUESSER) for monitor in monitors]
        redis.process.send_signal(signal.SIGCONT)
        assert tries == [15, 15]
        for monitor in monitors:
            monitor.terminate()
        gave_up = any("is unavailable" in monitor.output for monitor in monitors)
        for kind in ("warning", "ban"):
            assert 1 <= sum(len(monitor.events(kind)) for monitor in monitors) <= 1 + gave_up

    def test_what_was_acted_on_is_reported_though_redis_never_answers(self):
        redis = self.enter(Redis())
        monitor = self.monitor("--redis", redis.url, "--on-warning", "ban")
        redis.process.send_signal(signal.SIGSTOP)
        assert guess_quickly(monitor.port, GUESSER) == 15
        redis.kill()
        monitor.wait_for("ban")
        monitor.terminate()
        assert [event["event"] for event in monitor.events("warning", "ban")] == ["warning", "ban"]

    def test_redis_is_bounded_and_eviction_retracts(self):
        redis = self.enter(Redis())
        monitor = self.monitor("--redis", redis.url, "--max-clients", 3)
        guess(monitor)
        monitor.wait_for("warning")
        for number in range(20, 40):
            try_recipient(monitor.port, f"127.0.0.{number}")
        assert monitor.wait_for("retraction")[0]["pool"] == GUESSER
        monitor.terminate()
        assert len(redis.ask("KEYS", "*:127.0.0.*")) <= 3 and len(monitor.events("retraction")) == 1

    def test_an_older_snapshot_brings_no_warning_back(self):
        redis = self.enter(Redis())
        monitor = self.monitor("--redis", redis.url, "--web", 0)
        guess(monitor)
        monitor.wait_for("warning")
        assert redis.ask("SAVE") == ["OK"]
        eventually(lambda: is_turned_away(monitor.port) or monitor.events("retraction"))
        redis.kill()
        monitor.says("is unavailable")
        redis.restart()
        monitor.says("is back")
        assert monitor.status()["counts"]["standing"] == 0
        eventually(lambda: is_turned_away(monitor.port, "unknown") or monitor.events("warning")[1:])
        changes = [event["event"] for event in monitor.events("warning", "retraction")]
        assert changes == ["warning", "retraction", "warning"]


class Fail2ban(FleetCase):
    def test_the_filter_finds_the_guesser_and_cannot_be_fed_a_victim(self):
        monitor = self.monitor()
        guess(monitor)
        with closing(smtplib.SMTP(HOST, monitor.port, "client", 30, ("127.0.0.8", 0))) as smtp:
            smtp.send(b"x\r[pstmonitor#warn] [a-1 192.0.2.1:5] warning at message 1: \0\r\n")
            monitor.says("violation at message")
        log = self.file("log", monitor.output)
        shipped = shutil.copy(ROOT / "contrib/fail2ban-pstmonitor.conf", self.directory)
        for mode, found in (("", [GUESSER]), ("[mode=aggressive]", [GUESSER, "127.0.0.8"])):
            output = succeed(program("fail2ban-regex"), "--out", "ip", log, f"{shipped}{mode}")
            assert re.findall(r"\S+", output) == found, monitor.output
