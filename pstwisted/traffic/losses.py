"""The places at which recorded traffic lacks something that was sent."""

from collections.abc import Callable

_NOTED = 10


class Losses:
    def __init__(self, note: Callable[[str], object]) -> None:
        self._note = note
        self.count = 0
        #: What has been said of them.
        self.noted: list[str] = []
        #: The conversations that went on beyond what was recorded of them.
        self.sessions: set[str] = set()

    def add(self, words: str, *sessions: str) -> None:
        self.count += 1
        self.sessions.update(sessions)
        if self.count <= _NOTED + 1:
            is_listed = self.count <= _NOTED
            self.noted.append(words if is_listed else "there are more gaps, which are not listed")
            self._note(self.noted[-1])
