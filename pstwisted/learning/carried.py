"""Signs that HTTP traffic only carries another protocol, whose messages a draft would miss."""

import re
from collections.abc import Iterable, Iterator

from pstwisted.traffic.capture.flows import Piece

_CALL = re.compile(rb'"jsonrpc"\s*:\s*"2\.0"')
_UPGRADE = re.compile(rb"(?is)HTTP/1\.1 101 .*\nupgrade: *websocket")
#: So much of a response is searched for its head.
_HEAD = 4096


class Carried:
    def __init__(self) -> None:
        self._has_calls = self._has_socket = False

    def watch(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        for piece in pieces:
            if isinstance(content := piece.content, bytes) and not self._has_calls:
                if piece.party == "client":
                    self._has_calls = bool(_CALL.search(content))
                elif _UPGRADE.match(content, 0, _HEAD):
                    self._has_socket = True
            yield piece

    def advice(self) -> str | None:
        if self._has_calls:
            return "the requests carry JSON-RPC; to learn its calls or MCP tools, give --over http"
        if self._has_socket:
            return (
                "to learn the messages in its WebSockets, give --over http, "
                "and --protocol jsonl unless they are JSON-RPC"
            )
        return None
