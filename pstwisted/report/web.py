"""``--web``: the page, its data, the metrics and the health check. All of it is read-only."""

import json
from collections.abc import Callable
from ipaddress import ip_address
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from twisted.internet.defer import Deferred
from twisted.web import resource, server

from pstwisted.report import metrics
from pstwisted.report.board import Board
from pstwisted.report.health import Health

_STATIC = Path(__file__).parent / "static"
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
#: Seconds for which one status serves every browser.
_FRESH = 0.2
_TEXT, _JSON = "text/plain; charset=utf-8", "application/json"
#: A status, a type of content, and a body.
_Answer = tuple[int, str, bytes]


class Pages(resource.Resource):
    """``private`` refuses other sites' host names, which a hostile page can point at loopback."""

    isLeaf = True
    private = False

    def __init__(self, board: Board, health: Health, render_metrics: Callable[[], bytes]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._board, self._health = board, health
        self._status = (0.0, b"")
        self._found = (0.0, "", b"")
        self._routes: dict[bytes, tuple[str, Callable[[], bytes]]] = {
            b"/metrics": (metrics.CONTENT_TYPE, render_metrics),
            b"/api/status": (_JSON, self._render_status),
            b"/api/spec": (_JSON, self._render_spec),
        }
        for file in _STATIC.iterdir():
            path = b"/" if file.suffix == ".html" else b"/" + file.name.encode()
            self._routes[path] = (f"{_TYPES[file.suffix]}; charset=utf-8", file.read_bytes)

    def render(self, request: Any) -> int:
        gone: list[object] = []
        request.notifyFinish().addErrback(gone.append)

        def reply(answer: _Answer) -> None:
            status, kind, body = answer
            if not gone:
                request.setResponseCode(status)
                own = {"Content-Type": kind, "Content-Length": str(len(body))}
                for name, value in (_HEADERS | own).items():
                    request.setHeader(name, value)
                request.write(body)
                request.finish()

        answering = Deferred.fromCoroutine(self._answer(request))
        answering.addCallback(reply).addErrback(request.processingFailed)
        return server.NOT_DONE_YET

    async def _answer(self, request: Any) -> _Answer:
        path = request.path
        if self.private and not _is_local(request.getHeader("host") or "localhost"):
            return 403, _TEXT, b"Use localhost or an IP address as the host name.\n"
        if request.method not in (b"GET", b"HEAD"):
            request.setHeader("Allow", "GET, HEAD")
            return 405, _TEXT, b"This page is read-only.\n"
        if path == b"/healthz":
            problem = await self._health.problem()
            return 503 if problem else 200, _TEXT, f"{problem or 'ok'}\n".encode()
        if path == b"/api/conversation":
            if transcript := await self._board.conversation(_argument(request, b"session")):
                return 200, _JSON, json.dumps(transcript).encode()
            return 404, _TEXT, b"That conversation is not kept.\n"
        if path in (b"/api/clients", b"/api/client"):
            text = _argument(request, b"q") or _argument(request, b"name")
            return 200, _JSON, self._clients(path == b"/api/client", text)
        if path not in self._routes:
            return 404, _TEXT, b"Not found.\n"
        kind, render = self._routes[path]
        return 200, kind, render()

    def _render_status(self) -> bytes:
        now = self._board.now()
        if not self._status[1] or not 0 <= now - self._status[0] < _FRESH:
            self._status = (now, json.dumps(self._board.status()).encode())
        return self._status[1]

    def _clients(self, just_one: bool, text: str) -> bytes:
        if just_one:
            return json.dumps(self._board.client(text)).encode()
        # Ranking many clients takes a while, so it gets at most a twentieth of the time.
        now, (due, searched, found) = self._board.now(), self._found
        if text != searched or not 0 < due - now < 60:
            found = json.dumps(self._board.clients.search(text, self._board.total())).encode()
            self._found = (now + max(_FRESH, 20 * (self._board.now() - now)), text, found)
        return found

    def _render_spec(self) -> bytes:
        spec = self._board.policy().spec
        kinds = {state.leaving.id: "end" for state in spec.states if state.leaving}
        for state in spec.latencies:
            kinds |= {state.branches[0].id: "in time", state.branches[1].id: "late"}
        places = [
            {"id": b.id, "line": b.place.line, "column": b.place.column, "kind": kinds.get(b.id)}
            for b in spec.counted
        ]
        shown = {"fingerprint": spec.fingerprint, "text": spec.source.text, "branches": places}
        return json.dumps(shown).encode()


def _argument(request: Any, name: bytes) -> str:
    given: bytes = request.args.get(name, [b""])[0]
    return given[:200].decode(errors="replace")


def _is_local(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or name.endswith(".localhost") or bool(ip_address(name))
    except ValueError:
        return False


class _Request(server.Request):
    def handleContentChunk(self, data: bytes) -> None:
        """No route reads a body, so none is kept."""


class QuietSite(server.Site):
    noisy = False
    requestFactory = _Request

    def __init__(self, root: resource.Resource, reactor: Any) -> None:
        super().__init__(root, timeout=30, reactor=reactor)  # type: ignore[no-untyped-call]

    def log(self, request: object) -> None:
        """A page that polls would drown the monitor's own lines."""
