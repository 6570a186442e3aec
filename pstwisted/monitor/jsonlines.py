"""Events and trace records as lines of JSON."""

import json
from collections.abc import Callable, Iterable


def _name_of_type(value: object) -> str:
    return f"<{type(value).__name__}>"


def _make_encoder() -> Callable[[object, int], Iterable[str]]:
    """`json.dumps` makes its C encoder anew at each call, which takes longer than a record does."""
    make = getattr(json.encoder, "c_make_encoder", None)
    if make is None:
        encoder = json.JSONEncoder(default=_name_of_type, skipkeys=True)
        return lambda value, level: encoder.iterencode(value)
    escape = json.encoder.encode_basestring_ascii
    return make(None, _name_of_type, escape, None, ": ", ", ", False, True, True)  # type: ignore[no-any-return]


_encode = _make_encoder()


def json_line(record: object) -> str:
    """ASCII only, so that no control character or stray byte from the wire is written raw."""
    return "".join(_encode(record, 0)) + "\n"


def members(record: object) -> str:
    """A record's part of a line, between its braces."""
    return "".join(_encode(record, 0))[1:-1]
