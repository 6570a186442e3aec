"""A HAR file, as browsers save it, turned back into HTTP/1.1 connections."""

import base64
import binascii
import json
import re
from collections.abc import Iterator
from datetime import datetime
from typing import Any, TextIO
from urllib.parse import quote, urlencode, urlsplit

from pstwisted.errors import InputError, printable
from pstwisted.language.directives import OTHER_PARTY, Party
from pstwisted.managers.over import websocket
from pstwisted.textfiles import repair
from pstwisted.traffic.capture.files import LATEST
from pstwisted.traffic.capture.flows import Flow, Mark, Missing, Omissions, Piece

#: A HAR file holds bodies decoded, so these headers no longer describe them.
_FRAMING = ("content-length", "transfer-encoding", "content-encoding", "expect")
_PORTS = {"http": 80, "https": 443, "ws": 80, "wss": 443}
_TOKEN = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_LACKING = "up to a body that the HAR file leaves out"
_COOKIES = re.compile(rb"(?i)\ncookie:([^\r]*)")
_SET_COOKIE = re.compile(rb"(?i)\nset-cookie:([^\r;]*)")
#: Seconds by which an entry's start may have been rounded down.
_ROUNDING = 0.001

#: The head and the body of a request, and of its response.
_Sent = list[tuple[Party, bytes | Missing]]
#: A WebSocket's messages, each with its sender and its time.
_Frames = list[tuple[Party, bytes, float]]


def read_har(
    file: TextIO, path: str, omissions: Omissions, overlaps: bool = False, has_frames: bool = False
) -> Iterator[Piece]:
    """The entries as they started. Those with one host and connection id are a flow.

    With ``overlaps``, each entry is a flow, and its response comes in the order of time. With
    ``has_frames`` too, so do the messages of a WebSocket.
    """
    timed, time = [], 0.0
    for number, entry in enumerate(_entries(file, path), 1):
        time = _time(entry) or time
        timed.append((time, number, entry))
    flows: dict[tuple[str, int, str], Flow] = {}
    latest: dict[Flow, float] = {}
    timeline = _Timeline()
    for time, number, entry in sorted(timed, key=lambda each: each[:2]):
        try:
            request, response = _part(entry, "request", dict), _part(entry, "response", dict)
            url, status = (
                urlsplit(_part(request, "url", str)),
                int(_part(response, "status", int | str)),
            )
            if why := _why_skipped(entry, url.scheme, status):
                omissions.items[f"requests {why}"] += 1
                continue
            server = url.hostname or "", url.port or _PORTS[url.scheme]
            sent: _Sent = [
                *(("client", each) for each in _request(request)),
                *(("server", each) for each in _response(response, status, request)),
            ]
            frames = [*_frames(entry)] if has_frames and status == 101 else []
        except ValueError as error:
            raise InputError(f"{path}: entry {number}: {printable(str(error))}") from None
        if overlaps:
            timeline.add(Flow(None, *server), entry, sent, frames, time, number)
            continue
        key = (*server, str(entry.get("_connectionId") or entry.get("connection")))
        # What follows an upgrade is no longer HTTP, so it must have had a connection to itself.
        key = (*server, f"#{number}") if status == 101 else key
        flow = flows.setdefault(key, Flow(None, *server))
        times = _times(entry, time)
        yield from (Piece(flow, party, each, times[party], number) for party, each in sent if each)
        latest[flow] = times["server"]
    # Nobody closes, and nothing says how long the connection was watched.
    yield from (Piece(flow, "client", Mark.OVER, time, len(timed)) for flow, time in latest.items())
    yield from timeline.pieces()


