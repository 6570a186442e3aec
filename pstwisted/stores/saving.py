"""A service that saves on a schedule and on stopping, one save at a time."""

from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred, DeferredLock
from twisted.internet.task import LoopingCall


class SavingService(Service):
    def __init__(self, reactor: Any, interval: float) -> None:
        self._reactor, self._interval = reactor, interval
        self._lock = DeferredLock()
        self._loop = LoopingCall(self.save)
        self._loop.clock = reactor

    def startService(self) -> None:
        self._loop.start(self._interval, now=False)

    def stopService(self) -> Deferred[None]:
        if self._loop.running:
            self._loop.stop()
        return self.save()

    def save(self) -> Deferred[None]:
        return self._lock.run(self._save)

    async def _save(self) -> None:
        raise NotImplementedError
