"""Events as sentences in Twisted's log."""

from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from pstwisted.monitor.events import Event, SessionEnded, SessionStarted, Violation, is_trouble

#: Starts and ordinary ends that are logged in one second. A line costs as much as a short mail.
ROUTINE_LINES = 200
#: The same for violations, each conversation's first apart.
VIOLATION_LINES = 10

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
        #: The open conversations that have had a violation. Only their later ones are rationed.
        self._offenders: set[str] = set()

    def __call__(self, event: Event) -> None:
        if isinstance(event, Violation):
            if event.session in self._offenders and not self._violations.has_room():
                return
            self._offenders.add(event.session)
        elif isinstance(event, SessionEnded):
            self._offenders.discard(event.session)
        is_routine = isinstance(event, SessionStarted | SessionEnded)
        if is_trouble(event):
            _log.warn("{event}", event=str(event))
        elif not is_routine or (not self._quiet and self._routine.has_room()):
            _log.info("{event}", event=str(event))
