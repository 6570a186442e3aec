"""A test that is valid for ever, and as quick after a million visits as after ten thousand.

For each rival rate it keeps ``R = (R + w(t)) * L``, where ``L`` is the visit's likelihood ratio and
the weights ``w(t) = 1/log2(t+1) - 1/log2(t+2)`` add up to 1. So a little is bet, at every visit, on
a change having begun just then. While the specified probability holds, the mean of the ``R``s plus
the unspent weight is a martingale of mean 1. By Ville's inequality it ever reaches 1/a with
probability at most a, and each checked branch gets an equal share of the error budget.

While a warning stands, the best rival is believed, and every other rate has a CUSUM against it.
The specified rate winning that race is the retraction, after which the bets start from nothing.

With repeats, each ``L`` is discounted; see `pstwisted.stats.bursts`.

Visits may come in batches, since only the change in the counts is used.
"""

from math import exp, log, log2, sqrt

from pstwisted.stats.bursts import fair_logs, inflation
from pstwisted.stats.method import BranchTest
from pstwisted.stats.numerics import nearest_rates, safe_log
from pstwisted.stats.wilson import wilson_interval

_ODDS_RATIOS = (1.3, 2.0, 4.0, 10.0, 50.0)
#: A return should show in about so many visits. The evidence asked for it stays within these.
_RETURN, _LEAST_EVIDENCE, _MOST_EVIDENCE = 100, 5.0, 20.0
_LARGEST = 600.0
#: In ``memory``, after a score for each rate.
_BELIEVED, _COUNT, _TRIALS = -3, -2, -1


class Recent(BranchTest):
    takes_batches = is_interval = _allows_repeats = _judges_lately = True

    def prepare(self) -> None:
        p, scale = self.p, inflation(self._repeats)
        self.rates = [p, *self.rivals(_ODDS_RATIOS)]
        #: For each rate, the log of its likelihood ratio to p: of taking the branch, and of not.
        self.logs = [
            ((safe_log(q) - safe_log(p)) / scale, (safe_log(1 - q) - safe_log(1 - p)) / scale)
            for q in self.rates
        ]
        self.payoffs = [fair_logs(*pair, p, self._repeats) for pair in self.logs[1:]]
        self.ratios = [[exp(min(pair[side], _LARGEST)) for pair in self.payoffs] for side in (1, 0)]
        self.threshold = self.branches / self.tuning.alpha

    def new_memory(self) -> list[float]:
        return [0.0] * (len(self.rates) + 3)

    def judge(self, count: int, trials: int, taken: bool, memory: list[float]) -> int:
        before = memory[_TRIALS]
        hits, visits = count - memory[_COUNT], trials - before
        memory[_COUNT], memory[_TRIALS] = count, trials
        if not 0 <= hits <= visits > 0 or len(self.rates) == 1:
            return memory[_BELIEVED] != 0
        if memory[_BELIEVED]:
            return self._follow(hits, visits - hits, memory)
        unspent = 1 / log2(trials + 2)
        weight = 1 / log2(before + 2) - unspent
        if visits == 1:
            ratios = self.ratios[hits > 0]
        else:
            gains = (hits * hit + (visits - hits) * miss for hit, miss in self.payoffs)
            ratios = [exp(min(gain, _LARGEST)) for gain in gains]
        bets = [(bet + weight) * ratio for bet, ratio in zip(memory[1:], ratios, strict=False)]
        if sum(bets) / len(bets) + unspent < self.threshold:
            memory[1:_BELIEVED] = bets
            return False
        self._believe(1 + bets.index(max(bets)), memory)
        return True

    def _believe(self, index: int, memory: list[float]) -> None:
        memory[:_COUNT] = [0.0] * len(self.rates) + [index]

    def _believed(self, memory: list[float]) -> float | None:
        return self.rates[int(memory[_BELIEVED])] if memory[_BELIEVED] else None

    def _follow(self, hits: float, misses: float, memory: list[float]) -> bool:
        believed = int(memory[_BELIEVED])
        our_hit, our_miss = self.logs[believed]
        scores = [
            max(0.0, score + hits * (hit - our_hit) + misses * (miss - our_miss))
            for score, (hit, miss) in zip(memory, self.logs, strict=False)
        ]
        memory[:_BELIEVED] = scores
        distance = -(self.p * our_hit + (1 - self.p) * our_miss)
        needed = min(max(_RETURN * distance, _LEAST_EVIDENCE), _MOST_EVIDENCE)
        if (best := max(scores)) >= needed:
            # On the way back a near rival can win by chance, and would take long to unseat.
            believed = 0 if scores[0] >= 0.7 * needed else scores.index(best)
            self._believe(believed, memory)
        return believed != 0

    def bounds(self, count: int, trials: int, memory: list[float]) -> tuple[float, float]:
        """Under a warning, the rates that the believed rival fits best; else those still likely."""
        if memory[_BELIEVED]:
            return nearest_rates(self.rates, int(memory[_BELIEVED]))
        z = sqrt(2 * log(self.threshold) * inflation(self._repeats))
        low, high = wilson_interval(count, trials, z)
        return min(low, self.p), max(high, self.p)
