"""TCP connections on an epoll reactor, with less work at their start and end than Twisted's own.

This leans on Twisted's internals. Ask `is_supported` first.
"""

from __future__ import annotations

import socket
from typing import Any

from twisted.internet import address, tcp
from twisted.internet.abstract import FileDescriptor
from twisted.logger import Logger
from twisted.python.failure import Failure

from pstwisted.transport.internals import ENABLED

_serving = Logger(namespace="pstmonitor").failureHandler("while accepting a connection")
#: Clients in a row, before the open conversations get a turn.
_ACCEPTS = 100
_NUMERIC = socket.NI_NUMERICHOST | socket.NI_NUMERICSERV
#: All that the constructors which `LeanTransport` leaves out are known to mention.
_KNOWN_NAMES = """
    Connection FileDescriptor IPv6Address __class__ __init__ __name__ _addressType _getLogPrefix
    _realPortNumber _tempDataBuffer _tempDataLen abstract address client connected fileno format
    hostname len logstr protocol reactor repstr server sessionno setblocking socket startReading
    twisted.internet
"""
_IS_AS_KNOWN = hasattr(tcp.Server, "_tlsClientDefault") and all(
    set(kind.__init__.__code__.co_names) <= set(_KNOWN_NAMES.split())
    for kind in (FileDescriptor, tcp.Connection, tcp.Server)
)


def is_supported(reactor: Any) -> bool:
    return ENABLED and _IS_AS_KNOWN and type(reactor).__name__ == "EPollReactor"


class LeanTransport(tcp.Server):
    """For a socket that is connected and does not block. ``port`` accepted it, if any did."""

    logstr, repstr, sessionno = "-", "<TCP connection>", 0
    socket: Any
    reactor: Any

    def __init__(
        self, reactor: Any, connection: socket.socket, protocol: Any, peer: Any, port: Any = None
    ) -> None:
        self.reactor, self.socket, self.fileno = reactor, connection, connection.fileno
        self.protocol, self.server, self.client, self.hostname = protocol, port, peer, peer[0]
        self._addressType = address.IPv6Address if ":" in peer[0] else address.IPv4Address
        self._tlsClientDefault = port is None
        self._tempDataBuffer, self._tempDataLen, self.dataBuffer = [], 0, b""
        self.producer, self.streamingProducer = None, False
        self.connected, self.disconnected, self._writeDisconnected = 1, 0, False
        reactor.addReader(self)

    def connectionLost(self, reason: Failure) -> None:
        if self._aborting or not self.connected:
            super().connectionLost(reason)
            return
        self.connected, self.disconnected = 0, 1
        if self.producer is not None:
            self.producer.stopProducing()
            self.producer = None
        if self.fileno() in self.reactor._selectables:
            self.reactor.removeReader(self)
            self.reactor.removeWriter(self)
        protocol, connection = self.protocol, self.socket
        del self.protocol, self.socket, self.fileno
        try:  # noqa: SIM105
            connection.close()
        except OSError:
            pass
        protocol.connectionLost(reason)


def accept_leanly(reactor: Any, port: Any) -> None:
    """Make a TCP port give its clients a `LeanTransport`. Its factory is given no address."""
    is_tcp = type(port) is tcp.Port
    if not (is_tcp and is_supported(reactor)):
        return
    listener, family, kind = port.socket, int(port.socket.family), int(socket.SOCK_STREAM)

    def accept() -> None:
        with _serving:
            for _ in range(_ACCEPTS):
                try:
                    descriptor, peer = listener._accept()
                except BlockingIOError:
                    return
                except OSError:  # Twisted knows what to do when descriptors have run out.
                    tcp.Port.doRead(port)
                    return
                connection = socket.socket(family, kind, 0, descriptor)
                connection.setblocking(False)
                if len(peer) > 2 and peer[3]:  # An IPv6 address with a scope.
                    peer = (socket.getnameinfo(peer, _NUMERIC)[0], *peer[1:])
                protocol = port.factory.buildProtocol(None)
                protocol.makeConnection(LeanTransport(reactor, connection, protocol, peer, port))

    port.doRead = accept
