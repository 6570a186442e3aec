"""Everything that leans on Twisted's internals, and the checks that it is safe to.

Where a check fails (TLS, another reactor, a test transport, a Twisted that has changed), callers
get the public API instead. Setting ``PSTWISTED_PUBLIC_API=1`` makes every check fail.
"""

import gc
import os
import select
import socket
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any

from twisted.internet import address, main, tcp
from twisted.internet.abstract import FileDescriptor
from twisted.logger import Logger
from twisted.python.failure import Failure

_log = Logger(namespace="pstmonitor")
_serving = _log.failureHandler("while serving a connection")
_ENABLED = (
    not os.environ.get("PSTWISTED_PUBLIC_API")
    and all(hasattr(tcp.Connection, name) for name in ("dataBuffer", "_writeDisconnected"))
    and "_tempDataLen" in FileDescriptor.__init__.__code__.co_names
)
_DONE = Failure(main.CONNECTION_DONE)
#: Few enough for Python's own allocator.
_EVENTS = 40
_READ_SIZE = 64 * 1024
_LONGEST_STAY = 0.5


def _is_plain(transport: Any) -> bool:
    return (
        _ENABLED
        and isinstance(transport, tcp.Connection)
        and not transport.TLS
        and hasattr(transport, "socket")
    )


def _is_flushed(transport: Any) -> bool:
    return _is_plain(transport) and not (transport._tempDataLen or transport.dataBuffer)


def writer(transport: Any, protocol: object) -> Callable[[bytes], None]:
    """A ``write`` that sends at once when nothing is queued.

    ``transport.write`` waits for a turn of the reactor, and changes the poll set twice. Once this
    has been used, nothing else may write to the transport, or start TLS on it.
    """
    write: Callable[[bytes], None] = transport.write
    if not _is_plain(transport):
        return write
    # Endpoints put a wrapper between transport and protocol, which has done its job by now.
    if getattr(transport.protocol, "_wrappedProtocol", None) is protocol:
        transport.protocol = protocol
    send, has_queued = transport.socket.send, True

    def write_now(data: bytes) -> None:
        nonlocal has_queued
        if has_queued:
            has_queued = bool(transport._tempDataLen or transport.dataBuffer)
        if not has_queued:
            try:
                sent = send(data)
            except OSError:
                sent = 0  # The transport will meet the same error, and knows what to do.
            if sent == len(data):
                return
            data, has_queued = data[sent:], True
        write(data)

    return write_now


def can_adopt(reactor: Any) -> bool:
    return (
        _ENABLED
        and type(reactor).__name__ == "EPollReactor"
        and hasattr(tcp.Server, "_tlsClientDefault")
    )


def adopt(reactor: Any, connection: socket.socket, protocol: Any, peer: tuple[str, int]) -> Any:
    """A transport for a socket that we have connected, of the class that accepted ones have."""
    transport: Any = tcp.Server(connection, protocol, peer, None, 0, reactor)  # type: ignore[arg-type]
    transport._tlsClientDefault = True
    if ":" in peer[0]:
        transport._addressType = address.IPv6Address
    return transport


def unsent(transport: Any) -> int:
    """How many bytes a transport holds that its socket has not taken, beneath TLS too."""
    size = 0
    while hasattr(transport, "wrappedProtocol"):
        transport = transport.transport
    if isinstance(transport, FileDescriptor):
        size = len(getattr(transport, "dataBuffer", b"")) + getattr(transport, "_tempDataLen", 0)
    return size


def shut_down(transport: Any) -> bool:
    """``loseWriteConnection`` at once, if nothing is queued. The protocol is not called."""
    if not _is_flushed(transport):
        return False
    with suppress(OSError):  # The next read meets the same error.
        transport.socket.shutdown(socket.SHUT_WR)
    transport._writeDisconnected = True
    return True


def close(transport: Any) -> bool:
    """``loseConnection`` at once, if nothing is queued. Only for ``readConnectionLost``."""
    if not _is_flushed(transport):
        return False
    transport.connectionLost(_DONE)
    return True


def collect_less_often() -> None:
    """Keep the garbage collector from going over what start-up made, and from running often.

    This changes the whole process, so only the plugin asks for it.
    """
    gc.freeze()
    gc.set_threshold(20_000, 2, 5)


def use_lean_polling(reactor: Any) -> None:
    """Make an epoll reactor skip the logging context that it builds for every event.

    This changes the whole process, so only the plugin asks for it.
    """
    needed = (
        "_poller",
        "_selectables",
        "_doReadOrWrite",
        "_disconnectSelectable",
        "_newTimedCalls",
        "_justStopped",
    )
    if not (
        type(reactor).__name__ == "EPollReactor"
        and all(hasattr(reactor, name) for name in needed)
        and _ENABLED
    ):
        return
    poll, selectables, readable = reactor._poller.poll, reactor._selectables, select.EPOLLIN

    def end(selectable: Any, why: Exception) -> None:
        with _serving:
            reactor._disconnectSelectable(selectable, why, True)

    def iterate(timeout: float | None) -> None:
        """Serve plain reads until the main loop has something to do."""
        deadline = monotonic() + (_LONGEST_STAY if timeout is None else min(timeout, _LONGEST_STAY))
        server, client, find = tcp.Server, tcp.Client, selectables.get
        while True:
            for descriptor, event in poll(timeout, _EVENTS):
                selectable = find(descriptor)
                kind = type(selectable)
                if (
                    not (kind is server or kind is client)
                    or event != readable
                    or not selectable.connected
                ):
                    deadline = 0
                    if selectable is not None:
                        with _serving:
                            reactor._doReadOrWrite(selectable, descriptor, event)
                    continue
                try:
                    data = selectable.socket.recv(_READ_SIZE)
                except BlockingIOError:
                    continue
                except OSError:
                    data = None
                if data:
                    try:
                        receive = selectable.protocol.dataReceived
                        receive(data)
                    except Exception as error:
                        _log.failure("while reading from a connection")
                        end(selectable, error)
                else:
                    end(selectable, main.CONNECTION_LOST if data is None else main.CONNECTION_DONE)
            timeout = deadline - monotonic()
            if timeout <= 0 or reactor._newTimedCalls or reactor._justStopped:
                return

    reactor.doIteration = iterate
