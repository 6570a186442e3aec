"""A message that has passed, in the encoding of the party that receives it."""

from pstwisted.language.automaton import Branch
from pstwisted.managers.base import ConnectionManager
from pstwisted.monitor.message import IN_SORTS, Message
from pstwisted.monitor.payloads import PayloadError, convert_all, select
from pstwisted.monitor.variables import Breach


def translated(target: ConnectionManager, branch: Branch | None, message: Message) -> Message:
    """One that took no branch has nothing to cross over, and so no bytes."""
    if branch is None:
        outgoing = Message(message.labels)
        outgoing.raw = b""
        return outgoing
    values = message.payload
    if message._given is not IN_SORTS:
        try:
            values = convert_all(branch, message, select(branch, message), bodies=True)
        except PayloadError as error:
            raise Breach("payload", str(error), branch) from None
    if branch.has_optional and not target._traits.on_channels:
        absent = {p.name for p in branch.params if p.optional and values.get(p.name) is None}
        values = {name: value for name, value in values.items() if name not in absent}
    outgoing = Message((branch.label,), values)
    if message.secret or message.id is not None:
        outgoing.secret, outgoing.id, outgoing.answers = message.secret, message.id, message.answers
    try:
        outgoing.raw = target.encode(outgoing)
    except ValueError as error:
        raise Breach("payload", f"it cannot be passed on: {error}", branch) from None
    return outgoing
