"""The judge's way for the commonest case: one whole message arrives, and nothing else is going on.

It uses the same managers and the same automaton as the judge's loop, so it serves every subclass
and every flag. It only leaves out the looking around, since it is open just while there is nothing
to find. Whatever it cannot finish is left to the loop, exactly as the loop would have found it.

A message that passes goes on before it is counted or recorded. That follows in a
batch, which costs a fraction of single steps. The judge has always caught up before it does more.
"""

from __future__ import annotations

from typing import Any, Protocol

from twisted.python.failure import Failure

from pstwisted.conversation.judge import Judge
from pstwisted.conversation.side import Side
from pstwisted.language.automaton import Branch
from pstwisted.managers.reader import MessageReader
from pstwisted.monitor.message import ANY_NAMES, Message, PlainMessage
from pstwisted.monitor.payloads import reads_body
from pstwisted.monitor.variables import Variables


class Driver(Protocol):
    def take_long_way(self, side: Side, data: bytes) -> None:
        """Feed the judge these bytes, if there are any, and run it."""

    def judge_at_once(self, side: Side, message: Message) -> None: ...
    def catch_up_soon(self) -> None: ...
    def failed(self, failure: Failure) -> None: ...


class CopyDriver:
    """For a `Driver` that shows the judge copies, and then has it catch up."""

    judge: Judge

    def _judge(self) -> None:
        """Run the judge, and see to the state that it is then in."""
        raise NotImplementedError

    def take_long_way(self, side: Side, data: bytes) -> None:
        self.judge.is_calm = False
        if data:
            side.manager.dataReceived(data)
        self._judge()

    def judge_at_once(self, side: Side, message: Message) -> None:
        self.judge.judge_one(side, message)
        if not self.judge.is_calm:
            self._judge()

    def catch_up_soon(self) -> None:
        """That is done once the copies have been shown."""


class Shortcut:
    """For one party's bytes."""

    __slots__ = (
        "_cursor",
        "_driver",
        "_judge",
        "_longest",
        "_manager",
        "_now",
        "_send",
        "_side",
        "_tables",
        "_target",
    )

    def __init__(self, judge: Judge, side: Side, driver: Driver) -> None:
        cursor, rules = judge.cursor, judge.rules
        self._judge, self._cursor, self._side, self._driver = judge, cursor, side, driver
        manager, target = self._manager, self._target = side.manager, side.other.manager
        self._send = target.send
        self._now = (cursor.now if rules.withholds else cursor.time) if judge.is_recording else None
        is_usual = (
            type(manager).dataReceived is MessageReader.dataReceived and not side.overrides_receive
        )
        self._tables = cursor.policy.tables(
            side.party if is_usual else None, bool(manager.answer_labels), rules.closes_on_warning
        )
        self._longest = manager.MAX_LENGTH if manager.delimiter == b"\r\n" else 0

    def receive(self, data: bytes) -> None:
        manager = self._manager
        table = self._tables[self._cursor.state.id]
        if table is None or not self._judge.is_calm or manager.on_hold:
            self._driver.take_long_way(self._side, data)
            return
        manager.pending = data
        line = data.removesuffix(b"\r\n")
        if line == data:
            line = data.removesuffix(b"\n")
        try:
            # For one line this is `MessageReader.poll`, without the cases that cannot arise.
            if (
                manager.line_mode
                and 10 not in line
                and len(line) < (size := len(data)) < self._longest
                and data[0] != 22
            ):
                manager.parsed = size
                manager.lineReceived(line)  # type: ignore[no-untyped-call]
                message: Any = manager.delivered
                if type(message) is PlainMessage:
                    message.raw, manager.delivered = data, None
                    manager.pending, manager.parsed, manager._has_spoken = b"", 0, True
                    branch = table[message.labels]
                    if branch is not None and not branch.inspected:
                        self._cursor.state = branch.next
                        self._forward(branch, message, message)
                        return
                elif message is not None:
                    manager.complete(message)
            else:
                message = manager.poll()
        except Exception as error:
            self._side.error, message = error, None
        if message is None or manager.pending or manager.body or message.parts:
            self._side.unread = message
            self._driver.take_long_way(self._side, b"")
            return
        cursor = self._cursor
        exchange = cursor.overlapped(self._side.party, message) if message.answers else None
        if exchange and exchange.state:
            table = self._tables[exchange.state.id]
        branch = (
            None if table is None or (message.answers and not exchange) else table[message.labels]
        )
        if branch is None or not self._passes(message, branch, (exchange or cursor).variables):
            self._driver.judge_at_once(self._side, message)
        elif message.id is None:
            cursor.state = branch.next
            self._forward(branch, message, message)
        elif not self._judge.rules.translates and cursor.overlap(
            self._side.party, message, branch, exchange
        ):
            self._forward(branch, message, message)
        else:
            self._driver.judge_at_once(self._side, message)

    def _passes(self, message: Message, branch: Branch, variables: Variables) -> bool:
        """Whether it needs nothing that the shortcut leaves out. If not, the judge will say why."""
        if message.body and self._judge.rules.translates:
            return False
        if message.plain and not branch.inspected:
            return True
        if not message.plain:
            if message.fault or message.farewell or message.switch or message.cancels is not None:
                return False
            if message.aside or message.outcome or message.raw is None:
                return False
        given = ANY_NAMES if message.plain else message.given
        if not branch.assertion and given is not None and given.issuperset(branch.needs):
            return True
        try:
            if message.body and reads_body(branch, message):
                return False
            return variables.surely_pass(branch, message)
        except Exception:
            return False

    def _forward(self, branch: Branch, message: Message, outgoing: Message) -> None:
        """The cursor has taken the branch."""
        trail = self._judge.trail
        is_first = not trail
        trail.append((branch, message, self._now()) if self._now else branch)
        send = self._send
        try:
            send(outgoing)
        except Exception:
            self._driver.failed(Failure())
        if is_first:
            self._driver.catch_up_soon()
