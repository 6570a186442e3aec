"""The running monitor: its port, its outputs, its page and its workers.

Everything that can fail is done when a `Deployment` is made, which is before any daemonizing.
"""

from argparse import Namespace
from collections import Counter
from contextlib import suppress
from functools import partial
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater
from twisted.logger import Logger, LogLevel

from pstwisted.daemon import flags
from pstwisted.daemon.assemble import Assembly, protocol_hint
from pstwisted.daemon.expiry import ExpiryWatch
from pstwisted.daemon.memoryguard import MemoryGuard
from pstwisted.daemon.questions import Questions
from pstwisted.daemon.reloading import Reloader
from pstwisted.daemon.reporting import Reporting
from pstwisted.daemon.service import InOrder, Listening, OnStop
from pstwisted.daemon.supervisor import Supervisor
from pstwisted.errors import InputError
from pstwisted.monitor.gaps import gap_mark
from pstwisted.report.files import TRACE
from pstwisted.report.logfile import LogOutput
from pstwisted.transport.addresses import host_and_port, is_loopback, listen, show_address
from pstwisted.transport.leantcp import accept_leanly
from pstwisted.transport.polling import collect_less_often, use_lean_polling
from pstwisted.transport.systemd import notify

_log = Logger(namespace="pstmonitor")


