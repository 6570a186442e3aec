"""A JSON-RPC object as a message.

A call offers its method, then ``Request`` or ``Notification``, then ``Other``. An answer offers
``Result`` or ``Error``.
"""

from collections.abc import Hashable
from functools import lru_cache
from typing import Any

from pstwisted.language.automaton import Spec
from pstwisted.managers.json import mcp
from pstwisted.managers.json.fields import Members, in_another_case, labels_for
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

_KEYS = {key: key for key in ("jsonrpc", "id", "method", "params", "result", "error")}
#: The notifications that withdraw a request, with the parameter that names it.
_CANCELS = {"notifications/cancelled": "requestId", "$/cancelRequest": "id"}
_OF_REQUEST, _NO_NAMES = frozenset({"method"}), frozenset[str]()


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


def read_message(spec: Spec, members: Any, has_heads: bool) -> Message:
    is_lenient = spec.directives.jsonrpc_version == "any"
    if type(members) is not dict or not (
        members.get("jsonrpc") == "2.0" or (is_lenient and _is_version_1(members))
    ):
        raise StrayLine('this is JSON, but no object with "jsonrpc": "2.0"')
    if "method" in members:
        message = _call(spec, members)
    else:
        message = _answer(members, is_lenient, may_be_empty=is_lenient or has_heads)
    message.quote = b""
    if not members.keys() <= _KEYS.keys():
        message.fault = message.fault or in_another_case(members, _KEYS)
    return message


def _is_version_1(members: dict[str, Any]) -> bool:
    if "method" in members:
        return "params" in members or "id" in members
    return "id" in members and ("result" in members or "error" in members)


def _call(spec: Spec, members: dict[str, Any]) -> Message:
    method, params = members["method"], members.get("params")
    if type(method) is not str or type(params) not in (dict, list, type(None)):
        raise FramingError("a method is a string, and its params are an object or a list")
    if "result" in members or "error" in members:
        raise FramingError("it is both a call and an answer")
    kind = "Notification" if members.get("id") is None else "Request"
    if method.casefold() == mcp.TOOLS_CALL:  # Some servers ignore the letter case of a method.
        tool = tuple(label for label in mcp.tool_labels(spec, params) if label not in RESERVED)
        labels = _call_labels((*tool, *labels_for(spec, method)), kind)
        message = Message(labels, lambda _: mcp.ToolCall(members, tool))
        message.fault = mcp.call_fault(params)
        message._name = mcp.tool_name(params)
    else:
        labels = _method_labels(spec, method if len(method) <= 200 else "", kind)
        message = Message(labels, lambda _: Members(members, "method", _KEYS))
        message._name = method
    # The id null marks a notification in version 1.0, and in 2.0 it may be a request's.
    if (
        kind == "Notification"
        and "id" in members
        and any(is_answered(spec, x) for x in labels[:-2])
    ):
        kind, message.labels = "Request", (*labels[:-2], "Request", "Other")
    if kind == "Request":
        message.id, message.answers, message._given = read_id(members["id"]), False, _OF_REQUEST
        if method == mcp.TASKS_RESULT:
            message._news = CallNews(task=mcp.task_asked_for(params))
    elif method in _CANCELS and type(params) is dict:
        cancelled = params.get(_CANCELS[method])
        if type(cancelled) in (int, str, float):
            message._news = CallNews(cancels=read_id(cancelled))
    elif method == mcp.TASK_NOTICE:
        message._news = CallNews(outcome=mcp.task_outcome(params))
    return message


def _answer(members: dict[str, Any], is_lenient: bool, may_be_empty: bool) -> Message:
    result, is_error = members.get("result"), members.get("error") is not None
    if is_error:
        is_valid = result is None or (is_lenient and result is False)
    else:
        is_valid = "id" in members and (may_be_empty or "result" in members)
    if not is_valid:
        kind = StrayLine if members.get("id") is None else FramingError
        raise kind("an answer has an id, and either a result or an error")
    labels = ("Error",) if is_error else mcp.result_labels(result)
    message = Message(labels, lambda _: Members(members, "method", _KEYS))
    message.id, message.answers, message._given = read_id(members.get("id")), True, _NO_NAMES
    if (
        is_error and message.id == NULL
    ):  # This is how a party says that it could not read a request.
        message._news = ANSWERS_NOTHING
    elif type(result) is dict and ("task" in result or "taskId" in result):
        message._news = CallNews(task=mcp.task_started(result), outcome=mcp.task_outcome(result))
    return message
