"""What a body, an event or a frame holds: JSON to judge, or something that is no message.

Whatever some server could take for a call is either judged as that call, or a `FramingError`.
"""

import base64
import binascii
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote_to_bytes

from pstwisted.managers.http.head import Head
from pstwisted.managers.http.keys import values_of
from pstwisted.managers.json.text import BOM, decode, encode
from pstwisted.monitor.message import FramingError

#: What `json_in` gives for a text that holds no message.
NOTHING = object()

_CHARSET = re.compile(rb"""(?i)charset\s*=\s*["']?([^\s;"']*)""")
_UTF_8, _OVER_ASCII = (b"utf-8", b"utf8"), (b"us-ascii", b"iso-8859-1", b"latin1")
_CALL_LIKE = re.compile(rb"""(?i)jsonrpc["'=\\]|[{,]\s*\\*["']?method\\*["']?\s*:|\\u00[4-7]""")
_METHOD_FIELD = re.compile(rb"""(?i)(?:^|[?&;]|name=")method["=]""")
_RPC_FIELD = re.compile(rb"""(?i)(?:^|[?&;]|name=")(?:params|id)["=\[]""")
_MCP_HEADER = re.compile(
    rb"(?i)\nmcp[-_](method|name|param[-_][^:]*):[ \t]*([^\r\n]*?)[ \t]*\r?$", re.M
)
_ENCODED = re.compile(rb"(?i)=\?base64\?(.*)\?=")


class HeaderMismatch(FramingError):
    """A header that repeats a part of the body says something else."""


def json_in(text: bytes, is_clients: bool) -> Any:
    text = text.removeprefix(BOM)
    start = text[:1] if text[:1] == b"{" else text.lstrip()[:1]
    if start in (b"{", b"["):
        try:
            return decode(text, "the body")
        except FramingError:
            if is_clients or b'"jsonrpc"' in text:
                raise
    elif is_clients and start:
        require_no_call(text.replace(b"\0", b""), "it is not JSON in UTF-8")
    return NOTHING


def require_no_call(text: bytes, what: str) -> None:
    """For a form, a query, or text in another character set."""
    text = unquote_to_bytes(text)
    if _CALL_LIKE.search(text) or (_METHOD_FIELD.search(text) and _RPC_FIELD.search(text)):
        raise FramingError(f"{what}, and a server may take it for a call")


def require_utf_8(head: Head, content: bytes) -> None:
    for name in _CHARSET.findall(b";".join(values_of(head, "content-type")).lower()):
        if name not in _UTF_8 and not (name in _OVER_ASCII and content.isascii()):
            raise FramingError("the Content-Type header names a character set other than UTF-8")


def has_member(value: Any, names: frozenset[str]) -> bool:
    """Whether it, or one of its items, is an object with one of the names in any letter case."""
    objects = (each for each in (value if type(value) is list else [value]) if type(each) is dict)
    return any(name.casefold() in names for each in objects for name in each)


def check_headers(head: Head, calls: list[Any]) -> None:
    """``Mcp-Method``, ``Mcp-Name`` and ``Mcp-Param-*`` must say what each of the calls does."""
    for name, given in _MCP_HEADER.findall(head.text):
        kind = name.lower()[:6].rstrip(b"-_").decode()
        if not all(_decoded(given) in [*_repeated(kind, call)] for call in calls or [{}]):
            raise HeaderMismatch(f"an Mcp-{kind.capitalize()} header disagrees with the body")


def _decoded(value: bytes) -> bytes | None:
    encoded = _ENCODED.fullmatch(value)
    try:
        return base64.b64decode(encoded[1], validate=True) if encoded else value
    except binascii.Error:
        return None


def _repeated(kind: str, call: dict[str, Any]) -> Iterator[bytes]:
    """What such a header may say. Only a tool's schema tells which argument a header is for."""
    params = call["params"] if type(call.get("params")) is dict else {}
    if kind == "param":
        values = [params.get("arguments")]
    elif kind == "name":
        is_resource = str(call.get("method")).startswith("resources/")
        values = [params.get("uri") if is_resource else params.get("name", params.get("taskId"))]
    else:
        values = [call.get("method")]
    for value in values:
        if isinstance(value, dict) and kind == "param":
            values += value.values()
        elif isinstance(value, str):
            yield value.encode("utf-8", "surrogatepass")
        elif isinstance(value, int | float):
            yield str(value).lower().encode()
            yield encode(int(value)) if isinstance(value, float) and value.is_integer() else b"\n"
