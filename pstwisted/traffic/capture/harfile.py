"""The JSON of a HAR file, decoded an entry at a time.

The standard decoder reads each value, since it takes what exporters write and strict stream
parsers refuse: control characters in strings, and halves of surrogate pairs.
"""

import json
import re
from collections.abc import Iterator
from typing import Any, TextIO

from pstwisted.errors import InputError
from pstwisted.textfiles import JSON_SPACES, decode_strays, with_plain_spaces

_CHUNK = 1024 * 1024
#: A value that a chunk cuts short fails, or seems to end, within so many characters of the cut.
_NEAR_THE_CUT = 16
_NOT_SPACE = re.compile(f"[^ \t\r\n\0\x1a{JSON_SPACES}]")
_DECODER = json.JSONDecoder(strict=False)


class HarFile:
    def __init__(self, file: TextIO, path: str) -> None:
        self._file, self._path = file, path
        self._text, self._at = "", 0
        #: Where ``_text`` starts in the file, counted from 0.
        self._line = self._column = 0
        #: The program that wrote the file, once `entries` has passed its name.
        self.creator = ""

    def entries(self) -> Iterator[Any]:
        has_entries = False
        for name in self._members():
            if name != "log" or self._peek() != "{":
                self._value()
                continue
            for key in self._members():
                if key == "entries" and self._peek() == "[":
                    has_entries = True
                    yield from (self._value() for _ in self._items("[", "]"))
                elif isinstance(value := self._value(), dict) and key == "creator":
                    self.creator = str(value.get("name"))
        if self._peek():
            raise self._not_json("Extra data", self._at)
        if not has_entries:
            raise InputError(f'{self._path}: "entries" is missing, or is not as in a HAR file')

    def _members(self) -> Iterator[str]:
        """The names in an object. The caller reads each one's value."""
        for _ in self._items("{", "}"):
            if self._peek() != '"':
                raise self._not_json("Expecting a name in double quotes", self._at)
            name = self._value()
            self._take(":")
            yield name

    def _items(self, opening: str, closing: str) -> Iterator[None]:
        self._take(opening)
        if self._peek() != closing:
            yield
            while self._peek() != closing:
                self._take(",")
                yield
        self._take(closing)

    def _take(self, mark: str) -> None:
        if self._peek() != mark:
            raise self._not_json(f"Expecting '{mark}'", self._at)
        self._at += 1

    def _peek(self) -> str:
        while not (found := _NOT_SPACE.search(self._text, self._at)):
            self._at = len(self._text)
            if not self._read_on():
                return ""
        self._at = found.start()
        return found[0]

    def _value(self) -> Any:
        self._peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                if self._text.startswith(tuple(JSON_SPACES), error.pos) and self._mend_spaces():
                    continue
                is_cut = error.pos + _NEAR_THE_CUT > len(self._text) or "Unterminated" in error.msg
                if not (is_cut and self._read_on()):
                    raise self._not_json(error.msg, error.pos) from None
            except (RecursionError, ValueError):
                problem = "it is nested too deeply, or a number is too long"
                raise InputError(f"{self._path}: {problem}") from None
            else:
                if end + _NEAR_THE_CUT <= len(self._text) or not self._read_on():
                    self._at = end
                    return value

    def _mend_spaces(self) -> bool:
        before = self._text
        self._text = before[: self._at] + with_plain_spaces(before[self._at :])
        return self._text != before

    def _read_on(self) -> bool:
        """Drop what has been decoded, and at least double the rest."""
        more = self._file.read(max(_CHUNK, len(self._text) - self._at))
        if more:
            self._line, self._column = self._place(self._at)
            self._text, self._at = self._text[self._at :] + decode_strays(more), 0
        return bool(more)

    def _place(self, offset: int) -> tuple[int, int]:
        start = self._text.rfind("\n", 0, offset) + 1
        column = offset - start if start else self._column + offset
        return self._line + self._text.count("\n", 0, offset), column

    def _not_json(self, problem: str, offset: int) -> InputError:
        line, column = self._place(offset)
        return InputError(f"{self._path}:{line + 1}:{column + 1}: this is not JSON: {problem}")
