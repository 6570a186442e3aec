"""One conversation's place in the spec. There is no I/O here.

The judge and replay step a message in the same way: `Cursor.locate` finds its step, `Step.bound`
and `Step.verify` check its payloads, and `Cursor.advance` takes it. The first three raise `Breach`,
and move nothing.
"""

from __future__ import annotations

from dataclasses import replace

from pstwisted.language.directives import OTHER_PARTY, Party
from pstwisted.monitor.exchanges import Exchange
from pstwisted.monitor.message import Message
from pstwisted.monitor.others import Others
from pstwisted.monitor.recovery import Recovery, states_after_label
from pstwisted.monitor.steps import OTHER, UNJUDGED, Step
from pstwisted.monitor.variables import NO_VARIABLES, Breach


class Cursor(Others):
    def locate(self, party: Party, message: Message, may_wait: bool = True) -> Step | None:
        """The step that the message takes; None if it has to wait for the other party."""
        if message._control is not None and message._control.aside:
            return UNJUDGED
        if self.recovery is not None:
            step = self._after_slip(party, message, self.recovery)
        else:
            step = self.policy.tables[party][self.state.id][message.labels]
        if self.policy.checks_names and (other := self._as_other(party, message, step)):
            step = other
        elif self.exchanges is not None or message.id is not None:
            step = self._among_calls(party, message, step)
        if step is None:
            step = self._without_branch(party, message, may_wait)
        if message.fault and step:
            raise Breach("framing", message.fault, step.branch)
        if self.clocks is not None and step:
            for each in (step, *step.others):
                self._require_timely(message, each)
        return step

    def advance(self, party: Party, message: Message, step: Step) -> None:
        """Take the step."""
        self.uncounted.append(step.branch)
        if self.recorder is not None or self.bus.transcribers:
            self._keep(party, message, step.branch)
        if self.allows_others:
            self._advance_among_others(party, message, step)
        if self.exchanges is not None:
            self._advance_calls(party, message, step)
        else:
            self._advance_main(step)
        if self.clocks is not None:
            self._time_step(party, message, step)

    def follow(self, party: Party, message: Message, is_one_way: bool) -> None:
        """Keep in step with a message that another cursor has judged, counted and recorded."""
        self._counted += 1
        step = self.locate(party, message, may_wait=False) if self.exchanges else OTHER
        assert step
        if not is_one_way:
            self._advance_among_others(party, message, step)
        if self.exchanges:
            self._advance_calls(party, message, step)

    def _advance_main(self, step: Step) -> None:
        if self.recovery is not None:
            self._advance_after_slip(step, self.recovery)
        elif step.branch is not None:
            self.state = step.branch.next
        variables = self.variables if step.variables is None else step.variables
        if variables is not NO_VARIABLES:
            self.variables = variables if self.recovery else variables.kept_at(self.state)

    def _among_calls(self, party: Party, message: Message, in_main: Step | None) -> Step | None:
        step = None
        if message.id is not None:
            exchanges = self.exchanges if self.is_paired else self.pair()
            assert exchanges
            if message.answers is not False and (answered := exchanges.answered_by(party, message)):
                if message._news and self._leaves_unknown(message, answered):
                    step = UNJUDGED.within(answered, self.variables)
                elif self.possibilities and answered.before:
                    step = self._answer_in_every(party, message, answered)
                else:
                    step = self._as_answer(party, message, answered)
        if step or message.answers:
            return step
        if self.possibilities:
            return self._in_every(party, message)
        return self._as_new(party, message, in_main)

    def _advance_calls(self, party: Party, message: Message, step: Step) -> None:
        branch, exchange = step.branch, step.exchange
        if step.possibility:
            self.state, self.variables = step.possibility.state, step.possibility.variables
        if exchange:
            self._advance_exchange(party, message, step, exchange)
        else:
            before = self.state, self.variables
            self._advance_main(step)
            if branch and message.id is not None:
                self._open(party, message, branch.next, before)
        if step.possibility:
            self._move_all(party, message, (step, *step.others))
        if message._news:
            self._hear(party, message._news, step)

    def _advance_exchange(
        self, party: Party, message: Message, step: Step, exchange: Exchange
    ) -> None:
        branch, exchanges = step.branch, self.exchanges
        assert exchanges and step.variables
        if not exchange.before:
            exchanges.remove(exchange)
            if branch and exchange.is_anytime:
                self._go_on(party, message, step)
            elif branch and self.possibilities:
                self._take_late(exchange, message.labels, step.variables)
            elif (
                self.allows_others
                and exchange.state
                and not self._leaves_unknown(message, exchange)
            ):
                self._take_late(exchange, (), step.variables)
        elif self._leaves_unknown(message, exchange):
            exchanges.remove(exchange)
            self._go_on_without_answer(OTHER_PARTY[party], exchange)
        else:
            self._advance_main(step)
            if branch is None:
                self.state, self.variables = exchange.before
            # Where only the spec tells answers from requests, it may give a request many.
            if message.answers or not (branch and branch.next is branch.state):
                exchanges.remove(exchange)

    def _without_branch(self, party: Party, message: Message, may_wait: bool) -> Step | None:
        """A message that fits nowhere waits if its sender's turn may yet allow it."""
        state, other = self.state, OTHER_PARTY[party]
        holder, control = self.exchanges and self.exchanges.holder, message._control
        # An answer cannot come while the batch that holds its request is being held.
        if holder and control and control.batch_start is not None:
            may_wait &= holder.opened <= control.batch_start
        if self.allows_others and not self.is_paired:
            is_due = self.turn == other and not self.policy.turns[party].isdisjoint(message.labels)
        elif self.exchanges is None:
            is_due = party == "client" and bool(self.recovery and self.recovery.awaits_reply())
        elif answered := self.exchanges.answered_by(party, message):
            state = self._state_of(answered)
            is_due = self.policy.senders[state.id] == other
        elif message._news and message._news.may_answer_nothing:
            return UNJUDGED
        else:
            might_answer = message.id is not None and message.answers is None and party == "server"
            if message.answers or (might_answer and self.turn != party):
                raise Breach("label", "its id is not that of a request which awaits an answer")
            is_due = self.turn == other and not self.policy.turns[party].isdisjoint(message.labels)
        if may_wait and is_due:
            return None
        raise self._misfit(party, message, state)

    # Slips

    def slip(self, breach: Breach, message: Message, *, withheld: bool) -> None:
        """Go on after the client's message was at fault."""
        if not withheld:
            self.start_clock()  # Its answer is timed from it.
        if withheld and (self.possibilities or self.allows_others):
            return
        if self.allows_others and not message.answers:
            if message.id is None:  # It has reached the server, which will answer it.
                self._advance_among_others("client", message, OTHER)
            else:
                self._open_exchanges.add(Exchange(None, is_slip=True), ("client", message.id))
            return
        self.possibilities = None
        branch, before = breach.branch, self.recovery
        if self.is_paired and not withheld:
            self._follow_slipped_call(breach, message)
        elif not (self.exchanges and branch and branch.state is not self.state):
            origin = branch.state if branch else self.state
            if before and not branch and before.origin in before.candidates:
                origin = before.origin
            recovery = Recovery.after(
                self.policy, self.traits.reply_kind, origin, message, branch, withheld=withheld
            )
            if before and breach.is_consequence:
                recovery = replace(recovery, label=before.label)
            self._recover(recovery)
            if branch and not withheld:
                self.variables = self.variables.without(branch)

    def _follow_slipped_call(self, breach: Breach, message: Message) -> None:
        """It has reached the server, so its answer says whether it counts."""
        branch, exchanges = breach.branch, self._open_exchanges
        if answered := exchanges.answered_by("client", message):
            if answered.before:
                self.state, self.variables = answered.before
            exchanges.remove(answered)
            return
        in_main = branch is not None and branch.state is self.state
        if message.answers or message.id is None:
            if branch and in_main:
                self.state, self.variables = branch.next, self.variables.without(branch)
            return
        exchange = Exchange(None, is_slip=True)
        places = () if branch else states_after_label(self.policy, self.state, message)
        state = branch.next if branch and in_main else next(iter(places), None)
        is_free = self.turn == "client" and exchanges.holder is None
        if state and is_free and self.policy.senders[state.id] == "server":
            exchange.state, exchange.before = state, (self.state, self.variables)
            self.state = state
            if branch:
                self.variables = self.variables.without(branch)
        exchanges.add(exchange, ("client", message.id))

    def _after_slip(self, party: Party, message: Message, recovery: Recovery) -> Step | None:
        if found := recovery.step(party, message):
            step = self.policy.steps[found[0].id] if found[0] else UNJUDGED
            return replace(step, recovery=found[1])
        return None

    def _advance_after_slip(self, step: Step, recovery: Recovery) -> None:
        if step.branch and self.is_paired:
            self.state, self.recovery = step.branch.next, None
            return
        if step.branch and recovery.is_certain:
            self.state = step.branch.next
        else:  # While several states fit, nothing is counted.
            self.uncounted[-1] = None
            self.catch_up()
            self._remember([step.branch])
        if step.recovery:
            self._recover(step.recovery)
