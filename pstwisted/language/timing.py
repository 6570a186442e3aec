"""Brackets about time: ``[within 2s]``, ``[after 1s]`` and ``[95% within 200ms]``."""

import re
from collections.abc import Container
from dataclasses import dataclass, field
from decimal import Decimal

from pstwisted.language.grammar import NAME
from pstwisted.language.labels import QUOTED, unquoted, written
from pstwisted.language.source import Place, SpecError
from pstwisted.language.syntax import Word

UNITS = {"ms": Decimal("0.001"), "s": Decimal(1), "m": Decimal(60), "h": Decimal(3600)}

_NUMBER = r"-?(?:[0-9]{1,12}(?:[.,][0-9]{1,12})?|\.[0-9]{1,12})"
#: A payload may be named ``within`` or ``after``, but no expression has a number right behind one.
_START = re.compile(rf"\[\s*(?:({_NUMBER})\s*(%?)\s*)?(within|after)(?=\s+-?\.?[0-9]|\s*\])")
_REST = re.compile(rf"\s+({_NUMBER})\s*((?!since\b)[^\W\d]*)(?:\s+since\s+({NAME}|{QUOTED}))?\s*\]")
_MEANT = {"ms": "milli|msec", "s": "s", "m": "m", "h": "h"}


@dataclass(frozen=True, slots=True)
class TimeLimit:
    #: ``within``, ``after``, or ``rate`` for a share of messages that come within it.
    kind: str
    seconds: float
    #: As it is written: ``200ms``.
    duration: str
    since: str | None
    share: float | None
    #: The offsets of its bracket.
    span: tuple[int, int] = field(repr=False)
    place: Place = field(repr=False)
    #: For a ``rate``, the chance that a message is in time or late just as the one before was.
    repeats: float = 0

    @property
    def words(self) -> str:
        since = f" since {written(self.since)}" if self.since else ""
        return f"{'after' if self.kind == 'after' else 'within'} {self.duration}{since}"

    def __str__(self) -> str:
        return f"[{self.words}]" if self.share is None else f"[{self.share * 100:g}% {self.words}]"


def is_time_limit(bracket: Word, payloads: Container[str]) -> bool:
    start = _START.match(bracket.text)
    is_payload = start and start[3] in payloads and not bracket.text[start.end() : -1].strip()
    is_difference = start and start[3] in payloads and "-" in bracket.text
    return bool(start and not (is_payload or is_difference))


def parse_time_limit(bracket: Word) -> TimeLimit:
    start, place = _START.match(bracket.text), bracket.place
    assert start
    rest, word = _REST.fullmatch(bracket.text, start.end()), start[3]
    if rest is None:
        raise SpecError(place, f"write a time as [{word} 2s], or [{word} 5m since Label]")
    number, unit, since = rest.groups()
    lead = f"{start[1]}{start[2]} {word}" if start[1] else word
    if "," in number + lead or unit not in UNITS:
        meant = next((u for u, starts in _MEANT.items() if re.match(starts, unit.lower())), "s")
        meant = "ms" if unit.lower() == "ms" else meant
        fix = f"[{lead} {number}{meant}{f' since {since}' if since else ''}]".replace(",", ".")
        problem = "a decimal comma" if unit in UNITS else f"the unit {unit}" if unit else "no unit"
        raise SpecError(place, f"this time has {problem}; write {fix}. Units are ms, s, m and h")
    if not (seconds := float(Decimal(number) * UNITS[unit])) > 0:
        raise SpecError(place, f"a time is above 0, as in [{word} 2s]")
    if since and since[0] == '"':
        since = unquoted(Word(since, place)).text
    share = _share(start[1], start[2], word, f"{number}{unit}", place) if start[1] else None
    kind = word if share is None else "rate"
    return TimeLimit(kind, seconds, number + unit, since, share, (place.offset, bracket.end), place)


def _share(number: str, sign: str, word: str, duration: str, place: Place) -> float:
    value = Decimal(number)
    if word == "after":
        raise SpecError(place, f"only within takes a percentage; write [after {duration}]")
    if not sign:
        percent = (value * 100 if value < 1 else value).normalize()
        raise SpecError(place, f"a share is a percentage; write [{percent:f}% within {duration}]")
    if not 0 < value <= 100:
        problem = f"a percentage lies above 0 and is at most 100, not {number}"
        raise SpecError(place, f"{problem}; write [95% within {duration}], for example")
    return float(value / 100)
