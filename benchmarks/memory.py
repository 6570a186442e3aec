"""Memory

The monitor's resident size, with smtp.pst in front of smtp-sink.
"""

import resource
import time
from contextlib import ExitStack, suppress

from benchmarks.common import MAIL, ask, greet, print_table, smtp_source
from benchmarks.throughput import TEXT, large_body
from tests.support.processes import Monitor, fetch
from tests.support.servers import SmtpSink
from tests.support.sockets import Listener, connect


def open_conversations(monitor, count, upstream):
    fetch(monitor.page + "api/status")
    before = monitor.memory()
    with ExitStack() as stack:
        ends = [greet(stack.enter_context(connect(monitor.port))) for _ in range(count)]
        for end in ends:
            for line in MAIL:
                ask(end, line)
        each = (monitor.memory() - before) / count
        start = time.perf_counter()
        size = len(fetch(monitor.page + "api/status"))
        took = time.perf_counter() - start
    result = (
        f"{each / 1000:.1f} KB each; the page's data is {size // 1000} KB, in {took * 1000:.0f} ms"
    )
    return f"{count:,} open conversations with {upstream}, each sent a mail", result


def proxied_conversations(monitor, scale):
    # Each needs two descriptors.
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1] // 2 - 10
    return open_conversations(monitor, min(int(10_000 * scale), most), "smtp-sink")


def growth(monitor, first, rest):
    first()
    before = monitor.memory()
    rest()
    return f"{before / 1e6:.1f} MB after a tenth, {monitor.memory() / 1e6:.1f} MB at the end"


def one_connection(monitor, scale):
    mails = int(1_000_000 * scale) // 8
    with greet(connect(monitor.port)) as end:

        def send(count):
            for line in MAIL * count:
                ask(end, line)

        result = growth(monitor, lambda: send(mails // 10), lambda: send(mails - mails // 10))
    return f"{mails * 8:,} messages on one connection", result


def many_connections(monitor, scale):
    def tenths(count):
        for _ in range(count):
            smtp_source(monitor.port, int(10_000 * scale), 4, False)

    return f"{int(100_000 * scale):,} connections in turn", growth(
        monitor, lambda: tenths(1), lambda: tenths(9)
    )


def large_mail(monitor, scale):
    before, size = monitor.memory(), max(1, int(300 * scale))
    large_body(monitor.port, size)
    return f"a {size} MB mail", f"peak {(monitor.memory('VmHWM') - before) / 1e6:+.1f} MB"


def stalled_reader():
    with Listener() as listener, Monitor("smtp.pst", listener.port) as monitor:
        before = monitor.memory()
        with connect(monitor.port) as client, listener.accept() as server:
            server.send(b"220\r\n250\r\n250\r\n250\r\n354\r\n")
            client.send(b"HELO a\r\n" + b"".join(MAIL[:3]))
            client.socket.settimeout(2)
            with suppress(TimeoutError):
                for _ in range(300):
                    client.send(TEXT)
            return (
                "a server that stops reading",
                f"peak {(monitor.memory('VmHWM') - before) / 1e6:+.1f} MB",
            )


def run(settings):
    with Monitor("smtp.pst", None, "--web", 0, events=False) as monitor:
        rows = [open_conversations(monitor, int(10_000 * settings.scale), "the embedded server")]
    for measure in (proxied_conversations, one_connection, many_connections, large_mail):
        with (
            SmtpSink() as sink,
            Monitor("smtp.pst", sink.port, "--web", 0, events=False) as monitor,
        ):
            rows.append(measure(monitor, settings.scale))
    print_table(["load", "result"], *rows, stalled_reader())
