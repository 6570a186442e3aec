"""What ``learn`` makes of choices that come in runs, and of pools."""

from random import Random

from pstwisted import parse_spec
from tests.support.base import Case, pstmonitor

SPEC = "method recent\nS = +{ !A().S, !B().S }\n"


def records(repeats, rates=(0.2,), conversations=60, visits=60):
    random = Random(1)
    for number in range(conversations):
        label, client = None, f"192.0.2.{number // 4}"
        for _ in range(visits):
            if label is None or random.random() >= repeats:
                label = "AB"[random.random() >= rates[number % len(rates)]]
            yield {"session": f"s{number}", "client": client, "from": "client", "label": label}


class Bursts(Case):
    def learn(self, trace, spec, *flags):
        given = ("--spec", self.file("s.pst", spec)) if spec else ()
        return pstmonitor("learn", trace, *given, *flags).out

    def rate(self, text):
        return next(b.probability for b in parse_spec(text).branches if b.label == "A")

    def test_a_fit_states_repeats_and_not_a_range(self):
        trace = self.trace(records(0.4))
        text = self.learn(trace, SPEC)
        assert 0.34 < self.rate(text)._repeats < 0.46 and not self.rate(text).span
        assert self.learn(trace, text) == text

    def test_repeats_of_0_are_written_only_where_they_mean_something(self):
        def trace(labels):
            return self.trace({"session": "s", "from": "client", "label": x} for x in labels)

        old = "method recent\nS = +{ !A()[0.2][repeats 0.4].S, !B()[0.8].S }\n"
        assert "repeats" not in self.learn(trace("ABBBB" * 100), old)
        three = SPEC.replace("!B().S", "!B().S, !C().S")
        text = self.learn(trace("AAAAACAAAAABBBBBCBBBBB" * 50), three)
        a, _, c = (branch.probability._repeats for branch in parse_spec(text).branches)
        assert a > 0.4 and c == 0 and text.count("[repeats 0]") == 1

    def test_a_draft_states_them(self):
        trace = self.trace(
            {**each, "from": party, "label": label}
            for each in records(0.4)
            for party, label in (("client", each["label"]), ("server", "Ok"))
        )
        text = self.learn(trace, None, "--scope", "client")
        spec = parse_spec(text)
        assert spec.directives.scope == "client"
        assert text.count("!A()") == 1 and 0.34 < self.rate(text)._repeats < 0.46

    def test_a_draft_keeps_states_that_differ_otherwise(self):
        def alternating():
            for number, each in enumerate(records(0, (0.15,))):
                yield {**each, "label": "AB"[(each["label"] == "A") ^ (number % 2)]}

        assert self.learn(self.trace(alternating()), None).count("!A()") > 1

    def test_rates_that_differ_are_no_repeats(self):
        assert "repeats" not in self.learn(self.trace(records(0, (0.1, 0.5))), SPEC)

    def test_a_pool_has_room_for_each_of_its_conversations(self):
        text = self.learn(self.trace(records(0, (0.1, 0.3))), SPEC, "--scope", "client")
        low, high = self.rate(text).span
        assert low < 0.1 and high > 0.3 and text.startswith("scope client\n")

    def test_a_range_of_all_rates_is_not_written(self):
        text = self.learn(self.trace(records(0, (0, 1), visits=5)), SPEC)
        assert text == SPEC

    def test_a_draft_says_once_that_data_is_lacking(self):
        text = self.learn(self.trace(records(0, (0.5,), 8, 2)), None)
        assert text.count("too little data") == 1
