"""Probability brackets: ``[p]``, ``[p,*]``, ``[*,p]`` and ``[*]``."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

from pstwisted.language.source import Place, SpecError
from pstwisted.language.syntax import Word

_NUMBER = r"-?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,2})?"
_TOLERANCE = Decimal("0.001")


@dataclass(frozen=True, slots=True)
class Probability:
    """How often a branch should be taken, and on which sides a departure matters."""

    value: float
    too_seldom: bool = True
    too_often: bool = True

    def __str__(self) -> str:
        number = format(Decimal(repr(self.value)).normalize(), "f")
        return f"[{'' if self.too_seldom else '*,'}{number}{'' if self.too_often else ',*'}]"


def _content(bracket: Word) -> str:
    return "".join(bracket.text[1:-1].split())


def is_probability(bracket: Word) -> bool:
    """Whether the bracket is meant as a probability, well written or not."""
    return re.fullmatch(rf"[-0-9.,*%/]*|(?:\*,)?{_NUMBER}(?:,\*)?", _content(bracket)) is not None


def parse_probability(bracket: Word) -> Probability | None:
    """The bracket's probability, or None when it leaves the branch unchecked."""
    text = _content(bracket)
    if text in ("*", "*,*"):
        return None
    match = re.fullmatch(rf"(\*,)?({_NUMBER})(,\*)?", text)
    if match is None or (match[1] and match[3]):
        raise SpecError(bracket.place, _problem(text))
    if re.search(r"[0-9.]\s+[0-9.]", bracket.text):
        raise SpecError(bracket.place, "there is a space inside this number")
    if not 0 <= float(match[2]) <= 1:
        raise SpecError(bracket.place, f"a probability lies between 0 and 1, not at {match[2]}")
    return Probability(abs(float(match[2])), too_seldom=not match[1], too_often=not match[3])


def _problem(text: str) -> str:
    if re.fullmatch(r"(\*,)?[0-9]+,[0-9]+(,\*)?", text):
        fixed = re.sub(r"(?<=[0-9]),(?=[0-9])", ".", text)
        return f"[{text}] has a decimal comma; write [{fixed}]"
    if re.fullmatch(rf"{_NUMBER}%", text):
        return f"[{text}] is a percentage; write [{Decimal(text[:-1]) / 100}]"
    return f"[{text}] is no probability; write a decimal p as [p], [p,*] or [*,p], or write [*]"


def check_sum(probabilities: Sequence[Probability | None], place: Place) -> None:
    """Refuse a choice whose probabilities cannot all hold."""
    numbers = [Decimal(repr(p.value)) for p in probabilities if p is not None]
    total = sum(numbers, Decimal(0)).normalize()
    complete = len(numbers) == len(probabilities)
    if total > 1 + (_TOLERANCE if complete else 0):
        fix = f"lower them by {total - 1:f}"
    elif complete and total < 1 - _TOLERANCE:
        fix = f"raise them by {1 - total:f}, or leave a branch unchecked with [*]"
    else:
        return
    wanted = "1" if complete else "at most 1"
    raise SpecError(place, f"the probabilities here add up to {total:f}, not {wanted}; {fix}")
