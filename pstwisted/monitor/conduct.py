"""What a live conversation does about what it finds, and how it turned out."""

from dataclasses import dataclass, field

from twisted.internet.interfaces import IReactorTime
from twisted.python.failure import Failure

from pstwisted.monitor.events import BranchEvent, Violation
from pstwisted.monitor.limits import Limits
from pstwisted.monitor.policy import choose

ON_VIOLATION = ("block", "observe")
ON_WARNING = ("log", "close")


@dataclass(frozen=True)
class StartTLS:
    """The TLS contexts with which to go on checking after STARTTLS."""

    to_client: object
    to_server: object


@dataclass(frozen=True)
class Conduct:
    clock: IReactorTime
    limits: Limits = field(default_factory=Limits)
    on_violation: str = "block"
    on_warning: str = "log"
    tls: StartTLS | None = None

    def __post_init__(self) -> None:
        choose("on-violation", self.on_violation, ON_VIOLATION)
        choose("on-warning", self.on_warning, ON_WARNING)


@dataclass(frozen=True)
class Outcome:
    """How a conversation ended. ``reason`` and ``messages`` are those of ``session_ended``."""

    reason: str
    messages: int
    violation: Violation | None = None
    #: The warnings, and verdicts against, that it raised and did not retract.
    warnings: tuple[BranchEvent, ...] = ()
    #: What was raised, when the reason is ``error``.
    failure: Failure | None = None
