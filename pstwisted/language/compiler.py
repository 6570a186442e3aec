"""From text to automaton, refusing what is not well formed."""

import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace

from pstwisted.errors import did_you_mean
from pstwisted.language.assertions import Assertion
from pstwisted.language.automaton import Branch, Param, Spec, State
from pstwisted.language.directives import parse_directives
from pstwisted.language.expressions import parse_expression, with_null
from pstwisted.language.grammar import STRING
from pstwisted.language.labels import QuotedLabel, written
from pstwisted.language.parser import parse_definitions
from pstwisted.language.patterns import SECONDS, written_pattern
from pstwisted.language.probability import (
    Probability,
    check_sum,
    is_probability,
    parse_probability,
)
from pstwisted.language.repeats import is_repeats, parse_repeats
from pstwisted.language.resolver import Resolver
from pstwisted.language.secrets import is_secret_name
from pstwisted.language.sortcheck import check_assertions
from pstwisted.language.sorts import SORTS, TEXT_SORTS, Sort
from pstwisted.language.source import Source, SpecError
from pstwisted.language.syntax import Action, Choice, Definition, End, Parameter, Word
from pstwisted.language.timecheck import check_times
from pstwisted.language.timing import TimeLimit, is_time_limit, parse_time_limit

MAX_NESTING = 200


@dataclass
class _Brackets:
    """What the brackets after one message say."""

    span: tuple[int, int]
    probability: Probability | None = None
    assertion: Assertion | None = None
    meaning: str | None = None
    #: By their kind.
    times: dict[str, TimeLimit] = field(default_factory=dict)
    #: The ``repeats`` bracket that goes with the probability.
    repeats: Word | None = None


def compile_spec(source: Source, max_nesting: int = MAX_NESTING) -> Spec:
    """Compile a spec, or raise `SpecError` for its first fault."""
    return _Compiler(source, max_nesting).spec()


