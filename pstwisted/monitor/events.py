"""Events: frozen values that say what happened, as JSON and as a sentence.

No event holds a credential or a body. Text from the wire is escaped before it gets here.
"""

from dataclasses import dataclass, fields
from datetime import datetime, timezone
from functools import cache, lru_cache
from typing import Any, ClassVar, cast

from pstwisted.errors import one_of, printable
from pstwisted.stats.store import host_of
from pstwisted.stats.tally import is_too_often

FORMAT_VERSION = 1

VIOLATION_REASONS = ("label", "payload", "assertion", "framing", "forbidden", "time", "unfinished")
STOP_REASONS = ("tls", "upgrade", "violation", "limit", "error")
END_REASONS = (
    "completed",
    "client_closed",
    "server_closed",
    "violation",
    "timeout",
    "limit",
    "upstream_unavailable",
    "shutdown",
    "error",
)


@lru_cache(maxsize=2)
def _whole_second(seconds: int) -> str:
    return datetime.fromtimestamp(seconds, timezone.utc).isoformat()[:19]


@lru_cache(maxsize=128)
def _millisecond(milliseconds: int) -> str:
    return f"{_whole_second(milliseconds // 1000)}.{milliseconds % 1000:03}Z"


def rfc3339(seconds: float) -> str:
    return _millisecond(int(seconds * 1000 + 0.0005))


@cache
def _keys(kind: Any) -> tuple[str, ...]:
    return tuple(field.name for field in fields(kind) if field.name[0] != "_")


@dataclass(frozen=True, kw_only=True)
class Event:
    """``time`` is in seconds since the epoch. Live events have it, and ``client``."""

    event: ClassVar[str]
    session: str
    time: float | None = None
    client: str | None = None

    def to_json(self) -> dict[str, Any]:
        """The event as it stands in an event log."""
        record = {"v": FORMAT_VERSION, "event": self.event}
        for key in _keys(cast(Any, type(self))):
            value = getattr(self, key)
            if value is not None:
                record[key] = list(value) if isinstance(value, tuple) else value
        if self.time is not None:
            record["time"] = rfc3339(self.time)
        return record

    def describe(self) -> str:
        """What happened, without saying in which conversation."""
        raise NotImplementedError

    def __str__(self) -> str:
        who = f"{self.session} {self.client}" if self.client else self.session
        return printable(f"[{who}] {self.describe()}")


@dataclass(frozen=True, kw_only=True)
class SessionStarted(Event):
    event = "session_started"
    #: For a conversation that is not a connection: the kind of its key, such as ``cookie:session``.
    key: str | None = None

    def describe(self) -> str:
        return f"started, by its {self.key}" if self.key else "started"


