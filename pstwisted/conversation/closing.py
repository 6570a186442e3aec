"""How a link ends when a party leaves: by closing, or with a farewell such as SMTP's 421."""

from __future__ import annotations

from contextlib import suppress

from pstwisted.conversation.link import Link
from pstwisted.conversation.side import Side, Stream
from pstwisted.conversation.violations import framing, reject
from pstwisted.conversation.waits import FINISHING, LOOSE_ENDS, STOPPED, Switched
from pstwisted.monitor.limits import COMPLETED, Ending
from pstwisted.monitor.message import FramingError, LimitExceeded, Message


def notice_leaving(link: Link) -> bool:
    """When no message can be judged: see whether a party has said farewell, or closed."""
    if link.awaiting is FINISHING and (not link.server.stream or link.server.is_exhausted):
        assert link.ending
        link.stop(link.ending if link.cursor.is_unfinished else COMPLETED)
    if link.awaiting in (FINISHING, STOPPED) or isinstance(link.awaiting, Switched):
        return False
    if link.is_undecided and not link.rules.withholds:
        return False  # What has gone by is still to be judged.
    for side in (link.server, link.client):
        reader = side.reader
        is_unheard = reader.pending and side.party not in link.cursor.speakers() and not reader.body
        if is_unheard and not reader.unjudged and side.manager.has_farewell():
            try:
                if message := reader.poll():
                    pass_farewell(link, side, message)
                    return True
            except FramingError as error:
                reject(link, side, framing(error), None)
                return True
    return _stop_if_done(link, link.client) or _stop_if_done(link, link.server)


def pass_farewell(link: Link, side: Side, message: Message) -> None:
    link.cursor.note(side.party, message, None)
    link.passed_farewell = not link.rules.translates
    if link.passed_farewell:
        side.other.manager.send(message)
        if side.reader.body:
            side.stream = Stream(message, None, link.cursor.index)
    link.finish(Ending(f"{side.party}_closed", side.party))


def _stop_if_done(link: Link, side: Side) -> bool:
    """Stop, if nothing more is due from a party that has closed, or to it."""
    if not side.reader.eof:
        return False
    other = side.other
    if side is link.server and side.reader.holds_any and _is_stuck(link):
        _pass_last_words(link)
        return True
    if not (link.is_drained(side) or (side.is_gone and other.stream)):
        return False
    is_cut_short = side.reader.body is not None
    is_done = other.reader.eof and link.is_drained(other)
    is_owed = other.stream or (other.party in link.cursor.speakers() and not is_done)
    if side.is_gone or is_cut_short or not is_owed:
        is_complete = not (link.cursor.is_unfinished or is_cut_short)
        link.stop(COMPLETED if is_complete else Ending(f"{side.party}_closed", side.party))
        return True
    return False


def _is_stuck(link: Link) -> bool:
    """Whether what the server sent before it closed can never be judged as it stands."""
    server, speakers = link.server, link.cursor.speakers()
    if link.awaiting is not LOOSE_ENDS or server.reader.body or link.rules.translates:
        return False
    if server.manager._traits.on_channels or server.outlet.stalled:
        return False
    is_waiting = server.reader.unjudged or (speakers and "server" not in speakers)
    return bool(server.is_exhausted or (is_waiting and not link.client.stream))


def _pass_last_words(link: Link) -> None:
    reader = link.server.reader
    with suppress(FramingError, LimitExceeded):
        if not reader.unjudged and (message := reader.poll()):
            reader.unjudged.append(message)
    if reader.unjudged:
        reader.unjudged[-1].farewell = True
        link.cursor.note("server", reader.unjudged[-1], None)
    link.client.manager.write(link.server.drain())
    link.passed_farewell = True
    link.stop(Ending("server_closed", "server") if link.cursor.is_unfinished else COMPLETED)
