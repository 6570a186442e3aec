"""Answering an HTTP request on the port of ``--web``."""

import json
from collections.abc import Awaitable, Callable
from io import BytesIO
from typing import Any

from twisted.internet.defer import Deferred
from twisted.web import resource, server

#: The most bytes that a request's body may have.
MAX_BODY = 8192
TEXT, JSON = "text/plain; charset=utf-8", "application/json"
#: A status, a type of content, and a body.
Answer = tuple[int, str, bytes]

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Refusal(Exception):
    """The request is answered with that status and sentence."""

    def __init__(self, status: int, sentence: str) -> None:
        self.answer = as_text(status, sentence)


def as_text(status: int, sentence: str) -> Answer:
    return status, TEXT, f"{sentence}\n".encode(errors="backslashreplace")


def as_json(value: object) -> Answer:
    return 200, JSON, json.dumps(value).encode()


def header(request: Any, name: str) -> str:
    """Its first value, with a character for each byte; or nothing."""
    value: bytes = request.requestHeaders.getRawHeaders(name.encode(), [b""])[0]
    return value.decode("latin-1").strip()


def body_of(request: Any) -> bytes:
    if len(request.body) > MAX_BODY:
        raise Refusal(413, f"The body is longer than {MAX_BODY:,} bytes.")
    return bytes(request.body)


class _Request(server.Request):
    """Keeps only the start of a body, and in memory."""

    body = b""

    def gotLength(self, length: int | None) -> None:
        self.content = BytesIO()

    def handleContentChunk(self, data: bytes) -> None:
        self.body += data[: MAX_BODY + 1 - len(self.body)]


class _Root(resource.Resource):
    isLeaf = True

    def __init__(self, answer: Callable[[Any], Awaitable[Answer]]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._answer = answer

    def render(self, request: Any) -> int:
        gone: list[object] = []
        request.notifyFinish().addErrback(gone.append)

        async def reply() -> None:
            try:
                status, kind, body = await self._answer(request)
            except Refusal as refusal:
                status, kind, body = refusal.answer
            if not gone:
                request.setResponseCode(status)
                own = {"Content-Type": kind, "Content-Length": str(len(body))}
                for name, value in (_HEADERS | own).items():
                    request.setHeader(name, value)
                request.write(body)
                request.finish()

        Deferred.fromCoroutine(reply()).addErrback(request.processingFailed)
        return server.NOT_DONE_YET


class QuietSite(server.Site):
    noisy = False
    requestFactory = _Request

    def __init__(self, answer: Callable[[Any], Awaitable[Answer]], reactor: Any) -> None:
        super().__init__(_Root(answer), timeout=30, reactor=reactor)  # type: ignore[no-untyped-call]

    def log(self, request: object) -> None:
        """A page that polls would drown the monitor's own lines."""
