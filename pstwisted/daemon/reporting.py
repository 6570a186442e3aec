"""Where a running monitor's events go: the log, files, the webhook and the page."""

from __future__ import annotations

import os
from argparse import Namespace
from collections import Counter
from typing import TYPE_CHECKING, Any

from twisted.application.service import Service
from twisted.logger import Logger

from pstwisted.analysis.traps import find_traps
from pstwisted.proxy.factory import MonitorFactory
from pstwisted.report.board import Board
from pstwisted.report.files import STDOUT, Appender, Files
from pstwisted.report.gauges import Gauges
from pstwisted.report.health import Health
from pstwisted.report.log import EventLog
from pstwisted.report.outputs import Outputs
from pstwisted.report.transcripts import Transcriber
from pstwisted.report.webhook import Webhook
from pstwisted.transport.addresses import is_loopback, listen, show_address

if TYPE_CHECKING:
    from pstwisted.report.metrics import Metrics

_log = Logger(namespace="pstmonitor")


def log_remarks(factory: MonitorFactory) -> None:
    """What ``check`` would say of the spec in force."""
    spec, role = factory.policy.spec, factory.policy.role
    traps = find_traps(spec, role, factory.managers[0], factory._options.get("conversation"))
    for remark in (*spec.notes, *traps):
        _log.warn("{remark}", remark=remark)


class Reporting(Service):
    """It stops last of its ``parts``, and then says what the outputs have dropped."""

    def __init__(
        self,
        settings: Namespace,
        reactor: Any,
        factory: MonitorFactory,
        about: dict[str, Any],
        dropped: Counter[str],
    ) -> None:
        self._settings, self._reactor, self._factory = settings, reactor, factory
        self.dropped = dropped
        self.health = Health(reactor)
        self.metrics: Metrics | None = None
        self.parts: list[Service] = [self]
        self.cautions: list[str] = []
        self.board: Board | None = None
        self.page: str | None = None
        self._add_files()
        factory.subscribe(EventLog(reactor, settings.quiet))
        if settings.webhook:
            webhook = Webhook(reactor, settings.webhook, self.dropped)
            factory.subscribe(webhook)
            self.parts.append(webhook)
        if settings.web:
            self._add_web(about)

    def _add_files(self) -> None:
        settings, stdout = self._settings, 1
        if STDOUT in (settings.events, settings.record):
            # The records get standard output to themselves, and the log goes to standard error.
            stdout = os.dup(1)
            os.dup2(2, 1)
        files = Files(stdout)
        self.appender = Appender(self._reactor, files, self.dropped)
        outputs = Outputs(self.appender.append, settings.events, settings.record, settings.csv)
        outputs.prepare(files)
        outputs.listen_to(self._factory.bus)
        self.parts.append(self.appender)

    def _add_web(self, about: dict[str, Any]) -> None:
        from pstwisted.report.metrics import Metrics
        from pstwisted.report.web import Pages, QuietSite

        factory, now = self._factory, self._reactor.seconds
        board = self.board = Board(lambda: factory.policy, now, self.dropped, about)
        factory.subscribe(board)
        if about["workers"] == 1:
            gauges = Gauges(factory, now)
            board.refresh = lambda: board.readings.update({0: gauges.read()})
            board.ask_for = Transcriber(factory.bus, board.archive.keep).ask
        factory.subscribe(self.health)
        self.metrics = Metrics(board)
        pages = Pages(board, self.health, self.metrics.render)
        host = listen(self._reactor, self._settings.web, QuietSite(pages, self._reactor)).getHost()
        pages.private = is_loopback(host)
        self.page = f"http://{show_address(host)}/"
        if not pages.private:
            self.cautions.append(f"{self.page} shows client addresses and asks for no password")

    def announce(self) -> None:
        if self.page:
            _log.info("the live page is at {page}", page=self.page)
        log_remarks(self._factory)
        for caution in self.cautions:
            _log.warn("{caution}", caution=caution)

    def stopService(self) -> None:
        for output, count in (self.dropped + self._factory.bus.dropped).items():
            _log.warn("dropped from {output} in all: {count}", output=output, count=count)
