"""The connection manager: one party's bytes as messages, and messages as bytes for that party.

``lineReceived`` is called only when the judge wants this party's next message, so a manager
always knows what came before, from its own `send`. Every byte read for a message becomes its
``raw``, and that is what the other party gets.

A manager is not the socket. Its bytes wait in its `Reader`. What it writes goes to its `Outlet`,
which is the party's connection when the monitor blocks, and leads nowhere when it only observes.
Names with an underscore are for the monitor, and not for subclasses.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from twisted.internet.defer import Deferred
from twisted.protocols.basic import LineReceiver
from twisted.python.failure import Failure
from zope.interface import Interface, implementer

from pstwisted.language.automaton import Spec
from pstwisted.language.directives import Party
from pstwisted.managers.reader import Reader
from pstwisted.monitor.attributes import reserve_attributes
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.keys import Key
from pstwisted.monitor.limits import Ending, Limits
from pstwisted.monitor.message import Body, LazyPayload, LimitExceeded, Message, Payload, compact_id
from pstwisted.monitor.traits import Traits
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
class ConnectionManager(LineReceiver):
    """Subclasses write ``lineReceived``, which calls `deliver`. See docs/add-a-protocol.md."""

    #: With this default, a bare LF ends a line too.
    delimiter = b"\r\n"
    #: The longest line, with its ending.
    MAX_LENGTH = 64 * 1024
    #: What a spec's ``protocol`` directive calls it, if it is built in.
    protocol_name: ClassVar[str | None] = None
    #: In a capture, connections to these ports are taken to speak this protocol.
    usual_ports: ClassVar[tuple[int, ...]] = ()
    #: Seconds for which each party may be silent in its turn.
    idle_timeouts: ClassVar[dict[str, float]] = {"client": 3600, "server": 3600}
    _traits: ClassVar[Traits] = Traits()

    #: The party whose bytes it reads, and the manager that faces the other.
    party: Party = "client"
    peer: ConnectionManager
    spec: Spec
    limits = Limits()
    _message_reader: Reader
    _outlet: Outlet

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        """A subclass's ``__init__`` need not call ours, so there is none."""
        self = object.__new__(cls)
        self._message_reader, self._outlet = Reader(self), _NOWHERE
        self.line_mode = cls.line_mode  # Python finds an instance's attributes fastest.
        return self

    def __init_subclass__(cls) -> None:
        reserve_attributes(cls)
        if "refusal" in vars(cls) and not cls._traits.on_channels:
            cls._traits = replace(cls._traits, refuses=True)

    def _attach(self, party: Party, spec: Spec, limits: Limits) -> None:
        """Tell the manager whom it faces. This comes before any bytes."""
        self.party, self.spec, self.limits = party, spec, limits
        self.MAX_LENGTH = limits.max_line or self.MAX_LENGTH
        if self.delimiter != b"\r\n":
            self._message_reader.delimiter, self._message_reader.padding = self.delimiter, b""

    def _join(self, cursor: Cursor, crashed: Callable[[Failure], None]) -> None:
        """A party that runs in process is told of its conversation, and of how to end it."""

    # Reading

    def deliver(
        self,
        labels: str | tuple[str, ...],
        payload: Payload | LazyPayload = (),
        *,
        body: Body | None = None,
        secret: bool = False,
        id: Hashable = None,
        answers: bool | None = None,
    ) -> Message:
        """Declare that the lines since the last message make a message.

        An ``id`` pairs a request with its answer. ``answers`` says which this is, if known.
        """
        labels = (labels,) if isinstance(labels, str) else labels
        message = self._message_reader.deliver(labels, payload, None)
        message.body, message.secret = body, secret
        if id is not None:
            message.id, message.answers, message._news = compact_id(id), answers, None
        return message

    def lines_so_far(self) -> bytes:
        """The bytes read since the last message, up to the end of the current line."""
        return self._message_reader.parsed_so_far()

    def peek(self, count: int) -> bytes:
        """The first held bytes."""
        return self._message_reader.peek(count)

    def _read_long_line(self) -> None:
        """A line is over the limit. A manager that can do without it goes into raw mode here."""
        self.lineLengthExceeded(self.peek(self.MAX_LENGTH))
        raise LimitExceeded(self.party, "max-line")

    # The four operations

    def setup(self) -> Awaitable[object] | None:
        """Prepare, once both parties are connected. Checking waits for what this returns."""
        return None

    def receive(self) -> Deferred[Message]:
        """The party's next message, or `ConversationClosed`.

        While this is not overridden, the judge polls the reader and saves the Deferred.
        """
        return self._message_reader.receive()

    def send(self, message: Message) -> None:
        """Pass a message to the party. Override it to learn what the party has been told."""
        write, raw = self._outlet.write, message.raw
        write(self.encode(message) if raw is None else raw)

    def close(self) -> None:
        """Close the connection, after what was sent has left."""
        self._outlet.close()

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

    def _key_carried(self, key: Key) -> bytes | None:
        """The cookie, header or token in the party's latest request."""
        return None

    def _keys_issued(self, key: Key, answer: Message) -> list[bytes] | None:
        """Those that the party's latest answer gives out. None: its body is needed to tell."""
        return []

    def _spelt(self, label: str) -> str:
        """The name by which a client knows the label."""
        return label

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
        return OutletTransport(self._outlet) if self._outlet.transport else None

    def write(self, data: bytes) -> None:
        self._outlet.write(data)

    def sendLine(self, line: bytes) -> None:
        self._outlet.write(line + self.delimiter)

    def dataReceived(self, data: bytes) -> None:
        self._message_reader.feed(data)

    def setLineMode(self, extra: bytes = b"") -> None:
        """Go back to lines. ``extra`` is the unused end of what ``rawDataReceived`` was given."""
        self.line_mode = 1
        self._message_reader.parsed -= len(extra)

    def clearLineBuffer(self) -> bytes:
        return self._message_reader.take_all()

    def lineLengthExceeded(self, line: bytes) -> Any:
        raise LimitExceeded(self.party, "max-line")
