"""Workers and Redis

smtp-source to smtp-sink, 100 at once, one mail each; medians of five interleaved rounds.
"""

from contextlib import ExitStack
from statistics import median

from benchmarks.common import print_table, smtp_source
from tests.support.processes import Monitor
from tests.support.servers import Redis, SmtpSink


def run(settings):
    mails = int(5000 * settings.scale)
    with ExitStack() as stack:
        sink, redis = stack.enter_context(SmtpSink()), stack.enter_context(Redis())
        monitors = {
            f"--workers {workers}{' --redis' * shared}": stack.enter_context(
                Monitor(
                    *(
                        "smtp.pst",
                        sink.port,
                        "--quiet",
                        "--method",
                        "sequential",
                        "--workers",
                        workers,
                    ),
                    *["--scope", "client", "--redis", redis.url] * shared,
                    events=False,
                )
            )
            for shared in (False, True)
            for workers in (1, 2)
        }

        def measure(monitor, reuse):
            before = monitor.cpu()
            rate = smtp_source(monitor.port, mails, 100, reuse)
            return rate, (monitor.cpu() - before) / mails * 1e6

        rounds = [
            {n: (*measure(m, False), *measure(m, True)) for n, m in monitors.items()}
            for _ in range(5)
        ]
    medians = {name: [median(r[name][at] for r in rounds) for at in range(4)] for name in monitors}
    base = medians["--workers 1"][0]
    print_table(
        [
            "flags",
            "mails/s",
            "ratio",
            "CPU a mail, µs",
            "mails/s, lasting connections",
            "CPU a mail, µs",
        ],
        *(
            [
                f"`{name}`",
                f"{rate:,.0f}",
                f"{rate / base:.2f}",
                f"{cpu:.0f}",
                f"{lasting:,.0f}",
                f"{less:.0f}",
            ]
            for name, (rate, cpu, lasting, less) in medians.items()
        ),
    )
