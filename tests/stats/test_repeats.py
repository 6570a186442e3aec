"""The bracket ``repeats``, and the methods under it."""

from random import Random
from unittest import TestCase

from pstwisted import parse_spec
from pstwisted.language.source import SpecError
from pstwisted.monitor.policy import Policy
from pstwisted.stats.method import BranchTest
from pstwisted.stats.registry import METHODS
from pstwisted.stores.redisstore import require_shareable

CHOICE = "S = +{{ !A()[{}]{}.S, !B()[0.8].S }}"


def stated(text):
    return [branch.probability._repeats for branch in parse_spec(text).checked]


def point(bracket, method="recent", rate="0.2"):
    return Policy(parse_spec(CHOICE.format(rate, bracket)), method=method).points[0]


def warns(choice, random, rate, repeats, visits):
    tally, is_a = choice.new_tally(), random.random() < rate
    for _ in range(visits):
        choice.visit(tally, int(not is_a), lambda *_: None)
        if tally.is_suspect:
            return True
        is_a = is_a if random.random() < repeats else random.random() < rate
    return False


class Bracket(TestCase):
    def test_other_branches_take_the_largest_unless_they_state_their_own(self):
        text = "S = +{ !A()[repeats .4][0.2].S, !B()[0.1].S, !C()[0.7][repeats 0].S }"
        assert stated(text) == [0.4, 0.4, 0]

    def test_it_goes_with_the_rate_before_it(self):
        assert stated("S = +{ !A()[0.2][95% within 1s][repeats 0.6].S, !B().S }") == [0, 0.6]

    def test_a_payload_may_have_the_name(self):
        assert parse_spec("S = !A(repeats: Int)[repeats -1 > 0]").branches[0].assertion
        assert parse_spec("S = !A(repeats: Bool)[repeats]").branches[0].assertion

    def test_errors_have_a_place_and_a_fix(self):
        for brackets, fix in {
            "[0.2][repeats 40%]": "write [repeats 0.4]",
            "[0.2][repeats 0,4]": "write [repeats 0.4]",
            "[0.2][repeats]": "as [repeats 0.4]",
            "[0.2][repeats 1]": "between 0 and 0.99",
            "[*][repeats 0.4]": "needs a rate",
            "[0.2][repeats 0.4][repeats 0.3]": "remove this one",
        }.items():
            with self.assertRaises(SpecError) as caught:
                parse_spec(f"S = +{{\n!A(){brackets}.S, !B().S }}")
            assert fix in str(caught.exception)
            assert f":2:{5 + brackets.rindex('[')}" in str(caught.exception)


class Methods(TestCase):
    def test_honest_bursts_seldom_warn(self):
        for method in ("recent", "sequential"):
            random, plain, bursty = Random(1), point("", method), point("[repeats 0.6]", method)
            assert sum(warns(plain, random, 0.2, 0.6, 200) for _ in range(60)) > 12
            assert sum(warns(bursty, random, 0.2, 0.6, 200) for _ in range(60)) <= 3

    def test_every_method_waits_longer_and_still_warns(self):
        for method in METHODS:
            for rate in ("0.2", "0.1..0.3"):
                lengths = []
                for choice in (point("", method, rate), point("[repeats 0.9]", method, rate)):
                    tally = choice.new_tally()
                    while not tally.suspect(0) and tally.trials < 2000:
                        choice.visit(tally, 0, lambda *_: None)
                        low, high = choice.bounds(tally, 0)
                        assert low <= high, method
                    lengths.append(tally.trials)
                assert lengths[0] < lengths[1] < 2000, method

    def test_a_method_that_cannot_says_so(self):
        class Mine(BranchTest):
            pass

        with self.assertRaises(SpecError) as caught:
            point("[repeats 0.4]", Mine)
        assert "the method Mine cannot allow for repeats" in str(caught.exception)

    def test_stored_counts_stay_and_are_judged_again(self):
        plain, bursty = point(""), point("[repeats 0.4]")
        assert plain.key == bursty.key and plain.rules != bursty.rules
        assert plain.rules == point("[repeats 0]").rules

    def test_counts_may_come_in_batches_as_through_redis(self):
        for method in ("recent", "sequential"):
            spec = parse_spec(CHOICE.format("0.1..0.3", "[repeats 0.6]"))
            policy = Policy(spec, method=method, scope="client")
            require_shareable(policy)
            choice = policy.points[0]
            for counts, is_suspect in (([12, 0], False), ([120, 20], True)):
                tally = choice.new_tally()
                tally.counts, tally.trials = counts, sum(counts)
                choice.judge(tally, 0, lambda *_: None)
                assert tally.suspect(0) == is_suspect, method
