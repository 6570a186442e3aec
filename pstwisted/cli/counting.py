"""Following recorded traffic through a spec, for ``learn`` and ``analyze``."""

from argparse import Namespace
from collections.abc import Container, Iterable, Sequence

from pstwisted.cli.terminal import wait_for
from pstwisted.cli.traffic import Traffic
from pstwisted.daemon import flags
from pstwisted.errors import InputError
from pstwisted.language.automaton import Spec
from pstwisted.managers.registry import ManagerClass
from pstwisted.monitor.policy import Judging
from pstwisted.traffic.findings import Findings
from pstwisted.traffic.replay import Replay, counting_policy
from pstwisted.traffic.trace import Record, first_message


class Count:
    """``replay`` has the counts, and ``findings`` what the spec forbids."""

    def __init__(
        self,
        settings: Namespace,
        spec: Spec,
        managers: Sequence[ManagerClass],
        first: Record | None,
    ) -> None:
        self.spec, self.managers = spec, managers
        self.replay: Replay = Replay(
            spec,
            self.managers[0],
            flags.judging(settings),
            first,
            counting=True,
            limits=flags.limits(settings),
            path=settings.trace,
        )
        self.findings = Findings(lambda: self.replay.line)
        self.replay.bus.observers.append(self.findings.observe)
        self.replay.on_unjudged = self.findings.follow

    def require_some(self, path: str) -> None:
        if not self.spec.states and self.spec.directives.allows_others:
            raise InputError(f"{self.spec.name} has no definitions, so it has no branch to count")
        if not any(self.replay.policy.totals):
            raise InputError(f"{path}: none of its messages fits {self.spec.name}")


def count_records(
    settings: Namespace,
    spec: Spec,
    managers: Sequence[ManagerClass],
    records: Iterable[Record],
    cut: Container[str] = (),
) -> Count:
    first, records = first_message(records)
    counted = Count(settings, spec, managers, first)
    counted.replay.cut = cut
    wait_for(counted.replay.run(records))
    return counted


def count(
    settings: Namespace, spec: Spec, traffic: Traffic, kept: list[Record] | None = None
) -> Count:
    """The records are added to ``kept``, so that they can be counted again."""

    def keep(record: Record) -> Record:
        if kept is not None:
            kept.append(record)
        return record

    managers = flags.managers(settings, spec)
    if traffic.is_trace:
        records = map(keep, traffic.records(managers[0]))
        counted = count_records(settings, spec, managers, records, traffic.losses.sessions)
        traffic.note_omissions()
        return counted
    counted = Count(settings, spec, managers, None)
    replay = counted.replay
    replay.cut = traffic.losses.sessions
    given, judging = flags.judging(settings), Judging(role=replay.policy.role)
    for name in ("conversation", "over"):
        if name in given:
            judging[name] = given[name]
    playback = traffic.playback(counting_policy(spec, judging), counted.managers)
    playback.on_over = replay.leave
    traffic.play_into(playback, lambda record: replay.count(keep(record)))
    return counted
