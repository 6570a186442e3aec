"""Putting conversations whose calls overlap into turns, so that a spec can be drafted from them.

Each answer moves up behind its request. The client's calls and notices then make the main
conversation. What the server starts, what cancels, notices that come during a call, and calls of
a kind that can go unanswered or be cancelled become small conversations, for ``anytime``.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from pstwisted.language.directives import OTHER_PARTY
from pstwisted.traffic.trace import Record

Exchange = list[Record]
#: The keys of a record that are read here.
PAIRING_KEYS = ("id", "answers", "cancels", "aside", "may_answer_nothing", "unanswered")


def without_retried(records: list[Record]) -> list[Record]:
    """Leave out each call that HTTP turned away, as with 401, if its label came again in its place.

    A record with ``unanswered`` says that a call was turned away, and is left out too.
    """
    latest: dict[str, Record] = {}
    turned_away: dict[str, Record] = {}
    begun: defaultdict[str, list[Record]] = defaultdict(list)
    retried = set()
    for record in records:
        session, call = record.session, latest.get(record.session)
        if "unanswered" not in record.fields:
            if (call := turned_away.pop(session, None)) and call.label == record.label:
                retried.add(id(call))
            latest[session] = record
            begun[session] += [record] if len(begun[session]) < 2 else []
        elif call and call.fields.get("id") == record.fields["unanswered"]:
            turned_away[session] = call
    # A conversation that was turned away at once is retried as a new one.
    openers = {first.label for first, *rest in filter(None, begun.values()) if rest}
    for session, call in turned_away.items():
        if begun[session][0] is call and call.label in openers:
            retried.add(id(call))
    return [r for r in records if id(r) not in retried and "unanswered" not in r.fields]


def _exchanges(records: list[Record]) -> list[Exchange]:
    exchanges: list[Exchange] = []
    pending: dict[tuple[str, object], Exchange] = {}
    for record in records:
        fields = record.fields
        key = fields.get("id")
        if fields.get("aside"):
            continue
        if fields.get("answers") is not False and (OTHER_PARTY[record.party], key) in pending:
            pending.pop((OTHER_PARTY[record.party], key)).append(record)
        elif not (fields.get("answers") or fields.get("may_answer_nothing")):
            exchanges.append([record])
            if key is not None:
                pending[record.party, key] = exchanges[-1]
    return exchanges


def _is_unanswered(exchange: Exchange) -> bool:
    return len(exchange) == 1 and exchange[0].fields.get("id") is not None


def _meanwhile(records: Iterable[Record]) -> Iterator[tuple[Record, dict[object, str]]]:
    """What the client started while calls of its own awaited answers, with their labels by id."""
    sessions: defaultdict[str, dict[object, str]] = defaultdict(dict)
    for record in records:
        key, pending = record.fields.get("id"), sessions[record.session]
        if record.party == "server":
            if record.fields.get("answers") is not False:
                pending.pop(key, None)
        elif not record.fields.get("answers"):
            if pending:
                yield record, pending
            if key is not None:
                pending[key] = record.label


def overlapped(records: Iterable[Record]) -> set[str]:
    """The labels of the client's calls whose answers it did not await before it called again."""
    # Any earlier one was the latest when the call after it came, or was overlapped before that.
    return {
        pending[next(reversed(pending))]
        for record, pending in _meanwhile(records)
        if record.fields.get("id") is not None
    }


def in_turns(
    records: list[Record], offered: Mapping[str, list[str]], unordered: Iterable[str]
) -> tuple[list[list[Record]], list[Exchange]]:
    """The main conversations, and the small ones. Without ids, the first are as they came.

    ``offered`` has all the labels of the messages that have a label. Calls with the
    ``unordered`` labels stay out of the main conversations.
    """
    sessions: defaultdict[str, list[Record]] = defaultdict(list)
    for record in records:
        sessions[record.session].append(record)
    if all(r.fields.get("id") is None for session in sessions.values() for r in session):
        return list(sessions.values()), []
    paired = [_exchanges(session) for session in sessions.values()]
    anytime = {e[0].label for session in paired for e in session if _is_unanswered(e)}
    anytime.update(unordered)
    for record, pending in _meanwhile(records):
        if record.fields.get("id") is None:
            anytime.add(record.label)
        if (cancelled := record.fields.get("cancels")) in pending:
            anytime.add(pending[cancelled])
    anytime.update(e[0].label for session in paired for e in session if "cancels" in e[0].fields)
    # The main state wins over ``anytime``, so a general label there would take these messages.
    anytime.update([general for label in anytime for general in offered[label]])

    def is_beside(exchange: Exchange) -> bool:
        first = exchange[0]
        return first.party == "server" or first.label in anytime

    def main(session: list[Exchange]) -> Iterator[Record]:
        return (record for exchange in session if not is_beside(exchange) for record in exchange)

    return [[*main(s)] for s in paired], [e for s in paired for e in s if is_beside(e)]
