"""The judge of a link whose messages belong to many conversations.

The link's own cursor only keeps the parties in step, and lets every message by. Each message that
the spec names is stepped at the cursor of its key, and an answer at that of its request.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from twisted.internet.defer import Deferred

from pstwisted.conversation import bodies
from pstwisted.conversation.calltimes import CallTimes
from pstwisted.conversation.keyring import Keyring, Route, Unavailable
from pstwisted.conversation.passages import NeedsBody, Passage, Router
from pstwisted.conversation.side import Eventual, Side
from pstwisted.conversation.unchecked import refuse_unchecked, report_unchecked
from pstwisted.conversation.waits import LOOSE_ENDS, STOPPED, Suspended, Verifying
from pstwisted.language.directives import Party
from pstwisted.monitor.clocks import SOON, Clocks
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.exchanges import as_number
from pstwisted.monitor.keyed import KeyedCursor
from pstwisted.monitor.keys import Key
from pstwisted.monitor.limits import Ending
from pstwisted.monitor.message import Message
from pstwisted.monitor.steps import OTHER, Step
from pstwisted.monitor.variables import Breach
from pstwisted.stats.store import pool_name

#: How often a request is tried again, in case what would allow it is still being shared.
_TRIES_AHEAD = 10


class _Saving(Verifying):
    """The keyring's word that the step is saved, before which its message does not go on."""


