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
_TEXT = "text/plain; charset=utf-8"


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
            b"/api/status": ("application/json", self._render_status),
            b"/api/spec": ("application/json", self._render_spec),
        }
        for file in _STATIC.iterdir():
            path = b"/" if file.suffix == ".html" else b"/" + file.name.encode()
            self._routes[path] = (f"{_TYPES[file.suffix]}; charset=utf-8", file.read_bytes)

    def render(self, request: Any) -> bytes | int:
        kind, body = self._answer(request)
        for name, value in {**_HEADERS, "Content-Type": kind}.items():
            request.setHeader(name, value)
        if body is None:
            Deferred.fromCoroutine(self._answer_health(request))
        return server.NOT_DONE_YET if body is None else body

    async def _answer_health(self, request: Any) -> None:
        gone: list[object] = []
        request.notifyFinish().addErrback(gone.append)
        problem = await self._health.problem()
        if not gone:
            body = f"{problem or 'ok'}\n".encode()
            request.setResponseCode(503 if problem else 200)
            request.setHeader("Content-Length", str(len(body)))
            request.write(body)
            request.finish()

    def _answer(self, request: Any) -> tuple[str, bytes | None]:
        """The content's type, and the body unless it comes later."""
        if self.private and not _is_local(request.getHeader("host") or "localhost"):
            request.setResponseCode(403)
            return _TEXT, b"Use localhost or an IP address as the host name.\n"
        if request.method not in (b"GET", b"HEAD"):
            request.setResponseCode(405)
            request.setHeader("Allow", "GET, HEAD")
            return _TEXT, b"This page is read-only.\n"
        if request.path == b"/healthz":
            return _TEXT, None
        if request.path in (b"/api/clients", b"/api/client"):
            text = next(iter(request.args.get(b"q") or request.args.get(b"name") or [b""]))[
                :200
            ].decode(errors="replace")
            return "application/json", self._clients(request.path == b"/api/client", text)
        if request.path not in self._routes:
            request.setResponseCode(404)
            return _TEXT, b"Not found.\n"
        kind, render = self._routes[request.path]
        return kind, render()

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
