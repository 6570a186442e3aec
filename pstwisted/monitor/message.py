"""Messages, the bodies that stream behind them, and the faults of reading them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

#: Text to split on spaces, values by position, or values by name. Values that are ``bytes`` are
#: text from the wire, and are parsed as the spec's sort. None says that nothing is known.
Payload: TypeAlias = bytes | str | Sequence[Any] | Mapping[str, Any] | None
#: Finds a message's payload only if it is wanted. Text that it leaves out is empty.
LazyPayload: TypeAlias = Callable[["Message"], Payload]


class FramingError(Exception):
    """The bytes are no message, or parties could disagree about where it ends.

    The text is reported, so it must not quote the wire.
    """


class LimitExceeded(Exception):
    """A party went past the limit that ``flag`` sets."""

    def __init__(self, party: str, flag: str) -> None:
        super().__init__(f"the {party} exceeded --{flag}")
        self.party = party
        self.flag = flag


class ConversationClosed(Exception):
    """The message that was awaited will not come."""


class Body:
    """Finds the end of bytes that stream behind a message's head. Subclasses write `scan`."""

    #: Bytes of content so far.
    length = 0
    finished = False
    #: Whether it is complete, rather than cut short, when the sender closes.
    ends_at_close = False
    #: Where it starts in its message's ``raw``.
    offset = 0
    #: The body as it was on the wire, if all of it was at hand.
    raw: bytes | None = None

    def scan(self, data: bytes) -> int:
        """How many leading bytes are body and can go on. The rest is offered again.

        Add to ``length``, set ``finished`` at the end, or raise `FramingError`.
        """
        raise NotImplementedError

    def content(self, raw: bytes) -> bytes:
        """The whole body without its framing."""
        return raw


class Message:
    """What one party sent. It takes the first of its ``labels`` that the state allows."""

    #: What streams behind ``raw``.
    body: Body | None = None
    #: It holds credentials, so nothing of it but its label is ever written down.
    secret = False
    #: The sender may say this at any time, and it ends the conversation.
    farewell = False
    #: ``tls`` or ``upgrade``, if what follows is no longer this protocol.
    switch: str | None = None
    #: What a violation may show of it, where that is less than its first line.
    quote: bytes | None = None
    #: Nothing above applies and the payload is lazy, so that the label alone may decide.
    plain = False

    def __init__(
        self,
        labels: str | tuple[str, ...],
        payload: Payload | LazyPayload = (),
    ) -> None:
        self.labels = (labels,) if isinstance(labels, str) else labels
        self.payload: Any = payload
        #: The bytes as they arrived; None for a message that was built in process.
        self.raw: bytes | None = None

    @property
    def label(self) -> str:
        return self.labels[0]

    def first_line(self) -> bytes:
        if self.quote is not None:
            return self.quote
        head = (self.raw or b"")[: self.body.offset if self.body else None]
        return head.partition(b"\n")[0].rstrip(b"\r")

    def __repr__(self) -> str:
        return f"<Message {self.label}>"


class PlainMessage(Message):
    """A message with a lazy payload and nothing else, which the driver can pass on at once."""

    plain = True

    def __init__(self, labels: tuple[str, ...], payload: LazyPayload) -> None:
        self.labels = labels
        self.payload = payload
        self.raw = None
