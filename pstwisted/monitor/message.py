"""Messages, the bodies that stream behind them, and the faults of reading them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Any, TypeAlias

from pstwisted.language.automaton import Branch
from pstwisted.language.sorts import to_wire
from pstwisted.monitor.attributes import reserve_attributes

#: Text to split on spaces, values by position, or values by name. Values that are ``bytes`` are
#: text from the wire, and are parsed as the spec's sort. None says that nothing is known.
Payload: TypeAlias = bytes | str | Sequence[Any] | Mapping[str, Any] | None
#: Finds a message's payload only if it is wanted. Text that a sequence leaves out is empty.
LazyPayload: TypeAlias = Callable[["Message"], Payload]

#: What a lazy payload by position has: it goes by order, and what it leaves out is empty.
ANY_NAMES = frozenset({"*"})
#: What a payload has if it is just its branch's, by name and in their sorts.
IN_SORTS = frozenset({"="})
#: Why a request has no answer: it never ran; it may have; the client withdrew it; one may yet come.
NO_ANSWER = ("refused", "lost", "cancelled", "resumable")


class FramingError(Exception):
    """The bytes are no message, or parties could disagree about where it ends.

    The text is reported, so it must not quote the wire.
    """


class PlainTextExpected(FramingError):
    """A party opened with a TLS handshake."""

    TEXT = "TLS handshake on a plain-text port"

    def __init__(self) -> None:
        super().__init__(f"this is a {self.TEXT}")


class StrayLine(FramingError):
    """A line that is no message, such as a banner. What follows it can still be read."""


class LimitExceeded(Exception):
    """A party went past the limit that ``flag`` sets."""

    def __init__(self, party: str, flag: str) -> None:
        super().__init__(f"the {party} exceeded --{flag}")
        self.party = party
        self.flag = flag


class ConversationClosed(Exception):
    """The message that was awaited will not come."""


@dataclass(frozen=True)
class Ambiguous:
    """A payload that the receiver may read otherwise than we would. ``why`` quotes no value.

    It is a violation if an assertion or a sort depends on it. If it has no ``value`` to stand for
    it, it is one as soon as the branch names it.
    """

    why: str
    value: object = None


def _differ(one: object, other: object) -> bool:
    if isinstance(one, bytes) != isinstance(other, bytes):  # Text from the wire, and JSON.
        return to_wire(one) != to_wire(other)
    return one != other or type(one) is not type(other)


class Fields(dict[str, Any]):
    """Payloads by name, gathered from several parts of a message. A name has one meaning.

    Some receivers take the first of two values and some the last, and some ignore letter case.
    So names that differ only in case are one name here, and differing values make it `Ambiguous`.
    """

    def __init__(self) -> None:
        self._seen: dict[str, tuple[Any, str]] = {}
        self._clashes: dict[str, Ambiguous] = {}
        self._fixed: set[str] = set()

    def add(self, name: str, value: Any, origin: str) -> None:
        """``origin`` says in words where the value stands."""
        self.add_rival(name, value, origin)
        self.setdefault(name, value)

    def add_all(self, values: Mapping[str, Any], origin: str) -> None:
        for name, value in values.items():
            self.add(name, value, origin)

    def outline(self) -> dict[str, Any]:
        """The payloads that a draft of a spec should name."""
        return self

    def add_rival(self, name: str, value: Any, origin: str) -> None:
        """Note a value that only some receivers would see under that name."""
        key = name.casefold()
        first, where = self._seen.setdefault(key, (value, origin))
        if first is not value and _differ(first, value):
            places = f"twice in {where}" if where == origin else f"in {where} and in {origin}"
            self._clashes[key] = Ambiguous(f"it is given {places}, with different values")

    def fix(self, /, **values: Any) -> Fields:
        """Give names the meaning that the protocol has for them, whatever else is so named."""
        self.update(values)
        self._fixed.update(values)
        return self

    def needs_body(self, branch: Branch) -> bool:
        """Whether the message's body may give a value to one of the branch's payloads."""
        return False

    def values_for(self, branch: Branch, missing: object) -> list[Any]:
        values = [self.value_of(name, missing) for name in branch.names]
        for at, param in enumerate(branch.params if branch.has_optional else ()):
            if values[at] is missing and param.asserted and param.name.casefold() in self._seen:
                values[at] = Ambiguous("it is given in a way that only some receivers would see")
        return values

    def value_of(self, name: str, missing: object) -> Any:
        clash = name not in self._fixed and self._clashes.get(name.casefold())
        return clash or self.get(name, missing)


def compact_id(value: Hashable) -> Hashable:
    """An id as a number or a short text, so that it can be kept and recorded whatever it was."""
    if type(value) is bytes and len(value) <= 64:
        return value.decode("latin-1")
    if value is None or (type(value) is int and value.bit_length() < 64):
        return value
    text = value.decode("latin-1") if isinstance(value, bytes) else value
    if isinstance(text, str) and len(text) <= 64:
        return text
    return "#" + sha256(ascii(text).encode()).hexdigest()


class Body:
    """Finds the end of bytes that stream behind a message's head. Subclasses write `scan`."""

    #: Bytes of content so far.
    length = 0
    finished = False
    #: Whether it is complete, rather than cut short, when the sender closes.
    ends_at_close = False
    #: Its sender has to wait until the other party asks for it.
    awaits_go_ahead = False
    #: What its sender waits to hear first, if the monitor may say that in the receiver's place.
    _go_ahead: bytes | None = None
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


