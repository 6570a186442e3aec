"""``pstmonitor replay``."""

import math
import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain

from pstwisted.cli import reports, traffic
from pstwisted.cli.saved import SavedReport
from pstwisted.cli.terminal import clear_progress, note, wait_for
from pstwisted.cli.violations import grouped
from pstwisted.conversation.settings import ON_VIOLATION
from pstwisted.daemon import flags
from pstwisted.errors import InputError, printable
from pstwisted.language.automaton import Spec
from pstwisted.managers.registry import PROTOCOLS, ManagerClass, infer_role
from pstwisted.monitor.bus import Bus
from pstwisted.monitor.events import BranchEvent, Event, Violation
from pstwisted.monitor.policy import Judging, Policy
from pstwisted.report.files import STDOUT, Files
from pstwisted.report.outputs import Outputs
from pstwisted.report.summary import Summary
from pstwisted.textfiles import MAX_LINE
from pstwisted.traffic.capture.playback import Playback
from pstwisted.traffic.replay import Replay
from pstwisted.traffic.series import last_lines
from pstwisted.traffic.trace import Record, first_message

#: It passes on the records of a trace.
_Watch = Callable[[Iterable[Record]], Iterable[Record]]


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("spec", metavar="SPEC")
    traffic.add_files(parser)
    add("--strict", action="store_true", help="exit with 1 on a warning or a gap too")
    add("--all", action="store_true", help="print every violation, as is done for a pipe")
    add("--events", metavar="FILE", help="append the events as JSON Lines; - is standard output")
    add("--record", metavar="FILE", help="append a capture's messages to this trace")
    add("--csv", metavar="DIR", help="append estimates and bounds, a file for each label")
    reports.add_flags(parser)
    add = flags.add_judging(parser).add_argument
    add("--on-violation", choices=ON_VIOLATION, help="refuse: go on after each violation")
    flags.add_max_violations(add)
    traffic.add_flags(parser)


def run(settings: Namespace) -> int:
    reports.prepare(settings)
    if settings.on_violation == "refuse":
        settings.max_violations = math.inf
    spec = flags.read_spec(settings.spec, settings)
    managers = flags.managers(settings, spec)
    for output in (settings.events, settings.record):
        flags.protect_inputs(output, *settings.traces, settings.spec)
    is_taken = STDOUT in (settings.events, settings.record, settings.junit, settings.html)
    report = sys.stderr if is_taken else sys.stdout

    def say(line: str) -> None:
        clear_progress()
        try:
            print(line, file=report, flush=source.is_pipe)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), report.fileno())

    def show(event: Event) -> None:
        if isinstance(event, BranchEvent) or (shows_all and isinstance(event, Violation)):
            say(line := f"{source.place(judged.line)}: {event}")
            if saved:
                saved.add_line(line)

    with traffic.opened(settings) as source:
        shows_all = settings.all or source.is_pipe
        judged, start = _prepare(settings, spec, managers, source)
        summary = Summary(
            judged.policy, managers[0], source.place, lambda: judged.line, settings.strict
        )
        saved = SavedReport(summary, judged.bus, source.path) if settings.html else None
        findings = summary.findings
        judged.on_unjudged = findings.follow
        with _writing(settings, judged.bus):
            judged.bus.observers += [summary.observe, show]
            start(saved.timing if saved else iter)
    unchecked = [*_unchecked(judged)] if isinstance(judged, Replay) else []
    for line in unchecked:
        note(line)
    kinds = grouped(findings, judged.policy, managers[0], None if shows_all else source.path)
    found = [*map(source.placed, kinds), *source.omissions()]
    summary.omissions = [*source.losses.noted, *source.unjudged(), *unchecked]
    summary.remarks = source.remarks()
    # Recorded traffic can have messages that follow their conversation's end.
    summary.conversations, summary.messages = judged.conversations, judged.messages
    summary.gaps += source.losses.count
    for line in chain(found, reports.closing(settings, summary)):
        say(line)
    reports.write(settings, summary, saved, chain(source.losses.noted, unchecked, found))
    return int(summary.has_failed)


def _unchecked(replay: Replay) -> Iterator[str]:
    if count := replay.unverified:
        yield f"assertions left unchecked, since the trace lacks their values: {count}"
    if count := replay.untimed:
        yield f"time limits could not be checked for messages with no time: {count}"
    if count := replay.regrouping.lacking:
        yield f"messages judged alone, since their records lack the key's payload: {count}"


def _prepare(
    settings: Namespace, spec: Spec, managers: tuple[ManagerClass, ...], source: traffic.Traffic
) -> tuple[Replay | Playback, Callable[[_Watch], object]]:
    """What judges the traffic, and the function that makes it do so."""
    if not source.is_trace:
        role: Judging = {"role": infer_role(spec, *managers) or "client"}
        playback = source.playback(Policy(spec, **(role | flags.judging(settings))), managers)
        return playback, lambda _: source.play(playback)
    if settings.record:
        raise InputError(f"{source.path} is a trace already; --record is for a capture or HAR file")
    first, records = first_message(source.records(managers[0]))
    replay = Replay(
        spec,
        managers[0],
        flags.judging(settings),
        first,
        max_violations=settings.max_violations,
        limits=flags.limits(settings),
        path=source.path,
    )
    if first is None:
        raise InputError(f"{source.path}: it holds no messages, so nothing was judged")
    replay.cut = source.losses.sessions
    # A pool would seem never to leave, if its conversations all stopped with the trace.
    if replay.policy.scope != "session" and any(b is b.state.leaving for b in spec.checked):
        replay.last_lines = last_lines(settings.traces, settings.max_line or MAX_LINE)
    if (key := first.fields.get("key")) and not (replay.policy.key or "over" in first.fields):
        note(f"{source.path} was recorded by {printable(key[:80])}, and is judged by that key")
    recorded, name = first.fields.get("protocol"), managers[0].protocol_name
    if recorded in PROTOCOLS and name and recorded != name:
        note(
            f"{source.path} was recorded as {recorded}, but a monitor would read {spec.name} as "
            f"{name}; add the directive: protocol {recorded}"
        )
    return replay, lambda watch: wait_for(replay.run(watch(records)))


@contextmanager
def _writing(settings: Namespace, bus: Bus) -> Iterator[None]:
    files, failures = Files(), []

    def append(kind: str, path: str, line: str, header: str = "") -> None:
        if error := files.write(kind, path, line, header)[1]:
            failures.append((path, error))
            del failures[1:]

    outputs = Outputs(append, settings.events, settings.record, settings.csv)
    outputs.prepare(files)
    outputs.listen_to(bus)
    try:
        yield
    finally:
        files.close()
    for path, error in failures:
        if not isinstance(error, BrokenPipeError):
            raise InputError(f"{path}: cannot write it: {error.strerror}")
