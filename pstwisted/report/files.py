"""Appending lines to files: whole, never truncating, and never in the way of traffic.

A trace that has lost lines shows it: by gap marks ahead of any later line, and, while nothing can
be added to it, by ending in a cut line.
"""

import os
import queue
import re
import stat
import threading
from collections import Counter, OrderedDict, defaultdict
from contextlib import suppress
from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred
from twisted.logger import Logger

from pstwisted.errors import InputError
from pstwisted.monitor.gaps import Gaps
from pstwisted.textfiles import PRIVATE

STDOUT = "-"
#: The kind of output whose losses are marked.
TRACE = "trace"
#: Seconds for which a line waits for others to be written with.
DELAY = 0.2

_log = Logger(namespace="pstmonitor")
_MAX_OPEN = 64
_MAX_WAITING = 16 * 1024 * 1024
_LAST_TIME = re.compile(rb', "time": ("[^"]*"\})\n?\Z')


class Files:
    """The open files, of which the longest unused is closed first."""

    def __init__(self, stdout: int = 1) -> None:
        self._stdout = stdout
        self._open: OrderedDict[str, int] = OrderedDict()
        self._gaps: defaultdict[str, Gaps] = defaultdict(Gaps)

    def check(self, path: str) -> None:
        """Open a file now, so that a bad path is an error at the start."""
        try:
            self._descriptor(path, "")
        except OSError as error:
            raise InputError(f"{path}: cannot write it: {error.strerror}") from None

    def _descriptor(self, path: str, header: str) -> int:
        if path == STDOUT:
            return self._stdout
        if path in self._open:
            self._open.move_to_end(path)
            return self._open[path]
        if len(self._open) >= _MAX_OPEN:
            self._close(next(iter(self._open)))
        descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK, PRIVATE)
        try:
            os.set_blocking(descriptor, True)
            if lead := _lead(path, os.fstat(descriptor), header):
                os.write(descriptor, lead)
        except OSError:
            os.close(descriptor)
            raise
        self._open[path] = descriptor
        return descriptor

    def write(
        self, kind: str, path: str, text: str, header: str = ""
    ) -> tuple[int, OSError | None]:
        """Append lines. The result is how many were lost, and why."""
        error = self._mark_gaps(path) if kind == TRACE else None
        lost, error = (text, error) if error else self._append(path, text, header)
        if error and kind == TRACE:
            self._gaps[path].add(lost)
            _end_in_cut_line(path)
        return lost.count("\n"), error

    def _mark_gaps(self, path: str) -> OSError | None:
        for marks in self._gaps[path].marks():
            if error := self._append(path, marks, "")[1]:
                return error
        return None

    def _append(self, path: str, text: str, header: str) -> tuple[str, OSError | None]:
        """The result has the lines that were not written whole."""
        data = text.encode("utf-8", "backslashreplace")
        rest = memoryview(data)
        try:
            descriptor = self._descriptor(path, header)
            while rest:
                rest = rest[os.write(descriptor, rest) :]
        except OSError as error:
            self._close(path)
            return data[data.rfind(b"\n", 0, len(data) - len(rest)) + 1 :].decode(), error
        return "", None

    def _close(self, path: str) -> None:
        if path in self._open:
            os.close(self._open.pop(path))

    def close(self) -> None:
        for path in self._gaps:
            self._mark_gaps(path)
        for path in list(self._open):
            self._close(path)


def _end_in_cut_line(path: str) -> None:
    """Make a trace that cannot grow end in ``{``. The last record's spaces make room."""
    if path == STDOUT or not os.path.isfile(path):
        return
    with suppress(OSError), open(path, "r+b", buffering=0) as file:
        start = file.seek(max(0, os.fstat(file.fileno()).st_size - 64))
        if found := _LAST_TIME.search(file.read(64)):
            file.seek(start + found.start())
            file.write((b',"time":%s\n{' % found[1]).rjust(len(found[0])))


