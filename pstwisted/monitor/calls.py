"""The part of a cursor that lets both parties speak: ids, and ``anytime``.

A message with the id of a request in flight is that request's answer. Any other tries the main
state, then the small conversations that are open, then the ``anytime`` definitions.
"""

from __future__ import annotations

from pstwisted.language.automaton import Branch, State
from pstwisted.language.directives import OTHER_PARTY, Party
from pstwisted.monitor.exchanges import Exchange, Exchanges
from pstwisted.monitor.leaving import Leaving
from pstwisted.monitor.message import LimitExceeded, Message
from pstwisted.monitor.steps import UNJUDGED, Step
from pstwisted.monitor.traits import Reply
from pstwisted.monitor.variables import NO_VARIABLES, Breach, Variables


class Calls(Leaving):
    @property
    def _open_exchanges(self) -> Exchanges:
        assert self.exchanges
        return self.exchanges

    # Finding a message's step

    def _state_of(self, exchange: Exchange) -> State:
        return self.state if exchange.before or not exchange.state else exchange.state

    def _as_answer(self, party: Party, message: Message, exchange: Exchange) -> Step | None:
        place = self if exchange.before else exchange
        state = place.state
        step = self.policy.tables[party][state.id][message.labels] if state else UNJUDGED
        if step is None and self.allows_others:
            # A message that only has the id may be a request of the other party's own.
            step = UNJUDGED if message.answers or party == "server" else None
        if exchange.is_slip:
            kind = self.traits.reply_kind
            step = UNJUDGED if not step or (kind and kind(message) is Reply.REFUSAL) else step
        return step and step.within(exchange, place.variables)

    def _as_new(self, party: Party, message: Message, step: Step | None) -> Step | None:
        """The step of a message that answers nothing, given the one that the main state has."""
        if not (step and step.branch):
            step = self._beside_main(party, message) or step
            if not (step and step.branch):
                return step
            if self._belongs_to_turn(party, message, step.branch):
                return None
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
        tables = self.policy.tables[party]
        for exchange in self._open_exchanges.unpaired:
            if exchange.state and (step := tables[exchange.state.id][message.labels]):
                return step.within(exchange, exchange.variables)
        for state in self.policy.spec.anytime:
            if step := tables[state.id][message.labels]:
                return step.within(Exchange(state, is_anytime=True), NO_VARIABLES)
        return None

    def _check_request(
        self, party: Party, message: Message, branch: Branch, exchange: Exchange | None
    ) -> None:
        if message.id is not None:
            self._check_id(party, message)
        elif self.traits.answer_labels and not exchange and self._is_answer(branch.next, party):
            if self._open_exchanges.holder is None:
                raise Breach("label", "it has no id, but the spec gives it an answer")
        elif exchange and exchange.state in self.policy.spec.anytime and not self._ends(branch):
            self._check_id(party, message)

    def _check_id(self, party: Party, request: Message) -> None:
        """There must be room for one more exchange, and the request's id, if any, must be free."""
        exchanges, key = self.exchanges, (party, request.id)
        assert exchanges
        if key in exchanges.pending:
            raise Breach("label", "its id is that of a request which still awaits its answer")
        if key in exchanges.cancelled:
            raise Breach("label", "its id is that of a cancelled request, which may be answered")
        if len(exchanges.pending) + len(exchanges.unpaired) >= exchanges.most:
            raise LimitExceeded(party, "max-pending")

    def _is_answer(self, state: State, requester: Party) -> bool:
        """Whether all that can come in that state is an answer to the requester."""
        return self.answerers[state.id] == OTHER_PARTY[requester]

    def _ends(self, branch: Branch) -> bool:
        return not branch.next.branches or branch.next in self.policy.spec.anytime

    # Taking it

    def _open(
        self, party: Party, message: Message, state: State, before: tuple[State, Variables]
    ) -> None:
        """The main state has just taken a request, and ``state`` is the choice of its answer."""
        assert self.exchanges
        onward = self.policy.onward[state.id]
        exchange = Exchange(state, self.variables)
        if onward and self.answerers[state.id] == OTHER_PARTY[party]:
            self.state = onward
            if self.variables is not NO_VARIABLES:
                self.variables = self.variables.kept_at(onward)
        elif self.policy.senders[state.id] == OTHER_PARTY[party]:
            exchange.before, exchange.opened = before, self.index
        elif self.traits.answer_labels or self.answers_every_request:
            exchange = Exchange(None)
        else:
            return
        self.exchanges.add(exchange, (party, message.id))

    def _go_on(self, party: Party, message: Message, step: Step) -> None:
        """A small conversation of ``anytime`` has taken the step."""
        branch, exchange = step.branch, step.exchange
        assert branch and exchange and step.variables
        is_request = message.id is not None and exchange.key is None
        if self._ends(branch):
            if is_request and (self.traits.answer_labels or self.answers_every_request):
                self._open_exchanges.add(Exchange(None), (party, message.id))
            return
        exchange.state, exchange.variables = branch.next, step.variables.kept_at(branch.next)
        is_request &= self.policy.senders[branch.next.id] != party
        self._open_exchanges.add(exchange, (party, message.id) if is_request else None)
