"""Pardons in real monitors: over restarts, in workers, and across a fleet."""

import json
import os
import shutil
import signal
import smtplib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from tests.daemon.test_bans import GUESSER, guess, guess_quickly, is_turned_away
from tests.daemon.test_fleet import FleetCase, try_recipient
from tests.daemon.test_keyed import ShopCase, post
from tests.support.base import ROOT, eventually, program
from tests.support.pardons import BEARER, TOKEN, ask, command, pardon
from tests.support.processes import HOST, Monitor, Process, fetch, free_port, is_listening, succeed
from tests.support.servers import Redis

FILES = Path(__file__).parents[1] / "stores/files"
BAN = ("--on-warning", "ban")
LIFTED = {"who": GUESSER, "was_banned": True}


def held(monitor):
    """How many warnings and bans stand, by the page and by the metrics."""
    counts = ask(monitor, "/api/status", headers=BEARER).json["counts"]
    lines = dict(line.rsplit(" ", 1) for line in ask(monitor, "/metrics").text.splitlines())
    gauges = [float(lines[f"pstmonitor_{n}"]) for n in ("standing_warnings", "banned_clients")]
    return tuple(gauges) if gauges == [counts["standing"], counts["banned"]] else None


def trials(monitor):
    client = ask(monitor, f"/api/client?name={GUESSER}", headers=BEARER).json
    return sum(count["trials"] for count in client["counts"])


def events(monitors, kind):
    return [event for monitor in monitors for event in monitor.events(kind)]


def with_token(case):
    return "--config", case.file("token.toml", f'web-token = "{TOKEN}"'), "--web", 0


class PardonCase(FleetCase):
    def monitor(self, *flags):
        return super().monitor(*with_token(self), *flags)

    def ban(self, *monitors):
        guess(*monitors)
        eventually(lambda: all(held(monitor) == (1, 1) for monitor in monitors))

    def assert_starts_afresh(self, monitor):
        assert not is_turned_away(monitor.port, "unknown") and not is_turned_away(monitor.port)
        eventually(lambda: trials(monitor) == 2)
        assert held(monitor) == (0, 0)


class OneProcess(PardonCase):
    def test_a_pardon_outlasts_a_kill_and_the_next_ban_is_the_first(self):
        flags = ["--state", self.directory / "state", *BAN]
        first = self.monitor(*flags)
        self.ban(first)
        first.terminate()
        second = self.monitor(*flags)
        result = command("pardon", second.page, f"[::ffff:{GUESSER}]:25")
        assert result.stdout.startswith(f"{GUESSER} is pardoned: its ban is lifted")
        assert held(second) == (0, 0)
        second.kill()
        third = self.monitor(*flags)
        self.assert_starts_afresh(third)
        self.ban(third)
        third.kill()
        assert is_turned_away(self.monitor(*flags).port)
        assert "(ban number 1)" in third.output

    def test_fail2ban_finds_nothing_in_a_pardon(self):
        monitor = self.monitor(*BAN)
        self.ban(monitor)
        before = monitor.says("ban number 1").end()
        for _ in range(5):
            ask(monitor, "/", headers={"Authorization": "Bearer wrong"})
        assert pardon(monitor, GUESSER).json == LIFTED
        monitor.says("is pardoned")
        log = self.file("log", monitor.output[before:])
        shipped = shutil.copy(ROOT / "contrib/fail2ban-pstmonitor.conf", self.directory)
        filtering = program("fail2ban-regex"), "--out", "ip", log, f"{shipped}[mode=aggressive]"
        assert "retraction" in log.read_text() and not succeed(*filtering).strip()


