"""JSON from the wire. What two parsers could read differently is refused."""

import json
from json.scanner import make_scanner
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


def _scanner(**hooks: Any) -> Any:
    """It reads one value from a place in a text, and gives that and where it ends."""
    decoder: Any = json.JSONDecoder(object_pairs_hook=_object, parse_constant=_no_constant, **hooks)
    return make_scanner(decoder)


_SCAN, _SCAN_CAREFULLY = _scanner(), _scanner(parse_int=_integer)


def decode(data: bytes, what: str = "the line") -> Any:
    try:
        text = data.decode().strip(" \t\r\n")
        value, end = (_SCAN_CAREFULLY if len(data) > MOST_DIGITS else _SCAN)(text, 0)
        if end == len(text):
            return value
    except StopIteration as stop:
        end = stop.value
    except RecursionError:
        raise FramingError(f"{what} is JSON that is nested too deeply") from None
    except UnicodeDecodeError as error:
        raise FramingError(f"{what} is not UTF-8, at byte {error.start + 1}") from None
    except json.JSONDecodeError as error:
        end = error.pos
    raise FramingError(f"{what} is not JSON, at character {end + 1}")


def _as_text(value: object) -> str:
    return value.decode("utf-8", "surrogateescape") if isinstance(value, bytes) else str(value)


def encode(value: object) -> bytes:
    return json.dumps(value, allow_nan=False, default=_as_text).encode()
