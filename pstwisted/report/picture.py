"""Where the cards and arrows of a spec's picture go. static/picture.js draws them.

Graphviz, which comes in pygraphviz's wheel, places them. It is given sizes and numbers, never a
spec's text. It runs in a process of its own, because it can be neither interrupted nor shared by
threads, and so that its crash is not the monitor's.
"""

import json
import subprocess
import sys
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from pstwisted.analysis.graph import general_rules
from pstwisted.language.automaton import Branch, State
from pstwisted.monitor.policy import Policy
from pstwisted.report.cards import Card, Cards, Shape

_MOST_STATES, _MOST_CARDS, _MOST_ARROWS, _MOST_LABELS, _MOST_FORBIDDEN = 400, 60, 150, 1500, 40
_SECONDS = 20
_POINTS_PER_INCH, _BORDER = 72, 12
_START, _END = (12, 12), (48, 28)
_GRAPHVIZ = """\
import sys
sys.path[:] = sys.argv[1:]
import pygraphviz
sys.stdout.buffer.write(pygraphviz.AGraph(string=sys.stdin.read()).draw(format="json0", prog="dot"))
"""


class _NoPicture(Exception):
    """Its text tells the user why."""


@dataclass
class _Arrow:
    tail: str
    head: str
    branches: list[Branch]
    title: str = ""


def layout(policy: Policy) -> dict[str, Any]:
    """The picture as JSON values, or the ``problem`` why there is none. It blocks."""
    spec = policy.spec
    rules = general_rules(spec)
    if forbidden := [spec.written(label) for label in sorted(spec.forbidden)]:
        if (extra := len(forbidden) - _MOST_FORBIDDEN) > 0:
            forbidden[_MOST_FORBIDDEN:] = [f"and {extra:,} more"]
        rules.insert(0, f"forbidden: {', '.join(forbidden)}")
    try:
        drawing = _drawing(policy)
    except _NoPicture as problem:
        drawing = {"problem": str(problem)}
    return {"fingerprint": spec.fingerprint, "rules": rules, **drawing}


def _limit(count: int, most: int, what: str) -> None:
    if count > most:
        raise _NoPicture(
            f"The spec is too large to draw: it has {count:,} {what}, and a picture holds "
            f"{most:,}. The command pstmonitor graph writes it for other tools."
        )


def _drawing(policy: Policy) -> Shape:
    spec = policy.spec
    if not spec.states:
        raise _NoPicture("The spec has no states, so there is nothing to draw.")
    _limit(len(spec.states), _MOST_STATES, "states")
    deck = Cards(policy)
    cards = {f"s{card.state.id}": card for card in deck.cards}
    arrows = _arrows(deck)
    _limit(len(cards), _MOST_CARDS, "boxes")
    _limit(len(arrows), _MOST_ARROWS, "arrows")
    _limit(sum(len(card.labels) for card in deck.cards), _MOST_LABELS, "labels")

    end = f"s{spec.end.id}"
    sizes = {"start": _START} | {name: (card.width, card.height) for name, card in cards.items()}
    if any(arrow.head == end for arrow in arrows):
        sizes[end] = _END
    arrows.insert(0, _Arrow("start", f"s{spec.entry.id}", []))
    beside = [f"s{state.id}" for state in spec.anytime]
    placed = _run_graphviz(_source(sizes, arrows, beside))
    try:
        geometry = _geometry(placed, sizes, arrows)
    except (LookupError, ValueError):
        raise _NoPicture("Graphviz could not lay out the spec: it left out a part.") from None
    boxes = geometry.pop("boxes")
    return geometry | {
        "start": boxes["start"],
        "end": boxes.get(end),
        "cards": [boxes[name] | _contents(card) for name, card in cards.items()],
    }


def _geometry(placed: Any, sizes: dict[str, tuple[int, int]], arrows: list[_Arrow]) -> Shape:
    """Graphviz's answer, measured from the top left."""
    _, _, width, height = map(float, placed["bb"].split(","))

    def point(text: str) -> list[float]:
        x, y = map(float, text.split(",")[-2:])
        return [round(x + _BORDER, 1), round(height - y + _BORDER, 1)]

    boxes = {}
    for node in placed["objects"]:
        (x, y), (wide, high) = point(node["pos"]), sizes[node["name"]]
        box = {"x": round(x - wide / 2), "y": round(y - high / 2), "width": wide, "height": high}
        boxes[node["name"]] = box
    lines = []
    curves = {edge.get("id"): edge.get("pos", "") for edge in placed["edges"]}
    for number, arrow in enumerate(arrows):
        tip, *curve = map(point, curves[str(number)].split())
        ids = [branch.id for branch in arrow.branches]
        lines.append({"curve": curve, "tip": tip, "branches": ids, "title": arrow.title})
    return {
        "width": round(width) + 2 * _BORDER,
        "height": round(height) + 2 * _BORDER,
        "boxes": boxes,
        "arrows": lines,
    }


def _contents(card: Card) -> Shape:
    return {name: getattr(card, name) for name in ("states", "labels", "texts", "dividers")}


def _arrows(deck: Cards) -> list[_Arrow]:
    """The rows that lead from one card to another share an arrow."""
    shared: dict[tuple[State, State], list[Branch]] = {}
    for card in deck.cards:
        for each in card.exits:
            if (target := deck.home(each.target)) is not card.state:
                shared.setdefault((card.state, target), []).extend(each.branches)
    return [
        _Arrow(f"s{tail.id}", f"s{head.id}", branches, f"from {tail.name} to {head.name}")
        for (tail, head), branches in shared.items()
    ]


def _source(sizes: dict[str, tuple[int, int]], arrows: list[_Arrow], beside: list[str]) -> str:
    lines = [
        "digraph { nodesep=0.35; ranksep=0.5;",
        'node [shape=box, fixedsize=true, label=""]; edge [arrowsize=1.2];',
    ]
    for name, size in sizes.items():
        width, height = (f"{side / _POINTS_PER_INCH:.3f}" for side in size)
        lines.append(f"{name} [width={width}, height={height}];")
    main = ["start"]
    for number, arrow in enumerate(arrows):
        # A spec usually names its main path first. A heavy arrow is kept short and straight.
        if is_main := arrow.tail == main[-1] and arrow.head not in main:
            main.append(arrow.head)
        lines.append(f"{arrow.tail} -> {arrow.head} [id={number}, weight={30 if is_main else 1}];")
    # The `anytime` cards form a column, since a row of them would make the picture wide.
    lines += [f"{upper} -> {lower} [style=invis];" for upper, lower in pairwise(beside)]
    return "\n".join([*lines, "}"])


def _run_graphviz(source: str) -> Any:
    command = [sys.executable, "-c", _GRAPHVIZ, *filter(None, sys.path)]
    try:
        done = subprocess.run(command, input=source.encode(), capture_output=True, timeout=_SECONDS)
        if not done.returncode:
            return json.loads(done.stdout)
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        reason = said or f"it ended with status {done.returncode}"
    except subprocess.TimeoutExpired:
        reason = f"it took more than {_SECONDS} seconds"
    except (OSError, ValueError) as error:
        reason = str(error)
    raise _NoPicture(f"Graphviz could not lay out the spec: {reason}.")
