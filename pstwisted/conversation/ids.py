"""The ids of MCP sessions' calls that one process knows to be in use."""

from collections import deque

_MOST_RESERVED = 100_000


class IdsInUse(set[str]):
    """A server would send such a call's answer to the session's next request with its id."""

    def __init__(self) -> None:
        self._reserved: deque[str] = deque()

    def reserve(self, ids: list[str]) -> None:
        """Their calls may still be running, with no stream. Only the latest are kept."""
        self._reserved += ids
        self.update(ids)
        while len(self._reserved) > _MOST_RESERVED:
            self.discard(self._reserved.popleft())
