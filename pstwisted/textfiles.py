"""Reading text as people save it: any byte-order mark, UTF-16, a code page, any line ending."""

import codecs
import io
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from typing import IO, TextIO

from pstwisted.errors import InputError

#: The mode of a new file that holds clients' addresses or messages.
PRIVATE = 0o640
#: Characters in one line of a file that is read line by line.
MAX_LINE = 16 * 1024 * 1024
#: What editors and web pages leave between the values of a JSON text.
JSON_SPACES = "\xa0\ufeff"

_STRAYS = re.compile("[\udc80-\udcff]+")
_STRING_OR_SPACE = re.compile(rf'("[^"\\]*(?:\\.[^"\\]*)*"?)|[{JSON_SPACES}]', re.DOTALL)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 4:
        if head[1] == head[3] == 0 and head[0] and head[2]:
            return "utf-16-le"
        if head[0] == head[2] == 0 and head[1] and head[3]:
            return "utf-16-be"
    return "utf-8"


def as_text(file: IO[bytes], head: bytes) -> TextIO:
    """``head`` is the file's first bytes, which are still to be read."""
    encoding = _encoding(head[:4])
    errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
    return io.TextIOWrapper(file, encoding, errors)


@contextmanager
def open_text(path: str | PathLike[str]) -> Iterator[TextIO]:
    """Open a file, or standard input for ``-``. Pass what is read through `repair`."""
    with open_bytes(path) as file:
        yield as_text(file, file.peek(4))


@contextmanager
def open_bytes(path: str | PathLike[str]) -> Iterator[io.BufferedReader]:
    try:
        with open(sys.stdin.fileno() if path == "-" else path, "rb", closefd=path != "-") as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None


def read_text(path: str | PathLike[str], longest: int = MAX_LINE) -> tuple[str, bool]:
    """All of a file that people write by hand, as `repair` gives it."""
    with open_text(path) as file:
        text = file.read(longest + 1)
    if len(text) > longest:
        raise InputError(f"{path}: it is longer than {longest:,} characters")
    return repair(text)


def repair(text: str) -> tuple[str, bool]:
    """The text with bytes that were not UTF-8 read as Windows-1252, and whether it had any."""
    if text.isascii():
        return text, False
    repaired = decode_strays(text)
    return repaired.replace("\ufeff", ""), repaired != text


def decode_strays(text: str) -> str:
    """The text with bytes that were not UTF-8 read as Windows-1252, and no other change."""
    return text if text.isascii() else _STRAYS.sub(lambda m: m[0].translate(_WINDOWS_1252), text)


def with_plain_spaces(text: str) -> str:
    """JSON with a space for each of `JSON_SPACES` that is outside its strings."""
    return _STRING_OR_SPACE.sub(lambda found: found[1] or " ", text)


def numbered_lines(
    file: TextIO, path: str, note: Callable[[str], object], longest: int | None = None
) -> Iterator[tuple[int, str]]:
    """Repaired lines with their numbers. The first that is not UTF-8 is noted.

    ``longest`` is the value of ``--max-line``, for a command that has that flag.
    """
    noted, limit = False, longest or MAX_LINE
    for number, text in enumerate(iter(lambda: file.readline(limit + 1), ""), 1):
        if len(text) > limit:
            flag = " (see --max-line)" if longest else ""
            raise InputError(
                f"{path}:{number}: this line is longer than {limit:,} characters{flag}"
            )
        line, guessed = repair(text)
        if guessed and not noted:
            note(f"{path}:{number}: this is not UTF-8, so it is read as Windows-1252")
            noted = True
        yield number, line


def write_text(path: str | PathLike[str], text: str) -> None:
    """Write a command's output as UTF-8, to standard output for ``-``."""
    if path == "-":
        sys.stdout.write(text)
        return
    try:
        with open(path, "w", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
