import json
from itertools import product
from random import Random
from statistics import median

from scipy import stats

from pstwisted import BranchTest, parse_spec
from pstwisted.analysis.sensitivity import false_alarms
from pstwisted.language.probability import Probability
from pstwisted.monitor.policy import Policy
from pstwisted.stats.method import FAILS, HOLDS, Tuning
from pstwisted.stats.registry import METHODS
from tests.support.base import Case, json_lines, pstmonitor, reference
from tests.support.choices import CHANGED, SPECIFIED, THREE_WAY, Stream
from tests.support.rig import Rig

COUNTS = [(k, n) for n in (1, 2, 5, 30, 200) for k in range(n + 1)] + [(3, 10**6), (499_000, 10**6)]


def branch_test(method, p, too_seldom=True, too_often=True, **tuning):
    return METHODS[method](Probability(p, too_seldom, too_often), 1, Tuning(**tuning))


def first_alarm(test, visits):
    memory, count = test.new_memory(), 0
    for trials, taken in enumerate(visits, 1):
        count += taken
        if status := test.judge(count, trials, taken, memory):
            return None if status == HOLDS else trials
    return None


class AgainstSciPy(Case):
    def assert_close(self, ours, theirs):
        assert all(abs(a - b) <= 1e-7 * max(b, 1e-3) for a, b in zip(ours, theirs, strict=True))

    def test_normal(self):
        test = branch_test("normal", 0.2, confidence=0.99)
        self.assert_close(test.bounds(30, 100, []), stats.norm.interval(0.99, 0.2, 0.04))

    def test_wilson_and_exact_intervals(self):
        for method, (k, n) in product(("wilson", "exact"), COUNTS):
            theirs = stats.binomtest(k, n).proportion_ci(0.95, method)
            self.assert_close(branch_test(method, 0.3).bounds(k, n, []), theirs)

    def test_exact_decisions(self):
        for p, (k, n) in product((1e-6, 0.01, 0.3, 0.5, 0.999), COUNTS):
            tail = min(stats.binom.cdf(k, n, p), stats.binom.sf(k - 1, n, p))
            assert bool(branch_test("exact", p).judge(k, n, True, [])) == (tail <= 0.025), (p, k, n)

    def test_sequential_is_the_beta_binomial_mixture(self):
        for p, (k, n) in product((0.01, 0.3), COUNTS):
            test = branch_test("sequential", p)
            evidence = stats.betabinom.logpmf(k, n, 1, 1) - stats.binom.logpmf(k, n, p)
            warned = bool(test.judge(k, n, True, []))
            low, high = test.bounds(k, n, [])
            assert warned == (evidence >= 2.9957322) == (not low < p < high), (p, k, n)

    def test_sprt_is_the_likelihood_ratio(self):
        test = branch_test("sprt", 0.3, too_seldom=False, indifference=0.1, miss_rate=0.1)
        for k, n in COUNTS:
            ratio = stats.binom.logpmf(k, n, 0.4) - stats.binom.logpmf(k, n, 0.3)
            expected = FAILS if ratio >= 2.9957322 else HOLDS if ratio <= -2.302585 else 0
            assert test.judge(k, n, True, []) == expected


class EveryMethod(Case):
    def test_one_sided_branches_warn_on_their_side_only(self):
        for method, often in product(METHODS, (True, False)):
            test = branch_test(method, 0.5, too_seldom=not often, too_often=often)
            assert first_alarm(test, [often] * 200), method
            assert not first_alarm(test, [not often] * 200), method

    def test_certainty_warns_only_when_the_impossible_happens(self):
        for method, p in product(METHODS, (0, 1)):
            assert not first_alarm(branch_test(method, p), [bool(p)] * 500), method
            assert first_alarm(branch_test(method, p), [bool(p)] * 5 + [not p]) == 6, method

    def test_each_gives_events_with_bounds(self):
        for method in METHODS:
            rig = Rig("coin", method=method)
            rig.open().client(b"HEADS\n" * 100)
            heads = rig.of("warning", "verdict")[0]
            assert (heads["label"], heads["method"], heads["estimate"]) == ("Heads", method, 1)
            assert heads["low"] < heads["high"]
            assert heads.get("holds", False) is False
            json.dumps(heads, allow_nan=False)

    def test_a_users_own(self):
        class Third(BranchTest):
            def judge(self, count, trials, taken, memory):
                return count == 3

            def bounds(self, count, trials, memory):
                return 0, 1

        rig = Rig("coin", method=Third)
        rig.open().client(b"TAILS\n" * 4)
        changes = [(e["event"], e["index"], e["method"]) for e in rig.of("warning", "retraction")]
        assert changes == [("warning", 3, "Third"), ("retraction", 4, "Third")]


class Promises(Case):
    def test_sequential_rarely_warns_on_compliant_traffic(self):
        for spec in (
            THREE_WAY,
            parse_spec("S = +{ !A()[0.99].S, !B()[0.01].&{ ?C()[*,0.5].S, ?D().S } }"),
        ):
            assert false_alarms(Policy(spec, method="sequential"), 600, 500, 1) <= 0.05 * 600

    def test_sequential_sees_a_change_quickly(self):
        random = Random(1)
        delays = [Stream("sequential", random).until_alarm(CHANGED, 1000) for _ in range(301)]
        assert median(delays) <= 15

    def test_drift_sees_a_late_change_and_the_return(self):
        random, delays = Random(1), []
        for _ in range(21):
            stream = Stream("drift", random)
            assert stream.alarms_in(SPECIFIED, 10_000) <= 1
            delays.append(stream.until_alarm(CHANGED, 1000))
            stream.alarms_in(CHANGED, 200)
            assert stream.until_clear(SPECIFIED, 5000)
        assert median(delays) <= 50

    def test_sprt_keeps_its_error_rates(self):
        random, test = Random(1), branch_test("sprt", 0.3, indifference=0.1)

        def rejected(p):
            visits = lambda: (random.random() < p for _ in range(100_000))  # noqa: E731
            return sum(bool(first_alarm(test, visits())) for _ in range(2000)) / 2000

        assert rejected(0.3) <= 0.05
        assert min(rejected(0.2), rejected(0.4)) >= 0.95

    def test_a_verdict_is_final(self):
        rig = Rig("coin", method="sprt")
        rig.open().client(b"HEADS\nTAILS\n" * 400, b"HEADS\n" * 2000)
        verdicts = sorted((e["label"], e["holds"]) for e in rig.of("verdict"))
        assert verdicts == [("Heads", True), ("Tails", True)]


class TheOriginal(Case):
    def test_replay_reproduces_its_verdicts(self):
        cases = json_lines(reference() / "verdicts.jsonl")
        assert cases
        for number, case in enumerate(cases):
            trace = self.trace(
                {
                    "session": "s",
                    "from": "client" if label in ("Guess", "Help", "Quit") else "server",
                    "label": label,
                }
                for label in case["labels"].split()
            )
            events = self.directory / f"{number}.jsonl"
            flags = ["--method", case["method"], "--z", case["z"], "--events", events]
            assert pstmonitor("replay", reference() / case["spec"], trace, *flags).status == 0
            ours = [event for event in json_lines(events) if "count" in event]
            for got, expected in zip(ours, case["events"], strict=True):
                for key, value in expected.items():
                    assert got[key] == value or abs(got[key] - value) < 1e-5, (case["name"], got)
