"""Writing counted traffic back into a spec's text. Only brackets and our own marks change."""

import math
import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace

from pstwisted.language.automaton import Branch, Spec, State
from pstwisted.language.probability import Probability
from pstwisted.traffic.spread import Spread

MIN_VISITS = 30
#: A branch must be taken, and passed over, at least so often.
MIN_COUNT = 5

_MANY_LOOKS = (
    "the method {method} tests after every message, so in time it warns about most honest "
    "conversations; learn with --method recent, or add the directive: method recent"
)
#: Testing a branch costs time at every visit to its choice, so a draft checks only so many there.
_MOST_CHECKED = 50

#: A smaller chance of a repeat changes too little to be worth a bracket.
_LEAST_REPEATS = 0.05

_MARK = "# too little data: "
_CHANGE = "# Fitted: "
_OLD_CHANGE = re.compile(rf"(?m)^{_CHANGE}.* came in time$\n?")
_OLD_REMARK = re.compile(r"(?m)^# Not fit for use yet: .*\n?")
_OLD_MARK = re.compile(rf"[ \t]*{_MARK}.*")


def _rounded(counts: Sequence[int]) -> list[float]:
    """Shares with two significant digits or more, which add up to exactly 1."""
    total = sum(counts)
    least = min(count for count in counts if count)
    scale = 10 ** max(3, math.ceil(math.log10(total / least)) + 1)
    units = [count * scale // total for count in counts]
    by_remainder = sorted(range(len(counts)), key=lambda at: -(counts[at] * scale % total))
    for at in by_remainder[: scale - sum(units)]:
        units[at] += 1
    return [unit / scale for unit in units]


def refit(
    spec: Spec,
    totals: Sequence[int],
    spread: Spread,
    only_numbered: bool = False,
    is_draft: bool = False,
) -> tuple[str, int]:
    """The new text, and how many branches had too little data.

    A branch keeps its sides, and ``[*]`` stays. A choice with too few visits stays as it is.
    A draft gets ranges throughout, and one comment in place of marks.
    """
    text = spec.source.text
    edits: list[tuple[int, int, str]] = []
    marks: dict[int, list[str]] = {}
    brackets = _brackets(spec)
    for state in spec.states:
        fitted = _fit(state, totals, spread, only_numbered, is_draft)
        edits += _bracket_edits(
            state, {at: new for at, new, _ in fitted if new is not None}, spread
        )
        for position, _, mark in fitted:
            if mark:
                end = state.choices[position].probability_span[1]
                marks.setdefault(_line_end(text, end, brackets), []).append(mark)
    changes = []
    for branch in spec.branches:
        if not (branch.rate and branch.latency):
            continue
        timely, late = (totals[each.id] for each in branch.latency.branches)
        counts = f"{timely} of {timely + late}"
        if timely + late < MIN_VISITS or timely < MIN_COUNT:
            mark = f"{branch.label} {counts} in time"
            marks.setdefault(_line_end(text, branch.rate.span[1], brackets), []).append(mark)
        elif (rate := _fitted_rate(branch, timely, late)) != str(branch.rate):
            edits.append((*branch.rate.span, rate))
            was = f"{spec.written(branch.label)} at {branch.state.name} was {branch.rate}"
            changes.append(f"{_CHANGE}{was}, and {counts} came in time\n")
    if is_draft and marks:
        changes.append(f"{_MARK}branches left unchecked: {sum(map(len, marks.values()))}\n")
        marks = {}
    edits += [(at, at, f"  {_MARK}{', '.join(found)}") for at, found in marks.items()]
    edits += [
        (*old.span(), "") for old in _OLD_MARK.finditer(text) if not _inside(old.end(), brackets)
    ]
    pieces, done = [], 0
    for start, end, new in sorted(edits, key=lambda edit: edit[:2]):
        pieces += [text[done:start], new]
        done = end
    text = "".join(pieces) + text[done:]
    if changes:
        text = _OLD_CHANGE.sub("", text).removesuffix("\n") + "\n" + "".join(changes)
    return text, sum(map(len, marks.values()))


def _bracket_edits(state: State, new: dict[int, str], spread: Spread) -> list[tuple[int, int, str]]:
    """Write the new probabilities, by position. If the choice has repeats, each states its own.

    A branch that states none takes the largest in its choice, so ``[repeats 0]`` is left out
    only where that is 0.
    """
    is_bursty = any(branch._repeats_span for branch in state.choices) or any(
        spread.repeats(state.choices[at]) >= _LEAST_REPEATS for at in new if new[at]
    )
    chances = {at: spread.repeats(state.choices[at], True) for at in new if new[at] and is_bursty}
    kept = (b.probability for b in state.choices if b._repeats_span and b.position not in new)
    is_needed = any(chances.values()) or any(each and each._repeats for each in kept)
    edits = []
    for position, bracket in new.items():
        branch = state.choices[position]
        repeats = f"[repeats {chances[position]:g}]" if bracket and is_needed else ""
        if branch._repeats_span:
            edits += [(*branch.probability_span, bracket), (*branch._repeats_span, repeats)]
        else:
            edits.append((*branch.probability_span, bracket + repeats))
    return edits


def with_directive(text: str, name: str, value: str | None) -> str:
    """A spec's text, with that value for the directive if one is given."""
    if not value:
        return text
    line = rf"(?m)^([ \t]*{name}[ \t]+)[^\s#/=]+"
    text, found = re.subn(line, lambda old: old[1] + value, text, count=1)
    return text if found else f"{name} {value}\n{text}"


def _fitted_rate(branch: Branch, timely: int, late: int) -> str:
    """The time stays, since it is what its author calls slow; the share is rounded down."""
    assert branch.rate and branch.rate.share
    visits = timely + late
    share = (visits - max(late, MIN_COUNT)) * 1000 // visits / 1000
    if late < MIN_COUNT:  # Too few to measure, and no reason to ask for less than is met.
        share = max(share, min(branch.rate.share, timely * 1000 // visits / 1000))
    return str(replace(branch.rate, share=max(share, 0.001)))


def method_remark(method: str) -> str | None:
    """What to say of a fitted spec whose method will raise false alarms."""
    return _MANY_LOOKS.format(method=method) if method in ("normal", "wilson", "exact") else None


def with_remark(text: str, remark: str | None) -> str:
    """The text with the remark as its last line, in place of an earlier one."""
    text = _OLD_REMARK.sub("", text)
    return f"{text.removesuffix(chr(10))}\n# Not fit for use yet: {remark}\n" if remark else text


def _fit(
    state: State, totals: Sequence[int], spread: Spread, only_numbered: bool, is_draft: bool
) -> list[tuple[int, str | None, str | None]]:
    """Positions, each with its new bracket and its mark, if it gets them."""
    counts = [totals[branch.id] for branch in state.choices]
    visits = sum(counts)
    shares = _rounded(counts) if visits >= MIN_VISITS else None
    fitted: list[tuple[int, str | None, str | None]] = []
    for branch, count in zip(state.choices, counts, strict=True):
        start, end = branch.probability_span
        old = branch.probability
        if len(counts) == 1 or (old is None and (start != end or only_numbered)):
            continue
        if is_draft and branch.position >= _MOST_CHECKED:
            break
        mark = f"{branch.label} {count} of {visits}"
        if shares is None:
            fitted.append((branch.position, None, mark))
        elif min(count, visits - count) < MIN_COUNT:
            fitted.append((branch.position, "" if old else None, mark))
        else:
            span = spread.span(branch, always=is_draft or bool(old and old.span))
            new = _fitted(old or Probability(0), shares[branch.position], span)
            # A range of all rates could never warn.
            fitted.append((branch.position, "" if new.span == (0, 1) else str(new), None))
    return fitted


def _fitted(old: Probability, share: float, span: tuple[float, float] | None) -> Probability:
    """A one-sided branch with spread becomes a range that is open on its other side."""
    if span is None:
        return replace(old, value=share)
    if old.span:  # An edge of 0 or 1 says that this side is not checked.
        old = replace(old, too_seldom=old.span[0] > 0, too_often=old.span[1] < 1)
    return Probability(
        share, span=(span[0] if old.too_seldom else 0, span[1] if old.too_often else 1)
    )


def _brackets(spec: Spec) -> list[tuple[int, int]]:
    text = spec.source.text
    choices = [branch for state in spec.states for branch in state.choices]
    spans = [branch.probability_span for branch in choices]
    spans += [branch._repeats_span for branch in choices if branch._repeats_span]
    spans += [limit.span for branch in choices for limit in branch.time_limits]
    for assertion in filter(None, (branch.assertion for branch in spec.branches)):
        start = assertion.place.offset
        spans.append(
            (start, text.index("]", text.index(assertion.text, start) + len(assertion.text)) + 1)
        )
    return sorted(spans)


def _inside(offset: int, brackets: list[tuple[int, int]]) -> bool:
    at = bisect_right(brackets, (offset, 0))
    return at > 0 and offset < brackets[at - 1][1]


def _line_end(text: str, offset: int, brackets: list[tuple[int, int]]) -> int:
    """Where a comment can go: the first line end from ``offset`` on that is in no bracket."""
    end = text.find("\n", offset)
    while end >= 0 and _inside(end, brackets):
        end = text.find("\n", end + 1)
    return len(text) if end < 0 else end
