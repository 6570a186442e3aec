"""False alarms and delays of each method

Seeded. The choice is 0.2/0.3/0.5, and a change is to 0.6/0.15/0.25. Delays are medians.
"""

import time
from math import inf
from random import Random
from statistics import median

from benchmarks.common import print_table
from pstwisted import load_spec
from pstwisted.analysis.sensitivity import false_alarms
from pstwisted.monitor.policy import Policy
from pstwisted.stats.registry import METHODS
from tests.support.choices import CHANGED, SPECIFIED, Stream

GIVE_UP = 20_000


def delay(method, random, runs, compliant):
    delays, alarms = [], 0
    for _ in range(runs):
        stream = Stream(method, random)
        alarms += stream.alarms_in(SPECIFIED, compliant)
        delays.append(stream.until_alarm(CHANGED, GIVE_UP) or inf)
    middle = median(delays)
    return "never" if middle == inf else f"{middle:,.0f}", alarms


def run(settings):
    def runs(count):
        return max(1, int(count * settings.scale))

    rows = []
    for method in METHODS:
        random = Random(1)
        games = false_alarms(Policy(load_spec("game"), method=method), runs(10_000), 1000, 1)
        long = sum(
            bool(Stream(method, random).until_alarm(SPECIFIED, 10_000)) for _ in range(runs(1000))
        )
        delays = [
            delay(method, random, runs(1001), 0)[0],
            delay(method, random, runs(101), 10_000)[0],
        ]
        streams = [Stream(method, random) for _ in range(200)]
        start = time.process_time()
        for stream in streams:
            stream.alarms_in(SPECIFIED, 100)
        cost = (time.process_time() - start) / len(streams) / 100 * 1e6
        rates = [f"{games / runs(10_000):.1%}", f"{long / runs(1000):.1%}"]
        rows.append([f"`{method}`", *rates, *delays, f"{cost:.0f}"])
    print_table(
        [
            "method",
            "games warned",
            "runs of 10,000 warned",
            "delay from the start",
            "delay after 10,000",
            "µs a visit",
        ],
        *rows,
    )
    for method in ("drift", "recent"):
        late, alarms = delay(method, Random(1), runs(21), 1_000_000)
        print(f"{method} after a million visits: delay {late}")
        print(f"its false alarms in those {runs(21)} million visits: {alarms}")
