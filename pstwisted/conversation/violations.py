"""What a link does about a violation: it stops, or it goes on after a slip."""

from __future__ import annotations

from pstwisted.conversation.link import Link
from pstwisted.conversation.side import Side, Stream
from pstwisted.language.automaton import Branch
from pstwisted.monitor.advice import advice
from pstwisted.monitor.limits import Ending
from pstwisted.monitor.message import FramingError, Message, PlainTextExpected, StrayLine
from pstwisted.monitor.recording import breach_fields
from pstwisted.monitor.variables import Breach


def framing(error: FramingError, branch: Branch | None = None) -> Breach:
    breach = Breach("framing", str(error), branch)
    breach.is_stray = isinstance(error, StrayLine)
    return breach


def reject(
    link: Link, side: Side, breach: Breach, message: Message | None, index: int | None = None
) -> None:
    """``index`` is given when the message's head has gone on, and its body is at fault."""
    cursor = link.cursor_for(message) if message and index is None else link.cursor
    manager, rules = side.manager, link.rules
    link.attend()
    if index is None:
        link.withheld += len((message and message.raw) or b"")
    breach.request = manager.current_request()
    if breach.is_stray and side is link.server and rules.max_violations == 1:
        breach.detail += "; to go on past such lines, give --max-violations 100"
    cursor.violate(side.party, breach, message, index)
    goes_on = cursor.can_go_on(side.party, breach, message, link.most_violations)
    refusal = None
    if message and goes_on and rules.withholds and side is link.client:
        in_batch = message._in_batch and not manager._traits.refuses_batches
        if rules.advises:
            message.advice = advice(cursor, breach, message, manager._spelt)
        refusal = None if in_batch else manager.refusal(message, breach.reason)
    if recorder := cursor.recorder:
        more = breach_fields(breach, index, refused=refusal is not None)
        said = (message and (message._view or message)) or Message("Unframed")
        recorder.note(
            side.party, said, breach.branch, cursor.index, cursor.pool, cursor.time(), more
        )
        recorder.catch_up()
        recorder.flush()
    if breach.is_stray and goes_on:
        size = side.reader.discard()
        link.withheld, side.reader.early = link.withheld + size, side.reader.early - size
    elif message and goes_on and not (rules.withholds and refusal is None):
        _slip(link, side, breach, message, refusal)
    else:
        is_tls = breach.detail.endswith(PlainTextExpected.TEXT)
        link.stop(
            Ending("violation", side.party, detail=PlainTextExpected.TEXT if is_tls else None)
        )


def _slip(link: Link, side: Side, breach: Breach, message: Message, refusal: bytes | None) -> None:
    """With no ``refusal``, the message has reached the server."""
    link.cursor_for(message).slip(breach, message, withheld=refusal is not None)
    if refusal is None:
        side.other.manager.send(message)
        link.follow(side, message, breach.branch)
        return
    side.reader.mark_early()
    if side.reader.body:
        side.stream = Stream(message, breach.branch, link.cursor.index, refusal)
    else:
        side.manager.write(refusal)
