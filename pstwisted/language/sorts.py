"""Payload sorts, and how a value from the wire or a program becomes one."""

import math
import re
from enum import Enum


class Sort(Enum):
    INT = "Int"
    STRING = "String"
    BOOLEAN = "Boolean"
    DOUBLE = "Double"
    BYTES = "Bytes"
    OPAQUE = "opaque"

    __hash__ = object.__hash__  # Enum's own is written in Python.


SORTS = {
    "Int": Sort.INT,
    "String": Sort.STRING,
    "Str": Sort.STRING,
    "Boolean": Sort.BOOLEAN,
    "Bool": Sort.BOOLEAN,
    "Double": Sort.DOUBLE,
    "Float": Sort.DOUBLE,
    "Bytes": Sort.BYTES,
}

#: The sorts that any text from the wire has.
TEXT_SORTS = frozenset({Sort.STRING, Sort.BYTES, Sort.OPAQUE})

_BYTES, _INT, _STRING = Sort.BYTES, Sort.INT, Sort.STRING  # An enum's attributes are slow to find.
_INTEGER = re.compile(rb"[+-]?[0-9]{1,4000}")
_DOUBLE = re.compile(rb"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_BOOLEANS = {b"true": True, b"false": False}


def convert(value: object, sort: Sort) -> object:
    """The value in that sort, or `ValueError`.

    ``bytes`` are text from the wire, and are parsed. Anything else must have the sort already.
    """
    if sort is _STRING and type(value) is str:
        return value
    if isinstance(value, bytes):
        return _parse(value, sort)
    if sort is Sort.OPAQUE:
        return value
    if isinstance(value, bool):
        if sort is Sort.BOOLEAN:
            return value
    elif isinstance(value, str):
        if sort is Sort.STRING:
            return value
        if sort is Sort.BYTES:
            return to_wire(value)
    elif isinstance(value, int) and sort is _INT:
        return value
    elif isinstance(value, int | float) and sort is Sort.DOUBLE and abs(value) < 1.79e308:
        return float(value)
    raise ValueError(sort)


def _parse(text: bytes, sort: Sort) -> object:
    if sort in TEXT_SORTS:
        return text if sort is _BYTES else text.decode("utf-8", "surrogateescape")
    text = text.strip()
    if sort is _INT and _INTEGER.fullmatch(text):
        return int(text)
    if sort is Sort.DOUBLE and _DOUBLE.fullmatch(text) and math.isfinite(float(text)):
        return float(text)
    if sort is Sort.BOOLEAN and text.lower() in _BOOLEANS:
        return _BOOLEANS[text.lower()]
    raise ValueError(sort)


def to_wire(value: object) -> bytes:
    """The text that `convert` reads back as this value."""
    if type(value) is str and value.isascii():
        return value.encode()
    if isinstance(value, bytes):
        return value
    if isinstance(value, bool):
        return b"true" if value else b"false"
    try:
        return str(value).encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:  # JSON can hold half of a surrogate pair.
        return str(value).encode("utf-8", "surrogatepass")
