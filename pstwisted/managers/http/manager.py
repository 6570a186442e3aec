"""HTTP/1.1. A request offers its routes, its method and ``Other``; a response its status."""

import json
import os
import re
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import ClassVar
from urllib.parse import urlencode

from pstwisted.errors import did_you_mean, printable
from pstwisted.language.automaton import Spec
from pstwisted.language.directives import Party
from pstwisted.language.secrets import REDACTED, is_secret_name, scrub
from pstwisted.language.sorts import to_wire
from pstwisted.language.source import Source, SpecError
from pstwisted.managers.base import ConnectionManager
from pstwisted.managers.bodies import CountedBody
from pstwisted.managers.http import keys
from pstwisted.managers.http.body import BodyUntilClose, ChunkedBody
from pstwisted.managers.http.documents import LONGEST_DOCUMENT
from pstwisted.managers.http.head import FIELD_LINE, REQUEST_LINE, STATUS_LINE, USUAL_LINES, Head
from pstwisted.managers.http.messages import Request, request_payload, response_payload
from pstwisted.managers.http.openapi import METHODS, is_openapi, parse_openapi
from pstwisted.managers.http.routes import Routes, parse_route, parse_routes, take_routes
from pstwisted.managers.http.target import Target
from pstwisted.managers.phrases import is_verb, reason_text
from pstwisted.monitor.keys import Key
from pstwisted.monitor.limits import Ending
from pstwisted.monitor.message import Body, FramingError, Message
from pstwisted.monitor.traits import Reply, Traits
from pstwisted.textfiles import read_text

_METHOD_LABELS = {label.upper().encode(): (label, "Other") for label in METHODS}
_STATUS_LABELS = {status: (f"M{status}", f"M{status // 100}xx") for status in range(100, 1000)}
_OF_REQUEST = frozenset({"method", "path", "body"})
_OF_RESPONSE = frozenset({"status: Int", "body"})
#: A larger response is not searched for a token.
_LONGEST_ISSUING = 64 * 1024
_NO_VARIABLES: dict[str, object] = {}
_STATUS_LABEL = re.compile(r"M[1-9](?:[0-9]{2}|xx)")
_REFUSALS = {
    "label": b"409 Not allowed now",
    "payload": b"400 Missing or invalid value",
    "assertion": b"403 Refused by policy",
    "time": b"409 Too soon or too late",
    "forbidden": b"403 Refused by policy",
}
_LIMIT_STATUS = {
    "max-line": 431,
    "max-message": 431,
    "max-body": 413,
    "max-per-client": 429,
    "on-warning": 429,
    "ban": 429,
}


def reply_kind(message: Message) -> Reply:
    kinds = {"1": Reply.INTERIM, "2": Reply.ACCEPTANCE, "3": Reply.ACCEPTANCE}
    return kinds.get(message.label[1:2], Reply.REFUSAL)