class _Compiler:
    def __init__(self, source: Source, max_nesting: int) -> None:
        self.source = source
        self.max_nesting = max_nesting
        self.directives, start = parse_directives(source)
        self.definitions = self.read_definitions(start)
        self.resolver = Resolver(self.definitions)
        self.brackets: dict[Action, _Brackets] = {}
        self.notes: dict[str, str] = {}
        actions = (action for choice in self.resolver.choices for action in choice.actions)
        self.declared = {name.text for action in actions for name, *_ in action.params}
        for choice in self.resolver.choices:
            self.check_choice(choice)
        self.anytime = self.anytime_choices()
        self.live = self.live_variables()

    def read_definitions(self, start: int) -> list[Definition]:
        places = self.directives.places
        if start < len(self.source.text) or not places.keys() & {"allow", "forbid"}:
            return parse_definitions(self.source, start, self.max_nesting)
        if "allow" not in places:
            problem = "with no definitions, nothing would be allowed; add the line: allow others"
            raise SpecError(places["forbid"], problem)
        return [Definition(Word("end", places["allow"]), End())]

    def quoted_labels(self) -> frozenset[str]:
        """It also refuses a label that is both forbidden and allowed."""
        labels = [action.label for choice in self.resolver.choices for action in choice.actions]
        forbidden = {word.text: word.place for word in self.directives.forbid}
        for word in labels:
            if place := forbidden.get(word.text):
                problem = f"line {place.line} forbids this label; remove it there, or this branch"
                raise SpecError(word.place, problem)
        return frozenset(
            w.text for w in (*labels, *self.directives.forbid) if type(w) is QuotedLabel
        )

    def anytime_choices(self) -> list[Choice]:
        bodies = {definition.name.text: definition.body for definition in self.definitions}
        choices: dict[Choice, None] = {}
        for name in self.directives.anytime:
            if name.text not in bodies:
                fix = did_you_mean(name.text, bodies)
                raise SpecError(name.place, f"no definition is named {name.text}{fix}")
            choice = self.resolver.resolve(bodies[name.text])
            if choice is None:
                raise SpecError(name.place, f"{name.text} has no message that could come")
            choices[choice] = None
        for marks in ("+!", "&?"):
            theirs = (choice for choice in choices if choice.opener.text in marks)
            labels = [action.label for choice in theirs for action in choice.actions]
            _distinct(labels, "label", "spec's anytime")
        return list(choices)

    def live_variables(self) -> dict[Choice | None, frozenset[str]]:
        """For each choice: the names that an assertion may read before they are bound again."""
        live: dict[Choice | None, frozenset[str]] = defaultdict(frozenset)
        arrivals: dict[Choice | None, list[tuple[Choice, Action]]] = defaultdict(list)
        steps = [(choice, action) for choice in self.resolver.choices for action in choice.actions]
        for step in steps:
            arrivals[self.resolver.resolve(step[1].then)].append(step)
        waiting = [step for step in steps if self.brackets[step[1]].assertion]
        while waiting:
            choice, action = waiting.pop()
            needed = self.read_from(action, live) - {name.text for name, *_ in action.params}
            if not needed <= live[choice]:
                live[choice] |= needed
                waiting += arrivals[choice]
        return live

    def read_from(
        self, action: Action, live: dict[Choice | None, frozenset[str]]
    ) -> frozenset[str]:
        """The names that are read at this message or after it."""
        assertion = self.brackets[action].assertion
        return live[self.resolver.resolve(action.then)].union(
            assertion.variables if assertion else ()
        )

    def check_choice(self, choice: Choice) -> None:
        for action in choice.actions:
            pair = choice.opener.text + action.direction.text
            if pair in ("+?", "&!"):
                mark, opener = ("!", "&") if pair == "+?" else ("?", "+")
                raise SpecError(
                    action.direction.place,
                    f"'{pair[1]}' inside {pair[0]}{{…}}, which holds only '{mark}' branches; "
                    f"write {mark}{written(action.label.text)}, or open the choice with "
                    f"{opener}{{. A message that may come out of turn belongs in an anytime "
                    "definition",
                )
            _distinct([name for name, *_ in action.params], "payload", "message")
            self.brackets[action] = self.read_brackets(action)
        actions = [*choice.actions, *filter(None, [choice.leaving])]
        if choice.leaving:
            found = self.brackets[choice.leaving] = self.read_brackets(choice.leaving)
            if found.assertion or found.times.keys() - {"within"}:
                problem = "end takes only a probability, a deadline and a description: end[*,0.1]"
                raise SpecError(choice.leaving.label.place, problem)
        _distinct([action.label for action in actions], "label", "choice")
        check_sum([self.brackets[a].probability for a in actions], choice.opener.place)
        _share_repeats([self.brackets[action] for action in actions])

    def read_brackets(self, action: Action) -> _Brackets:
        found = _Brackets((action.end, action.end))
        repeats = []
        for bracket in action.brackets:
            if is_repeats(bracket, self.declared):
                repeats.append(bracket)
            elif is_probability(bracket):
                if found.span[0] != found.span[1]:
                    raise SpecError(bracket.place, "a branch has one probability; remove this one")
                found.span = (bracket.place.offset, bracket.end)
                found.probability = parse_probability(bracket)
            elif is_time_limit(bracket, self.declared):
                limit = parse_time_limit(bracket)
                if found.times.setdefault(limit.kind, limit) is not limit:
                    problem = f"this branch has {found.times[limit.kind]} already; remove one"
                    raise SpecError(bracket.place, problem)
            elif re.fullmatch(STRING, words := bracket.text[1:-1].strip()):
                if found.meaning is not None:
                    raise SpecError(bracket.place, "a branch has one description; remove this one")
                found.meaning = re.sub(r"\\(.)", r"\1", words[1:-1])
            elif found.assertion:
                raise SpecError(bracket.place, "a branch has one assertion; join them with &&")
            else:
                expression = parse_expression(bracket, self.max_nesting)
                if "null" not in self.declared:
                    expression = with_null(expression)
                found.assertion = Assertion(bracket.text[1:-1].strip(), bracket.place, expression)
        _attach_repeats(found, repeats)
        return found

    def reachable(self) -> list[Choice]:
        entry = self.resolver.resolve(self.definitions[0].body)
        reached: set[Choice | None] = {None}
        waiting = [entry, *self.anytime]
        while waiting:
            choice = waiting.pop()
            if choice and choice not in reached:
                reached.add(choice)
                waiting += [self.resolver.resolve(action.then) for action in choice.actions]
        for definition in self.definitions:
            if self.resolver.resolve(definition.body) not in reached:
                name = definition.name
                self.notes[f"={name.text}"] = f"{name.place}: {name.text} is never reached"
        if self.anytime and entry is None:
            raise SpecError(self.definitions[0].name.place, "beside anytime, this needs a message")
        written = [choice for choice in self.resolver.choices if choice in reached]
        return sorted(written, key=lambda choice: choice is not entry)

    def spec(self) -> Spec:
        choices = self.reachable()
        end = State(len(choices), "end", False, self.definitions[0].name.place)
        states: dict[Choice | None, State] = {None: end}
        uses: Counter[str] = Counter()
        for number, choice in enumerate(choices):
            name = self.resolver.choices[choice]
            uses[name] += 1
            name += f"#{uses[name]}" if uses[name] > 1 else ""
            sends = choice.opener.text in "+!"
            states[choice] = State(number, name, sends, choice.opener.place, self.live[choice])
        first = 0
        for choice in choices:
            branches = tuple(
                self.branch(first + position, position, action, states[choice], states)
                for position, action in enumerate(choice.actions)
            )
            first += len(branches)
            # States and branches refer to each other, so the knot is tied after freezing.
            object.__setattr__(states[choice], "branches", branches)
            object.__setattr__(states[choice], "by_label", {b.label: b for b in branches})
        ordered = tuple(states[choice] for choice in choices)
        for choice in choices:
            if choice.leaving:
                state = states[choice]
                leaving = self.branch(first, len(state.branches), choice.leaving, state, states)
                object.__setattr__(state, "leaving", leaving)
                first += 1
        _add_times(ordered, first)
        anytime = tuple(states[choice] for choice in self.anytime)
        check_times(ordered, [*ordered[:1], *anytime])
        check_assertions(ordered, [*ordered[:1], *anytime])
        self.check_secrets()
        self.mention_backtracking(ordered)
        return Spec(
            self.source,
            self.directives,
            ordered,
            end,
            anytime,
            tuple(self.notes.values()),
            self.quoted_labels(),
        )

    def branch(
        self,
        number: int,
        position: int,
        action: Action,
        state: State,
        states: dict[Choice | None, State],
    ) -> Branch:
        brackets = self.brackets[action]
        read, repeats = self.read_from(action, self.live), brackets.repeats
        params = tuple(self.param(each, each.name.text in read) for each in action.params)
        inspected = bool(brackets.assertion) or any(
            p.asserted or p.sort not in TEXT_SORTS for p in params
        )
        return Branch(
            id=number,
            position=position,
            label=action.label.text,
            params=params,
            names=tuple(param.name for param in params),
            needs=tuple(
                p.name if p.sort in TEXT_SORTS else f"{p.name}: {p.sort.value}" for p in params
            ),
            text_names=None
            if any(p.optional or p.sort is not Sort.STRING for p in params)
            else tuple(p.name for p in params),
            probability=brackets.probability,
            assertion=brackets.assertion,
            meaning=brackets.meaning or None,
            inspected=inspected,
            has_optional=any(p.optional for p in params),
            binds=any(p.asserted for p in params),
            state=state,
            next=states[self.resolver.resolve(action.then)],
            place=action.direction.place,
            probability_span=brackets.span,
            within=brackets.times.get("within"),
            after=brackets.times.get("after"),
            rate=brackets.times.get("rate"),
            _repeats_span=(repeats.place.offset, repeats.end) if repeats else None,
        )

    def param(self, written: Parameter, asserted: bool) -> Param:
        name, sort, optional = written
        if sort.text not in (*SORTS, "Any") and sort.text not in self.notes:
            self.notes[sort.text] = (
                f"{sort.place}: {sort.text} is an opaque sort, so any value passes"
                + did_you_mean(sort.text, SORTS)
            )
        secret = name.text in self.directives.secret or is_secret_name(name.text)
        known = SORTS.get(sort.text, Sort.OPAQUE)
        return Param(
            name.text, known, sort.text, asserted, secret, optional, known not in TEXT_SORTS
        )

    def mention_backtracking(self, states: tuple[State, ...]) -> None:
        assertions = (b.assertion for state in states for b in state.branches if b.assertion)
        for node in (node for assertion in assertions for node in assertion.expression.walk()):
            if node.kind == "call" and node.word.text == "matches":
                pattern = node.operands[1]
                if isinstance(pattern.value, str) and (
                    why := written_pattern(pattern.value).obstacle
                ):
                    self.notes[str(pattern.word.place)] = (
                        f"{pattern.word.place}: this pattern needs backtracking (it has {why}), so "
                        f"a match that takes more than {SECONDS:g} s is stopped, as a violation"
                    )

    def check_secrets(self) -> None:
        for name in self.directives.secret:
            if name not in self.declared:
                problem = f"no payload is named {name}{did_you_mean(name, self.declared)}"
                raise SpecError(self.directives.places["secret"], problem)


