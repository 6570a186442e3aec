"""One conversation's place in the spec, and its counts. There is no I/O here.

The judge and replay step a message in the same way: `Cursor.locate` finds its branch,
`Variables.bind` and `Variables.verify` check its payloads, and `Cursor.advance` takes it. The first
three raise `Breach`, and move nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from pstwisted.errors import printable
from pstwisted.language.assertions import Helpers
from pstwisted.language.automaton import Branch, State
from pstwisted.language.directives import Party
from pstwisted.language.sorts import to_wire
from pstwisted.monitor import payloads, pools
from pstwisted.monitor.branchevents import branch_event
from pstwisted.monitor.bus import Bus, Visit
from pstwisted.monitor.events import (
    BranchEvent,
    Event,
    SessionEnded,
    Violation,
    expected_phrase,
)
from pstwisted.monitor.exchanges import Exchange
from pstwisted.monitor.message import Message
from pstwisted.monitor.policy import Policy
from pstwisted.monitor.possibilities import Possibility
from pstwisted.monitor.recovery import Recovery, ReplyKind
from pstwisted.monitor.variables import NO_VARIABLES, Breach, Variables
from pstwisted.stats.store import pool_name
from pstwisted.stats.tally import ChoicePoint, Tally

_E = TypeVar("_E", bound=Event)

_RECENT = 8


class Step:
    """What `Cursor.locate` found for a message. One with no ``branch`` passes unjudged."""

    __slots__ = ("branch", "exchange", "others", "possibility", "recovery", "variables")

    def __init__(
        self,
        branch: Branch | None,
        variables: Variables,
        recovery: Recovery | None = None,
        exchange: Exchange | None = None,
    ) -> None:
        self.branch = branch
        #: The exchange that it belongs to, if it is not simply the main state's.
        self.exchange = exchange
        #: Those that its assertion sees. The caller adds the message's own.
        self.variables = variables
        self.recovery = recovery
        #: While a call's outcome is unknown: where this step starts, and the steps from each other
        #: place where the conversation may be. The message has to pass all of them.
        self.possibility: Possibility | None = None
        self.others: Sequence[Step] = ()

    async def verify(self, message: Message, helpers: Helpers) -> bool:
        """Check its assertion, and bind and check the others. False: a value is not at hand."""
        is_checked = True
        for step in (self, *self.others):
            if branch := step.branch:
                if step is not self:
                    step.variables = step.variables.bind(branch, message)[0]
                if branch.assertion:
                    is_checked &= await step.variables.verify(branch, message, helpers)
        return is_checked


class Cursor:
    def __init__(
        self,
        policy: Policy,
        bus: Bus,
        session: str,
        client: str | None = None,
        now: Callable[[], float] | None = None,
    ) -> None:
        self.policy = policy
        self.bus = bus
        self.session = session
        self.client = client
        self.now = now
        #: When the message came, if it is being judged some time after.
        self.then: float | None = None
        self.state = policy.spec.entry
        self.variables = NO_VARIABLES
        #: What is known of the conversation's place, for a while after a slip.
        self.recovery: Recovery | None = None
        #: How many messages there have been, offending ones included.
        self.index = 0
        #: The latest branches. It is trimmed now and then, since a deque takes 700 bytes.
        self.recent: list[Branch] = []
        #: The first violation, and how many there have been.
        self.violation: Violation | None = None
        self.violations = 0
        #: The warnings, and verdicts against, that it has raised and not retracted.
        self.alarms: dict[Branch, BranchEvent] = {}
        self.pool = pool_name(policy.scope, session, client)
        self._tallies: dict[ChoicePoint, Tally] | None = {} if policy.scope == "session" else None

    @property
    def speakers(self) -> tuple[Party, ...]:
        """The parties whose next message can be judged now. At the end there are none."""
        return self.recovery.speakers if self.recovery else self.policy.speakers[self.state.id]

    @property
    def turn(self) -> Party | None:
        """The party that the conversation is waiting for."""
        if self.recovery and self.recovery.reply_due and self.recovery.reply_kind:
            return "server"
        return self.state.sender(self.policy.role)

    @property
    def awaited(self) -> Party | None:
        """The party that has to speak next; None when the conversation is over."""
        return self.turn

    @property
    def retained(self) -> int:
        """About how many bytes its variables take."""
        return self.variables.size

    def locate(self, party: Party, message: Message, may_wait: bool = True) -> Step | None:
        """The step that the message takes; None if it has to wait for the other party."""
        if message.aside:
            return Step(None, self.variables)
        step = self._find(party, message, may_wait)
        if step and message.fault:
            raise Breach("framing", message.fault, step.branch)
        return step

    def _find(self, party: Party, message: Message, may_wait: bool) -> Step | None:
        step = self._in_main(party, message)
        if step or (
            may_wait and self.recovery and party == "client" and self.recovery.awaits_reply()
        ):
            return step
        raise self._misfit(party, message, self.state)

    def _in_main(self, party: Party, message: Message) -> Step | None:
        if self.recovery:
            found = self.recovery.step(party, message)
            return Step(found[0], self.variables, found[1]) if found else None
        branch = self.state.branch_for(message.labels) if party == self.turn else None
        return Step(branch, self.variables) if branch else None

    def _misfit(self, party: Party, message: Message, state: State) -> Breach:
        detail, turn = expected_phrase(tuple(state.by_label)), state.sender(self.policy.role)
        is_turn = turn in (party, None)
        breach = Breach("label", detail if is_turn else f"it is the {turn}'s turn; {detail}")
        breach.state = state
        if self.recovery and party == "client":
            breach.is_consequence = self.recovery.explains(message)
        return breach

    def is_farewell(self, party: Party, message: Message) -> bool:
        """Whether the message takes no branch and just ends the conversation."""
        return message.farewell and not (
            party == self.turn and message.label in self.state.by_label
        )

    def advance(self, party: Party, message: Message, step: Step) -> Tally | None:
        """Take the step, and return the counts of its choice point if that is checked."""
        branch, before = step.branch, self.recovery
        tally = None
        if branch and (before is None or before.is_certain):
            self.state = branch.next
            tally = self.count(branch)
        else:
            self.index += 1
            self.recent = [*self.recent[-_RECENT:], *filter(None, [branch])]
        if step.recovery:
            self._recover(step.recovery)
        self.variables = step.variables if self.recovery else step.variables.kept_at(self.state)
        return tally

    def _recover(self, recovery: Recovery) -> None:
        self.state = recovery.candidates[0] if recovery.candidates else recovery.origin
        self.recovery = None if recovery.is_over else recovery

    def count(self, branch: Branch) -> Tally | None:
        """Count a message that took the branch, and test its choice point."""
        self.index += 1
        recent = self.recent
        recent.append(branch)
        if len(recent) > 2 * _RECENT:
            del recent[:-_RECENT]
        policy = self.policy
        policy.totals[branch.id] += 1
        point = policy.points[branch.state.id]
        return self._visit(point, branch.position, self.index) if point else None

    def count_all(self, branches: list[Branch]) -> None:
        """`count` for each of them."""
        totals, points = self.policy.totals, self.policy.points
        index = self.index
        for branch in branches:
            index += 1
            totals[branch.id] += 1
            if point := points[branch.state.id]:
                self.index = index
                self._visit(point, branch.position, index)
        self.index = index
        self.recent = (self.recent + branches)[-_RECENT:]

    def _visit(self, point: ChoicePoint, position: int, index: int) -> Tally:
        report = partial(self._report, point, self.pool, index)
        if self._tallies is None:
            tally = self.policy.store.visit(self.pool, point, position, report)
        else:
            tally = self._tallies.get(point) or self._tallies.setdefault(point, point.new_tally())
            point.visit(tally, position, report)
        if self.bus.visitors:
            visit = Visit(self.session, self.client, self.pool, index, point, tally)
            self.bus.tell(self.bus.visitors, visit)
        return tally

    def deepened(self, branch: Branch, tally: Tally | None) -> Branch | None:
        """A branch that is warned about, and that this step took further in that direction."""
        point = self.policy.points[branch.state.id]
        position = point.deepened(tally, branch.position) if point and tally else None
        return None if position is None else branch.state.branches[position]

    def join_pool(self, message: Message, branch: Branch, stands_alone: bool) -> bool:
        """Under ``by:NAME``, count from now on for the value that the message gives, if any.

        A message that ``stands_alone`` inherits no value. The result says that the pool changed.
        """
        policy, before = self.policy, self.pool
        assert policy.pooled_by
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
        found = []
        for branch, event in self.alarms.items() if self._tallies else ():
            point = self.policy.points[branch.state.id]
            assert point and self._tallies
            context = {
                "session": self.session,
                "client": self.client,
                "time": event.time,
                "index": event.index,
            }
            found.append(
                branch_event(
                    self.policy, point, self._tallies[point], branch.position, self.pool, **context
                )
            )
        return found

    def _report(
        self, point: ChoicePoint, pool: str, index: int, tally: Tally, position: int
    ) -> None:
        branch = point.state.branches[position]
        context = {
            "session": self.session,
            "client": self.client,
            "time": self.time(),
            "index": index,
        }
        event = branch_event(self.policy, point, tally, position, pool, **context)
        self.bus.emit(event)
        if tally.suspect(position):
            self.alarms[branch] = event
        else:
            self.alarms.pop(branch, None)

    def violate(
        self, party: Party, breach: Breach, message: Message | None, index: int | None = None
    ) -> None:
        """Report a breach. ``index`` is for a fault in the body of a message already taken."""
        if index is None:
            self.index = index = self.index + 1
        if breach.is_consequence:
            return
        branch, role = breach.branch, self.policy.role
        state = branch.state if branch else breach.state or self.state
        # A message that took a branch is described by its values, which know what is secret.
        quotable = message and not (branch or message.secret or self.policy.spec.has_secrets)
        line = message.first_line() if message and quotable else b""
        got = branch.label if branch else message and printable(message.label[:80])
        self.violations += 1
        violation = self.emit(
            Violation,
            index=index,
            party=party,
            reason=breach.reason,
            expected=tuple(state.by_label),
            got=got,
            choice=state.name,
            place=str(branch.place if branch else self._place(state)),
            detail=breach.detail,
            request=breach.request,
            recent=tuple(f"{b.state.sender(role)}:{b.label}" for b in self.recent[-_RECENT:]),
            quote=payloads.show(line)
            if line and line.strip().upper() != to_wire(got).upper()
            else None,
        )
        self.violation = self.violation or violation

    def can_go_on(self, party: Party, breach: Breach, message: Message | None, most: int) -> bool:
        """Whether a breach that was just reported is a slip, with ``most`` violations allowed."""
        if breach.is_stray:
            return party == "server" and self.violations < most
        is_readable = message and not message.fault and breach.reason != "framing"
        return bool(is_readable and party == "client" and self.awaited and self.violations < most)

    def slip(
        self, breach: Breach, message: Message, reply_kind: ReplyKind | None, *, withheld: bool
    ) -> None:
        """Go on after the client's message was at fault."""
        branch, before = breach.branch, self.recovery
        origin = branch.state if branch else self.state
        if before and not branch and before.origin in before.candidates:
            origin = before.origin
        recovery = Recovery.after(
            self.policy, reply_kind, origin, message, branch, withheld=withheld
        )
        if before and breach.is_consequence:
            recovery = replace(recovery, label=before.label)
        self._recover(recovery)
        if branch and not withheld:
            self.variables = self.variables.without(branch)

    def _place(self, state: State) -> object:
        """The choice point; or, past the end, the branch that led there."""
        return self.recent[-1].place if self.recent and not state.branches else state.place

    def end(self, reason: str, **details: Any) -> None:
        pool = self.pool if self.policy.pooled_by else None
        self.emit(
            SessionEnded,
            reason=reason,
            messages=self.index,
            choice=self.state.name,
            pool=pool,
            **details,
        )

    def time(self) -> float | None:
        return self.now() if self.then is None and self.now else self.then

    def emit(self, kind: type[_E], **details: Any) -> _E:
        event = kind(session=self.session, time=self.time(), client=self.client, **details)
        self.bus.emit(event)
        return event
