"""Tuning a process that the plugin owns: its reactor's loop, and its garbage collector.

The loop leans on Twisted's internals. Where they are not as expected, the reactor keeps its own.
"""

import gc
import mmap
import os
import select
from typing import Any

from twisted.internet import main, tcp
from twisted.logger import Logger

from pstwisted.transport.internals import ENABLED, postpone_writes, send_postponed
from pstwisted.transport.leantcp import LeanTransport
from pstwisted.transport.timerfd import TimerDescriptor

_log = Logger(namespace="pstmonitor")
_serving = _log.failureHandler("while serving a connection")
#: Few enough for Python's own allocator.
_EVENTS = 40
_READ_SIZE = 64 * 1024
_LONGEST_STAY = 0.5


def collect_less_often() -> None:
    """Keep the garbage collector from going over what start-up made, and from running often."""
    gc.freeze()
    gc.set_threshold(20_000, 2, 5)


def _is_read(selectable: Any, event: int) -> bool:
    """Whether all that is due is to read from a TCP connection, if only to find it closed."""
    is_tcp = type(selectable) in (LeanTransport, tcp.Server, tcp.Client) and selectable.connected
    return bool(is_tcp and event & (select.EPOLLIN | select.EPOLLOUT) == select.EPOLLIN)


def use_lean_polling(reactor: Any) -> None:
    """Make an epoll reactor skip the logging context that it builds for every event."""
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
        and ENABLED
    ):
        return
    try:
        # Given a timeout, the kernel would start and stop a timer of its own for every message.
        timer = TimerDescriptor()
    except OSError:
        return
    poll, selectables, readable = reactor._poller.poll, reactor._selectables, select.EPOLLIN
    reactor._poller.register(timer.descriptor, readable)

    # One buffer for every read saves allocating 64K each time. A slice of it is ``bytes``.
    buffers = [buffer := mmap.mmap(-1, _READ_SIZE, mmap.MAP_PRIVATE)]

    def end(selectable: Any, why: Exception) -> None:
        with _serving:
            reactor._disconnectSelectable(selectable, why, True)

    def iterate(timeout: float | None) -> None:
        """Serve plain reads until the main loop has something to do.

        Python runs several times slower just after a system call. So when several sockets are
        ready, all are read, then all that was read is handled, and then all is written.
        """
        timer.set(_LONGEST_STAY if timeout is None else min(timeout, _LONGEST_STAY))
        find, read, is_staying = selectables.get, os.readv, True
        while is_staying:
            reads: list[tuple[Any, bytes | None]] = []
            for descriptor, event in poll(None, _EVENTS):
                selectable = find(descriptor)
                is_usual = type(selectable) is LeanTransport and event == readable
                if is_usual or _is_read(selectable, event):
                    try:
                        reads.append((selectable, buffer[: read(descriptor, buffers)]))
                    except BlockingIOError:
                        pass
                    except OSError:
                        reads.append((selectable, None))
                else:
                    # The timer, or a thread's call, is for the main loop. A new client is not.
                    is_staying &= type(selectable) is tcp.Port
                    if selectable is not None:
                        with _serving:
                            reactor._doReadOrWrite(selectable, descriptor, event)
            if is_many := len(reads) > 1:
                postpone_writes()
            for selectable, data in reads:
                if not selectable.connected:
                    continue
                if data:
                    try:
                        receive = selectable.protocol.dataReceived
                        receive(data)
                    except Exception as error:
                        _log.failure("while reading from a connection")
                        end(selectable, error)
                else:
                    end(selectable, main.CONNECTION_LOST if data is None else main.CONNECTION_DONE)
            if is_many:
                send_postponed()
            if reactor._newTimedCalls or reactor._justStopped:
                return

    reactor.doIteration = iterate
