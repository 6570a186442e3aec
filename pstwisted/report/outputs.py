"""The files that the output flags ask for."""

import os
import re
from functools import partial
from typing import Protocol

from pstwisted.errors import InputError
from pstwisted.monitor.bus import Bus
from pstwisted.monitor.events import Event
from pstwisted.monitor.gaps import gap_mark, leaves_gap
from pstwisted.monitor.jsonlines import json_line
from pstwisted.report import csvlog
from pstwisted.report.files import TRACE, Files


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
                os.makedirs(self._csv, 0o750, exist_ok=True)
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
            bus.trace_writer = partial(self._append, TRACE, self._record)
            bus.observers.append(self._mark_gap)
        if self._csv:
            bus.visitors.append(csvlog.row_writer(self._row))

    def _event(self, event: Event) -> None:
        assert self._events
        self._append("events", self._events, json_line(event.to_json()))

    def _mark_gap(self, event: Event) -> None:
        if self._record and leaves_gap(event):
            self._append(TRACE, self._record, gap_mark(event.session))

    def _row(self, label: str, row: str) -> None:
        self._append("csv", f"{self._csv}/{_file_name(label)}.csv", row, csvlog.HEADER)


def _file_name(label: str) -> str:
    """A quoted label may hold anything, such as ``../``."""
    return re.sub(r"^\.|[^\w.-]", lambda found: f"%{ord(found[0]):02X}", label)[:200]
