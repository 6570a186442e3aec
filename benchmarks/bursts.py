"""False alarms of a latency rate when slow replies come in runs

Seeded. The spec says `[95% within 200ms]`. A reply is as slow as the one before with the repeat
chance, and is otherwise drawn afresh. Delays are medians, from the start, with 30% late.
"""

from itertools import islice
from math import inf
from random import Random
from statistics import median

from benchmarks.common import print_table
from pstwisted import parse_spec
from pstwisted.monitor.policy import Policy

SPEC = parse_spec("S = !Ask().?Reply()[95% within 200ms].S")
REPEATS = (0, 0.3, 0.6)
LATE_SHARES = (0.05, 0.025, 0.01)
REPLIES = 500


def lateness(random, share, repeat):
    is_late = random.random() < share
    while True:
        yield is_late
        if random.random() >= repeat:
            is_late = random.random() < share


def first_warning(point, replies):
    """At which reply it comes."""
    tally = point.new_tally()
    for number, is_late in enumerate(islice(replies, REPLIES), 1):
        point.visit(tally, int(is_late), lambda tally, position: None)
        if tally.suspect(0):
            return number
    return inf


def run(settings):
    runs, rows = max(1, int(100 * settings.scale)), []
    for method in ("sequential", "recent"):
        for confidence in (0.95, 0.99999999):
            (point,) = filter(None, Policy(SPEC, method=method, confidence=confidence).points)
            random = Random(1)

            def warnings(share, repeat, point=point, random=random):
                return [first_warning(point, lateness(random, share, repeat)) for _ in range(runs)]

            delay = median(warnings(0.3, 0))
            for share in LATE_SHARES:
                warned = (sum(at < inf for at in warnings(share, repeat)) for repeat in REPEATS)
                cells = (f"{count / runs:.0%}" for count in warned)
                rows.append([f"`{method}`", confidence, f"{share:.1%}", *cells, f"{delay:.0f}"])
    print(f"Share of {runs} runs of {REPLIES:,} replies that were warned about:\n")
    repeats = (f"repeat chance {repeat}" for repeat in REPEATS)
    print_table(["method", "confidence", "late", *repeats, "delay"], *rows)
