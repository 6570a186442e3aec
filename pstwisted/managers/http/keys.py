"""The keys that HTTP requests carry and responses issue: cookies, headers and bearer tokens.

Every spelling that some server would accept for a key gives the same bytes here. One that servers
would read as different keys is a violation.
"""

import base64
import binascii
import re
from collections.abc import Iterator
from functools import lru_cache
from urllib.parse import unquote_to_bytes

from pstwisted.managers.http.head import Head
from pstwisted.monitor.keys import Key, only_one
from pstwisted.monitor.variables import Breach

_ESCAPE = re.compile(rb"\\(?:([0-3][0-7]{2})|(.))", re.DOTALL)
_PLAIN = re.compile(rb"[\w-]*")
_DELETES = re.compile(rb"(?i);\s*(?:max-age\s*=\s*(?:0|-)|expires\s*=[^;]*\b19[0-9]{2}\b)")
#: Some servers take Unicode's spaces for spaces, in UTF-8 or in Latin-1.
_SPACE = rb"\s\x1c-\x1f\x80-\xff"
#: Many servers ignore the scheme's name. These schemes carry a password or a challenge, no token.
_NO_TOKEN = re.compile(rb"(?i)\s*(?:basic|digest|negotiate|ntlm)\s")
_SCHEME = re.compile(rb"(?i)\s*(?:[\w-]+(?=[%s])|bearer)?[%s]*(?:token=)?" % (_SPACE, _SPACE))
_PARAMETERS = re.compile(rb"[,;%s]" % _SPACE)
#: A cookie's value, and a whole header, that all parsers end at the same places.
_VALUE = rb'(?:"(?:[^"\\;\n]|\\[^;\n])*"|[^\s",;]*)'
_CLEAR_VALUE = re.compile(_VALUE)
_CLEAR_COOKIES = re.compile(rb'(?: *[^%s",;=]+=%s(?:[;\n]|\Z))*' % (_SPACE, _VALUE))
#: What comes before the signature in a value of itsdangerous (Flask, Starlette), or a JWT.
_SIGNED = re.compile(rb"(?:\.?[\w+/=-]+\.[\w-]{6}|eyJ[\w-]+\.[\w-]+)\.(?=[^.]*\Z)")
_BASE_64 = re.compile(rb"[\w+/-]*=*")
#: The fewest characters in the signature of a signed value.
_SIGNATURE = 22
#: Of one cookie in a request. Their values may overlap, so this bounds the work.
_MOST_COPIES = 16


def _header(name: str) -> bytes:
    """Some servers take ``-``, ``_`` and ``.`` in a name for the same."""
    return re.sub(rb"\\?[-_.]", rb"[-_. ]", re.escape(name.encode()))


@lru_cache(maxsize=32)
def _lines(name: str) -> re.Pattern[bytes]:
    return re.compile(rb"(?i)\n%s:([^\r\n]*)" % _header(name))


@lru_cache(maxsize=8)
def _cookie(name: str, is_clear: bool = True) -> re.Pattern[bytes]:
    """Parsers differ in what separates cookies, so unless that is clear, all that could does."""
    start = rb"(?<![^;\n]) *" if is_clear else rb'(?<![^;,"%s])' % _SPACE
    return re.compile(rb"(?i)%s%s[%s]*=(?=([^;\n]*)(\n?))" % (start, _header(name), _SPACE))


def values_of(head: Head, name: str) -> list[bytes]:
    return _lines(name).findall(head.text)


def _unquoted(value: bytes) -> bytes:
    text = value.decode("utf-8", "replace").replace("\ufffd", " ").strip().encode()
    if text[:1] == text[-1:] == b'"':
        return _ESCAPE.sub(lambda m: m[2] or bytes([int(m[1], 8)]), text[1:-1])
    return text


def one_spelling(value: bytes) -> bytes:
    if _PLAIN.fullmatch(value):
        return value.lower()
    text = unquote_to_bytes(_unquoted(value)).strip(b'" \t')
    signed, dot, signature = text.rpartition(b".")
    if dot and len(signature) >= _SIGNATURE:
        # Decoders of base 64 skip stray characters, and the last character's spare bits.
        try:
            return signed.lower() + dot + base64.urlsafe_b64decode(signature + b"==")
        except binascii.Error:
            pass
    return text.lower()


def _unclear() -> Breach:
    return Breach("payload", "servers would read its key in different ways")


def _check_signature(value: bytes, may_go_on: bool = False) -> None:
    """In a signature, one server skips a ``%`` or a comma, and another decodes it or stops."""
    text = _unquoted(value)
    signed = _SIGNED.match(text)
    if signed and (may_go_on or not _BASE_64.fullmatch(text, signed.end())):
        raise _unclear()


def _cookies(name: str, request: Head) -> Iterator[bytes]:
    header = b"\n".join(values_of(request, "cookie"))
    is_clear = bool(_CLEAR_COOKIES.fullmatch(header))
    for number, found in enumerate(_cookie(name, is_clear).finditer(header)):
        value, line_end = found.groups()
        if number == _MOST_COPIES or not (is_clear or _CLEAR_VALUE.fullmatch(value.strip())):
            raise _unclear()
        _check_signature(value, may_go_on=bool(line_end))  # WSGI joins the lines with commas.
        yield value


def _tokens(request: Head) -> Iterator[bytes]:
    values = values_of(request, "authorization")
    if all(map(_NO_TOKEN.match, values)):
        return
    for value in values:
        credentials = _SCHEME.sub(b"", value.rstrip(), count=1)
        token = _PARAMETERS.split(credentials, 1)[0]
        _check_signature(credentials)
        _check_signature(token)
        yield token


def _headers(name: str, request: Head) -> Iterator[bytes]:
    for value in values_of(request, name):
        _check_signature(value)
        yield from value.split(b",")


def carried(key: Key, request: Head) -> bytes | None:
    if key.kind == "token":
        found = _tokens(request)
    else:
        found = (_cookies if key.kind == "cookie" else _headers)(key.name, request)
    return only_one({*map(one_spelling, found)} - {b""})


def issued_in_head(key: Key, response: Head) -> list[bytes]:
    if key.kind == "header":
        found = values_of(response, key.name)
    else:
        cookies = (line for line in values_of(response, "set-cookie") if not _DELETES.search(line))
        found = [m[1] for line in cookies if (m := _cookie(key.name).match(line.lstrip()))]
    return [*filter(None, map(one_spelling, found))]
