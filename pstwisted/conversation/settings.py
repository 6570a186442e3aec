"""What a live conversation does about what it finds, and how it turned out."""

import math
from dataclasses import dataclass, field

from twisted.internet.interfaces import IReactorTime
from twisted.python.failure import Failure

from pstwisted.conversation.batches import Batches
from pstwisted.errors import InputError
from pstwisted.language.automaton import Branch
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.events import BranchEvent, Violation
from pstwisted.monitor.limits import Limits
from pstwisted.monitor.policy import choose

ON_VIOLATION = ("block", "refuse", "observe")
ON_WARNING = ("log", "close", "ban")
BAN_TIME, MAX_BAN_TIME = 600.0, 86_400.0


@dataclass(frozen=True)
class StartTLS:
    """The TLS contexts with which to go on checking after STARTTLS."""

    to_client: object
    to_server: object


@dataclass(frozen=True, slots=True)
class Rules:
    """What a judge needs to know besides the spec."""

    limits: Limits = field(default_factory=Limits)
    #: A message goes on only if the judge sends it. Otherwise the judge is shown a copy.
    withholds: bool = True
    #: Messages are decoded and encoded, rather than passed on as they came.
    translates: bool = False
    max_violations: float = 1
    closes_on_warning: bool = False
    #: A refusal says what is allowed.
    advises: bool = False


class Enforcement:
    """What the judge asks before it acts on a warning. This one always closes, and bans nobody."""

    def closes(self, cursor: Cursor, branch: Branch) -> bool:
        """A conversation has gone further in the direction that this branch was warned about."""
        return True

    def turns_away(self, cursor: Cursor) -> bool:
        """Whether the client, or the pool that it has just joined, is banned."""
        return False


@dataclass(frozen=True)
class Settings:
    """What all of a factory's conversations share."""

    clock: IReactorTime
    batches: Batches
    limits: Limits = field(default_factory=Limits)
    on_violation: str = "block"
    on_warning: str = "log"
    max_violations: int = 1
    tls: StartTLS | None = None
    ban_time: float = BAN_TIME
    max_ban_time: float = MAX_BAN_TIME
    _rules: dict[tuple[bool, bool], Rules] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        choose("on-violation", self.on_violation, ON_VIOLATION)
        choose("on-warning", self.on_warning, ON_WARNING)
        if not (0 < self.ban_time < math.inf and 0 < self.max_ban_time < math.inf):
            raise InputError("ban-time and max-ban-time must be above 0")
        if self.max_violations < 1:
            raise InputError(f"max-violations must be 1 or more, not {self.max_violations}")

    def rules(self, *, withholds: bool, translates: bool) -> Rules:
        closes, refuses = self.on_warning != "log", self.on_violation == "refuse"
        key = (withholds, translates)
        if key not in self._rules:
            self._rules[key] = Rules(
                self.limits,
                withholds,
                translates,
                math.inf if refuses else self.max_violations,
                closes,
                refuses,
            )
        return self._rules[key]


@dataclass(frozen=True)
class Outcome:
    """How a conversation ended. ``reason`` and ``messages`` are those of ``session_ended``."""

    reason: str
    messages: int
    #: The first violation.
    violation: Violation | None = None
    #: The warnings, and verdicts against, that it raised and did not retract.
    warnings: tuple[BranchEvent, ...] = ()
    #: What was raised, when the reason is ``error``.
    failure: Failure | None = None
