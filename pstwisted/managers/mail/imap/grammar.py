"""Whether a server will read an IMAP literal that it did not ask for (``{5+}``) as a literal.

A server that finds fault with a line skips to its end, and runs what follows as commands. One that
takes the line says nothing, so there is no reply to wait for. The line itself has to show which
will happen: it must be well formed, and use only what the server has offered.
"""

import re
from datetime import date
from enum import Enum


class Reading(Enum):
    LITERAL = "the server reads it as a literal"
    DOUBTFUL = "the server may not know the command, or has not offered what it uses"
    MALFORMED = "it is a mail or a search, and what stands before it is malformed"


#: Servers must take so much of a command before a literal (RFC 7162, 4), and commonly take so much
#: with one that is not a mail.
_MOST_BEFORE, _MOST_WITH = 8000, 64_000
_ANY = _MOST_BEFORE
#: For each command: how many of its first arguments may be literals, and what must be on offer.
_COMMANDS: dict[bytes, tuple[int, bytes | None]] = {
    **dict.fromkeys(
        b"SELECT EXAMINE CREATE DELETE SUBSCRIBE UNSUBSCRIBE STATUS".split(), (1, None)
    ),
    **dict.fromkeys(b"LOGIN RENAME LSUB COPY".split(), (2, None)),
    **dict.fromkeys(b"LIST SEARCH".split(), (_ANY, None)),
    b"MOVE": (2, b"MOVE"),
    b"SORT": (_ANY, b"SORT"),
    b"THREAD": (_ANY, b"THREAD"),
    b"ESEARCH": (_ANY, b"MULTISEARCH"),
    b"APPEND": (_ANY, None),
    b"REPLACE": (_ANY, b"REPLACE"),
}
_SEARCHES = (b"SEARCH", b"SORT", b"THREAD", b"ESEARCH")
_WITH_UID = (b"SEARCH", b"SORT", b"THREAD", b"COPY", b"MOVE", b"REPLACE")
_START = re.compile(rb"([^ ]+) (UID )?([^ ]+) (.*)", re.IGNORECASE | re.DOTALL)
#: RFC 9051 allows a slash, a closing bracket and any length, and Dovecot does not.
_TAG = re.compile(rb"[^/\]]{1,64}")

# In these a NUL stands for an earlier literal, since no line holds one.
_ATOM = rb'[^\0- "(){\x7f-\xff]+'
_QUOTED = rb'"(?:[^"\\\0\r]|\\["\\])*"'
_STRING = rb"(?:%s|%s)" % (_ATOM, _QUOTED)
_MARKER = rb"\{[0-9]+\+?\}"
_TOKEN = re.compile(rb" *(?:([()])|(?:%s|\0)(?=[ )]))" % _STRING)
_MONTHS = b"JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()
_DAY = rb'"([ 0-3]?[0-9])-(%s)-([0-9]{4}) ' % b"|".join(_MONTHS)
_DATE = rb'%s(?:[01][0-9]|2[0-3]):[0-5][0-9]:(?:[0-5][0-9]|60) [+-][0-9]{4}"' % _DAY
_FLAG = rb'(?:\\(?:Seen|Answered|Flagged|Deleted|Draft)|[^\0- "(){\\\x7f-\xff]+)'
_OPTIONS = rb" +(?:\((?:%s(?: +%s)*)?\) +)?(?:%s +)?" % (_FLAG, _FLAG, _DATE)
_PART = rb"(?:URL %s|TEXT \0)" % _STRING
_MAILBOX = re.compile(rb"%s|\0" % _STRING)
_WHOLE_MAIL = re.compile(
    rb"%s(?:\0|UTF8 \(\0\)|(?P<parts>CATENATE) \(%s(?: %s)*\))" % (_OPTIONS, _PART, _PART),
    re.IGNORECASE,
)
_NEXT_MAIL = re.compile(
    rb"%s(?:(?P<utf8>UTF8 \((?=~))|(?P<parts>CATENATE \((?:%s )*TEXT ))?(?P<binary>~)?%s"
    % (_OPTIONS, _PART, _MARKER),
    re.IGNORECASE,
)
_IN_REVISION_2 = frozenset({b"LITERAL-", b"MOVE"})


def offers_in(words: bytes) -> frozenset[bytes]:
    """The extensions in a list of capabilities. ``THREAD=REFS`` gives ``THREAD``."""
    offers = {word.partition(b"=")[0] for word in words[:_MOST_BEFORE].upper().split()}
    return frozenset(offers | _IN_REVISION_2 if b"IMAP4REV2" in offers else offers)


