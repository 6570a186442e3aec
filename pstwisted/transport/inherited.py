"""A listening socket that several processes hold: systemd and the monitor, or it and its workers.

Each closes only its own descriptor. The socket's file, mode and queue are left to whoever bound it.
This leans on Twisted's internals, since its own adoption of a UNIX socket changes all three.
"""

import socket
from typing import Any

from twisted.internet import tcp
from twisted.internet.interfaces import IListeningPort, IProtocolFactory
from twisted.python.failure import Failure


def adopt(reactor: Any, inherited: socket.socket, factory: IProtocolFactory) -> IListeningPort:
    """Accept from a copy of the socket."""
    inherited.setblocking(False)
    port: IListeningPort
    if inherited.family in (socket.AF_INET, socket.AF_INET6):
        port = reactor.adoptStreamPort(inherited.fileno(), inherited.family, factory)
        return port

    from twisted.internet import unix  # Not every system has it.

    class InheritedPort(unix.Port):
        _shouldShutdown = False

        def startListening(self) -> None:
            tcp._reservedFD.reserve()
            factory.doStart()
            self.socket = inherited.dup()
            self.fileno = self.socket.fileno  # type: ignore[method-assign]
            self.connected, self.numberAccepts = True, 100
            reactor.addReader(self)

        def connectionLost(self, reason: Failure) -> None:
            tcp.Port.connectionLost(self, reason)

    port = InheritedPort(inherited.getsockname(), factory, reactor=reactor)
    port.startListening()
    return port
