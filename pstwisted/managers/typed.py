"""The base of the channel classes that ``pstmonitor generate`` writes.

Generated modules live on in users' programs, so what they call here must keep working.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeAlias

from twisted.internet.defer import Deferred

from pstwisted.managers.channels import Channel, ChannelError, Received

#: For each label: the message's class, and the class of the channel that follows it.
_Table: TypeAlias = Mapping[str, tuple[type[Any], type["TypedChannel"]]]


class TypedChannel:
    """A `Channel` that sends and receives instances of message classes."""

    __slots__ = ("_channel",)

    def __init__(self, channel: Channel) -> None:
        self._channel = channel

    def drain(self) -> Deferred[None]:
        """Fires when all that was sent has gone on."""
        return self._channel.drain()

    def _send(self, message: Any, table: _Table) -> Any:
        for label, (kind, following) in table.items():
            if isinstance(message, kind):
                values = [getattr(message, field.name) for field in fields(kind)]
                payload = dict(zip(self._channel.payload_names(label), values, strict=True))
                return following(self._channel.send(label, **payload))
        raise ChannelError(f"{type(self).__name__} cannot send {type(message).__name__}")

    def _receive(self, table: _Table) -> Deferred[Any]:
        def wrap(received: Received) -> Any:
            kind, following = table[received.label]
            return kind(*received.payload.values(), following(received.next))

        return self._channel.receive().addCallback(wrap)
