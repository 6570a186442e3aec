import json
from collections import Counter
from itertools import islice
from math import isclose
from random import Random

import numpy

from pstwisted import load_spec, parse_spec
from pstwisted.analysis.analyze import Analysis
from pstwisted.analysis.chain import probabilities, walk
from pstwisted.analysis.visits import Chain
from tests.support.base import Case, pstmonitor
from tests.support.rig import simulated_trace


class Analysing(Case):
    def analysis(self, *arguments):
        return json.loads(pstmonitor("analyze", "--json", *arguments).out)

    def test_the_game(self):
        found = self.analysis("game")
        assert found["ends"] == {"value": 1} and found["reaches"]["Help"] == {"value": 0.8}
        assert found["expected"]["parties"] == {"client": {"value": 20}, "server": {"value": 19}}
        assert "client messages        20\n" in pstmonitor("analyze", "game").out

    def test_a_chain_that_may_never_end(self):
        spec = self.file(
            "s.pst",
            "S = +{ !A()[0.5].S, !B()[0.2], !C()[0.3].T, !D()[0].U }\nT = !E().?F().T\nU = !G().U",
        )
        found = self.analysis(spec)
        assert found["ends"]["value"] == 0.4 and found["reaches"]["F"]["value"] == 0.6
        numbers = {
            label: estimate["value"] for label, estimate in found["expected"]["labels"].items()
        }
        assert numbers == {"A": 1, "B": 0.4, "C": 0.6, "D": 0, "E": None, "F": None, "G": 0}

    def test_against_a_dense_solution(self):
        spec = load_spec("smtp")
        weights, size = [probabilities(state) for state in spec.states], len(spec.states)
        steps = numpy.zeros((size, size + 1))
        for branch in spec.branches:
            steps[branch.state.id, branch.next.id] += weights[branch.state.id][branch.position]
        dense = numpy.linalg.inv(numpy.eye(size) - steps[:, :size])[0]
        assert numpy.allclose(Chain(spec, weights, None).visits, dense)

    def test_the_chance_of_a_label_is_that_of_the_chain_cut_there(self):
        for seed in range(60):
            random, lines = Random(seed), []
            for number in range(30):
                onward = (
                    range(number // 10 * 10, number // 10 * 10 + 10) if number > 9 else range(31)
                )
                labels = random.sample(range(35), random.randint(1, 3))
                branches = (f"!L{label}().S{random.choice(onward)}" for label in labels)
                lines.append(f"S{number} = +{{ {', '.join(branches)} }}")
            spec = parse_spec("\n".join([*lines, "S30 = end"]))
            weights = [probabilities(state) for state in spec.states]
            chain = Chain(spec, weights, None)
            for label in spec.labels:
                branches = [branch for branch in spec.branches if branch.label == label]
                cut = Chain(spec, weights, None, label).flow(branches)
                assert abs(chain.chance(branches) - cut) < 1e-9, (seed, label)

    def test_a_trace_gives_intervals(self):
        found = self.analysis("game", self.trace(records := list(simulated_trace("game", 300))))
        client = found["expected"]["parties"]["client"]
        assert isclose(client["value"], sum(r["from"] == "client" for r in records) / 300)
        assert 16 < client["low"] < client["value"] < client["high"] < 24

    def test_the_intervals_cover_the_truth(self):
        spec, random, covered = load_spec("game"), Random(1), Counter()
        analysis, weights = (
            Analysis(spec, "client"),
            [probabilities(state) for state in spec.states],
        )
        truth = analysis.as_specified()
        for _ in range(200):
            taken = Counter(
                b.id for _ in range(50) for b in islice(walk(spec, random, weights), 10_000)
            )
            found = analysis.as_observed([taken[b.id] for b in spec.branches], {}, 0.95, draws=199)
            covered.update(
                q for q, e in found.items() if e.low - 1e-9 <= truth[q].value <= e.high + 1e-9
            )
        # Three standard errors below 95% of 200.
        assert min(covered[quantity] for quantity in truth) >= 181, covered
        assert covered["party", "client"] < 200


class Checking(Case):
    def test_the_shortest_runs(self):
        out = pstmonitor("check", "smtp").out
        assert "MailFrom[*,0.5]  at Ready     taken 4 times in a row\n" in out
        assert "RcptTo[*,0.6]    at Envelope  taken 6 times in a row\n" in out

    def test_a_run_that_one_conversation_cannot_make(self):
        out = pstmonitor("check", self.file("s.pst", "S = +{ !A()[*,0.5], !B() }")).out
        assert "taken 4 times in a row (only under a pooled --scope)" in out

    def test_simulated_false_alarms(self):
        def rate(*flags):
            out = pstmonitor("check", "game", "--simulate", 3000, *flags).out
            return float(out.partition("False alarms: ")[2].partition("%")[0])

        assert 50 < rate() < 56 and rate("--method", "sequential") < 5
