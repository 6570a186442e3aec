"""What our two PLY grammars share.

Tables are built once, in memory. PLY's lexers and parsers hold state, so each parse gets copies.
"""

import copy
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, TypeVar

from ply import lex, yacc

from pstwisted.language.source import Place, Source, SpecError
from pstwisted.language.syntax import Word

_F = TypeVar("_F", bound=Callable[..., Any])

NAME = r"[^\W\d]\w*"
STRING = r""""(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'"""
SPACE = r"[\s\u200b\ufeff\x1a]+"


def rule(text: str) -> Callable[[_F], _F]:
    """Give a function its PLY rule. Unlike a docstring, this survives ``python -OO``."""

    def attach(function: _F) -> _F:
        function.__doc__ = text
        return function

    return attach


class _Unexpected(Exception):
    """The parser met a token, or the end, that no rule takes."""


class Grammar:
    """Subclasses hold PLY's ``t_`` and ``p_`` rules. Every token's value is a `Word`."""

    def explain(self, seen: list[Word], found: Word, expected: set[str]) -> SpecError:
        """The error for a token that does not fit. At the end of the text, it is empty."""
        raise NotImplementedError

    def t_error(self, token: Any) -> Any:
        token.type, token.value = "STRAY", token.value[0]
        token.lexer.skip(1)
        return token

    def p_error(self, token: Any) -> None:
        raise _Unexpected(token)

    def parse(self, source: Source, start: int, end: int, max_nesting: int) -> Any:
        """Parse ``source.text[start:end]``."""
        shared_lexer, shared_parser = _build(type(self))  # type: ignore[arg-type]
        lexer, parser = shared_lexer.clone(), copy.copy(shared_parser)
        lexer.input(source.text[start:end])
        seen: list[Word] = []

        def tokens() -> Iterator[Any]:
            depth = 0
            for token in lexer:
                token.value = word = Word(token.value, Place(source, start + token.lexpos))
                depth += (word.text in ("(", "{")) - (word.text in (")", "}"))
                if depth > max_nesting:
                    problem = f"nested more than {max_nesting} deep (see --max-nesting)"
                    raise SpecError(word.place, problem)
                seen.append(word)
                yield token

        stream = tokens()
        try:
            return parser.parse(lexer=lexer, tokenfunc=lambda: next(stream, None))
        except _Unexpected as unexpected:
            if unexpected.args[0] is None:
                found = Word("", Place(source, seen[-1].end if seen else start))
            else:
                found = seen.pop()
            raise self.explain(seen, found, set(parser.action[parser.state])) from None


@cache
def _build(grammar: type[Grammar]) -> tuple[Any, Any]:
    rules = grammar()
    return (
        lex.lex(module=rules, reflags=0, errorlog=lex.NullLogger()),
        yacc.yacc(module=rules, debug=False, write_tables=False, errorlog=yacc.NullLogger()),
    )
