"""Saying what traffic did that a spec forbids: each kind of violation once."""

from collections.abc import Iterator

from pstwisted.cli.terminal import plural
from pstwisted.errors import printable
from pstwisted.learning.amend import Amender
from pstwisted.managers.registry import ManagerClass
from pstwisted.monitor.events import Violation
from pstwisted.monitor.policy import Policy
from pstwisted.traffic.findings import Finding, Findings


def heading(example: Violation) -> str:
    """What the violations of one kind have in common."""
    unsent = {"time": "was late", "unfinished": "left"}.get(example.reason, "sent bytes")
    did = f"sent {example.got}" if example.got else unsent
    return printable(f"the {example.party} {did} at {example.choice} ({example.reason})")


def advised(
    findings: Findings, policy: Policy, manager: ManagerClass
) -> Iterator[tuple[Finding, str | None]]:
    """Each kind, with the change to the spec's definitions that would allow it."""
    can_amend = findings.total and policy.spec.states
    amender = Amender(policy.spec, policy.role, manager) if can_amend else None
    for finding in findings.kinds():
        yield finding, amender.advice(finding) if amender else None


def grouped(
    findings: Findings, policy: Policy, manager: ManagerClass, path: str | None
) -> Iterator[str]:
    """Lines of text. With the traffic's ``path``, each kind has an example."""
    for finding, advice in advised(findings, policy, manager):
        yield f"{plural(finding.count, 'time')}: {heading(finding.example)}"
        if path:
            yield f"  {path}:{finding.line}: {finding.example}"
        if advice:
            yield f"  to allow it, {printable(advice)}"
    if findings.unlisted:
        yield f"{plural(findings.unlisted, 'time')}: other kinds of violation"
