"""One pool's counts at a choice point, as one monitor of a fleet knows them. There is no I/O."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from pstwisted.stats.tally import ChoicePoint, Tally

Report = Callable[[Tally, int], None]
#: A judged copy of a tally, and the reports that are due if it is taken.
Judged = tuple[Tally, list[Callable[[], None]]]


@dataclass(slots=True, eq=False)
class SharedTally(Tally):
    """One hash as this monitor knows it. Its counts are the sum of the ``shares``."""

    #: The name of this monitor's share. It is new each time, since a pool can be evicted.
    own: str = ""
    shares: dict[str, list[int]] = field(default_factory=dict)
    #: The judgement as Redis last gave it, and the number of visits that ours was made at.
    agreed: str = ""
    judged_at: int = 0
    #: The latest visit that has not been judged.
    unjudged: tuple[ChoicePoint, int, Report] | None = None
    #: The copy on which each visit is judged at once.
    ahead: Tally | None = None
    #: That copy as it was when it raised a warning that Redis has not taken yet.
    raised: tuple[Tally, ChoicePoint, Report] | None = None

    def newly_suspect(self, other: Tally) -> list[int]:
        return [at for at in range(len(self.counts)) if other.suspect(at) and not self.suspect(at)]

    def take(self, judged: Tally) -> None:
        self.statuses, self.memories, self.rules = judged.statuses, judged.memories, judged.rules
        self.judged_at, self.ahead = judged.trials, None

    def with_raised(self) -> Judged | None:
        """A copy with the warnings that were raised ahead, and their reports, if any are news."""
        if self.raised:
            (raised, point, report), trial = self.raised, self.copy()
            news = self.newly_suspect(raised)
            if news and point.adopt(trial):
                for at in news:
                    trial.statuses[at], trial.memories[at] = (
                        raised.statuses[at],
                        raised.memories[at],
                    )
                return trial, [partial(report, raised, at) for at in news]
        self.raised = None
        return None

    def with_unjudged(self) -> Judged | None:
        """A copy with all visits judged, and the reports of what changed, if anything did."""
        if self.unjudged:
            (point, position, report), trial = self.unjudged, self.copy()
            reports: list[Callable[[], None]] = []
            point.judge(trial, position, lambda _, at: reports.append(partial(report, trial, at)))
            if reports or any(trial.memories) or trial.rules != self.rules:
                return trial, reports
        self.unjudged = None
        return None

    def judgement(self, tally: Tally) -> str:
        made = {"statuses": tally.statuses, "memories": tally.memories, "rules": tally.rules}
        return json.dumps({"n": tally.trials if tally is not self else self.judged_at, **made})

    def add_shares(self, fields: dict[str, str]) -> None:
        for name, text in fields.items():
            if name[0] == "m":
                counts = [*map(int, text.split(","))]
                self.shares[name] = max(counts, self.shares.get(name, counts), key=sum)
        self.counts = [
            sum(column) for column in zip(*self.shares.values(), strict=True)
        ] or self.counts
        self.trials = sum(self.counts)
