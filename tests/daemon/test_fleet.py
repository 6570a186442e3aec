"""Workers, Redis and HAProxy."""

import csv
import os
import signal
import smtplib
import threading
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from tests.support.base import Case, eventually, json_lines
from tests.support.certificates import certificates
from tests.support.processes import HOST, Monitor, fetch, free_port, is_listening
from tests.support.servers import HAProxy, Redis
from tests.support.sockets import KeepingSMTP, Listener, ThreadedServer, connect

#: Enough refused recipients for smtp-abuse.pst to warn.
GUESSES = 18


def is_alive(pid):
    try:
        return " Z " not in Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return False


def try_recipient(port, source, name="unknown"):
    with smtplib.SMTP(HOST, port, "client", 30, (source, 0)) as smtp:
        smtp.helo(), smtp.mail("a@example.org"), smtp.rcpt(f"{name}@example.org")


class FleetCase(Case):
    def setUp(self):
        super().setUp()
        self.server = self.enter(ThreadedServer(KeepingSMTP))

    def monitor(self, *flags, spec="smtp-abuse", **options):
        return self.enter(Monitor(spec, self.server.port, *flags, **options))

    @contextmanager
    def load(self, port, clients=4):
        """Mail flows meanwhile. Each mail that was answered 250 must have reached the server."""
        self.accepted, self.failures, numbers, done = [], [], count(), threading.Event()

        def send():
            while not done.is_set() and (number := next(numbers)) < 20_000:
                try:
                    with smtplib.SMTP(HOST, port, "client", 30) as smtp:
                        smtp.sendmail("a@example.org", "b@example.org", f"{number}\r\n")
                        self.accepted.append(b"%d\r\n" % number)
                except OSError as error:
                    self.failures.append(error)

        threads = [threading.Thread(target=send) for _ in range(clients)]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            done.set()
            for thread in threads:
                thread.join()
        assert set(self.accepted) <= set(self.server.received)

    def let_mail_flow(self):
        wanted = len(self.accepted) + 100
        eventually(lambda: len(self.accepted) > wanted)


class Workers(FleetCase):
    def test_records_are_whole_and_the_page_shows_the_total(self):
        monitor = self.monitor(
            "--workers", 2, "--record", "trace", "--csv", "csv", "--web", 0, spec="smtp"
        )
        with self.load(monitor.port):
            self.let_mail_flow()
        mails = len(self.accepted)
        eventually(lambda: monitor.status()["counts"]["messages"] == 13 * mails)
        completed = f'pstmonitor_conversations_total{{reason="completed"}} {mails}.0'
        eventually(lambda: completed in fetch(monitor.page + "metrics"))
        workers = monitor.workers
        monitor.terminate()
        assert not any(map(is_alive, workers)) and "Traceback" not in monitor.output
        sessions = {event["session"] for event in monitor.events("session_ended")}
        assert len(sessions) == mails and len({session.split("-")[0] for session in sessions}) == 2
        assert len(json_lines(monitor.directory / "trace")) == 13 * mails
        rows = list(csv.reader((monitor.directory / "csv/MailFrom.csv").read_text().splitlines()))
        assert len(rows) == 1 + 2 * mails and {len(row) for row in rows} == {10}

    def test_killing_one_costs_only_its_own_conversations(self):
        monitor = self.monitor("--workers", 2, spec="smtp")
        with self.load(monitor.port):
            self.let_mail_flow()
            os.kill(monitor.workers[0], signal.SIGKILL)
            monitor.until(lambda: len(monitor.workers) == 3)
            self.let_mail_flow()
        assert len(self.failures) <= 4
        monitor.terminate()
        assert len(monitor.events("session_started")) == len(monitor.events("session_ended"))

    def test_none_outlives_its_parent(self):
        monitor = self.monitor("--workers", 2, spec="smtp")
        self.enter(connect(monitor.port)).expect(b"220 ready\r\n")
        monitor.process.kill()
        eventually(lambda: not any(map(is_alive, monitor.workers)))

    def test_signals_reach_all_of_them(self):
        spec = self.file("s.pst", "protocol smtp\nS = ?M220().!Quit().?M221()")
        monitor = self.monitor("--workers", 2, "--grace", 60, spec=spec)
        spec.write_text("protocol smtp\nS = ?M220().!Noop().?M250().!Quit().?M221()")
        monitor.hang_up("is reloaded")
        ends = [self.enter(connect(monitor.port)) for _ in range(20)]
        for end in ends:
            end.send(b"NOOP\r\n"), end.expect(b"220 ready\r\n250 ok\r\n")
        monitor.process.terminate()
        eventually(lambda: not is_listening(monitor.port))
        for end in ends:
            end.send(b"QUIT\r\n"), end.expect(b"221 bye\r\n"), end.close()
        monitor.process.wait(30)
        assert monitor.endings(20).count("completed") == 20