class HTTPManager(ConnectionManager):
    protocol_name, usual_ports = "http", (80, 8000, 8080)
    routes: ClassVar[Routes] = Routes()
    idle_timeouts: ClassVar[dict[str, float]] = {"client": 600, "server": 600}

    _traits = Traits(reply_kind=reply_kind, requests_stand_alone=True, issues_keys=True)

    _in_head = _wants_every_line = False
    #: The latest request that the party sent, or was sent.
    _request: Request | None = None
    #: Whether that request awaits its final response from this party.
    _asked = False
    _status: re.Match[bytes] | None = None
    _response_head: Head | None = None
    #: Whether a request has begun to arrive, or none has yet, and no response is under way.
    _owed = True
    _reused = False

    @classmethod
    def with_routes(cls, table: str | PathLike[str]) -> type["HTTPManager"]:
        """A manager with a route table or an OpenAPI document: its text, or a `Path` to it."""
        is_text = isinstance(table, str)
        source = (
            Source("<routes>", str(table))
            if is_text
            else Source(str(table), *read_text(table, LONGEST_DOCUMENT))
        )
        routes = (parse_openapi if is_openapi(source.text) else parse_routes)(source)
        return type(cls.__name__, (cls,), {"routes": routes})

    @classmethod
    def as_directed(cls, spec: Spec) -> type["HTTPManager"]:
        name, lines = spec.directives.routes, spec.directives.route
        if cls.routes or not (name or lines):
            return cls
        routes = [parse_route(line.text, line.place) for line in lines]
        if name:
            path = Path(spec.source.directory, name)
            if not os.path.exists(path):
                raise SpecError(spec.directives.places["routes"], f"there is no file {path}")
            routes += cls.with_routes(path).routes
        return type(cls.__name__, (cls,), {"routes": Routes(routes)})

    @classmethod
    def routes_of(cls, request: str, spec: Spec) -> tuple[list[str], dict[str, object]]:
        """For a request that was recorded with no routes: the labels and variables of its own."""
        method, _, target = to_wire(request).partition(b" ")
        return take_routes(cls.routes, method, Target(target), spec)[:2]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._wants_every_line = cls.lineReceived is not HTTPManager.lineReceived

    def lineReceived(self, line: bytes) -> None:
        is_request, usual = self.party == "client", None
        if self._in_head:
            if line:
                return
            self._in_head = False
        elif not line:
            return
        else:
            self._owed = True
            if is_request:
                self._request = None
                self._request = Request(line)
            else:
                self._status = STATUS_LINE.fullmatch(line)
                if self._status is None:
                    raise FramingError("a response starts with HTTP/1.1 or HTTP/1.0, and a status")
            if self._wants_every_line or not (usual := self._message_reader.skip(USUAL_LINES)):
                self._in_head = True
                return
        head = self._message_reader.parsed_so_far().lstrip(b"\r\n")
        if is_request:
            self._deliver_request(head, usual)
        else:
            self._deliver_response(head, usual)

    def _deliver_request(self, text: bytes, usual: re.Match[bytes] | None) -> None:
        request = self._request
        assert request
        head = request.head = Head(text, False, request.is_old, usual)
        body = ChunkedBody() if head.chunked else CountedBody(head.length) if head.length else None
        labels = _METHOD_LABELS.get(request.method) or self._extension(request.method)
        variables, dispute = _NO_VARIABLES, None
        if self.routes:
            routes, variables, dispute = take_routes(
                self.routes, request.method, request.target, self.spec, head
            )
            labels = (*routes, *labels)
        payload = partial(request_payload, request, variables, self.limits.max_body)
        message = self.deliver(labels, payload, body=body)
        message.quote, message.fault, message._given = b"", dispute, _OF_REQUEST
        if body and head.expects_continue:
            body._go_ahead = b"HTTP/1.1 100 Continue\r\n\r\n"

    def _extension(self, method: bytes) -> tuple[str, ...]:
        label = method.decode().capitalize()
        is_known = method.isupper() and label in self.spec.labels and self.sender_of(label) is None
        return (label, "Other") if is_known else ("Other",)

    def _deliver_response(self, text: bytes, usual: re.Match[bytes] | None) -> None:
        assert self._status
        request = self._request if self._asked else None
        method, status = request.method if request else b"GET", int(self._status[2])
        head = self._response_head = Head(text, True, self._status[1] == b"0", usual)
        is_switch = status == 101 or (method == b"CONNECT" and status // 100 == 2)
        body: Body | None
        if status < 200 or is_switch:
            if status == 101 and not (request and request.head and request.head.offers_upgrade):
                raise FramingError("a 101 answers a request with no Upgrade header")
            body = None
        elif status in (204, 304) or method == b"HEAD":
            body = CountedBody(0)
        elif head.length is not None:
            body = CountedBody(head.length)
        else:
            body = ChunkedBody() if head.chunked else BodyUntilClose()
        payload = partial(response_payload, head, status, self.limits.max_body)
        message = self.deliver(_STATUS_LABELS[status], payload, body=body)
        message._given = _OF_RESPONSE
        if request is None and status >= 400:
            message.farewell = True
        if is_switch:
            message.switch = "upgrade"
        if status >= 200:
            self._asked = False

    def _key_carried(self, key: Key) -> bytes | None:
        return (
            keys.carried(key, self._request.head) if self._request and self._request.head else None
        )

    def _keys_issued(self, key: Key, answer: Message) -> list[bytes] | None:
        head, body = self._response_head, answer.body
        if head is None or key.kind != "token":
            return keys.issued_in_head(key, head) if head else []
        is_json = any(b"json" in kind.lower() for kind in keys.values_of(head, "content-type"))
        is_posted = self._request and self._request.method == b"POST"
        if not (body and is_json and is_posted and (head.length or 0) <= _LONGEST_ISSUING):
            return []
        if body.raw is None:
            return None
        token = response_payload(head, 200, self.limits.max_body, answer).member(key.name)
        return [keys.one_spelling(to_wire(token))] if token and isinstance(token, str) else []

    def current_request(self) -> str | None:
        return self._shown_request(200, Target.shown)

    def _shown_request(self, longest: int, show: Callable[[Target], bytes]) -> str | None:
        request = self._request
        if request is None:
            return None
        secret = self.spec.directives.secret
        names = (name for route in self.routes for name in route.names)
        hidden = "path" in secret or any(name in secret or is_secret_name(name) for name in names)
        path = REDACTED.encode() if hidden else show(request.target)
        text = (b"%s %s" % (request.method[:40], path[:2000])).decode("utf-8", "surrogateescape")
        return printable(scrub(text)[:longest])

    def sketch(self, is_first: bool) -> dict[str, str | None]:
        request = (
            self._shown_request(2000, Target.outline)
            if self.party == "client" and self.spec.is_blank
            else None
        )
        return super().sketch(is_first) | {"request": request}

    def send(self, message: Message) -> None:
        raw = self.encode(message) if message.raw is None else message.raw
        self._outlet.write(raw)
        if self.party == "client":
            if message.labels[0][:2] != "M1":
                self._owed, self._reused = False, True
            return
        # What the peer has parsed need not be parsed again.
        request = self.peer._request if isinstance(self.peer, HTTPManager) else None
        if request is None:
            request = Request(raw[: raw.index(b"\r\n")])
            request.head = Head(raw[: raw.index(b"\r\n\r\n") + 4], False, request.is_old)
        self._request, self._asked = request, True

    def encode(self, message: Message) -> bytes:
        values = dict(message.payload)
        body = to_wire(values.pop("body", b""))
        if self.party == "server":
            return self._encode_request(message.label, values, body)
        return self._encode_response(message.label, values, body)

    def _encode_request(self, label: str, values: dict[str, object], body: bytes) -> bytes:
        route = next((route for route in self.routes if route.label == label), None)
        method = to_wire(values.pop("method", route.method if route else label.upper()))
        target = to_wire(route.path(values) if route else values.pop("path", "/"))
        fields = {
            b"host": to_wire(values.pop("host", "localhost")),
            b"content-length": b"%d" % len(body),
        }
        if values:
            target += b"?" + urlencode({k: to_wire(v) for k, v in values.items()}).encode()
        return _head(REQUEST_LINE, b"%s %s HTTP/1.1" % (method, target), fields) + body

    def _encode_response(self, label: str, values: dict[str, object], body: bytes) -> bytes:
        if not _STATUS_LABEL.fullmatch(label):
            raise ValueError(f"{label} is no HTTP status")
        status = int(to_wire(values.pop("status", label[1:].replace("x", "0"))))
        fields = {to_wire(k.replace("_", "-").lower()): to_wire(v) for k, v in values.items()}
        if status < 200 or status in (204, 304):
            body = b""
        else:
            fields.pop(b"transfer-encoding", None)
            fields[b"content-length"] = b"%d" % len(body)
        headless = self._request is not None and self._request.method == b"HEAD"
        return _head(STATUS_LINE, b"HTTP/1.1 %d " % status, fields) + (b"" if headless else body)

    def farewell(self, ending: Ending) -> bytes | None:
        by_client = ending.party == "client"
        # A client retries by itself when a connection that it reused closes without a word.
        retryable = self._reused and ending.reason == "server_closed"
        unread = by_client and ending.limit in ("max-line", "max-buffered", "ban")
        if self.party == "server" or retryable or not (self._owed or unread):
            return None
        if ending.reason == "timeout" or ending.is_late:
            status = 408 if by_client else 504
        elif ending.reason == "limit" and (by_client or ending.limit == "on-warning"):
            status = _LIMIT_STATUS.get(ending.limit or "", 503)
        elif ending.reason == "violation" and by_client:
            status = 400
        else:
            status = 502 if ending.party == "server" else 503
        head = f"HTTP/1.1 {status} {reason_text(ending)}\r\nConnection: close\r\nContent-Length: 0"
        return head.encode() + b"\r\n\r\n"

    def refusal(self, message: Message, reason: str) -> bytes | None:
        if (body := self._message_reader.body) and body._go_ahead:
            return None  # After a refusal, such a client may send its body or not.
        self._owed, self._reused = False, True
        status = _REFUSALS[reason]
        if message.advice is None:
            return b"HTTP/1.1 %s\r\nContent-Length: 0\r\n\r\n" % status
        problem = {
            "title": status[4:].decode(),
            "status": int(status[:3]),
            "detail": message.advice,
        }
        return self._response(status, b"application/problem+json", json.dumps(problem).encode())

    def _response(self, status: bytes, kind: bytes, body: bytes) -> bytes:
        """One of the monitor's own, to the latest request."""
        head = b"HTTP/1.1 %s\r\nContent-Type: %s\r\nContent-Length: %d\r\n\r\n"
        is_headless = self._request and self._request.method == b"HEAD"
        return head % (status, kind, len(body)) + (b"" if is_headless else body)

    def _spelt(self, label: str) -> str:
        route = next((route for route in self.routes if route.label == label), None)
        return str(route) if route else label.upper()

    def has_farewell(self) -> bool:
        unprompted = self.party == "server" and not self._asked
        return unprompted and re.match(rb"HTTP/1\.. [45]", self.peek(10)) is not None

    def holds_body(self) -> bool:
        early = self.peek(self.limits.max_message).lower()
        return b"\ncontent-length:" in early or b"\ntransfer-encoding:" in early

    @classmethod
    def sender_of(cls, label: str) -> Party | None:
        if _STATUS_LABEL.fullmatch(label):
            return "server"
        known = label in METHODS or any(route.label == label for route in cls.routes)
        return "client" if known else None

    @classmethod
    def why_not_offered(cls, label: str, party: Party) -> str | None:
        if party == "server":
            return (
                None
                if _STATUS_LABEL.fullmatch(label)
                else "a response's label is its status: M200, M4xx"
            )
        if cls.sender_of(label) == party or (is_verb(label) and cls.sender_of(label) is None):
            return None
        if not cls.routes:
            return (
                "it is no method, and there are no routes; add a routes directive, or --routes FILE"
            )
        return f"no route has it{did_you_mean(label, (route.label for route in cls.routes))}"

    @classmethod
    def offers(cls, label: str) -> tuple[str, ...]:
        if _STATUS_LABEL.fullmatch(label):
            return (label, f"M{label[1]}xx")
        methods = [r.method.decode().capitalize() for r in cls.routes if r.label == label]
        return (label, *methods[:1], "Other")


def _head(form: re.Pattern[bytes], first: bytes, fields: dict[bytes, bytes]) -> bytes:
    lines = [b"%s: %s" % field for field in fields.items()]
    if not (form.fullmatch(first) and all(map(FIELD_LINE.fullmatch, lines))):
        raise ValueError("its payloads make no valid HTTP head")
    return b"\r\n".join([first, *lines, b"", b""])
