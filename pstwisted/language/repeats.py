"""The bracket ``[repeats 0.4]``: the chance that a visit just repeats the one before."""

import re
from collections.abc import Container

from pstwisted.language.source import SpecError
from pstwisted.language.syntax import Word

MOST_REPEATS = 0.99


def is_repeats(bracket: Word, payloads: Container[str]) -> bool:
    """A payload may be named ``repeats``, but no expression has a number right behind one."""
    follows = r"\s+\.?[0-9]" if "repeats" in payloads else r"\s+-?\.?[0-9]|\s*[\]:]|\s*=(?!=)"
    return re.match(rf"\[\s*repeats(?:{follows})", bracket.text) is not None


def parse_repeats(bracket: Word) -> float:
    found = re.fullmatch(r"\[\s*repeats\s+(-?[0-9]*[.,]?[0-9]+)\s*(%?)\s*\]", bracket.text)
    if found is None:
        raise SpecError(bracket.place, "write the chance of a repeat as [repeats 0.4]")
    value = float(found[1].replace(",", ".")) / (100 if found[2] else 1)
    if not 0 <= value <= MOST_REPEATS:
        problem = f"the chance of a repeat lies between 0 and {MOST_REPEATS}, not at {value:g}"
        raise SpecError(bracket.place, f"{problem}; write [repeats 0.4], for example")
    if found[2] or "," in found[1]:
        problem = "is a percentage" if found[2] else "has a decimal comma"
        raise SpecError(bracket.place, f"this chance {problem}; write [repeats {value:g}]")
    return value