class Deployment:
    def __init__(self, settings: Namespace, reactor: Any, log: LogOutput | None = None) -> None:
        self._reactor = reactor
        self._supervisor: Supervisor | None = None
        self._assembly = Assembly(settings, flags.spec_or_none(settings), reactor)
        # With workers, this factory serves nobody, and only hears of their events.
        self.factory = self._assembly.factory
        self.port: Any = listen(reactor, settings.port, self.factory)
        self.address = show_address(self.port.getHost())
        cautions = self._check_address()
        upstream = self._assembly.upstream.partition(" (")[0]
        about = {"listening": self.address, "upstream": upstream, "workers": settings.workers}
        dropped = log.dropped if log else Counter()
        self._reporting = Reporting(settings, reactor, self.factory, about, dropped)
        self._reporting.cautions += cautions
        self._parts, self.page = self._reporting.parts, self._reporting.page
        self._log_output = log
        self._reloader = Reloader(self._assembly)
        if log:
            self._parts.insert(0, OnStop(log.finish))
        self._add_serving()
        self._add_watching()
        self._raise_descriptor_limit()
        accept_leanly(reactor, self.port)
        use_lean_polling(reactor)
        MemoryGuard(reactor, self.factory.budget)
        collect_less_often()
        signals = {"SIGHUP": self._hang_up, "SIGUSR1": self._rotate}
        self.service = InOrder(reactor, self._parts, self._announce, signals)

    @property
    def _settings(self) -> Namespace:
        return self._assembly.settings

    def _check_address(self) -> list[str]:
        """Refuse an address that cannot be right. The result is what to caution against."""
        settings, host, cautions = self._settings, self.port.getHost(), []
        if not (is_loopback(host) or settings.upstream):
            raise InputError(
                f"the embedded server runs on loopback only, not on {self.address}; "
                "give a bare --port, or --upstream HOST:PORT"
            )
        upstream = host_and_port(settings.upstream or "")
        if upstream and upstream[1] == getattr(host, "port", None):
            local = upstream[0] in ("localhost", "127.0.0.1", "::1")
            if upstream[0] == host.host or (local and host.host in ("127.0.0.1", "0.0.0.0", "::")):
                raise InputError(f"--upstream {settings.upstream} is the monitor's own port")
        risk = self.factory.managers[1]._traits.risk_of_local_clients
        if risk and not (is_loopback(host) or settings.send_proxy or settings.send_proxy_v2):
            cautions.append(
                f"the mail server sees every client as coming from this machine, which can {risk}; "
                "use --send-proxy or --send-proxy-v2 (see docs/operating.md)"
            )
        spec = self.factory.policy.spec
        if hint := protocol_hint(spec, settings):
            cautions.append(f"{spec.name} is being read with the line protocol{hint}")
        return cautions

    def _add_serving(self) -> None:
        settings, reactor = self._settings, self._reactor
        if settings.workers > 1:
            self._supervisor = Supervisor(
                reactor,
                self.port,
                settings.workers,
                "pstwisted.daemon.worker",
                self._reloader.in_force,
                self._hear,
                settings.grace,
            )
            # This process follows Redis too, for the page, and to lift bans.
            self._parts += [*self._assembly.services, self._supervisor]
            self._serving: Supervisor | Listening = self._supervisor
            self._reloader.tell_workers = self._supervisor.tell_all
            self._questions = Questions(
                reactor, self._supervisor.answering, self._supervisor.tell_all
            )
            self.factory._pardons.ask_workers = self._questions.ask
            if self._reporting.board:
                self._reporting.board.ask_for = partial(self._questions.ask, "transcript")
            return
        if settings.state:
            self._parts.append(self._assembly.keep_state())
            self._reporting.cautions += self._assembly.remarks
        self._parts += self._assembly.services
        self._serving = Listening(reactor, self.port, self.factory, settings.grace)
        self._parts.append(self._serving)

    def _add_watching(self) -> None:
        health, metrics = self._reporting.health, self._reporting.metrics
        health.upstream, health.why_not_accepting = self._assembly.endpoint, self._why_not_accepting
        if metrics and (supervisor := self._supervisor):
            metrics.workers = lambda: supervisor.pids
        if certificate := self._assembly.certificate:
            watch = ExpiryWatch(self._reactor, certificate)
            self._reloader.on_certificate = watch.look
            self._parts.insert(1, watch)
            if metrics:
                metrics.expiry = lambda: certificate.valid_until
        self._parts.append(OnStop(self._drain))

    def _why_not_accepting(self) -> str | None:
        loads, board = [len(self.factory.conversations)], self._reporting.board
        if self._supervisor and board:
            readings = (board.readings.get(pid) for pid in self._supervisor.answering())
            loads = [reading.open if reading else 0 for reading in readings]
        if not loads:
            return "no worker is answering"
        is_full = min(loads) >= flags.limits(self._settings).max_connections
        return "--max-connections is reached" if is_full else None

    def _drain(self) -> Deferred[None] | None:
        """Fail the health check while still accepting, so that a balancer has time to notice."""
        self._reporting.health.is_stopping = True
        notify("STOPPING=1")
        if not (seconds := self._settings.drain):
            return None
        _log.info("failing /healthz, and accepting for {seconds:g} s more", seconds=seconds)
        return deferLater(self._reactor, seconds)

    def _hear(self, worker: int, kind: str, value: Any) -> None:
        if kind == "event":
            self.factory.bus.emit(value)
        elif kind == "ready":
            notify("READY=1")
        elif kind == "answer":
            self._questions.hear(worker, *value)
        elif kind == "line":
            self._reporting.appender.append(*value)
        elif kind == "died" and self._settings.record:
            # Its last batch may have held whole conversations.
            self._reporting.appender.append(TRACE, self._settings.record, gap_mark(None))
        elif kind == "log":
            level = LogLevel.lookupByName(value[0])
            _log.emit(level, "worker {pid}: {text}", pid=worker, text=value[1])
        elif kind == "reading" and self._reporting.board:
            self._reporting.board.readings[worker] = value
        elif kind == "transcript" and self._reporting.board:
            self._reporting.board.archive.keep(*value)
        elif kind == "gone" and self._reporting.board:
            self._reporting.board.retire(worker)

    def _raise_descriptor_limit(self) -> None:
        with suppress(ImportError, ValueError, OSError):
            import resource

            most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 1 << 20), most))

    def _announce(self) -> None:
        settings, policy = self._settings, self.factory.policy
        doing = f"checking {policy.spec.name} ({policy.method.name}, scope {policy.scope})"
        _log.info(
            "{doing} on {address}{reach}, in front of {upstream}",
            doing=doing if settings.spec else "recording, with no spec,",
            address=self.address,
            reach=" (loopback only)" if is_loopback(self.port.getHost()) else "",
            upstream=self._assembly.upstream,
        )
        self._reporting.announce()
        if not self._supervisor:
            notify("READY=1")

    def _hang_up(self) -> None:
        if self._log_output:
            self._log_output.reopen()
        self._reporting.appender.reopen()
        self._reloader.reload()
        self._reporting.follow(self._settings)
        self._serving.grace = self._settings.grace
        self._reloader.tell_workers("confirm", None)

    def _rotate(self) -> None:
        """As twistd does on SIGUSR1."""
        if self._log_output:
            self._log_output.rotate()
