"""``--web``: the routes of the page, its data, pardons, the metrics and the health check."""

import json
from collections.abc import Callable
from ipaddress import ip_address
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from twisted.internet.defer import DeferredLock
from twisted.internet.threads import deferToThread

from pstwisted.proxy.pardons import NothingHeld, Pardons
from pstwisted.report import metrics, signin
from pstwisted.report.access import Access, require_own_origin
from pstwisted.report.answers import JSON, Answer, Refusal, as_json, as_text, body_of, header
from pstwisted.report.board import Board
from pstwisted.report.health import Health
from pstwisted.report.picture import layout
from pstwisted.report.views import revision, spec_text
from pstwisted.report.webtoken import KEY, VARIABLE
from pstwisted.stats.store import StoreUnavailable

_STATIC = Path(__file__).parent / "static"
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
#: What needs no token.
_OPEN = (b"/metrics", b"/healthz", b"/sign-in.css", b"/icon.svg")
#: Seconds for which one status serves every browser.
_FRESH = 0.2


class Pages:
    """``private`` refuses other sites' host names, which a hostile page can point at loopback."""

    private = False

    def __init__(
        self,
        board: Board,
        health: Health,
        render_metrics: Callable[[], bytes],
        access: Access,
        pardons: Pardons,
    ) -> None:
        self._board, self._health, self._access, self._pardons = board, health, access, pardons
        self._status = (0.0, b"")
        self._found = (0.0, "", b"")
        #: The latest picture, after the revision of the spec that it shows.
        self._picture = ("", b"")
        self._drawing = DeferredLock()
        self._routes: dict[bytes, tuple[str, Callable[[], bytes]]] = {
            b"/metrics": (metrics.CONTENT_TYPE, render_metrics),
            b"/api/status": (JSON, self._render_status),
            b"/api/spec": (JSON, lambda: json.dumps(spec_text(board.policy())).encode()),
            b"/sign-in.css": ("text/css; charset=utf-8", lambda: signin.STYLE),
        }
        for file in _STATIC.iterdir():
            if file.suffix in _TYPES:
                path = b"/" if file.name == "index.html" else b"/" + file.name.encode()
                self._routes[path] = (f"{_TYPES[file.suffix]}; charset=utf-8", file.read_bytes)

    async def answer(self, request: Any) -> Answer:
        path, is_post = request.path, request.method == b"POST"
        if self.private and not _is_local(header(request, "Host") or "localhost"):
            raise Refusal(403, "Use localhost or an IP address as the host name.")
        if is_post:
            require_own_origin(request)
        if is_post and path == b"/" and self._access.token:
            return await self._sign_in(request)
        if not (path in _OPEN or await self._access.admits(request)):
            request.setHeader("WWW-Authenticate", 'Bearer realm="pstmonitor"')
            if path == b"/":
                return signin.form()
            if header(request, "Authorization").lower().startswith("bearer "):
                raise Refusal(401, "That is not this monitor's token.")
            raise Refusal(401, "This needs the monitor's token, as Authorization: Bearer TOKEN.")
        if path == b"/api/pardon":
            _require_method(request, "POST")
            return await self._pardon(request)
        _require_method(request, "GET", "HEAD")
        return await self._show(request)

    async def _sign_in(self, request: Any) -> Answer:
        if not await self._access.sign_in(request):
            request.setHeader("WWW-Authenticate", 'Bearer realm="pstmonitor"')
            return signin.form(was_wrong=True)
        request.setHeader("Location", "./")
        return as_text(303, "Signed in.")

    async def _pardon(self, request: Any) -> Answer:
        if not self._access.token:
            raise Refusal(
                403,
                f"This monitor has no token, so it is read-only. Start it with {VARIABLE} set, "
                f"or add {KEY} to its configuration file and send SIGHUP.",
            )
        try:
            who, was_banned = await self._pardons.pardon(_who(request))
        except NothingHeld as error:
            raise Refusal(404, str(error)) from None
        except StoreUnavailable as error:
            raise Refusal(503, str(error)) from None
        self._status, self._found = (0.0, b""), (0.0, "", b"")
        return as_json({"who": who, "was_banned": was_banned})

    async def _show(self, request: Any) -> Answer:
        path = request.path
        if path == b"/healthz":
            problem = await self._health.problem()
            return as_text(503 if problem else 200, problem or "ok")
        if path == b"/api/conversation":
            if transcript := await self._board.conversation(_argument(request, b"session")):
                return as_json(transcript)
            raise Refusal(404, "That conversation is not kept.")
        if path in (b"/api/clients", b"/api/client"):
            text = _argument(request, b"q") or _argument(request, b"name")
            return 200, JSON, self._clients(path == b"/api/client", text)
        if path == b"/api/picture":
            return 200, JSON, await self._drawing.run(self._render_picture)
        if path not in self._routes:
            raise Refusal(404, "Not found.")
        kind, render = self._routes[path]
        return 200, kind, render()

    async def _render_picture(self) -> bytes:
        policy = self._board.policy()
        if (drawn_for := revision(policy)) != self._picture[0]:
            picture = await deferToThread(layout, policy)
            self._picture = (drawn_for, json.dumps(picture).encode())
        return self._picture[1]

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


def _require_method(request: Any, *methods: str) -> None:
    if request.method.decode("latin-1") not in methods:
        request.setHeader("Allow", ", ".join(methods))
        raise Refusal(405, f"This address takes only {' and '.join(methods)}.")


def _who(request: Any) -> str:
    """No form can send this type of content, and another origin's script may not."""
    if header(request, "Content-Type").partition(";")[0].strip().lower() != JSON:
        raise Refusal(415, f"Send the body with Content-Type: {JSON}.")
    try:
        who = json.loads(body_of(request))["who"]
    except (ValueError, LookupError, TypeError, RecursionError):
        who = None
    if not (isinstance(who, str) and who.strip()):
        raise Refusal(400, 'The body must be JSON such as {"who": "192.0.2.7"}.')
    return who


def _argument(request: Any, name: bytes) -> str:
    given: bytes = request.args.get(name, [b""])[0]
    return given[:200].decode(errors="replace")


def _is_local(host: str) -> bool:
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name == "localhost" or name.endswith(".localhost") or bool(ip_address(name))
    except ValueError:
        return False
