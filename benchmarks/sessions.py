"""Conversations that a cookie names

Rates: wrk to nginx at 50 connections, each request with the next of 1,000 logged-in users' signed
cookies; medians of five rounds in shuffled order. Memory: the monitor's resident size.
"""

import re
from base64 import urlsafe_b64encode
from contextlib import ExitStack
from hashlib import sha1
from statistics import median

from benchmarks.common import chosen, medians, print_table
from benchmarks.protocols import wrk
from tests.support.base import EXAMPLES
from tests.support.processes import HOST, Monitor
from tests.support.servers import BaseNginx, Redis
from tests.support.sockets import connect

SPEC, USERS, ROUNDS, BATCH = EXAMPLES / "checkout.pst", 1000, 5, 100
_SCRIPT = """
local requests, at = {}, 0
init = function(arguments)
  for cookie in io.lines("%s") do
    requests[#requests + 1] = wrk.format("POST", "%s", {Cookie = "session=" .. cookie}, "")
  end
end
request = function() at = at %% #requests + 1; return requests[at] end
"""


class Site(BaseNginx):
    """Says yes to everything. A login is issued the cookie that it asks for."""

    def __init__(self):
        super().__init__()
        self.serve(f"""
  keepalive_requests 100000000;
  server {{
    listen {HOST}:{self.port};
    location / {{ return 200 ok; }}
    location /login {{ add_header Set-Cookie "session=$args; Path=/"; return 200 ok; }}
  }}""")


def cookie(number):
    """In the shape of Flask's."""
    parts = b'{"id":"%032d"}' % number, b"time", sha1(b"%d" % number).digest()
    return ".".join(urlsafe_b64encode(part).decode().rstrip("=") for part in parts)


def post(monitor, template, numbers, status):
    """A connection for each batch, since nginx closes one on which no request reaches it."""
    for at in range(0, len(numbers), BATCH):
        with connect(monitor.port) as end:
            batch, received = numbers[at : at + BATCH], b""
            end.send("".join(template.format(cookie(number)) for number in batch).encode())
            while len(found := re.findall(rb"HTTP/1.1 (\d{3})", received)) < len(batch):
                data = end.socket.recv(1 << 20)
                assert data, monitor.output[-2000:]
                received += data
            assert set(found) == {b"%d" % status}, received[:1000]


def log_in(monitor, numbers):
    post(monitor, "POST /login?{} HTTP/1.1\r\nHost: a\r\n\r\n", numbers, 200)


def check_out(monitor, numbers, status):
    template = "POST /checkout HTTP/1.1\r\nHost: a\r\nCookie: session={}\r\n\r\n"
    post(monitor, template, numbers, status)


def start(site, spec=SPEC, *flags):
    return Monitor(spec, site.port, "--quiet", *flags, events=False)


def redis_reads(redis):
    """Its reads from sockets, which a round trip needs at least one of."""
    (line,) = (each for each in redis.ask("info", "stats") if "total_reads_processed" in each)
    return int(line.partition(":")[2])


def rates(site, settings):
    cookies = site.write("cookies", "".join(f"{cookie(number)}\n" for number in range(USERS)))
    with ExitStack() as stack:
        redis = stack.enter_context(Redis()) if settings.redis else None
        setups = {"": []} | ({", `--redis`": ["--redis", redis.url]} if redis else {})
        cases = {"http.pst": (stack.enter_context(start(site, "http.pst")), "/checkout")}
        for suffix, flags in setups.items():
            monitor = stack.enter_context(start(site, SPEC, *flags))
            log_in(monitor, range(USERS))
            cases[f"named by the spec{suffix}"] = monitor, "/checkout"
            cases[f"not named{suffix}"] = monitor, "/basket"
        samples = {case: [] for case in cases.values()}

        def measure(case):
            monitor, path = case
            script = site.write("load.lua", _SCRIPT % (cookies, path))
            reads, cpu = redis and redis_reads(redis), monitor.cpu()
            count, rate = wrk(monitor.port, settings.scale, "-s", script)
            asked = redis_reads(redis) - reads if redis else 0
            samples[case].append(((monitor.cpu() - cpu) / count * 1e6, asked / count))
            return rate

        found = medians(cases, measure, ROUNDS)
    rows, base = [], median(cpu for cpu, _ in samples[cases["http.pst"]])
    for name, rate in found.items():
        cpu, reads = map(median, zip(*samples[cases[name]], strict=True))
        rows.append([name, f"{rate:,.0f}", f"{rate / found['http.pst']:.2f}", f"{cpu:.0f}"])
        rows[-1] += [f"{base / cpu:.2f}", f"{reads:.3f}" if "redis" in name else ""]
    headings = ["requests", "a second", "÷ http.pst", "CPU each, µs", "http.pst's CPU ÷ this"]
    print_table([*headings, "reads by Redis, each"], *rows)


def idle(site, settings):
    count = max(1000, int(100_000 * settings.scale))
    with start(site, SPEC, "--max-conversations", count + BATCH) as monitor:
        log_in(monitor, range(BATCH))
        before = monitor.memory()
        log_in(monitor, range(BATCH, BATCH + count))
        each = (monitor.memory() - before) / count
        check_out(monitor, range(BATCH), 200)
    print(f"{count:,} idle conversations, each logged in: {each:,.0f} bytes each\n", flush=True)


def made_up(site, settings):
    count = max(1000, int(1_000_000 * settings.scale))
    with start(site, SPEC, "--max-conversations", count // 10) as monitor:
        log_in(monitor, [0])
        check_out(monitor, range(1, count // 5), 409)
        before = monitor.memory()
        check_out(monitor, range(count // 5, count + 1), 409)
        after = monitor.memory()
        check_out(monitor, [0], 200)
    print(
        f"{count:,} made-up keys, with room for {count // 10:,}: {before / 1e6:.1f} MB after a"
        f" fifth, {after / 1e6:.1f} MB at the end. A user who logged in first is still logged in.\n"
    )


ROWS = {"rates": rates, "idle conversations": idle, "made-up keys": made_up}


def run(settings):
    with Site() as site:
        for _, measure in chosen(ROWS, settings):
            measure(site, settings)
