"""Common ways of framing a body."""

import re

import re2

from pstwisted.monitor.message import Body, FramingError

# A dot that some server takes for a line of its own, or that may yet turn out to be one.
_LONE_DOT = re.compile(rb"[\r\n]\.(?![^\r\n\0])")


_AS_BYTES = re2.Options()
_AS_BYTES.encoding = re2.Options.Encoding.LATIN1
_AFTER_LF, _AFTER_CR = re2.compile(rb"\n\.", _AS_BYTES), re2.compile(rb"\r\.", _AS_BYTES)
#: From this size on RE2 is faster than ``rfind``: it leaps from one line's end to the next.
_LARGE = 4096


def _has_leading_dot(data: bytes, end: int) -> bool:
    """Whether a dot follows an LF or a CR, before ``end``."""
    if end < _LARGE:
        return data.rfind(b"\n.", 0, end) >= 0 or data.rfind(b"\r.", 0, end) >= 0
    return bool(_AFTER_LF.search(data, 0, end) or _AFTER_CR.search(data, 0, end))


class CountedBody(Body):
    """A body whose size was announced."""

    def __init__(self, size: int) -> None:
        self.size = size

    def scan(self, data: bytes) -> int:
        count, left = len(data), self.size - self.length
        count = count if count < left else left
        self.length += count
        self.finished = self.length == self.size
        return count


class DottedBody(Body):
    """Lines up to one that holds only a dot, as in SMTP and POP3.

    Some servers also end a body at a dot beside a bare LF, a bare CR or a NUL, and others do not,
    which lets a sender smuggle commands past one of them. So such a dot is held back and refused.
    """

    _before = b"\r\n"

    def scan(self, data: bytes) -> int:
        count = len(data)
        # Most chunks have no dot at the start of a line but the last.
        is_whole = data[-5:] == b"\r\n.\r\n"
        end = count - 4 if is_whole else count
        has_dots = 46 in data and (data[0] == 46 or _has_leading_dot(data, end))
        if is_whole and not has_dots:
            self.length += count - 3
            self.finished = True
            return count
        if has_dots and (match := _LONE_DOT.search(text := self._before + data, 1)):
            count = match.start() - 1
            around = text[count : count + 5]
            if around == b"\r\n.\r\n":
                self.length += count
                self.finished = True
                return count + 3
            if len(around) > 3 and around != b"\r\n.\r":
                raise FramingError(
                    "a dot beside a bare LF, a bare CR or a NUL, which not all take as the end"
                )
        self.length += count
        self._before = (self._before + data[max(0, count - 2) : count])[-2:]
        return count

    def content(self, raw: bytes) -> bytes:
        return (b"\r\n" + raw[:-3]).replace(b"\r\n.", b"\r\n")[2:]


def dotted(content: bytes) -> bytes:
    """The content as a `DottedBody`, with CRLF line endings."""
    text = b"\n" + content.replace(b"\r\n", b"\n")
    if b"\r." in text and re.search(rb"\r\.(?![^\r\n\0])", text):
        raise ValueError("it has a dot after a bare CR, which some servers take as its end")
    if not text.endswith(b"\n"):
        text += b"\n"
    return text.replace(b"\n.", b"\n..")[1:].replace(b"\n", b"\r\n") + b".\r\n"
