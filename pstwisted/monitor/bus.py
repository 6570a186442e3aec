"""Carries events, visits and trace records to whoever listens. A listener's fault stays here."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from twisted.logger import Logger
from zope.interface import Interface

from pstwisted.language.automaton import Branch, State
from pstwisted.language.directives import Party
from pstwisted.monitor.events import Event
from pstwisted.monitor.message import Message
from pstwisted.stats.tally import ChoicePoint, Tally

_log = Logger(namespace="pstmonitor")


class IEventObserver(Interface):
    """Any callable that takes an event. It runs in the path of traffic, so it must not block."""

    def __call__(event: Event) -> None:
        """Take note of an event."""


class Visit(NamedTuple):
    """A message at a checked choice point, with the counts there after it."""

    session: str
    client: str | None
    pool: str
    number: int
    point: ChoicePoint
    tally: Tally


#: A cursor, a sender and its message, the branch and the state, the index and the time.
Said: TypeAlias = tuple[Any, Party, Message, Branch | None, State, int, float | None]


class Bus:
    """Outlives the reloading of a spec, so that listeners subscribe once."""

    def __init__(self) -> None:
        self.observers: list[Callable[[Event], object]] = []
        #: Called after each visit to a checked choice point.
        self.visitors: list[Callable[[Visit], object]] = []
        #: Called with each trace record.
        self.recorders: list[Callable[[dict[str, Any]], object]] = []
        #: Called with each trace record as a line of JSON.
        self.trace_writer: Callable[[str], object] | None = None
        #: Called with each batch of messages, for transcripts; and the batch that is gathering.
        self.transcribers: list[Callable[[list[Said]], object]] = []
        self.said: list[Said] = []
        #: Then called with each session whose messages have been counted.
        self.on_counted: list[Callable[[str], object]] = []
        #: The monitor's own reactions to an event, which come after everyone has been told of it.
        self.reactions: list[Callable[[Event], object]] = []
        #: How much each kind of output has lost.
        self.dropped: Counter[str] = Counter()

    def emit(self, event: Event) -> None:
        self.tell((*self.observers, *self.reactions), event)

    def tell_said(self) -> None:
        if said := self.said:
            self.said = []
            self.tell(self.transcribers, said)

    def tell(self, listeners: Sequence[Callable[..., object]], *news: object) -> None:
        for listener in listeners:
            try:
                listener(*news)
            except Exception:
                self.count_failure()

    def count_failure(self) -> None:
        """For the exception that is being handled, which a listener raised."""
        self.dropped["observer"] += 1
        count = self.dropped["observer"]
        if count & (count - 1) == 0:  # The 1st, 2nd, 4th, 8th: a bug cannot fill the log.
            _log.failure("an observer raised; {count} dropped so far", count=count)
