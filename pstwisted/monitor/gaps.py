"""Gap marks: the lines of a trace which say that records are missing from it."""

import re
from collections import OrderedDict
from collections.abc import Iterator
from itertools import islice

from pstwisted.monitor.events import Event, MonitoringStopped, SessionEnded
from pstwisted.monitor.jsonlines import json_line

_SESSION = re.compile(r'^\{"session": "([^"\\]*)"', re.MULTILINE)
#: How many conversations may wait for their marks, and how many marks are written at once.
_MOST, _CHUNK = 100_000, 500


def gap_mark(session: str | None) -> str:
    """With no ``session``, it is not known whose records are missing."""
    return json_line({"gap": True} if session is None else {"session": session, "gap": True})


def leaves_gap(event: Event) -> bool:
    """Whether it says that messages of the protocol may have gone by unread."""
    if isinstance(event, MonitoringStopped):
        return event.reason in ("limit", "error", "gap")
    return isinstance(event, SessionEnded) and event.reason == "error"


class Gaps:
    """The conversations that have lost records, until their marks can be written.

    Past a bound the longest silent is forgotten, and a mark with no session stands for it.
    """

    def __init__(self) -> None:
        self._sessions: OrderedDict[str | None, None] = OrderedDict()

    def add(self, lost: str) -> None:
        """Take note of these lines of a trace, which may be marks themselves."""
        sessions = self._sessions
        for session in _SESSION.findall(lost) or [None]:
            sessions[session] = None
            sessions.move_to_end(session)
        while len(sessions) > _MOST:
            sessions[None] = None
            sessions.move_to_end(None)
            sessions.popitem(last=False)

    def marks(self) -> Iterator[str]:
        """Several lines at a time. They count as written once the next are asked for."""
        while chunk := [*islice(self._sessions, _CHUNK)]:
            yield "".join(map(gap_mark, chunk))
            for session in chunk:
                del self._sessions[session]
