"""The life of a live conversation: connect, set up, forward, close.

Deferreds carry it through whatever it must wait for: the upstream, each manager's ``setup``, an
overridden ``receive``, a helper. A message that is already at hand is moved in a loop instead,
so that no number of them grows the stack. A message goes from a `Connection` to the `Gate` or the
`Mirror`, from there to the `Judge`, and on to the other connection.

Everything that can happen to a conversation ends in `Conversation.wake`, which never runs twice
at once. So a party, an observer or a timer may call `Conversation.stop` at any moment.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from enum import IntEnum
from typing import Any

from twisted.internet.defer import CancelledError, Deferred, succeed
from twisted.logger import Logger
from twisted.python.failure import Failure

from pstwisted.conversation.budget import Budget
from pstwisted.conversation.forwarder import Forwarder
from pstwisted.conversation.gate import Gate
from pstwisted.conversation.judges import make_judge
from pstwisted.conversation.keyring import Keyring
from pstwisted.conversation.mirror import Mirror
from pstwisted.conversation.settings import Outcome, Settings
from pstwisted.conversation.side import Side
from pstwisted.conversation.timekeeper import Timekeeper
from pstwisted.conversation.waits import LOOSE_ENDS
from pstwisted.errors import printable
from pstwisted.managers.base import ConnectionManager
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.events import SessionStarted
from pstwisted.monitor.limits import SHORT_WAIT, Ending
from pstwisted.transport.connection import Connection
from pstwisted.transport.outlet import Outlet, nothing

_log = Logger(namespace="pstmonitor")
_ORDERLY = ("completed", "client_closed", "server_closed")


class Stage(IntEnum):
    """A conversation only moves down this list, and may skip to ``CLOSING`` from any stage."""

    CONNECTING = 0
    SETTING_UP = 1
    OPEN = 2
    CLOSING = 3
    #: Both sockets are released.
    CLOSED = 4


CONNECTING, SETTING_UP, OPEN, CLOSING, CLOSED = Stage


async def _wait(awaitable: Awaitable[object]) -> None:
    await awaitable


class Conversation:
    """One client's conversation with the server. Use `outcome`, `session` and `client_address`."""

    def __init__(
        self,
        cursor: Cursor,
        settings: Settings,
        connections: tuple[Connection, Connection],
        managers: tuple[ConnectionManager, ConnectionManager],
        budget: Budget[Conversation],
        released: Callable[[Conversation], object],
        keyring: Keyring | None = None,
    ) -> None:
        """Each pair has the client's first."""
        self.cursor, self.settings = cursor, settings
        self.client, self.server = connections
        self.started = self._quiet_since = settings.clock.seconds()
        self._budget, self._released = budget, released
        self.stage, self.is_ready = CONNECTING, False
        self.ending: Ending | None = None
        self._waiters: list[Deferred[Outcome]] = []
        self._starting: Deferred[Any] | None = None
        self._outcome: Outcome | None = None
        self._failure: Failure | None = None
        self._first_to_close: str | None = None
        self._busy = self._again = False
        self._charged, self._progress = 0, -1
        self._next_settings: Settings | None = None
        translates = type(managers[0]).encode is not type(managers[1]).encode
        self._keyring = keyring
        withholds = self._withholds(managers[0], translates)
        rules = settings.rules(withholds=withholds, translates=translates)
        outlets = connections if withholds else (Outlet(), Outlet())
        managers[0]._outlet, managers[1]._outlet = outlets
        self.judge = make_judge(cursor, managers, rules, self.wake, keyring)
        self.forwarder: Forwarder = Gate(self) if withholds else Mirror(self)
        self.client.on_change, self.server.on_change = self._client_changed, self._server_changed
        is_timed = (keyring or cursor).policy.spec.is_timed
        self._timekeeper = Timekeeper(self, self._is_judging) if is_timed else None

    def _is_judging(self) -> bool:
        return self.stage is OPEN and not self.ending and self.forwarder.is_judging

    def _withholds(self, client: ConnectionManager, translates: bool) -> bool:
        """Only bytes can be relayed. With no spec, there is nothing to withhold them for."""
        is_blank = (self._keyring or self.cursor).policy.spec.is_blank
        is_idle = is_blank and not client._traits.rewrites
        wants_mirror = self.settings.on_violation == "observe" or is_idle
        return translates or client._traits.on_channels or not wants_mirror

    def _follow(self, settings: Settings) -> None:
        """If it carries keyed conversations, take new settings at its next pause."""
        judge, self._next_settings = self.judge, settings if self._keyring else None
        if self._keyring and self._keyring.policy.spec.is_timed and not self.ending:
            self._timekeeper = self._timekeeper or Timekeeper(self, self._is_judging)
        if not (self._keyring and self.is_ready) or self.ending or not self.forwarder.is_judging:
            return
        pairs = (judge.client, self.client), (judge.server, self.server)
        if judge.awaiting not in (None, LOOSE_ENDS) or any(
            side.reader.holds_any
            or side.reader.body
            or side.has_loose_ends()
            or each.paused
            or each.eof
            for side, each in pairs
        ):
            return
        self.settings, self._next_settings, before = settings, None, judge.rules
        withholds = self._withholds(judge.client.manager, before.translates)
        judge.use_rules(settings.rules(withholds=withholds, translates=before.translates))
        if withholds != before.withholds:
            for side, connection in pairs:
                side.outlet = side.manager._outlet = connection if withholds else Outlet()
                side.outlet.transport, connection.on_stall = connection.transport, nothing
            self.forwarder = Gate(self) if withholds else Mirror(self)

    @property
    def session(self) -> str:
        """The ``session`` of its events."""
        return self.cursor.session

    @property
    def client_address(self) -> str | None:
        return self.cursor.client

    def outcome(self) -> Deferred[Outcome]:
        """Fires when the conversation ends. Cancelling it closes both sides."""
        if self._outcome:
            return succeed(self._outcome)

        def cancel(waiter: Deferred[Outcome]) -> None:
            self._waiters.remove(waiter)
            self.stop(Ending("shutdown", detail="cancelled"))

        self._waiters.append(Deferred(cancel))
        return self._waiters[-1]

    def start(
        self, connect: Callable[[], Deferred[Any] | None], refusal: Ending | None = None
    ) -> None:
        """``connect`` connects the server, and gives a Deferred if that has to be waited for."""
        self.cursor.emit(SessionStarted)
        if refusal:
            self.stop(refusal)
        else:
            self.client.on_change()
        if self.ending:
            return
        try:
            connecting = connect()
        except Exception:
            self._unreachable(Failure())
            return
        if connecting is None:
            self._set_up(self.judge.server, self.judge.client)
        else:
            self._await(connecting, self._unreachable, self.judge.server, self.judge.client)

    def _await(
        self, step: Deferred[Any], failed: Callable[[Failure], object], *unprepared: Side
    ) -> None:
        """Set up those sides once the step is done."""
        self._starting = step
        step.addErrback(failed).addCallback(lambda _: self._set_up(*unprepared))
        if self.ending:
            step.cancel()

    def _unreachable(self, failure: Failure) -> None:
        self.stop(Ending("upstream_unavailable", "server", detail=printable(str(failure.value))))

    def _set_up(self, *sides: Side) -> None:
        self._starting = None
        if self.stage is CONNECTING:
            self.stage = SETTING_UP
        try:
            for number, side in enumerate(sides, 1):
                if not self.ending and (ready := side.manager.setup()) is not None:
                    self._await(Deferred.fromCoroutine(_wait(ready)), self._failed, *sides[number:])
                    return
        except Exception:
            self._failed(Failure())
        if not self.ending:
            self.stage, self.is_ready = OPEN, True
            if self._timekeeper:
                self.cursor.start_clock()
                self._timekeeper.look()
            self.wake()

    def _failed(self, failure: Failure) -> None:
        if not self.ending:
            self.forwarder.failed(failure)
        elif not failure.check(CancelledError):
            _log.failure("[{session}] failed while closing", failure, session=self.session)

    def _client_changed(self) -> None:
        self._changed(self.client, self.judge.client.manager)

    def _server_changed(self) -> None:
        self._changed(self.server, self.judge.server.manager)

    def _changed(self, connection: Connection, manager: ConnectionManager) -> None:
        if connection.eof and not self.ending:
            self._first_to_close = self._first_to_close or manager.party
            if self.judge.rules.withholds:  # A mirror first shows the judge what came before.
                self.judge.closed(manager.party, gone=connection.lost, reset=connection.reset)
        if connection.transport and bool(manager.connected) == connection.lost:
            manager.connected, manager._outlet.transport = not connection.lost, connection.transport
            try:
                if connection.lost:
                    manager.connectionLost(connection.reason)
                else:
                    manager.connectionMade()  # type: ignore[no-untyped-call]
            except Exception:
                self._failed(Failure())
        if (
            not (self.is_ready or self.ending)
            and self.client.lost
            and not (self.judge.client.reader.holds_any or self.forwarder.progress)
        ):
            self.stop(self.left("client"))
        # Until both are set up, there is work only for a mirror that has bytes to pass on.
        if self.is_ready or self.ending or connection.eof or self.forwarder.progress:
            self.wake()

    def wake(self) -> None:
        """Do all that can be done now."""
        self.judge.attend()
        self._go_on()

    def _go_on(self) -> None:
        """`wake`, where nothing has happened but that bytes have come."""
        self._again = True
        if self._busy or self.judge.is_running:
            return
        self._busy = True
        try:
            while self._again:
                self._again = False
                if not self.ending:
                    try:
                        self.forwarder.run()
                    except Exception:
                        self.crash(Failure())
                if self.ending:
                    self._wind_up(self.ending)
                elif self._timekeeper:
                    self._timekeeper.update()
                self._charge()
        finally:
            self._busy = False

    def _count(self) -> None:
        """Have the cursor catch up. As in `wake`, an observer may end the conversation."""
        if self._busy or self.judge.is_running:
            self.cursor.catch_up()
            if self.cursor.retained() or self._charged:
                self.wake()
            return
        self._busy, self._again = True, False
        try:
            self.cursor.catch_up()
            self._charge()
        except Exception:
            self.crash(Failure())
        finally:
            self._busy = False
        if self._again:
            self.wake()

    def check_time(self) -> None:
        """As in `wake`, an observer may end the conversation."""
        self._busy = True
        try:
            self.judge.check_time()
        except Exception:
            self._failed(Failure())
        finally:
            self._busy = False
        self.wake()

    def _charge(self) -> None:
        """Tell the budget how much it holds."""
        if self.judge.awaiting is None:
            size = self.judge.client.reader.memory + self.cursor.retained()
        elif self.stage is CLOSED or (self.ending and self.settings.on_violation == "observe"):
            size = 0
        else:
            size = (
                self.client.unsent + self.server.unsent if self.ending else self.forwarder.buffered
            )
        if size != self._charged:
            self._charged = size
            self._budget.charge(self, size)

    def stop(self, ending: Ending) -> None:
        """End the conversation. The first reason given is the one that counts."""
        if not self.ending:
            self.ending = ending
            self.judge.halt()
            self.wake()

    def crash(self, failure: Failure) -> None:
        """End the conversation because a manager, or a party in process, raised."""
        if not self.ending:
            self._failure = failure
            _log.failure("[{session}] failed", failure, session=self.session)
            self.stop(Ending("error", detail=failure.type.__name__ if failure.type else None))

    def shed(self) -> None:
        self.forwarder.shed()

    def left(self, party: str) -> Ending:
        """The ending when a party has closed, which blames the other if that closed first."""
        party = self._first_to_close or party
        failure = (self.client if party == "client" else self.server).tls_failure
        reason = "upstream_unavailable" if failure and party == "server" else f"{party}_closed"
        return Ending(reason, party, detail=failure)

    def relay(self, reason: str) -> None:
        """Stop judging, and pass on the rest as it comes."""
        self.forwarder = mirror = Mirror(self)
        mirror.take_over(reason)
        self.wake()

    def tick(self, now: float) -> None:
        """Enforce the timeouts. This is called on a schedule, so a message costs no timer."""
        self.client.tick(now)
        self.server.tick(now)
        if self.ending:
            return
        if self._timekeeper:
            self._timekeeper.tick()
            if self.ending:
                return
        if self._next_settings:
            self._follow(self._next_settings)
        if self.is_ready and self.forwarder.is_judging:
            self.judge.tick(now, self.client.stalled or self.server.stalled)
        progress = self.forwarder.progress + self.client.eof + self.server.eof
        quiet, limit = now - self._quiet_since, self.settings.limits.connect_timeout
        if self.stage is CONNECTING and now - self.started >= limit:
            self.stop(Ending("upstream_unavailable", "server", "connect-timeout"))
        elif progress != self._progress:
            self._progress, self._quiet_since = progress, now
        elif self.stage is SETTING_UP and self.judge.rules.withholds:
            if quiet >= limit:
                self.stop(Ending("timeout", "server", "connect-timeout"))
        elif self.stage is not CONNECTING and (ending := self.forwarder.overdue(quiet)):
            self.stop(ending)

    def _wind_up(self, ending: Ending) -> None:
        if self.stage < CLOSING:
            self.stage = CLOSING
            self._finish(ending)
        if self.stage is CLOSING and self.client.lost and self.server.lost:
            self.stage = CLOSED
            self._released(self)
            self._break_cycles()

    def _break_cycles(self) -> None:
        """They would leave its memory to the garbage collector."""
        for connection in (self.client, self.server):
            connection.on_change = connection.on_stall = nothing
        self.judge.release()
        del self.forwarder
        self._timekeeper = None

    def _finish(self, ending: Ending) -> None:
        if self._starting:
            self._starting.cancel()
        undelivered, cursor = self.forwarder.finish(ending), self.cursor
        if self._timekeeper:
            self._timekeeper.stop()
        reason = cursor.stop(ending.reason)
        if cursor.left_warned and self.judge.rules.closes_on_warning:
            self.judge.enforcement.closes(cursor, cursor.left_warned)
        alarms = tuple(cursor.alarms.values())
        self._outcome = Outcome(reason, cursor.index, cursor.violation, alarms, self._failure)
        cursor.end(
            reason, limit=ending.limit, detail=ending.detail, undelivered=undelivered or None
        )
        self._close(self.client, self.judge.client, ending)
        self._close(self.server, self.judge.server, ending)
        waiters, self._waiters = self._waiters, []
        for waiter in waiters:
            waiter.callback(self._outcome)

    def _close(self, connection: Connection, side: Side, ending: Ending) -> None:
        manager = side.manager
        if ending.reason not in _ORDERLY:
            connection.close_timeout = SHORT_WAIT
        elif self.settings.on_violation == "observe":
            connection.close_timeout = self.settings.limits.idle_timeout
        else:
            connection.close_timeout = side.idle_timeout("server")
        try:
            if self.forwarder.may_send_farewell(manager.party, ending):
                connection.write(manager.farewell(ending) or b"")
            manager.close()
        except Exception:
            self._failed(Failure())
            connection.close()
        if side.outlet is not connection:
            connection.close()
