"""Events as sentences in Twisted's log."""

from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from pstwisted.monitor.events import Event, SessionEnded, SessionStarted, is_trouble

#: Starts and ordinary ends that are logged in one second. A line costs as much as a short mail.
ROUTINE_LINES = 200

_log = Logger(namespace="pstmonitor")


class EventLog:
    def __init__(self, clock: IReactorTime, quiet: bool) -> None:
        self._clock = clock
        self._quiet = quiet
        self._routine = 0

    def __call__(self, event: Event) -> None:
        if is_trouble(event):
            _log.warn("{event}", event=str(event))
        elif not isinstance(event, SessionStarted | SessionEnded) or self._has_room():
            _log.info("{event}", event=str(event))

    def _has_room(self) -> bool:
        if self._quiet:
            return False
        if not self._routine:
            self._clock.callLater(1, self._sum_up)
        self._routine += 1
        return self._routine <= ROUTINE_LINES

    def _sum_up(self) -> None:
        more, self._routine = self._routine - ROUTINE_LINES, 0
        if more > 0:
            _log.info("{more} more starts and ordinary ends; --events has them all", more=more)
