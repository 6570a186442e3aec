"""The seams at which a program can plug its own parts into the monitor."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

from zope.interface import Attribute, Interface

if TYPE_CHECKING:
    from twisted.internet.defer import Deferred

    from pstwisted.language.probability import Probability
    from pstwisted.monitor.events import Event
    from pstwisted.monitor.message import Message
    from pstwisted.stats.tally import ChoicePoint, Tally

__all__ = ["IBranchTest", "IConnectionManager", "ICountStore", "IEventObserver", "IMethod"]


class IConnectionManager(Interface):
    """One party's connection, as messages. Subclass `pstwisted.ConnectionManager` to get one."""

    def setup() -> Awaitable[object] | None:
        """Prepare, once both parties are connected. Checking starts when this is done."""

    def receive() -> Deferred[Message]:
        """The party's next message."""

    def send(message: Message) -> None:
        """Pass a message to the party."""

    def close() -> None:
        """Close the connection, after what was sent has left."""


class IEventObserver(Interface):
    """Any callable that takes an event. It runs in the path of traffic, so it must not block."""

    def __call__(event: Event) -> None:
        """Take note of an event."""


class IBranchTest(Interface):
    """The test of one branch. It is shared, so what it must remember goes in ``memory``."""

    def new_memory() -> list[float]:
        """Fresh state for one conversation or pool; empty if the counts are enough."""

    def judge(count: int, trials: int, taken: bool, memory: list[float]) -> int:
        """After a visit: true to warn, false not to, or a final ``HOLDS`` or ``FAILS``."""

    def bounds(count: int, trials: int, memory: list[float]) -> tuple[float, float]:
        """The ``low`` and ``high`` of events and plots."""


class IMethod(Interface):
    """A statistical method."""

    name = Attribute("What events give as their ``method``.")

    def test(probability: Probability, branches: int) -> IBranchTest:
        """The test for one of a spec's ``branches`` checked branches."""


class ICountStore(Interface):
    """Where the counts of the ``client`` and ``global`` scopes live."""

    def visit(
        pool: str, point: ChoicePoint, position: int, report: Callable[[Tally, int], None]
    ) -> Tally:
        """Count a visit that took the branch at ``position``, without waiting for anything.

        Call ``report(tally, position)``, now or later, for each branch whose status changes.
        """
