"""Turning one conversation's messages into trace records that replay to the same verdicts.

Credentials are left out, and bodies are given as a length. Where that hides the cause of a
violation, the record's ``fault`` keeps the verdict.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, TypeAlias

from pstwisted.language.automaton import Branch
from pstwisted.language.directives import Party
from pstwisted.language.secrets import REDACTED, scrub
from pstwisted.language.sorts import Sort, convert, to_wire
from pstwisted.monitor import payloads
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.events import rfc3339
from pstwisted.monitor.gaps import gap_mark
from pstwisted.monitor.jsonlines import members
from pstwisted.monitor.message import Ambiguous, Body, Fields, Message
from pstwisted.monitor.variables import Breach

_WORDS = 8


def signature(branch: Branch) -> str:
    """All that a payload is judged by. A recorded fault applies while this stays the same."""
    return f"{branch}[{branch.assertion.text}]" if branch.assertion else str(branch)


#: Who sent a message, the label that it took, and those that it offered.
_Heading: TypeAlias = tuple[Party, str, tuple[str, ...]]
#: A message that took the shortcut, with its branch and its time.
Passed: TypeAlias = tuple[Branch, Message, float | None]


def _heading_fields(party: Party, label: str, labels: tuple[str, ...]) -> dict[str, Any]:
    offered = {} if labels == (label,) else {"labels": list(labels)}
    return {"from": party, "label": label, **offered}


@lru_cache(maxsize=1024)
def _heading_text(party: Party, label: str, labels: tuple[str, ...]) -> str:
    return members(_heading_fields(party, label, labels))


class Recorder:
    """A record waits for its body's length, but never past the conversation's next record."""

    __slots__ = ("_client", "_cursor", "_held", "_session", "_sketch")

    def __init__(self, cursor: Cursor, sketch: Callable[[Party], dict[str, str | None]]) -> None:
        """``sketch`` gives what a party's manager adds to a record, for ``learn``."""
        self._cursor, self._sketch = cursor, sketch
        self._held: tuple[_Heading, dict[str, Any], float | None] | None = None
        # What all of its lines share is encoded once.
        self._session = members({"session": cursor.session})
        self._client = f", {members({'client': cursor.client})}" if cursor.client else ""

    def message(self, party: Party, message: Message, branch: Branch | None, **more: Any) -> None:
        if self._held:
            self.flush()
        cursor, labels = self._cursor, message.labels
        heading = (party, branch.label if branch else labels[0], labels)
        details = self._details(party, message, branch)
        if more:
            details |= more
        if message.body is None and "withheld" not in details:
            self._tell(heading, details, cursor.time())
            return
        self._held = heading, details, cursor.time()
        # A checked choice is written at once, because pooled counts depend on the order.
        streaming = message.body and not message.body.finished
        if not (branch and streaming) or cursor.policy.points[branch.state.id]:
            self.flush()

    def count_and_record(self, trail: list[Passed]) -> None:
        cursor = self._cursor
        then, speakers = cursor.then, cursor.policy.speakers
        if self._held:
            self.flush()
        for branch, message, time in trail:
            cursor.then = time
            cursor.count(branch)
            party = speakers[branch.state.id][0]
            if message.plain and not branch.params and cursor.index > 1:
                self._tell((party, branch.label, message.labels), None, time)
            else:
                self.message(party, message, branch)
        cursor.then = then

    def breach(
        self,
        party: Party,
        breach: Breach,
        message: Message | None,
        index: int | None,
        *,
        refused: bool,
    ) -> None:
        fault: dict[str, Any] = {"reason": breach.reason, "detail": breach.detail}
        if breach.request:
            fault["request"] = breach.request
        if breach.is_stray:
            fault["stray"] = True
        if index is not None:
            fault["index"] = index
        elif breach.branch:
            fault["branch"] = signature(breach.branch)
        more: dict[str, Any] = {} if breach.is_consequence else {"fault": fault}
        more |= {"refused": True} if refused else {}
        self.message(party, message or Message("Unframed"), breach.branch, **more)
        self.flush()

    def _details(self, party: Party, message: Message, branch: Branch | None) -> dict[str, Any]:
        cursor, policy = self._cursor, self._cursor.policy
        details: dict[str, Any] = {}
        if branch and branch.params:
            try:
                _add_payload(details, branch, message)
            except payloads.PayloadError:
                details.pop("payload", None)
        elif not policy.spec.states:
            # With no spec to say what is secret, give only the names and sorts of the payloads.
            details["sorts"] = _sorts(message)
        if cursor.index <= 1 or not policy.spec.states:
            details |= {key: value for key, value in self._sketch(party).items() if value}
        if not message.plain or message.id is not None:
            _add_pairing(details, message)
        if message.early:
            details["early"] = True
        if message.farewell:
            details["farewell"] = True
        if policy.pooled_by:
            details["pool"] = cursor.pool
        return details

    def flush(self) -> None:
        held, self._held = self._held, None
        if held is not None:
            values = held[1].get("payload", {})
            for name, value in values.items():
                if isinstance(value, Body):
                    values[name] = value.length
            self._tell(*held)

    def _tell(self, heading: _Heading, details: dict[str, Any] | None, time: float | None) -> None:
        cursor = self._cursor
        bus, write = cursor.bus, cursor.bus.trace_writer
        if write:
            try:
                own = f", {members(details)}" if details else ""
                stamp = "" if time is None else f', "time": "{rfc3339(time)}"'
                write(f"{{{self._session}, {_heading_text(*heading)}{own}{self._client}{stamp}}}\n")
            except Exception:
                bus.count_failure()
                with suppress(Exception):
                    write(gap_mark(cursor.session))
        if bus.recorders:
            record = {"session": cursor.session, **_heading_fields(*heading), **(details or {})}
            if cursor.client:
                record["client"] = cursor.client
            if time is not None:
                record["time"] = rfc3339(time)
            bus.tell(bus.recorders, record)


