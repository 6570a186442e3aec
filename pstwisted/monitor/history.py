"""What has happened in one conversation: its counts, its records and its events.

A message is only noted as it goes by. Counting and recording follow in a batch, which costs a
fraction of single steps. The batch is always done before any other event is reported.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

from pstwisted.language.automaton import Branch, State
from pstwisted.language.directives import Party
from pstwisted.monitor import pools
from pstwisted.monitor.branchevents import branch_event
from pstwisted.monitor.bus import Bus, Visit
from pstwisted.monitor.events import BranchEvent, Event
from pstwisted.monitor.message import Message
from pstwisted.monitor.policy import Policy
from pstwisted.monitor.recording import Recorder
from pstwisted.stats.store import pool_name
from pstwisted.stats.tally import ChoicePoint, Tally

_E = TypeVar("_E", bound=Event)

_RECENT = 8
#: It makes a named tuple without running Python code.
_make_tuple = tuple.__new__


class History:
    state: State

    def __init__(
        self,
        policy: Policy,
        bus: Bus,
        session: str,
        client: str | None = None,
        now: Callable[[], float | None] | None = None,
    ) -> None:
        self.policy, self.bus, self.session, self.client = policy, bus, session, client
        self.now = now
        #: When the message came, if it is being judged some time after.
        self.then: float | None = None
        #: How many messages have been counted, offending ones included.
        self._counted = 0
        #: The branches of the latest messages, which have yet to be counted. None is no branch.
        self.uncounted: list[Branch | None] = []
        #: The latest branches that have been.
        self.recent: list[Branch] = []
        self.recorder: Recorder | None = None
        #: The warnings, and verdicts against, that it has raised and not retracted.
        self.alarms: dict[Branch, BranchEvent] = {}
        self.pool = pool_name(policy.scope, session, client)
        #: Its own counts, under the scope ``session``.
        self.tallies: dict[ChoicePoint, Tally] | None = {} if policy.scope == "session" else None

    @property
    def index(self) -> int:
        """How many messages there have been, offending ones included."""
        return self._counted + len(self.uncounted)

    @index.setter
    def index(self, value: int) -> None:
        self._counted = value - len(self.uncounted)

    def note(self, party: Party, message: Message, branch: Branch | None) -> None:
        """A message has passed. `catch_up` will count and record it."""
        self.uncounted.append(branch)
        if self.recorder or self.bus.transcribers:
            self._keep(party, message, branch)

    def _keep(self, party: Party, message: Message, branch: Branch | None) -> None:
        index, time = self._counted + len(self.uncounted), self.time()
        if self.recorder:
            self.recorder.note(party, message, branch, index, self.pool, time)
        if self.bus.transcribers:
            self.bus.said.append((self, party, message, branch, self.state, index, time))

    def catch_up(self) -> Tally | None:
        """Count and record what was noted. The result is the last checked choice point's counts."""
        branches, self.uncounted, before = self.uncounted, [], self._counted
        self._counted += len(branches)
        tally = self._count(branches, before) if branches else None
        if self.recorder:
            self.recorder.catch_up()
        if self.bus.transcribers:
            self.bus.tell_said()
            self.bus.tell(self.bus.on_counted, self.session)
        return tally

    def _count(self, branches: Iterable[Branch | None], before: int) -> Tally | None:
        """``before`` is the index of the message before the first."""
        totals, points, tally = self.policy.totals, self.policy.points, None
        for index, branch in enumerate(branches, before + 1):
            if branch:
                totals[branch.id] += 1
                if point := points[branch.state.id]:
                    tally = self._visit(point, branch.position, index)
        self._remember(branches)
        return tally

    def count_aside(self, branch: Branch) -> Tally | None:
        """Count a branch that is no message: a party's leaving, or a message's latency."""
        self.catch_up()
        self.policy.totals[branch.id] += 1
        point = self.policy.points[branch.state.id]
        return self._visit(point, branch.position, self.index) if point else None

    def _remember(self, branches: Iterable[Branch | None]) -> None:
        self.recent += filter(None, branches)
        del self.recent[:-_RECENT]

    def _visit(self, point: ChoicePoint, position: int, index: int) -> Tally:
        report = partial(self._report, point, self.pool, index)
        if self.tallies is None:
            tally = self.policy.store.visit(self.pool, point, position, report)
        else:
            tally = self.tallies.get(point) or self.tallies.setdefault(point, point.new_tally())
            point.visit(tally, position, report)
        if self.bus.visitors:
            visit = (self.session, self.client, self.pool, index, point, tally)
            self.bus.tell(self.bus.visitors, _make_tuple(Visit, visit))
        return tally

    def deepened(self, branch: Branch, tally: Tally | None) -> Branch | None:
        """A branch that is warned about, and that this step took further in that direction."""
        point = self.policy.points[branch.state.id]
        position = point.deepened(tally, branch.position) if point and tally else None
        return None if position is None else branch.state.choices[position]

    def join_pool(self, message: Message, branch: Branch, stands_alone: bool) -> bool:
        """Under ``by:NAME``, count from now on for the value that the message gives, if any.

        A message that ``stands_alone`` inherits no value. The result says that the pool changed.
        """
        policy, before = self.policy, self.pool
        assert policy.pooled_by
        self.catch_up()
        value = pools.value_in(message, branch, policy.pooled_by)
        if value is not None:
            self.pool = pools.pool_of(
                policy.pooled_by, value, policy.pools_secretly, policy.pool_key
            )
        elif stands_alone:
            self.pool = pool_name(policy.scope, self.session, self.client)
        return self.pool != before

    def standing(self) -> list[BranchEvent]:
        """Under the ``session`` scope, its warnings with the figures of this moment."""
        return [
            self._event(point, self.tallies[point], branch.position, self.pool, e.index, e.time)
            for branch, e in self.alarms.items()
            if self.tallies and (point := self.policy.points[branch.state.id])
        ]

    def _event(
        self, point: ChoicePoint, tally: Tally, at: int, pool: str, index: int, time: float | None
    ) -> BranchEvent:
        context = {"session": self.session, "client": self.client, "time": time, "index": index}
        return branch_event(self.policy, point, tally, at, pool, **context)

    def _report(self, point: ChoicePoint, pool: str, index: int, tally: Tally, at: int) -> None:
        branch = point.branches[at]
        time = self.recorder.time_of(index) if self.recorder else None
        event = self._event(point, tally, at, pool, index, self.time() if time is None else time)
        self.bus.emit(event)
        if tally.suspect(at):
            self.alarms[branch] = event
        else:
            self.alarms.pop(branch, None)

    def time(self) -> float | None:
        return self.now() if self.then is None and self.now else self.then

    def emit(self, kind: type[_E], **details: Any) -> _E:
        if self.uncounted:
            self.catch_up()
        event = kind(session=self.session, time=self.time(), client=self.client, **details)
        self.bus.emit(event)
        return event
