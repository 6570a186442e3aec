"""An example conversation for each kind of violation and warning: the first that had it."""

from collections.abc import Hashable
from typing import Any

from pstwisted.monitor.bus import Bus
from pstwisted.monitor.events import BranchEvent, Event, Violation, is_alarm
from pstwisted.report.archive import merged
from pstwisted.report.gauges import shown
from pstwisted.report.transcripts import Transcriber, is_about_a_message

#: Of violations, and of warnings.
_MOST_KINDS = 1000


def _kind(event: Event) -> Hashable:
    if isinstance(event, Violation):
        return event._kind
    return (event.choice, event.label) if isinstance(event, BranchEvent) else None


class _Example:
    """A transcript that keeps the messages around one event, however many others it has."""

    def __init__(self, event: Event) -> None:
        self._event = shown(event)
        self._transcript: dict[str, Any] | None = None
        self._events: list[dict[str, Any]] = []

    def update(self, transcript: dict[str, Any]) -> None:
        self._transcript = merged(self._transcript, transcript | {"events": [self._event]})
        self._events = transcript["events"] or self._events

    def to_json(self) -> dict[str, Any] | None:
        if not (transcript := self._transcript):
            return None
        own = self._event
        # The file is passed around, so it has no login name that a recording would lack.
        messages = [{k: v for k, v in m.items() if k != "account"} for m in transcript["messages"]]
        if own["event"] == "violation" and is_about_a_message(own):
            marks = {"violation": True, "judged": True}
            messages = [
                each | marks if each["index"] == own["index"] else each for each in messages
            ]
        kept = {None, *(each["index"] for each in messages)}
        events = [each for each in self._events if each == own or each.get("index") in kept]
        return transcript | {"messages": messages, "events": events + [own] * (own not in events)}


class Examples:
    def __init__(self, bus: Bus) -> None:
        self._transcriber = Transcriber(bus, self._keep)
        self._violations: dict[Hashable, _Example] = {}
        self._warnings: dict[Hashable, _Example] = {}
        self._by_session: dict[str, list[_Example]] = {}
        bus.observers.append(self._observe)

    def _observe(self, event: Event) -> None:
        if (isinstance(event, Violation) or is_alarm(event)) and event.session != "-":
            kinds = self._violations if isinstance(event, Violation) else self._warnings
            if (kind := _kind(event)) not in kinds and len(kinds) < _MOST_KINDS:
                kinds[kind] = _Example(event)
                self._by_session.setdefault(event.session, []).append(kinds[kind])
                self._transcriber.ask(event.session)

    def _keep(self, transcript: dict[str, Any], _: int) -> None:
        for example in self._by_session.get(transcript["session"], ()):
            example.update(transcript)

    def finish(self) -> None:
        """The traffic is over."""
        for session in self._by_session:
            self._transcriber.ask(session)

    def of(self, event: Event) -> dict[str, Any] | None:
        """The transcript for that event's kind."""
        example = self._violations.get(_kind(event)) or self._warnings.get(_kind(event))
        return example.to_json() if example else None
