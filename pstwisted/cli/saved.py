"""``--html``: what a run found, as the data that static/report.js draws. Its size is bounded."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import version
from itertools import islice
from typing import Any

from pstwisted.cli.terminal import plural
from pstwisted.cli.violations import advised
from pstwisted.errors import printable
from pstwisted.monitor.bus import Bus, Said
from pstwisted.monitor.events import (
    Event,
    MonitoringStopped,
    Oversized,
    SessionEnded,
    Unchecked,
    rfc3339,
)
from pstwisted.report.answertimes import AnswerTimes
from pstwisted.report.document import document, embedded
from pstwisted.report.examples import Examples
from pstwisted.report.gauges import shown
from pstwisted.report.picture import layout
from pstwisted.report.summary import Summary
from pstwisted.report.views import checked_branches, spec_text
from pstwisted.traffic.trace import Record

#: The kinds of violation that are listed, and of warning. The characters of all examples.
_LISTED, _EXAMPLES = 100, 2_000_000
#: The lines of the text about single events, those that follow them, and those of omissions.
_EVENT_LINES, _CLOSING_LINES, _OMISSIONS = 200, 600, 50
#: The characters of a text, and the items of a list, in what comes from the traffic.
_LONGEST, _MOST_ITEMS = 600, 200
_YEAR_9999 = 2.5e11
_FOLDERS = re.compile(r"(?<![\w.])/(?:[^\s/]+/)+")


class SavedReport:
    """It listens to ``bus``. ``source`` names the traffic, in the user's words."""

    def __init__(self, summary: Summary, bus: Bus, source: str) -> None:
        self._summary, self._bus, self._source = summary, bus, source
        self._answers = AnswerTimes(summary.policy.spec)
        #: The time of the trace's record that is being judged.
        self._time: float | None = None
        bus.transcribers += [self._add_times, self._answers.take]
        self.examples = Examples(bus)
        self._lines: list[str] = []
        self._more_lines = self._cut_short = 0
        self._unjudged: Counter[str] = Counter()
        #: The earliest and the latest time in the traffic.
        self._period: list[float] = []
        bus.observers.append(self._observe)

    def timing(self, records: Iterable[Record]) -> Iterator[Record]:
        """Pass them on, and take their times, which a replay reads only if its spec needs them."""
        for record in records:
            self._bus.tell_said()
            self._time = self._include(record.time)
            yield record

    def _add_times(self, said: list[Said]) -> None:
        if self._time:
            said[:] = [(*each[:-1], each[-1] or self._time) for each in said]

    def _include(self, time: float | None) -> float | None:
        """Make the period include that time. The result is None if it is no date."""
        if not (time and 0 < time < _YEAR_9999):
            return None
        first, last = self._period or (time, time)
        self._period = [min(first, time), max(last, time)]
        return time

    def _observe(self, event: Event) -> None:
        self._include(event.time)
        if isinstance(event, SessionEnded):
            self._answers.forget(event.session)
            self._cut_short += event.reason == "violation"
        elif isinstance(event, Oversized):
            self._unjudged["an answer was over --max-line, and was not read"] += 1
        elif isinstance(event, MonitoringStopped | Unchecked) and not self._summary.place:
            # For recorded traffic, the summary's omissions say this.
            self._unjudged[event.describe()] += 1

    def add_line(self, line: str) -> None:
        """A line of the plain text, about one event."""
        if len(self._lines) < _EVENT_LINES:
            self._lines.append(line[: _LONGEST + 1])
        else:
            self._more_lines += 1

    def html(self, closing: Sequence[str]) -> str:
        """``closing`` is the plain text that follows the lines about single events."""
        self.examples.finish()
        lines = [*self._lines, *_left_out(self._more_lines), *closing[: _CLOSING_LINES // 2]]
        rest = closing[_CLOSING_LINES // 2 :]
        lines += [*_left_out(len(rest) - _CLOSING_LINES // 2), *rest[-_CLOSING_LINES // 2 :]]
        lines += filter(None, [self._summary.error])
        title = f"{self._summary.policy.spec.name} on {self._source}"
        return document(f"{title} - pstmonitor", [*map(_clipped, lines)], self._data())

    def _data(self) -> dict[str, Any]:
        summary, policy = self._summary, self._summary.policy
        spec, totals, findings = policy.spec, policy.totals, summary.findings
        violations, warnings = [*self._violations()], [*self._warnings()]
        room = _EXAMPLES
        # Those that matter most get the room first: the commonest of each list.
        for _, entry in sorted([*enumerate(violations), *enumerate(warnings)], key=lambda e: e[0]):
            if (size := len(embedded(entry["conversation"]))) > room:
                entry["conversation"], size = None, 0
            room -= size
        picture = layout(policy)
        if "problem" in picture:
            picture["problem"] = _FOLDERS.sub("", picture["problem"])
        unjudged = [f"{plural(count, 'time')}: {what}" for what, count in self._unjudged.items()]
        return {
            "version": version("pstwisted"),
            "spec": spec.name,
            "source": printable(self._source),
            "period": [*map(rfc3339, self._period)],
            "method": policy.method.name,
            "scope": policy.scope,
            "key": policy.key and str(policy.key),
            "allows_others": spec.directives.allows_others,
            "is_recorded": summary.place is not None,
            "failed": summary.has_failed,
            "error": summary.error,
            "counts": {
                "conversations": summary.conversations,
                "messages": summary.messages,
                "matched": sum(totals[: len(spec.branches)]),
                "violations": findings.total,
                "kinds": len(findings.kinds()),
                "has_more_kinds": findings.unlisted > 0,
                "cut_short": self._cut_short,
                "warnings": summary.warnings,
                "retractions": summary.retractions,
                "gaps": summary.gaps,
                "branches": len(summary.coverable),
                "unlisted_answers": self._answers.unlisted,
            },
            "omissions": _clipped([*summary.omissions, *unjudged][:_OMISSIONS]),
            "remarks": _clipped(summary.remarks),
            "violations": violations,
            "warnings": warnings,
            "untaken": [
                {"choice": each.state.name, "label": each.label, "place": str(each.place)}
                | {"party": each.state.sender(policy.role)}
                for each in summary.untaken
            ],
            "rates": [
                each | {"late": self._late(each["id"])} | {"warnings": self._warned(each)}
                for each in checked_branches(policy, totals, {})
            ],
            "answers": self._answers.to_json(),
            "totals": totals,
            "picture": picture,
            "text": spec_text(policy),
        }

    def _late(self, id: int) -> int | None:
        """For a latency rate, how many were late."""
        policy = self._summary.policy
        state = policy.spec.counted[id].state
        return policy.totals[state.branches[1].id] if state in policy.spec.latencies else None

    def _warned(self, rate: dict[str, Any]) -> int:
        warned = self._summary.warned.get((rate["choice"], rate["label"]))
        return warned.count if warned else 0

    def _entry(self, example: Event, count: int, line: int, **more: object) -> dict[str, Any]:
        place = self._summary.place
        entry = {"event": shown(example), "count": count, "at": place and place(line)}
        clipped: dict[str, Any] = _clipped(
            entry | more | {"conversation": self.examples.of(example)}
        )
        return clipped

    def _violations(self) -> Iterator[dict[str, Any]]:
        summary = self._summary
        kinds = advised(summary.findings, summary.policy, summary.manager)
        for found, advice in islice(kinds, _LISTED):
            yield self._entry(found.example, found.count, found.line, advice=advice)

    def _warnings(self) -> Iterator[dict[str, Any]]:
        for each in sorted(self._summary.warned.values(), key=lambda w: -w.count)[:_LISTED]:
            yield self._entry(each.example, each.count, each.line)


def _left_out(count: int) -> list[str]:
    return [f"... {plural(count, 'more line')}"] if count > 0 else []


def _clipped(value: Any) -> Any:
    """JSON values, cut short, with unprintable characters as escapes."""
    if isinstance(value, dict):
        return {key: _clipped(each) for key, each in islice(value.items(), _MOST_ITEMS)}
    if isinstance(value, list):
        return [*map(_clipped, value[:_MOST_ITEMS])]
    if isinstance(value, str):
        return printable(value[:_LONGEST]) + "..." * (len(value) > _LONGEST)
    return value
