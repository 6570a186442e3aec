"""One party's connection as bytes: backpressure, half-closing, closing and TLS.

It keeps no bytes and knows no protocol. What arrives goes to ``on_data``, and any other change
calls ``on_change``. Its owner calls `Connection.tick`, so that closing costs no timer.
"""

from __future__ import annotations

import math
import select
import socket
from collections.abc import Callable
from enum import IntEnum
from typing import Any

from twisted.internet import tcp
from twisted.internet.error import ConnectionDone
from twisted.internet.interfaces import (
    IHalfCloseableProtocol,
    IProtocol,
    IPushProducer,
    IReactorTime,
)
from twisted.internet.protocol import connectionDone
from twisted.protocols.policies import ProtocolWrapper
from twisted.python.failure import Failure
from zope.interface import implementer

from pstwisted.errors import UntrustedServer, printable
from pstwisted.monitor.limits import SHORT_WAIT
from pstwisted.transport import internals
from pstwisted.transport.memory import MemoryTransport
from pstwisted.transport.outlet import Outlet, nothing
from pstwisted.transport.pipes import PipeTransport


class Writing(IntEnum):
    """The state of what goes to the party. It only moves down this list."""

    OPEN = 0
    #: We have said that nothing more will come, and what was written is still leaving.
    FLUSHING = 1
    FLUSHED = 2
    #: What had not left was given up.
    ABORTED = 3
    #: The connection is gone, in both directions.
    LOST = 4


OPEN, FLUSHING, FLUSHED, ABORTED, LOST = Writing


def _send_without_delay(connection: socket.socket) -> None:
    try:  # noqa: SIM105
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    except OSError:
        pass  # It is a UNIX socket, or the first read meets the same error.


@implementer(IPushProducer)
class _Valve:
    """Hears from the transport when what was written to it backs up, and when that clears."""

    __slots__ = ("_connection",)

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def pauseProducing(self) -> None:
        self._connection.stalled = True
        self._connection.on_stall()

    def resumeProducing(self) -> None:
        if self._connection.stalled:
            self._connection.stalled = False
            self._connection.on_change()

    def stopProducing(self) -> None:
        """``connectionLost`` follows."""