class SharedCounts(FleetCase):
    def warnings(self, monitors):
        return [event for monitor in monitors for event in monitor.events("warning")]

    def shared_visits(self, redis, pool):
        return sum(
            sum(map(int, value.split(",")))
            for key in redis.ask("KEYS", f"*:{pool}")
            for name in redis.ask("HKEYS", key)
            if name.startswith("m")
            for value in redis.ask("HGET", key, name)
        )

    def test_two_monitors_behind_haproxy_flag_what_neither_sees_alone(self):
        redis = self.enter(Redis())
        monitors = [self.monitor("--accept-proxy", "--redis", redis.url) for _ in range(2)]
        balancer = self.enter(HAProxy([monitor.port for monitor in monitors], "send-proxy-v2"))
        for _ in range(GUESSES):
            try_recipient(balancer.port, "127.0.0.9")
        for _ in range(GUESSES):
            try_recipient(balancer.port, "127.0.0.8", "known")
        eventually(lambda: self.warnings(monitors))
        for monitor in monitors:
            monitor.terminate()
            guesses = [e for e in monitor.events("session_started") if "127.0.0.9:" in e["client"]]
            assert len(guesses) == GUESSES // 2
        (warning,) = self.warnings(monitors)
        assert warning["client"].startswith("127.0.0.9:") and warning["trials"] > GUESSES // 2
        assert self.shared_visits(redis, "127.0.0.9") == GUESSES
        assert all(0 < int(redis.ask("TTL", key)[0]) <= 7 * 86400 for key in redis.ask("KEYS", "*"))

    def test_a_monitor_learns_of_a_client_that_it_has_not_met(self):
        redis = self.enter(Redis())
        first, second = (
            self.monitor("--redis", redis.url, "--on-warning", on) for on in ("log", "close")
        )
        for _ in range(GUESSES):
            try_recipient(first.port, "127.0.0.9")
        first.wait_for("warning")

        def calls():
            return next(w for w in redis.ask("INFO", "commandstats") if "xrange" in w).split(",")[0]

        first.terminate()
        for _ in range(2):
            before = calls()
            eventually(lambda before=before: calls() != before)
        with self.assertRaisesRegex(smtplib.SMTPResponseException, "421.*Unusual traffic"):
            try_recipient(second.port, "127.0.0.9")
        assert second.wait_for("session_ended")[0]["limit"] == "on-warning"

    def test_killing_redis_under_load_loses_no_mail_and_no_count(self):
        redis = self.enter(Redis())
        monitor = self.monitor("--redis", redis.url, "--workers", 2, "--web", 0)
        with self.load(monitor.port):
            self.let_mail_flow()
            redis.kill()
            monitor.says("is unavailable .* going on with local counts")
            eventually(lambda: monitor.status()["redis_up"] is False)
            self.let_mail_flow()
            redis.restart()
            eventually(lambda: monitor.status()["redis_up"])
            self.let_mail_flow()
        assert self.failures == []
        eventually(lambda: self.shared_visits(redis, HOST) == len(self.accepted))

    def test_a_retry_never_counts_twice(self):
        redis = self.enter(Redis())
        monitor = self.monitor("--redis", redis.url)
        try_recipient(monitor.port, "127.0.0.9")
        eventually(lambda: self.shared_visits(redis, "127.0.0.9") == 1)
        redis.process.send_signal(signal.SIGSTOP)
        for _ in range(GUESSES - 1):
            try_recipient(monitor.port, "127.0.0.9")
        monitor.says("is unavailable")
        monitor.wait_for("warning")
        redis.process.send_signal(signal.SIGCONT)
        monitor.says("is back")
        monitor.terminate()
        assert (
            self.shared_visits(redis, "127.0.0.9") == GUESSES
            and len(monitor.events("warning", "retraction")) == 1
        )

    def test_a_password_and_tls(self):
        redis = self.enter(Redis("hush", tls=True))
        trust = ["--redis-ca", certificates().certificate]
        monitors = [self.monitor("--redis", redis.url + "/3", *trust) for _ in range(2)]
        for monitor in monitors * (GUESSES // 2):
            try_recipient(monitor.port, "127.0.0.9")
        eventually(lambda: self.warnings(monitors))
        for flags in ([redis.url], [redis.url.replace("hush", "hush2"), *trust]):
            refused = self.monitor("--redis", *flags)
            refused.says("is unavailable")
            assert "hush" not in refused.output

    def test_it_starts_while_redis_is_down(self):
        monitor = self.monitor("--redis", f"redis://{HOST}:{free_port()}")
        monitor.says("is unavailable")
        for _ in range(GUESSES):
            try_recipient(monitor.port, "127.0.0.9")
        assert monitor.wait_for("warning")[0]["trials"] <= GUESSES

    def test_trying_to_reach_redis_is_logged_once(self):
        for scheme in ("redis://127.0.0.1", "rediss://localhost"):
            listener = self.enter(Listener())
            monitor = self.monitor("--redis", f"{scheme}:{listener.port}", "--quiet")
            for _ in range(4):
                listener.accept().close()
            monitor.terminate()
            assert monitor.output.count("is unavailable") == 1
            assert "ing factory" not in monitor.output
