"""The boxes of a spec's picture, which are called cards, and where each text stands in them.

A card is a state with a row for each state that can follow it. A row lists the messages that lead
there, and ends in that state's name. A state that only answers a row is folded into the card: its
own rows stand to the right of that row. So a request and its replies read as one line.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any
from unicodedata import east_asian_width

from pstwisted.analysis.graph import described
from pstwisted.language.automaton import Branch, State
from pstwisted.monitor.policy import Policy

Shape = dict[str, Any]

#: In pixels. A letter is one of picture.css's font; picture.js has the line and the head too.
_LETTER, _LINE, _HEAD, _MARGIN = 7, 22, 26, 6
_LABEL_HEIGHT, _GAP, _COLUMN_GAP = 18, 4, 14
#: By the depth of folding, the width at which a row's labels wrap.
_WRAP = (225, 160, 160)
_LONGEST_TEXT, _MOST_LABELS_IN_A_ROW = 32, 40
#: A spec with no more states than this is clearer with nothing folded.
_FEW_STATES = 4


@dataclass(frozen=True)
class Exit:
    """The end of a row."""

    branches: list[Branch]
    target: State


@dataclass
class Card:
    state: State
    width: int = 0
    height: int = _HEAD
    #: Its own state, then those folded into it.
    states: list[Shape] = field(default_factory=list)
    labels: list[Shape] = field(default_factory=list)
    #: Each with a ``kind``: name, turn, folded (a name), then (between columns) or target.
    texts: list[Shape] = field(default_factory=list)
    #: Where each line between two rows starts.
    dividers: list[tuple[int, int]] = field(default_factory=list)
    exits: list[Exit] = field(default_factory=list)


def _shortened(text: str) -> str:
    """The middle goes, since routes and generated names often differ only at their ends."""
    half = _LONGEST_TEXT // 2
    return text if len(text) <= _LONGEST_TEXT else f"{text[: half - 1]}…{text[-half:]}"


def _text(kind: str, text: str, x: int, y: int) -> Shape:
    letters = sum(1 + (east_asian_width(letter) in "WF") for letter in text)
    return {"kind": kind, "text": text, "x": x, "y": y, "width": letters * _LETTER}


def _outline(state: State, x: int, y: int, height: int) -> Shape:
    return {"name": state.name, "x": x, "y": y, "height": height}


def _is_inline(state: State) -> bool:
    """Whether it was written inside a definition, and so has no name of its own."""
    return "." in state.name


def _rows(state: State) -> dict[State, list[Branch]]:
    rows: dict[State, list[Branch]] = {}
    for branch in state.choices:
        rows.setdefault(branch.next, []).append(branch)
    return rows


class Cards:
    """All the cards of a spec."""

    def __init__(self, policy: Policy) -> None:
        self._spec = spec = policy.spec
        self._senders = policy.senders
        self._sources: dict[State, set[State]] = defaultdict(set)
        for state in spec.states:
            for target in _rows(state):
                self._sources[target].add(state)
        #: For a folded state, the state beside whose row it stands.
        self._parents: dict[State, State] = {}
        self._in_turn = set(spec.entry.reachable())
        if len(spec.states) > _FEW_STATES:
            self._fold()
        self.cards = [self._card(state) for state in spec.states if state not in self._parents]

    def home(self, state: State) -> State:
        """The state on whose card it is drawn."""
        return self._lineage(state)[-1]

    def _lineage(self, state: State) -> list[State]:
        return [state, *self._lineage(self._parents[state])] if state in self._parents else [state]

    def _fold(self) -> None:
        spec = self._spec
        entries = {spec.entry, *spec.anytime}
        states = [state for state in spec.states if state not in entries]
        for state in filter(_is_inline, states):
            source, *others = self._sources[state]
            if not others and len(self._lineage(source)) < len(_WRAP):
                self._parents[state] = source
        for state in states:
            if state not in self._parents and (asker := self._asker(state)):
                self._parents[state] = asker

    def _asker(self, state: State) -> State | None:
        """The client's state that this one answers: it comes only from there, or only returns."""
        family = {state, *(each for each in self._parents if self.home(each) is state)}
        sources = self._sources[state] - family
        targets = {target for each in family for target in _rows(each)} - family
        askers = sources if len(sources) == 1 else targets
        if len(askers) != 1 or self._senders[state.id] != "server":
            return None
        (asker,) = askers
        depth = max(len(self._lineage(each)) for each in family) + len(self._lineage(asker))
        fits = asker in sources and depth <= len(_WRAP)
        return asker if fits and self._senders[asker.id] == "client" else None

    def _card(self, state: State) -> Card:
        card = Card(state)
        name = _text("name", _shortened(state.name), _MARGIN + 2, 2)
        when = ", at any time" if state in self._spec.anytime else "'s turn"
        turn = _text("turn", f"{self._senders[state.id]}{when}", 0, 2)
        right, bottom = self._place_rows(card, state, _MARGIN, _HEAD + 2, 0)
        card.height = bottom + 2
        targets = [text for text in card.texts if text["kind"] == "target"]
        card.width = max(right, name["width"] + turn["width"] + 3 * _MARGIN) + _MARGIN
        for text in (turn, *targets):
            text["x"] = card.width - _MARGIN - text["width"]
        card.texts += [name, turn]
        card.states.insert(0, _outline(state, 0, 0, card.height))
        for each in card.states:
            each["width"] = card.width - each["x"]
        return card

    def _place_rows(self, card: Card, state: State, x: int, y: int, depth: int) -> tuple[int, int]:
        """Place the state's rows from (x, y) on, and give their right and lower edges."""
        right = x
        for number, (target, branches) in enumerate(_rows(state).items()):
            if number:
                y += _GAP
                card.dividers.append((x if depth else 1, y - 2))
            edge, bottom = self._place_labels(card, branches, x, y, _WRAP[depth])
            if self._parents.get(target) is state:
                edge, lowest = self._place_folded(card, target, edge, y, depth + 1)
                bottom = max(bottom, lowest)
            elif target is not self._spec.end or state in self._in_turn:
                # After an `anytime` exchange the conversation goes on, so that has no exit.
                onward = "↺" if target is card.state else f"→ {_shortened(target.name)}"
                card.texts.append(_text("target", onward, 0, y))
                card.exits.append(Exit(branches, target))
                edge += _MARGIN + card.texts[-1]["width"]
            right, y = max(right, edge), bottom
        return right, y

    def _place_folded(
        self, card: Card, state: State, x: int, y: int, depth: int
    ) -> tuple[int, int]:
        card.texts.append(_text("then", "›", x + (_COLUMN_GAP - _LETTER) // 2, y))  # noqa: RUF001
        x, top, right = x + _COLUMN_GAP, y, 0
        if len(self._sources[state]) > 1:  # Another row ends in its name.
            card.texts.append(_text("folded", _shortened(state.name), x, y))
            right, y = x + card.texts[-1]["width"], y + _LINE - 3
        edge, bottom = self._place_rows(card, state, x, y, depth)
        card.states.append(_outline(state, x - 3, top - 1, bottom - top + 2))
        return max(right, edge), bottom

    def _place_labels(
        self, card: Card, branches: list[Branch], left: int, y: int, wrap: int
    ) -> tuple[int, int]:
        # Those with a probability are the last to be left out.
        kept = sorted(branches, key=lambda each: not each.probability)[:_MOST_LABELS_IN_A_ROW]
        groups = [[branch] for branch in branches if branch in kept]
        if rest := [branch for branch in branches if branch not in kept]:
            groups.append(rest)
        x = right = left
        for group in groups:
            label = self._label(group)
            if x > left and x + label["width"] > left + wrap:
                x, y = left, y + _LINE
            card.labels.append(label | {"x": x, "y": y + (_LINE - _LABEL_HEIGHT) // 2})
            right = max(right, x + label["width"])
            x += label["width"] + _GAP
        return right, y + _LINE

    def _label(self, branches: list[Branch]) -> Shape:
        spec, (branch, *others) = self._spec, branches
        state = branch.state
        if others:
            text, title = f"{len(branches)} more", f"{len(branches)} more messages"
        else:
            name = "end" if branch is state.leaving else spec.written(branch.label)
            text, title = f"{_shortened(name)}{branch.probability or ''}", described(spec, branch)
        sender = self._senders[state.id]
        return {
            "text": text,
            "title": f"{title}\nfrom the {sender} in {state.name}, then {branch.next.name}",
            "sender": sender,
            "branches": [each.id for each in branches],
            # A warning about how long it takes is about one of these.
            "latencies": [b.id for each in branches if each.latency for b in each.latency.branches],
            "width": _text("label", text, 0, 0)["width"] + 8,
            "height": _LABEL_HEIGHT,
        }
