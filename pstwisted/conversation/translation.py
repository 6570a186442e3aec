"""A message that has passed, in the encoding of the party that receives it."""

from pstwisted.language.automaton import Branch
from pstwisted.managers.base import ConnectionManager
from pstwisted.monitor.message import Message
from pstwisted.monitor.variables import Breach


def translated(
    target: ConnectionManager, branch: Branch, message: Message, values: dict[str, object]
) -> Message:
    if branch.has_optional and not target.on_channels:
        absent = {p.name for p in branch.params if p.optional and values.get(p.name) is None}
        values = {name: value for name, value in values.items() if name not in absent}
    outgoing = Message(branch.label, values)
    outgoing.secret, outgoing.id, outgoing.answers = message.secret, message.id, message.answers
    try:
        outgoing.raw = target.encode(outgoing)
    except ValueError as error:
        raise Breach("payload", f"it cannot be passed on: {error}", branch) from None
    return outgoing
