"""``--workers``: processes that accept from one socket, and report to their parent.

The parent keeps the socket, so a connection that is waiting to be accepted outlives any worker.
"""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.error import ProcessDone, ProcessExitedAlready
from twisted.internet.protocol import ProcessProtocol
from twisted.logger import Logger
from twisted.python.failure import Failure

from pstwisted.daemon.pipe import NEWS, ORDERS, SOCKET, Unpacker, pack
from pstwisted.daemon.service import LAST_WORDS
from pstwisted.errors import printable
from pstwisted.monitor.events import SessionEnded, SessionStarted
from pstwisted.report.webtoken import environment_without_token

_log = Logger(namespace="pstmonitor")

_FIRST_DELAY, _LONGEST_DELAY = 0.2, 10.0
#: Seconds of silence after which a worker counts as stuck. With ``--web``, it speaks more often.
_STUCK = 2.0


class _Worker(ProcessProtocol):
    transport: Any

    def __init__(self, supervisor: Supervisor, delay: float) -> None:
        self.supervisor = supervisor
        #: How long its replacement waits, should this one die before it is ready.
        self.delay = delay
        self.ended: Deferred[None] = Deferred()
        self._unpacker = Unpacker()
        self._open: dict[str, str | None] = {}
        #: When it last spoke, once it is ready.
        self.heard: float | None = None

    def connectionMade(self) -> None:
        self.pid: int = self.transport.pid

    def tell(self, *order: object) -> None:
        self.transport.writeToChild(ORDERS, pack(order))

    def signal(self, name: str) -> None:
        with suppress(ProcessExitedAlready):
            self.transport.signalProcess(name)

    def childDataReceived(self, childFD: int, data: bytes) -> None:
        if childFD != NEWS:
            for line in data.decode(errors="replace").splitlines():
                _log.warn("worker {pid}: {line}", pid=self.pid, line=printable(line))
            return
        for batch in self._unpacker.feed(data):
            self.heard = self.heard and time.monotonic()
            for kind, value in batch:
                if kind == "ready":
                    self.delay, self.heard = _FIRST_DELAY, time.monotonic()
                    _log.info("worker {pid} is ready", pid=self.pid)
                if isinstance(value, SessionStarted):
                    self._open[value.session] = value.client
                elif isinstance(value, SessionEnded):
                    self._open.pop(value.session, None)
                self.supervisor.hear(self.pid, kind, value)

    def processEnded(self, reason: Failure) -> None:
        supervisor = self.supervisor
        for session, client in self._open.items():
            ended = SessionEnded(
                session=session,
                client=client,
                time=supervisor.reactor.seconds(),
                reason="error",
                messages=0,
                choice="unknown",
                detail="its worker died",
            )
            supervisor.hear(self.pid, "event", ended)
        if self.heard and not isinstance(reason.value, ProcessDone):
            supervisor.hear(self.pid, "died", None)
        supervisor.hear(self.pid, "gone", None)
        supervisor.replace(self, reason)
        self.ended.callback(None)


class Supervisor(Service):
    """Keeps ``size`` copies of ``python -m module`` running. Each is first told ``settings()``."""

    def __init__(
        self,
        reactor: Any,
        port: Any,
        size: int,
        module: str,
        settings: Callable[[], object],
        hear: Callable[[int, str, Any], object],
        grace: float,
    ) -> None:
        port.stopReading()
        self.reactor = reactor
        self.hear = hear
        self._socket = port.socket
        self._size = size
        self._command = [sys.executable, "-m", module]
        self._settings = settings
        self.grace = grace
        self._workers: set[_Worker] = set()

    def startService(self) -> None:
        self.running = True
        for _ in range(self._size):
            self.reactor.callWhenRunning(self._spawn, _FIRST_DELAY)

    def _spawn(self, delay: float) -> None:
        if not self.running:
            return
        worker = _Worker(self, min(delay * 2, _LONGEST_DELAY))
        pipes = {0: "w", 1: "r", 2: "r", ORDERS: "w", NEWS: "r", SOCKET: self._socket.fileno()}
        environment = environment_without_token()
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
        try:
            self.reactor.spawnProcess(
                worker, sys.executable, self._command, environment, childFDs=pipes
            )
        except OSError as error:
            _log.error("cannot start a worker: {why}", why=error.strerror)
            self.reactor.callLater(worker.delay, self._spawn, worker.delay)
        else:
            self._workers.add(worker)
            worker.tell("start", self._settings())

    def replace(self, worker: _Worker, reason: Failure) -> None:
        self._workers.discard(worker)
        if self.running:
            how = reason.getErrorMessage().rpartition(": ")[2].rstrip(".")
            _log.error("worker {pid} died ({how}); replacing it", pid=worker.pid, how=how)
            self.reactor.callLater(worker.delay, self._spawn, worker.delay)

    @property
    def pids(self) -> list[int]:
        return [worker.pid for worker in self._workers]

    def answering(self) -> list[int]:
        """The workers that are ready, and not stuck."""
        since = time.monotonic() - _STUCK
        return [worker.pid for worker in self._workers if worker.heard and worker.heard > since]

    def tell_all(self, *order: object) -> None:
        for worker in self._workers:
            worker.tell(*order)

    def stopService(self) -> Deferred[None]:
        self.running = False
        # Not stopListening, which would shut the socket down under the workers.
        self._socket.close()
        return Deferred.fromCoroutine(self._stop())

    async def _stop(self) -> None:
        done = gatherResults([worker.ended for worker in self._workers], consumeErrors=True)
        self._signal_all("TERM")
        killer = self.reactor.callLater(self.grace + 3 * LAST_WORDS, self._signal_all, "KILL")
        await done
        if killer.active():
            killer.cancel()

    def _signal_all(self, name: str) -> None:
        for worker in self._workers:
            worker.signal(name)
