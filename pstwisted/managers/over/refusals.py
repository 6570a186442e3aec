"""The JSON-RPC answers that the monitor gives for the calls in one body or frame."""

from collections.abc import Mapping
from typing import Any

from pstwisted.managers.json.rpc import JSONRPCManager
from pstwisted.managers.json.text import encode
from pstwisted.monitor.message import Message

BROKE_OFF = "The monitor has ended this stream; the call may have run"
_NOT_RUN = "Not run, since another call in its batch was refused"


def error(id: object, code: int, text: str) -> bytes:
    return encode({"jsonrpc": "2.0", "id": id, "error": {"code": code, "message": text}})


def errors(calls: Mapping[Message, Any], code: int, text: str) -> list[bytes]:
    """One for each request among the messages, which are given with their JSON."""
    return [error(each["id"], code, text) for call, each in calls.items() if call.answers is False]


def joined(answers: list[bytes], is_batch: bool) -> bytes:
    text = b",".join(answers)
    return b"[%s]" % text if is_batch and text else text


def refusal(
    manager: JSONRPCManager,
    calls: Mapping[Message, Any],
    offender: Message,
    reason: str,
    is_batch: bool,
) -> bytes | None:
    """A batch cannot go on in part, so all of its requests get an answer."""
    members = calls[offender]
    manager._latest_id, manager._latest_method = members.get("id"), members.get("method", "")
    own = manager.refusal(offender, reason)
    if own is None:
        return None
    others = {call: each for call, each in calls.items() if call is not offender}
    return joined([*filter(None, [own.strip()]), *errors(others, -32600, _NOT_RUN)], is_batch)
