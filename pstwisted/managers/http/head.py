"""The head of an HTTP/1 message (RFC 9112). What two parsers could read differently is refused.

An error names the header at fault, and never quotes a value.
"""

import re
from typing import NoReturn

from pstwisted.monitor.message import FramingError

_TOKEN = rb"[-!#$%&'*+.^_`|~0-9A-Za-z]+"
_TEXT = rb"[\1-\t\x0e-\xff]*"
REQUEST_LINE = re.compile(rb"(%s) ([^\0- \x7f]+) HTTP/1\.([0-9])" % _TOKEN)
STATUS_LINE = re.compile(rb"HTTP/1\.([0-9]) ([1-9][0-9][0-9])(?: %s)?" % _TEXT)
FIELD_LINE = re.compile(rb"(%s):(%s)" % (_TOKEN, _TEXT))

_FRAMING_NAMES = rb"content-length|transfer-encoding|host|upgrade|expect"
_OTHER_LINES = rb"(?:(?!(?i:%s):)%s:%s\r\n)*" % (_FRAMING_NAMES, _TOKEN, _TEXT)
#: The header lines of most heads: at most a Host, and after it one header that gives the length.
USUAL_LINES = re.compile(
    rb"(?<=\r\n)%s(?:((?i:host)):%s\r\n%s)?" % (_OTHER_LINES, _TEXT, _OTHER_LINES)
    + rb"(?:(?i:content-length: ([0-9]{1,18})|transfer-encoding: (chunked))\r\n%s)?\r\n"
    % _OTHER_LINES
)
_FIELD_LINES = re.compile(rb"(?:%s:%s\r?\n)*\r?\n" % (_TOKEN, _TEXT))
_FRAMING = re.compile(rb"\n(%s):([^\r\n]*)" % _FRAMING_NAMES)
_FOLD = re.compile(rb"\r?\n[ \t]+")
_NAME = re.compile(rb"([A-Za-z][\w-]{0,40})([ \t]*):")


class Head:
    """A head whose header lines are well formed, and agree on where its body ends."""

    __slots__ = ("chunked", "expects_continue", "length", "offers_upgrade", "text")

    def __init__(
        self, text: bytes, is_response: bool, is_old: bool, usual: re.Match[bytes] | None = None
    ) -> None:
        """``text`` runs from a valid first line to the empty line. ``is_old``: it is HTTP/1.0.

        ``usual`` is the match of `USUAL_LINES` on its header lines, if there is one.
        """
        self.offers_upgrade = self.expects_continue = False
        if usual:
            host, length, chunked = usual.groups()
            self.text, self.chunked = text, chunked is not None
            self.length = None if length is None else int(length)
        else:
            self.text, self.chunked, self.length = _checked(text, is_response), False, None
            host = self._read_framing(is_response, is_old)
        if is_old and self.chunked:
            raise FramingError("HTTP/1.0 has no Transfer-Encoding header")
        if not (is_response or host or is_old):
            raise FramingError("the Host header is missing")

    def _read_framing(self, is_response: bool, is_old: bool) -> bool:
        """The result says that there is a Host header."""
        has_host = False
        for name, value in _FRAMING.findall(self.text.lower()):
            if name == b"content-length":
                self._read_length(value)
            elif name == b"host":
                if has_host and not is_response:
                    raise FramingError("the Host header is repeated")
                has_host = True
            elif name == b"transfer-encoding":
                if self.chunked or value.strip() != b"chunked":
                    raise FramingError("the Transfer-Encoding header names more than chunked")
                self.chunked = True
            elif name == b"upgrade":
                self.offers_upgrade = True
            elif b"100-continue" in value:
                self.expects_continue = not is_old
        if self.chunked and self.length is not None:
            raise FramingError("both Transfer-Encoding and Content-Length give the length")
        return has_host

    def _read_length(self, value: bytes) -> None:
        for number in map(bytes.strip, value.split(b",")):
            if not number.isdigit() or len(number) > 18:
                raise FramingError("the Content-Length header is not a plain number")
            if self.length not in (None, int(number)):
                raise FramingError("the Content-Length header is repeated with another value")
            self.length = int(number)

    def fields(self) -> list[tuple[bytes, bytes]]:
        """The headers in order, with their names in lower case."""
        found = FIELD_LINE.findall(self.text, self.text.index(b"\n"))
        return [(name.lower(), value.strip(b" \t")) for name, value in found]


def _checked(text: bytes, is_response: bool) -> bytes:
    """The head if its lines are well formed, with a response's folded headers unfolded."""
    if text.count(b"\r\n") not in (0, text.count(b"\n")):
        raise FramingError("the head mixes CRLF and bare LF line endings")
    start = text.index(b"\n") + 1
    if is_response:
        text = text[:start] + _FOLD.sub(b" ", text[start:])
    if not _FIELD_LINES.fullmatch(text, start):
        _explain(text[start:])
    return text


def _explain(lines: bytes) -> NoReturn:
    before = "the first line"
    for number, line in enumerate(re.split(rb"\r?\n", lines), 1):
        name = _NAME.match(line)
        header = f"the {name[1].decode()} header" if name else f"header {number}"
        if not FIELD_LINE.fullmatch(line):
            break
        before = header
    if line[:1] in b" \t":
        raise FramingError(f"{before} is folded over lines")
    if name and name[2]:
        raise FramingError(f"{header} has a space before its colon")
    if FIELD_LINE.match(line):
        raise FramingError(f"{header} holds a control character")
    raise FramingError(f"{header}, after {before}, is not a name, a colon and a value")
