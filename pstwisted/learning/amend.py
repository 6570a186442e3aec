"""For a kind of violation, the branch that would allow it; and writing such branches in.

The branch spells out as few messages as it can, and then leads to a named state from which what
followed in the traffic is allowed. A message that came out of turn goes under ``anytime``.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

from pstwisted.language.automaton import Spec, State
from pstwisted.language.compiler import compile_spec
from pstwisted.language.directives import Party, parse_directives
from pstwisted.language.grammar import NAME
from pstwisted.language.labels import QUOTED, fold, written
from pstwisted.language.parser import BRACKET, parse_definitions
from pstwisted.language.resolver import Resolver
from pstwisted.language.syntax import Choice, Rec, Type
from pstwisted.learning.exact import has_own_label, is_quotable, needs_quotes
from pstwisted.managers.line import LineManager
from pstwisted.managers.registry import ManagerClass
from pstwisted.traffic.denials import is_denial
from pstwisted.traffic.findings import Finding, Said

#: The most messages that a branch spells out after its own, and the most states that are tried.
_SPELT_OUT, _CANDIDATES = 4, 200
_TOKEN = re.compile(rf"(?P<comment>(?:#|//)[^\n]*)|{QUOTED}|{BRACKET}|\S")


@dataclass(frozen=True)
class Amendment:
    #: Where the branch goes; None for an ``anytime`` definition that the spec does not have yet.
    state: State | None
    label: str
    branch: str
    #: A name that the branch uses for its own state, which has none yet.
    rec: str | None = None

    def __str__(self) -> str:
        return f"add {self.branch} to {self.state.name if self.state else 'an anytime definition'}"


class Amender:
    def __init__(self, spec: Spec, role: Party, manager: ManagerClass) -> None:
        self._spec, self._role, self._manager = spec, role, manager
        self._states = {state.name: state for state in spec.states}
        self._start = parse_directives(spec.source)[1]
        self._definitions = parse_definitions(spec.source, self._start, len(spec.source.text))
        resolver, at = Resolver(self._definitions), {s.place.offset: s for s in spec.states}

        def state_of(node: Type) -> State | None:
            choice = resolver.resolve(node)
            return at.get(choice.opener.place.offset) if choice else spec.end

        self._named = {d.name.text: state_of(d.body) for d in self._definitions}
        #: By state, the ``rec`` variables that are bound there.
        self._recs: dict[State | None, dict[str, State | None]] = {}
        waiting: list[tuple[Type, dict[str, State | None]]]
        waiting = [(definition.body, {}) for definition in self._definitions]
        for node, recs in waiting:
            if isinstance(node, Rec):
                waiting.append((node.body, recs | {node.name.text: state_of(node)}))
            elif isinstance(node, Choice):
                self._recs[state_of(node)] = recs
                waiting += [(action.then, recs) for action in node.actions]
        self._beside = {state for entry in spec.anytime for state in entry.reachable()}
        allowed = {branch.label for branch in spec.branches if not is_denial(branch)}
        #: The labels that the spec names only to refuse them.
        self._denied = spec.labels - allowed

    # Proposing

    def advice(self, finding: Finding) -> str | None:
        """What would allow it, in words."""
        example = finding.example
        branch = (
            self._states[example.choice].by_label.get(example.got or "")
            if example.choice in self._states
            else None
        )
        if example.reason == "forbidden" or (branch and is_denial(branch)):
            return None
        if example.reason == "time":
            return f"loosen the time limit at {example.place}"
        if example.reason == "unfinished":
            state = self._states.get(example.choice)
            if state and state.sender(self._role) == example.party and not state.leaving:
                return f"add the branch end to {example.choice}"
            return "remove the directive complete"
        if branch and example.reason in ("assertion", "payload"):
            is_false = example.reason == "assertion"
            change = "loosen the assertion" if is_false else "change the payloads"
            message = f"{self._spec.written(branch.label)}({', '.join(map(str, branch.params))})"
            return f"{change} of {self._mark(example.party)}{message} in {example.choice}"
        amendment = self.amendment(finding)
        return str(amendment) if amendment else None

    def amendment(self, finding: Finding) -> Amendment | None:
        sequels = [*filter(None, map(self._usable, finding.sequels))]
        state = self._states.get(finding.example.choice)
        if not sequels or state is None or finding.example.detail.startswith("its id"):
            return None
        said = sequels[0][0]
        label = self._label(said)
        if state.sender(self._role) != said.party:
            return self._out_of_turn(said)
        if label in state.by_label:
            return None
        if self._manager._traits.answer_labels:
            # Calls overlap, so the order of what followed says little.
            is_answer = not self._manager._traits.answer_labels.isdisjoint(said.labels)
            target, steps = next(self._targets(state)) if is_answer else state, [said]
        else:
            target, steps = self._best_way(state, sequels)
        name = self._names(state).get(target)
        rec = None if name else self._free_name("Again")
        return Amendment(state, label, self._written(steps, name or rec or ""), rec)

    def _usable(self, sequel: list[Said]) -> list[Said]:
        """Its messages, up to one that a new branch must not name."""

        def may_name(said: Said) -> bool:
            label = self._label(said)
            if label in self._denied or not self._spec.forbidden.keys().isdisjoint(said.labels):
                return False
            if (
                said is not sequel[0]
                and said.party == "client"
                and self._spec.directives.allows_others
            ):
                return label in self._spec.labels  # Once named, an other would pass nowhere else.
            return bool(re.fullmatch(NAME, label)) or is_quotable(label)

        return [*takewhile(may_name, sequel)]

    def _out_of_turn(self, said: Said) -> Amendment | None:
        label = self._label(said)
        theirs = [state for state in self._spec.anytime if state.sender(self._role) == said.party]
        if any(label in state.by_label for state in theirs):
            return None
        return Amendment(next(iter(theirs), None), label, self._written([said], "end"))

    def _names(self, state: State) -> dict[State | None, str]:
        names = {"end": self._spec.end, **self._named, **self._recs.get(state, {})}
        return {target: name for name, target in reversed(names.items())}

    def _targets(self, state: State) -> Iterator[State]:
        """Where a new branch can lead: first where most of its siblings do, then the nearest."""
        names = self._names(state)
        siblings = Counter(
            branch.next for branch in reversed(state.branches) if branch.next.branches
        )
        others = (s for s in self._spec.states if (s in self._beside) == (state in self._beside))
        ranked = [
            *(s for s, _ in siblings.most_common()),
            *state.reachable(),
            *others,
            self._spec.end,
        ]
        # An assertion further on must not read a payload that the new branch would skip.
        usable = (s for s in dict.fromkeys(ranked) if s.live <= state.live)
        return (s for s in usable if s in names or s is state)

    def _best_way(self, state: State, sequels: list[list[Said]]) -> tuple[State, list[Said]]:
        targets = [*self._targets(state)][:_CANDIDATES]
        ways: list[tuple[int, State, list[Said]]] = []
        for length in range(1, _SPELT_OUT + 2):
            # A client's new message mostly leaves the conversation where it was.
            order = sorted(targets, key=lambda s: s is not state) if length > 1 else targets
            if not any(len(sequel) > length for sequel in sequels):
                last = sequels[0][length - 1].party
                order = sorted(order, key=lambda s: s.sender(self._role) in (last, None))
            fits = [(self._fit(target, sequels, length), target) for target in order]
            fit, target = max(fits, key=lambda each: each[0])
            ways.append((fit, target, sequels[0][:length]))
            if not (longer := [sequel for sequel in sequels if len(sequel) > length]):
                break
            usual = Counter(sequel[length] for sequel in longer).most_common(1)[0][0]
            sequels = [sequel for sequel in longer if sequel[length] == usual]
        return max(ways, key=lambda way: way[0])[1:]

    def _fit(self, target: State, sequels: Iterable[Sequence[Said]], start: int) -> int:
        """How many messages are allowed, if those before ``start`` are spelt out."""
        fit = 0
        for sequel in sequels:
            state, taken = target, 0
            for party, labels, *_ in sequel[start:]:
                is_theirs = state.sender(self._role) == party
                if branch := is_theirs and state.branch_for(labels):
                    state = branch.next
                elif not any(each.branch_for(labels) for each in self._spec.anytime):
                    break
                taken += 1
            # Spelling a message out is no merit, unless something fits after it or nothing follows.
            fit += taken + (start if taken or len(sequel) == start else 0)
        return fit

    def _label(self, said: Said) -> str:
        if name := self._exact_name(said):
            return name
        known = (each for each in said.labels if each in self._spec.labels and each != "Other")
        return next(known, said.labels[0]) if said.party == "server" else said.labels[0]

    def _exact_name(self, said: Said) -> str | None:
        """The name that a new branch has to quote, if the spec has no label of its own for it."""
        name, first = said.name, said.labels[0]
        if not (name and is_quotable(name)) or (
            first in self._spec.labels and has_own_label(name, said.labels)
        ):
            return None
        return name if needs_quotes(name, said.labels) or fold(name) in self._spec.guarded else None

    def _spelt(self, said: Said) -> str:
        label = self._label(said)
        is_twin = label not in self._spec.labels and fold(label) in self._spec.guarded
        return written(label, label in self._spec.quoted or is_twin or bool(self._exact_name(said)))

    def _mark(self, party: str) -> str:
        return "!" if party == self._role else "?"

    def _written(self, steps: list[Said], name: str) -> str:
        text = "text: String" if issubclass(self._manager, LineManager) else ""
        parts = [f"{self._mark(said.party)}{self._spelt(said)}({text})" for said in steps]
        if steps[-1].is_call and self._manager._traits.answer_labels:
            opener, mark = "&?" if steps[-1].party == self._role else "+!"
            general = {
                self._manager.offers(each)[-1] for each in self._manager._traits.answer_labels
            }
            answers = (f"{mark}{each}().{name}" for each in sorted(general))
            name = f"{opener}{{ {', '.join(answers)} }}"
        return ".".join([*parts, name])

    def _free_name(self, stem: str) -> str:
        used = set(re.findall(NAME, self._spec.source.text))
        names = (f"{stem}{number if number > 1 else ''}" for number in range(1, len(used) + 2))
        return next(name for name in names if name not in used)

    # Writing

    def written_in(self, amendments: Iterable[Amendment]) -> Spec:
        """The spec with those branches. All else in its text stays as it is."""
        groups: defaultdict[State | str, dict[str, Amendment]] = defaultdict(dict)
        for each in amendments:
            groups[each.state or each.branch[0]].setdefault(each.label, each)
        text, edits = self._spec.source.text, []
        for where, group in groups.items():
            branches = [each.branch for each in group.values()]
            if isinstance(where, State):
                edits += self._into(
                    where, branches, next((e.rec for e in group.values() if e.rec), None)
                )
                continue
            name = self._free_name("Pushes" if where == self._mark("server") else "Notices")
            places = [place.offset for place in self._spec.directives.places.values()]
            at = text.find("\n", max(places)) + 1 if places else self._start
            choice = f"{'+' if where == '!' else '&'}{{ {', '.join(branches)} }}"
            edits += [(at, f"anytime {name}\n"), (len(text), f"\n{name} = {choice}\n")]
        for at, new in sorted(edits, key=lambda edit: -edit[0]):
            text = text[:at] + new + text[at:]
        return compile_spec(replace(self._spec.source, text=text), len(text))

    def _into(self, state: State, branches: list[str], rec: str | None) -> list[tuple[int, str]]:
        """New branches go first, so that no edit depends on how the choice's text ends."""
        text, start = self._spec.source.text, state.place.offset
        binder = f"rec {rec}." if rec else ""
        if text[start] in "!?":
            opener = f"{binder}{'+' if state.sends else '&'}{{ {', '.join(branches)}, "
            return [(start, opener), (self._end_of_lone(start), " }")]
        first = state.branches[0].place
        indent = text[first.offset - first.column + 1 : first.offset]
        gap = " " if indent.strip() else f"\n{indent}"
        return [(start, binder), (first.offset, "".join(f"{each},{gap}" for each in branches))]

    def _end_of_lone(self, start: int) -> int:
        text = self._spec.source.text
        later = (d.name.place.offset for d in self._definitions if d.name.place.offset > start)
        depth, end = 0, start
        for token in _TOKEN.finditer(text, start, next(later, len(text))):
            depth += (token[0] in ("(", "{")) - (token[0] in (")", "}"))
            if depth < 0 or (depth == 0 and token[0] == ","):
                break
            end = end if token["comment"] else token.end()
        return end
