"""Connecting to an IP address without Twisted's connector, which costs as much as ten messages."""

import errno
import os
import socket
from typing import Any

from twisted.internet.defer import Deferred, maybeDeferred
from twisted.internet.error import getConnectError
from twisted.internet.interfaces import IStreamClientEndpoint, IWriteDescriptor
from twisted.python.failure import Failure
from zope.interface import implementer

from pstwisted.transport.leantcp import LeanTransport

_NONBLOCKING_STREAM = socket.SOCK_STREAM | getattr(socket, "SOCK_NONBLOCK", 0)


@implementer(IWriteDescriptor)
class _Attempt:
    """A connection under way. Its socket becomes writable when that has worked or failed."""

    def __init__(self, reactor: Any, connection: socket.socket) -> None:
        self._reactor, self._socket = reactor, connection
        self.done: Deferred[None] = Deferred(lambda _: self._give_up())
        reactor.addWriter(self)

    def fileno(self) -> int:
        return self._socket.fileno()

    def logPrefix(self) -> str:
        return "-"

    def doWrite(self) -> None:
        if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self._give_up()
            self.done.errback(_error(code))
        else:
            self._reactor.removeWriter(self)
            self.done.callback(None)

    def connectionLost(self, reason: Failure) -> None:
        code = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        self._give_up()
        self.done.errback(_error(code or errno.ECONNRESET))

    def _give_up(self) -> None:
        self._reactor.removeWriter(self)
        self._socket.close()


def _error(code: int) -> Exception:
    error: Exception = getConnectError((code, os.strerror(code)))
    return error


@implementer(IStreamClientEndpoint)
class Dialer:
    """It has no timeout, and calls nothing of a factory but ``buildProtocol``."""

    def __init__(self, reactor: Any, host: str, port: int) -> None:
        self._reactor, self._address = reactor, (host, port)
        self._family = socket.AF_INET6 if ":" in host else socket.AF_INET

    def connect(self, protocolFactory: Any) -> Deferred[Any]:
        protocol = protocolFactory.buildProtocol(None)
        return maybeDeferred(self.dial, protocol).addCallback(lambda _: protocol)

    def dial(self, protocol: Any) -> Deferred[None] | None:
        """Connect the protocol, or raise. There is a Deferred only if that takes a while."""
        connection = socket.socket(self._family, _NONBLOCKING_STREAM)
        code = connection.connect_ex(self._address)
        if code == errno.EINPROGRESS:  # To this machine it has been done by now.
            code = connection.connect_ex(self._address)
        if code == errno.EALREADY:
            done = _Attempt(self._reactor, connection).done
            return done.addCallback(lambda _: self._hand_over(connection, protocol))
        if code not in (0, errno.EISCONN):
            connection.close()
            raise _error(code)
        self._hand_over(connection, protocol)
        return None

    def _hand_over(self, connection: socket.socket, protocol: Any) -> None:
        protocol.makeConnection(LeanTransport(self._reactor, connection, protocol, self._address))
