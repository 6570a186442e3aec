"""``pstmonitor run``: the monitor between its own standard input and output and a command's."""

import math
import os
import sys
from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

from twisted.logger import LogEvent, Logger, LogLevel, eventAsText, globalLogBeginner

from pstwisted.cli import reports
from pstwisted.cli.saved import SavedReport
from pstwisted.cli.terminal import wait_for
from pstwisted.cli.violations import grouped
from pstwisted.daemon import flags, serveflags
from pstwisted.daemon.assemble import Assembly
from pstwisted.daemon.child import GRACE, Child
from pstwisted.daemon.reporting import Reporting
from pstwisted.daemon.service import InOrder, OnStop
from pstwisted.errors import InputError
from pstwisted.monitor.bus import Bus
from pstwisted.monitor.events import BranchEvent, Event, Violation
from pstwisted.report.files import STDOUT
from pstwisted.report.logfile import LogOutput
from pstwisted.report.summary import Summary
from pstwisted.transport.pipes import PipeTransport

_log = Logger(namespace="pstmonitor")


def add_flags(parser: ArgumentParser) -> None:
    parser.usage = "pstmonitor run SPEC [flags] -- COMMAND..."
    parser.add_argument(
        "spec", metavar="SPEC", nargs="?", help="left out, with --record, to learn one"
    )
    serveflags.add_conversation_flags(parser)
    reports.add_flags(parser)
    parser.set_defaults(**vars(serveflags.parser().parse_args([])))


def _log_line(log: LogOutput, event: LogEvent) -> None:
    if (
        event.get("log_level", LogLevel.info) >= LogLevel.warn
        or event.get("log_namespace") == "pstmonitor"
    ):
        text = eventAsText(event, includeTimestamp=False, includeSystem=False)
        log.write(f"pstmonitor: {text}\n")
        log.flush()


def _explain(event: Event) -> None:
    if isinstance(event, Violation) and (event.party, event.reason) == ("server", "framing"):
        _log.warn(
            "the command wrote text that is not the protocol to its standard output; "
            "it should write such text to standard error"
        )


def _saved(summary: Summary, bus: Bus, command: str) -> SavedReport:
    """The command's arguments are left out, since they may hold credentials."""
    saved = SavedReport(summary, bus, command)

    def show(event: Event) -> None:
        if isinstance(event, BranchEvent | Violation):
            saved.add_line(str(event))

    bus.observers.append(show)
    return saved


async def _monitor(settings: Namespace, reactor: Any) -> int:
    child = Child(reactor)
    assembly = Assembly(settings, flags.spec_or_none(settings), reactor, child)
    factory, about = assembly.factory, {"listening": "stdio", "upstream": settings.command[0]}
    log = LogOutput(reactor, 2)
    reporting = Reporting(settings, reactor, factory, {**about, "workers": 1}, log.dropped)
    factory.subscribe(_explain)
    summary = Summary(factory.policy, factory.managers[0])
    factory.subscribe(summary.observe)
    saved = _saved(summary, factory.bus, settings.command[0]) if settings.html else None
    parts = [OnStop(log.finish), *reporting.parts, *assembly.services]
    if settings.state:
        parts.append(assembly.keep_state())
    child.start(settings.command)
    # Nothing else in this process, a helper's print included, can now reach standard output.
    reading, writing = os.dup(0), os.dup(1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    globalLogBeginner.beginLoggingTo([partial(_log_line, log)], redirectStandardIO=False)  # type: ignore
    service = InOrder(reactor, parts, reporting.announce)
    service.startService()
    starting = factory.next_conversation()
    PipeTransport(reactor, factory.buildProtocol(None), reading, writing, needs_reader=True)
    conversation, is_cut = await starting, False

    def give_up() -> None:
        nonlocal is_cut
        if factory.conversations:
            is_cut = True
            _log.warn("the rest of the command's output has not been read, and is dropped")
            factory.close_all()
            conversation.client.abort()

    child.interrupted.addCallback(lambda _: reactor.callLater(GRACE, give_up))
    outcome = await conversation.outcome()
    is_orderly = is_cut or outcome.reason in ("completed", "client_closed", "server_closed")
    if not is_orderly:
        child.terminate()
    await factory.when_idle()
    status = await child.exited
    if not (is_orderly or outcome.violation):
        summary.error = f"the conversation broke off ({outcome.reason})"
    elif is_cut:
        summary.error = "the rest of the command's output was dropped"
    elif status and not outcome.violation:
        summary.error = f"the command's exit status was {status}"
    for line in reports.coverage(summary) if settings.coverage else ():
        _log.info("{line}", line=line)
    try:
        reports.write(
            settings,
            summary,
            saved,
            grouped(summary.findings, summary.policy, summary.manager, None),
        )
    finally:
        await service.stopService()
    return 1 if outcome.violation or not is_orderly else status or int(is_cut)


def run(settings: Namespace) -> int:
    from twisted.internet import reactor

    if not settings.command:
        raise InputError(
            "give the command after --, as in: pstmonitor run mcp.pst -- python server.py"
        )
    if not (settings.spec or settings.record):
        raise InputError("give a spec before --, or --record FILE to learn one from traffic")
    if STDOUT in (settings.events, settings.record):
        raise InputError("standard output carries the protocol; give --events and --record a file")
    for flag in reports.FILES:
        if getattr(settings, flag) in (STDOUT, "/dev/stdout"):
            raise InputError(f"standard output carries the protocol; give --{flag} a file")
    if not settings.spec and (settings.junit or settings.html or settings.coverage):
        raise InputError("--coverage, --junit and --html need a spec; give one before --")
    for name, stream in (("input", sys.stdin), ("output", sys.stdout)):
        if stream is None:
            raise InputError(f"standard {name} is closed, and it carries the protocol")
    reports.prepare(settings)
    serveflags.check(settings)
    # A command takes as long as it takes, unless the flags say otherwise.
    settings.idle_timeout = settings.idle_timeout or math.inf
    settings.linger = settings.linger or math.inf
    settings.quiet, settings.over = True, settings.over or "none"
    return wait_for(_monitor(settings, reactor), handles_signals=False)
