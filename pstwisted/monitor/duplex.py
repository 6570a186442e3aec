"""The cursor of a conversation in which both parties speak: ``anytime``, and ids.

A message with the id of a request in flight is that request's answer. Any other tries the main
state, then the small conversations that are open, then the ``anytime`` definitions. One that fits
none of them waits if its sender's turn may yet allow it, and is otherwise a violation.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from pstwisted.language.automaton import Branch, State
from pstwisted.language.directives import OTHER_PARTY, Party
from pstwisted.monitor.cursor import Cursor, Step
from pstwisted.monitor.events import Oversized
from pstwisted.monitor.exchanges import CANCELLED, Exchange, Exchanges
from pstwisted.monitor.limits import Limits
from pstwisted.monitor.message import Message
from pstwisted.monitor.possibilities import Possibility, merged, with_late_answer, without_answer
from pstwisted.monitor.recovery import Reply, ReplyKind, states_after_label
from pstwisted.monitor.variables import NO_VARIABLES, Breach, Variables
from pstwisted.stats.tally import Tally

_BOTH: tuple[Party, ...] = ("server", "client")


class DuplexCursor(Cursor):
    """Until there is an ``anytime`` or an id, it is only a `Cursor`."""

    #: The protocol's own labels for answers, if it has any.
    answer_labels: frozenset[str] = frozenset()
    max_pending = Limits.max_pending
    exchanges: Exchanges | None = None
    #: Messages have ids, so either party may be heard at any time.
    is_paired = False
    _reply_kind: ReplyKind | None = None
    #: While a call's outcome is unknown: where the conversation may be, ``state`` first.
    possibilities: list[Possibility] | None = None
    #: The party that made that call.
    _caller: Party = "client"

    def allow_exchanges(self, answer_labels: frozenset[str], max_pending: int) -> None:
        """This comes before the first message."""
        self.answer_labels, self.max_pending = answer_labels, max_pending
        self.is_paired = bool(answer_labels)
        has_exchanges = answer_labels or self.policy.spec.anytime
        self.exchanges = Exchanges(max_pending) if has_exchanges else None

    def expect_replies(self, reply_kind: ReplyKind | None, greets: bool) -> None:
        """How the protocol takes turns. That matters only where no spec says so."""

    @property
    def _open_exchanges(self) -> Exchanges:
        assert self.exchanges
        return self.exchanges

    @property
    def speakers(self) -> tuple[Party, ...]:
        if self.is_paired:
            return _BOTH
        in_turn, pushers = super().speakers, self.policy.pushers
        return tuple(p for p in _BOTH if p in in_turn or p in pushers) if pushers else in_turn

    @property
    def awaited(self) -> Party | None:
        exchanges = self.exchanges
        owing = exchanges.owing(self.policy.role) if exchanges and not exchanges.holder else None
        return owing or self.turn

    @property
    def retained(self) -> int:
        others = sum(each.variables.size for each in (self.possibilities or ())[1:])
        return self.variables.size + others + (self.exchanges.size if self.exchanges else 0)

    # Finding a message's branch

    def _find(self, party: Party, message: Message, may_wait: bool) -> Step | None:
        if message.id is not None and not self.is_paired:
            self.exchanges, self.is_paired = self.exchanges or Exchanges(self.max_pending), True
        if self.exchanges is None:
            return super()._find(party, message, may_wait)
        answered = self._open_exchanges.answered_by(party, message)
        step = self._as_answer(party, message, answered) if answered else None
        if not (step or message.answers):
            step = (self._in_every if self.possibilities else self._as_new)(party, message)
        if step:
            return step
        if answered:
            state = self._state_of(answered)
            if may_wait and state.sender(self.policy.role) == OTHER_PARTY[party]:
                return None
            raise self._misfit(party, message, state)
        if message.may_answer_nothing:
            return Step(None, self.variables)
        might_answer = message.id is not None and message.answers is None and party == "server"
        if message.answers or (might_answer and self.turn != party):
            raise Breach("label", "its id is not that of a request which awaits an answer")
        is_due = self.turn == OTHER_PARTY[party] and not self.policy.turns[party].isdisjoint(
            message.labels
        )
        if may_wait and is_due:
            return None
        raise self._misfit(party, message, self.state)

    def _state_of(self, exchange: Exchange) -> State:
        return self.state if exchange.before or not exchange.state else exchange.state

    def _branch(self, state: State, party: Party, message: Message) -> Branch | None:
        is_theirs = state.sender(self.policy.role) == party
        return state.branch_for(message.labels) if is_theirs else None

    def _as_answer(self, party: Party, message: Message, exchange: Exchange) -> Step | None:
        variables = self.variables if exchange.before else exchange.variables
        if self._leaves_unknown(message, exchange):
            return Step(None, variables, exchange=exchange)
        if exchange.before and self.possibilities:
            return self._answer_in_every(party, message, exchange)
        branch = exchange.state and self._branch(self._state_of(exchange), party, message)
        if exchange.is_slip and self._reply_kind and self._reply_kind(message) is Reply.REFUSAL:
            branch = None
        if branch or exchange.is_slip or exchange.state is None:
            return Step(branch or None, variables, exchange=exchange)
        return None

    def _leaves_unknown(self, answer: Message, exchange: Exchange) -> bool:
        """Whether it does not tell how the call went. A task does not, where failure matters."""
        if answer.task is None or not answer.answers:
            return bool(answer.oversize)
        state = self._state_of(exchange)
        return "ToolError" in state.by_label and not self.policy.onward[state.id]

    def _answer_in_every(self, party: Party, message: Message, exchange: Exchange) -> Step | None:
        """An answer rules out the possibilities that have no branch for it."""
        steps = []
        for each in self.possibilities or ():
            branch = self._branch(each.state, party, message) if each.before else None
            if branch or not each.before:
                steps.append(Step(branch, each.variables, exchange=exchange))
                steps[-1].possibility = each
        return _led_by(next((step for step in steps if step.branch), None), steps)

    def _in_every(self, party: Party, message: Message) -> Step | None:
        """The caller's message must fit every possibility. The other party's rules some out."""
        possibilities = self.possibilities or []
        branches = [self._branch(each.state, party, message) for each in possibilities]
        if not any(branches):
            return self._as_new(party, message)
        if self._open_exchanges.holder and self.turn != party:
            return None
        beside, steps = self._beside_main(party, message), []
        for each, branch in zip(possibilities, branches, strict=True):
            if branch:
                steps.append(Step(branch, each.variables))
            elif beside:
                steps.append(Step(beside.branch, beside.variables, exchange=beside.exchange))
            elif party == self._caller:
                breach = self._misfit(party, message, each.state)
                breach.detail += ", as may be so while a call's outcome is unknown"
                raise breach
            else:
                continue
            steps[-1].possibility = each
        in_main = [(step, step.branch) for step in steps if step.branch and not step.exchange]
        step, branch = next((p for p in in_main if self._decides(p[1].next, party)), in_main[0])
        self._check_request(party, message, branch, None)
        return _led_by(step, steps)

    def _decides(self, state: State, requester: Party) -> bool:
        """Whether a request that leads to that state has an answer which decides what follows."""
        is_theirs = state.sender(self.policy.role) == OTHER_PARTY[requester]
        return is_theirs and not (
            self.policy.onward[state.id] and self._is_answer(state, requester)
        )

    def _as_new(self, party: Party, message: Message) -> Step | None:
        step = self._in_main(party, message)
        if not (step and step.branch):
            step = self._beside_main(party, message) or step
            if step and step.branch and self._belongs_to_turn(party, message, step.branch):
                return None
        if step and step.branch:
            self._check_request(party, message, step.branch, step.exchange)
        return step

    def _belongs_to_turn(self, party: Party, message: Message, beside: Branch) -> bool:
        """Whether a message that was sent behind a deciding request must wait for its answer.

        It must if the main states know it by a more specific label than ``anytime`` does.
        """
        holder = self._open_exchanges.holder
        if not (holder and holder.key and holder.key[0] == party and self.turn != party):
            return False
        specific = message.labels[: message.labels.index(beside.label)]
        return not self.policy.turns[party].isdisjoint(specific)

    def _beside_main(self, party: Party, message: Message) -> Step | None:
        for exchange in self._open_exchanges.unpaired:
            if exchange.state and (branch := self._branch(exchange.state, party, message)):
                return Step(branch, exchange.variables, exchange=exchange)
        for state in self.policy.spec.anytime:
            if branch := self._branch(state, party, message):
                exchange = Exchange(state)
                exchange.is_anytime = True
                return Step(branch, NO_VARIABLES, exchange=exchange)
        return None

    def _check_request(
        self, party: Party, message: Message, branch: Branch, exchange: Exchange | None
    ) -> None:
        if message.id is not None:
            if (party, message.id) in self._open_exchanges.pending:
                raise Breach("label", "its id is that of a request which still awaits its answer")
            if (party, message.id) in self._open_exchanges.cancelled:
                raise Breach(
                    "label", "its id is that of a cancelled request, which may be answered"
                )
            self._open_exchanges.require_room(party)
        elif self.answer_labels and not exchange and self._is_answer(branch.next, party):
            if self._open_exchanges.holder is None:
                raise Breach("label", "it has no id, but the spec gives it an answer")
        elif exchange and exchange.state in self.policy.spec.anytime and not self._ends(branch):
            self._open_exchanges.require_room(party)

    def _is_answer(self, state: State, requester: Party) -> bool:
        """Whether all that can come in that state is an answer to the requester."""
        is_theirs = state.sender(self.policy.role) == OTHER_PARTY[requester]
        labels = self.answer_labels
        return is_theirs and (not labels or state.by_label.keys() - labels <= {CANCELLED})

    def _ends(self, branch: Branch) -> bool:
        return not branch.next.branches or branch.next in self.policy.spec.anytime

    # For the shortcut: a call whose answer cannot change the state, and that answer

    def overlapped(self, party: Party, answer: Message) -> Exchange | None:
        """The exchange that it answers, if that is such a call."""
        found = (
            self.exchanges.pending.get((OTHER_PARTY[party], answer.id)) if self.exchanges else None
        )
        return (
            None if found is None or found.before or found.is_anytime or not found.state else found
        )

    def overlap(
        self, party: Party, message: Message, branch: Branch, answered: Exchange | None
    ) -> bool:
        """Do all that `advance` would but the counting; or, for any other message, nothing."""
        exchanges, state = self.exchanges, branch.next
        if exchanges is None or message.answers is None or message.outcome or message.oversize:
            return False
        if answered:
            exchanges.remove(answered)
            return True
        onward, key = self.policy.onward[state.id], (party, message.id)
        if (
            not (onward and self._is_answer(state, party) and exchanges.has_room)
            or key in exchanges.pending
            or key in exchanges.cancelled
            or state.live
        ):
            return False
        exchanges.add(Exchange(state), key)
        self.state = onward
        return True

    # Taking it

    def advance(self, party: Party, message: Message, step: Step) -> Tally | None:
        if self.exchanges is None:
            return super().advance(party, message, step)
        exchange, branch = step.exchange, step.branch
        if branch and self.is_paired and self.recovery and (exchange is None or exchange.before):
            self.recovery = step.recovery = None
        if step.possibility:
            self.state, self.variables = step.possibility.state, step.possibility.variables
        if exchange and exchange.before and self._leaves_unknown(message, exchange):
            tally, self.index = None, self.index + 1
            self._open_exchanges.remove(exchange)
            self._go_on_without_answer(OTHER_PARTY[party], exchange)
        elif exchange is None:
            before = (self.state, self.variables)
            tally = super().advance(party, message, step)
            if branch and message.id is not None:
                self._open(party, message, branch, before)
        elif exchange.before:
            tally = super().advance(party, message, step)
            if branch is None:
                self.state, self.variables = exchange.before
            # Where only the spec tells answers from requests, it may give a request many.
            if message.answers or not (branch and branch.next is branch.state):
                self._open_exchanges.remove(exchange)
        else:
            self.index += branch is None
            tally = self.count(branch) if branch else None
            self._open_exchanges.remove(exchange)
            if branch and exchange.is_anytime:
                self._go_on(party, message, branch, exchange, step.variables)
            elif branch and self.possibilities:
                self._take_late(exchange, message.labels, step.variables)
        if step.possibility:
            moved = (self._moved(party, message, each) for each in (step, *step.others))
            self._may_be(merged(moved))
        if message.cancels is not None:
            for cancelled in self._open_exchanges.cancel(party, message.cancels):
                self._cancel(party, cancelled)
        if message.oversize:
            self.emit(Oversized, index=self.index, party=party, size=message.oversize)
        elif exchange and self.possibilities and not branch and message.task is not None:
            self._open_exchanges.start_task((OTHER_PARTY[party], message.task), exchange)
        if message.outcome:
            self._end_task(OTHER_PARTY[party], message.outcome)
        return tally

    def _moved(self, party: Party, message: Message, step: Step) -> Possibility:
        start, branch = step.possibility, step.branch
        assert start
        if branch is None or branch.state is not start.state:
            return start
        after = start.after(branch, step.variables)
        if message.answers:
            return after
        if message.id is None or branch.next.sender(self.policy.role) != OTHER_PARTY[party]:
            return replace(after, before=start.before)
        if self._decides(branch.next, party):
            return replace(after, before=(start.state, start.variables))
        return after.after(branch.next.branches[0], step.variables)

    def _may_be(self, possibilities: list[Possibility]) -> None:
        first = next((each for each in possibilities if each.before), possibilities[0])
        self.state, self.variables, self.recovery = first.state, first.variables, None
        others = [each for each in possibilities if each is not first]
        self.possibilities = [first, *others] if others else None
        if (holder := self._open_exchanges.holder) and not others:
            # What was awaited may have been ruled out.
            holder.before = first.before
            self._open_exchanges.holder = holder if first.before else None

    def _go_on_without_answer(self, caller: Party, call: Exchange) -> None:
        known = self.possibilities or [Possibility(self.state, self.variables, call.before)]
        self._caller, call.before = caller, None
        call.state = self.state
        self._may_be(without_answer(known, call, self.answer_labels))

    def _take_late(self, call: Exchange, labels: tuple[str, ...], payloads: Variables) -> None:
        if self.possibilities:
            self._may_be(with_late_answer(self.possibilities, call, labels, payloads))

    def _end_task(self, caller: Party, outcome: Message) -> None:
        """An outcome that the spec would not accept as an answer leaves the call's unknown."""
        call = self._open_exchanges.end_task((caller, outcome.id))
        branch = call.state.branch_for(outcome.labels) if call and call.state else None
        if call and branch:
            with suppress(Exception):
                is_unknown = outcome.payload is None
                if is_unknown or call.variables.surely_pass(branch, outcome):
                    self._take_late(call, outcome.labels, call.variables.bind(branch, outcome)[0])

    def _open(
        self, party: Party, message: Message, branch: Branch, before: tuple[State, Variables]
    ) -> None:
        """The main state has just taken a request, and is at the choice of its answer."""
        state = branch.next
        if state.sender(self.policy.role) != OTHER_PARTY[party]:
            if self.answer_labels:
                self._open_exchanges.add(Exchange(None), (party, message.id))
            return
        exchange = Exchange(state, self.variables)
        exchange.opened = self.index
        onward = self.policy.onward[state.id]
        if onward and self._is_answer(state, party):
            self.state, self.variables = onward, self.variables.kept_at(onward)
        else:
            exchange.before = before
        self._open_exchanges.add(exchange, (party, message.id))

    def _go_on(
        self,
        party: Party,
        message: Message,
        branch: Branch,
        exchange: Exchange,
        variables: Variables,
    ) -> None:
        is_request = message.id is not None and exchange.key is None
        if self._ends(branch):
            if is_request and self.answer_labels:
                self._open_exchanges.add(Exchange(None), (party, message.id))
            return
        exchange.state, exchange.variables = branch.next, variables.kept_at(branch.next)
        is_request &= branch.next.sender(self.policy.role) != party
        self._open_exchanges.add(exchange, (party, message.id) if is_request else None)

    def _cancel(self, party: Party, exchange: Exchange) -> None:
        state = exchange.state and self._state_of(exchange)
        branch = state.by_label.get(CANCELLED) if state else None
        if branch:
            self.index -= 1  # The cancellation is one message, though it takes two branches.
            self.count(branch)
        if exchange.before:
            self._go_on_without_answer(party, exchange)
        if branch:
            self._take_late(exchange, (CANCELLED,), NO_VARIABLES)
            exchange.state = None

    def slip(
        self, breach: Breach, message: Message, reply_kind: ReplyKind | None, *, withheld: bool
    ) -> None:
        if self.possibilities and withheld:
            return
        self.possibilities = None
        is_beside = breach.branch is not None and breach.branch.state is not self.state
        if withheld or not self.is_paired:
            if not (self.exchanges and is_beside):
                super().slip(breach, message, reply_kind, withheld=withheld)
            return
        branch = breach.branch
        if answered := self._open_exchanges.answered_by("client", message):
            if answered.before:
                self.state, self.variables = answered.before
            self._open_exchanges.remove(answered)
            return
        in_main = branch is not None and branch.state is self.state
        if message.answers or message.id is None:
            if branch and in_main:
                self.state, self.variables = branch.next, self.variables.without(branch)
            return
        exchange = Exchange(None)
        exchange.is_slip, self._reply_kind = True, reply_kind
        places = () if branch else states_after_label(self.policy, self.state, message)
        state = branch.next if branch and in_main else next(iter(places), None)
        is_free = self.turn == "client" and self._open_exchanges.holder is None
        if state and is_free and state.sender(self.policy.role) == "server":
            exchange.state, exchange.before = state, (self.state, self.variables)
            self.state = state
            if branch:
                self.variables = self.variables.without(branch)
        self._open_exchanges.add(exchange, ("client", message.id))


def _led_by(step: Step | None, steps: list[Step]) -> Step | None:
    if step:
        step.others = [other for other in steps if other is not step]
    return step
