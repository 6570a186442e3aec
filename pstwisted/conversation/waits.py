"""What a link can be waiting for, besides its parties' next messages.

Only under `LOOSE_ENDS` does it start on another message meanwhile.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from typing import Any, TypeAlias

from pstwisted.conversation.side import Eventual, Side
from pstwisted.monitor.message import Message
from pstwisted.monitor.steps import Step


@dataclass
class Suspended:
    """Something that a message needs before its step can go on."""

    side: Side
    message: Message
    step: Step
    #: The message's bytes so far.
    raw: bytes | bytearray


class Gathering(Suspended):
    """All of its body, which has to be read before it can be judged."""


@dataclass
class Verifying(Suspended):
    """The answer of a helper that its assertion calls."""

    verdict: Eventual[Any]


@dataclass(frozen=True, slots=True)
class Switched:
    """Its owner, since the parties have left the protocol: for ``tls``, or by an ``upgrade``."""

    reason: str


class Phase(Enum):
    LOOSE_ENDS = "a body that streams, a message's turn, a slow reader, or a party's close"
    FINISHING = "the rest of the last message, which is still going by"
    STOPPED = "nothing, since no more is judged"


LOOSE_ENDS, FINISHING, STOPPED = Phase
Wait: TypeAlias = Suspended | Switched | Phase
