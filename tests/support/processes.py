"""Processes on loopback: the installed monitor, and the means to start others."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import urllib.error
import urllib.request
from contextlib import suppress
from pathlib import Path

from tests.support.base import BIN, eventually, json_lines
from tests.support.forking import ForkedTwistd

HOST = "127.0.0.1"


def free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def fetch(url):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, timeout=20) as response:
        return response.read().decode()


def health(page):
    """The status of /healthz and its words; or None, if nothing answers."""
    try:
        return 200, fetch(f"{page}healthz").strip()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode().strip()
    except OSError:
        return None


def run(*command, **options):
    options = {"capture_output": True, "text": True, "timeout": 300} | options
    return subprocess.run([str(part) for part in command], **options)


def succeed(*command, **options):
    result = run(*command, **options)
    assert result.returncode == 0, f"{command}\n{result.stdout}\n{result.stderr}"
    return result.stdout


class Process:
    """A process group with a directory of its own, both gone after `stop`."""

    def __init__(self):
        self.directory = Path(tempfile.mkdtemp(prefix="pstwisted-"))
        self.directory.chmod(0o755)
        self.process = None

    def start(self, *command, **options):
        with open(self.directory / "output", "ab") as output:
            self.process = subprocess.Popen(
                [str(part) for part in command],
                **{"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output} | options,
                cwd=self.directory,
                start_new_session=True,
            )

    def write(self, name, text):
        (self.directory / name).write_text(text)
        return self.directory / name

    @property
    def output(self):
        return (self.directory / "output").read_text(errors="replace")

    def until(self, condition):
        def check():
            alive = self.process.poll() is None
            value = condition()
            assert value or alive, self.output
            return value

        try:
            return eventually(check, 60, lambda: self.output)
        except BaseException:
            self.stop()
            raise

    def says(self, pattern):
        return self.until(lambda: re.search(pattern, self.output))

    def kill(self):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def terminate(self):
        self.process.terminate()
        return self.process.wait(60)

    def stop(self):
        self.kill()
        shutil.rmtree(self.directory, ignore_errors=True)

    def memory(self, key="VmRSS"):
        """In bytes."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(rf"{key}:\s*(\d+)", status)[1]) * 1024

    def cpu(self):
        """In seconds, with that of its children."""
        total, waiting = 0, [self.process.pid]
        for pid in waiting:
            for task in Path(f"/proc/{pid}/task").iterdir():
                total += int((task / "schedstat").read_text().split()[0])
                waiting += (task / "children").read_text().split()
        return total / 1e9

    def sockets(self):
        links = []
        for path in Path(f"/proc/{self.process.pid}/fd").iterdir():
            with suppress(OSError):
                links.append(os.readlink(path))
        return sum(link.startswith("socket:") for link in links)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stop()


class Monitor(Process):
    """``twistd -n pstmonitor`` on a free port. ``upstream`` is a port or an address."""

    #: pytest sets it, to save time. Under trial, and in the benchmarks, every start is a real one.
    may_fork = False

    def __init__(self, spec, upstream=None, *flags, events=True, env=None, binaries=BIN, **options):
        super().__init__()
        flags = [str(flag) for flag in flags]
        flags += ["--spec", spec] if spec else []
        flags += ["--upstream", upstream] if upstream else []
        flags += ["--events", "events.jsonl"] if events and "--events" not in flags else []
        flags += [] if "--port" in flags else ["--port", "0"]
        command = [binaries / "twistd", "-n", "--pidfile=", "pstmonitor", *flags]
        if self.may_fork and not (env or options) and binaries == BIN:
            self.write("output", "")
            self.process = ForkedTwistd(command, self.directory, self.directory / "output")
        else:
            self.start(*command, env=os.environ | (env or {}), **options)
        self.port = int(self.says(r" on \S+:(\d+).*, in front of")[1])
        if "--web" in flags:
            self.page = self.says(r"live page is at (\S+)")[1]
        size = int(flags[flags.index("--workers") + 1]) if "--workers" in flags else 1
        self._children = size if size > 1 else 0
        self.until(lambda: len(self.workers) >= self._children)

    @property
    def workers(self):
        return [int(pid) for pid in re.findall(r"worker (\d+) is ready", self.output)]

    def events(self, *kinds):
        events = json_lines(self.directory / "events.jsonl")
        return [event for event in events if not kinds or event["event"] in kinds]

    def wait_for(self, kind, count=1):
        return self.until(lambda: len(found := self.events(kind)) >= count and found)

    def endings(self, count=1):
        return [event["reason"] for event in self.wait_for("session_ended", count)]

    def status(self):
        return json.loads(fetch(self.page + "api/status"))

    def hang_up(self, expected):
        seen = len(re.findall(expected, self.output))
        followed = self.output.count("has followed SIGHUP") + self._children
        self.process.send_signal(signal.SIGHUP)
        self.until(lambda: len(re.findall(expected, self.output)) > seen)
        self.until(lambda: self.output.count("has followed SIGHUP") >= followed)
