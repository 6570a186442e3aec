"""Everything that leans on Twisted's internals, and the checks that it is safe to.

Where a check fails (TLS, another reactor, a test transport, a Twisted that has changed), callers
get the public API instead. Setting ``PSTWISTED_PUBLIC_API=1`` makes every check fail.
"""

import os
import select
from collections.abc import Callable
from typing import Any

from twisted.internet import tcp
from twisted.logger import Logger

_log = Logger(namespace="pstmonitor")


def _enabled() -> bool:
    return not os.environ.get("PSTWISTED_PUBLIC_API")


def writer(transport: Any, protocol: object) -> Callable[[bytes], None]:
    """A ``write`` that sends at once when nothing is queued.

    ``transport.write`` waits for a turn of the reactor, and changes the poll set twice.
    """
    write: Callable[[bytes], None] = transport.write
    if not (
        isinstance(transport, tcp.Connection)
        and not transport.TLS
        and all(hasattr(transport, name) for name in ("dataBuffer", "_tempDataLen", "socket"))
        and _enabled()
    ):
        return write
    # Endpoints put a wrapper between transport and protocol, which has done its job by now.
    if getattr(transport.protocol, "_wrappedProtocol", None) is protocol:
        transport.protocol = protocol  # type: ignore[assignment]
    send = transport.socket.send

    def write_now(data: bytes) -> None:
        if not (transport._tempDataLen or transport.dataBuffer or transport.TLS):
            try:
                sent = send(data)
            except OSError:
                sent = 0  # The transport will meet the same error, and knows what to do.
            if sent == len(data):
                return
            data = data[sent:]
        write(data)

    return write_now


def use_lean_polling(reactor: Any) -> bool:
    """Make an epoll reactor skip the logging context that it builds for every event.

    This changes the whole process, so only the plugin asks for it.
    """
    needed = ("_poller", "_selectables", "_doReadOrWrite", "_disconnectSelectable")
    if not (
        type(reactor).__name__ == "EPollReactor"
        and all(hasattr(reactor, name) for name in needed)
        and _enabled()
    ):
        return False
    poll, selectables = reactor._poller.poll, reactor._selectables
    readable = select.EPOLLIN

    def iterate(timeout: float | None) -> None:
        for descriptor, event in poll(-1 if timeout is None else timeout, 256):
            selectable = selectables.get(descriptor)
            if selectable is None:
                continue
            try:
                if event != readable:
                    reactor._doReadOrWrite(selectable, descriptor, event)
                    continue
                try:
                    why = selectable.doRead()
                except Exception as error:
                    _log.failure("while reading from a connection")
                    why = error
                if why:
                    reactor._disconnectSelectable(selectable, why, True)
            except Exception:
                _log.failure("while closing a connection")

    reactor.doIteration = iterate
    return True