class RoutingJudge(Router):
    def route_by(self, keyring: Keyring, key: Key) -> None:
        super().route_by(keyring, key)
        self.acts_on_counts = True
        self.most_violations = math.inf  # Others may share the connection.
        self._waiting: Passage | None = None
        #: The latest that the keyring was asked about, until it has gone on.
        self._asked: Passage | None = None
        self._now = 0.0
        if keyring.policy.spec.is_timed:
            self._time_calls()

    # Time

    def _time_calls(self) -> None:
        if self._times is None:
            self._times = CallTimes(self._keyring)
            for side in (self.client, self.server):
                side.note_arrivals(self._keyring.steady or self.cursor.time)

    @property
    def clocks(self) -> Clocks | None:
        return self.cursor.clocks or (self._times.clocks if self._times else None)

    def keep_time(self, read: Callable[[], float], on_soon: Callable[[float], object]) -> None:
        self._time_calls()
        super().keep_time(read, on_soon)

    @property
    def _routes(self) -> list[Route]:
        return [*self._in_order, *self._by_id.values()]

    def time_left(self) -> float:
        left = self._times.time_left(self._routes) if self._times else math.inf
        return min(left, super().time_left())

    def check_time(self) -> None:
        """Under ``observe``, a late answer is reported once and the checking goes on."""
        party = self._times.check(self._routes) if self._times else None
        if party and self.rules.withholds:
            self._stop_late(party)
        else:
            super().check_time()

    def _start_timing(self, times: CallTimes, route: Route) -> None:
        route.held_before = times.held
        if times.clocks.on_soon and (left := times.time_left([route])) < SOON:
            times.clocks.on_soon(max(left, 0))

    # Stepping

    def cursor_for(self, message: Message) -> Cursor:
        passage = message._passage
        return passage.route.cursor if message._view and passage.route.cursor else self.cursor

    def step(self, side: Side, message: Message, verified: Step | None = None) -> bool:
        if message._passage is None:
            if (message._control or self.checks_ids) and self._leaves_spec_aside(side, message):
                return True
            try:
                message._passage = self._find_passage(side, message)
            except NeedsBody:
                bodies.start_gathering(self, side, message, OTHER)
                return True
            except Breach as breach:
                message._passage = Passage(Route(None, False))
                self.reject(side, breach, message)
                return True
        passage: Passage = message._passage
        route = passage.route
        if passage.is_waiting:
            side.reader.unjudged.append(message)
            return False
        if not passage.is_taken:
            passage.is_taken = True
            if asked := (self._keyring.take if message._view else self._keyring.pass_by)(route):
                self._asked = passage
                self._wait(Verifying, side, message, verified, asked)
                return True
        cursor = route.cursor if message._view else None
        if cursor is None:
            return super().step(side, message, verified)
        is_expected = passage.answers and passage.is_certain
        if is_expected and self._keyring.is_shared and not cursor.awaits(route.call):
            self._give_back(passage, cursor, has_moved=False)
            self._go_on_unchecked(side, message, "its request was lost with Redis")
            return True
        self._lend(cursor)
        if cursor.clocks:
            cursor.credit = passage.credit
        cursor.may_wait = not (message._in_batch or self._has_waited(passage))
        has_moved = super().step(
            side, message, verified if passage.version == cursor.version else None
        )
        passage.version = cursor.version
        if cursor.clocks:
            cursor.is_in_hand = isinstance(self.awaiting, Suspended)
        if passage.is_taken:
            self._give_back(passage, cursor, has_moved=False)
        return has_moved

    def _look_around(self) -> list[Party]:
        """Under ``observe``, the server may answer a request that is still waiting to be judged."""
        heard = super()._look_around()
        is_owed = self.rules.withholds or self._in_order or self.cursor.is_paired
        if self.client.reader.unjudged and not is_owed:
            return [party for party in heard if party != "server"]
        return heard

    def _lend(self, cursor: KeyedCursor) -> None:
        """Let the conversation see a message as this link does."""
        ours, policy = self.cursor, cursor.policy
        cursor.then = ours.then
        if cursor.clocks and not cursor.clocks.read and cursor.is_idle:
            cursor.check_time()  # In a capture, no timer has done so.
        if cursor.is_in_hand:
            cursor.is_in_hand = False
        if cursor.client != ours.client:
            cursor.client = ours.client
            if policy.scope == "client":
                cursor.pool = pool_name(policy.scope, cursor.session, cursor.client)
        if ours.recorder:
            self._record(cursor, str(self._key))

    # Passing it on

    def _needs_count(self, step: Step) -> bool:
        return True

    def _advance_first(self, side: Side, message: Message, step: Step) -> bool:
        passage, cursor = message._passage, self.cursor_for(message)
        if not isinstance(cursor, KeyedCursor):
            return self._advance_link(side, message, step)
        if step.branch and (self.rules.closes_on_warning or cursor.policy.pooled_by):
            if not super()._advance_first(side, message, step):
                if passage.route.call and not passage.answers:
                    cursor.abandon(passage.route.call)
                return False
        else:
            cursor.advance(side.party, message, step)
        if self._times and passage.route.call and not passage.answers:
            self._start_timing(self._times, passage.route)
        if self._keyring.is_shared and self.awaiting in (None, LOOSE_ENDS):
            self._wait(_Saving, side, message, step, self._give_back(passage, cursor, True))
            return False
        self._follow_link(side, message)
        self._give_back(passage, cursor, has_moved=not self._keyring.is_shared)
        return True

    def _advance_link(self, side: Side, message: Message, step: Step) -> bool:
        self.cursor.advance(side.party, message, step)
        self._keep_in_step(side, message, message._passage)
        return True

    def _follow_link(self, side: Side, message: Message) -> None:
        passage: Passage = message._passage
        is_one_way = message._view and message.id is None and not passage.route.call
        self.cursor.follow(side.party, message, is_one_way=bool(is_one_way))
        self._keep_in_step(side, message, passage)

    def _keep_in_step(self, side: Side, message: Message, passage: Passage) -> None:
        """Note the request that has gone on, or that its answer has."""
        route = passage.route
        if passage.answers:
            if message.id is None:
                self._in_order.popleft()
            else:
                del self._by_id[side.other.party, as_number(message.id)]
        elif message.id is None:
            if side is self.client and self.cursor.owed > len(self._in_order):
                self._in_order.append(route)
        elif not message.answers and (route.call or route.key):
            self._by_id[side.party, as_number(message.id)] = route

    def _give_back(self, passage: Passage, cursor: KeyedCursor, has_moved: bool) -> Any:
        passage.is_taken = False
        self._unlend(cursor)
        return self._keyring.put(cursor, has_moved)

    def _unlend(self, cursor: KeyedCursor) -> None:
        cursor.catch_up()
        if cursor.recorder:
            cursor.recorder.flush()
        cursor.recorder = cursor.then = None

    def _wait(
        self, kind: type[Verifying], side: Side, message: Message, step: Any, done: Deferred[None]
    ) -> None:
        self.wait_for(kind(side, message, step, message.raw or b"", Eventual(done, self.wake)))

    def _resume(self) -> bool:
        wait = self.awaiting
        try:
            if not (isinstance(wait, _Saving) and wait.verdict.is_ready):
                return super()._resume()
            wait.verdict.result()
        except Unavailable as why:
            assert isinstance(wait, Verifying)
            self.wait_for(LOOSE_ENDS)
            self._go_on_unchecked(wait.side, wait.message, str(why))
        else:
            self.wait_for(LOOSE_ENDS)
            self._send(wait.side, wait.message, wait.step)
        return True

    def _send(self, side: Side, message: Message, step: Step) -> None:
        self._asked = None
        self._follow_link(side, message)
        side.other.manager.send(self.rewritten(side, message, step))
        self.follow(side, message, step.branch)

    def _go_on_unchecked(self, side: Side, message: Message, why: str) -> None:
        """The conversation is out of reach. Only a client's request can be refused for that."""
        passage, self._asked = message._passage, None
        route, passage.is_taken = passage.route, False
        is_refused = self.rules.withholds and side is self.client and not passage.answers
        report_unchecked(self, side, why, is_refused)
        if is_refused:
            refuse_unchecked(self, side, message, why)
            return
        if route.issued:
            self._keyring.pass_by(route)
        if passage.answers:
            self._keyring.abandon(route)
        self._send(side, message, OTHER)
        route.is_judged, route.call = False, None

    # Waiting and refusing

    @property
    def is_undecided(self) -> bool:
        return super().is_undecided or bool(self._waiting and self.awaiting is not STOPPED)

    def put_back(self, side: Side, message: Message) -> None:
        passage: Passage = message._passage
        cursor = self.cursor_for(message)
        side.reader.unjudged.append(message)
        self.attend()
        if isinstance(cursor, KeyedCursor):
            passage.is_waiting, self._waiting = True, passage
            self._keyring.wait(cursor, self._try_again)

    def _try_again(self) -> None:
        if self._waiting and self.awaiting is not STOPPED:
            self._waiting.is_waiting, self._waiting = False, None
            self.wake()

    def tick(self, now: float, is_stalled: bool = False) -> None:
        self._now, passage = now, self._waiting
        if passage is None:
            super().tick(now, is_stalled)
        elif passage.waiting_since is None:
            passage.waiting_since = now
        elif self._has_waited(passage):
            self._try_again()

    def _has_waited(self, passage: Passage) -> bool:
        since = passage.waiting_since
        return since is not None and self._now - since >= self.rules.limits.early_timeout

    def _may_be_ahead(self, passage: Passage, cursor: KeyedCursor) -> bool:
        """Whether the client may know something that Redis has yet to be told.

        That is a new key, under ``observe``; or that HTTP has turned away the call with this id.
        """
        route, is_issued = passage.route, self._key.is_issued or self._key.kind == "session"
        has_new_key = is_issued and route.key and not (self.rules.withholds or cursor.index)
        if not (self._keyring.is_shared and (has_new_key or cursor.awaits(route.call))):
            return False
        passage.tries += 1
        return passage.tries <= _TRIES_AHEAD

    def reject(self, side: Side, breach: Breach, message: Message) -> None:
        passage, cursor = message._passage, self.cursor_for(message)
        is_keyed = isinstance(cursor, KeyedCursor)
        if (
            isinstance(cursor, KeyedCursor)
            and breach.reason in ("label", "assertion")
            and (cursor.awaits_outcome or self._may_be_ahead(passage, cursor))
            and not (passage.answers or message._in_batch or self._has_waited(passage))
        ):
            self.put_back(side, message)
            return
        super().reject(side, breach, message)
        self.cursor.violation = self.cursor.violation or cursor.violation
        if self.awaiting is STOPPED or self.rules.withholds or passage is None:
            self.cursor.index += is_keyed and not self._keyring.policy.is_over_http
            return
        # It has gone on, and its answer will be no concern of the spec's.
        if passage.answers and isinstance(cursor, KeyedCursor):
            cursor.abandon(passage.route.call)
        else:
            passage.route = replace(passage.route, is_judged=False, call=None)
        message._view = None
        if is_keyed:
            self._follow_link(side, message)
        else:
            self._keep_in_step(side, message, passage)

    def stop(self, ending: Ending) -> None:
        super().stop(ending)
        asked, self._asked = self._asked, None
        if asked and isinstance(cursor := asked.route.cursor, KeyedCursor):
            self._keyring.let_go(cursor)
            if not asked.answers and cursor.awaits(asked.route.call):
                self._keyring.abandon(asked.route)
        self._abandon_calls()

    def _abandon_calls(self) -> None:
        routes = self._routes
        self._in_order.clear()
        self._by_id.clear()
        for route in routes:
            self._keyring.abandon(route)
