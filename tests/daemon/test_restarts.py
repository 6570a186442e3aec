"""Socket activation, health, stopping behind a balancer, and the alert rules."""

import json
import os
import re
import shlex
import signal
import smtplib
import socket
import threading
from contextlib import contextmanager

from tests.support.base import BIN, ROOT, Case, eventually, program
from tests.support.certificates import certificates
from tests.support.manual import block, replaced
from tests.support.processes import (
    HOST,
    Monitor,
    Process,
    fetch,
    free_port,
    health,
    is_listening,
    run,
    succeed,
)
from tests.support.servers import Redis
from tests.support.sockets import KeepingSMTP, Listener, ThreadedServer, connect


@contextmanager
def load(port):
    """Clients that come and go. The lists have those that were served, and the failures."""
    served, failed, done = [], [], threading.Event()

    def work():
        while not done.wait(0.02):
            try:
                with smtplib.SMTP(HOST, port, "client", 60) as smtp:
                    served.append(smtp.helo()[0])
            except OSError as error:
                failed.append(error)

    threads = [threading.Thread(target=work) for _ in range(3)]
    for thread in threads:
        thread.start()
    try:
        yield served, failed
    finally:
        done.set()
        for thread in threads:
            thread.join()


def more_are(served):
    count = len(served)
    eventually(lambda: len(served) > count + 10, 60)


