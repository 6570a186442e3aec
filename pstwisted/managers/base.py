"""The connection manager: one party's bytes as messages, and messages as bytes for that party.

``lineReceived`` is called only when the judge wants this party's next message, so a manager
always knows what came before, from its own `send`. Every byte read for a message becomes its
``raw``, and that is what the other party gets.

A manager is not the socket. What it writes goes to its `Outlet`, which is the party's connection
when the monitor blocks, and leads nowhere when it only observes.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar

from twisted.internet.defer import Deferred
from twisted.python.failure import Failure
from zope.interface import Interface, implementer

from pstwisted.language.automaton import Spec
from pstwisted.language.directives import Party
from pstwisted.managers.reader import MessageReader
from pstwisted.monitor.duplex import DuplexCursor
from pstwisted.monitor.limits import Ending, Limits
from pstwisted.monitor.message import ConversationClosed, Message, PlainLines
from pstwisted.monitor.recovery import ReplyKind
from pstwisted.transport.outlet import Outlet, OutletTransport

if TYPE_CHECKING:
    from typing_extensions import Self

_NOWHERE = Outlet()


class IConnectionManager(Interface):
    """One party's connection, as messages. Subclass `pstwisted.ConnectionManager` to get one."""

    def setup() -> Awaitable[object] | None:
        """Prepare, once both parties are connected. Checking starts when this is done."""

    def receive() -> Deferred[Message]:
        """The party's next message."""

    def send(message: Message) -> None:
        """Pass a message to the party."""

    def close() -> None:
        """Close the connection, after what was sent has left."""


