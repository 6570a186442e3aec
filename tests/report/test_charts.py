from pstwisted.report.charts import Charts
from tests.support.base import Case
from tests.support.rig import Rig

SPEC = "role client\nLogin = !Try().&{ ?No()[*,0.1].Login, ?Yes().Login }"
GOOD, BAD = "C: TRY\nS: YES", "C: TRY\nS: NO"


class Following(Case):
    def start(self, scope="client", method="recent"):
        self.rig = Rig(f"scope {scope}\nmethod {method}\n{SPEC}")
        self.charts = Charts(self.rig.factory, self.rig.clock.seconds)
        self.honest, self.guesser = self.rig.open("10.0.0.1"), self.rig.open("10.0.0.2")

    def chart(self):
        self.rig.factory.catch_up()
        assert not self.rig.factory.bus.dropped
        (chart,) = self.charts.read().values()
        return chart

    def guess(self, good=20, bad=12):
        for script in [GOOD] * good + [BAD] * bad:
            self.honest.talk(GOOD), self.guesser.talk(script)
            self.rig.factory.catch_up()

    def test_a_chart_that_turns_to_a_suspect_is_as_if_it_had_always_followed_it(self):
        for scope in ("client", "session"):
            for method in ("recent", "drift", "wilson", "sequential"):
                self.start(scope, method)
                for script in [GOOD] * 20 + [BAD] * 12:
                    self.guesser.talk(script)
                expected = self.chart()["points"]
                self.start(scope, method)
                self.guess()
                assert self.chart()["points"] == expected, (scope, method)
                assert len(expected) == 32 and expected[-1][-1] and not expected[20][-1]

    def test_the_visits_that_a_warning_rests_on_are_given(self):
        self.start()
        self.guess()
        recent = self.chart()["recent"]
        assert 10 <= recent["count"] <= 12 and recent["count"] >= 0.8 * recent["trials"]

    def test_it_stays_with_a_silent_suspect_until_its_counts_are_forgotten(self):
        self.start()
        self.guess()
        self.rig.clock.advance(10)
        self.honest.talk(GOOD)
        assert self.chart()["pool"] == "10.0.0.2"
        del self.rig.factory.policy.store.pools["10.0.0.2"]
        self.rig.clock.advance(10)
        self.honest.talk(GOOD)
        chart = self.chart()
        assert chart["pool"] == "10.0.0.1"
        assert [point[0] for point in chart["points"]] == [*range(1, 35)]

    def test_counts_that_were_forgotten_are_not_drawn(self):
        self.start()
        self.guess(20, 0)
        del self.rig.factory.policy.store.pools["10.0.0.2"]
        self.guess(0, 8)
        assert [point[:2] for point in self.chart()["points"]] == [[n, 1] for n in range(1, 9)]

    def test_the_past_is_bounded(self):
        self.start()
        self.honest.talk(GOOD).rig.factory.catch_up()
        for script in [GOOD] * 5200 + [BAD] * 30:
            self.guesser.talk(script)
        points = self.chart()["points"]
        assert len(points) <= 161 and 200 < points[0][0] < 300 and points[-1][0] == 5230
