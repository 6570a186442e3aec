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
from pstwisted.report.destination import Destination
from pstwisted.report.files import STDOUT, Appender, Files
from pstwisted.report.gauges import Gauges
from pstwisted.report.health import Health
from pstwisted.report.log import EventLog
from pstwisted.report.outputs import Outputs
from pstwisted.report.transcripts import Transcriber
from pstwisted.report.webhook import Webhook
from pstwisted.report.webtoken import KEY, VARIABLE
from pstwisted.transport.addresses import is_loopback, listen, show_address

if TYPE_CHECKING:
    from pstwisted.report.access import Access
    from pstwisted.report.metrics import Metrics

_log = Logger(namespace="pstmonitor")
_SHORT_TOKEN = 16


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
        self._access: Access | None = None
        self._is_exposed = False
        self._add_files()
        factory.subscribe(EventLog(reactor, settings.quiet))
        if settings.webhook:
            webhook = Webhook(reactor, settings.webhook, self.dropped)
            factory.subscribe(webhook)
            self.parts.append(webhook)
            if Destination(settings.webhook).is_alertmanager:
                # Otherwise this monitor would go on firing what another has resolved.
                factory._pardons.echo = webhook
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
        from pstwisted.report.access import Access
        from pstwisted.report.answers import QuietSite
        from pstwisted.report.metrics import Metrics
        from pstwisted.report.web import Pages

        factory, now = self._factory, self._reactor.seconds
        access = self._access = Access(self._reactor, self._settings.web_token)
        about = about | {"can_pardon": bool(access.token)}
        board = self.board = Board(lambda: factory.policy, now, self.dropped, about)
        board.clients.enforces_bans = factory.enforcer.enforces_bans
        factory.subscribe(board)
        if about["workers"] == 1:
            gauges = Gauges(factory, now)
            board.refresh = lambda: board.readings.update({0: gauges.read()})
            board.ask_for = Transcriber(factory.bus, board.archive.keep).ask
        factory.subscribe(self.health)
        self.metrics = Metrics(board)
        pages = Pages(board, self.health, self.metrics.render, access, factory._pardons)
        site = QuietSite(pages.answer, self._reactor)
        host = listen(self._reactor, self._settings.web, site).getHost()
        pages.private = is_loopback(host)
        self._is_exposed = not pages.private
        self.page = f"http://{show_address(host)}/"
        self.cautions += self._token_cautions()

    def _token_cautions(self) -> list[str]:
        token = self._access.token if self._access else None
        if not self._is_exposed or (token and len(token.secret) >= _SHORT_TOKEN):
            return []
        if token:
            return [f"the token of {self.page} is short; use {_SHORT_TOKEN} characters or more"]
        return [
            f"{self.page} shows clients and their conversations to anyone who can reach it; "
            f"set {VARIABLE}, or {KEY} in the configuration file"
        ]

    def follow(self, settings: Namespace) -> None:
        """Use the token of settings that have been read again."""
        if not (self._access and self.board):
            return
        old, new = self._access.token, settings.web_token
        if (old and old.secret) == (new and new.secret):
            return
        self._access.token, self.board.about["can_pardon"] = new, bool(new)
        if new:
            _log.info("the page has a new token")
        else:
            _log.warn("the page has no token now, so it is open and read-only")
        for caution in self._token_cautions():
            _log.warn("{caution}", caution=caution)

    def announce(self) -> None:
        if self.page:
            _log.info("the live page is at {page}", page=self.page)
        log_remarks(self._factory)
        for caution in self.cautions:
            _log.warn("{caution}", caution=caution)

    def stopService(self) -> None:
        for output, count in (self.dropped + self._factory.bus.dropped).items():
            _log.warn("dropped from {output} in all: {count}", output=output, count=count)
