"""Who may use the page: a program that sends the token, or a browser that has signed in with it.

A browser sends its cookies to every port of a host. So the cookie is made from the token and from
a secret of this process, and tells another server nothing about the token. Nor does the cookie
show which page made a request, so a POST must also come from this page's own origin.
"""

import hmac
import re
import secrets
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qs

from twisted.internet.task import deferLater
from twisted.logger import Logger

from pstwisted.report.answers import Refusal, body_of, header
from pstwisted.report.webtoken import Token
from pstwisted.stats.store import client_pool

#: Wrong tokens that an address may send before its tries are slowed.
FREE_TRIES = 5
#: Seconds: between the answers to a slowed address, the most that one of them waits, and after its
#: last wrong token until it is no longer slowed.
PAUSE, LONGEST_WAIT, MEMORY = 1.0, 5.0, 60.0

_log = Logger(namespace="pstmonitor")
_MOST_GUESSERS = 10_000


@dataclass(slots=True)
class _Guesser:
    wrong: int = 0
    latest: float = 0.0
    #: When the last of its tries is answered.
    due: float = 0.0


class Access:
    def __init__(self, clock: Any, token: Token | None) -> None:
        self._clock = clock
        #: With none, everyone may look and nobody may pardon.
        self.token = token
        self._secret = secrets.token_bytes(32)
        self._guessers: dict[str, _Guesser] = {}

    async def admits(self, request: Any) -> bool:
        if self.token is None or self._has_cookie(request):
            return True
        scheme, _, given = header(request, "Authorization").partition(" ")
        return scheme.lower() == "bearer" and await self._is_token(request, given.encode("latin-1"))

    async def sign_in(self, request: Any) -> bool:
        """Set the cookie, if the request's form has the token."""
        fields = parse_qs(body_of(request).decode("latin-1"), encoding="latin-1")
        if not await self._is_token(request, fields.get("token", [""])[0].encode("latin-1")):
            return False
        is_secure = request.isSecure() or header(request, "Origin").startswith("https:")
        # With no Path, it is for the folder that the browser sees, which may be a proxy's prefix.
        cookie = f"{_cookie_name(request)}={self._cookie()}; HttpOnly; SameSite=Strict"
        request.cookies.append(f"{cookie}{'; Secure' if is_secure else ''}".encode())
        return True

    def _cookie(self) -> str:
        assert self.token
        return hmac.new(self._secret, self.token.secret, "sha256").hexdigest()

    def _has_cookie(self, request: Any) -> bool:
        """Another port's page can add a cookie of the same name, so each is tried."""
        ours = f"{_cookie_name(request)}={self._cookie()}".encode()
        given = b";".join(request.requestHeaders.getRawHeaders(b"Cookie", [])).split(b";")
        return any(hmac.compare_digest(each.strip(), ours) for each in given)

    async def _is_token(self, request: Any, given: bytes) -> bool:
        """The right token waits as a wrong one does, or the wait would tell them apart.

        It is never refused, since behind a proxy the operator has a guesser's address.
        """
        address = client_pool(getattr(request.getClientAddress(), "host", None))
        guesser, now = self._guesser(address), self._clock.seconds()
        if guesser.wrong >= FREE_TRIES:
            guesser.due = min(max(guesser.due, now) + PAUSE, now + LONGEST_WAIT)
            await deferLater(self._clock, guesser.due - now)
        if self.token and self.token.matches(given.strip()):
            return True
        guesser.wrong, guesser.latest = guesser.wrong + 1, self._clock.seconds()
        self._guessers.pop(address, None)
        self._guessers[address] = guesser
        if len(self._guessers) > _MOST_GUESSERS:
            del self._guessers[next(iter(self._guessers))]
        if guesser.wrong == FREE_TRIES:
            _log.warn("{who} keeps sending wrong tokens to --web; it is slowed down", who=address)
        return False

    def _guesser(self, address: str) -> _Guesser:
        known = self._guessers.get(address)
        return known if known and self._clock.seconds() - known.latest < MEMORY else _Guesser()


def _cookie_name(request: Any) -> str:
    """It has the port that the browser sees, which a tunnel or a container may have changed."""
    seen = re.search(r":([0-9]{1,5})$", header(request, "Host"))
    return f"pstmonitor-{seen[1] if seen else getattr(request.getHost(), 'port', 0)}"


def require_own_origin(request: Any) -> None:
    """Refuse what another page made a browser send. A program sends neither of these headers."""
    site, origin = header(request, "Sec-Fetch-Site"), header(request, "Origin")
    if site and site != "same-origin":
        raise Refusal(403, "The request came from another site's page.")
    hosts = (header(request, "Host"), header(request, "X-Forwarded-Host").partition(",")[0])
    if origin and not site and origin.partition("://")[2] not in filter(None, hosts):
        raise Refusal(
            403,
            "The request came from another site's page, "
            "or through a proxy that does not set X-Forwarded-Host.",
        )
