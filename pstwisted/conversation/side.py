"""One party, as its link sees it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Generic, TypeVar

from twisted.internet.defer import Deferred, maybeDeferred
from twisted.python.failure import Failure

from pstwisted.conversation.arrivals import Arrivals
from pstwisted.language.automaton import Branch
from pstwisted.managers.base import ConnectionManager
from pstwisted.managers.reader import Reader
from pstwisted.monitor.message import ConversationClosed, Message

_T = TypeVar("_T")


class Eventual(Generic[_T]):
    """A Deferred that the judge looks at in its own time. ``wake`` is called if it fires later."""

    def __init__(self, deferred: Deferred[_T], wake: Callable[[], object]) -> None:
        self._deferred, self._wake = deferred, wake
        self._results: list[_T | Failure] = []
        deferred.addBoth(self._results.append)
        if not self._results:
            deferred.addBoth(lambda _: self._wake())

    @property
    def is_ready(self) -> bool:
        return bool(self._results)

    def result(self) -> _T:
        if isinstance(self._results[0], Failure):
            self._results[0].raiseException()
        return self._results[0]

    def cancel(self) -> None:
        self._wake = lambda: None
        self._deferred.cancel()


class Receiver:
    """Gets the messages of a manager that overrides ``receive``."""

    def __init__(self, manager: ConnectionManager, wake: Callable[[], object]) -> None:
        self._manager, self._wake = manager, wake
        self.result: Eventual[Any] | None = None
        self._is_closed = False

    def poll(self) -> Message | None:
        reader = self._manager._message_reader
        if reader.unjudged:
            return reader.unjudged.pop()
        if self._is_closed or (reader.on_hold and not reader.carriers):
            return None
        if self.result is None:
            self.result = Eventual(maybeDeferred(self._manager.receive), self._wake)
        reader.serve()
        if not self.result.is_ready:
            return None
        result, self.result = self.result, None
        try:
            message: Message = result.result()
        except ConversationClosed:
            self._is_closed = True
            return None
        return message

    def cancel(self) -> None:
        result, self.result = self.result, None
        if result:
            result.cancel()


@dataclass(slots=True)
class Stream:
    """A body that is going by behind a head that has been judged."""

    message: Message
    branch: Branch | None
    index: int
    #: If its head was withheld: what the sender is told, once the body has been thrown away.
    refusal: bytes | None = None


def _is_built_in(manager: type) -> bool:
    packages = {kind.__module__.partition(".")[0] for kind in manager.__mro__}
    return packages <= {"pstwisted", "twisted", "builtins"}


is_built_in: Callable[[type], bool] = lru_cache(maxsize=64)(_is_built_in)


class Side:
    other: Side

    def __init__(self, manager: ConnectionManager, wake: Callable[[], object]) -> None:
        self.manager, self.party = manager, manager.party
        self.reader, self.outlet = manager._message_reader, manager._outlet
        kind: Any = type(manager)
        overrides = kind.receive is not ConnectionManager.receive
        self.receiver = Receiver(manager, wake) if overrides else None
        #: Its ``poll`` gives the party's next message, and may raise what the manager does.
        self.source: Reader | Receiver | Arrivals = self.receiver or self.reader
        #: How many bytes it may have sent ahead without that needing a look. A farewell would.
        limits, has_farewells = manager.limits, self.party == "server" or not is_built_in(kind)
        share = limits.max_buffered // limits.max_connections // 4
        self.slack = 0 if has_farewells else min(share, limits.max_early - 1)
        self.stream: Stream | None = None
        #: Under ``observe``: answers that came before their requests could be judged.
        self.unmatched: tuple[Message, ...] = ()
        #: The party has closed, and is not reading either.
        self.is_gone = False

    @property
    def feed(self) -> Callable[[bytes], None]:
        """What takes the party's bytes."""
        overrides = type(self.manager).dataReceived is not ConnectionManager.dataReceived
        feed = self.manager.dataReceived if overrides else self.reader.feed
        return partial(self.source.feed, feed) if isinstance(self.source, Arrivals) else feed

    def note_arrivals(self, now: Callable[[], float | None]) -> None:
        """From now on, say of each message when it came, however long it then waited."""
        self.source = Arrivals(self.reader, self.source.poll, now)

    def has_loose_ends(self) -> bool:
        """Whether anything of the party's needs more than polling its reader when it has bytes."""
        reader = self.reader
        if reader.unjudged or reader.carriers or reader.eof or self.stream:
            return True
        is_ahead = reader.pending and reader.memory > self.slack
        return bool(is_ahead or self.outlet.stalled or self.unmatched or self.receiver)

    @property
    def is_returning(self) -> bool:
        """Whether an overridden ``receive`` has its message, and has yet to return it."""
        result = self.receiver and self.receiver.result
        return bool(result and not result.is_ready and not self.reader.waiter)

    @property
    def is_exhausted(self) -> bool:
        """It has closed, and no further message can be made of what it sent."""
        return self.reader.is_exhausted and not self.is_returning

    def idle_timeout(self, party: str) -> float:
        return self.manager.limits.idle_timeout or self.manager.idle_timeouts[party]

    def drain(self) -> bytes:
        """Remove the bytes that wait to be judged."""
        self.unmatched = ()
        return self.reader.drain()

    def release(self) -> None:
        """Break its reference cycles."""
        del self.other, self.source
        self.receiver = None
        # A subclass may still have a timer that looks at its peer.
        if is_built_in(type(self.manager)):
            del self.manager.peer, self.reader.manager
