"""One connection to Redis, made again whenever it is needed."""

import json
import os
from typing import Any
from urllib.parse import unquote, urlsplit

from twisted.internet.defer import Deferred
from twisted.internet.endpoints import wrapClientTLS
from twisted.internet.protocol import Factory

from pstwisted.errors import InputError
from pstwisted.transport.addresses import tcp_endpoint
from pstwisted.transport.tls import client_context

PASSWORD_VARIABLE = "PSTMONITOR_REDIS_PASSWORD"

_TIMEOUT = 3.0


class RedisLink:
    """From ``redis://[user:password@]host[:port][/database]``, or ``rediss://`` for TLS."""

    def __init__(self, reactor: Any, url: str, authorities: str | None = None) -> None:
        try:
            from txredisapi import RedisProtocol  # It installs the reactor.
        except ImportError:
            raise InputError("--redis needs txredisapi: pip install 'pstwisted[redis]'") from None
        try:
            parts = urlsplit(url)
            host, port = parts.hostname, parts.port or 6379
            self._database = int(parts.path.strip("/") or 0)
            if parts.scheme not in ("redis", "rediss") or not host or parts.query:
                raise ValueError
        except ValueError:
            form = "redis://[[USER][:PASSWORD]@]HOST[:PORT][/DATABASE], or rediss:// for TLS"
            raise InputError(f"--redis takes {form}") from None
        #: Where Redis is, without the password.
        self.name = f"{host}:{port}"
        password = unquote(parts.password or "") or os.environ.get(PASSWORD_VARIABLE)
        user = unquote(parts.username or "")
        self._login = [user, password or ""] if user else [password] if password else []
        self._endpoint: Any = tcp_endpoint(reactor, host, port)
        if parts.scheme == "rediss":
            self._endpoint = wrapClientTLS(client_context(host, authorities), self._endpoint)  # type: ignore
        self._reactor = reactor
        self._factory = Factory.forProtocol(lambda: RedisProtocol(convertNumbers=False))
        self._factory.noisy = False
        self._protocol: Any = None

    async def run(self, script: str, argument: object) -> Any:
        """Run a Lua script that takes and gives JSON. Any failure closes the connection."""
        attempt = Deferred.fromCoroutine(self._run(script, json.dumps(argument)))
        try:
            return json.loads(await attempt.addTimeout(_TIMEOUT, self._reactor))
        except Exception:
            self.close()
            raise

    async def _run(self, script: str, argument: str) -> Any:
        if self._protocol is None:
            protocol = self._protocol = await self._endpoint.connect(self._factory)
            if self._login:
                await protocol.execute_command("AUTH", *self._login)
            if self._database:
                await protocol.select(self._database)
        return await self._protocol.eval(script, [], [argument])

    def close(self) -> None:
        protocol, self._protocol = self._protocol, None
        if protocol:
            protocol.transport.abortConnection()
