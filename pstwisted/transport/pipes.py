"""Two descriptors, such as standard input and output, as one transport that can half-close."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import Any

from twisted.internet import fdesc, main
from twisted.internet.abstract import FileDescriptor
from twisted.internet.error import ConnectionDone
from twisted.internet.interfaces import IAddress
from twisted.python.failure import Failure
from zope.interface import implementer


@implementer(IAddress)
class PipeAddress:
    shown = "stdio"


class _End(FileDescriptor):
    connected = True

    def __init__(self, reactor: Any, descriptor: int, owner: PipeTransport) -> None:
        super().__init__(reactor)
        self._descriptor, self._owner = descriptor, owner
        self._was_blocking = os.get_blocking(descriptor)

    def stop_blocking(self) -> None:
        if self.connected:
            os.set_blocking(self._descriptor, False)

    def fileno(self) -> int:
        return self._descriptor

    def doRead(self) -> Any:
        return fdesc.readFromFD(self._descriptor, self._owner.protocol.dataReceived)

    def writeSomeData(self, data: bytes) -> Any:
        return fdesc.writeToFD(self._descriptor, data)

    def connectionLost(self, reason: Failure) -> None:
        if self.connected:
            super().connectionLost(reason)  # type: ignore[no-untyped-call]
            with suppress(OSError):
                # A terminal shares this setting with the shell.
                os.set_blocking(self._descriptor, self._was_blocking)
                os.close(self._descriptor)
            self._owner.end_closed(self, failed=not reason.check(ConnectionDone))


class PipeTransport:
    """It takes over both descriptors. The protocol must be half-closeable.

    If it ``needs_reader``, a write that fails ends both directions, as it would on a socket.
    """

    disconnecting = False

    def __init__(
        self, reactor: Any, protocol: Any, reading: int, writing: int, needs_reader: bool = False
    ) -> None:
        self.protocol = protocol
        self._reader: Any = _End(reactor, reading, self)
        self._writer: Any = _End(reactor, writing, self)
        self.write, self.writeSequence = self._writer.write, self._writer.writeSequence
        self.registerProducer = self._writer.registerProducer
        self.unregisterProducer = self._writer.unregisterProducer
        self.pauseProducing, self.resumeProducing = (
            self._reader.pauseProducing,
            self._reader.resumeProducing,
        )
        self._is_lost, self._needs_reader = False, needs_reader
        self._stop_blocking()
        reactor.addReader(self._reader)
        protocol.makeConnection(self)

    def getPeer(self) -> IAddress:
        return PipeAddress()

    getHost = getPeer

    def loseWriteConnection(self) -> None:
        self._writer.loseConnection()

    def loseConnection(self) -> None:
        self.disconnecting = True
        self._writer.loseConnection()
        self._reader.connectionLost(Failure(main.CONNECTION_DONE))

    def abortConnection(self) -> None:
        self.disconnecting = True
        for end in (self._writer, self._reader):
            end.connectionLost(Failure(main.CONNECTION_LOST))

    def stop_writing(self) -> None:
        """Nobody is left to read. What the other party has written can still be read."""
        self._writer.connectionLost(Failure(main.CONNECTION_DONE))

    def _stop_blocking(self) -> None:
        self._reader.stop_blocking()
        self._writer.stop_blocking()

    def end_closed(self, end: _End, failed: bool) -> None:
        self._stop_blocking()  # Both ends may be one socket or terminal, with one such setting.
        if not (self._reader.connected or self._writer.connected or self._is_lost):
            self._is_lost = True
            self.protocol.connectionLost(Failure(main.CONNECTION_DONE))
        elif end is self._reader and not self.disconnecting:
            self.protocol.readConnectionLost()
        elif end is self._writer and failed and self._needs_reader:
            self.abortConnection()
        elif end is self._writer and not self._is_lost:
            self.protocol.writeConnectionLost()
