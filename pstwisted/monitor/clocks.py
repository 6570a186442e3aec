"""One conversation's time, which stands still while the monitor holds a message."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from pstwisted.language.automaton import State


class Stamp(NamedTuple):
    """When a message went on, by the time that stands still; and when it came, by real time."""

    passed: float
    came: float


@dataclass(slots=True, eq=False)
class Clocks:
    #: A live conversation's steady clock. Without one, times are those of its messages.
    read: Callable[[], float] | None = None
    #: Told that something may be due in so many seconds, if that is under `SOON`.
    on_soon: Callable[[float], object] | None = None
    #: Seconds for which the time has stood still, and since when it does.
    held: float = 0.0
    held_since: float | None = None
    #: By how much a recording's times are behind, because the system clock was set back.
    set_back: float = 0.0
    #: The latest message of the main states, where it led, and whether the next counted as late.
    stamp: Stamp | None = None
    state: State | None = None
    is_counted: bool = False
    #: The next has missed its deadline, and that has been reported.
    is_reported: bool = False
    #: The latest message with each label that a ``since`` names.
    marks: dict[str, Stamp] = field(default_factory=dict)
    #: How far the times of its records have been ahead of its own.
    recorded_lead: float | None = None

    def hold(self, is_held: bool) -> None:
        assert self.read
        if is_held and self.held_since is None:
            self.held_since = self.read()
        elif not is_held and self.held_since is not None:
            self.held, self.held_since = self.held + self.read() - self.held_since, None

    def skip(self, held: float) -> None:
        """Take a record's ``held``."""
        self.held, self.set_back = self.held + held, self.set_back - min(held, 0)


#: What is due later than in so many seconds is found by the regular look at each conversation.
SOON = 1.0
