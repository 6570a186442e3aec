"""Under ``observe``, a server may answer a request that the judge has not come to yet.

Such an answer is set aside until its request has been judged.
"""

from pstwisted.conversation.side import Side
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.message import LimitExceeded, Message

_MOST = 1000


def is_unmatched(cursor: Cursor, side: Side, answer: Message) -> bool:
    exchanges, requests = cursor.exchanges, side.other.reader
    is_behind = requests.unjudged or (requests.size and not requests.needs_bytes)
    return bool(is_behind and exchanges and not exchanges.answered_by(side.party, answer))


def set_aside(side: Side, answer: Message) -> None:
    side.unmatched += (answer,)
    if len(side.unmatched) > _MOST:
        raise LimitExceeded(side.party, "max-pending")


def put_back_matched(cursor: Cursor, side: Side) -> None:
    for at, answer in enumerate(side.unmatched):
        if not is_unmatched(cursor, side, answer):
            side.unmatched = side.unmatched[:at] + side.unmatched[at + 1 :]
            side.reader.unjudged.append(answer)
            return
