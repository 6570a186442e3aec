"""False alarms when choices and slow replies come in runs, and when clients differ

Seeded. The spec says `[95% within 200ms]`. A reply is as slow as the one before with the repeat
chance, and is otherwise drawn afresh. Delays are medians, from the start, with 30% late.
Then `learn` fits a choice of 0.2 to such traffic. Rates "differ by" a standard deviation.
"""

from itertools import chain, islice
from math import inf
from random import Random
from statistics import median

from benchmarks.common import print_table
from pstwisted import parse_spec
from pstwisted.learning.draft import Draft
from pstwisted.learning.refit import refit
from pstwisted.monitor.policy import Policy
from pstwisted.traffic.spread import Spread
from pstwisted.traffic.trace import Record

LATENCY = "S = !Ask().?Reply()[95% within 200ms][repeats {}].S"
CHOICE = parse_spec("method recent\nS = +{ !B().S, !A().S }")
REPEATS = (0, 0.3, 0.6)
LATE_SHARES = (0.05, 0.01)
REPLIES = 500


def lateness(random, share, repeat):
    is_late = random.random() < share
    while True:
        yield is_late
        if random.random() >= repeat:
            is_late = random.random() < share


def first_warning(point, replies, most=REPLIES):
    """At which reply it comes."""
    tally = point.new_tally()
    for number, is_late in enumerate(islice(replies, most), 1):
        point.visit(tally, int(is_late), lambda tally, position: None)
        if tally.is_suspect:
            return number
    return inf


def fitted(conversations):
    """The choice point, and A's brackets. A conversation is its pool and whether it took A."""
    totals, spread = [0, 0], Spread()
    for number, (pool, visits) in enumerate(conversations):
        for is_a in visits:
            totals[is_a] += 1
            spread.add(str(number), CHOICE.branches[is_a], pool)
    text, _ = refit(CHOICE, totals, spread)
    return learnt(text)


def drafted(conversations):
    draft = Draft("the traffic")
    for number, (_, visits) in enumerate(conversations):
        for is_a in visits:
            draft.add(Record(0, str(number), "client", "BA"[is_a], {}))
    return learnt(draft.written([])[0])


def learnt(text):
    (point,) = filter(None, Policy(parse_spec(text)).points)
    assert point.labels[:2] == ["B", "A"]
    return point, f"`{text.partition('!A()')[2].partition('].')[0]}]`"


def learnt_row(repeat, is_draft, runs, seed=1):
    random = Random(seed)
    traffic = ((None, islice(lateness(random, 0.2, repeat), 100)) for _ in range(200))
    point, brackets = (drafted if is_draft else fitted)(traffic)
    honest, changed = (
        [first_warning(point, lateness(random, share, repeat), 600) for _ in range(runs)]
        for share in (0.2, 0.6)
    )
    return brackets, f"{sum(at < inf for at in honest) / runs:.1%}", f"{median(changed):.0f}"


def pooled_row(between, within, runs):
    random = Random(1)

    def near(rate, deviation):
        size = max(rate * (1 - rate) / deviation**2 - 1, 1) if deviation else 0
        return random.betavariate(rate * size, (1 - rate) * size) if size else rate

    def client():
        rate = near(0.2, between)
        return [islice(lateness(random, near(rate, within), 0), 50) for _ in range(10)]

    point, brackets = fitted((str(pool), each) for pool in range(100) for each in client())
    warned = sum(first_warning(point, chain(*client())) < inf for _ in range(runs))
    return brackets, f"{warned / runs:.1%}"


def run(settings):
    runs, rows = max(1, int(100 * settings.scale)), []
    for method in ("sequential", "recent"):
        for stated in REPEATS:
            (point,) = filter(
                None, Policy(parse_spec(LATENCY.format(stated)), method=method).points
            )
            random = Random(1)

            def warnings(share, repeat, point=point, random=random):
                return [first_warning(point, lateness(random, share, repeat)) for _ in range(runs)]

            delay = median(warnings(0.3, stated))
            for share in LATE_SHARES:
                warned = (sum(at < inf for at in warnings(share, repeat)) for repeat in REPEATS)
                cells = (f"{count / runs:.0%}" for count in warned)
                rows.append([f"`{method}`", stated, f"{share:.1%}", *cells, f"{delay:.0f}"])
    print(f"Share of {runs} runs of {REPLIES:,} replies that were warned about:\n")
    repeats = (f"repeat chance {repeat}" for repeat in REPEATS)
    print_table(["method", "stated", "late", *repeats, "delay"], *rows)
    print(f"\nFitted to 200 conversations of 100 visits; {2 * runs} runs of 600 visits:\n")
    rows = [
        [repeat, kind, *learnt_row(repeat, kind == "draft", 2 * runs)]
        for repeat in (0, 0.3, 0.4)
        for kind in ("fit", "draft")
    ]
    print_table(["repeat chance", "spec", "learnt", "warned", "visits to see 0.6"], *rows)
    print(f"\nFitted under scope client; {2 * runs} clients with 10 conversations of 50 visits:\n")
    rows = [[*each, *pooled_row(*each, 2 * runs)] for each in ((0, 0.1), (0.05, 0.1), (0.1, 0))]
    print_table(["clients differ by", "conversations differ by", "learnt", "warned"], *rows)
