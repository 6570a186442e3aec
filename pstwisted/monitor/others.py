"""The part of a cursor that applies ``forbid`` and ``allow others``.

An *other* is a message none of whose labels the spec names. It passes unjudged, and so does its
answer. Where there are no ids, each of the client's others is taken to get one answer, in order.
"""

from __future__ import annotations

from pstwisted.language.automaton import State
from pstwisted.language.directives import Party
from pstwisted.monitor.exchanges import Exchange
from pstwisted.monitor.message import Message
from pstwisted.monitor.naming import NAMED, UNNAMED
from pstwisted.monitor.outcomes import Outcomes
from pstwisted.monitor.steps import OTHER, Step
from pstwisted.monitor.traits import Reply
from pstwisted.monitor.variables import Breach, Variables


class Others(Outcomes):
    #: The request for which the server has asked the client to go on: where its answer is judged.
    _prompted: tuple[State, Variables] | None = None

    def _as_other(self, party: Party, message: Message, in_main: Step | None) -> Step | None:
        """The step of a message that passes unjudged; None for one that the spec has to allow."""
        naming = self.policy.naming[message.labels]
        if naming is not NAMED and naming is not UNNAMED:
            assert isinstance(naming, Breach)
            raise naming.again()
        if not self.allows_others:
            return None
        if message.id is not None:
            exchanges = self.exchanges if self.is_paired else self.pair()
            assert exchanges
            if naming is NAMED or message.answers or exchanges.answered_by(party, message):
                return None
            self._check_id(party, message)
            return OTHER
        if party == "server" and (self.owed or (self.before and not in_main)):
            return None if self.exchanges and self._beside_main(party, message) else OTHER
        return OTHER if naming is UNNAMED else None

    def _advance_among_others(self, party: Party, message: Message, step: Step) -> None:
        """Keep track of whose answer is next. This comes before the step is taken."""
        if self.is_paired:
            if step is OTHER and message.id is not None:
                self._open_exchanges.add(Exchange(None), (party, message.id))
            return
        if step is not OTHER:
            if step.branch and not step.exchange:
                is_answered = self.policy.senders[step.branch.next.id] == "server"
                request = (self.state, self.variables) if party == "client" else self.before
                self.before, self._prompted = request if is_answered else None, None
        elif party == "client":
            self._expect_answer()
        elif self.owed or self.before:
            self._take_answer(message)
        self._listen()

    def _expect_answer(self) -> None:
        if self._prompted:
            self.before = self.state, self.variables
            (self.state, self.variables), self._prompted = self._prompted, None
        else:
            self.owed += 1

    def _take_answer(self, answer: Message) -> None:
        """It has no branch, so all is as it was before its request."""
        kind = self.traits.reply_kind and self.traits.reply_kind(answer)
        if kind is Reply.INTERIM:
            return
        if self.owed:
            self.owed -= 1
        elif self.before:
            self._prompted = (self.state, self.variables) if kind is Reply.PROMPT else None
            (self.state, self.variables), self.before = self.before, None
