"""Writing and closing by way of Twisted's internals, and the checks that it is safe to.

Where a check fails (TLS, another reactor, a test transport, a Twisted that has changed), callers
get the public API instead. Setting ``PSTWISTED_PUBLIC_API=1`` makes every check fail.
"""

import os
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from twisted.internet import main, tcp
from twisted.internet.abstract import FileDescriptor
from twisted.python.failure import Failure

ENABLED = (
    not os.environ.get("PSTWISTED_PUBLIC_API")
    and os.name == "posix"
    and all(hasattr(tcp.Connection, name) for name in ("dataBuffer", "_writeDisconnected"))
    and "_tempDataLen" in FileDescriptor.__init__.__code__.co_names
)
_DONE = Failure(main.CONNECTION_DONE)
_SMALL = 4096
#: While small writes are put off: None, and the transports that hold any, with their descriptors.
_postponed: dict[Any, int] = {}


def _is_plain(transport: Any) -> bool:
    return (
        ENABLED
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
    send, descriptor, postponed = os.write, transport.fileno(), _postponed
    transport.dataBuffer = transport.dataBuffer  # An instance's attribute is found faster.

    def write_now(data: bytes) -> None:
        # Once it is no longer connected, the descriptor may be another connection's.
        if not transport.connected or transport._tempDataLen:
            write(data)
        elif queued := transport.dataBuffer:
            if transport in postponed and len(queued) + len(data) < _SMALL:
                transport.dataBuffer = queued + data
            else:
                write(data)
        elif postponed and len(data) < _SMALL:
            # Adding makes it bytes, or raises now, when that ends only the writer's conversation.
            transport.dataBuffer, postponed[transport] = queued + data, descriptor
        else:
            try:
                sent = send(descriptor, data)
            except OSError:
                sent = 0  # The transport will meet the same error, and knows what to do.
            if sent != len(data):
                write(data[sent:])

    return write_now


def postpone_writes() -> None:
    """Until `send_postponed`, a `writer` leaves a small write in its transport's own queue."""
    _postponed[None] = -1


def send_postponed() -> None:
    del _postponed[None]
    send = os.write
    for transport, descriptor in _postponed.items():
        if transport.connected:
            data = transport.dataBuffer
            try:  # noqa: SIM105
                data = transport.dataBuffer = data[send(descriptor, data) :]
            except OSError:
                pass  # The transport will meet the same error, and knows what to do.
            if data:
                transport.startWriting()
    _postponed.clear()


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
