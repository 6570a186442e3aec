"""The figure in a warning, retraction or verdict lies on the side that its sentence says."""

import json
import re
from itertools import product
from math import sqrt
from random import Random

from pstwisted import parse_spec
from pstwisted.monitor.branchevents import branch_event
from pstwisted.monitor.events import is_alarm
from pstwisted.monitor.policy import Policy
from pstwisted.stats.registry import METHODS
from pstwisted.stores.sharedtally import SharedTally
from tests.support.base import Case

#: Each with the rates that it permits.
BRACKETS = {
    "[0.3]": (0.3, 0.3),
    "[*,0.2]": (0, 0.2),
    "[0.9,*]": (0.9, 1),
    "[0.1..0.4]": (0.1, 0.4),
    "[0.3][repeats 0.4]": (0.3, 0.3),
    "[0.2..0.4][repeats 0.4]": (0.2, 0.4),
    "[0]": (0, 0),
}
FIGURE = re.compile(r"at S: (\d+) of (the last )?(\d+) \((\S+)\), (.*?)specified ")


class Run:
    """Visits to one choice, where 1 takes the checked branch, and the events that they cause."""

    def __init__(self, method, bracket, scope="session"):
        spec = parse_spec(f"S = +{{ !B().S, !A(){bracket}.S }}")
        self.policy = Policy(spec, method=method, scope=scope)
        (self.point,) = self.policy.points
        self.tally, self.taken, self.events = self.point.new_tally(), [], []

    def event(self, tally, at=1):
        return branch_event(self.policy, self.point, tally, at, "192.0.2.1", session="s", index=0)

    def report(self, tally, at):
        self.events.append(self.event(tally, at))

    def visit(self, visits):
        for taken in map(int, visits):
            self.taken.append(taken)
            self.point.visit(self.tally, taken, self.report)
        return self

    def share(self):
        new = self.tally
        self.tally = SharedTally(0, new.counts, new.statuses, new.memories, new.rules)

    def batch(self, visits):
        """Judge them at once and on a copy, as after an exchange with Redis."""
        self.taken += visits
        ones = sum(self.taken)
        self.tally.add_shares({"m": f"{len(self.taken) - ones},{ones}"})
        self.tally.unjudged = (self.point, visits[-1], self.report)
        if judged := self.tally.with_unjudged():
            self.tally.take(judged[0])
            for report in judged[1]:
                report()

    def restart(self):
        saved, self.tally = json.dumps(self.point.saved(self.tally)), self.point.new_tally()
        self.point.restore(self.tally, self.point.labels, self.point.rules, json.loads(saved))
        return self


def phases(random):
    for _ in range(6):
        rate = random.choice((0, 0.05, 0.2, 0.3, 0.3, 0.5, 0.95, 1))
        yield [int(random.random() < rate) for _ in range(random.choice((5, 40, 300)))]


class Generated(Case):
    def check(self, run, event, low, high):
        """The result says whether the sentence has counts for its verdict."""
        text, taken = event.describe(), run.taken[: event.trials]
        assert f"specified {low:g}{'' if low == high else f' to {high:g}'} (" in text
        overall = f"; over all visits, {sum(taken)} of {len(taken)} ("
        if not (found := FIGURE.search(text)):
            assert overall in text and event.recent_rate is None, text
            if lately := re.search(r"lately at a rate of (\S+) to (\S+),", text):
                often = "too often" in text
                assert float(lately[1]) > high if often else float(lately[2]) < low, text
            else:
                assert ("judged earlier" if is_alarm(event) else "no recent sign") in text
            return False
        count, visits, rate, words = int(found[1]), int(found[3]), float(found[4]), found[5]
        assert count == sum(taken[-visits:]) and abs(rate - count / visits) < 0.001, text
        assert bool(found[2]) == (visits < len(taken)) == (overall in text), text
        if event.method in ("recent", "drift"):
            assert (event.recent_count, event.recent_trials) == (count, visits)
            assert event.to_json()["recent_rate"] == count / visits
        if "too often" in text or "no longer below" in words:
            assert rate > high, text
        elif "too seldom" in text or "no longer above" in words:
            assert rate < low, text
        elif "close enough" in words:
            edge = min(max(rate, low), high)
            spread = sqrt(edge * (1 - edge) / visits) * (1.6 if "repeats" in run.bracket else 1)
            assert abs(rate - edge) <= 5 * spread + 0.05, text
        else:
            assert low <= rate <= high, text
        return True

    def runs(self, methods, scope="session"):
        for method, bracket, seed in product(methods, BRACKETS, range(4)):
            run = Run(method, bracket, scope)
            run.bracket = bracket
            yield run, Random(f"{method}{bracket}{seed}"), BRACKETS[bracket]

    def test_every_method_gives_counts_on_the_side_that_it_says(self):
        seen = set()
        for run, random, permitted in self.runs(METHODS):
            for visits in phases(random):
                if run.visit(visits).tally.suspect(1):
                    self.check(run, run.event(run.tally), *permitted)
            for event in run.events:
                assert self.check(run, event, *permitted), event
                seen.add((event.method, is_alarm(event)))
        assert seen == set(product(METHODS, (True, False)))

    def test_in_batches(self):
        counted = []
        for run, random, permitted in self.runs(("recent", "sequential", "sprt"), "client"):
            run.share()
            for visits in phases(random):
                size = random.choice((1, 7, 100))
                for at in range(0, len(visits), size):
                    run.batch(visits[at : at + size])
            counted += [self.check(run, event, *permitted) for event in run.events]
        assert sum(counted) > 0.9 * len(counted) > 100

    def test_over_restarts_the_same_events_come(self):
        for run, random, permitted in self.runs(("recent", "drift"), "client"):
            for visits in phases(random):
                if run.visit(visits).restart().tally.suspect(1):
                    self.check(run, run.event(run.tally), *permitted)
            for event in run.events:
                self.check(run, event, *permitted)
            unbroken = Run(run.policy.method.name, run.bracket).visit(run.taken)
            assert [e.trials for e in run.events] == [e.trials for e in unbroken.events]


class Examples(Case):
    def test_a_late_change_and_the_return(self):
        run = Run("recent", "[*,0.2]").visit("00001" * 2000 + "0" + "1" * 16 + "0" * 30)
        warning, retraction = (event.describe() for event in run.events)
        assert re.search(r"too often at S: 1\d of the last 1\d \(.*over all visits", warning)
        assert re.search(r"again at S: 0 of the last \d+ \(0\), specified 0 to 0.2 ", retraction)

    def test_a_second_warning_does_not_rest_on_the_first(self):
        run = Run("recent", "[*,0.2]").visit("1" * 300 + "0" * 40 + "1" * 20)
        assert run.events[2].recent_trials < 20 and run.events[2].recent_rate == 1

    def test_a_restored_warning_gives_the_rates_that_its_method_believes(self):
        run = Run("recent", "[*,0.2]").visit("0" * 500 + "1" * 20).restart()
        assert run.event(run.tally).describe() == (
            "warning: the client chooses A too often at S: lately at a rate of 0.839 to 1, "
            "specified 0 to 0.2 (recent, per session); over all visits, 20 of 520 (0.0385)"
        )

    def test_rounding_does_not_hide_the_difference(self):
        run = Run("normal", "[0.2]")
        run.tally.trials, run.tally.counts = 10_000_000, [7_996_000, 2_004_000]
        assert "(0.2004), specified 0.2 " in run.visit("1").events[0].describe()

    def test_few_earlier_counts_are_kept(self):
        run = Run("drift", "[0.2]").visit("00001" * 10_000)
        assert len(run.tally._earlier._rows) < 3 * 100