def _attach_repeats(found: _Brackets, brackets: list[Word]) -> None:
    """Each goes with the probability or the latency rate before it, or else with the first."""
    starts = [found.span[0]] if found.probability else []
    starts += [found.times["rate"].span[0]] if "rate" in found.times else []
    taken = set()
    for bracket in brackets:
        chance = parse_repeats(bracket)
        if not starts:
            problem = "repeats needs a rate on its branch; write [0.2][repeats 0.4], or remove it"
            raise SpecError(bracket.place, problem)
        start = max((at for at in starts if at < bracket.place.offset), default=min(starts))
        if start in taken:
            raise SpecError(bracket.place, "a rate has one repeats; remove this one")
        taken.add(start)
        if found.probability and start == found.span[0]:
            found.repeats = bracket
        else:
            found.times["rate"] = replace(found.times["rate"], repeats=chance)


def _share_repeats(choice: list[_Brackets]) -> None:
    """A branch that states no chance of a repeat takes the largest in its choice."""
    stated = [parse_repeats(found.repeats) if found.repeats else None for found in choice]
    largest = max(chance or 0 for chance in stated)
    for found, own in zip(choice, stated, strict=True):
        if found.probability and largest:
            found.probability = replace(found.probability, _repeats=largest if own is None else own)


def _add_times(states: tuple[State, ...], first: int) -> None:
    """``first`` is the id of the first branch that counts latency."""
    for state in states:
        limits = [limit for branch in state.choices for limit in branch.time_limits]
        times = (0 if each.since else each.seconds for each in limits if each.kind != "after")
        object.__setattr__(state, "is_timed", bool(limits))
        object.__setattr__(state, "soonest", min(times, default=math.inf))
    rated = (branch for state in states for branch in state.branches if branch.rate)
    for number, branch in enumerate(rated):
        latency = _latency(branch, len(states) + 1 + number, first + 2 * number)
        object.__setattr__(branch, "latency", latency)


def _latency(branch: Branch, id: int, first: int) -> State:
    rate, name = branch.rate, f"{branch.state.name}:{branch.label}"
    assert rate and rate.share
    state = State(id, name, branch.state.sends, rate.place)
    in_time = replace(
        branch,
        id=first,
        position=0,
        label=f"{branch.label} {rate.words}",
        probability=Probability(rate.share, too_often=False, _repeats=rate.repeats),
        state=state,
        place=rate.place,
        probability_span=rate.span,
        within=None,
        after=None,
        rate=None,
        _repeats_span=None,
    )
    late = replace(
        in_time, id=first + 1, position=1, label=f"{branch.label} late", probability=None
    )
    object.__setattr__(state, "branches", (in_time, late))
    return state


def _distinct(words: list[Word], kind: str, whole: str) -> None:
    seen: dict[str, Word] = {}
    for word in words:
        first = seen.setdefault(word.text, word)
        if first is not word:
            raise SpecError(
                word.place,
                f"duplicate {kind} {word.text}: this {whole} has it at line {first.place.line}, "
                f"column {first.place.column}; rename or remove one",
            )
