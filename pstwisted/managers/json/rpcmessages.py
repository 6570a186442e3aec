"""A JSON-RPC object as a message.

A call offers its method, then ``Request`` or ``Notification``, then ``Other``. An answer offers
``Result`` or ``Error``.
"""

from collections.abc import Hashable
from functools import lru_cache, partial
from typing import Any

from pstwisted.language.automaton import Spec
from pstwisted.managers.json import mcp
from pstwisted.managers.json.fields import Members, labels_for
from pstwisted.monitor.attributes import reserve_attributes
from pstwisted.monitor.message import (
    ANSWERS_NOTHING,
    CallNews,
    FramingError,
    Message,
    StrayLine,
    compact_id,
)

ANSWERS = frozenset({"Result", "Error", "ToolError", "InputRequired"})
#: No method or tool may offer these.
RESERVED = ANSWERS | {"Request", "Notification", "Other"}
#: The id null.
NULL = "\0null"

KEYS = {key: key for key in ("jsonrpc", "id", "method", "params", "result", "error")}
#: The notifications that withdraw a request, with the parameter that names it.
_CANCELS = {"notifications/cancelled": "requestId", "$/cancelRequest": "id"}
_OF_REQUEST, _NO_NAMES = frozenset({"method"}), frozenset[str]()
_PARAMS_TYPES = (dict, list, type(None))


@reserve_attributes
class _ObjectMessage(Message):
    """Its payload is lazy, and is the object's members. Its maker sets those and its labels."""

    _members: dict[str, Any]
    __init__ = object.__init__

    def payload(self, _: Message) -> Members:
        return Members(self._members, "method", KEYS)


def _call_labels(specific: tuple[str, ...], kind: str) -> tuple[str, ...]:
    return (*(label for label in dict.fromkeys(specific) if label not in RESERVED), kind, "Other")


@lru_cache(maxsize=1024)
def _method_labels(spec: Spec, method: str, kind: str) -> tuple[str, ...]:
    return _call_labels(labels_for(spec, method), kind)


@lru_cache(maxsize=1024)
def is_answered(spec: Spec, label: str) -> bool:
    """Whether the spec gives a message with that label an answer."""
    following = (branch.next for branch in spec.branches if branch.label == label)
    return any(not ANSWERS.isdisjoint(state.by_label) for state in following)


def read_id(value: object) -> Hashable:
    if type(value) is int and 0 <= value < 1 << 62:
        return value
    if type(value) in (int, str):
        return compact_id(value)
    if type(value) is float:
        return compact_id(int(value) if value.is_integer() else f"\0{value}")
    if value is not None:
        raise FramingError("an id is a string, a number or null")
    return NULL


def is_version_1(spec: Spec, members: dict[str, Any]) -> bool:
    """Whether the object is JSON-RPC 1.0, and the spec allows that."""
    if "method" in members:
        return _is_lenient(spec) and ("params" in members or "id" in members)
    return _is_lenient(spec) and "id" in members and ("result" in members or "error" in members)


def _is_lenient(spec: Spec) -> bool:
    return spec.directives.jsonrpc_version == "any"


def read_call(spec: Spec, members: dict[str, Any]) -> Message:
    method, params, id = members["method"], members.get("params"), members.get("id")
    if type(method) is not str or type(params) not in _PARAMS_TYPES:
        raise FramingError("a method is a string, and its params are an object or a list")
    if "result" in members or "error" in members:
        raise FramingError("it is both a call and an answer")
    kind = "Notification" if id is None else "Request"
    if method.casefold() == mcp.TOOLS_CALL:  # Some servers ignore the letter case of a method.
        message = _tool_call(spec, members, kind)
    else:
        message = _ObjectMessage()
        message.labels = _method_labels(spec, method if len(method) <= 200 else "", kind)
        message._members, message._name = members, method
    # The id null marks a notification in version 1.0, and in 2.0 it may be a request's.
    if id is None and "id" in members and any(map(partial(is_answered, spec), message.labels[:-2])):
        kind, message.labels = "Request", (*message.labels[:-2], "Request", "Other")
    if kind == "Request":
        message.id, message.answers, message._given = read_id(id), False, _OF_REQUEST
        if method == mcp.TASKS_RESULT:
            message._news = CallNews(task=mcp.task_asked_for(params))
    elif method in _CANCELS and type(params) is dict:
        cancelled = params.get(_CANCELS[method])
        if type(cancelled) in (int, str, float):
            message._news = CallNews(cancels=read_id(cancelled))
    elif method == mcp.TASK_NOTICE:
        message._news = CallNews(outcome=mcp.task_outcome(params))
    return message


def _tool_call(spec: Spec, members: dict[str, Any], kind: str) -> Message:
    params = members.get("params")
    tool = tuple(label for label in mcp.tool_labels(spec, params) if label not in RESERVED)
    labels = _call_labels((*tool, *labels_for(spec, members["method"])), kind)
    message = Message(labels, lambda _: mcp.ToolCall(members, tool))
    message.fault, message._name = mcp.call_fault(params), mcp.tool_name(params)
    return message


def read_answer(spec: Spec, members: dict[str, Any], has_heads: bool | None) -> Message:
    result, is_error = members.get("result"), members.get("error") is not None
    if is_error:
        is_valid = result is None or (result is False and _is_lenient(spec))
    else:
        is_valid = "id" in members and ("result" in members or has_heads or _is_lenient(spec))
    if not is_valid:
        kind = StrayLine if members.get("id") is None else FramingError
        raise kind("an answer has an id, and either a result or an error")
    message: _ObjectMessage = _ObjectMessage()
    message.labels, message._members = ("Error",) if is_error else ("Result",), members
    message.id, message.answers, message._given = read_id(members.get("id")), True, _NO_NAMES
    if type(result) is dict:
        message.labels = mcp.result_labels(result)
        if "task" in result or "taskId" in result:
            task, outcome = mcp.task_started(result), mcp.task_outcome(result)
            message._news = CallNews(task=task, outcome=outcome)
    elif is_error and message.id == NULL:  # So a party says that it could not read a request.
        message._news = ANSWERS_NOTHING
    return message
