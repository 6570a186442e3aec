"""A HAR file, as browsers save it, turned back into HTTP/1.1 connections.

Entries may be in any order, so their bytes wait in a spool while their times are sorted.
"""

import marshal
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from sys import intern
from tempfile import SpooledTemporaryFile
from typing import IO, TextIO

from pstwisted.errors import InputError, printable
from pstwisted.language.directives import Party
from pstwisted.traffic.capture.flows import OVER, Flow, Missing, Omissions, Piece
from pstwisted.traffic.capture.harentry import FROM_CACHE, Entry, Skipped, read_entry, start_time
from pstwisted.traffic.capture.harfile import HarFile

_COOKIES = re.compile(rb"(?i)\ncookie:([^\r]*)")
_SET_COOKIE = re.compile(rb"(?i)\nset-cookie:([^\r;]*)")
#: Bytes of a spool that stay in memory. A larger one is a temporary file with no name.
_IN_MEMORY = 16 * 1024 * 1024


class _Spool:
    """It is filled first, and then read."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def put(self, *contents: bytes | Missing) -> int:
        place = self._file.tell()
        data = marshal.dumps([c if isinstance(c, bytes) else tuple(c) for c in contents if c])
        self._file.write(len(data).to_bytes(8, "big"))
        self._file.write(data)
        return place

    def get(self, place: int) -> list[bytes | Missing]:
        self._file.seek(place)
        contents = marshal.loads(self._file.read(int.from_bytes(self._file.read(8), "big")))
        return [each if isinstance(each, bytes) else Missing(*each) for each in contents]

    def head(self, place: int) -> bytes:
        head = self.get(place)[0]
        assert isinstance(head, bytes)
        return head


@dataclass(slots=True)
class _Exchange:
    """An `Entry`, with places in the spool for its bytes."""

    start: float
    number: int
    host: str
    port: int
    connection: str | None
    request: int
    response: int
    frames: tuple[tuple[Party, int, float], ...]
    asked: float
    answered: float
    #: It took no time and has no server address, which is all that marks a cache hit in Firefox.
    seems_cached: bool

    @classmethod
    def of(cls, entry: Entry, start: float, number: int, spool: _Spool) -> "_Exchange":
        return cls(
            start,
            number,
            intern(entry.server[0]),
            entry.server[1],
            entry.connection and intern(entry.connection),
            spool.put(*entry.request),
            spool.put(*entry.response),
            tuple((party, spool.put(data), time) for party, data, time in entry.frames),
            entry.asked,
            entry.answered,
            entry.is_instant and not entry.has_address and entry.connection is not None,
        )


def read_har(
    file: TextIO,
    path: str,
    omissions: Omissions,
    overlaps: bool = False,
    has_frames: bool = False,
    lose: Callable[[str], object] = lambda _: None,
) -> Iterator[Piece]:
    """The entries as they started. Those with one host and connection id are a flow.

    With ``overlaps``, each entry is a flow, and its response comes in the order of time. With
    ``has_frames`` too, so do the messages of a WebSocket. ``lose`` is told of damage.
    """
    try:
        with SpooledTemporaryFile(_IN_MEMORY) as kept:
            spool = _Spool(kept)
            exchanges = _exchanges(file, path, spool, omissions, has_frames, lose)
            yield from (_overlapping if overlaps else _in_turn)(exchanges, spool)
    except MemoryError:
        raise InputError(f"{path}: there is not enough memory to read it") from None
    except OSError as error:
        problem = f"cannot copy it to a temporary file (see TMPDIR): {error.strerror}"
        raise InputError(f"{path}: {problem}") from None


def _exchanges(
    file: TextIO,
    path: str,
    spool: _Spool,
    omissions: Omissions,
    has_frames: bool,
    lose: Callable[[str], object],
) -> list[_Exchange]:
    har, exchanges, start = HarFile(file, path), [], 0.0
    has_addresses, faults = False, set[str]()
    for number, given in enumerate(har.entries(), 1):
        start = start_time(given) or start
        try:
            entry = read_entry(given, start, has_frames)
        except Skipped as why:
            omissions.items[f"requests {why}"] += 1
        except ValueError as error:
            omissions.items["requests whose entry is damaged"] += 1
            if (fault := printable(str(error))) not in faults and len(faults) < 10:
                faults.add(fault)
                lose(f"{path}: entry {number}: {fault}")
        else:
            has_addresses |= entry.has_address and not entry.is_instant
            exchanges.append(_Exchange.of(entry, start, number, spool))
    # Some programs write neither times nor addresses for any entry.
    if has_addresses or "firefox" in har.creator.lower():
        if cached := sum(each.seems_cached for each in exchanges):
            omissions.items[f"requests {FROM_CACHE}"] += cached
        exchanges = [each for each in exchanges if not each.seems_cached]
    return sorted(exchanges, key=lambda each: each.start)


def _in_turn(exchanges: list[_Exchange], spool: _Spool) -> Iterator[Piece]:
    def key(each: _Exchange) -> object:
        return (each.host, each.port, each.connection) if each.connection else each.number

    last = {key(each): each for each in exchanges}
    flows: dict[object, Flow] = {}
    for each in exchanges:
        flow = flows.setdefault(key(each), Flow(None, each.host, each.port))
        for content in spool.get(each.request):
            yield Piece(flow, "client", content, each.asked, each.number)
        for content in spool.get(each.response):
            yield Piece(flow, "server", content, each.answered, each.number)
        if last[key(each)] is each:
            # Nobody closes, and nothing says how long the connection was watched.
            yield Piece(flows.pop(key(each)), "client", OVER, each.answered, each.number)


def _overlapping(exchanges: list[_Exchange], spool: _Spool) -> Iterator[Piece]:
    """Requests and responses in the order in which they were sent."""
    _set_cookies_first(exchanges, spool)
    turns: list[tuple[float, Party, int | None, _Exchange]] = []
    for each in exchanges:
        latest = each.answered
        turns += [
            (each.asked, "client", each.request, each),
            (latest, "server", each.response, each),
        ]
        for sender, frame, time in each.frames:
            latest = max(latest, time)
            turns.append((latest, sender, frame, each))
        turns.append((latest, "client", None, each))
    turns.sort(key=lambda turn: turn[0])
    flows: dict[int, Flow] = {}
    for time, party, place, each in turns:
        flow = flows.setdefault(each.number, Flow(None, each.host, each.port))
        if place is None:
            yield Piece(flows.pop(each.number), party, OVER, time, each.number)
        else:
            yield from (Piece(flow, party, c, time, each.number) for c in spool.get(place))


def _set_cookies_first(exchanges: list[_Exchange], spool: _Spool) -> None:
    """Whatever the clocks say, a cookie was set before it was sent back."""
    setters: dict[int, _Exchange | None] = {}
    for each in exchanges:
        for cookie in b";".join(_COOKIES.findall(spool.head(each.request))).split(b";"):
            setter = setters.setdefault(hash(cookie.strip()), None)
            if setter and setter.asked <= each.asked:
                setter.answered = min(setter.answered, each.asked)
        for cookie in _SET_COOKIE.findall(spool.head(each.response)):
            setters.setdefault(hash(cookie.strip()), each)