class Workers(PardonCase):
    def test_a_conversations_own_warning_is_retracted_without_redis(self):
        monitor = self.monitor("--workers", 2, "--scope", "session")
        smtp = self.enter(closing(smtplib.SMTP(HOST, monitor.port, "client", 30, (GUESSER, 0))))
        smtp.helo(), smtp.mail("a@example.org")
        for _ in range(18):
            smtp.rcpt("unknown@example.org")
        eventually(lambda: held(monitor) == (1, 0))
        assert pardon(monitor, "192.0.2.1").status == 404
        assert pardon(monitor, GUESSER).json == {"who": GUESSER, "was_banned": False}
        assert held(monitor) == (0, 0) and smtp.rcpt("unknown@example.org")[0] >= 500
        smtp.quit()
        monitor.terminate()
        assert [len(monitor.events(kind)) for kind in ("warning", "retraction", "unban")] == [1] * 3

    def test_each_lets_the_client_in_at_once_under_any_scope(self):
        for scope in ("client", "session"):
            flags = ["--workers", 2, "--redis", self.enter(Redis()).url, "--scope", scope]
            monitor = self.monitor(*flags, *BAN)
            guess_quickly(monitor.port, GUESSER)
            eventually(lambda monitor=monitor: (held(monitor) or [0, 0])[1])
            assert pardon(monitor, GUESSER).json == LIFTED
            assert not any(is_turned_away(monitor.port, "unknown") for _ in range(8))
            guess_quickly(monitor.port, GUESSER)
            assert [ban["number"] for ban in monitor.wait_for("ban", 2)] == [1, 1]
            monitor.terminate()
            assert [event["reason"] for event in monitor.events("unban")] == ["pardoned"]


class Fleet(PardonCase):
    def setUp(self):
        super().setUp()
        self.redis = self.enter(Redis())

    def monitor(self, *flags):
        return super().monitor("--redis", self.redis.url, *flags)

    def test_two_that_are_asked_at_once_report_one_pardon_which_outlasts_them(self):
        monitors = [self.monitor(*BAN) for _ in range(2)]
        self.ban(*monitors)
        with ThreadPoolExecutor() as threads:
            answers = threads.map(lambda monitor: pardon(monitor, GUESSER).status, monitors)
        assert sorted(answers) == [200, 404]
        eventually(lambda: all(held(monitor) == (0, 0) for monitor in monitors))
        for monitor in monitors:
            monitor.terminate()
        assert len(events(monitors, "unban")) == len(events(monitors, "retraction")) == 1
        later = self.monitor(*BAN)
        assert pardon(later, GUESSER).status == 404
        self.assert_starts_afresh(later)

    def test_a_monitor_that_was_cut_off_brings_nothing_back(self):
        asked, other = self.monitor(*BAN), self.monitor(*BAN)
        for _ in range(5):
            try_recipient(other.port, GUESSER)
        eventually(lambda: trials(asked) == 5)
        self.redis.ask("CLIENT", "PAUSE", 60_000, "WRITE")
        guess(other)
        other.wait_for("ban"), asked.says("is unavailable")
        os.kill(other.process.pid, signal.SIGSTOP)
        self.redis.ask("CLIENT", "UNPAUSE")
        asked.says("is back")
        assert pardon(asked, GUESSER).status == 200
        os.kill(other.process.pid, signal.SIGCONT)
        # The first reply that it reads may be from before the pardon.
        eventually(lambda: held(other) == (0, 0))
        self.assert_starts_afresh(other)
        eventually(lambda: trials(asked) == 2)
        assert held(asked) == (0, 0) and not other.events("unban")

    def test_nobody_is_pardoned_while_redis_is_down_and_an_old_snapshot_undoes_no_pardon(self):
        monitor = self.monitor(*BAN)
        self.ban(monitor)
        monitor.wait_for("ban")
        assert self.redis.ask("SAVE") == ["OK"]
        self.redis.kill()
        result = command("pardon", monitor.page, GUESSER)
        assert result.returncode == 2 and "unavailable, so nobody is pardoned" in result.stderr
        self.redis.restart()
        monitor.says("is back")
        assert is_turned_away(monitor.port) and pardon(monitor, GUESSER).json == LIFTED
        self.redis.kill()
        self.redis.restart()
        monitor.until(lambda: monitor.output.count("is back") == 2)
        self.assert_starts_afresh(monitor)
        monitor.terminate()
        assert len(monitor.events("unban")) == 1 and not is_turned_away(self.monitor(*BAN).port)

    def test_a_stored_pardon_opens_and_counts_from_after_it_stay(self):
        for kind, key, *values in json.loads((FILES / "pardon-redis-v2.json").read_text()):
            self.redis.ask(kind, key, *values)
        monitor = self.monitor(*BAN)
        eventually(lambda: trials(monitor) == 2)
        try_recipient(monitor.port, GUESSER)
        monitor.terminate()
        later = self.monitor(*BAN)
        eventually(lambda: trials(later) == 3)
        assert not events([monitor, later], "unban")

    def test_the_monitor_that_raised_the_alerts_resolves_them(self):
        manager, port = self.enter(Process()), free_port()
        config = manager.write("a.yml", "route: {receiver: none}\nreceivers: [{name: none}]")
        flags = [f"--config.file={config}", "--storage.path=data", "--cluster.listen-address="]
        flags.append(f"--web.listen-address={HOST}:{port}")
        manager.start(program("prometheus-alertmanager"), *flags)
        manager.until(lambda: is_listening(port))
        url = f"http://{HOST}:{port}/api/v2/alerts"
        raising, asked = self.monitor(*BAN, "--webhook", url), self.monitor(*BAN)

        def firing():
            labels = (alert["labels"] for alert in json.loads(fetch(url)))
            return {each["alertname"] for each in labels if each.get("who") == GUESSER}

        both = {"PstmonitorBan", "PstmonitorWarning"}
        self.ban(raising)
        eventually(lambda: firing() == both)
        assert pardon(asked, GUESSER).json == LIFTED
        eventually(lambda: held(raising) == (0, 0))
        raising.terminate()
        assert not firing() and not raising.events("unban", "retraction")
        # One that starts after the next ban does not resolve that for the old pardon.
        for is_banning in (True, False):
            monitor = self.monitor(*BAN, "--webhook", url)
            self.ban(monitor) if is_banning else eventually(lambda m=monitor: held(m) == (1, 1))
            monitor.terminate()
            assert firing() == both


