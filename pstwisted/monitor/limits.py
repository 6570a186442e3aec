"""Every bound on a conversation. Each field has a flag of the same name."""

from collections.abc import Hashable
from dataclasses import dataclass, fields

from pstwisted.errors import InputError

#: Seconds for which to wait on a party that can no longer be expected to do anything.
SHORT_WAIT = 1.0

_MIB = 1024 * 1024


class _Default(float):
    """A timeout that nobody asked for, which does not apply under ``observe``."""


def is_given(seconds: float) -> bool:
    return not isinstance(seconds, _Default)


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Sizes are in bytes and times in seconds. None is the protocol's own value, or no bound."""

    max_line: int | None = None
    max_message: int = _MIB // 4
    max_body: int = 32 * _MIB
    max_early: int = _MIB
    max_pending: int = 10_000
    max_buffered: int = 256 * _MIB
    max_connections: int = 20_000
    max_per_client: int | None = None
    max_conversations: int = 100_000
    conversation_timeout: float = 1800
    connect_timeout: float = 30
    idle_timeout: float | None = None
    early_timeout: float = 10
    linger: float = _Default(30)

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None and not value > 0:
                raise InputError(f"{field.name.replace('_', '-')} must be above 0, not {value:g}")


@dataclass(frozen=True)
class Ending:
    """Why a conversation is being closed. ``party`` is the one that caused it, if either did."""

    reason: str
    party: str | None = None
    limit: str | None = None
    detail: str | None = None
    #: The party has missed a deadline; and the ids of the client's calls that have no answer.
    is_late: bool = False
    calls: tuple[Hashable, ...] = ()


BANNED = Ending("limit", "client", "ban")
COMPLETED = Ending("completed")
