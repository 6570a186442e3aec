"""HTTP/1.1. A request offers its routes, its method and ``Other``; a response its status."""

import re
from os import PathLike
from typing import Any, ClassVar
from urllib.parse import parse_qsl, urlencode

import h11

from pstwisted.language.directives import Party
from pstwisted.language.sorts import to_wire
from pstwisted.language.source import Source
from pstwisted.managers.base import ConnectionManager
from pstwisted.managers.commands import excuse
from pstwisted.managers.httpframing import parse_head
from pstwisted.managers.routes import Route, load_routes, parse_routes, segments
from pstwisted.monitor.limits import Ending
from pstwisted.monitor.message import Body, Message

_METHODS = ("Get", "Head", "Post", "Put", "Delete", "Patch", "Options", "Connect", "Trace")
_STATUS_LABEL = re.compile(r"M[1-9](?:[0-9]{2}|xx)")
_LIMIT_STATUS = {"max-line": 431, "max-message": 431, "max-body": 413, "on-warning": 429}


def _headers(event: Any) -> dict[str, object]:
    return {name.decode().replace("-", "_"): value for name, value in event.headers}


class HTTPManager(ConnectionManager):
    routes: ClassVar[tuple[Route, ...]] = ()
    idle_timeouts: ClassVar[dict[str, float]] = {"client": 600, "server": 600}

    _in_head = False
    #: The request that awaits its final response.
    _request: h11.Request | None = None
    #: Whether a request has begun to arrive, or none has yet, and no response is under way.
    _owed = True
    _reused = False

    @classmethod
    def with_routes(cls, table: str | PathLike[str]) -> type["HTTPManager"]:
        """A manager with a route table: its text, or a `Path` to it."""
        is_text = isinstance(table, str)
        routes = parse_routes(Source("<routes>", str(table))) if is_text else load_routes(table)
        return type(cls.__name__, (cls,), {"routes": routes})

    def lineReceived(self, line: bytes) -> None:
        if line:
            self._in_head = self._owed = True
        elif self._in_head:
            self._in_head = False
            head = self.lines_so_far().lstrip(b"\r\n")
            if self.party == "client":
                self._deliver_request(head)
            else:
                self._deliver_response(head)

    def _deliver_request(self, head: bytes) -> None:
        request, body = parse_head(head, is_response=False)
        self._request = request
        path, _, query = re.sub(rb"^\w+://[^/?]*", b"", request.target).partition(b"?")
        parts = segments(path)
        labels = []
        variables: dict[str, bytes] = {}
        for route in self.routes:
            if (values := route.match(request.method, parts)) is not None:
                labels.append(route.label)
                variables = values | variables
        method = request.method.decode().capitalize()
        if request.method.isupper() and (method in _METHODS or self._is_extension(method)):
            labels.append(method)

        def payload(message: Message) -> dict[str, object]:
            pairs = parse_qsl(query.decode("latin-1"), keep_blank_values=True, encoding="latin-1")
            fixed = {"method": request.method, "path": path, "body": body}
            fields = {name: value.encode("latin-1") for name, value in pairs}
            return {**fields, **_headers(request), **fixed, **variables}

        message = self.deliver((*labels, "Other"), payload, body=body)
        message.quote = b"%s %s" % (request.method, path)

    def _is_extension(self, method: str) -> bool:
        return method in self.spec.labels and self.sender_of(method) is None

    def _deliver_response(self, head: bytes) -> None:
        request = self._request
        response, parsed = parse_head(head, is_response=True, request=request)
        status = response.status_code
        tunnel = request is not None and request.method == b"CONNECT" and status // 100 == 2
        body: Body | None = None if status < 200 or tunnel else parsed
        message = self.deliver(
            self.offers(f"M{status}"),
            lambda _: {**_headers(response), "status": status, "body": body or b""},
            body=body,
        )
        message.farewell = request is None and status >= 400
        if tunnel or status == 101:
            message.switch = "upgrade"
        if status >= 200:
            self._request = None

    def send(self, message: Message) -> None:
        raw = self.encode(message) if message.raw is None else message.raw
        self.write(raw)
        if self.party == "server":
            # What the peer has parsed need not be parsed again.
            known = self.peer._request if isinstance(self.peer, HTTPManager) else None
            self._request = known or parse_head(raw[: raw.index(b"\r\n\r\n") + 4], False)[0]
        elif not message.label.startswith("M1"):
            self._owed, self._reused = False, True

    def encode(self, message: Message) -> bytes:
        values = dict(message.payload)
        body = to_wire(values.pop("body", b""))
        try:
            if self.party == "server":
                return self._encode_request(message.label, values, body)
            return self._encode_response(message.label, values, body)
        except h11.ProtocolError:
            raise ValueError("its payloads make no valid HTTP head") from None

    def _encode_request(self, label: str, values: dict[str, object], body: bytes) -> bytes:
        route = next((route for route in self.routes if route.label == label), None)
        method = to_wire(values.pop("method", route.method if route else label.upper()))
        target = to_wire(route.path(values) if route else values.pop("path", "/"))
        headers = [(b"host", to_wire(values.pop("host", "localhost")))]
        headers.append((b"content-length", b"%d" % len(body)))
        if values:
            target += b"?" + urlencode({k: to_wire(v) for k, v in values.items()}).encode()
        request = h11.Request(method=method, target=target, headers=headers)
        return (h11.Connection(h11.CLIENT).send(request) or b"") + body

    def _encode_response(self, label: str, values: dict[str, object], body: bytes) -> bytes:
        if not _STATUS_LABEL.fullmatch(label):
            raise ValueError(f"{label} is no HTTP status")
        status = int(to_wire(values.pop("status", label[1:].replace("x", "0"))))
        fields = {to_wire(name.replace("_", "-")): to_wire(value) for name, value in values.items()}
        if status < 200 or status in (204, 304):
            body = b""
        else:
            fields[b"content-length"] = b"%d" % len(body)
        headers = h11.Response(status_code=200, headers=list(fields.items())).headers
        lines = [b"HTTP/1.1 %d " % status, *(b"%s: %s" % pair for pair in headers), b""]
        headless = self._request is not None and self._request.method == b"HEAD"
        return b"\r\n".join([*lines, b"" if headless else body])

    def farewell(self, ending: Ending) -> bytes | None:
        by_client = ending.party == "client"
        # A client retries by itself when a connection that it reused closes without a word.
        retryable = self._reused and ending.reason == "server_closed"
        if self.party == "server" or retryable or not (self._owed or ending.limit == "max-line"):
            return None
        if ending.reason == "timeout":
            status = 408 if by_client else 504
        elif ending.reason == "limit" and (by_client or ending.limit == "on-warning"):
            status = _LIMIT_STATUS.get(ending.limit or "", 503)
        elif ending.reason == "violation" and by_client:
            status = 400
        else:
            status = 502 if ending.party == "server" else 503
        head = f"HTTP/1.1 {status} {excuse(ending)}\r\nConnection: close\r\nContent-Length: 0"
        return head.encode() + b"\r\n\r\n"

    def has_farewell(self) -> bool:
        unprompted = self.party == "server" and self._request is None
        return unprompted and re.match(rb"HTTP/1\.. [45]", self.peek(10)) is not None

    def holds_body(self) -> bool:
        early = self.peek(self.limits.max_message).lower()
        return b"\ncontent-length:" in early or b"\ntransfer-encoding:" in early

    @classmethod
    def sender_of(cls, label: str) -> Party | None:
        if _STATUS_LABEL.fullmatch(label):
            return "server"
        known = label in _METHODS or any(route.label == label for route in cls.routes)
        return "client" if known else None

    @classmethod
    def offers(cls, label: str) -> tuple[str, ...]:
        if _STATUS_LABEL.fullmatch(label):
            return (label, f"M{label[1]}xx")
        methods = [r.method.decode().capitalize() for r in cls.routes if r.label == label]
        return (label, *methods[:1], "Other")
