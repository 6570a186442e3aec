"""``pstmonitor analyze``."""

import json
import math
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from typing import Any

from pstwisted.analysis.analyze import Analysis, Estimate, Quantity
from pstwisted.cli import traffic
from pstwisted.cli.counting import count
from pstwisted.cli.terminal import Progress, note, plural, table
from pstwisted.daemon import flags
from pstwisted.language.automaton import Spec
from pstwisted.language.directives import OTHER_PARTY, OVER
from pstwisted.stats.method import Tuning
from pstwisted.traffic.replay import Replay


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("spec", metavar="SPEC")
    traffic.add_files(parser, "*")
    add("--json", action="store_true", help="for programs")
    add("--confidence", type=flags.number, default=0.95, metavar="P", help="of the intervals")
    add("--role", choices=OTHER_PARTY, help="the party that the spec describes")
    add("--over", choices=OVER, help="jsonrpc or jsonl is carried in HTTP and WebSocket")
    traffic.add_flags(parser)


def run(settings: Namespace) -> int:
    spec = flags.read_spec(settings.spec, settings)
    confidence = Tuning(confidence=settings.confidence).confidence
    basis: dict[str, Any] = {"v": 1, "spec": spec.name}
    if settings.trace:
        counted = _count(settings, spec)
        role, totals, progress = counted.policy.role, counted.policy.totals, Progress("draws")
        found, *beside = (
            Analysis(spec, role, start).as_observed(
                totals, counted.stops, confidence, progress=progress
            )
            for start in (None, *spec.anytime)
        )
        basis |= {"conversations": counted.conversations, "confidence": confidence}
        sample = plural(counted.conversations, "conversation")
        heading = f"from {sample}, with {confidence * 100:g}% intervals"
    else:
        role = flags.role(settings, spec)
        found, *beside = (Analysis(spec, role, s).as_specified() for s in (None, *spec.anytime))
        open_ = [s.name for s in spec.states if sum(not b.probability for b in s.choices) > 1]
        basis |= {"assumed_even": open_}
        heading = "as specified"
        if open_:
            where = plural(len(open_), "choice point")
            heading += f"; unchecked branches are taken as equally likely at {where}"
    if spec.directives.allows_others:
        heading += "; messages that the spec does not name are not counted"
    anytime = {state.name: each for state, each in zip(spec.anytime, beside, strict=True)}
    if settings.json:
        basis |= {"anytime": {k: _as_json(v) for k, v in anytime.items()}} if anytime else {}
        print(json.dumps(basis | _as_json(found), indent=2))
    else:
        print(f"{spec.name}, {heading}\n\n{_as_tables(found)}")
        for name, each in anytime.items():
            print(f"\nEach time that anytime {name} starts\n\n{_as_tables(each)}")
    return 0


def _count(settings: Namespace, spec: Spec) -> Replay:
    with traffic.opened(settings) as source:
        counted = count(settings, spec, source)
    if kinds := counted.findings.kinds():
        note(f"{source.place(kinds[0].line)}: {kinds[0].example}")
        note(f"violations, up to which conversations are counted: {counted.findings.total:,}")
    counted.require_some(source.path)
    return counted.replay


def _as_json(found: dict[Quantity, Estimate]) -> dict[str, Any]:
    def plain(estimate: Estimate) -> dict[str, float | None]:
        given = {key: value for key, value in asdict(estimate).items() if value is not None}
        return {
            key: None if math.isinf(value) else round(value, 10) for key, value in given.items()
        }

    def group(kind: str) -> dict[str, Any]:
        return {key[1]: plain(value) for key, value in found.items() if key[0] == kind}

    return {
        "ends": plain(found["ends",]),
        "reaches": group("reaches"),
        "expected": {
            "parties": group("party"),
            "labels": group("label"),
            "choices": group("choice"),
        },
    }


def _shown(estimate: Estimate) -> str:
    value, low, high = (
        "unbounded" if number == math.inf else f"{number or 0:.4g}"
        for number in (estimate.value, estimate.low, estimate.high)
    )
    return value if estimate.low is None else f"{value} ({low} to {high})"


def _as_tables(found: dict[Quantity, Estimate]) -> str:
    whole = [["probability of ending", _shown(found["ends",])]]
    whole += [[f"{party} messages", _shown(found["party", party])] for party in OTHER_PARTY]
    labels = [["label", "probability of reaching", "expected number"]]
    for label in (key[1] for key in found if key[0] == "label"):
        labels.append([label, _shown(found["reaches", label]), _shown(found["label", label])])
    return f"{table(whole)}\n\n{table(labels)}"
