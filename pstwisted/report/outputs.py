"""The files and the log that the output flags ask for."""

import os
from collections.abc import Callable
from typing import Any, Protocol

from twisted.logger import Logger, LogLevel

from pstwisted.errors import InputError
from pstwisted.monitor.bus import Bus
from pstwisted.monitor.events import Event, SessionEnded, SessionStarted, Violation, is_alarm
from pstwisted.report import csvlog
from pstwisted.report.files import Files, json_line

_log = Logger(namespace="pstmonitor")
_TROUBLE = ("error", "upstream_unavailable", "limit")


class Append(Protocol):
    def __call__(self, kind: str, path: str, line: str, header: str = "") -> None: ...


class Outputs:
    """Knows which line goes to which file. ``append`` does the writing."""

    def __init__(
        self, append: Append, events: str | None, record: str | None, csv: str | None
    ) -> None:
        self._append = append
        self._events, self._record, self._csv = events, record, csv

    def prepare(self, files: Files) -> None:
        """Make a bad path an error now."""
        for path in filter(None, (self._events, self._record)):
            files.check(path)
        if self._csv:
            try:
                os.makedirs(self._csv, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"{self._csv}: cannot make that directory: {error.strerror}"
                ) from None
            if not os.access(self._csv, os.W_OK):
                raise InputError(f"{self._csv}: cannot write in that directory")

    def listen_to(self, bus: Bus) -> None:
        if self._events:
            bus.observers.append(self._event)
        if self._record:
            bus.recorders.append(self._trace)
        if self._csv:
            bus.visitors.append(csvlog.row_writer(self._row))

    def _event(self, event: Event) -> None:
        assert self._events
        self._append("events", self._events, json_line(event.to_json()))

    def _trace(self, record: dict[str, Any]) -> None:
        assert self._record
        self._append("trace", self._record, json_line(record))

    def _row(self, label: str, row: str) -> None:
        self._append("csv", f"{self._csv}/{label}.csv", row, csvlog.HEADER)


def is_trouble(event: Event) -> bool:
    """Whether an operator should look at it."""
    failed = isinstance(event, SessionEnded) and event.reason in _TROUBLE
    return failed or isinstance(event, Violation) or is_alarm(event)


def event_logger(quiet: bool) -> Callable[[Event], None]:
    """An observer that logs each event as a sentence; if quiet, not the starts and plain ends."""

    def log(event: Event) -> None:
        if is_trouble(event):
            _log.emit(LogLevel.warn, "{event}", event=str(event))
        elif not (quiet and isinstance(event, SessionStarted | SessionEnded)):
            _log.info("{event}", event=str(event))

    return log
