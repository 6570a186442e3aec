"""Saying what traffic did that a spec forbids: each kind of violation once."""

from collections.abc import Iterator

from pstwisted.cli.terminal import plural
from pstwisted.errors import printable
from pstwisted.learning.amend import Amender
from pstwisted.managers.registry import ManagerClass
from pstwisted.monitor.policy import Policy
from pstwisted.traffic.findings import Findings


def grouped(
    findings: Findings, policy: Policy, manager: ManagerClass, path: str | None
) -> Iterator[str]:
    """Lines of text. With the traffic's ``path``, each kind has an example."""
    if not findings.total:
        return
    amender = Amender(policy.spec, policy.role, manager)
    for finding in findings.kinds():
        example = finding.example
        what = f"the {example.party} sent {example.got or 'bytes'} at {example.choice}"
        yield f"{plural(finding.count, 'time')}: {what} ({example.reason})"
        if path:
            yield f"  {path}:{finding.line}: {example}"
        if advice := amender.advice(finding):
            yield f"  to allow it, {printable(advice)}"
    if findings.unlisted:
        yield f"{plural(findings.unlisted, 'time')}: other kinds of violation"