@dataclass(frozen=True, kw_only=True)
class BranchEvent(Event):
    """A change in the status of a checked branch."""

    index: int
    label: str
    party: str
    choice: str
    count: int
    trials: int
    probability: float
    estimate: float
    low: float
    high: float
    method: str
    scope: str

    #: Whose counts these are, under a pooled scope.
    pool: str | None = None
    #: The branch's range, if it has one. ``probability`` is then its nearer edge.
    range: tuple[float, float] | None = None
    #: The spec's own words for a warning about this branch.
    meaning: str | None = None
    detail: str | None = None
    #: Under ``recent`` and ``drift``, the latest visits that it rests on, if they are known:
    #: ``recent_count`` of the last ``recent_trials`` took the branch.
    recent_count: int | None = None
    recent_trials: int | None = None
    recent_rate: float | None = None

    #: Whether too seldom is checked, and whether too often is.
    _checks: tuple[bool, bool] = (True, True)
    #: The method judges by the latest visits; and the side of the warning that it has retracted.
    _is_lately: bool = False
    _was_too_often: bool | None = None

    @property
    def who(self) -> str:
        return self.pool or (host_of(self.client) if self.client else "the client")

    @property
    def manner(self) -> str:
        return self.side

    @property
    def conduct(self) -> str:
        """What is said of `who`."""
        if self.meaning and is_alarm(self):
            return self.meaning
        verb = "chooses" if self.party == "client" else "gets"
        source = "" if self.party == "client" else " from the server"
        return f"{verb} {self.label}{source} {self.manner}"

    def describe(self) -> str:
        lead = f"{self.who} {self.meaning}: " if self.meaning and is_alarm(self) else ""
        lead = lead or (f"for {self.pool}, " if self.pool and self.scope != "global" else "")
        heading = f"{self.event} at message {self.index}" if self.index else self.event
        scope = {"global": "over everyone"}.get(
            self.scope
        ) or f"per {self.scope.removeprefix('by:')}"
        grounds, is_overall = self._grounds()
        overall = "" if is_overall else f"; over all visits, {self._share(self.count, self.trials)}"
        return (
            f"{heading}: {lead}the {self.party} chooses {self.label} {self.manner} "
            f"at {self.choice}: {grounds} ({self.method}, {scope}){overall}"
        ) + (f"; {self.detail}" if self.detail else "")

    @property
    def _permitted(self) -> tuple[float, float]:
        p = self.probability
        return self.range or (p if self._checks[0] else 0, p if self._checks[1] else 1)

    @property
    def _specified(self) -> str:
        low, high = self._permitted
        return f"{low:g}" if low == high else f"{low:g} to {high:g}"

    def _figure(self, rate: float) -> str:
        """Three digits, or as many more as keep it on its side of what is specified."""
        for digits in range(3, 17):
            shown = float(f"{rate:.{digits}g}")
            if all((shown - p) * (rate - p) > 0 or rate == p for p in self._permitted):
                break
        return f"{rate:.{digits}g}"

    def _share(self, count: int, trials: int) -> str:
        visits = f"{trials}" if trials == self.trials else f"the last {trials}"
        return f"{count} of {visits} ({self._figure(count / trials)})"

    def _grounds(self) -> tuple[str, bool]:
        """The figure that it rests on beside the specified one, and whether that has all visits."""
        count, trials, specified = self.count, self.trials, f"specified {self._specified}"
        if self.recent_count is not None and self.recent_trials:
            count, trials = self.recent_count, self.recent_trials
        elif self._is_lately and not is_alarm(self):
            return f"no recent sign against the {specified}", False
        elif self._is_lately and not self.low <= self.probability <= self.high:
            lately = f"{self._figure(self.low)} to {self._figure(self.high)}"
            return f"lately at a rate of {lately}, {specified}", False
        (low, high), rate = self._permitted, count / trials
        if low <= rate <= high:
            if is_alarm(self):  # It stands, and the counts or the spec have changed since.
                return f"judged earlier, now {specified}", False
        elif not (is_alarm(self) or self.detail):
            if self._was_too_often == (rate < low):
                specified = f"no longer {'above' if rate < low else 'below'} the {specified}"
            else:
                visits = "1 visit" if trials == 1 else f"{trials} visits"
                specified = f"close enough for {visits} to the {specified}"
        return f"{self._share(count, trials)}, {specified}", trials == self.trials

    @property
    def side(self) -> str:
        """``too often`` or ``too seldom``."""
        often = is_too_often(self.probability, self.estimate, self.low, self.high)
        return "too often" if often else "too seldom"


@dataclass(frozen=True, kw_only=True)
class BranchWarning(BranchEvent):
    event = "warning"


@dataclass(frozen=True, kw_only=True)
class Retraction(BranchEvent):
    event = "retraction"

    @property
    def manner(self) -> str:
        return "at an unknown rate" if self.detail else "plausibly again"

    @property
    def conduct(self) -> str:
        return f"is no longer warned about {self.label}" if self.detail else super().conduct


@dataclass(frozen=True, kw_only=True)
class Verdict(BranchEvent):
    event = "verdict"
    holds: bool

    @property
    def manner(self) -> str:
        return "as specified" if self.holds else self.side


@dataclass(frozen=True, kw_only=True)
class Banned(Event):
    """``number`` counts this client's bans. Under ``observe`` a ban is not ``enforced``."""

    event = "ban"
    pool: str
    choice: str
    label: str
    meaning: str | None
    seconds: float
    number: int
    enforced: bool

    @property
    def who(self) -> str:
        return self.pool

    @property
    def conduct(self) -> str:
        cause = f"it {self.meaning}" if self.meaning else f"of {self.label} at {self.choice}"
        verb = "is" if self.enforced else "would be"
        return f"{verb} banned for {self.seconds:g} s, because {cause}"

    def describe(self) -> str:
        return f"ban: {self.who} {self.conduct} (ban number {self.number})"


@dataclass(frozen=True, kw_only=True)
class Unbanned(Event):
    """``reason`` is ``expired``, ``exempt`` or ``pardoned``."""

    event = "unban"
    pool: str
    reason: str

    @property
    def who(self) -> str:
        return self.pool

    @property
    def conduct(self) -> str:
        return (
            "is pardoned" if self.reason == "pardoned" else f"is no longer banned ({self.reason})"
        )

    def describe(self) -> str:
        return f"unban: {self.who} {self.conduct}"


