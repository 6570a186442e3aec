"""Labels as a spec writes them: a name, or any text in quotes."""

import re

from pstwisted.language.grammar import NAME
from pstwisted.language.source import SpecError
from pstwisted.language.syntax import Word

QUOTED = r'"(?:[^"\\\n]|\\.)*"'
LONGEST = 200


def fold(name: str) -> str:
    """The same text for all spellings of a name: ``get_item``, ``GetItem``, ``GET-ITEM``."""
    return re.sub(r"[\W_]", "", name).casefold()


class QuotedLabel(Word):
    """Its ``text`` is what stands between the quotes."""


def unquoted(word: Word) -> QuotedLabel:
    text = re.sub(r"\\(.)", r"\1", word.text[1:-1])
    if not (0 < len(text) <= LONGEST and text.isprintable()):
        raise SpecError(word.place, f"a quoted label has 1 to {LONGEST} printable characters")
    return QuotedLabel(text, word.place)


def written(label: str, is_quoted: bool = False) -> str:
    """The label as a spec has to write it."""
    if re.fullmatch(NAME, label) and not is_quoted:
        return label
    return '"{}"'.format(re.sub(r'["\\]', r"\\\g<0>", label))
