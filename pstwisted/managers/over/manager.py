"""The manager of a party whose JSON messages travel over HTTP.

It delivers *envelopes*: a request, a response or its head, a piece of an event stream, or a
WebSocket message. Once all of one has come, `OverHTTP.open` gives the messages in it, and the
envelope's bytes go on with the last of those. A client's next request is read only when the
response to the one before has gone by.
"""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import Any

from pstwisted.language.automaton import Spec
from pstwisted.language.directives import Party
from pstwisted.managers.bodies import CountedBody
from pstwisted.managers.http import codings, keys
from pstwisted.managers.http.head import Head
from pstwisted.managers.http.manager import HTTPManager
from pstwisted.managers.json.lines import JSONLinesManager
from pstwisted.managers.json.rpc import JSONRPCManager
from pstwisted.managers.over import contents, refusals, websocket
from pstwisted.managers.over.contents import NOTHING
from pstwisted.managers.over.events import Events, EventStream
from pstwisted.managers.phrases import reason_text
from pstwisted.monitor.limits import Ending, Limits
from pstwisted.monitor.message import (
    UNOPENED,
    Body,
    FramingError,
    LimitExceeded,
    Message,
    StrayLine,
)

#: A ``Host`` that names the monitor's own machine. A page that rebinds its name sends another.
_LOCAL_HOST = re.compile(
    rb"(?i)(?<=\nhost:)[ \t]*(?:localhost|[0-9.]+|\[[0-9a-f:.]+\])(?::[0-9]+)?(?=[ \t]*\r?\n)"
)
_OF_RPC = frozenset({"method", "jsonrpc", "result", "error"})
_BETWEEN_REQUESTS: dict[str, float] = {"client": 600, "server": 3600}
_WHILE_STREAMING = {"client": math.inf, "server": math.inf}


