"""The syntax tree of a spec. Nodes compare by identity: each is a place in the text."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from pstwisted.language.source import Place


@dataclass(frozen=True, eq=False)
class Word:
    """A token's text and where it starts."""

    text: str
    place: Place

    @property
    def end(self) -> int:
        return self.place.offset + len(self.text)


class Parameter(NamedTuple):
    name: Word
    sort: Word
    optional: bool


@dataclass(frozen=True, eq=False)
class Action:
    """``!Label(name: Sort)[…].then``. ``end`` is the offset just past its payloads."""

    direction: Word
    label: Word
    params: list[Parameter]
    end: int
    brackets: list[Word]
    then: Type


@dataclass(frozen=True, eq=False)
class Choice:
    """``+{…}``, ``&{…}``, or a lone message, whose ``opener`` is its ``!`` or ``?``."""

    opener: Word
    actions: list[Action]
    #: Its ``end`` branch, as a message with that label and no direction of its own.
    leaving: Action | None = None


@dataclass(frozen=True, eq=False)
class Rec:
    name: Word
    body: Type


@dataclass(frozen=True, eq=False)
class Reference:
    name: Word


@dataclass(frozen=True, eq=False)
class End:
    pass


Type: TypeAlias = Choice | Rec | Reference | End


@dataclass(frozen=True, eq=False)
class Definition:
    name: Word
    body: Type
