"""Telling the site that a HAR file is about from the other hosts that its pages call."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from pstwisted.learning.web import is_asset
from pstwisted.traffic.capture.flows import Piece
from pstwisted.traffic.trace import Record


class Hosts:
    def __init__(self) -> None:
        self._of_entry: dict[int, str] = {}
        #: By host, the entries that ask for no asset.
        self._requests: defaultdict[str, set[int]] = defaultdict(set)

    def watch(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        for piece in pieces:
            if isinstance(piece.content, bytes):
                self._of_entry[piece.number] = piece.flow.host
            yield piece

    def add(self, record: Record) -> None:
        if (request := record.request) and not is_asset(request) and record.line in self._of_entry:
            self._requests[self._of_entry[record.line]].add(record.line)

    def busiest(self) -> str | None:
        return max(self._requests, key=lambda host: len(self._requests[host]), default=None)

    def foreign(self) -> set[int]:
        """The entries of the other hosts."""
        own = self.busiest()
        return {entry for entry, host in self._of_entry.items() if own and host != own}