class OverHTTP(HTTPManager):
    peer: OverHTTP
    idle_timeouts = _BETWEEN_REQUESTS

    #: The envelope that has been delivered and not opened, and whether its body is needed for that.
    sealed: Message | None = None
    needs_body = False
    #: The head of the party's latest request or final response, and the status of the latter.
    head: Head | None = None
    status = 0
    #: The latest envelope is the last of a response.
    ends_response = False
    stream: EventStream | None = None
    socket: websocket.Socket | None = None
    #: The messages in the latest envelope, each with its JSON.
    _carried: dict[Message, Any]
    _frames: websocket.Frames | None = None
    #: A compressed message was withheld, so its receiver cannot inflate those that follow.
    _has_lost_context = False
    _is_mismatch = _is_batch = False
    #: What would end the event stream that the party is being sent, with errors for its calls.
    _stream_end: bytes | None = None

    def __init__(self, inner: JSONRPCManager | JSONLinesManager, host: str | None = None) -> None:
        """``inner`` reads the messages. ``host`` replaces a request's ``Host``, if that is ours."""
        self.inner, self._host, self._carried = inner, host, {}
        self._wants_every_line = False  # Its own lineReceived needs only a head's first.
        self._traits = replace(  # type: ignore[misc]
            inner._traits, issues_keys=True, refuses_batches=True, rewrites=host is not None
        )

    def _attach(self, party: Party, spec: Spec, limits: Limits) -> None:
        super()._attach(party, spec, replace(limits, max_line=None) if limits.max_line else limits)
        self.inner._attach(party, spec, limits)

    # Reading

    def lineReceived(self, line: bytes) -> None:
        if self.party == "server" and not self._asked and self.peer._message_reader.holds_any:
            self._message_reader.read_again_later()  # Under observe, its request is not judged yet.
        else:
            super().lineReceived(line)

    def _deliver_request(self, text: bytes, usual: re.Match[bytes] | None) -> None:
        super()._deliver_request(text, usual)
        assert self._request
        self.head, self._carried = self._request.head, {}
        self._seal(needs_body=True)

    def _deliver_response(self, text: bytes, usual: re.Match[bytes] | None) -> None:
        super()._deliver_response(text, usual)
        message, head = self._message_reader.delivered, self._response_head
        assert message and head and self._status
        self.head, self.status, self.stream = head, int(self._status[2]), None
        kind = b"".join(keys.values_of(head, "content-type")).lower()
        if message.switch:
            self._upgrade(head)
            message.switch = None
        elif message.body and b"text/event-stream" in kind and not _is_empty(message.body):
            self.stream = EventStream(message.body, codings.decoder(head), self.inner.MAX_LENGTH)
            message.body, self.line_mode = None, 0
        self.ends_response = self.status >= 200 and not self.stream
        self._set_timeouts(is_streaming=bool(self.stream or self.socket))
        self._seal(needs_body=bool(self.peer._carried) and not message.farewell)

    def _upgrade(self, head: Head) -> None:
        if b"".join(keys.values_of(head, "upgrade")).strip().lower() != b"websocket":
            raise FramingError("it switches to a protocol in which calls could not be checked")
        for each in (self, self.peer):
            each.socket = websocket.Socket(each.party, head, each.inner.MAX_LENGTH)
            each.line_mode = 0

    def _set_timeouts(self, is_streaming: bool) -> None:
        for each in (self, self.peer):
            vars(each)["idle_timeouts"] = _WHILE_STREAMING if is_streaming else _BETWEEN_REQUESTS

    def rawDataReceived(self, data: bytes) -> None:
        self._message_reader.parsed -= len(data)  # The envelope's body finds its end.
        if self.socket:
            self._frames = websocket.Frames(self.socket)
        body = Events(self.stream) if self.stream else self._frames
        self.deliver(UNOPENED, body=body).quote = b""
        self._seal(needs_body=True)

    def _seal(self, needs_body: bool) -> None:
        self.sealed, self.needs_body = self._message_reader.delivered, needs_body

    def open(self, envelope: Message) -> list[Message]:
        """The messages in the `sealed` envelope, or `FramingError`."""
        body, self.sealed, self._carried = envelope.body, None, {}
        self.inner.peer = self.peer.inner
        if isinstance(body, websocket.Frames):
            texts = [bytes(body.data)]
        elif isinstance(body, Events) and self.stream:
            self.ends_response = self.stream.body.finished or self._message_reader.is_exhausted
            self.line_mode, texts = self.ends_response, self.stream.take(self.ends_response)
        else:
            texts = [self._content(envelope)] if body and self.needs_body else []
        for text in texts:
            self._read(contents.json_in(text, self.party == "client"))
        if self.party == "client" and not self.socket:
            self._check_request(any(texts))
        return [*self._carried]

    def _content(self, envelope: Message) -> bytes:
        body, longest = envelope.body, self.inner.MAX_LENGTH
        assert body and envelope.raw and self.head
        body.raw = envelope.raw[body.offset :]
        content = body.content(body.raw)
        if content and (decode := codings.decoder(self.head)):
            content = decode(content, longest)
        if len(content) > longest:
            raise LimitExceeded(self.party, "max-line")
        if self.party == "client":
            contents.require_utf_8(self.head, content)
        return content

    def _read(self, value: Any) -> None:
        inner = self.inner
        is_rpc = isinstance(inner, JSONRPCManager)
        names = _OF_RPC if is_rpc else frozenset({getattr(inner, "label_field", "").casefold()})
        if value is NOTHING or not contents.has_member(value, names):
            return
        try:
            inner._deliver(value, None)
        except StrayLine as stray:
            if self.party == "client":
                raise FramingError(str(stray)) from None
            return
        message, inner._message_reader.delivered = inner._message_reader.delivered, None
        assert message
        parts = message._control.parts if message._control else None
        self._carried |= zip(parts, value, strict=True) if parts else {message: value}
        self._is_batch = bool(parts)

    def _check_request(self, has_body: bool) -> None:
        assert self._request and self.head
        self._message_reader.on_hold = True
        if query := self._request.target.query:
            contents.require_no_call(query, "its target has a query")
        try:
            if has_body:
                contents.check_headers(self.head, [*self._carried.values()])
        except contents.HeaderMismatch:
            self._is_mismatch = True
            raise

    @property
    def starts_session(self) -> bool:
        return any(each.get("method") == "initialize" for each in self._carried.values())

    def header(self, name: str) -> bytes:
        return b",".join(keys.values_of(self.head, name)).strip() if self.head else b""

    @property
    def method(self) -> bytes:
        return self._request.method if self._request else b""

    # Writing

    def send(self, message: Message) -> None:
        peer, raw = self.peer, message.raw or b""
        if message in peer._carried:
            self.inner.send(message)
        if not raw:
            return
        if self.socket and peer._frames:
            self._outlet.write(peer._inflated() if peer._has_lost_context else raw)
        elif self.party == "server":
            self._outlet.write(self._with_host(raw) if self._host else raw)
            self._request, self._asked, self._message_reader.on_hold = peer._request, True, False
        else:
            self._outlet.write(raw)
            self._owed, self._reused = self._owed and not peer.socket and peer.status < 200, True
            self._message_reader.on_hold &= not (peer.ends_response or peer.socket)
            self._note_stream_end()

    def _inflated(self) -> bytes:
        frames = self._frames
        assert frames
        data = frames.data and websocket.frame(self.peer.party, bytes(frames.data), frames.is_text)
        return bytes(frames.controls + data)

    def _with_host(self, raw: bytes) -> bytes:
        assert self._host and self.peer.head
        found = _LOCAL_HOST.search(
            raw, 0, raw.index(self.peer.head.text) + len(self.peer.head.text)
        )
        return (
            b"%s %s%s" % (raw[: found.start()], self._host.encode(), raw[found.end() :])
            if found
            else raw
        )

    def _note_stream_end(self) -> None:
        peer = self.peer
        if answered := {each.id for each in peer._carried if each.answers}:
            self._carried = {m: v for m, v in self._carried.items() if m.id not in answered}
        stream = None if peer.ends_response else peer.stream
        self._stream_end = (
            stream.closing(self._errors(-32603, refusals.BROKE_OFF)) if stream else None
        )

    def _errors(self, code: int, text: str) -> list[bytes]:
        is_rpc = isinstance(self.inner, JSONRPCManager)
        return refusals.errors(self._carried, code, text) if is_rpc else []

    def refusal(self, message: Message, reason: str) -> bytes | None:
        inner, answer = self.inner, None
        if isinstance(inner, JSONRPCManager) and message in self._carried:
            answer = refusals.refusal(inner, self._carried, message, reason, self._is_batch)
        if self.socket:
            self._has_lost_context |= self.socket.builds_on_context
            if answer is None:
                return b"" if message.advice and not message.answers else None
            return answer and websocket.frame("client", answer)
        self._message_reader.on_hold = False
        if answer is None:
            return super().refusal(message, reason)
        self._owed, self._reused = False, True
        if answer:
            return self._response(b"200 OK", b"application/json", answer)
        answer = refusals.error(None, -32600, message.advice or "Refused by policy")
        return self._response(b"400 Bad Request", b"application/json", answer)

    def farewell(self, ending: Ending) -> bytes | None:
        text = reason_text(ending)
        if self.socket and not self._owed_head:
            code = 1009 if ending.limit == "max-line" else 1008 if ending.party else 1011
            has_closed = self.peer.socket and self.peer.socket.has_closed
            if has_closed:
                return None
            is_owed = self.party == "client" and isinstance(self.inner, JSONRPCManager)
            each_call = (replace(ending, calls=(id,)) for id in ending.calls if is_owed)
            answers = ((self.inner.farewell(each) or b"").strip() for each in each_call)
            frames = b"".join(websocket.frame("client", answer) for answer in answers)
            return frames + websocket.close_frame(self.party, code, text)
        if self._stream_end:
            return self._stream_end
        head = super().farewell(ending)
        if not (head and isinstance(self.inner, JSONRPCManager)):
            return head
        code = -32020 if self._is_mismatch else -32600 if ending.party == "client" else -32603
        errors = self._errors(code, text) or [refusals.error(None, code, text)]
        status = head[9 : head.index(b"\r\nContent-Length")]
        if status.startswith(b"431") and self._request and self._request.head:
            status = b"413" + status[3:]
        body = refusals.joined(errors, len(errors) > 1)
        return self._response(status, b"application/json", body)

    @property
    def _owed_head(self) -> bool:
        """Whether the client has yet to be told that the WebSocket is open."""
        return self.party == "client" and self._owed

    def has_farewell(self) -> bool:
        return False  # Both parties are always heard.

    def holds_body(self) -> bool:
        return True

    def sketch(self, is_first: bool) -> dict[str, str | None]:
        carrier = "websocket" if self.socket else "http"
        return self.inner.sketch(is_first) | {"over": carrier if is_first else None}

    def _spelt(self, label: str) -> str:
        return self.inner._spelt(label)


def _is_empty(body: Body) -> bool:
    return isinstance(body, CountedBody) and not body.size
