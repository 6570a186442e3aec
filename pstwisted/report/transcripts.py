"""Transcripts: the latest messages of a process's conversations, in a form that may be shown.

A transcript has what a recording may have, and the login name. It keeps a conversation's opening,
its latest messages, and those around each event. It is published when it causes an event, again
at its end, and when someone asks for it.
"""

from __future__ import annotations

import json
import re
from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable
from itertools import islice
from typing import Any, TypeAlias

from pstwisted.errors import printable
from pstwisted.language.automaton import Branch, State
from pstwisted.language.directives import Party
from pstwisted.language.secrets import REDACTED, scrub
from pstwisted.monitor.bus import Bus, Said
from pstwisted.monitor.events import (
    Banned,
    Event,
    SessionEnded,
    SessionStarted,
    Violation,
    is_alarm,
    rfc3339,
)
from pstwisted.monitor.history import History
from pstwisted.monitor.message import Body, Message
from pstwisted.monitor.pools import LOGIN_NAMES
from pstwisted.monitor.recording import permitted_payload
from pstwisted.report.gauges import shown
from pstwisted.stats.store import client_pool

#: The transcripts that a process holds: of open conversations, and of ended ones.
_OPEN, _ENDED = 1000, 500
#: The messages that are kept: the first, the latest, and those that follow an event.
_OPENING, LATEST, _AFTER = 6, 24, 4
#: The most messages that are kept besides the latest, and the most events.
MOST_MESSAGES, MOST_EVENTS = 100, 20
#: The clients whose conversations are published since they were warned about, and how many of
#: their earlier ones.
_WARNED, _EARLIER = 1000, 4
_LONGEST = 120
_AFTER_FIRST_WORD = re.compile(rb"(?s)[\s\0].*")

#: Why a transcript is published, the weakest reason first.
ASKED, OF_WARNED_CLIENT, VIOLATION, WARNING = range(4)


#: A message's index, sender, most specific label and id; its branch, state, time and details.
_Entry: TypeAlias = tuple[
    int, Party, str, Hashable, Branch | None, State, float | None, dict[str, Any] | None
]


def is_about_a_message(violation: dict[str, Any]) -> bool:
    """That of a party which is late, or has left, has the index of the message that is to come."""
    return bool(violation["got"]) or violation["reason"] not in ("time", "unfinished")


def is_evidence(index: int, marks: Collection[int]) -> bool:
    """Whether that message is kept for good. ``marks`` are the messages that caused events."""
    return index <= _OPENING or any(mark - LATEST < index <= mark + _AFTER for mark in marks)


class _Transcript:
    __slots__ = ("client", "earlier", "ending", "events", "latest", "policy", "pool", "reason")

    def __init__(self) -> None:
        self.earlier: list[_Entry] = []
        self.latest: list[_Entry] = []
        self.events: list[Event] = []
        self.ending: SessionEnded | None = None
        self.reason = ASKED
        self.client: str | None = None
        self.pool: str | None = None
        self.policy: Any = None

    @property
    def names(self) -> set[str]:
        """Whose it is, on the page."""
        return {client_pool(self.client), *filter(None, [self.pool])}

    def trim(self) -> None:
        dropped, self.latest = self.latest[:-LATEST], self.latest[-LATEST:]
        marks = [getattr(event, "index", 0) for event in self.events]
        if dropped[0][0] <= max(marks, default=0) + _OPENING + _AFTER:
            self.earlier += (entry for entry in dropped if is_evidence(entry[0], marks))
            del self.earlier[MOST_MESSAGES:]

    def to_json(self, session: str) -> dict[str, Any]:
        """``/api/conversation``, which static/conversation.js draws."""
        events = [*map(shown, self.events)]
        broken = {e["index"] for e in events if e["event"] == "violation" and is_about_a_message(e)}
        counted = self.policy.spec.counted if self.policy else ()
        messages, calls = [], dict[tuple[bool, Hashable], int]()
        for index, party, label, id, branch, state, time, details in self.earlier + self.latest:
            is_current = branch and branch.id < len(counted) and counted[branch.id] is branch
            message = {
                "index": index,
                "from": party,
                "label": branch.label if branch else printable(label),
                "branch": branch.id if branch and is_current else None,
                "judged": bool(branch) or index in broken,
                "state": state.name,
                "time": None if time is None else rfc3339(time),
                "violation": index in broken,
                **(details or {}),
            }
            if branch and label != branch.label and "name" not in message:
                message["exactly"] = printable(label)
            if call := calls.pop((party != "client", id), None):
                message["answers"] = call
            elif id is not None:
                calls[party == "client", id] = index
            if "payload" in message:
                message["payload"] = {
                    name: _text(value) if isinstance(value, Body) else value
                    for name, value in message["payload"].items()
                }
            messages.append(message)
        return {
            "session": session,
            "client": self.client,
            "names": sorted(self.names),
            "fingerprint": self.policy.spec.fingerprint if self.policy else None,
            "messages": messages,
            "events": events,
            "ending": shown(self.ending) if self.ending else None,
        }


