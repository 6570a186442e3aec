"""Probability brackets: ``[p]``, ``[p,*]``, ``[*,p]``, ``[low..high]`` and ``[*]``."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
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
    #: The lowest and the highest rate that are fine. ``value`` is then their middle.
    span: tuple[float, float] | None = None
    #: The chance that a visit just repeats the one before. It has a bracket of its own.
    _repeats: float = field(default=0, repr=False)

    def __str__(self) -> str:
        if self.span:
            return f"[{_written(self.span[0])}..{_written(self.span[1])}]"
        number = _written(self.value)
        return f"[{'' if self.too_seldom else '*,'}{number}{'' if self.too_often else ',*'}]"


def _written(value: float) -> str:
    return format(Decimal(repr(value)).normalize(), "f")


def _content(bracket: Word) -> str:
    return "".join(bracket.text[1:-1].split())


def is_probability(bracket: Word) -> bool:
    """Whether the bracket is meant as a probability, well written or not."""
    return (
        re.fullmatch(
            rf"[-0-9.,*%/]*|{_NUMBER}\.\.{_NUMBER}|(?:\*,)?{_NUMBER}(?:,\*)?", _content(bracket)
        )
        is not None
    )


def parse_probability(bracket: Word) -> Probability | None:
    """The bracket's probability, or None when it leaves the branch unchecked."""
    text = _content(bracket)
    if text in ("*", "*,*"):
        return None
    if edges := re.fullmatch(rf"({_NUMBER})\.\.({_NUMBER})", text):
        low, high = map(float, edges.groups())
        if not 0 <= low <= high <= 1:
            raise SpecError(
                bracket.place, "a range goes from lower to higher, between 0 and 1: [0.1..0.3]"
            )
        return (
            Probability((low + high) / 2, span=(abs(low), high))
            if low < high
            else Probability(abs(low))
        )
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
    forms = "write a decimal p as [p], [p,*] or [*,p], or write [0.1..0.3] or [*]"
    return f"[{text}] is no probability; {forms}"


def check_sum(probabilities: Sequence[Probability | None], place: Place) -> None:
    """Refuse a choice whose probabilities cannot all hold."""
    spans = [p.span or (p.value, p.value) for p in probabilities if p is not None]
    total, most = (
        sum((Decimal(repr(s[edge])) for s in spans), Decimal(0)).normalize() for edge in (0, 1)
    )
    complete = len(spans) == len(probabilities)
    if complete and most < 1 - _TOLERANCE:
        total = most
    if total > 1 + (_TOLERANCE if complete else 0):
        fix = f"lower them by {total - 1:f}"
    elif complete and most < 1 - _TOLERANCE:
        fix = f"raise them by {1 - total:f}, or leave a branch unchecked with [*]"
    else:
        return
    wanted = "1" if complete else "at most 1"
    raise SpecError(place, f"the probabilities here add up to {total:f}, not {wanted}; {fix}")
