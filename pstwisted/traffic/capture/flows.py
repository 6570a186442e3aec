"""What a capture or a HAR file comes down to: pieces of TCP connections, in the order sent."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum
from itertools import islice
from typing import NamedTuple

from pstwisted.language.directives import Party

#: Pieces that `read_ahead` makes at a time. More are no faster.
_AHEAD = 32


@dataclass(slots=True, eq=False)
class Flow:
    """One TCP connection."""

    #: ``host:port``, if it is known.
    client: str | None
    #: The server's.
    host: str
    port: int
    #: A reader of pieces sets this to False, and the rest of them may then be left out.
    is_wanted: bool = True
    #: The capture may lack its beginning, so what looks like a violation need not be one.
    is_doubtful: bool = False


class Missing(NamedTuple):
    """Bytes that were sent, and that the file lacks."""

    size: int
    why: str


class Mark(Enum):
    CLOSED = "the party has sent its last byte"
    RESET = "the party has broken the connection off"
    OVER = "no more of this flow will come; the party means nothing here"


CLOSED, RESET, OVER = Mark


class Piece(NamedTuple):
    flow: Flow
    party: Party
    content: bytes | Missing | Mark
    time: float
    #: The packet, or the HAR entry, counted from 1.
    number: int


def read_ahead(pieces: Iterator[Piece]) -> Iterator[Piece]:
    """Python runs faster when it keeps to one job for a while, so make them some at a time."""
    while True:
        some: list[Piece] = []
        try:
            some.extend(islice(pieces, _AHEAD))
        finally:
            yield from some  # What came before a fault is still judged.
        if not some:
            return


@dataclass
class Shortfall:
    """How much was judged of the conversations that were judged in part."""

    conversations: int = 0
    #: Those that were judged.
    messages: int = 0
    #: Bytes that were sent, and how many of them came from where the judging stopped.
    sent: int = 0
    unjudged: int = 0


@dataclass
class Omissions:
    """What could not be judged. Each key is a reason, in words that follow a number."""

    #: Whole conversations, by reason and server port.
    flows: Counter[tuple[str, int]] = field(default_factory=Counter)
    #: Conversations that were judged up to some point.
    partial: defaultdict[str, Shortfall] = field(default_factory=lambda: defaultdict(Shortfall))
    #: Packets, or HAR entries, that belong to no conversation.
    items: Counter[str] = field(default_factory=Counter)
