"""The latest visits that a warning or a retraction rests on, under ``recent`` and ``drift``.

Those methods keep scores, from which no count can be read. So a tally also keeps some of its
earlier counts, and a stretch is the difference from one of them. They decide nothing, and are
not saved.
"""

from array import array
from collections.abc import Iterator
from typing import NamedTuple

from pstwisted.stats.numerics import log_likelihood

#: So many rows are added between two thinnings.
_THIN_EVERY = 32
#: The gap between two rows may grow to this share of the newer one's age.
_GAP = 0.4
#: Logs of likelihood ratios: two standard deviations, below which nothing shows, and three.
_LEAST_EVIDENCE, _CLEAR_EVIDENCE = 2.0, 4.5


class Stretch(NamedTuple):
    """``taken`` of the last ``visits`` took the branch."""

    taken: int
    visits: int

    def evidence(self, rate: float, against: float) -> float:
        return log_likelihood(*self, rate) - log_likelihood(*self, against)

    def against(self, p: float, too_often: bool) -> float:
        """The evidence that the rate is off ``p`` on that side."""
        rate = self.taken / self.visits
        return self.evidence(rate, p) if (rate > p) == too_often else 0


class EarlierCounts:
    """Rows of a tally's visits and counts as they once were: the older, the further apart."""

    __slots__ = ("_rows", "_until_thinning", "beliefs", "retracted_at")

    def __init__(self) -> None:
        self._rows = array("d")
        self._until_thinning = _THIN_EVERY
        #: By branch position: the rate last warned about, and the first visit weighed against it.
        self.beliefs: dict[int, tuple[float, int]] = {}
        #: By branch position: the visit that brought its latest retraction.
        self.retracted_at: dict[int, int] = {}

    def note(self, trials: int, counts: list[int]) -> None:
        self._rows.fromlist([trials, *counts])
        self._until_thinning -= 1
        if not self._until_thinning:
            self._thin(trials, 1 + len(counts))

    def note_belief(self, position: int, rate: float | None, trials: int) -> None:
        """The rate that is warned about, before that visit is judged."""
        if rate is None:
            self.beliefs.pop(position, None)
        elif position not in self.beliefs or self.beliefs[position][0] != rate:
            self.beliefs[position] = (rate, trials)

    def _thin(self, now: int, width: int) -> None:
        rows, kept = self._rows, self._rows[:width]
        times = rows[::width]
        older = times[0]
        for at, newer in enumerate(times[2:], 1):
            if newer - older > max(_GAP * (now - newer), 1):
                kept += rows[at * width : (at + 1) * width]
                older = times[at]
        self._rows, self._until_thinning = kept + rows[-width:], _THIN_EVERY

    def _stretches(self, trials: int, counts: list[int], position: int) -> Iterator[Stretch]:
        rows, width = self._rows, 1 + len(counts)
        yield Stretch(counts[position], trials)
        for then, count in zip(rows[::width], rows[1 + position :: width], strict=True):
            stretch = Stretch(counts[position] - int(count), trials - int(then))
            if 0 <= stretch.taken <= stretch.visits > 0:
                yield stretch

    def departure(
        self, trials: int, counts: list[int], position: int, p: float, too_often: bool
    ) -> Stretch | None:
        """The stretch since the last retraction that speaks most against ``p``, on that side."""
        longest = trials - self.retracted_at.get(position, 0)
        weighed = [
            (each.against(p, too_often), each)
            for each in self._stretches(trials, counts, position)
            if each.visits <= longest
        ]
        evidence, best = max(weighed, default=(0, None))
        return best if evidence >= _LEAST_EVIDENCE else None

    def recovery(self, trials: int, counts: list[int], position: int, p: float) -> Stretch | None:
        """The stretch under the warning that speaks most for ``p``, against the believed rate."""
        believed, first = self.beliefs[position]
        stretches = sorted(self._stretches(trials, counts, position), key=lambda each: each.visits)
        # Visits come in batches, so the shortest stretch may begin before the first visit.
        longest = max(trials - first + 1, stretches[0].visits)
        weighed = [
            (each.evidence(p, believed), each)
            for each in stretches
            if each.visits <= longest and each.against(p, believed > p) < _CLEAR_EVIDENCE
        ]
        evidence, best = max(weighed, default=(0, None))
        return best if evidence >= _LEAST_EVIDENCE else None
