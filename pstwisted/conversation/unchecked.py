"""What a link does with a message whose shared conversation is out of reach."""

from pstwisted.conversation.link import Link
from pstwisted.conversation.side import Side
from pstwisted.managers.over.manager import OverHTTP
from pstwisted.monitor.events import Unchecked
from pstwisted.monitor.limits import Ending
from pstwisted.monitor.message import Message


def report_unchecked(link: Link, side: Side, why: str, is_refused: bool) -> None:
    link.cursor.bus.dropped["redis_refused" if is_refused else "redis_unchecked"] += 1
    link.cursor.emit(Unchecked, party=side.party, refused=is_refused, detail=why)


def refuse_unchecked(link: Link, side: Side, message: Message, why: str) -> None:
    """A call with an id gets an error. Any other request gets the farewell, such as HTTP's 503."""
    link.withheld += len(message.raw or b"")
    message.advice = "The monitor cannot check this call now, and has not passed it on. Try again."
    is_call = link.cursor.traits.answer_labels and not (message._in_batch or side.reader.body)
    if isinstance(side.manager, OverHTTP) and not side.manager.socket:
        is_call = is_call and message.answers is False
    refusal = side.manager.refusal(message, "label") if is_call else None
    if refusal is None:
        link.stop(Ending("error", detail=why))
    else:
        side.manager.write(refusal)
