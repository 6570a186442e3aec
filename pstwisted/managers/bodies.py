"""Common ways of framing a body."""

import re

import re2

from pstwisted.monitor.message import Body, FramingError

# A dot that some server takes for a line of its own, or that may yet turn out to be one.
_LONE_DOT = re.compile(rb"[\r\n]\.(?![^\r\n\0])")
#: From this size on RE2 is faster: it leaps from one line's end to the next.
_LARGE = 4096
_AS_BYTES = re2.Options()
_AS_BYTES.encoding = re2.Options.Encoding.LATIN1
_AFTER_LF, _AFTER_CR = (
    re2.compile(end + rb"\.(?:[\r\n\x00]|\z)", _AS_BYTES) for end in (rb"\n", rb"\r")
)


def _find_lone_dot(data: bytes) -> int:
    """Where the first such dot behind the first byte is, or -1."""
    if len(data) >= _LARGE:
        found = _AFTER_LF.search(data)
        found = _AFTER_CR.search(data, 0, found.start() + 1 if found else None) or found
        return found.start() + 1 if found else -1
    # Most have no dot at the start of a line but the last.
    is_whole = data[-5:] == b"\r\n.\r\n"
    end = len(data) - 4 if is_whole else len(data)
    if data.rfind(b"\n.", 0, end) < 0 and data.rfind(b"\r.", 0, end) < 0:
        return end + 1 if is_whole else -1
    found = _LONE_DOT.search(data)
    return found.start() + 1 if found else -1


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
        if 46 not in data:
            dot = -1
        elif data[0] == 46 and _LONE_DOT.match(self._before + data[:2], 1):
            dot = 0
        else:
            dot = _find_lone_dot(data)
        if dot >= 0:
            count = dot
            around = (
                data[dot - 2 : dot + 3] if dot > 1 else (self._before + data[:4])[dot : dot + 5]
            )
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
    if 13 in text and re.search(rb"\r\.(?![^\r\n\0])", text):
        raise ValueError("it has a dot after a bare CR, which some servers take as its end")
    if not text.endswith(b"\n"):
        text += b"\n"
    return text.replace(b"\n.", b"\n..")[1:].replace(b"\n", b"\r\n") + b".\r\n"
