"""Several files of recorded traffic that are read as one, as a rotation leaves them."""

import os
import re
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from pstwisted.errors import InputError
from pstwisted.textfiles import open_bytes
from pstwisted.traffic.capture.files import Frame, read_frames
from pstwisted.traffic.inputs import Input, recognise
from pstwisted.traffic.losses import Losses
from pstwisted.traffic.trace import Record, read_trace

_KINDS = {"trace": "a trace", "capture": "a capture", "har": "a HAR file"}
#: Seconds by which the packets of one capture may be out of order.
_JITTER = 0.1


def name_of(paths: Sequence[str]) -> str:
    return paths[0] + (f" (and {len(paths) - 1:,} more)" if paths[1:] else "")


def _are_files(paths: Sequence[str]) -> bool:
    return all(path != "-" and os.path.isfile(path) for path in paths)


def in_order(paths: Sequence[str], max_line: int) -> list[str]:
    """By their first times, then by the numbers in their names. Pipes are left as given."""
    if len(paths) == 1 or not _are_files(paths):
        return list(paths)
    # A file that has just been begun is empty.
    paths = [path for path in paths if os.path.getsize(path)] or paths[:1]
    times = {path: _first_time(path, max_line) for path in paths}
    return sorted(times, key=lambda path: (times[path], re.sub(r"\d+", _padded, path)))


def _padded(digits: re.Match[str]) -> str:
    return digits[0].zfill(20)


def _ignore(_: object) -> None:
    """It will be said when the file is read."""


def last_lines(paths: Sequence[str], max_line: int) -> set[int]:
    """Of traces, the last line of each conversation that has no gap. Pipes are not read twice."""
    last: dict[str, int] = {}
    losses = Losses(_ignore)
    if _are_files(paths):
        with open_bytes(paths[0]) as file, suppress(InputError):
            series = Series(paths, recognise(file, paths[0], _ignore, _ignore), losses, _ignore)
            last = {record.session: record.line for record in series.records(_ignore, max_line)}
    return {line for session, line in last.items() if session not in losses.sessions}


def _first_time(path: str, max_line: int) -> float:
    with open_bytes(path) as file:
        source = recognise(file, path, _ignore, _ignore)
        if source.kind == "capture":
            return next((time for _, time, _ in read_frames(source.file, path, _ignore)), 0.0)
        if source.kind == "trace":
            for record in read_trace(source.text(), path, _ignore, Losses(_ignore), max_line):
                return record.time or 0.0
    return 0.0


class Series:
    """Packets and lines are numbered through all the files. `place` tells where one is."""

    def __init__(
        self, paths: Sequence[str], first: Input, losses: Losses, progress: Callable[[int], object]
    ) -> None:
        self.first, self._paths, self._losses, self._progress = first, paths, losses, progress
        #: Whether reading on never has to wait for more to be written.
        self.is_at_hand = _are_files(paths)
        #: For each file that has been begun, how many packets or lines come before it.
        self._before = [0]
        if first.kind == "har" and paths[1:]:
            raise InputError(f"{paths[0]}: it is a HAR file, which is read alone; give one file")

    def place(self, number: int) -> str:
        at = max(0, bisect_left(self._before, number) - 1)
        return f"{self._paths[at]}:{number - self._before[at]}"

    def _inputs(self) -> Iterator[tuple[str, Input]]:
        yield self._paths[0], self.first
        for path in self._paths[1:]:
            with open_bytes(path) as file:
                source = recognise(file, path, self._losses.add, self._progress)
                if source.kind != self.first.kind:
                    raise InputError(
                        f"{path}: it is not {_KINDS[self.first.kind]}, as {self._paths[0]} is; "
                        "give files of one kind"
                    )
                yield path, source

    def frames(self, note: Callable[[str], object]) -> Iterator[Frame]:
        count, time, previous = 0, 0.0, ""
        for path, source in self._inputs():
            for frame in read_frames(source.file, path, self._losses.add):
                if count == self._before[-1] and frame[1] < time - _JITTER:
                    note(
                        f"{path}: it begins before {previous} ends; if they were captured "
                        "side by side, merge them with mergecap"
                    )
                count, time = count + 1, frame[1]
                yield frame
            self._before.append(count)
            previous = path

    def records(self, note: Callable[[str], object], max_line: int) -> Iterator[Record]:
        last = 0
        for path, source in self._inputs():
            for record in read_trace(source.text(), path, note, self._losses, max_line):
                last = record.line = record.line + self._before[-1]
                yield record
            self._before.append(last)
