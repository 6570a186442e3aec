"""How long each kind of answer took, in bounded memory.

An answer is paired with its request by its id. With no ids, the server's messages answer the
client's latest. Times are counted after rounding to two digits, so there are few distinct ones.
"""

import math
from collections import Counter, OrderedDict
from collections.abc import Hashable, Iterable
from itertools import accumulate
from typing import Any

from pstwisted.errors import printable
from pstwisted.language.automaton import Spec
from pstwisted.monitor.bus import Said

#: The kinds of answer that the spec has a branch for, and the others. The requests that wait.
_MOST_JUDGED, _MOST_UNJUDGED, _MOST_WAITING = 300, 100, 20_000


class AnswerTimes:
    def __init__(self, spec: Spec) -> None:
        self._pushed = {state for entry in spec.anytime for state in entry.reachable()}
        self._waiting: OrderedDict[Hashable, tuple[str, float]] = OrderedDict()
        #: By sender, request and answer: how many took each number of seconds.
        self._kinds: dict[tuple[str, str, str], Counter[float]] = {}
        #: The answers of the kinds for which there was no room.
        self.unlisted = 0

    def take(self, said: Iterable[Said]) -> None:
        waiting = self._waiting
        for cursor, party, message, branch, _, _, time in said:
            if time is None:
                continue
            label, is_client = branch.label if branch else message.label[:80], party == "client"
            if message.id is not None:
                theirs = (cursor.session, not is_client, message.id)
                request = None if message.answers is False else waiting.pop(theirs, None)
                is_request = not (request or message.answers)
            elif is_client:
                request, is_request = None, True
            elif branch and branch.state in self._pushed:
                continue
            else:
                # Only a spec can say that a request has several answers.
                theirs, is_request = (cursor.session, True, None), False
                request = waiting.get(theirs) if branch else waiting.pop(theirs, None)
            if is_request:
                key = (cursor.session, is_client, message.id)
                waiting[key] = label, time
                waiting.move_to_end(key)
                if len(waiting) > _MOST_WAITING:
                    waiting.popitem(last=False)
            elif request and time >= request[1]:
                self._count((party, request[0], label), time - request[1], bool(branch))

    def forget(self, session: str) -> None:
        self._waiting.pop((session, True, None), None)

    def _count(self, kind: tuple[str, str, str], seconds: float, is_judged: bool) -> None:
        if (counts := self._kinds.get(kind)) is None:
            if len(self._kinds) >= _MOST_UNJUDGED + _MOST_JUDGED * is_judged:
                self.unlisted += 1
                return
            counts = self._kinds[kind] = Counter()
        counts[float(f"{round(seconds, 6):.2g}")] += 1

    def to_json(self) -> list[dict[str, Any]]:
        """The commonest kind first. Times are in seconds."""
        return [
            {
                "party": party,
                "request": printable(request),
                "answer": printable(answer),
                "count": counts.total(),
                "median": _percentile(counts, 50),
                "p95": _percentile(counts, 95),
                "longest": max(counts),
            }
            for (party, request, answer), counts in sorted(
                self._kinds.items(), key=lambda kind: -kind[1].total()
            )
        ]


def _percentile(counts: Counter[float], percent: int) -> float:
    """The least time within which that share came."""
    rank, times = math.ceil(counts.total() * percent / 100), sorted(counts)
    within = accumulate(counts[time] for time in times)
    return next(time for time, count in zip(times, within, strict=True) if count >= rank)
