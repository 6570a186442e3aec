"""The grammar of definitions. A bracket is one token here; ``brackets`` reads what is in it."""

from typing import Any

from pstwisted.errors import one_of
from pstwisted.language.grammar import NAME, SPACE, STRING, Grammar, rule
from pstwisted.language.labels import QUOTED, unquoted
from pstwisted.language.source import Source, SpecError
from pstwisted.language.syntax import (
    Action,
    Choice,
    Definition,
    End,
    Parameter,
    Rec,
    Reference,
    Word,
)

_CLOSERS = {"(": ")", "{": "}"}
_TOKEN_NAMES = {
    "NAME": "a name",
    "REC": "'rec'",
    "END": "'end'",
    "BRACKET": "'['",
    "QUOTED": "a quoted label",
    "$end": "the end of the file",
}


def _bracket(depth: int) -> str:
    """A bracket, in which lists and indexes may have brackets of their own."""
    inner = f"|{_bracket(depth - 1)}" if depth else ""
    return rf"""\[(?:{STRING}|[^\[\]"']{inner})*\]"""


BRACKET = _bracket(depth=6)


class _SpecGrammar(Grammar):
    tokens = ("NAME", "REC", "END", "BRACKET", "QUOTED")
    literals = "=.,:(){}+&!?"
    start = "definitions"

    @rule(rf"{SPACE}|(?:\#|//)[^\n]*")
    def t_blank(self, token: Any) -> None:
        return None

    @rule(NAME)
    def t_NAME(self, token: Any) -> Any:
        token.type = {"rec": "REC", "end": "END"}.get(token.value, "NAME")
        return token

    @rule(QUOTED)
    def t_QUOTED(self, token: Any) -> Any:
        return token

    @rule(BRACKET)
    def t_BRACKET(self, token: Any) -> Any:
        return token

    @rule("""definitions : definition
             actions : branch
             params : param""")
    def p_first(self, p: Any) -> None:
        p[0] = [p[1]]

    @rule("""definitions : definitions definition
             actions : actions ',' branch
             params : params ',' param
             brackets : brackets BRACKET""")
    def p_next(self, p: Any) -> None:
        p[1].append(p[len(p) - 1])
        p[0] = p[1]

    @rule("brackets :")
    def p_no_brackets(self, p: Any) -> None:
        p[0] = []

    @rule("definition : NAME '=' type")
    def p_definition(self, p: Any) -> None:
        p[0] = Definition(p[1], p[3])

    @rule("type : action")
    def p_lone(self, p: Any) -> None:
        p[0] = Choice(p[1].direction, [p[1]])

    @rule("""type : '+' '{' actions '}'
                  | '&' '{' actions '}'
                  | '+' '{' actions ',' '}'
                  | '&' '{' actions ',' '}'""")
    def p_choice(self, p: Any) -> None:
        actions = [each for each in p[3] if each.direction is not each.label]
        leavings = [each for each in p[3] if each.direction is each.label]
        if len(leavings) > 1:
            raise SpecError(leavings[1].label.place, "this choice has an end; remove one")
        if not actions:
            raise SpecError(p[1].place, "a choice needs a message; for none, write just: end")
        p[0] = Choice(p[1], actions, *leavings)

    @rule("branch : END brackets")
    def p_leaving(self, p: Any) -> None:
        p[0] = Action(p[1], p[1], [], p[1].end, p[2], End())

    @rule("type : REC NAME '.' type")
    def p_rec(self, p: Any) -> None:
        p[0] = Rec(p[2], p[4])

    @rule("type : NAME")
    def p_reference(self, p: Any) -> None:
        p[0] = Reference(p[1])

    @rule("""type : END
             then :""")
    def p_end(self, p: Any) -> None:
        p[0] = End()

    @rule("""type : '(' type ')'
             then : '.' type""")
    def p_inner(self, p: Any) -> None:
        p[0] = p[2]

    @rule("""action : '!' label payloads brackets then
                    | '?' label payloads brackets then""")
    def p_action(self, p: Any) -> None:
        params, closer = p[3]
        p[0] = Action(p[1], p[2], params, closer.end, p[4], p[5])

    @rule("""payloads : '(' ')'
                      | '(' params ')'""")
    def p_payloads(self, p: Any) -> None:
        p[0] = (p[2] if len(p) == 4 else [], p[len(p) - 1])

    @rule("""param : word ':' NAME
                   | word ':' NAME '?'
                   | word '?' ':' NAME""")
    def p_param(self, p: Any) -> None:
        p[0] = Parameter(p[1], p[4 if p[2].text == "?" else 3], optional=len(p) == 5)

    @rule("label : QUOTED")
    def p_quoted(self, p: Any) -> None:
        p[0] = unquoted(p[1])

    @rule("""label : word
             branch : action
             word : NAME
                  | REC
                  | END""")
    def p_word(self, p: Any) -> None:
        p[0] = p[1]

    def explain(self, seen: list[Word], found: Word, expected: set[str]) -> SpecError:
        unclosed: list[Word] = []
        for word in seen:
            if word.text in _CLOSERS:
                unclosed.append(word)
            elif word.text in _CLOSERS.values():
                unclosed.pop()
        if not seen:
            return SpecError(found.place, "expected a definition, such as: S = !Hello().end")
        if found.text in ('"', "'") and seen[-1].text in ("!", "?"):
            return SpecError(found.place, 'a label is quoted with a pair of ", as in !"get_item"()')
        if found.text == "[":
            return SpecError(found.place, "this '[' is not closed, or a quote inside it is not")
        if not found.text and unclosed:
            opener = unclosed[-1]
            fix = _CLOSERS[opener.text]
            return SpecError(opener.place, f"this '{opener.text}' is not closed; add '{fix}'")
        inside = unclosed[-1].text if unclosed else ""
        if len(seen) > 1 and seen[-2].text in ("!", "?") and "(" in expected:
            return SpecError(found.place, f"a label needs parentheses: write {seen[-1].text}()")
        if inside == "(" and len(seen) > 1 and seen[-2].text == ":":
            expected -= {"?"}
        if found.text in ("!", "?") and "," in expected:
            fix = "',' before another branch, or '.'" if inside == "{" else "'.'"
            return SpecError(found.place, f"expected {fix} before the next message")
        if ":" in expected and expected <= {":", "(", "?"}:
            return SpecError(found.place, "a payload is written name: Sort, as in (num: Int)")
        # The tables merge contexts, so they list closers that cannot come here.
        expected -= {")", "}"} - {_CLOSERS.get(inside, "")}
        if unclosed and "$end" in expected:
            expected -= {"$end", "NAME"}
        elif not unclosed:
            expected -= {","}
        wanted = one_of(sorted(_TOKEN_NAMES.get(name, f"'{name}'") for name in expected))
        got = f"'{found.text[:40]}'" if found.text else "the end of the file"
        return SpecError(found.place, f"expected {wanted}, but found {got}")


def parse_definitions(source: Source, start: int, max_nesting: int) -> list[Definition]:
    """The definitions from ``start`` on, in written order."""
    definitions: list[Definition] = _SpecGrammar().parse(
        source, start, len(source.text), max_nesting
    )
    return definitions
