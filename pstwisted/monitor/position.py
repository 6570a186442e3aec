"""Where a conversation stands in its main state, and the reporting of what does not fit there."""

from __future__ import annotations

from typing import Any

from pstwisted.errors import printable
from pstwisted.language.automaton import State
from pstwisted.language.directives import Party
from pstwisted.language.sorts import to_wire
from pstwisted.monitor import payloads
from pstwisted.monitor.events import SessionEnded, Violation, expected_phrase
from pstwisted.monitor.exchanges import Exchanges
from pstwisted.monitor.history import History
from pstwisted.monitor.message import UNOPENED, Message
from pstwisted.monitor.possibilities import Possibility
from pstwisted.monitor.recovery import Recovery
from pstwisted.monitor.traits import Traits
from pstwisted.monitor.variables import NO_VARIABLES, Breach, Variables


class Position(History):
    # Past 30 attributes in its dict, CPython gives each instance its own table of their names.
    __slots__ = (
        *("_counted", "allows_others", "bus", "client", "clocks", "exchanges", "heard", "now"),
        *("policy", "pool", "recent", "recorder", "recovery", "session", "state", "traits"),
        *("uncounted", "variables"),
    )
    #: Every request with an id gets an answer, whether or not the spec gives it one.
    answers_every_request = False

    def use_protocol(self, traits: Traits, max_pending: int) -> None:
        """Start at the spec's entry. This comes before the first message."""
        self.traits, self.max_pending, policy = traits, max_pending, self.policy
        self.state, self.variables = policy.spec.entry, NO_VARIABLES
        #: The requests that await answers, and the small conversations of ``anytime``.
        self.exchanges = Exchanges(max_pending) if policy.spec.anytime else None
        #: Messages have ids, so either party may be heard at any time.
        self.is_paired = False
        #: By state id, whom to listen to, while it `is_regular`.
        self.heard = policy.heard
        #: By state id: who speaks there, if all that it can say is an answer.
        self.answerers = policy.answerers(traits.answer_labels)
        #: What is known of the conversation's place, for a while after a slip.
        self.recovery: Recovery | None = None
        #: While a call's outcome is unknown: where the conversation may be, ``state`` first.
        self.possibilities: list[Possibility] | None = None
        #: The first violation, and how many there have been.
        self.violation: Violation | None = None
        self.violations = 0
        #: Under ``allow others``, with no ids: how many answers to others are due; and while a
        #: request that the spec names is being answered, the state and variables before it.
        self.owed = 0
        self.before: tuple[State, Variables] | None = None
        self.allows_others = policy.spec.directives.allows_others
        if traits.answer_labels:
            self.pair()
        elif self.allows_others:
            self.owed = int(traits.greets and self.turn != "server")
            self._listen()

    def _listen(self) -> None:
        if not self.is_paired:
            is_due = self.before or (self.owed and self.traits.takes_turns)
            self.heard = self.policy.heard_for_answer if is_due else self.policy.heard_for_request

    def pair(self) -> Exchanges:
        self.is_paired, self.heard = True, self.policy.heard_with_ids
        self.exchanges = self.exchanges or Exchanges(self.max_pending)
        return self.exchanges

    @property
    def is_regular(self) -> bool:
        """Whether its state alone says who may speak."""
        return self.recovery is None

    def speakers(self) -> tuple[Party, ...]:
        """The parties whose next message can be judged now. At the end there are none."""
        if self.is_paired or self.allows_others:
            return self.heard[self.state.id]
        return self.recovery.speakers if self.recovery else self.policy.speakers[self.state.id]

    @property
    def turn(self) -> Party | None:
        """The party that the main state is waiting for."""
        if self.recovery and self.recovery.reply_due and self.recovery.reply_kind:
            return "server"
        return self.policy.senders[self.state.id]

    @property
    def awaited(self) -> Party | None:
        """The party that has to speak next; None when the conversation is over."""
        return self._owing or ("client" if self.allows_others else None)

    @property
    def _owing(self) -> Party | None:
        exchanges = self.exchanges
        owing = exchanges.owing(self.policy.role) if exchanges and not exchanges.holder else None
        return owing or ("server" if self.owed and self.traits.takes_turns else self.turn)

    @property
    def is_unfinished(self) -> bool:
        """Whether it would be wrong to call it completed. With no definitions, it always would."""
        return bool(self._owing or (self.allows_others and not self.policy.spec.states))

    def retained(self) -> int:
        """About how many bytes its payloads and its remembered requests take."""
        size = self.exchanges.size if self.exchanges else 0
        if self.possibilities:
            return size + sum(each.variables.size for each in self.possibilities)
        return size if self.variables is NO_VARIABLES else size + self.variables.size

    def _misfit(self, party: Party, message: Message, state: State) -> Breach:
        detail, turn = expected_phrase(tuple(state.by_label)), state.sender(self.policy.role)
        if self.allows_others and not state.branches:
            detail = "the spec allows it no more"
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

    def _recover(self, recovery: Recovery) -> None:
        self.state = recovery.candidates[0] if recovery.candidates else recovery.origin
        self.recovery = None if recovery.is_over else recovery

    def violate(
        self, party: Party, breach: Breach, message: Message | None, index: int | None = None
    ) -> None:
        """Report a breach. ``index`` is for a fault in the body of a message already taken."""
        self.catch_up()
        message = None if message and message.labels is UNOPENED else message
        branch, role = breach.branch, self.policy.role
        state = branch.state if branch else breach.state or self.state
        if index is None:
            self.index = index = self.index + 1
            if message and self.bus.transcribers:
                self.bus.said.append((self, party, message, branch, state, index, self.time()))
        if breach.is_consequence:
            return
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
            place=str(branch.place if branch else breach.place or self._place(state)),
            detail=breach.detail,
            request=breach.request,
            recent=tuple(f"{b.state.sender(role)}:{b.label}" for b in self.recent),
            quote=payloads.show(line)
            if line and line.strip().upper() != to_wire(got).upper()
            else None,
        )
        self.violation = self.violation or violation

    def can_go_on(self, party: Party, breach: Breach, message: Message | None, most: float) -> bool:
        """Whether a breach that was just reported is a slip, with ``most`` violations allowed."""
        if breach.is_stray:
            return party == "server" and self.violations < most
        is_readable = message and not message.fault and breach.reason != "framing"
        return bool(is_readable and party == "client" and self.awaited and self.violations < most)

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