def _lead(path: str, status: os.stat_result, header: str) -> bytes:
    """What must precede new lines: a header, or the end of a line that a crash cut off."""
    if not (status.st_size and stat.S_ISREG(status.st_mode)):
        return header.encode()
    with open(path, "rb") as file:
        if b"\0" in file.read(4):
            raise OSError(0, "it is not UTF-8, so adding to it would spoil it")
        file.seek(-1, os.SEEK_END)
        return b"" if file.read(1) == b"\n" else b"\n"


class Appender(Service):
    """Hands lines to a thread in batches. What cannot be written is counted in ``dropped``."""

    def __init__(self, reactor: Any, files: Files, dropped: Counter[str]) -> None:
        self._reactor = reactor
        self._files = files
        self._dropped = dropped
        self._batch: dict[tuple[str, str, str], list[str]] = {}
        self._waiting = 0
        self._flusher: Any = None
        self._failing: dict[str, int] = {}
        #: By trace, what was dropped because too much was waiting.
        self._gaps: dict[str, Gaps] = {}
        self._queue: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def append(self, kind: str, path: str, line: str, header: str = "") -> None:
        if self._waiting > _MAX_WAITING:
            self._lose(kind, path, 1, "it is written too slowly")
            if kind == TRACE:
                self._gaps.setdefault(path, Gaps()).add(line)
        else:
            self._waiting += len(line)
            target = kind, path, header
            (self._batch.get(target) or self._lines_for(target)).append(line)

    def _mark_gaps(self) -> None:
        gaps, self._gaps = self._gaps, {}
        for path, each in gaps.items():
            marks = "".join(each.marks())
            self._waiting += len(marks)
            self._lines_for((TRACE, path, "")).append(marks)

    def _lines_for(self, target: tuple[str, str, str]) -> list[str]:
        """The lines that wait for a file. They are written within `DELAY`."""
        if self._flusher is None:
            self._flusher = self._reactor.callLater(DELAY, self._flush)
        return self._batch.setdefault(target, [])

    def _flush(self) -> None:
        if self._flusher and self._flusher.active():
            self._flusher.cancel()
        batch, self._batch, self._flusher = self._batch, {}, None
        for target, lines in batch.items():
            self._queue.put((self._write, *target, "".join(lines)))

    def reopen(self) -> None:
        self._mark_gaps()
        self._flush()
        self._queue.put((self._files.close,))

    def startService(self) -> None:
        threading.Thread(target=self._work, name="pstmonitor-files", daemon=True).start()

    def stopService(self) -> Deferred[None]:
        self.reopen()
        done: Deferred[None] = Deferred()
        self._queue.put((self._reactor.callFromThread, done.callback, None))
        self._queue.put(None)
        return done.addTimeout(10, self._reactor, lambda *_: _log.error("a file is not flushed"))

    def _work(self) -> None:
        while job := self._queue.get():
            job[0](*job[1:])

    def _write(self, kind: str, path: str, header: str, text: str) -> None:
        lost, error = self._files.write(kind, path, text, header)
        self._reactor.callFromThread(self._written, kind, path, len(text), lost, error)

    def _written(self, kind: str, path: str, size: int, lost: int, error: OSError | None) -> None:
        self._waiting -= size
        if self._waiting <= _MAX_WAITING:
            self._mark_gaps()
        if error:
            self._lose(kind, path, lost, error.strerror or str(error))
        elif path in self._failing:
            lost = self._failing.pop(path)
            _log.warn("{path} is being written again; {lost} lines dropped", path=path, lost=lost)

    def _lose(self, kind: str, path: str, lines: int, why: str) -> None:
        if path not in self._failing:
            _log.error("{path}: dropping lines, and counting them: {why}", path=path, why=why)
        self._failing[path] = self._failing.get(path, 0) + lines
        self._dropped[kind] += lines