@implementer(IProtocol, IHalfCloseableProtocol)
class Connection(Outlet):
    def __init__(self, clock: IReactorTime) -> None:
        self.clock, self.transport, self.stalled = clock, None, False
        #: These two are replaced as the connection's state changes.
        self.write = nothing
        self.dataReceived: Callable[..., None] = nothing
        self.on_change: Callable[[], None] = nothing
        #: Called from inside a write that has backed up, so it may only take note.
        self.on_stall: Callable[[], None] = nothing
        self.writing = OPEN
        #: The party has sent its last byte. Unless it is ``lost``, it may still be reading.
        self.eof = self.lost = False
        #: `close` has been called, and what still comes is thrown away.
        self.closing = False
        #: We are not reading, because too much of what came is still waiting.
        self.paused = False
        #: Why the connection was lost, if it was.
        self.reason = connectionDone
        #: Seconds that closing may take before what is unsent is given up; None for no bound.
        self.close_timeout: float | None = 30.0
        #: Bytes that go out first, beneath any TLS.
        self.preamble = b""
        self._hung_up = self._is_telling_eof = False
        self._deadline = math.inf

    def on_data(self, receiver: Callable[[bytes], None]) -> None:
        """Send what arrives from now on to the receiver."""
        if not self.closing:
            self.dataReceived = receiver

    @property
    def reset(self) -> bool:
        """Whether it was lost, and not in an orderly way."""
        return not isinstance(self.reason.value, ConnectionDone)

    @property
    def tls_failure(self) -> str | None:
        error = self.reason.value
        if isinstance(error, UntrustedServer):
            return printable(f"TLS failed: {error}"[:300])
        if type(error).__module__.startswith(("OpenSSL", "service_id")):
            return printable(f"TLS failed: {error!r}"[:300])
        return None

    @property
    def unsent(self) -> int:
        """How many bytes wait for a party that is not reading."""
        if self.writing is FLUSHING or (self.stalled and self.writing is OPEN):
            return internals.unsent(self.transport)
        return 0

    # From the transport

    def makeConnection(self, transport: Any) -> None:
        self.transport = beneath = transport
        self.write = internals.writer(transport, self)
        while isinstance(beneath, ProtocolWrapper):
            beneath = beneath.transport
        if isinstance(beneath, tcp.Connection):
            _send_without_delay(beneath.getHandle())
        if self.preamble:
            beneath.write(self.preamble)
        transport.registerProducer(_Valve(self), True)
        if self.closing:  # It was given up while it was being made.
            self.writing, self.lost = OPEN, False
            self.abort()
        self.connectionMade()

    def connectionMade(self) -> None:
        self.on_change()

    def readConnectionLost(self) -> None:
        self.eof = True
        if not self.closing:
            self._is_telling_eof = True
            try:
                self.on_change()
            finally:
                self._is_telling_eof = False
        if self.closing and not self.lost and not internals.close(self.transport):
            self.transport.loseConnection()

    def writeConnectionLost(self) -> None:
        if self.writing < FLUSHED:
            self.writing = FLUSHED
        if self.closing:
            self._give_up_after(SHORT_WAIT)
        elif self.stalled:  # A pipe's reader has gone, so what backed up will never clear.
            self.stalled = False
            self.on_change()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self.eof, self.lost, self.writing, self.reason = True, True, LOST, reason
        self.stalled, self.write, self.dataReceived = False, nothing, nothing
        self.on_change()

    # Backpressure

    def pause(self, wanted: bool) -> None:
        """Stop reading, or go on."""
        wanted = wanted and not self._hung_up
        if wanted != self.paused and self.transport and not self.eof:
            self.paused = wanted
            if wanted:
                self.transport.pauseProducing()
            else:
                self.transport.resumeProducing()

    def tick(self, now: float) -> None:
        """Give up on closing if it is overdue, and notice a hang-up that a pause hides."""
        if now >= self._deadline and not self.lost:
            self._deadline = math.inf
            if self.writing is FLUSHED:
                self.transport.loseConnection()
            else:
                self.abort()
        elif self.paused and not self.eof:
            self._probe()

    def _probe(self) -> None:
        fileno = getattr(self.transport, "fileno", None)
        if fileno and hasattr(select, "poll"):
            poller = select.poll()
            poller.register(fileno(), getattr(select, "POLLRDHUP", 0))
            if poller.poll(0):
                # No more can come than the kernel already holds, so it is safe to read it all.
                self._hung_up = True
                self.pause(False)

    # Closing

    def half_close(self) -> bool:
        """Tell the party that nothing more will come, and go on reading. TLS cannot."""
        transport = self.transport
        is_plain = isinstance(transport, tcp.Connection) and not transport.TLS
        if not (is_plain or isinstance(transport, MemoryTransport | PipeTransport)):
            return False
        if self.writing is OPEN:
            self.writing, self.stalled, self.write = FLUSHING, False, nothing
            transport.unregisterProducer()
            if internals.shut_down(transport):
                self.writing = FLUSHED
            else:
                transport.loseWriteConnection()
        return True

    def close(self) -> None:
        """Close, once what was written has left.

        Closing a socket with unread bytes resets it, which can destroy our last words on their
        way. So we shut our half, and discard what comes until the party shuts its own.
        """
        if self._start_closing():
            return
        if self.paused:
            self.pause(False)
        if self.eof or isinstance(self.transport, PipeTransport) or not self.half_close():
            if self.writing is OPEN:
                self.writing = FLUSHING
            self.transport.unregisterProducer()
            if not self._is_telling_eof:  # Otherwise `readConnectionLost` is about to close it.
                self.transport.loseConnection()
        self._give_up_after(SHORT_WAIT if self.writing is FLUSHED else self.close_timeout)

    def abort(self) -> None:
        """Close at once."""
        self._start_closing()
        if self.writing < ABORTED:
            self.writing = ABORTED
            getattr(self.transport, "abortConnection", self.transport.loseConnection)()

    def _start_closing(self) -> bool:
        """The result says that there is nothing more to do."""
        was_closing, self.closing, self.dataReceived = self.closing, True, nothing
        if self.transport is None:
            self.writing, self.lost = LOST, True
        return was_closing or self.lost

    def _give_up_after(self, seconds: float | None) -> None:
        self._deadline = math.inf if seconds is None else self.clock.seconds() + seconds

    def start_tls(self, context: object) -> None:
        if self.transport is not None and not self.lost:
            self.transport.startTLS(context)
            self.write = self.transport.write if self.writing is OPEN else nothing