@implementer(IConnectionManager)
class ConnectionManager(MessageReader):
    """Subclasses write ``lineReceived``, which calls `deliver`. See docs/add-a-protocol.md."""

    #: What a spec's ``protocol`` directive calls it, if it is built in.
    protocol_name: ClassVar[str | None] = None
    #: In a capture, connections to these ports are taken to speak this protocol.
    usual_ports: ClassVar[tuple[int, ...]] = ()
    #: The server speaks first.
    greets: ClassVar[bool] = False
    #: Seconds for which each party may be silent in its turn.
    idle_timeouts: ClassVar[dict[str, float]] = {"client": 3600, "server": 3600}
    #: Labels that end the conversation whenever they come. Replay reads this.
    farewells: ClassVar[frozenset[str]] = frozenset()
    #: What a server may do wrong when every client seems to be on its own machine.
    risk_of_local_clients: ClassVar[str | None] = None
    #: What ``--scope by:NAME`` can find that a spec does not declare: a login name; any name.
    has_logins: ClassVar[bool] = False
    has_any_name: ClassVar[bool] = True
    #: A request says nothing about the next one on its connection, which may be another user's.
    requests_stand_alone: ClassVar[bool] = False
    #: The labels of answers, in a protocol whose every request has an id.
    answer_labels: ClassVar[frozenset[str]] = frozenset()
    #: Tells a refusal from other replies, if the server answers every command.
    reply_kind: ClassVar[ReplyKind | None] = None

    spec: Spec
    peer: ConnectionManager
    outlet: Outlet
    on_channels = False
    #: A *plain line* has no CR or NUL inside, is a message whose first ``opening`` bytes give its
    #: labels, and teaches neither manager anything.
    plain_lines: PlainLines = MappingProxyType({})
    opening = 0
    #: Nothing that has been said changes how the next line is read, so ``plain_lines`` applies.
    reads_plainly = False

    _waiter: Deferred[Message] | None = None

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        """A subclass's ``__init__`` need not call ours, so there is none."""
        self = object.__new__(cls)
        # These are read at every message, and Python finds an instance's attributes fastest.
        self.outlet, self.line_mode, self.pending, self.parsed = _NOWHERE, cls.line_mode, b"", 0
        self.delivered = self.body = self._backlog = None
        self.on_hold = self.eof = self.reset = self.starved = self._has_spoken = False
        self._start = self._expected = self.connected = 0
        return self

    def attach(self, party: Party, spec: Spec, limits: Limits) -> None:
        """Tell the manager whom it faces. This comes before any bytes."""
        self.party, self.spec, self.limits = party, spec, limits
        if limits.max_line:
            self.MAX_LENGTH = limits.max_line
        if self.delimiter != b"\r\n":
            self._mark = self.delimiter

    # The four operations

    def setup(self) -> Awaitable[object] | None:
        """Prepare, once both parties are connected. Checking waits for what this returns."""
        return None

    def receive(self) -> Deferred[Message]:
        """The party's next message, or `ConversationClosed`.

        While this is not overridden, the judge calls `poll` and saves the Deferred.
        """
        waiter = self._waiter = Deferred(lambda _: setattr(self, "_waiter", None))
        self.serve()
        return waiter

    def send(self, message: Message) -> None:
        """Pass a message to the party. Override it to learn what the party has been told."""
        write, raw = self.outlet.write, message.raw
        write(self.encode(message) if raw is None else raw)

    def close(self) -> None:
        """Close the connection, after what was sent has left."""
        self.outlet.close()

    # What a protocol defines

    def encode(self, message: Message) -> bytes:
        """The bytes for a message whose payload is a dict, or `ValueError`.

        Two managers speak the same wire format if they have the same ``encode``.
        """
        raise NotImplementedError(f"{type(self).__name__} has no encode method")

    def farewell(self, ending: Ending) -> bytes | None:
        """What to tell the party when the monitor closes on it. It must never mean success."""
        return None

    def refusal(self, message: Message, reason: str) -> bytes | None:
        """What to tell the client in the server's place, when its message is withheld.

        None says that the conversation cannot go on without that message.
        """
        return b""

    def has_farewell(self) -> bool:
        """Whether what the party sent out of turn, as `peek` shows it, is a farewell."""
        return False

    def holds_body(self) -> bool:
        """Whether what the party sent out of turn may rightly be large."""
        return False

    def current_request(self) -> str | None:
        """The request that the party's latest message is, or answers. A violation shows it."""
        return None

    @classmethod
    def sender_of(cls, label: str) -> Party | None:
        """Who sends that label, if the protocol says. A spec's role is inferred from this."""
        return None

    @classmethod
    def offers(cls, label: str) -> tuple[str, ...]:
        """All the labels of a message that a trace knows only by its most specific one."""
        return (label,)

    @classmethod
    def why_not_offered(cls, label: str, party: Party) -> str | None:
        """Why no message of that party can offer the label; None if one can."""
        return None

    @classmethod
    def as_directed(cls, spec: Spec) -> type[ConnectionManager]:
        """This manager, with what the spec's directives say of the wire format and it does not."""
        return cls

    def sketch(self, is_first: bool) -> dict[str, str | None]:
        """What a recording adds to its first message, and with no spec to every one."""
        return {"protocol": self.protocol_name if is_first else None}

    # LineReceiver's own API

    @property
    def transport(self) -> Any:  # type: ignore[override]
        return OutletTransport(self.outlet) if self.outlet.transport else None

    def write(self, data: bytes) -> None:
        self.outlet.write(data)

    def sendLine(self, line: bytes) -> None:
        self.outlet.write(line + self.delimiter)

    # For the judge

    def join(self, cursor: DuplexCursor, crashed: Callable[[Failure], None]) -> None:
        """A party that runs in process is told of its conversation, and of how to end it."""

    @property
    def carries_ids(self) -> bool:
        """Whether `encode` writes a message's id, so that calls can overlap in translation."""
        return bool(self.answer_labels)

    @property
    def is_awaited(self) -> bool:
        """Whether a Deferred of `receive` is waiting for the party."""
        return self._waiter is not None

    def idle_timeout(self, party: str) -> float:
        return self.limits.idle_timeout or self.idle_timeouts[party]

    def serve(self) -> None:
        """Fire the Deferred of `receive`, if its message has come or never will."""
        waiter = self._waiter
        if waiter is None:
            return
        try:
            message = self.poll()
            if message is None and self.eof:
                raise ConversationClosed(f"the {self.party} has closed")
        except Exception:
            self._waiter = None
            waiter.errback(Failure())
        else:
            if message:
                self._waiter = None
                waiter.callback(message)
