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
from pstwisted.language.labels import LONGEST
from pstwisted.language.secrets import REDACTED, scrub
from pstwisted.language.sorts import Sort, convert, to_wire
from pstwisted.monitor import payloads
from pstwisted.monitor.bus import Bus
from pstwisted.monitor.events import rfc3339
from pstwisted.monitor.gaps import gap_mark
from pstwisted.monitor.jsonlines import json_line, members
from pstwisted.monitor.message import Ambiguous, Body, Fields, Message
from pstwisted.monitor.policy import Policy
from pstwisted.monitor.variables import Breach

_WORDS = 8


def signature(branch: Branch) -> str:
    """All that a payload is judged by. A recorded fault applies while this stays the same."""
    return f"{branch}[{branch.assertion.text}]" if branch.assertion else str(branch)


#: A message with its sender, branch, index, pool and time, and any further keys.
_Noted: TypeAlias = tuple[
    Party, Message, Branch | None, int, str, float | None, dict[str, Any] | None
]


def _heading_fields(party: Party, label: str, labels: tuple[str, ...]) -> dict[str, Any]:
    offered = {} if labels == (label,) else {"labels": list(labels)}
    return {"from": party, "label": label, **offered}


@lru_cache(maxsize=1024)
def _heading_text(party: Party, label: str, labels: tuple[str, ...]) -> str:
    return members(_heading_fields(party, label, labels))


class Recorder:
    """A record waits for its body's length, but never past the conversation's next record."""

    __slots__ = (
        "_bus",
        "_client",
        "_held",
        "_key",
        "_noted",
        "_policy",
        "_session",
        "_sketch",
        "_whose",
        "times",
    )

    def __init__(
        self,
        policy: Policy,
        bus: Bus,
        session: str,
        client: str | None,
        sketch: Mapping[str, Callable[[bool], dict[str, str | None]]],
        key: str | None = None,
    ) -> None:
        """``sketch`` gives what a party's manager adds to a record, for ``learn``.

        ``key`` is the kind of the conversation's key, if that is not its connection.
        """
        self._policy, self._bus, self._sketch = policy, bus, sketch
        self._noted: list[_Noted] = []
        #: Gives what a timed spec needs in a message's record.
        self.times: Callable[[Message], dict[str, Any]] | None = None
        self._held: _Noted | None = None
        self._whose, self._key = (session, client), key
        # What all of its lines share is encoded once.
        self._session = members({"session": session})
        self._client = f", {members({'client': client})}" if client else ""

    def note(
        self,
        party: Party,
        message: Message,
        branch: Branch | None,
        index: int,
        pool: str,
        time: float | None,
        more: dict[str, Any] | None = None,
    ) -> None:
        """Keep a message for `catch_up`, with what would have changed by then."""
        if self._held:
            self.flush()
        if index <= 1 or self._policy.spec.is_blank:
            sketch = self._sketch[party](index <= 1)
            more = {key: value for key, value in sketch.items() if value} | (more or {})
        if self.times:
            more = self.times(message) | (more or {})
        self._noted.append((party, message, branch, index, pool, time, more))

    def time_of(self, index: int) -> float | None:
        """The time of a message that has been noted, until it is recorded."""
        return next((noted[5] for noted in self._noted if noted[3] == index), None)

    def catch_up(self) -> None:
        noted, self._noted = self._noted, []
        if noted:
            body, branch = noted[-1][1].body, noted[-1][2]
            # A checked choice is written at once, because pooled counts depend on the order.
            if body and not body.finished and branch and not self._policy.points[branch.state.id]:
                self._held = noted.pop()
            self._record(noted)

    def flush(self) -> None:
        held, self._held = self._held, None
        if held:
            self._record([held])

    def close(self, reason: str, time: float | None, more: dict[str, Any]) -> None:
        """Say how and when the conversation stopped."""
        self.catch_up()
        self.flush()
        record = {"session": self._whose[0], "ended": reason, **more}
        record |= {"key": self._key} if self._key else {}
        record |= {} if time is None else {"time": rfc3339(time)}
        if write := self._bus.trace_writer:
            self._bus.tell([write], json_line(record))
        self._bus.tell(self._bus.recorders, record)

    def _record(self, noted: list[_Noted]) -> None:
        policy, bus, write = self._policy, self._bus, self._bus.trace_writer
        start, end, (session, client) = self._session, self._client, self._whose
        for party, message, branch, _, pool, time, more in noted:
            labels = message.labels
            label = branch.label if branch else labels[0]
            details = _details(message, branch, policy)
            if self._key:
                details["key"] = self._key
            if policy.pooled_by:
                details["pool"] = pool
            if more:
                details |= more
            if write:
                try:
                    heading = _heading_text(party, label, labels)
                    own = f", {members(details)}" if details else ""
                    stamp = "" if time is None else f', "time": "{rfc3339(time)}"'
                    write(f"{{{start}, {heading}{own}{end}{stamp}}}\n")
                except Exception:
                    bus.count_failure()
                    with suppress(Exception):
                        write(gap_mark(session))
            if bus.recorders:
                record = {"session": session, **_heading_fields(party, label, labels), **details}
                if client:
                    record["client"] = client
                if time is not None:
                    record["time"] = rfc3339(time)
                bus.tell(bus.recorders, record)


