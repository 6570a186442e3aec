"""What the Model Context Protocol adds to JSON-RPC: tools, their failures, and its methods."""

from collections.abc import Hashable
from typing import Any

from pstwisted.language.automaton import Branch, Spec
from pstwisted.language.labels import fold
from pstwisted.managers.json.fields import Members, camel, in_another_case, labels_for
from pstwisted.monitor.message import Ambiguous, Fields, Message, compact_id

TOOLS_CALL, TASKS_RESULT, TASK_NOTICE = "tools/call", "tasks/result", "notifications/tasks"
_METHODS = """
    initialize ping server/discover completion/complete logging/setLevel subscriptions/listen
    prompts/get prompts/list resources/list resources/read resources/templates/list
    resources/subscribe resources/unsubscribe tools/call tools/list
    tasks/cancel tasks/get tasks/list tasks/result roots/list sampling/createMessage
    elicitation/create notifications/cancelled notifications/initialized notifications/message
    notifications/progress notifications/elicitation/complete notifications/tasks/status
    notifications/prompts/list_changed notifications/resources/list_changed
    notifications/resources/updated notifications/roots/list_changed
    notifications/tools/list_changed notifications/subscriptions/acknowledged
"""
#: The standard methods by label.
METHODS = {camel(method): method for method in _METHODS.split()}
_TAKEN = frozenset(map(fold, METHODS))
_CALL_KEYS = {"name": "name", "arguments": "arguments"}
#: The parts of a call: three of the object, then two of its params.
_PARTS = ("jsonrpc", "method", "params", "name", "arguments")


def tool_name(params: Any) -> str | None:
    """The tool that is called, unless it could pass for a standard method."""
    name = params.get("name") if isinstance(params, dict) else None
    return name if isinstance(name, str) and fold(name) not in _TAKEN else None


def tool_labels(spec: Spec, params: Any) -> tuple[str, ...]:
    name = params.get("name") if isinstance(params, dict) else None
    labels = labels_for(spec, name) if isinstance(name, str) else ()
    is_forbidden = spec.forbidden and spec.guarded.get(fold(str(name))) in spec.forbidden
    return labels if is_forbidden or tool_name(params) else ()


def call_fault(params: Any) -> str | None:
    return in_another_case(params, _CALL_KEYS) if isinstance(params, dict) else None


def result_labels(result: dict[str, Any]) -> tuple[str, ...]:
    if result.get("isError") is True:
        return ("ToolError", "Result")
    if result.get("resultType") == "input_required":
        return ("InputRequired", "Result")
    return ("Result",)


def tool_error(text: str) -> dict[str, Any]:
    """The result of a tool that failed, which a model gets to read."""
    return {"content": [{"type": "text", "text": text}], "isError": True, "resultType": "complete"}


def task_started(result: dict[str, Any]) -> Hashable:
    """The task that a result announces, in place of saying how the call went."""
    task = result if result.get("resultType") == "task" else result.get("task")
    is_task = isinstance(task, dict) and "content" not in result
    return _task_id(task) if is_task else None


def task_asked_for(params: Any) -> Hashable:
    """The task whose result will be the answer to a ``tasks/result``."""
    is_clear = isinstance(params, dict) and not in_another_case(params, {"taskid": "taskId"})
    return _task_id(params) if is_clear else None


def task_outcome(status: Any) -> Message | None:
    """How a task has ended, if its status says so."""
    task = _task_id(status) if isinstance(status, dict) else None
    kind = (
        {"completed": "result", "failed": "error"}.get(str(status.get("status"))) if task else None
    )
    if kind is None or not isinstance(status.get(kind), dict):
        return None
    labels = result_labels(status[kind]) if kind == "result" else ("Error",)
    return outcome(task, labels, Members({kind: status[kind]}, "method"))


def outcome(task: Hashable, labels: tuple[str, ...], payload: Any) -> Message:
    message = Message(labels, payload)
    message.id = task
    return message


def _task_id(task: Any) -> Hashable:
    return compact_id(task["taskId"]) if isinstance(task.get("taskId"), str) else None


class ToolCall(Fields):
    """Only ``arguments`` supplies an argument.

    Under a label that is not the tool's own, the names of the call's parts mean those parts.
    """

    def __init__(self, members: dict[str, Any], labels: tuple[str, ...]) -> None:
        super().__init__()
        self._labels, self._arguments = labels, Fields()
        params = members.get("params")
        params = params if isinstance(params, dict) else {}
        arguments = params.get("arguments")
        self._is_unreadable = not isinstance(arguments, dict | None)
        if "id" in members:
            self.add("id", members["id"], "the object")
        if "_meta" in params:
            self.add("_meta", params["_meta"], "params")
        if isinstance(arguments, dict):
            self._arguments.add_all(arguments, "the arguments")
            self.add_all({k: v for k, v in arguments.items() if k not in _PARTS}, "the arguments")
            if clash := self._clashes.get("id"):
                self._clashes["id"] = Ambiguous(clash.why, members.get("id"))
        self.fix(**{name: members[name] for name in _PARTS[:3] if name in members})
        self.fix(**{name: params[name] for name in _PARTS[3:] if name in params})

    def values_for(self, branch: Branch, missing: object) -> list[Any]:
        if self._is_unreadable:
            missing = Ambiguous("the arguments are not an object")
        if branch.label in self._labels:
            return self._arguments.values_for(branch, missing)
        return super().values_for(branch, missing)

    def outline(self) -> dict[str, Any]:
        if self._labels:
            return self._arguments
        return {name: value for name, value in self.items() if name not in (*_PARTS[:3], "id")}