class _Timeline:
    """Requests and responses in the order in which they were sent."""

    def __init__(self) -> None:
        #: Each flow with its entry's number, its bytes, and the time at which each party spoke.
        self._exchanges: list[tuple[Flow, int, _Sent, _Frames, dict[Party, float]]] = []
        #: By cookie, the times of the exchange that set it first.
        self._setters: dict[bytes, dict[Party, float]] = {}

    def add(
        self,
        flow: Flow,
        entry: dict[str, Any],
        sent: _Sent,
        frames: _Frames,
        start: float,
        number: int,
    ) -> None:
        times = _times(entry, start)
        asked = times["client"]
        self._exchanges.append((flow, number, sent, frames, times))
        request, response = sent[0][1], sent[2][1]
        assert isinstance(request, bytes) and isinstance(response, bytes)
        for cookie in b";".join(_COOKIES.findall(request)).split(b";"):
            # Whatever the clocks say, a cookie was set before it was sent back.
            setter = self._setters.setdefault(cookie.strip(), {})
            if setter and setter["client"] <= asked:
                setter["server"] = min(setter["server"], asked)
        for cookie in _SET_COOKIE.findall(response):
            self._setters.setdefault(cookie.strip(), times)

    def pieces(self) -> list[Piece]:
        pieces = []
        for flow, number, sent, frames, times in self._exchanges:
            pieces += [
                Piece(flow, party, each, times[party], number) for party, each in sent if each
            ]
            latest = times["server"]
            for party, each, time in frames:
                latest = max(latest, time)
                pieces.append(Piece(flow, party, each, latest, number))
            pieces.append(Piece(flow, "client", Mark.OVER, latest, number))
        return sorted(pieces, key=lambda piece: piece.time)


def _times(entry: dict[str, Any], start: float) -> dict[Party, float]:
    """When the request went out, and when the response began to come."""
    timings = entry.get("timings")
    asked = start + sum(_seconds(timings, each) for each in ("blocked", "dns", "connect"))
    answered = start + _seconds(entry, "time") - _seconds(timings, "receive") - _ROUNDING
    return {"client": asked, "server": max(asked, answered)}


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


def _entries(file: TextIO, path: str) -> list[Any]:
    text = repair(file.read())[0].replace("\xa0", " ").rstrip("\0\x1a")
    try:
        entries: list[Any] = _part(
            _part(json.loads(text, strict=False), "log", dict), "entries", list
        )
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}:{error.lineno}:{error.colno}: this is not JSON: {error.msg}"
        ) from None
    except RecursionError:
        raise InputError(f"{path}: it is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return entries


def _part(holder: Any, key: str, kind: Any, default: Any = None) -> Any:
    value = holder.get(key) if isinstance(holder, dict) else None
    value = default if value is None else value
    if not isinstance(value, kind):
        raise ValueError(f'"{key}" is missing, or is not as in a HAR file')
    return value


def _time(entry: Any) -> float | None:
    try:
        text = _part(entry, "startedDateTime", str).replace("Z", "+00:00")
        # Before 3.11, Python reads only three or six decimals.
        text = re.sub(r"\.\d+", lambda decimals: decimals[0].ljust(7, "0")[:7], text)
        time = datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError):
        return None
    return time if 0 <= time < LATEST else None


def _why_skipped(entry: dict[str, Any], scheme: str, status: int) -> str | None:
    if scheme not in _PORTS:
        return "with another scheme than HTTP"
    if entry.get("_fromCache") or entry["response"].get("_fetchedViaServiceWorker"):
        return "that the browser answered itself"
    return None if 100 <= status <= 999 else "that got no response"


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


def _request(request: dict[str, Any]) -> tuple[bytes, bytes | Missing]:
    url, posted = urlsplit(request["url"]), _part(request, "postData", dict, {})
    if not posted.get("text") and "urlencoded" in str(posted.get("mimeType")):
        pairs = _part(posted, "params", list, [])
        fields = [(_part(p, "name", str), _part(p, "value", str, "")) for p in pairs]
        posted = {"text": urlencode(fields, errors="backslashreplace")}
    size, body = _body(posted, request.get("bodySize"))
    target = _encoded((url.path or "/") + (f"?{url.query}" if url.query else ""))
    method = _part(request, "method", str)
    if not _TOKEN.fullmatch(method):
        raise ValueError(f"{method[:40]} is no method")
    first = f"{method} {quote(target, safe=bytes(range(33, 127)))} HTTP/1.1"
    return _head(first, request, size, url.netloc.rpartition("@")[2]), body


def _response(
    response: dict[str, Any], status: int, request: dict[str, Any]
) -> tuple[bytes, bytes | Missing]:
    content = _part(response, "content", dict, {})
    is_empty = status < 200 or status in (204, 304) or request["method"] == "HEAD"
    size, body = (0, b"") if is_empty else _body(content, content.get("size"))
    return _head(f"HTTP/1.1 {status} ", response, size), body
