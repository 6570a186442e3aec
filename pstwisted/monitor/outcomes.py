"""The part of a cursor that follows calls whose outcome is unknown: cancelled ones, and tasks."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from pstwisted.language.automaton import State
from pstwisted.language.directives import OTHER_PARTY, Party
from pstwisted.monitor.calls import Calls
from pstwisted.monitor.events import Oversized
from pstwisted.monitor.exchanges import CANCELLED, Exchange, Key
from pstwisted.monitor.message import CallNews, Message
from pstwisted.monitor.possibilities import Possibility, merged, with_late_answer, without_answer
from pstwisted.monitor.steps import ALWAYS_READS, UNJUDGED, Step
from pstwisted.monitor.variables import NO_VARIABLES, Breach, Variables


class Outcomes(Calls):
    #: The party that made the latest such call.
    _caller: Party = "client"

    # Finding a message's step

    def _leaves_unknown(self, answer: Message, exchange: Exchange) -> bool:
        """Whether it does not tell how the call went. A task does not, where failure matters."""
        news = answer._news
        if news is None or news.task is None or not answer.answers:
            return bool(news and news.oversize)
        state = self._state_of(exchange)
        return (self.allows_others or "ToolError" in state.by_label) and not self.policy.onward[
            state.id
        ]

    def _answer_in_every(self, party: Party, message: Message, exchange: Exchange) -> Step | None:
        """An answer rules out the possibilities that have no branch for it."""
        tables, steps = self.policy.tables[party], []
        for each in self.possibilities or ():
            step = tables[each.state.id][message.labels] if each.before else UNJUDGED
            if step or self.allows_others:
                steps.append(_from(each, (step or UNJUDGED).within(exchange, each.variables)))
        leaders = [step for step in steps if step.branch] or steps[: self.allows_others]
        return _led_by(leaders[0] if leaders else None, steps)

    def _in_every(self, party: Party, message: Message) -> Step | None:
        """The caller's message must fit every possibility. The other party's rules some out."""
        possibilities, tables = self.possibilities or [], self.policy.tables[party]
        found = [tables[each.state.id][message.labels] for each in possibilities]
        if not any(found):
            return self._as_new(party, message, None)
        if self._open_exchanges.holder and self.turn != party:
            return None
        beside, steps = self._beside_main(party, message), []
        for each, in_main in zip(possibilities, found, strict=True):
            if step := in_main.within(None, each.variables) if in_main else beside:
                steps.append(_from(each, step))
            elif party == self._caller:
                breach = self._misfit(party, message, each.state)
                breach.detail += ", as may be so while a call's outcome is unknown"
                raise breach
        mains = [(step, step.branch) for step in steps if step.branch and not step.exchange]
        step, branch = next((p for p in mains if self._decides(p[1].next, party)), mains[0])
        self._check_request(party, message, branch, None)
        return _led_by(step, steps)

    def _decides(self, state: State, requester: Party) -> bool:
        """Whether a request that leads to that state has an answer which decides what follows."""
        is_theirs = self.policy.senders[state.id] == OTHER_PARTY[requester]
        return is_theirs and not (
            self.policy.onward[state.id] and self._is_answer(state, requester)
        )

    # Taking it

    def _move_all(self, party: Party, message: Message, steps: Sequence[Step]) -> None:
        self._may_be(merged(self._moved(party, message, step) for step in steps))

    def _moved(self, party: Party, message: Message, step: Step) -> Possibility:
        start, branch, variables = step.possibility, step.branch, step.variables
        assert start and variables
        if branch is None and start.before and step.exchange:
            return Possibility(*start.before, None, start.assumes)
        if branch is None or branch.state is not start.state:
            return start
        after = start.after(branch, variables)
        if message.answers:
            return after
        if message.id is None or self.policy.senders[branch.next.id] != OTHER_PARTY[party]:
            return replace(after, before=start.before)
        if self._decides(branch.next, party):
            return replace(after, before=(start.state, start.variables))
        return after.after(branch.next.branches[0], variables)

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
        self._caller, call.before, call.state = caller, None, self.state
        self._may_be(without_answer(known, call, self.traits.answer_labels))

    def release_holder(self) -> None:
        """Keep each outcome of the request that holds the main state as a possibility."""
        exchanges = self.exchanges
        if exchanges and (holder := exchanges.holder) and holder.key:
            exchanges.holder = None
            self._go_on_without_answer(holder.key[0], holder)

    def abandon(self, key: Key, because: str = "lost") -> None:
        """No answer to that request will come here. The reason is one of `NO_ANSWER`."""
        exchanges = self.exchanges
        call = exchanges and (exchanges.pending.get(key) or exchanges.cancelled.get(key))
        if not (exchanges and call):
            return
        if because != "refused":
            self.give_up_waiting(call=call)
        if key in exchanges.pending:
            self._time_without(call)
        if call is exchanges.holder:
            self.release_holder()
        if because == "resumable":
            exchanges.cancel(*key)
            if len(exchanges.cancelled) > self.max_pending:
                self.abandon(next(iter(exchanges.cancelled)))
            return
        if because == "refused":
            self._take_late(call, (), NO_VARIABLES)
        elif because == "cancelled" and key in exchanges.pending:
            self._cancel(key[0], call)
        exchanges.remove(call)
        if self.possibilities:
            self.possibilities = [
                replace(each, assumes={c: a for c, a in each.assumes.items() if c is not call})
                for each in self.possibilities
            ]

    def _take_late(self, call: Exchange, labels: tuple[str, ...], payloads: Variables) -> None:
        """With no ``labels``, the answer had no branch, so it is as if the call never ran."""
        if self.possibilities:
            self._may_be(with_late_answer(self.possibilities, call, labels, payloads))

    def _hear(self, party: Party, news: CallNews, step: Step) -> None:
        """See to what a message that has just passed says about calls."""
        exchanges, caller = self._open_exchanges, OTHER_PARTY[party]
        if news.cancels is not None:
            if self.clocks and (withdrawn := exchanges.pending.get((party, news.cancels))):
                self.give_up_waiting(call=withdrawn)
                self._time_without(withdrawn)
            for cancelled in exchanges.cancel(party, news.cancels):
                self._cancel(party, cancelled)
        if news.unanswered is not None:
            self.abandon((caller, news.unanswered), news.because)
        if news.oversize:
            self.emit(Oversized, index=self.index, party=party, size=news.oversize)
        elif step.exchange and self.possibilities and not step.branch and news.task is not None:
            exchanges.start_task((caller, news.task), step.exchange)
        if news.outcome and (call := exchanges.end_task((caller, news.outcome.id))):
            self._end_task(party, call, news.outcome)

    def _cancel(self, party: Party, exchange: Exchange) -> None:
        state = exchange.state and self._state_of(exchange)
        branch = state.by_label.get(CANCELLED) if state else None
        if exchange.before:
            self._go_on_without_answer(party, exchange)
        if branch:
            self.catch_up()
            self._count([branch], self.index - 1)  # The one message takes two branches.
            self._take_late(exchange, (CANCELLED,), NO_VARIABLES)
            exchange.state = None

    def _end_task(self, party: Party, call: Exchange, outcome: Message) -> None:
        """An outcome that the spec would not accept as an answer leaves the call's unknown."""
        if step := call.state and self.policy.tables[party][call.state.id][outcome.labels]:
            with suppress(Breach):
                step = step.bound(call.variables, outcome)
                if step.verify_at_once(outcome, self.policy.helpers):
                    self._take_late(call, outcome.labels, step.variables or call.variables)
        elif self.allows_others:
            self._take_late(call, (), NO_VARIABLES)


def _from(possibility: Possibility, step: Step) -> Step:
    return replace(step, possibility=possibility)


def _led_by(step: Step | None, steps: list[Step]) -> Step | None:
    if step:
        step.others = [other for other in steps if other is not step]
        step.reads = ALWAYS_READS
    return step
