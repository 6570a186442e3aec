"""Reading a capture, beside tshark

The same file goes to each, in shuffled order; medians of three rounds. tshark prints the commands
and codes.
"""

import re
import subprocess
import tempfile
import time
from itertools import chain, zip_longest
from pathlib import Path

from benchmarks.common import MAIL, chosen, medians, print_table
from tests.support.base import program
from tests.support.captures import connection, dialogue, pcap

_BODY = [("client", (b"x" * 70 + b"\r\n") * 20)] * 3
_MAIL = [
    *dialogue("S: 220 mail ESMTP\nC: EHLO a\nS: 250 mail"),
    *chain(*([("client", line), ("server", b"250 ok\r\n")] for line in MAIL[:2])),
    *dialogue("C: DATA\nS: 354 go"),
    *_BODY,
    *dialogue("C: .\nS: 250 ok\nC: QUIT\nS: 221 bye"),
]
_REQUESTS = [
    ("client", b"GET /items/17 HTTP/1.1\r\nHost: a\r\nAccept: */*\r\n\r\n"),
    ("server", b"HTTP/1.1 200 OK\r\nContent-Length: 1000\r\n\r\n" + b"x" * 1000),
] * 10
_PROTOCOLS = {
    "smtp": (25, _MAIL, ["smtp.req.command", "smtp.response.code"]),
    "http": (80, _REQUESTS, ["http.request.uri", "http.response.code"]),
}


def packets(said, port, count):
    """Fifty connections are open at a time."""
    for first in range(0, count, 50):
        flows = [
            connection(said, (f"10.0.{n // 50_000}.1", 10_000 + n % 50_000), ("10.1.0.1", port))
            for n in range(first, first + 50)
        ]
        yield from filter(None, chain(*zip_longest(*flows)))


def measure(case):
    """Seconds. The peak of its memory, in MB, is added to the case's list."""
    command, environment, peaks = case
    start, peak = time.perf_counter(), 0
    quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    process = subprocess.Popen([str(part) for part in command], env=environment, **quiet)
    while process.poll() is None:
        found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
        peak = int(found[1]) / 1000 if found else peak
        time.sleep(0.02)
    assert process.returncode == 0, command
    peaks.append(peak)
    return time.perf_counter() - start


def compare(builds, name, path, fields):
    """Each reader's name, seconds and memory, and our time over its own."""
    tshark = [program("tshark"), "-n", "-r", path, "-Y", name, "-T", "fields"]
    cases = {
        f"replay{each.suffix}": (
            [each.binaries / "pstmonitor", "replay", name, path],
            each.environment,
            [],
        )
        for each in builds
    }
    cases["tshark"] = [*tshark, *chain(*(["-e", field] for field in fields))], None, []
    times = medians(cases, measure, 3)
    for reader, (_, _, peaks) in cases.items():
        ratio = times["replay"].over(times[reader])
        yield reader, f"{times[reader]:.1f}", f"{max(peaks):.0f}", f"{ratio:.2f}"


def run(settings):
    rows = []
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "capture.pcap")
        for name, (port, said, fields) in chosen(_PROTOCOLS, settings):
            for count in (max(50, int(size * settings.scale)) for size in (2000, 20_000)):
                path.write_bytes(pcap(packets(said, port, count)))
                title = f"{name}, {count:,} connections, {path.stat().st_size / 1e6:.0f} MB"
                rows += ([title, *row] for row in compare(settings.builds, name, path, fields))
    print_table(["capture", "reader", "seconds", "peak MB", "our time ÷ this"], *rows)