def _add_pairing(record: dict[str, Any], message: Message) -> None:
    if message.id is not None or message.aside:
        pairing = {"id": message.id, "answers": message.answers, "aside": message.aside or None}
        record |= {key: value for key, value in pairing.items() if value is not None}
    if message.may_answer_nothing:
        record["may_answer_nothing"] = True
    if message.cancels is not None:
        record["cancels"] = message.cancels
    if message.answers and message.task is not None:
        record["task"] = message.task
    if message.outcome:
        record["outcome"] = {"task": message.outcome.id, "labels": list(message.outcome.labels)}
    if message.oversize:
        record["oversize"] = message.oversize


def _add_payload(record: dict[str, Any], branch: Branch, message: Message) -> None:
    values = record["payload"] = {}
    withheld = []
    for param, given in zip(branch.params, payloads.select(branch, message), strict=True):
        if type(given) is bytes and not param.needs_parsing:
            value: object = given.decode("utf-8", "surrogateescape")
        else:
            value = payloads.convert_one(param, message, given)
            value = value.decode("utf-8", "surrogateescape") if isinstance(value, bytes) else value
        if isinstance(given, Body):
            written: object = given
        elif param.secret or message.secret or value is payloads.UNKNOWN:
            written = REDACTED
        elif isinstance(value, str):
            written = scrub(value)
        else:
            is_unsafe = payloads.holds_secret(value) or scrub(text := str(value)) != text
            written = REDACTED if is_unsafe else value
        values[param.name] = written
        if written is REDACTED or written != value:
            withheld.append(param.name)
    if withheld:
        record["withheld"] = withheld


def _sorts(message: Message) -> dict[str, str]:
    payload = message.payload(message) if callable(message.payload) else message.payload
    if isinstance(payload, Fields):
        outline = payload.outline()
        fields = outline if isinstance(outline, Fields) else payload
        payload = {name: fields.value_of(name, value) for name, value in outline.items()}
    if isinstance(payload, bytes | str):
        payload = to_wire(payload).split(None, _WORDS - 1)
    if not isinstance(payload, Mapping):
        payload = {f"arg{number}": value for number, value in enumerate(payload or (), 1)}
    # An ambiguous payload passes only as text, and only if it has a value to stand for it.
    return {
        name: "Any" if isinstance(value, Ambiguous) else _sort(value)
        for name, value in payload.items()
        if not (isinstance(value, Ambiguous) and value.value is None)
    }


def _sort(value: object) -> str:
    for sort in (Sort.BOOLEAN, Sort.INT, Sort.DOUBLE, Sort.STRING):
        with suppress(ValueError):
            convert(value, sort)
            return str(sort.value)
    return "Bytes" if isinstance(value, Body) else "Any"
