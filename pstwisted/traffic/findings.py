"""Violations grouped by kind, each with an example and with what followed it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from pstwisted.language.directives import Party
from pstwisted.monitor.events import Event, Violation
from pstwisted.monitor.message import ASIDE, Message

_MOST_KINDS, _MOST_SEQUELS, _LONGEST_SEQUEL = 1000, 20, 12


class Said(NamedTuple):
    party: Party
    labels: tuple[str, ...]
    #: It has an id, and is no answer itself.
    is_call: bool
    #: Its method, tool or type as it was spelt, in a JSON protocol.
    name: str | None = None


@dataclass
class Finding:
    example: Violation
    #: The example's line, packet or HAR entry.
    line: int
    count: int = 0
    #: For its first few cases: the offending message, and those after it.
    sequels: list[list[Said]] = field(default_factory=list)


class Findings:
    """Violations are of one kind if they have the same choice point, party, reason and label."""

    def __init__(self, line: Callable[[], int]) -> None:
        self._line = line
        self._kinds: dict[tuple[str | None, ...], Finding] = {}
        self._growing: dict[str, list[Said]] = {}
        #: All violations, and those of the kinds for which there was no room.
        self.total = self.unlisted = 0

    def kinds(self) -> list[Finding]:
        """The commonest first."""
        return sorted(self._kinds.values(), key=lambda finding: -finding.count)

    def observe(self, event: Event) -> None:
        if not isinstance(event, Violation):
            return
        self.total += 1
        self._growing.pop(event.session, None)
        key = event._kind
        if key not in self._kinds and len(self._kinds) >= _MOST_KINDS:
            self.unlisted += 1
            return
        finding = self._kinds.setdefault(key, Finding(event, self._line()))
        finding.count += 1
        if event.reason == "label" and len(finding.sequels) < _MOST_SEQUELS:
            finding.sequels.append(self._growing.setdefault(event.session, []))

    def follow(self, session: str, party: Party, message: Message) -> None:
        sequel = self._growing.get(session)
        if sequel is not None and len(sequel) < _LONGEST_SEQUEL:
            if sequel and (message.farewell or message._control is ASIDE):
                return
            is_call = message.id is not None and not message.answers
            sequel.append(Said(party, message.labels, is_call, message._name))