class Activation(Case):
    def activated(self, listening, notices, *flags):
        """Started as systemd does it."""
        process = self.enter(Process())
        script = f'LISTEN_PID=$$ exec "$@" 3<&{listening.fileno()}'
        environment = {
            "LISTEN_FDS": "1",
            "LISTEN_FDNAMES": "mail",
            "NOTIFY_SOCKET": notices.getsockname(),
        }
        command = [BIN / "twistd", "-n", "--pidfile=", "pstmonitor", "--spec", "smtp", *flags]
        options = {"pass_fds": [listening.fileno()], "env": os.environ | environment}
        process.start("bash", "-c", script, "bash", *command, **options)
        return process

    def test_a_restart_under_load_refuses_nobody(self):
        server = self.enter(ThreadedServer(KeepingSMTP))
        listening = self.enter(socket.create_server((HOST, 0)))
        with load(listening.getsockname()[1]) as (served, failed):
            for number, flags in enumerate(
                (["systemd"], ["systemd:mail", "--workers", 2], ["systemd"])
            ):
                notices = self.enter(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
                notices.bind(str(self.directory / f"notify{number}"))
                notices.settimeout(60)
                process = self.activated(
                    listening, notices, "--upstream", server.port, "--port", *flags
                )
                assert notices.recv(99) == b"READY=1"
                more_are(served)
                if number < 2:
                    process.terminate()
                    assert b"STOPPING=1" in (notices.recv(99) for _ in range(2))
        assert failed == [] and set(served) == {250}

    def greets(self, path):
        with socket.socket(socket.AF_UNIX) as client:
            client.settimeout(60)
            client.connect(str(path))
            return client.recv(3) == b"220"

    def test_a_unix_socket_is_left_as_systemd_made_it(self):
        path, server = self.directory / "socket", self.enter(ThreadedServer(KeepingSMTP))
        listening = self.enter(socket.create_server(str(path), family=socket.AF_UNIX))
        notices = self.enter(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        notices.bind(str(self.directory / "notify"))
        path.chmod(0o660)
        for flags in (["systemd"], ["systemd", "--workers", 2], ["systemd:domain=UNIX:index=0"]):
            process = self.activated(
                listening, notices, "--upstream", server.port, "--port", *flags
            )
            process.says("in front of")
            assert self.greets(path)
            process.terminate()
            assert path.stat().st_mode & 0o777 == 0o660 and "Traceback" not in process.output

    def test_with_no_socket_it_says_what_to_do(self):
        flags = ["--spec", "smtp", "--port", "systemd"]
        result = run(BIN / "twistd", "-n", "--pidfile=", "pstmonitor", *flags, cwd=self.directory)
        assert "systemd has passed no socket; start it through a .socket unit" in result.stderr

    def test_the_manuals_units_and_configuration(self):
        changes = {"/opt/pstwisted/bin": BIN, "/etc/pstmonitor.toml": self.directory / "p.toml"}
        service = replaced(block("docs/operating.md", "ini", "[Service]"), changes)
        units = [self.file("pstmonitor.service", service)]
        units.append(self.file("pstmonitor.socket", block("docs/operating.md", "ini", "[Socket]")))
        result = run(program("systemd-analyze"), "verify", "--man=no", *units)
        assert result.returncode == 0 and "pstmonitor" not in result.stderr, result.stderr
        server, port = self.enter(Listener()), free_port()
        changes = {"/var/log/pstmonitor": self.directory, "9925": 0, "10025": server.port}
        self.file("p.toml", replaced(block("docs/operating.md", "toml", "systemd"), changes))
        process = self.enter(Process())
        command = shlex.split(re.search("ExecStart=(.*)", service)[1])
        process.start(program("systemd-socket-activate"), "-l", f"{HOST}:{port}", *command)
        process.says("Listening on")
        self.enter(connect(port))
        process.says("in front of")
        assert self.enter(server.accept()).line().startswith(b"PROXY TCP4 127.0.0.1")


class Health(Case):
    def test_it_follows_the_upstream_and_the_limit_on_connections(self):
        port = free_port()
        monitor = self.enter(Monitor("smtp", port, "--web", 0, "--max-connections", 1))
        assert health(monitor.page) == (200, "ok")
        with connect(monitor.port) as client:
            assert client.line().startswith(b"421")
        monitor.endings()
        assert health(monitor.page) == (503, "the upstream cannot be reached")
        self.enter(socket.create_server((HOST, port)))
        eventually(lambda: health(monitor.page) == (200, "ok"))
        self.enter(connect(monitor.port))
        eventually(lambda: health(monitor.page) == (503, "--max-connections is reached"))

    def test_it_fails_from_the_moment_of_sigterm(self):
        monitor = self.enter(Monitor("smtp", None, "--web", 0, "--grace", 60))
        self.enter(connect(monitor.port)).line()
        monitor.process.terminate()
        monitor.says("waiting up to")
        assert health(monitor.page) == (503, "stopping")

    def test_it_needs_a_worker_that_answers_and_metrics_cover_them_all(self):
        monitor = self.enter(Monitor("game", None, "--web", 0, "--workers", 2))
        metrics = fetch(f"{monitor.page}metrics")
        memory = float(re.search(r"(?m)^process_resident_memory_bytes (.*)", metrics)[1])
        assert memory > 2 * monitor.memory()
        for pid in monitor.workers:
            os.kill(pid, signal.SIGSTOP)
        eventually(lambda: health(monitor.page) == (503, "no worker is answering"))
        os.kill(monitor.workers[0], signal.SIGCONT)
        eventually(lambda: health(monitor.page) == (200, "ok"))

    def test_the_manuals_haproxy_file_loses_no_client(self):
        server, redis = self.enter(ThreadedServer(KeepingSMTP)), self.enter(Redis())
        port, web, public = free_port(), free_port(), free_port()
        hosts, monitors = ("127.0.0.11", "127.0.0.12"), []
        for host in hosts:
            changes = {"192.0.2.11": host, "2525": port, "9925": web, "10025": server.port}
            changes |= {"redis://192.0.2.20": redis.url, "workers = 4": "workers = 1"}
            text = replaced(block("docs/fleet.md", "toml", "accept-proxy"), changes)
            config = self.file(host, replaced(text, {"send-proxy = true": ""}))
            monitors.append(self.enter(Process()))
            monitors[-1].start(BIN / "twistd", "-n", "--pidfile=", "pstmonitor", "--config", config)
        changes = {"192.0.2.11": hosts[0], "192.0.2.12": hosts[1], ":25\n": f"{HOST}:{public}\n"}
        changes |= {"2525": port, "9925": web, "20000": 200}
        text = replaced(block("docs/fleet.md", "", "listen smtp"), changes)
        for monitor in monitors:
            monitor.says("in front of")
        balancer = self.enter(Process())
        balancer.start(program("haproxy"), "-db", "-f", self.file("haproxy.cfg", text))
        balancer.until(lambda: is_listening(public))
        with load(public) as (served, failed):
            more_are(served)
            monitors[0].terminate()
            more_are(served)
        assert failed == [] and "is DOWN" in balancer.output and "503" in balancer.output


class Rules(Case):
    def test_promtool_takes_them_and_their_metrics_exist(self):
        rules = ROOT / "contrib/prometheus-rules.yml"
        assert run(program("promtool"), "check", "rules", rules).returncode == 0
        flags = ["--web", 0, "--redis", self.enter(Redis()).url, *certificates().flags]
        metrics = fetch(self.enter(Monitor("smtp-abuse", None, *flags)).page + "metrics")
        for name in re.findall(r"pstmonitor_\w+", rules.read_text()):
            assert re.search(rf"(?m)^{name}[ {{]", metrics), name
        assert run(program("promtool"), "check", "metrics", input=metrics).returncode == 0

    def test_they_fire_on_many_violations_and_not_on_few(self):
        def series(name, instance, step):
            return {
                "series": f'pstmonitor_{name},instance="{instance}"}}',
                "values": f"0+{step}x40",
            }

        inputs = [series('conversations_total{reason="completed"', each, 100) for each in "ab"]
        for instance, step in (("a", 10), ("b", 1)):
            inputs.append(series('violations_total{party="client",reason="label"', instance, step))
        fired = {
            "exp_labels": {"severity": "warning", "instance": "a"},
            "exp_annotations": {"summary": "Over 5% of conversations at a break the spec"},
        }
        check = {"eval_time": "30m", "alertname": "PstmonitorManyViolations", "exp_alerts": [fired]}
        tests = [{"interval": "1m", "input_series": inputs, "alert_rule_test": [check]}]
        rules = [str(ROOT / "contrib/prometheus-rules.yml")]
        file = self.file("test.yml", json.dumps({"rule_files": rules, "tests": tests}))
        succeed(program("promtool"), "test", "rules", file)
