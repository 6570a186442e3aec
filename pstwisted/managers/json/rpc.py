"""JSON-RPC, as lines or with ``Content-Length`` heads as in the Language Server Protocol."""

import re
from collections.abc import Hashable
from typing import Any

from pstwisted.managers.base import ConnectionManager
from pstwisted.managers.json import mcp
from pstwisted.managers.json.fields import in_another_case
from pstwisted.managers.json.outline import Outline
from pstwisted.managers.json.rpcmessages import (
    ANSWERS,
    KEYS,
    NULL,
    RESERVED,
    is_answered,
    is_version_1,
    read_answer,
    read_call,
    read_id,
)
from pstwisted.managers.json.text import BOM, decode, encode
from pstwisted.managers.line import hidden_break
from pstwisted.managers.phrases import reason_text
from pstwisted.monitor.limits import Ending
from pstwisted.monitor.message import (
    ANSWERS_NOTHING,
    CallNews,
    Control,
    FramingError,
    Message,
    StrayLine,
)
from pstwisted.monitor.traits import Reply, Traits

_HEADER = re.compile(rb"(?i)content-(?:length:[ \t]*([0-9]{1,15})[ \t]*|type:[ -~]*)")
#: In a body: a line that a receiver of lines could take for a call of its own.
_INNER_CALL = re.compile(rb"(?<![^\r\n])[ \t]*[\[{][^\r\n]*[\]}](?=[ \t]*(?![^\r\n]))")
_OPENING = re.compile(rb'\s*\[?\s*\{\s*"')
_USUAL_KEYS = frozenset(KEYS)
_NOT_JSON_RPC = "the line is text that is not JSON-RPC"
_KINDS = {"Request": "any other request", "Notification": "any notification", "Other": "any other"}
_ERRORS = {
    "label": (-32600, "Not allowed now"),
    "payload": (-32602, "Invalid params"),
    "assertion": (-32602, "Refused by policy"),
    "time": (-32600, "Too soon or too late"),
    "forbidden": (-32601, "Refused by policy"),
}


def reply_kind(message: Message) -> Reply:
    return Reply.ACCEPTANCE if message.label == "Result" else Reply.REFUSAL


