"""Change detection with a bank of CUSUMs.

One rate is believed at a time, at first the specified one. Every other rate in the bank has a
CUSUM against it, and takes over on reaching the threshold. So old traffic carries no weight,
and a return to the specified rate is noticed in the same way as a departure from it.

With K CUSUMs in all and a threshold of log(K * run length), the mean number of compliant visits
before a false alarm is at least the run length.
"""

from math import log

from pstwisted.stats.bursts import fair_logs, inflation
from pstwisted.stats.method import BranchTest
from pstwisted.stats.numerics import nearest_rates, safe_log

_ODDS_RATIOS = (1.4, 2.5, 6.0)


class Drift(BranchTest):
    """``memory`` has each rate's CUSUM, the specified rate's first, then the believed index."""

    is_interval = _allows_repeats = _judges_lately = True

    def prepare(self) -> None:
        self.rates = [self.p, *self.rivals(_ODDS_RATIOS)]
        self.logs = ([safe_log(1 - q) for q in self.rates], [safe_log(q) for q in self.rates])
        if self._repeats:
            misses, hits = (
                [(x - xs[0]) / inflation(self._repeats) for x in xs] for xs in self.logs
            )
            fair = [
                fair_logs(*pair, self.p, self._repeats) for pair in zip(hits, misses, strict=True)
            ]
            self.logs = ([miss for _, miss in fair], [hit for hit, _ in fair])
        self.threshold = log(self.tuning.run_length * self.branches * 2 * len(_ODDS_RATIOS))

    def new_memory(self) -> list[float]:
        return [0.0] * (len(self.rates) + 1)

    def judge(self, count: int, trials: int, taken: bool, memory: list[float]) -> int:
        logs = self.logs[taken]
        believed = int(memory[-1])
        base = logs[believed]
        best = 0.0
        for index, value in enumerate(logs):
            score = memory[index] + value - base
            memory[index] = score if score > 0 else 0.0
            if score > best:
                best = score
        if best >= self.threshold:
            # On the way back a near rival can win by chance, and would take long to unseat.
            believed = 0 if memory[0] >= self.threshold / 2 else memory.index(best)
            memory[:] = [0.0] * len(logs) + [believed]
        return believed != 0

    def _believed(self, memory: list[float]) -> float | None:
        return self.rates[int(memory[-1])] if memory[-1] else None

    def bounds(self, count: int, trials: int, memory: list[float]) -> tuple[float, float]:
        """The recent rates that the believed rate fits better than any other in the bank."""
        return nearest_rates(self.rates, int(memory[-1]))
