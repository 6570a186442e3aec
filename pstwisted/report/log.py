"""Events as sentences in Twisted's log."""

from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from pstwisted.monitor.events import (
    Event,
    SessionEnded,
    SessionStarted,
    Unchecked,
    Violation,
    is_trouble,
)

#: Starts and ordinary ends that are logged in one second. A line costs as much as a short mail.
ROUTINE_LINES = 200
#: The same for each conversation's first violation, and for its later ones.
FIRST_VIOLATION_LINES, VIOLATION_LINES = 200, 10

_log = Logger(namespace="pstmonitor")


class _Ration:
    """So many lines a second. The rest are summed up in one."""

    def __init__(self, clock: IReactorTime, most: int, what: str) -> None:
        self._clock, self._most, self._what, self._count = clock, most, what, 0

    def has_room(self) -> bool:
        if not self._count:
            self._clock.callLater(1, self._sum_up)
        self._count += 1
        return self._count <= self._most

    def _sum_up(self) -> None:
        more, self._count = self._count - self._most, 0
        if more > 0:
            _log.info("{more} more {what}; --events has them all", more=more, what=self._what)


class EventLog:
    def __init__(self, clock: IReactorTime, quiet: bool) -> None:
        self._quiet = quiet
        self._routine = _Ration(clock, ROUTINE_LINES, "starts and ordinary ends")
        self._violations = _Ration(clock, VIOLATION_LINES, "violations")
        self._firsts = _Ration(clock, FIRST_VIOLATION_LINES, "conversations with a violation")
        #: The open conversations that have had a violation.
        self._offenders: set[str] = set()

    def __call__(self, event: Event) -> None:
        if isinstance(event, Violation):
            ration = self._violations if event.session in self._offenders else self._firsts
            self._offenders.add(event.session)
            if not ration.has_room():
                return
        elif isinstance(event, SessionEnded):
            self._offenders.discard(event.session)
        is_routine = isinstance(event, SessionStarted | SessionEnded | Unchecked)
        if is_trouble(event):
            _log.warn("{event}", event=str(event))
        elif not is_routine or (not self._quiet and self._routine.has_room()):
            _log.info("{event}", event=str(event))