class JSONRPCManager(ConnectionManager):
    protocol_name = "jsonrpc"
    MAX_LENGTH = 16 * 1024 * 1024
    _traits = Traits(reply_kind=reply_kind, answer_labels=ANSWERS)

    #: Whether the party's messages have heads; None before its first.
    _has_heads: bool | None = None
    _in_head = False
    _length: int | None = None
    #: The id of the party's latest request; in translation, how many it has been sent.
    _latest_id: object = None
    _latest_method = ""
    _requests = 0
    #: How many of its calls had the id null. Each may be answered.
    _null_ids = 0
    #: By id, the tasks whose results it has been asked for.
    _asked_tasks: dict[Hashable, Hashable] | None = None
    #: A message over the limit that is going by, and its size so far.
    _outline: Outline | None = None
    _outlined = 0

    def lineReceived(self, line: bytes) -> None:
        if self._has_heads is None:
            line = line.removeprefix(BOM)
        first = line.lstrip()[:1]
        if first in {b"{", b"["} and not self._in_head:
            try:
                value = decode(line)
            except FramingError as error:
                is_meant = _OPENING.match(line) and (b'"jsonrpc"' in line or b'"result"' in line)
                raise error if is_meant else StrayLine(str(error)) from None
            self._deliver(value, hidden_break(line) if 13 in line else None)
            if self._has_heads is not False:
                self._use_heads(False)
        elif self._in_head or line[:1] in (b"C", b"c"):
            self._read_head(line)
        elif first:
            raise StrayLine(_NOT_JSON_RPC)

    def _use_heads(self, heads: bool) -> None:
        if self._has_heads is (not heads):
            raise FramingError("some of its messages have Content-Length heads, and some do not")
        self._has_heads = heads

    def _read_head(self, line: bytes) -> None:
        if not line:
            if not self._length:
                raise FramingError("a head has no Content-Length above 0")
            self._in_head = False
            if self._length > self.MAX_LENGTH:
                self._read_long_line()
            else:
                self._message_reader.expect(self._length)
                self._length = None
            return
        header = _HEADER.fullmatch(line)
        if header is None and not self._in_head:
            raise StrayLine(_NOT_JSON_RPC)
        if header is None or (header[1] and self._length is not None):
            raise FramingError(
                "a head has one Content-Length in digits, and at most a Content-Type"
            )
        self._use_heads(True)
        self._in_head = True
        self._length = int(header[1]) if header[1] else self._length

    def rawDataReceived(self, data: bytes) -> None:
        if self._outline:
            self._read_outline(self._outline, data)
            return
        value, fault = decode(data, "the body"), None
        inner = None if getattr(self.peer, "_has_heads", True) else _INNER_CALL.search(data)
        if inner and inner[0].strip() != data.strip():
            fault = "a line of its body is JSON by itself, and the receiver may be reading lines"
        self._deliver(value, fault)

    def _read_long_line(self) -> None:
        """An answer that is over the limit fails its call, so its id has to be found."""
        if self._in_head or not isinstance(self.peer, JSONRPCManager):
            super()._read_long_line()
        self._outline, self._outlined, self.line_mode = Outline(), 0, 0

    def _read_outline(self, outline: Outline, data: bytes) -> None:
        if self._length is None:
            end = data.find(b"\n") + 1
        else:
            end = self._length - self._outlined if self._length - self._outlined <= len(data) else 0
        outline.feed(data[: end or None])
        self._outlined += end or len(data)
        if end:
            self.setLineMode(data[end:])
            self._outline = self._length = None
        self._message_reader.discard()
        is_answer = outline.has("result") or outline.has("error")
        members = outline.members() if end else None
        if (
            outline.has("method")
            or (not is_answer and self._outlined > self.MAX_LENGTH)
            or (end and not (members and members.get("id") is not None))
        ):
            super()._read_long_line()
        if members:
            answer = self.deliver("Error", None, id=read_id(members["id"]), answers=True)
            answer._news, answer.quote = CallNews(oversize=self._outlined), b""
            answer.payload = {"id": members["id"]}

    def _deliver(self, value: Any, fault: str | None) -> None:
        if type(value) is not list:
            message = self._message_reader.delivered = self._message(value)
            if fault:
                message.fault = fault
        elif value:
            try:
                parts = [*map(self._message, value)]
            except StrayLine as error:
                is_meant = any(type(each) is dict and "jsonrpc" in each for each in value)
                raise FramingError(str(error)) if is_meant else error from None
            self.deliver("Batch")._control = Control(parts=parts)
            parts[0].fault = fault or parts[0].fault
        else:
            raise StrayLine("a batch is empty")

    def _message(self, members: Any) -> Message:
        if type(members) is not dict or not (
            members.get("jsonrpc") == "2.0" or is_version_1(self.spec, members)
        ):
            raise StrayLine('this is JSON, but no object with "jsonrpc": "2.0"')
        if "method" in members:
            message = read_call(self.spec, members)
            if message.id is not None:
                self._latest_id, self._latest_method = members["id"], members["method"]
            if members.get("id", 0) is None:
                self._null_ids += 1
        else:
            message = read_answer(self.spec, members, self._has_heads)
            if message.id == NULL:
                self._answer_null(message)
            elif self._asked_tasks:
                # An error may be about the asking, and not about the task.
                task = self._asked_tasks.pop(message.id, None)
                if task is not None and message.label != "Error":
                    outcome = mcp.outcome(task, message.labels, message.payload)
                    message._news = CallNews(outcome=outcome)
        message.quote = b""
        if not _USUAL_KEYS.issuperset(members):
            message.fault = message.fault or in_another_case(members, KEYS)
        return message

    def _answer_null(self, answer: Message) -> None:
        if isinstance(self.peer, JSONRPCManager) and self.peer._null_ids:
            self.peer._null_ids -= 1
            answer._news = ANSWERS_NOTHING
        elif answer.label != "Error":
            raise StrayLine("it is a result with the id null, which no request had")

    def send(self, message: Message) -> None:
        if news := message._news:
            if news.oversize:
                text = f"The answer is over the monitor's limit of {self.peer.MAX_LENGTH} bytes"
                self.write(self._error(message.payload["id"], -32603, text))
                return
            if news.task is not None and not message.answers:
                self._asked_tasks = self._asked_tasks or {}
                self._asked_tasks[message.id] = news.task
        self._outlet.write(self.encode(message) if message.raw is None else message.raw)

    def _error(self, id: object, code: int, text: str) -> bytes:
        return self._framed({"id": id, "error": {"code": code, "message": text}})

    def _framed(self, members: dict[str, object]) -> bytes:
        data = encode({"jsonrpc": "2.0", **members})
        return (
            b"Content-Length: %d\r\n\r\n%s" % (len(data), data) if self._has_heads else data + b"\n"
        )

    def encode(self, message: Message) -> bytes:
        label, values = message.label, dict(message.payload)
        for name in ("jsonrpc", "id"):
            values.pop(name, None)
        given = None if message.id == NULL else message.id
        if label in ANSWERS:
            answered = given if message.answers else self._latest_id
            return self._framed({"id": answered, **_outcome(label, values)})
        if (
            message.id is None
            and not self.peer._traits.carries_ids
            and is_answered(self.spec, label)
        ):
            self._requests += 1
            given = self._requests
        method = values.pop("method", None) or mcp.METHODS.get(label)
        params = values.pop("params", values)
        if method is None and label not in RESERVED and "ToolsCall" in self.spec.labels:
            method, params = mcp.TOOLS_CALL, {"name": self._spelt(label), "arguments": params}
        spelt = label if label in self.spec.quoted else label[0].lower() + label[1:]
        call = {"method": method or spelt, "params": params}
        return self._framed(call if given is None and message.id is None else {"id": given, **call})

    def refusal(self, message: Message, reason: str) -> bytes | None:
        if message.answers:  # If it answers a request, the server is waiting for it.
            return b"" if reason == "label" else None
        if message.id is None:
            return b""
        if message.advice and self._latest_method == mcp.TOOLS_CALL:
            return self._framed({"id": self._latest_id, "result": mcp.tool_error(message.advice)})
        code, text = _ERRORS[reason]
        return self._error(self._latest_id, code, message.advice or text)

    def farewell(self, ending: Ending) -> bytes | None:
        calls = ending.calls if self.party == "client" else ()
        ids = (None if id == NULL else id for id in calls)
        return b"".join(self._error(id, -32603, reason_text(ending)) for id in ids) or None

    def _spelt(self, label: str) -> str:
        if label in self.spec.quoted:
            return label
        return _KINDS.get(label) or mcp.METHODS.get(label) or _snake(label)

    @classmethod
    def offers(cls, label: str) -> tuple[str, ...]:
        if label in ANSWERS:
            return (label,) if label in ("Result", "Error") else (label, "Result")
        return (label, "Other")


def _snake(label: str) -> str:
    return re.sub(r"(?<=.)(?=[A-Z])", "_", label).lower()


def _outcome(label: str, values: dict[str, Any]) -> dict[str, object]:
    if label == "Error":
        return {"error": values.get("error", {"code": -32000, "message": "Error", **values})}
    marks: dict[str, dict[str, object]] = {
        "ToolError": {"content": [], "isError": True},
        "InputRequired": {"resultType": "input_required"},
    }
    return {"result": values.get("result", marks.get(label, {}) | values)}