@dataclass(frozen=True, kw_only=True)
class Violation(Event):
    event = "violation"
    index: int
    party: str
    reason: str
    expected: tuple[str, ...]
    got: str | None
    choice: str
    place: str
    detail: str
    #: The messages that led here, the oldest first, each as ``party:Label``.
    recent: tuple[str, ...]
    #: The start of the offending message, where it cannot hold a credential.
    quote: str | None = None
    #: The HTTP request that it is, or that it answers: its method and path.
    request: str | None = None

    @property
    def _kind(self) -> tuple[str | None, ...]:
        """What like violations have in common. Reports give each kind once."""
        return self.choice, self.party, self.reason, self.got

    def describe(self) -> str:
        if self.got is None and self.reason in ("time", "unfinished"):
            what = "is late" if self.reason == "time" else "has not finished"
            where = f"({self.reason}, {self.place})"
            return (
                f"violation at message {self.index}: the {self.party} {what}: {self.detail} {where}"
            )
        quoted = f" {self.quote}" if self.quote else ""
        if self.request:
            quoted += f" {'in' if self.party == 'client' else 'in answer to'} {self.request}"
        return (
            f"violation at message {self.index}: the {self.party} sent "
            f"{self.got or 'bytes'}{quoted}: {self.detail} ({self.reason}, {self.place})"
        )

    def to_json(self) -> dict[str, Any]:
        return {**super().to_json(), "got": self.got}


@dataclass(frozen=True, kw_only=True)
class MonitoringStopped(Event):
    event = "monitoring_stopped"
    reason: str
    #: The flag of the limit that stopped it.
    limit: str | None = None
    detail: str | None = None

    def describe(self) -> str:
        why = ", ".join(filter(None, [self.reason, self.limit and f"--{self.limit}", self.detail]))
        rest = "is not judged" if self.reason == "gap" else "is relayed unchecked"
        return f"monitoring stopped ({why}): the rest {rest}"


@dataclass(frozen=True, kw_only=True)
class Held(Event):
    """Bytes have waited out of turn for ``--early-timeout``, or under observe would have."""

    event = "held"
    party: str
    choice: str

    def describe(self) -> str:
        return (
            f"the {self.party} has spoken out of turn at {self.choice}, and after --early-timeout "
            "its bytes are still waiting to be judged"
        )


@dataclass(frozen=True, kw_only=True)
class Oversized(Event):
    """An answer of ``size`` bytes was over ``--max-line``. Under ``block`` its call fails."""

    event = "oversized"
    index: int
    party: str
    size: int

    def describe(self) -> str:
        return (
            f"message {self.index}, an answer of {self.size} bytes from the {self.party}, "
            "is over --max-line and was not read"
        )


@dataclass(frozen=True, kw_only=True)
class Unchecked(Event):
    """A message could not be judged, since its shared conversation was out of reach."""

    event = "unchecked"
    party: str
    refused: bool
    detail: str

    def describe(self) -> str:
        fate = "is refused" if self.refused else "has passed unchecked"
        return f"a message from the {self.party} {fate}: {self.detail}"


@dataclass(frozen=True, kw_only=True)
class SessionEnded(Event):
    event = "session_ended"
    reason: str
    messages: int
    choice: str
    #: The flag of the limit or timeout that ended it.
    limit: str | None = None
    detail: str | None = None
    #: Bytes that had been read and were never forwarded.
    undelivered: int | None = None
    #: Under ``by:NAME``, the pool that it had joined.
    pool: str | None = None
    key: str | None = None

    def describe(self) -> str:
        where = "" if self.reason == "completed" else f" at {self.choice}"
        extras = [
            self.limit and ("it is banned" if self.limit == "ban" else f"--{self.limit}"),
            self.detail,
            self.undelivered and f"{self.undelivered} bytes not forwarded",
        ]
        more = "".join(f"; {extra}" for extra in extras if extra)
        plural = "" if self.messages == 1 else "s"
        return f"ended: {self.reason}{where} after {self.messages} message{plural}{more}"


def is_alarm(event: Event) -> bool:
    """Whether it is a warning, or a verdict that a probability does not hold."""
    return isinstance(event, BranchWarning) or (isinstance(event, Verdict) and not event.holds)


def is_trouble(event: Event) -> bool:
    """Whether an operator should look at it."""
    if isinstance(event, SessionEnded):
        is_harmless = event.limit == "ban" or (
            event.limit == "max-conversations" and not event.detail
        )
        return event.reason in ("error", "upstream_unavailable", "limit") and not is_harmless
    if isinstance(event, MonitoringStopped):
        return event.reason in ("limit", "error")
    return isinstance(event, Violation | Held | Oversized | Banned) or is_alarm(event)


def expected_phrase(labels: tuple[str, ...]) -> str:
    return f"expected {one_of(labels)}" if labels else "the conversation is over"
