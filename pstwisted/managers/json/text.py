"""JSON from the wire. What two parsers could read differently is refused."""

import json
from typing import Any

from pstwisted.monitor.message import FramingError

#: Turning digits into a number takes quadratic time.
MOST_DIGITS = 4000
#: A byte-order mark, which some parties write before their first message.
BOM = b"\xef\xbb\xbf"


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) != len(pairs):
        raise FramingError("an object repeats a key, which parsers read differently")
    return members


def _no_constant(name: str) -> None:
    raise FramingError(f"{name} is not JSON")


def _integer(digits: str) -> int:
    if len(digits) > MOST_DIGITS:
        raise FramingError(f"a number in the JSON has more than {MOST_DIGITS} digits")
    return int(digits)


_DECODER = json.JSONDecoder(object_pairs_hook=_object, parse_constant=_no_constant)
_CAREFUL = json.JSONDecoder(
    object_pairs_hook=_object, parse_constant=_no_constant, parse_int=_integer
)


def decode(data: bytes, what: str = "the line") -> Any:
    try:
        text = data.decode().strip(" \t\r\n")
        value, end = (_CAREFUL if len(data) > MOST_DIGITS else _DECODER).raw_decode(text)
        if end < len(text):
            raise json.JSONDecodeError("more follows", text, end)
        return value
    except RecursionError:
        raise FramingError(f"{what} is JSON that is nested too deeply") from None
    except UnicodeDecodeError as error:
        raise FramingError(f"{what} is not UTF-8, at byte {error.start + 1}") from None
    except json.JSONDecodeError as error:
        raise FramingError(f"{what} is not JSON, at character {error.pos + 1}") from None


def _as_text(value: object) -> str:
    return value.decode("utf-8", "surrogateescape") if isinstance(value, bytes) else str(value)


def encode(value: object) -> bytes:
    return json.dumps(value, allow_nan=False, default=_as_text).encode()
