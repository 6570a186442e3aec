"""What one run of a command found. Each report of that run is made from this."""

from collections.abc import Callable
from dataclasses import dataclass

from pstwisted.language.automaton import Branch
from pstwisted.managers.registry import ManagerClass
from pstwisted.monitor.events import (
    BranchEvent,
    Event,
    Retraction,
    SessionEnded,
    SessionStarted,
    is_alarm,
)
from pstwisted.monitor.gaps import leaves_gap
from pstwisted.monitor.policy import Policy
from pstwisted.traffic.findings import Findings


@dataclass
class Warned:
    """The warnings about one branch."""

    example: BranchEvent
    #: The example's line, packet or HAR entry.
    line: int
    count: int = 0


class Summary:
    """In recorded traffic, ``line`` is being read, and ``place`` names a line and its file."""

    def __init__(
        self,
        policy: Policy,
        manager: ManagerClass,
        place: Callable[[int], str] | None = None,
        line: Callable[[], int] = lambda: 0,
        strict: bool = False,
    ) -> None:
        self.policy, self.manager, self.place, self._line = policy, manager, place, line
        #: Whether a warning or a gap fails the run.
        self.strict = strict
        self.findings = Findings(line)
        #: By choice point and label.
        self.warned: dict[tuple[str, str], Warned] = {}
        self.conversations = self.messages = self.retractions = self.gaps = 0
        #: What else made the run fail, in words.
        self.error: str | None = None
        #: What of recorded traffic was not judged, a line for each reason.
        self.omissions: list[str] = []
        #: What of it was judged, though perhaps not as the user meant.
        self.remarks: list[str] = []

    def observe(self, event: Event) -> None:
        self.findings.observe(event)
        self.gaps += leaves_gap(event)
        self.retractions += isinstance(event, Retraction)
        if isinstance(event, BranchEvent) and is_alarm(event):
            key = (event.choice, event.label)
            self.warned.setdefault(key, Warned(event, self._line())).count += 1
        elif isinstance(event, SessionStarted):
            self.conversations += bool(event.key)
        elif isinstance(event, SessionEnded) and not event.key:
            # A connection counts all its messages, also those of conversations that keys name.
            self.conversations += not self.policy.key
            self.messages += event.messages

    @property
    def warnings(self) -> int:
        return sum(each.count for each in self.warned.values())

    @property
    def has_failed(self) -> bool:
        is_doubtful = self.warned or self.gaps
        return bool(self.findings.total or self.error or (self.strict and is_doubtful))

    @property
    def coverable(self) -> list[Branch]:
        """The branches of messages, then the ``end`` branches."""
        spec = self.policy.spec
        return [*spec.branches, *(state.leaving for state in spec.states if state.leaving)]

    @property
    def untaken(self) -> list[Branch]:
        return [each for each in self.coverable if not self.policy.totals[each.id]]
