"""IMAP's literals: ``{5}`` at the end of a line announces five bytes, and then the line goes on."""

import re
from collections.abc import Callable

from pstwisted.managers.mail.imap.grammar import CommandGrammar, Reading
from pstwisted.monitor.message import Body, FramingError

MARKER = re.compile(rb"\{([0-9]{1,18})(\+?)\}\Z")
_LONGEST = 64 * 1024
#: So much of a login name that is sent as a literal is kept.
LONGEST_NAME = 1024
#: A command's line in which a marker at the end is one: its quotes are closed.
_CLOSED = re.compile(rb'[^"\0\r]*(?:"(?:[^"\\\0\r]|\\["\\])*"[^"\0\r]*)*')
_COMMAND = re.compile(rb"(?:\A|[\r\n])[^ \r\n]+ +([A-Za-z]+)(?![^ \r\n])")


def line_fault(line: bytes) -> str | None:
    """Why a server could split a line of a command in another way."""
    if _CLOSED.fullmatch(line):
        return None
    return "it holds a NUL, a bare CR or an unclosed quote, which servers read differently"


class ResponseLiterals(Body):
    """The rest of a response whose first line ends in a marker. Nothing of it is held back."""

    def __init__(self, size: int) -> None:
        self._left, self._tail = size, b""

    def scan(self, data: bytes) -> int:
        at = 0
        while at < len(data) and not self.finished:
            count = min(self._left, len(data) - at)
            self._left -= count
            at += count
            if not self._left:
                end = data.find(b"\n", at) + 1
                self._tail = (self._tail + data[at : end or None][-32:])[-32:]
                at = end or len(data)
                if end:
                    marker = MARKER.search(self._tail.removesuffix(b"\n").removesuffix(b"\r"))
                    self._left, self._tail = int(marker[1]) if marker else 0, b""
                    self.finished = marker is None
        self.length += at
        return at


class CommandLiterals(Body):
    """The rest of a command whose first line ends in a marker.

    A server that finds fault with a command skips to the end of its line, and takes what follows
    for commands. So a literal that must be asked for does not go on until it has been. One that
    need not (``{5+}``) streams if `CommandGrammar` finds that the server will read it as one. A
    doubtful one is held whole, and refused if it could be read as a command.
    """

    #: The command was refused by the monitor, so the client will never be asked for a literal.
    is_refused = False
    #: It is told the start of the first literal, as that grows.
    on_first: Callable[[bytes], None] | None = None

    def __init__(
        self, line: bytes, grammar: CommandGrammar, is_command: Callable[[bytes], bool]
    ) -> None:
        self._grammar, self._is_command, self._first = grammar, is_command, b""
        self._announce(line)

    def _announce(self, line: bytes) -> None:
        marker = MARKER.search(line)
        self.finished = marker is None or (self.is_refused and not marker[2])
        if marker:
            self._left, self.awaits_go_ahead = int(marker[1]), not marker[2]
            reading = self._grammar.reading(line, self._left)
            self._is_doubtful = bool(marker[2]) and reading is Reading.DOUBTFUL
            self._is_malformed = bool(marker[2]) and reading is Reading.MALFORMED

    def scan(self, data: bytes) -> int:
        at = 0
        while at < len(data) and not (self.finished or self.awaits_go_ahead):
            if self._is_malformed:
                raise FramingError(
                    "the line is malformed, so a server could take its literal as commands"
                )
            if not self._is_doubtful:
                count = min(self._left, len(data) - at)
                if self.on_first:
                    self._first = (self._first + data[at : at + count])[:LONGEST_NAME]
                    self.on_first(self._first)
                self._left -= count
                at += count
            start = at + self._left
            end = data.find(b"\n", start) + 1 if self._is_doubtful or not self._left else 0
            if max(start, end or len(data)) - at > _LONGEST and (
                self._is_doubtful or not self._left
            ):
                raise FramingError(
                    "over 64K of it are a line, or a literal that a server could take as commands"
                )
            if not end:
                break
            line = data[start : end - 1].removesuffix(b"\r")
            if fault := line_fault(line):
                raise FramingError(fault)
            if self._is_doubtful and any(map(self._is_command, _COMMAND.findall(data[at:end]))):
                raise FramingError(
                    "a server could take a literal, which it did not ask for, as a command"
                )
            at, self.on_first = end, None
            self._announce(line)
        self.length += at
        return at
