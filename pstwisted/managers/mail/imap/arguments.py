"""The arguments of an IMAP command, as payloads and back."""

import re

from pstwisted.managers.mail.imap.literals import MARKER
from pstwisted.monitor.message import Ambiguous

_ARGUMENT = re.compile(rb'"((?:[^"\\]|\\.)*)"|(\([^()]*\)|[^ \[]*\[[^\]]*\][^ ]*|[^ ]+)')
#: INBOX has no letter case, and keeps none as the first level of a longer name.
_INBOX = re.compile(rb"\Ainbox(?![^./\\])", re.IGNORECASE)


def arguments_in(text: bytes) -> list[object]:
    values: list[object] = []
    for quoted, plain in _ARGUMENT.findall(text):
        if MARKER.search(plain):
            return [*values, *[Ambiguous("it is a literal, or follows one", b"")] * 8]
        value = plain or re.sub(rb"\\(.)", rb"\1", quoted)
        values.append(_INBOX.sub(b"INBOX", value))
    return values


def as_argument(value: bytes) -> bytes:
    if re.fullmatch(rb"[\w.,:*/\[\]+\\-]+|\([ -~]*\)", value) and not MARKER.search(value):
        return value
    return b'"%s"' % re.sub(rb'["\\]', rb"\\\g<0>", value)
