"""The keys that HTTP requests carry and responses issue: cookies, headers and bearer tokens.

Every spelling that some server would accept for a key gives the same bytes here.
"""

import base64
import binascii
import re
from functools import lru_cache
from urllib.parse import unquote_to_bytes

from pstwisted.managers.http.head import Head
from pstwisted.monitor.keys import Key, only_one

_ESCAPE = re.compile(rb"\\(?:([0-3][0-7]{2})|(.))", re.DOTALL)
_PLAIN = re.compile(rb"[\w-]*")
_DELETES = re.compile(rb"(?i);\s*(?:max-age\s*=\s*(?:0|-)|expires\s*=[^;]*\b19[0-9]{2}\b)")
_SCHEME = re.compile(rb"(?i)\s*(?:bearer|token|dpop)\s+")
#: The fewest characters in the signature of a signed value.
_SIGNATURE = 22


def _header(name: str) -> bytes:
    """Some servers take ``-``, ``_`` and ``.`` in a name for the same."""
    return re.sub(rb"\\?[-_.]", rb"[-_. ]", re.escape(name.encode()))


@lru_cache(maxsize=32)
def _lines(name: str) -> re.Pattern[bytes]:
    return re.compile(rb"(?i)\n%s:([^\r\n]*)" % _header(name))


@lru_cache(maxsize=8)
def _cookie(name: str) -> re.Pattern[bytes]:
    """Parsers differ in what separates cookies, so anything that could does."""
    return re.compile(rb'(?i)(?<![^;,\s"\x80-\xff])%s[\s\x80-\xff]*=([^;]*)' % _header(name))


def values_of(head: Head, name: str) -> list[bytes]:
    return _lines(name).findall(head.text)


def one_spelling(value: bytes) -> bytes:
    value = value.strip()
    if _PLAIN.fullmatch(value):
        return value.lower()
    text = value.decode("utf-8", "replace").strip().strip("\ufffd").encode()
    if text[:1] == text[-1:] == b'"':
        text = _ESCAPE.sub(lambda m: m[2] or bytes([int(m[1], 8)]), text[1:-1])
    text = unquote_to_bytes(text).strip(b'" \t')
    signed, dot, signature = text.rpartition(b".")
    if dot and len(signature) >= _SIGNATURE:
        # Decoders of base 64 skip stray characters, and the last character's spare bits.
        try:
            return signed.lower() + dot + base64.urlsafe_b64decode(signature + b"==")
        except binascii.Error:
            pass
    return text.lower()


def carried(key: Key, request: Head) -> bytes | None:
    if key.kind == "cookie":
        found = _cookie(key.name).findall(b";".join(values_of(request, "cookie")))
    elif key.kind == "header":
        found = [part for value in values_of(request, key.name) for part in value.split(b",")]
    else:
        tokens = ((_SCHEME.match(value), value) for value in values_of(request, "authorization"))
        found = [value[scheme.end() :] for scheme, value in tokens if scheme]
    return only_one({*map(one_spelling, found)} - {b""})


def issued_in_head(key: Key, response: Head) -> list[bytes]:
    if key.kind == "header":
        found = values_of(response, key.name)
    else:
        cookies = (line for line in values_of(response, "set-cookie") if not _DELETES.search(line))
        found = [m[1] for line in cookies if (m := _cookie(key.name).match(line.lstrip()))]
    return [*filter(None, map(one_spelling, found))]