class Transcriber:
    """``publish`` is given a transcript as JSON, and the reason."""

    def __init__(self, bus: Bus, publish: Callable[[dict[str, Any], int], object]) -> None:
        self._bus, self._publish = bus, publish
        self._open: OrderedDict[str, _Transcript] = OrderedDict()
        #: Each with its `names`, which every warning searches.
        self._ended: OrderedDict[str, tuple[_Transcript, set[str]]] = OrderedDict()
        self._warned: OrderedDict[str, None] = OrderedDict()
        bus.transcribers.append(self._take)
        bus.on_counted.append(self._trim)
        bus.observers.append(self._observe)

    def ask(self, session: str) -> None:
        """Publish that conversation as it stands, if this process has it."""
        self._bus.tell_said()
        ended = self._ended.get(session)
        if transcript := ended[0] if ended else self._open.get(session):
            self._publish(transcript.to_json(session), transcript.reason)

    def _find(self, session: str) -> _Transcript:
        """It becomes the latest open one. In a capture, messages can follow the end."""
        if transcript := self._open.get(session):
            self._open.move_to_end(session)
            return transcript
        transcript = self._ended.pop(session)[0] if session in self._ended else _Transcript()
        self._open[session] = transcript
        if len(self._open) > _OPEN:
            self._publish_if_due(*self._open.popitem(last=False))
        return transcript

    def _publish_if_due(self, session: str, transcript: _Transcript) -> None:
        if transcript.reason:
            self._publish(transcript.to_json(session), transcript.reason)

    def _trim(self, session: str) -> None:
        """Its messages have been counted, so it is known which of them caused events."""
        if (transcript := self._open.get(session)) and len(transcript.latest) > LATEST + _AFTER:
            transcript.trim()

    def _take(self, said: list[Said]) -> None:
        last: History | None = None
        for cursor, party, message, branch, state, index, time in said:
            if cursor is not last:
                last, transcript = cursor, self._find(cursor.session)
                transcript.client, transcript.policy = cursor.client, cursor.policy
                transcript.pool = cursor.pool if cursor.policy.pooled_by else None
            details = None
            if message.login or message._name or (branch and branch.params):
                details = _details(message, branch, cursor)
            label, state = message.labels[0][:80], branch.state if branch else state
            transcript.latest.append(
                (index, party, label, message.id, branch, state, time, details)
            )

    def _observe(self, event: Event) -> None:
        if isinstance(event, SessionStarted) or event.session == "-":
            return
        self._bus.tell_said()
        if isinstance(event, SessionEnded):
            self._end(event)
            return
        transcript = self._find(event.session)
        transcript.client = transcript.client or event.client
        is_warning = is_alarm(event) or isinstance(event, Banned)
        reason = WARNING if is_warning else VIOLATION if isinstance(event, Violation) else ASKED
        transcript.reason = max(transcript.reason, reason)
        if is_warning:
            self._publish_earlier(transcript.names)
        if len(transcript.events) < MOST_EVENTS:
            transcript.events.append(event)
            self._publish_if_due(event.session, transcript)

    def _end(self, event: SessionEnded) -> None:
        if transcript := self._open.pop(event.session, None):
            transcript.ending, names = event, transcript.names
            self._ended[event.session] = transcript, names
            if len(self._ended) > _ENDED:
                self._ended.popitem(last=False)
            if not self._warned.keys().isdisjoint(names):
                self._raise_if_judged(transcript)
            self._publish_if_due(event.session, transcript)

    def _raise_if_judged(self, transcript: _Transcript) -> None:
        """A connection that only carried keyed conversations is no evidence."""
        if any(branch for _, _, _, _, branch, *_ in transcript.latest):
            transcript.reason = max(transcript.reason, OF_WARNED_CLIENT)

    def _publish_earlier(self, names: set[str]) -> None:
        """Pooled counts come from a client's earlier conversations too."""
        for name in names:
            self._warned[name] = None
            self._warned.move_to_end(name)
            if len(self._warned) > _WARNED:
                self._warned.popitem(last=False)
        theirs = (each for each in reversed(self._ended.items()) if each[1][1] & names)
        for session, (transcript, _) in [*islice(theirs, _EARLIER)][::-1]:
            if not transcript.reason:
                self._raise_if_judged(transcript)
                self._publish_if_due(session, transcript)


def _details(message: Message, branch: Branch | None, cursor: History) -> dict[str, Any]:
    details: dict[str, Any] = {}
    if branch and branch.params:
        try:
            values = details["payload"] = permitted_payload(branch, message, keeps_bodies=True)[0]
        except Exception:  # Its violation says what is wrong with the payload.
            values = {}
        for name, value in values.items():
            if not (type(value) is str and len(value) <= _LONGEST and value.isprintable()):
                # A body that is going by holds nothing, and its length will grow.
                is_streaming = isinstance(value, Body) and value.raw is None
                values[name] = value if is_streaming else _text(value)
            if name in LOGIN_NAMES and value and value != REDACTED:
                details["account"] = _text(value)
    if message._name and not message.secret:
        details["name"] = _text(scrub(message._name[: 4 * _LONGEST]))
    if message.login and set(cursor.policy.spec.directives.secret).isdisjoint(LOGIN_NAMES):
        # A client that miscounts a literal, or misplaces a quote, runs its password into the name.
        word = _AFTER_FIRST_WORD.sub(b"...", message.login[: 4 * _LONGEST].strip())
        login = word.lower().decode("utf-8", "surrogateescape")
        details["account"] = _text(scrub(login))
    return details


def _text(value: object) -> str:
    if isinstance(value, Body):
        return f"[{value.length:,} bytes]"
    is_json = value is None or isinstance(value, dict | list | bool)
    text = json.dumps(value, ensure_ascii=False, default=str) if is_json else str(value)
    return printable(text[:_LONGEST]) + ("..." if len(text) > _LONGEST else "")
