"""One entry of a HAR file, turned back into an HTTP/1.1 request and response."""

import base64
import binascii
import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode, urlsplit

from pstwisted.language.directives import OTHER_PARTY, Party
from pstwisted.managers.over import websocket
from pstwisted.traffic.capture.files import LATEST
from pstwisted.traffic.capture.flows import Missing
from pstwisted.traffic.trace import iso_time

FROM_CACHE = "that the browser answered itself"

#: A HAR file holds bodies decoded, so these headers no longer describe them.
_FRAMING = ("content-length", "transfer-encoding", "content-encoding", "expect")
_PORTS = {"http": 80, "https": 443, "ws": 80, "wss": 443}
_TOKEN = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_LACKING = "up to a body that the HAR file leaves out"
#: Seconds by which an entry's start may have been rounded down.
_ROUNDING = 0.001

#: Safari's values of ``_fetchType`` for what did not come from the network.
_NOT_FETCHED = ("Memory Cache", "Disk Cache", "Service Worker")


class Skipped(Exception):
    """The entry is no exchange with a server. The reason is in words that follow "requests"."""


class Entry(NamedTuple):
    server: tuple[str, int]
    #: None if it had a connection to itself.
    connection: str | None
    #: Each is a head and a body.
    request: tuple[bytes, bytes | Missing]
    response: tuple[bytes, bytes | Missing]
    #: A WebSocket's messages, each with its sender and its time.
    frames: list[tuple[Party, bytes, float]]
    #: When the request went out, and when the response began to come.
    asked: float
    answered: float
    has_address: bool
    is_instant: bool


def read_entry(entry: Any, start: float, has_frames: bool) -> Entry:
    """This raises `Skipped`, or ValueError for a damaged entry."""
    request = _part(entry, "request", dict)
    method = _part(request, "method", str).upper()
    if method == "CONNECT":
        raise Skipped("for a tunnel (CONNECT)")
    if not _TOKEN.fullmatch(method):
        raise ValueError("its method is not valid")
    response, address = _part(entry, "response", dict, {}), _part(request, "url", str)
    given = _part(response, "status", int | str, 0)
    try:
        url = urlsplit(address)
        if url.scheme not in _PORTS:
            raise Skipped("with another scheme than HTTP")
        server = url.hostname or "", url.port or _PORTS[url.scheme]
        status = int(given or 0)
    except ValueError:
        raise ValueError("its URL or its status is not valid") from None
    # A 304 is the server's answer, though the body then comes from the cache.
    is_local = entry.get("_fetchType") in _NOT_FETCHED and status != 304
    if is_local or entry.get("_fromCache") or response.get("_fetchedViaServiceWorker"):
        raise Skipped(FROM_CACHE)
    if not 100 <= status <= 999:
        raise Skipped("that got no response")
    if status < 200 and status != 101:
        raise Skipped("that got only an interim response")
    timings = entry.get("timings")
    asked = start + sum(_seconds(timings, each) for each in ("blocked", "dns", "connect"))
    answered = start + _seconds(entry, "time") - _seconds(timings, "receive") - _ROUNDING
    return Entry(
        server,
        # What follows an upgrade is no longer HTTP.
        None if status == 101 else str(entry.get("_connectionId") or entry.get("connection")),
        _request(request, method),
        _response(response, status, method),
        [*_frames(entry)] if has_frames and status == 101 else [],
        asked,
        max(asked, answered),
        bool(entry.get("serverIPAddress")),
        entry.get("time") == 0,
    )


def _frames(entry: dict[str, Any]) -> Iterator[tuple[Party, bytes, float]]:
    """As Chromium saves them: whole and inflated, and in base64 if they are binary."""
    for each in _part(entry, "_webSocketMessages", list, []):
        party: Party = "client" if _part(each, "type", str) == "send" else "server"
        opcode, data = _part(each, "opcode", int, 1), _part(each, "data", str, "")
        time = _part(each, "time", int | float, 0)
        if opcode in (1, 2):
            content = _encoded(data) if opcode == 1 else base64.b64decode(data)
            sent = websocket.frame(OTHER_PARTY[party], content, opcode == 1)
            yield party, sent, time if 0 <= time < LATEST else 0


def _seconds(holder: object, key: str) -> float:
    """A HAR file has milliseconds, and -1 for what does not apply."""
    value = holder.get(key) if isinstance(holder, dict) else None
    return value / 1000 if isinstance(value, int | float) and 0 < value < 1e9 else 0.0


def _part(holder: Any, key: str, kind: Any, default: Any = None) -> Any:
    value = holder.get(key) if isinstance(holder, dict) else None
    value = default if value is None else value
    if not isinstance(value, kind):
        raise ValueError(f'"{key}" is missing, or is not as in a HAR file')
    return value


def start_time(entry: Any) -> float | None:
    given = entry.get("startedDateTime") if isinstance(entry, dict) else None
    time = iso_time(given) if isinstance(given, str) else None
    return time if time is not None and 0 <= time < LATEST else None


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "backslashreplace")


def _head(first: str, message: dict[str, Any], size: int, host: str | None = None) -> bytes:
    lines = [first, f"Content-Length: {size}"] if size or host is None else [first]
    for header in _part(message, "headers", list, []):
        name, value = _part(header, "name", str), _part(header, "value", str | int, "")
        if _TOKEN.fullmatch(name) and name.lower() not in _FRAMING:  # HTTP/2's own start with ":".
            host = None if name.lower() == "host" else host
            # Firefox joins the values of a repeated header with line breaks.
            lines += [f"{name}: {each}" for each in re.split(r"[\r\n\0]+", str(value))]
    return _encoded("\r\n".join([*lines, *([f"Host: {host}"] if host else []), "", ""]))


def _body(content: dict[str, Any], size: object) -> tuple[int, bytes | Missing]:
    """Its size, and its bytes if the file has them."""
    text = _part(content, "text", str, "")
    try:
        data = base64.b64decode(text) if content.get("encoding") == "base64" else _encoded(text)
    except binascii.Error:
        data = b""
    if not data and isinstance(size, int) and 0 < size < 1 << 50:
        return size, Missing(size, _LACKING)
    return len(data), data


def _request(request: dict[str, Any], method: str) -> tuple[bytes, bytes | Missing]:
    url, posted = urlsplit(request["url"]), _part(request, "postData", dict, {})
    if not posted.get("text") and "urlencoded" in str(posted.get("mimeType")):
        pairs = _part(posted, "params", list, [])
        fields = [(_part(p, "name", str), _part(p, "value", str, "")) for p in pairs]
        posted = {"text": urlencode(fields, errors="backslashreplace")}
    size, body = _body(posted, request.get("bodySize"))
    target = _encoded((url.path or "/") + (f"?{url.query}" if url.query else ""))
    first = f"{method} {quote(target, safe=bytes(range(33, 127)))} HTTP/1.1"
    return _head(first, request, size, url.netloc.rpartition("@")[2]), body


def _response(response: dict[str, Any], status: int, method: str) -> tuple[bytes, bytes | Missing]:
    content = _part(response, "content", dict, {})
    is_empty = status < 200 or status in (204, 304) or method == "HEAD"
    size, body = (0, b"") if is_empty else _body(content, content.get("size"))
    return _head(f"HTTP/1.1 {status} ", response, size), body
