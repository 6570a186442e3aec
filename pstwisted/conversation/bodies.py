"""A message's body: streamed behind its head, or gathered because the verdict depends on it."""

from __future__ import annotations

from pstwisted.conversation.link import Link
from pstwisted.conversation.side import Side, Stream
from pstwisted.conversation.violations import framing, reject
from pstwisted.conversation.waits import STOPPED, Gathering
from pstwisted.monitor.message import FramingError, LimitExceeded, Message
from pstwisted.monitor.steps import Step


def stream(link: Link, side: Side, body: Stream) -> None:
    """Pass on as much of the body as has come, and as its receiver will take."""
    reader, target = side.reader, side.other.outlet
    try:
        while reader.body and link.awaiting is not STOPPED and not target.stalled:
            if (chunk := reader.poll_body()) is None:
                return
            link.streamed += len(chunk)
            side.reader.early -= len(chunk)
            if body.refusal is None:
                target.write(chunk)
            else:
                link.withheld += len(chunk)
    except FramingError as error:
        reject(link, side, framing(error, body.branch), body.message, body.index)
    if not reader.body:
        side.stream = None
        if body.refusal:
            side.manager.write(body.refusal)
        if link.cursor.recorder:
            link.cursor.recorder.flush()


def start_gathering(link: Link, side: Side, message: Message, step: Step) -> None:
    body, gathered = message.body, bytearray(message.raw or b"")
    assert body
    if body._go_ahead and side.reader.body and len(gathered) == body.offset:
        # The receiver cannot ask for the body, since it has not been sent the head.
        side.manager.write(body._go_ahead)
    link.wait_for(Gathering(side, message, step, gathered))


def gather(link: Link, wait: Gathering) -> bool:
    """Add what has come. True says that the message now has all of its body, or `Breach`."""
    side, message, gathered = wait.side, wait.message, wait.raw
    body, most = message.body, link.rules.limits.max_body
    assert body
    try:
        while side.reader.body and len(gathered) - body.offset <= most:
            if (chunk := side.reader.poll_body()) is None:
                return False
            gathered += chunk
            side.reader.early -= len(chunk)
            link.streamed += len(chunk)
    except FramingError as error:
        message.raw = bytes(gathered)
        raise framing(error, wait.step.branch) from None
    if len(gathered) - body.offset > most:
        raise LimitExceeded(side.party, "max-body")
    message.raw = bytes(gathered)
    body.raw = message.raw[body.offset :]
    return True