class Keyed(ShopCase):
    """Under the scope ``session``, a conversation's counts are stored with it."""

    def monitor(self, *flags):
        spec = "protocol http\nconversation cookie:session\nmethod recent\nroute POST /try Try\n"
        spec = self.file("s.pst", spec + "S = !Try().&{ ?M200().S, ?M404()[*,0.1].S }")
        return self.enter(Monitor(spec, self.server.port, *with_token(self), *flags))

    def miss(self, monitor, times):
        assert [post(monitor, "/try", "k", Status="404") for _ in range(times)] == [404] * times

    def test_in_redis(self):
        flags = ["--redis", self.enter(Redis()).url, "--on-warning", "log"]
        monitor = self.monitor(*flags)
        self.miss(monitor, 15)
        (warning,) = monitor.wait_for("warning")
        assert pardon(monitor, HOST).json == {"who": HOST, "was_banned": False}
        eventually(lambda: held(monitor) == (0, 0))
        self.miss(monitor, 15)
        assert monitor.wait_for("warning", 2)[1]["trials"] == warning["trials"]
        assert len(monitor.events("retraction")) == 1

    def test_in_a_file_after_a_kill(self):
        flags = ["--state", self.directory / "state"]
        first = self.monitor(*flags)
        self.miss(first, 15)
        first.terminate()
        second = self.monitor(*flags)
        assert pardon(second, HOST).status == 200
        second.kill()
        third = self.monitor(*flags)
        self.miss(third, 15)
        assert third.wait_for("warning")[0]["trials"] == first.events("warning")[0]["trials"]
