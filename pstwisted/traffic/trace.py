"""Reading a trace. The format is in docs/formats.md."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from itertools import chain
from typing import Any, TextIO

from pstwisted.errors import InputError, one_of, printable
from pstwisted.language.directives import OTHER_PARTY, Party
from pstwisted.managers.http.openapi import METHODS
from pstwisted.monitor.events import VIOLATION_REASONS
from pstwisted.monitor.message import NO_ANSWER
from pstwisted.textfiles import numbered_lines
from pstwisted.traffic.losses import Losses

_SESSION = re.compile(r'"session":\s*"([^"\\]*)"')
_STRING_OR_SPACE = re.compile(r'("(?:[^"\\]|\\.)*")|[^\S ]')
_OPTIONAL: dict[str, tuple[Any, str]] = {
    "payload": (dict, "an object"),
    "labels": (list, "a list"),
    "withheld": (list, "a list"),
    "sorts": (dict, "an object"),
    "fault": (dict, "an object"),
    "client": (str, "text"),
    "key": (str, "text"),
    "pool": (str, "text"),
    "protocol": (str, "text"),
    "over": (str, "text"),
    "label_field": (str, "text"),
    "request": (str, "text"),
    "id": (str | int, "text or a whole number"),
    "cancels": (str | int, "text or a whole number"),
    "unanswered": (str | int, "text or a whole number"),
    "answers": (bool, "true or false"),
    "name": (str, "text"),
    "task": (str, "text"),
    "outcome": (dict, "an object"),
    "oversize": (int, "a whole number"),
}
_SECONDS = ("waited", "held", "ahead")
_WHOLE = ("session", "id", "cancels", "unanswered", "oversize")
_DECIMALS = re.compile(r"\.\d+")


@dataclass(slots=True)
class Record:
    """A message; or, with no label, the closing line that says how a conversation stopped."""

    line: int
    session: str
    party: Party
    label: str
    #: The whole object, in which the optional keys are known to be well formed.
    fields: dict[str, Any] = field(repr=False)

    @classmethod
    def recorded(cls, line: int, fields: dict[str, Any]) -> "Record":
        """From what a recorder gives."""
        party, label = fields.get("from", "client"), fields.get("label", "")
        return cls(line, str(fields["session"]), party, label, fields)

    @property
    def is_closing(self) -> bool:
        return not self.label

    @property
    def time(self) -> float | None:
        """Seconds since the epoch, if it has a time that can be read."""
        return iso_time(str(self.fields.get("time")).upper())

    @property
    def labels(self) -> list[str]:
        return self.fields.get("labels") or [self.label]

    @property
    def request(self) -> str | None:
        """Its method and path, if it is an HTTP request that took no route."""
        if self.party == "server" or "request" in self.fields:
            return self.fields.get("request")
        payload, label = self.fields.get("payload", {}), self.labels[0]
        method, path = label.upper() if label in METHODS else None, payload.get("path")
        return f"{method} {path}" if method and isinstance(path, str) else None


def read_trace(
    file: TextIO, path: str, note: Callable[[str], object], losses: Losses, max_line: int
) -> Iterator[Record]:
    """The records in order. A gap mark, or a line that was cut off, ends its conversation."""
    for number, text in numbered_lines(file, path, note, max_line):
        line = text.strip().strip("\0\x1a")
        if not line:
            continue
        try:
            fields = _decode(line)
            if fields is None:
                problem = "this line is cut off; its conversation ends before it"
                losses.add(f"{path}:{number}: {problem}", *_SESSION.findall(line))
                continue
            if isinstance(fields, dict) and fields.get("gap") is True and "from" not in fields:
                _add_gap(losses, f"{path}:{number}", fields.get("session"))
                continue
            record = _record(number, fields)
        except ValueError as error:
            raise InputError(f"{path}:{number}: {printable(str(error))}") from None
        if record.session not in losses.sessions:
            yield record


def first_message(records: Iterable[Record]) -> tuple[Record | None, Iterator[Record]]:
    """The first record that is no closing line, and all the records again."""
    rest, read = iter(records), []
    for record in rest:
        read.append(record)
        if not record.is_closing:
            return record, chain(read, rest)
    return None, iter(read)


def _add_gap(losses: Losses, place: str, session: object) -> None:
    if session is None:
        losses.add(f"{place}: records are missing here")
    elif str(session) not in losses.sessions:
        problem = f"records of {printable(str(session)[:40])} are missing here"
        losses.add(f"{place}: {problem}; it ends before them", str(session))


def _decode(line: str) -> Any:
    try:
        return json.loads(line)
    except RecursionError:
        raise ValueError("this line is nested too deeply") from None
    except json.JSONDecodeError as error:
        if (spaced := _STRING_OR_SPACE.sub(lambda m: m[1] or " ", line)) != line:
            return _decode(spaced)
        unfinished = re.fullmatch(r"[\w.+\\-]{0,6}", line[error.pos :])
        if line.startswith('{"'[: len(line)]) and (unfinished or "Unterminated" in error.msg):
            return None
        # Another process has added its record to a line that was cut off.
        if line[0] == "{" and line.find('{"session": "', 1, error.pos + 13) > 0:
            return None
        if re.search(r"[\0-\x08]", line):
            raise ValueError("this is no trace, pcap, pcapng or HAR file") from None
        problem = f"this is not JSON at column {error.colno}: {error.msg}"
        raise ValueError(f"{problem}; a trace has one object a line") from None
    except ValueError:
        raise ValueError("a number on this line has too many digits") from None


def _record(number: int, fields: Any) -> Record:
    if not isinstance(fields, dict):
        raise ValueError("a trace has one JSON object a line")
    if "event" in fields and "from" not in fields:
        raise ValueError("this is an event log; a trace is what --record writes")
    for key in fields.keys() & _WHOLE:
        if type(fields[key]) is float and fields[key].is_integer():
            fields[key] = int(fields[key])  # pandas writes 1.0 in a column that has blanks.
    session, party, label = fields.get("session"), fields.get("from"), fields.get("label")
    if type(session) not in (str, int) or session == "":
        raise ValueError('"session" must name the conversation')
    for key in fields.keys() & _SECONDS:
        if type(fields[key]) not in (int, float) or not abs(fields[key]) < 1e10:
            del fields[key]  # Another program's trace may mean something else by it.
    if "ended" in fields and party is None and label is None:
        if not all(isinstance(fields.get(key, ""), str) for key in ("ended", "key", "client")):
            raise ValueError('a closing line has text in "ended", such as "client_closed"')
        return Record(number, str(session), "client", "", fields)
    if party not in ("client", "server"):
        party = next((name for name in OTHER_PARTY if name == str(party).strip().lower()), None)
        if party is None:
            raise ValueError('"from" must be "client" or "server"')
    if not (isinstance(label, str) and label):
        raise ValueError('"label" must be the name of the message')
    for key in fields.keys() & _OPTIONAL.keys():
        kind, words = _OPTIONAL[key]
        if fields[key] is None:
            del fields[key]
        elif not isinstance(fields[key], kind):
            raise ValueError(f'"{key}" must be {words}')
        elif key in ("labels", "withheld", "sorts"):
            items = fields[key].values() if key == "sorts" else fields[key]
            if not all(isinstance(item, str) for item in items):
                raise ValueError(f'"{key}" must hold text')
    if (fault := fields.get("fault")) is not None and (
        fault.get("reason") not in VIOLATION_REASONS or not isinstance(fault.get("index", 0), int)
    ):
        raise ValueError('"fault" is not as --record writes it')
    if (outcome := fields.get("outcome")) is not None and not (
        isinstance(outcome.get("task"), str)
        and isinstance(labels := outcome.get("labels"), list)
        and all(isinstance(each, str) for each in labels)
    ):
        raise ValueError('"outcome" is not as --record writes it')
    if fields.get("because", "lost") not in NO_ANSWER:
        raise ValueError(f'"because" must be {one_of(NO_ANSWER)}')
    return Record(number, str(session), party, label, fields)


def iso_time(text: str) -> float | None:
    """Seconds since the epoch, if the text can be read."""
    # Before 3.11, Python reads only three or six decimals.
    text = _DECIMALS.sub(lambda decimals: decimals[0].ljust(7, "0")[:7], text)
    try:
        return datetime.fromisoformat(text.replace("Z", "+00:00")).timestamp()
    except (ValueError, OverflowError):
        return None
