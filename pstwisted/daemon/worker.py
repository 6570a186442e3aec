"""One of the processes behind ``--workers``. It serves clients, and its parent does all writing."""

import os
import signal
import socket
from argparse import Namespace
from collections import Counter
from contextlib import suppress
from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IPushProducer
from twisted.internet.protocol import Protocol, connectionDone
from twisted.internet.stdio import StandardIO
from twisted.internet.task import LoopingCall
from twisted.logger import LogEvent, LogLevel, eventAsText, globalLogBeginner
from twisted.python.failure import Failure
from zope.interface import implementer

from pstwisted.daemon.assemble import Assembly
from pstwisted.daemon.memoryguard import MemoryGuard
from pstwisted.daemon.pipe import NEWS, ORDERS, SOCKET, Unpacker, pack
from pstwisted.daemon.service import InOrder, Listening
from pstwisted.errors import InputError
from pstwisted.language.compiler import compile_spec
from pstwisted.language.source import Source
from pstwisted.monitor.gaps import Gaps
from pstwisted.proxy.networks import Networks
from pstwisted.report.files import TRACE
from pstwisted.report.gauges import Gauges
from pstwisted.report.outputs import Outputs
from pstwisted.report.transcripts import Transcriber
from pstwisted.stats.store import StoreUnavailable
from pstwisted.transport.inherited import adopt
from pstwisted.transport.leantcp import accept_leanly
from pstwisted.transport.polling import collect_less_often, use_lean_polling

_DELAY = 0.05
_READING_INTERVAL = 0.4
_MAX_WAITING = 100_000


@implementer(IPushProducer)
class _Worker(Protocol, Service):
    """Takes orders from the parent, and sends it news in batches."""

    transport: Any

    def __init__(self, reactor: Any) -> None:
        self._reactor = reactor
        self._unpacker = Unpacker()
        self._news: list[tuple[str, object]] = []
        self._paused = False
        self._dropped: Counter[str] = Counter()
        self._gaps: dict[str, Gaps] = {}
        self._gauges: Gauges | None = None
        self._transcriber: Transcriber | None = None
        self._listening: Listening | None = None
        self._closed: Deferred[None] = Deferred()

    def connectionMade(self) -> None:
        self.transport.registerProducer(self, True)

    def dataReceived(self, data: bytes) -> None:
        for order, value in self._unpacker.feed(data):
            try:
                if order == "start":
                    self._start(*value)
                elif order == "certificate" and self._assembly.certificate:
                    self._assembly.certificate.load(*value)
                elif order == "reload" and self._listening:
                    settings, source, exempt = value
                    self._assembly.reload(compile_spec(source, settings.max_nesting), settings)
                    self._assembly.factory.enforcer.exempt(exempt, lifts=False)
                    self._listening.grace = settings.grace
                elif order == "transcript" and self._transcriber:
                    self._transcriber.ask(value[1])
                    self._answer(value[0], None)
                elif order == "held" and self._listening:
                    self._answer(value[0], self._assembly.factory._pardons.held(value[1]))
                elif order == "pardoned" and self._listening:
                    Deferred.fromCoroutine(self._follow_pardon(*value))
                elif order == "confirm":
                    self.tell("log", ("info", "has followed SIGHUP"))
            except InputError as error:
                self.tell("log", ("error", str(error)))
                if order == "start":
                    self.stopService()

    def _start(self, settings: Namespace, source: Source, exempt: Networks) -> None:
        reactor = self._reactor
        os.chdir(settings.directory)
        spec = compile_spec(source, settings.max_nesting)
        self._assembly = Assembly(settings, spec, reactor, exempt=exempt)
        factory = self._assembly.factory
        self._dropped = factory.bus.dropped
        MemoryGuard(reactor, factory.budget)
        factory.subscribe(lambda event: self.tell("event", event))
        Outputs(self._append, None, settings.record, settings.csv).listen_to(factory.bus)
        if settings.web:
            self._gauges = Gauges(factory, reactor.seconds)
            self._transcriber = Transcriber(
                factory.bus, lambda *kept: self.tell("transcript", kept)
            )
            LoopingCall(self._read).start(_READING_INTERVAL)
        with socket.socket(fileno=SOCKET) as shared:
            port = adopt(reactor, shared, factory)
        accept_leanly(reactor, port)
        self._listening = Listening(reactor, port, factory, settings.grace)
        service = InOrder(reactor, [self, *self._assembly.services, self._listening])
        service.startService()
        reactor.addSystemEventTrigger("before", "shutdown", service.stopService)
        self.tell("ready", None)

    async def _follow_pardon(self, number: int, who: str) -> None:
        pardons = self._assembly.factory._pardons
        if self._assembly.settings.redis:
            with suppress(StoreUnavailable):  # It will hear of the pardon when Redis is back.
                await self._assembly.factory.enforcer.store.refresh([who])
        else:
            pardons.clear_conversations(who)
        self._read()
        self._answer(number, None)

    def _answer(self, number: int, answer: object) -> None:
        self.tell("answer", (number, answer))
        self._flush()

    def _append(self, kind: str, path: str, line: str, header: str = "") -> None:
        if kind == TRACE and len(self._news) >= _MAX_WAITING:
            self._gaps.setdefault(path, Gaps()).add(line)
        self.tell("line", (kind, path, line, header), kind)

    def _read(self) -> None:
        if self._gauges and not self._paused:
            self.tell("reading", self._gauges.read())

    def log(self, event: LogEvent) -> None:
        level = event.get("log_level", LogLevel.info)
        if level >= LogLevel.warn or event.get("log_namespace") == "pstmonitor":
            text = eventAsText(event, includeTimestamp=False, includeSystem=False)
            self.tell("log", (level.name, text))

    def tell(self, kind: str, value: object, output: str = "events") -> None:
        if len(self._news) >= _MAX_WAITING:
            self._dropped[output] += 1
            return
        if not self._news:
            self._reactor.callLater(_DELAY, self._flush)
        self._news.append((kind, value))

    def _flush(self) -> None:
        if self._news and not self._paused:
            news, self._news = self._news, []
            for path, gaps in self._gaps.items():
                news += [("line", (TRACE, path, marks, "")) for marks in gaps.marks()]
            self.transport.write(pack(news))

    def pauseProducing(self) -> None:
        self._paused = True

    def resumeProducing(self) -> None:
        self._paused = False
        self._flush()

    def stopProducing(self) -> None:
        self._paused = True

    def stopService(self) -> Deferred[None]:
        if not self._closed.called:
            self._read()
            self.resumeProducing()
            self.transport.unregisterProducer()
            self.transport.loseConnection()
        return self._closed

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        """The parent has gone, or this worker has said its last. Either way it is over."""
        self._closed.callback(None)
        if self._listening:
            self._listening.grace = 0
            self._assembly.factory.close_all()
        os.kill(os.getpid(), signal.SIGTERM)


def main() -> None:
    from twisted.internet import reactor as installed

    reactor: Any = installed
    # A terminal signals the whole group. The parent decides what follows.
    for number in (signal.SIGINT, signal.SIGHUP, signal.SIGUSR1):
        signal.signal(number, lambda *_: None)
    worker = _Worker(reactor)
    globalLogBeginner.beginLoggingTo([worker.log], redirectStandardIO=False)  # type: ignore
    StandardIO(worker, ORDERS, NEWS, reactor)  # type: ignore[call-arg]
    use_lean_polling(reactor)
    collect_less_often()
    reactor.run()


if __name__ == "__main__":
    main()
