"""The reports that ``replay`` and ``run`` both make from a summary."""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from pstwisted.cli.saved import SavedReport
from pstwisted.cli.terminal import plural
from pstwisted.cli.violations import advised, heading
from pstwisted.daemon import flags
from pstwisted.errors import InputError, printable
from pstwisted.monitor.events import Event
from pstwisted.report.document import document
from pstwisted.report.files import STDOUT
from pstwisted.report.junit import Case, junit_xml
from pstwisted.report.summary import Summary
from pstwisted.textfiles import write_text

#: The flags that name a report's file.
FILES = ("junit", "html")

_CONFORMS = "the traffic keeps to the spec"


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reports").add_argument
    add("--coverage", action="store_true", help="list the branches that were never taken")
    add("--junit", metavar="FILE", help="write JUnit XML, a failure for each kind of violation")
    add("--html", metavar="FILE", help="write a report for people, as one self-contained page")


def prepare(settings: Namespace) -> None:
    """Make a bad path an error now, and see that no earlier report outlasts a run that dies."""
    given = vars(settings)
    inputs = (*map(given.get, ("spec", "routes", "helpers")), *given.get("traces", ()))
    paths = {flag: given[flag] for flag in FILES if given[flag]}
    for flag, path in paths.items():
        flags.protect_inputs(path, *inputs)
        for other in (*FILES, "events", "record", "state"):
            theirs = other != flag and given.get(other)
            if theirs and os.path.realpath(theirs) == os.path.realpath(path):
                raise InputError(f"--{flag} and --{other} both name {path}; give each its own file")
    for flag, path in paths.items():
        is_stream = path in (STDOUT, "/dev/stdout", "/dev/stderr") or (
            os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
        )
        if not is_stream:
            with suppress(OSError):  # Writing the file says what is wrong.
                Path(path).parent.mkdir(parents=True, exist_ok=True)
            write_text(path, _unfinished(flag, Path(settings.spec).name))


def _unfinished(flag: str, spec: str) -> str:
    words = "pstmonitor did not finish; see its log"
    if flag == "html":
        return document(f"{spec} - pstmonitor", [f"There is no report: {words}."])
    return junit_xml(spec, [Case(_CONFORMS, "error", "unfinished", words)])


def write(
    settings: Namespace, summary: Summary, saved: SavedReport | None, found: Iterable[str]
) -> None:
    """``found`` is the text about the kinds of violation, and about what was not judged."""
    output = [*closing(settings, summary)]
    if settings.junit:
        cases = [*_cases(summary, output)]
        write_text(settings.junit, junit_xml(summary.policy.spec.name, cases, output))
    if saved:
        write_text(settings.html, saved.html([*found, *output]))


def closing(settings: Namespace, summary: Summary) -> Iterator[str]:
    if settings.coverage:
        yield from coverage(summary)
    yield from totals(summary)


def coverage(summary: Summary) -> Iterator[str]:
    untaken, count = summary.untaken, len(summary.coverable)
    if not count:
        yield "coverage: the spec has no branches"
        return
    yield f"coverage: {count - len(untaken):,} of {plural(count, 'branch')} taken"
    for branch in untaken:
        action = f"{'!' if branch.state.sends else '?'}{branch}"
        action = "end" if branch is branch.state.leaving else action
        yield printable(f"  {branch.place}: never taken: {action} at {branch.state.name}")


def totals(summary: Summary) -> Iterator[str]:
    if summary.gaps:
        yield _incomplete(summary)
    yield (
        f"{plural(summary.conversations, 'conversation')}, {plural(summary.messages, 'message')}: "
        f"{plural(summary.findings.total, 'violation')}, {plural(summary.warnings, 'warning')}, "
        f"{plural(summary.retractions, 'retraction')}"
    )


def _incomplete(summary: Summary) -> str:
    return f"incomplete: {plural(summary.gaps, 'gap')}, which may hide a violation"


def _cases(summary: Summary, output: list[str]) -> Iterator[Case]:
    """One fails if and only if the run does. Names hold no counts, so they last between runs."""

    def seen(count: int, line: int, example: Event) -> str:
        where = f"{summary.place(line)}, " if summary.place else ""
        return f"{plural(count, 'time')}, first in {where}conversation {example.session}"

    findings, spec = summary.findings, summary.policy.spec
    if summary.error:
        yield Case(_CONFORMS, "error", "error", summary.error, output)
    elif not findings.total:
        yield Case(_CONFORMS, details=output)
    for finding, advice in advised(findings, summary.policy, summary.manager):
        example = finding.example
        details = [
            seen(finding.count, finding.line, example),
            f"after {', '.join(example.recent)}" if example.recent else "",
            f"to allow it, {advice}" if advice else "",
        ]
        message = example.describe()
        yield Case(heading(example), "failure", example.reason, message, details, example.place)
    if findings.unlisted:
        message = plural(findings.unlisted, "violation")
        yield Case("other kinds of violation", "failure", "violation", message)
    places = {(each.state.name, each.label): str(each.place) for each in spec.counted}
    for (choice, label), warned in summary.warned.items():
        yield Case(
            f"the rate of {label} at {choice}",
            "failure" if summary.strict else "passed",
            "warning",
            warned.example.describe(),
            [seen(warned.count, warned.line, warned.example)],
            places.get((choice, label), ""),
        )
    if summary.gaps:
        message = _incomplete(summary)
        yield Case("gaps in the traffic", "failure" if summary.strict else "passed", "gap", message)
