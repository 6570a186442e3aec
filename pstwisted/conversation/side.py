"""What the judge knows about one party."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Generic, TypeVar

from twisted.internet.defer import Deferred, maybeDeferred
from twisted.python.failure import Failure

from pstwisted.language.automaton import Branch
from pstwisted.managers.base import ConnectionManager
from pstwisted.monitor.message import ConversationClosed, Message

_T = TypeVar("_T")


class Awaited(Generic[_T]):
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


@dataclass(slots=True)
class Stream:
    """A body that is going by behind a head that has been judged."""

    message: Message
    branch: Branch | None
    index: int
    #: If its head was withheld: what the sender is told, once the body has been thrown away.
    refusal: bytes | None = None


@lru_cache(maxsize=64)
def _is_built_in(manager: type) -> bool:
    packages = {kind.__module__.partition(".")[0] for kind in manager.__mro__}
    return packages <= {"pstwisted", "twisted", "builtins"}


class Side:
    __slots__ = (
        "_parts",
        "_receiving",
        "_wake",
        "batch_start",
        "early",
        "error",
        "is_dry",
        "is_gone",
        "manager",
        "other",
        "overrides_receive",
        "parked",
        "party",
        "stream",
        "unread",
        "waiting",
    )
    other: Side

    def __init__(self, manager: ConnectionManager, wake: Callable[[], object]) -> None:
        self.manager, self.party, self._wake = manager, manager.party, wake
        self.overrides_receive = type(manager).receive is not ConnectionManager.receive
        self.stream: Stream | None = None
        #: A message that has been read, and cannot be judged until the other party has spoken.
        self.waiting: Message | None = None
        #: What the shortcut got from the manager and left to the judge's loop.
        self.unread: Message | None = None
        self.error: Exception | None = None
        #: How many of the bytes that its manager holds came before the other party had finished.
        self.early = 0
        #: The party has closed, and no further message can be made of what it sent.
        self.is_dry = False
        #: It is not even reading any more.
        self.is_gone = False
        #: Under ``observe``: answers that came before their requests could be judged.
        self.parked: list[Message] | None = None
        #: The rest of a batch, the last message first, and the index of the message before it.
        self._parts: list[Message] | None = None
        self.batch_start = 0
        self._receiving: Awaited[Any] | None = None

    @property
    def held(self) -> int:
        """How many of its bytes wait to be judged."""
        if not (self.waiting or self._parts):
            return self.manager.held
        read = [*filter(None, [self.waiting]), *(self._parts or ())]
        return self.manager.held + sum(len(message.raw or b" ") for message in read)

    def drain(self) -> bytes:
        """Remove the bytes that wait to be judged."""
        if not (self.waiting or self._parts or self.unread):
            return self.manager.clearLineBuffer()
        read = [*filter(None, [self.waiting, self.unread]), *reversed(self._parts or ())]
        self.waiting = self.unread = self._parts = self.parked = None
        return b"".join([*(message.raw or b"" for message in read), self.manager.clearLineBuffer()])

    @property
    def is_idle(self) -> bool:
        """Whether nothing of this party's is under way, and it is there and reading."""
        manager = self.manager
        is_busy = manager.pending or manager.body or manager.eof or manager.outlet.stalled
        return not (is_busy or self.waiting or self.parked or self._parts or self.stream)

    @property
    def is_receiving(self) -> bool:
        return self._receiving is not None

    @property
    def is_returning(self) -> bool:
        """An overridden ``receive`` has its message, and has yet to return it."""
        receiving = self._receiving
        return bool(receiving and not receiving.is_ready and not self.manager.is_awaited)

    def next_message(self, index: int) -> Message | None:
        """This may raise what the manager does."""
        if self.waiting:
            message, self.waiting = self.waiting, None
            return message
        if self._parts:
            return self._parts.pop()
        if self.error:
            error, self.error = self.error, None
            raise error
        if self.unread:
            found: Message | None = self.unread
            self.unread = None
        elif not self.overrides_receive:
            found = self.manager.poll()
            self.is_dry = found is None and self.manager.eof
        else:
            found = self._receive()
        if found and self.early > 0:
            found.early = True
            self.early -= len(found.raw or b" ")
        if found and found.parts:
            # A batch's bytes go on with its last message, so only if all of them pass.
            for part in found.parts:
                part.raw, part.in_batch, part.early, part.quote = b"", True, found.early, b""
            found.parts[-1].raw = found.raw
            self._parts, self.batch_start = [*reversed(found.parts)], index
            return self._parts.pop()
        return found

    def _receive(self) -> Message | None:
        if self.is_dry:
            return None
        if self._receiving is None:
            self._receiving = Awaited(maybeDeferred(self.manager.receive), self._wake)
        self.manager.serve()
        if not self._receiving.is_ready:
            return None
        receiving, self._receiving = self._receiving, None
        try:
            message: Message = receiving.result()
        except ConversationClosed:
            self.is_dry = True
            return None
        return message

    def untie(self) -> None:
        del self.other, self._wake
        kind: type = type(self.manager)
        if _is_built_in(kind):  # A subclass may still have a timer that looks at its peer.
            del self.manager.peer

    def cancel(self) -> None:
        receiving, self._receiving = self._receiving, None
        if receiving:
            receiving.cancel()