def _has_real_date(mail: re.Match[bytes]) -> bool:
    try:
        if mail[1]:
            date(int(mail[3]), _MONTHS.index(mail[2].upper()) + 1, int(mail[1]))
    except ValueError:
        return False
    return True


def _position(text: bytes) -> int | None:
    """Which argument the marker at the end is, or is in. None if the text is malformed."""
    at, depth, position = 0, 0, 1
    while token := _TOKEN.match(text, at):
        depth += (token[1] == b"(") - (token[1] == b")")
        if depth < 0:
            return None
        at, position = token.end(), position + (depth == 0)
    return position if re.fullmatch(_MARKER, text[at:].lstrip(b" ")) else None


class CommandGrammar:
    """One command, which is shown each of its lines that ends in a marker."""

    def __init__(self, offers: frozenset[bytes], is_logged_in: bool) -> None:
        self._offers, self._is_logged_in = offers, is_logged_in
        self._verb = b""
        #: The arguments so far, or as much of them as decides what may follow.
        self._text = b""
        #: How much the server has had to keep of the command, and how many lists it has opened.
        self._kept = self._lists = 0
        #: The extensions that it has used.
        self._needs: set[bytes] = set()
        #: Once a server may have left the command, no later line brings it back.
        self._lost: Reading | None = None

    def reading(self, line: bytes, size: int) -> Reading:
        """How a literal of that size is read after this line, if it is sent unasked."""
        self._kept, self._lists = self._kept + len(line), self._lists + line.count(b"(")
        if not (self._verb or self._lost):
            line = self._start(line)
        # Before a login, Dovecot gives up at a command's second list.
        if self._kept > _MOST_BEFORE or (self._lists > 1 and not self._is_logged_in):
            self._lost = self._lost or Reading.DOUBTFUL
        if not self._lost:
            follow = self._mails if self._verb in (b"APPEND", b"REPLACE") else self._arguments
            self._lost = follow(self._text + line, size)
        if self._kept > _MOST_WITH:
            self._lost = self._lost or Reading.DOUBTFUL
        offers = self._offers
        fits = b"LITERAL+" in offers or (b"LITERAL-" in offers and size <= 4096)
        return self._lost or (
            Reading.LITERAL if fits and self._needs <= offers else Reading.DOUBTFUL
        )

    def _start(self, line: bytes) -> bytes:
        """The first line's arguments."""
        start = _START.fullmatch(line)
        verb = self._verb = start[3].upper() if start else b""
        is_known = start and verb in (_WITH_UID if start[2] else _COMMANDS)
        is_second_login = verb == b"LOGIN" and self._is_logged_in
        if not (start and is_known and _TAG.fullmatch(start[1])) or is_second_login:
            self._lost = Reading.DOUBTFUL
            return line
        self._needs.update(filter(None, [_COMMANDS[verb][1]]))
        arguments = start[4].lstrip(b" ")
        return re.sub(rb"\A[0-9*]+ ", b"", arguments) if verb == b"REPLACE" else arguments

    def _arguments(self, text: bytes, size: int) -> Reading | None:
        position = _position(text)
        self._text, self._kept = text[: text.rindex(b"{")] + b"\0", self._kept + size
        if position is None and self._verb in _SEARCHES:
            return Reading.MALFORMED
        return None if position and position <= _COMMANDS[self._verb][0] else Reading.DOUBTFUL

    def _mails(self, text: bytes, size: int) -> Reading | None:
        if re.fullmatch(_MARKER, text):  # It is the mailbox's name.
            return self._arguments(text, size)
        mailbox = _MAILBOX.match(text)
        at = mailbox.end() if mailbox else len(text)
        while mail := _WHOLE_MAIL.match(text, at):
            if not _has_real_date(mail):
                return Reading.MALFORMED
            self._needs.update([b"MULTIAPPEND", b"CATENATE"] if mail["parts"] else [b"MULTIAPPEND"])
            at = mail.end()
        mail = _NEXT_MAIL.fullmatch(text, at)
        if not (mail and _has_real_date(mail)):
            return Reading.MALFORMED
        self._text, self._kept = b"mailbox \0", 0
        if mail["utf8"]:
            self._text = b"mailbox UTF8 (\0"
            self._needs.add(b"UTF8")
        elif mail["binary"]:
            self._needs.add(b"BINARY")
        if mail["parts"]:
            self._text = b"mailbox CATENATE (TEXT \0"
            self._needs.add(b"CATENATE")
        return None