def breach_fields(breach: Breach, index: int | None, refused: bool) -> dict[str, Any]:
    """What the record of a violation adds. ``index`` is the message's whose body was at fault."""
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
    return more | ({"refused": True} if refused else {})


def _details(message: Message, branch: Branch | None, policy: Policy) -> dict[str, Any]:
    details: dict[str, Any] = {}
    if branch and branch.params:
        try:
            details["payload"], withheld = permitted_payload(branch, message)
            if withheld:
                details["withheld"] = withheld
        except payloads.PayloadError:
            pass
    elif policy.spec.is_blank:
        # With no spec to say what is secret, give only the names and sorts of the payloads.
        details["sorts"] = _sorts(message)
    name = message._name
    if name and len(name) <= LONGEST and not message.secret:
        details["name"] = scrub(name)
    if message.id is not None:
        details["id"] = message.id
        if message.answers is not None:
            details["answers"] = message.answers
    if news := message._news:
        if news.may_answer_nothing:
            details["may_answer_nothing"] = True
        if news.cancels is not None:
            details["cancels"] = news.cancels
        if message.answers and news.task is not None:
            details["task"] = news.task
        if news.outcome:
            details["outcome"] = {"task": news.outcome.id, "labels": list(news.outcome.labels)}
        if news.oversize:
            details["oversize"] = news.oversize
        if news.unanswered is not None:
            details |= {"unanswered": news.unanswered, "because": news.because}
    if message.early:
        details["early"] = True
    if control := message._control:
        details |= {key: True for key in ("aside", "farewell") if getattr(control, key)}
    return details


def permitted_payload(
    branch: Branch, message: Message, keeps_bodies: bool = False
) -> tuple[dict[str, object], list[str]]:
    """What may be written down of each of the branch's payloads, and those that are not whole."""
    values, withheld = {}, []
    selected = payloads.select(branch, message)
    for position, param in enumerate(branch.params):
        value = given = selected[position]
        if type(given) is not bytes or param.needs_parsing:
            value = payloads.convert_one(param, message, given)
        if isinstance(value, bytes):
            value = value.decode("utf-8", "surrogateescape")
        if isinstance(given, Body):
            written: object = given if keeps_bodies else given.length
        elif value is None and param.optional:
            written = None
        elif param.secret or message.secret or value is payloads.UNKNOWN:
            written = REDACTED
        elif isinstance(value, str):
            written = scrub(value)
        else:
            is_unsafe = payloads.holds_secret(value) or scrub(text := str(value)) != text
            written = REDACTED if is_unsafe else value
        values[param.name] = written
        is_body = given is message.body and given is not None
        if is_body or written is REDACTED or written != value:
            withheld.append(param.name)
    return values, withheld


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
