"""What goes on beside a conversation's main state: requests that await answers, and ``anytime``.

An exchange is a request and its answer, paired by an id, or a small conversation that an
``anytime`` definition started. Each has its own state and variables. The exception is a request
whose answer decides what may follow: it holds the main state, and its answer is judged there.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

from pstwisted.language.automaton import State
from pstwisted.language.directives import OTHER_PARTY, Party
from pstwisted.monitor.clocks import Stamp
from pstwisted.monitor.message import Message
from pstwisted.monitor.variables import NO_VARIABLES, Variables

#: The party that sent a request, and its id. Each party has its own ids.
Key: TypeAlias = tuple[Party, Hashable]

#: The label of the branch that a request takes, in place of an answer, when it is cancelled.
CANCELLED = "Cancelled"
#: About how many bytes it takes to remember a cancelled request, or a task.
_REMEMBERED = 400


@dataclass(slots=True, eq=False)
class Exchange:
    #: Where its next message is judged; None if the spec says nothing of its answer.
    state: State | None
    variables: Variables = NO_VARIABLES
    #: It goes on to its own end, rather than stopping at its answer.
    is_anytime: bool = False
    #: Its request was a violation that reached the server, so any answer is forgiven.
    is_slip: bool = False
    key: Key | None = None
    #: If it holds the main state: that state and its variables before the request, and its index.
    before: tuple[State, Variables] | None = None
    opened: int = 0
    #: From when its next message is timed, and whether that has been counted as late.
    stamp: Stamp | None = None
    is_counted: bool = False
    #: It has missed its deadline, and that has been reported.
    is_reported: bool = False


class Exchanges:
    def __init__(self, most: int) -> None:
        self.most = most
        self.pending: dict[Key, Exchange] = {}
        #: Those of ``anytime`` that wait for a message with no id, the oldest first.
        self.unpaired: list[Exchange] = []
        #: An answer to one of these may still come, so their ids cannot be used again.
        self.cancelled: dict[Key, Exchange] = {}
        #: The requests whose outcome a task is to give, by their sender and the task.
        self._tasks: dict[Key, Exchange] = {}
        #: The latest that holds the main state.
        self.holder: Exchange | None = None
        #: About how many bytes they take, beyond what ``--max-pending`` bounds.
        self.size = 0

    def answered_by(self, party: Party, message: Message) -> Exchange | None:
        if message.id is None or message.answers is False:
            return None
        key = (OTHER_PARTY[party], message.id)
        return self.pending.get(key) or self.cancelled.get(key)

    def owing(self, role: Party) -> Party | None:
        """The party that the oldest open exchange is waiting for."""
        for requester, _ in self.pending:
            return OTHER_PARTY[requester]
        state = self.unpaired[0].state if self.unpaired else None
        return state.sender(role) if state else None

    def add(self, exchange: Exchange, key: Key | None) -> None:
        exchange.key = key
        if exchange.variables is not NO_VARIABLES:
            self.size += exchange.variables.size
        if key is None:
            self.unpaired.append(exchange)
            return
        if exchange.is_slip and (earlier := self.cancelled.get(key) or self.pending.get(key)):
            self.remove(earlier)
        self.pending[key] = exchange
        if exchange.before:
            self.holder = exchange

    def remove(self, exchange: Exchange) -> None:
        key = exchange.key
        if key is not None:
            found = self.pending.pop(key, None)
            if not found and (found := self.cancelled.pop(key, None)):
                self.size -= _REMEMBERED
        else:
            found = exchange if exchange in self.unpaired else None
            if found:
                self.unpaired.remove(exchange)
        if found and exchange.variables is not NO_VARIABLES:
            self.size -= exchange.variables.size
        if self.holder is exchange:
            self.holder = None

    def cancel(self, party: Party, id: Hashable) -> list[Exchange]:
        """Stop waiting for the answer to each request that a receiver could take that id for."""
        number = as_number(id)
        ids = [id, number, str(number)]
        if self.holder and self.holder.key and as_number(self.holder.key[1]) == number:
            ids.append(self.holder.key[1])
        found = []
        for each in ids:
            if exchange := self.pending.pop((party, each), None):
                found.append(exchange)
                self.cancelled[party, each] = exchange
                self.size += _REMEMBERED
                if self.holder is exchange:
                    self.holder = None
        return found

    def all(self) -> Iterator[tuple[str, Key | None, Exchange]]:
        """Each exchange with its kind and its key, as `put_back` takes them."""
        yield from (("unpaired", None, exchange) for exchange in self.unpaired)
        for kind, found in (
            ("pending", self.pending),
            ("cancelled", self.cancelled),
            ("task", self._tasks),
        ):
            yield from ((kind, key, exchange) for key, exchange in found.items())

    def put_back(self, kind: str, key: Key | None, exchange: Exchange) -> None:
        if kind == "task" and key:
            self.start_task(key, exchange)
            return
        self.add(exchange, key)
        if kind == "cancelled" and key:
            self.cancelled[key] = self.pending.pop(key)
            self.size += _REMEMBERED

    def start_task(self, key: Key, exchange: Exchange) -> None:
        self.end_task(key)
        self._tasks[key] = exchange
        self.size += _REMEMBERED + exchange.variables.size

    def end_task(self, key: Key) -> Exchange | None:
        if exchange := self._tasks.pop(key, None):
            self.size -= _REMEMBERED + exchange.variables.size
        return exchange


def as_number(id: Hashable) -> Hashable:
    """Some receivers take the ids ``"1"`` and ``1`` for the same."""
    with suppress(ValueError):
        return int(id) if isinstance(id, str) else id
    return id