@dataclass(frozen=True, slots=True)
class Control:
    """What a message means for its link, apart from the spec. Most messages have none."""

    #: The sender may say this at any time, and it ends the conversation.
    farewell: bool = False
    #: ``tls`` or ``upgrade``, if what follows is no longer this protocol.
    switch: str | None = None
    #: It belongs to the protocol's framing, and passes without the spec.
    aside: bool = False
    #: The messages of a batch, which this one only carries.
    parts: Sequence[Message] = ()
    #: For each of those: the index of the message before the batch.
    batch_start: int | None = None


@dataclass(frozen=True, slots=True)
class CallNews:
    """What a message says about calls, besides being a request or an answer. Most say nothing."""

    #: It is an answer that is no violation if no request has its id.
    may_answer_nothing: bool = False
    #: The id of its sender's request that it withdraws.
    cancels: Hashable = None
    #: The task that an answer has started in place of giving a result, or that a request asks for.
    task: Hashable = None
    #: How a task has ended, as an answer whose id is the task.
    outcome: Message | None = None
    #: The size of an answer that was over ``--max-line``. Only its id is known.
    oversize: int = 0
    #: The id of a request whose HTTP response ended with no answer, and one of `NO_ANSWER`.
    unanswered: Hashable = None
    because: str = "lost"


@reserve_attributes
class Message:
    """What one party sent. It takes the first of its ``labels`` that the state allows.

    Names with an underscore are for the monitor and its own managers.
    """

    #: The bytes as they arrived; None for a message that was built in process.
    raw: bytes | None = None
    #: What streams behind ``raw``.
    body: Body | None = None
    #: Why its receiver could take it for another message. That is a ``framing`` violation.
    fault: str | None = None
    #: It began to arrive before its sender's turn.
    early = False
    #: When it came, if the spec has an ``after``.
    _came: float | None = None
    _control: Control | None = None

    #: What pairs a request with its answer, and which of them this is, if the protocol says.
    id: Hashable = None
    answers: bool | None = None
    _news: CallNews | None = None
    #: Where conversations have keys: its way to its own, and itself with the id that it has there.
    _passage: Any = None
    _view: Message | None = None

    #: It holds credentials, so nothing of it but its label is ever written down.
    secret = False
    #: What a violation may show of it, where that is less than its first line.
    quote: bytes | None = None
    #: Its method, tool or type as it is spelt on the wire, where labels match that loosely.
    _name: str | None = None
    #: Under ``refuse``, on a message that is being refused: what to tell its sender.
    advice: str | None = None
    #: The login name that it gives, in a protocol that has one.
    login: bytes | None = None

    #: What its payload surely has, in the form of `Branch.needs`; and what a lazy one gave.
    _given: frozenset[str] | None = None
    _found: Payload = None

    def __init__(self, labels: str | tuple[str, ...], payload: Payload | LazyPayload = ()) -> None:
        self.labels = (labels,) if isinstance(labels, str) else labels
        self.payload: Any = payload

    @property
    def label(self) -> str:
        return self.labels[0]

    @property
    def _in_batch(self) -> bool:
        return self._control is not None and self._control.batch_start is not None

    @property
    def farewell(self) -> bool:
        return bool(self._control and self._control.farewell)

    @farewell.setter
    def farewell(self, value: bool) -> None:
        if value or self._control:
            self._control = replace(self._control or Control(), farewell=value)

    @property
    def switch(self) -> str | None:
        return self._control.switch if self._control else None

    @switch.setter
    def switch(self, value: str | None) -> None:
        if value or self._control:
            self._control = replace(self._control or Control(), switch=value)

    def first_line(self) -> bytes:
        if self.quote is not None:
            return self.quote
        head = (self.raw or b"")[: self.body.offset if self.body else None]
        return head.partition(b"\n")[0].rstrip(b"\r")

    def __repr__(self) -> str:
        return f"<Message {self.label}>"


#: The labels of an event or a WebSocket message, until it is opened. They name nothing on the wire.
UNOPENED = ("Piece",)
ASIDE = Control(aside=True)
#: For a message that has changed a reader, as by starting a carrier. Its link has to notice that.
CHANGES_READER = Control()
ANSWERS_NOTHING = CallNews(may_answer_nothing=True)
