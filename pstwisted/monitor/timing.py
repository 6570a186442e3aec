"""The part of a cursor that checks deadlines and least times, and counts latency.

A *wait* is a state in which a message is awaited: the main state, or an exchange's. Its owner,
the `Clocks` or the `Exchange`, has the stamp from which it is timed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, TypeAlias

from pstwisted.errors import one_of
from pstwisted.language.automaton import Branch, State
from pstwisted.language.directives import Party
from pstwisted.language.timing import TimeLimit
from pstwisted.monitor.clocks import SOON, Clocks, Stamp
from pstwisted.monitor.exchanges import Exchange
from pstwisted.monitor.message import Message
from pstwisted.monitor.position import Position
from pstwisted.monitor.steps import Step
from pstwisted.monitor.traits import Traits
from pstwisted.monitor.variables import Breach

Owner: TypeAlias = Clocks | Exchange

#: Where another branch may yet come, a message counts as late so long after its limit.
PATIENCE = 10.0
#: A record's times are in milliseconds.
_NOTICEABLE = 0.002


class Timing(Position):
    #: None if the spec says nothing of time.
    clocks: Clocks | None

    def use_protocol(self, traits: Traits, max_pending: int) -> None:
        super().use_protocol(traits, max_pending)
        self.clocks = Clocks() if self.policy.spec.is_timed else None

    def real_time(self) -> float | None:
        """None says that it is not known, so that no time can be checked."""
        clocks = self.clocks
        if clocks and clocks.read:
            return clocks.read()
        time = self.time()
        return None if time is None or clocks is None else time + clocks.set_back

    def own_time(self) -> float | None:
        """The time, less that for which the monitor has held messages."""
        clocks = self.clocks
        assert clocks
        if clocks.read:
            return (clocks.read() if clocks.held_since is None else clocks.held_since) - clocks.held
        time = self.time()
        return None if time is None else time - clocks.held

    def start_clock(self, waited: float = 0) -> None:
        """The conversation began so many seconds ago."""
        if self.clocks and (now := self.own_time()) is not None:
            self.clocks.stamp = Stamp(now - waited, (self.real_time() or 0) - waited)

    # Waits

    def _waits(self) -> Iterator[tuple[State, Owner]]:
        exchanges = self.exchanges
        assert self.clocks
        if self.state.is_timed and not (self.recovery or self.possibilities):
            yield self.state, (exchanges and exchanges.holder) or self.clocks
        for each in (*exchanges.pending.values(), *exchanges.unpaired) if exchanges else ():
            if each.state and each.state.is_timed and not each.before:
                yield each.state, each

    def _start(self, branch: Branch, limit: TimeLimit, owner: Owner) -> Stamp | None:
        clocks, exchanges = self.clocks, self.exchanges
        assert clocks
        if limit.since:
            return clocks.marks.get(limit.since)
        if isinstance(owner, Exchange):
            labels = self.traits.answer_labels
            is_interim = owner.before and labels and branch.label not in labels
            return clocks.stamp if is_interim else owner.stamp
        if exchanges and limit.kind != "after":
            # A party need not go on before it has its answers.
            sender, calls = self.policy.senders[branch.state.id], exchanges.pending.items()
            if any(key[0] == sender and each.state and not each.is_anytime for key, each in calls):
                return None
        return clocks.stamp

    def _due(self, branch: Branch, limit: TimeLimit | None, owner: Owner) -> float:
        start = limit and self._start(branch, limit, owner)
        return start.passed + limit.seconds if limit and start else math.inf

    def _deadline(self, state: State, owner: Owner) -> float:
        """When the last of its branches is late."""
        if owner.is_reported:
            return math.inf
        return max(self._due(branch, branch.within, owner) for branch in state.choices)

    def _given_up(self, state: State, owner: Owner) -> float:
        """When its message counts as late for every rate, whichever may yet come."""
        rated = [self._due(branch, branch.rate, owner) for branch in state.branches if branch.rate]
        if owner.is_counted or not rated:
            return math.inf
        return max(rated) + PATIENCE * (len(state.choices) > 1)

    def time_left(self) -> float:
        """Seconds until `check_time` has something to do."""
        dues = (min(self._deadline(*wait), self._given_up(*wait)) for wait in self._waits())
        return min(dues, default=math.inf) - (self.own_time() or 0)

    def check_time(self) -> Party | None:
        """Count what has not come in time. The result is a party that has missed a deadline."""
        if self.clocks is None or (now := self.own_time()) is None:
            return None
        for state, owner in [*self._waits()]:
            if self._given_up(state, owner) < now:
                self._count_missing(state, owner)
            if self._deadline(state, owner) < now:
                return self._report_late(state, owner)
        return None

    def _report_late(self, state: State, owner: Owner) -> Party:
        last = max(state.choices, key=lambda branch: self._due(branch, branch.within, owner))
        party = self.policy.senders[state.id]
        assert party and last.within
        owner.is_reported = True
        labels = one_of([branch.label for branch in state.choices][:12])
        breach = Breach("time", f"{labels} did not come {last.within.words}")
        breach.state, breach.place = state, last.within.place
        self.violate(party, breach, None, self.index + 1)
        return party

    def _count_missing(self, state: State, owner: Owner, now: float = math.inf) -> None:
        """Its message will never come. That is late for each rate whose limit is before ``now``."""
        for branch in () if owner.is_counted else state.branches:
            if branch.latency and self._due(branch, branch.rate, owner) < now:
                self.count_aside(branch.latency.branches[1])
        owner.is_counted = True

    def give_up_waiting(self, leaver: Party | None = None, call: Exchange | None = None) -> None:
        """No more will come, or no answer to that ``call``. Nothing ever will from a ``leaver``."""
        if self.clocks and (now := self.own_time()) is not None:
            for state, owner in [*self._waits()]:
                has_left = self.policy.senders[state.id] == leaver
                if (call is None or owner is call) and not (has_left and state.leaving):
                    self._count_missing(state, owner, math.inf if has_left else now)

    def _time_without(self, call: Exchange) -> None:
        """The call is off, so it has no deadline. The next message is timed as from its answer."""
        clocks, call.is_reported = self.clocks, True
        if clocks and clocks.stamp and (now := self.own_time()) is not None:
            clocks.stamp, clocks.is_reported = Stamp(now, clocks.stamp.came), False

    # Messages

    def _owner(self, step: Step) -> Owner:
        exchange = step.exchange
        assert self.clocks
        return exchange if exchange and exchange.stamp else self.clocks

    def _require_timely(self, message: Message, step: Step) -> None:
        clocks, branch = self.clocks, step.branch
        if not (clocks and branch and branch.state.is_timed) or (now := self.own_time()) is None:
            return
        owner, within, after = self._owner(step), branch.within, branch.after
        is_reported = isinstance(owner, Exchange) and owner.is_reported
        now -= self._waited(message)
        if within and not is_reported and (due := self._due(branch, within, owner)) < now:
            if (
                clocks.on_soon
                and due == self._deadline(branch.state, owner)
                and self._is_wait(step)
            ):
                clocks.held += (
                    now - due + _NOTICEABLE
                )  # The timer has not run: the monitor is late.
            else:
                raise Breach("time", f"it did not come {within.words}", branch)
        if after and (start := self._start(branch, after, owner)):
            elapsed = self._came(message) - start.came
            if elapsed < after.seconds - 1e-6:
                came = f"after {elapsed:.3g}s" if elapsed >= 0 else "before its turn"
                raise Breach("time", f"it came {came}, and may come only {after.words}", branch)

    def _waited(self, message: Message) -> float:
        """Seconds for which the monitor held it while the conversation's time ran on."""
        return 0

    def _is_wait(self, step: Step) -> bool:
        return any(step.branch and state is step.branch.state for state, _ in self._waits())

    def _came(self, message: Message) -> float:
        return (self.real_time() or 0) if message._came is None else message._came

    def _time_step(self, party: Party, message: Message, step: Step) -> None:
        """A message has passed, and the cursor has moved."""
        clocks, branch, exchange = self.clocks, step.branch, step.exchange
        assert clocks
        if (now := self.own_time()) is None:
            clocks.stamp = None
            return
        stamp = Stamp(now, self._came(message) if self.policy.spec.has_least_times else now)
        if branch is None:
            is_answer = exchange and exchange.stamp and not exchange.is_anytime
            if is_answer or (clocks.state is not None and clocks.state is not self.state):
                clocks.stamp, clocks.state = stamp, self.state  # Its request is undone.
                clocks.is_reported = False
            return
        if branch.latency:
            owner = self._owner(step)
            if not owner.is_counted and (due := self._due(branch, branch.rate, owner)) < math.inf:
                self.count_aside(branch.latency.branches[due < now - self._waited(message)])
        if branch.label in self.policy.spec.marked:
            clocks.marks[branch.label] = stamp
        if exchange and exchange.is_anytime:
            exchange.stamp, exchange.is_counted, exchange.is_reported = stamp, False, False
        else:
            clocks.stamp, clocks.state, clocks.is_counted = stamp, self.state, False
            clocks.is_reported = False
            calls = None if exchange or message.id is None else self.exchanges
            if call := calls and calls.pending.get((party, message.id)):
                call.stamp = stamp
        if clocks.on_soon:
            soonest = min(branch.next.soonest, self.state.soonest)
            if soonest < SOON:
                clocks.on_soon(soonest)

    def record_times(self, message: Message | None) -> dict[str, Any]:
        """What a record needs besides its ``time``, for a replay to have the same times."""
        clocks, now, time = self.clocks, self.own_time(), self.time()
        assert clocks
        if now is None or time is None:
            return {}
        times = {}
        if clocks.recorded_lead is None:
            clocks.recorded_lead = time - now
            if clocks.stamp and self.policy.spec.entry.is_timed:
                times["waited"] = round(now - clocks.stamp.passed, 3)
        elif abs(held := time - now - clocks.recorded_lead) >= _NOTICEABLE:
            times["held"] = round(held, 3)
            clocks.recorded_lead += times["held"]
        if message and (ahead := (self.real_time() or 0) - self._came(message)) >= _NOTICEABLE:
            times["ahead"] = round(ahead, 3)
        return times
