"""A request's first line, and HTTP's payloads, which are worked out only if they are read."""

from collections.abc import Mapping

from pstwisted.managers.bodies import CountedBody
from pstwisted.managers.http.content import WithBody
from pstwisted.managers.http.fields import add_headers, add_target
from pstwisted.managers.http.head import REQUEST_LINE, Head
from pstwisted.managers.http.target import Target
from pstwisted.monitor.message import Body, Fields, FramingError, Message


class Request:
    """``head`` is None while only its first line has come."""

    __slots__ = ("_target", "head", "is_old", "method")

    def __init__(self, line: bytes) -> None:
        parts = REQUEST_LINE.fullmatch(line)
        if parts is None:
            raise FramingError("a request starts with a method, a target and HTTP/1.1 or HTTP/1.0")
        self.method, self._target, version = parts.groups()
        self.is_old = version == b"0"
        self.head: Head | None = None

    @property
    def target(self) -> Target:
        return Target(self._target)


def _fields(head: Head, body: Body | None, max_body: int, is_request: bool) -> WithBody:
    fields = WithBody(body, max_body, is_request)
    add_headers(fields, head)
    fields.headers = dict(fields)
    return fields


def _no_body() -> Body:
    body = CountedBody(0)
    body.finished, body.raw = True, b""
    return body


def request_payload(
    request: Request, variables: Mapping[str, object], max_body: int, message: Message
) -> Fields:
    assert request.head
    body, target = message.body, request.target
    fields = _fields(request.head, body, max_body, True)
    add_target(fields, target)
    fields.fix(method=request.method, path=target.as_payload(), body=body or _no_body())
    return fields.fix(**variables)


def response_payload(head: Head, status: int, max_body: int, message: Message) -> WithBody:
    fields = _fields(head, message.body, max_body, False)
    fields.fix(status=status, body=message.body or b"")
    return fields
