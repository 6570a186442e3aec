"""Finding a conversation's place again after a slip: a violation by the client that did not end it.

A slip that was withheld changes nothing. One that reached the server may have been refused,
ignored or accepted, so every state that the conversation could be in is kept, and later messages
rule them out. A message is a new violation only if it fits none of them.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from pstwisted.language.automaton import Branch, State
from pstwisted.language.directives import Party
from pstwisted.monitor.message import Message
from pstwisted.monitor.policy import BOTH_PARTIES, Policy
from pstwisted.monitor.traits import Reply, ReplyKind

_MOST_CANDIDATES = 64


def _distinct(states: Iterable[State]) -> tuple[State, ...]:
    return tuple(dict.fromkeys(states))[:_MOST_CANDIDATES]


def states_after_label(policy: Policy, origin: State, message: Message) -> tuple[State, ...]:
    """Where the client's message leads from the states that allow it, the nearest first."""
    found: dict[str, list[State]] = {label: [] for label in message.labels}
    for state in dict.fromkeys([*origin.reachable(), *policy.spec.entry.reachable()]):
        for label in found.keys() & state.by_label.keys():
            if state.sender(policy.role) == "client":
                found[label].append(state.by_label[label].next)
    specific = [states for label, states in found.items() if label != "Other"]
    return _distinct(state for states in specific or found.values() for state in states)


def _labels_after_replies(policy: Policy, states: Iterable[State]) -> frozenset[str]:
    """What the client may say next from those states, once the server has replied."""
    order = list(states)
    seen, labels = set(order), set[str]()
    for state in order:
        if state.sender(policy.role) == "client":
            labels.update(state.by_label)
        else:
            new = {branch.next for branch in state.branches} - seen
            seen |= new
            order += new
    return frozenset(labels)


@dataclass(frozen=True, slots=True)
class Recovery:
    policy: Policy
    #: None if the server need not answer every command.
    reply_kind: ReplyKind | None
    #: The state in which the client slipped, and the label of its message.
    origin: State
    label: str
    #: Where the conversation may be, the most likely first.
    candidates: tuple[State, ...]
    #: What the client may already have sent, counting on the slip to succeed.
    sequels: frozenset[str]
    #: The server's reply to the slip may still come, and need not fit the spec.
    reply_due: bool
    #: The slip had a branch, which says where each reply leads.
    had_branch: bool = False
    #: The server has spoken since the slip; its latest reply asked for more.
    answered: bool = False
    prompted: bool = False

    @classmethod
    def after(
        cls,
        policy: Policy,
        reply_kind: ReplyKind | None,
        origin: State,
        message: Message,
        branch: Branch | None,
        *,
        withheld: bool,
    ) -> Recovery:
        accepted = (branch.next,) if branch else states_after_label(policy, origin, message)
        sequels = _labels_after_replies(policy, accepted)
        if withheld:
            candidates: tuple[State, ...] = (origin,)
        else:
            candidates = accepted if reply_kind else _distinct([*accepted, origin])
        return cls(
            policy,
            reply_kind,
            origin,
            message.label,
            candidates,
            sequels,
            not withheld,
            bool(branch),
        )

    @property
    def speakers(self) -> tuple[Party, ...]:
        """The parties whose next message can be judged now."""
        is_reply_next = self.reply_due and self.reply_kind
        senders = {s.sender(self.policy.role) for s in self.candidates if not is_reply_next}
        senders |= {"server"} if self.reply_due else set()
        return tuple(p for p in BOTH_PARTIES if p in senders or p in self.policy.pushers)

    @property
    def is_certain(self) -> bool:
        return len(self.candidates) == 1 and not (self.reply_due and self.reply_kind)

    def explains(self, message: Message) -> bool:
        """Whether a message from the client that does not fit is only what the slip led to."""
        is_sequel = message.label != self.label and not self.sequels.isdisjoint(message.labels)
        return self.prompted or (message.early and is_sequel)

    def awaits_reply(self) -> bool:
        """Whether the server may have to speak before the client's next message can fit."""
        return any(state.sender(self.policy.role) == "server" for state in self.candidates)

    def step(self, party: Party, message: Message) -> tuple[Branch | None, Recovery] | None:
        """The branch that fits best, and what is known after it; None if the message is wrong.

        The reply to a slip passes with no branch if it has none.
        """
        mine = (state for state in self.candidates if state.sender(self.policy.role) == party)
        fits = [branch for state in mine if (branch := state.branch_for(message.labels))]
        following = _distinct(branch.next for branch in fits)
        if party == "client":
            if not fits:
                return None
            in_step = self.answered and not message.early
            due = self.reply_due and not in_step
            after = replace(self, candidates=following, reply_due=due, sequels=frozenset())
            return fits[0], replace(after, prompted=False, origin=fits[0].next)
        if not self.reply_due:
            return (fits[0], replace(self, candidates=following)) if fits else None
        if self.reply_kind is None:
            if fits:
                return fits[0], replace(self, candidates=following, answered=True)
            unanswered = [s for s in self.candidates if s.sender(self.policy.role) != "server"]
            candidates = _distinct(unanswered) if self.origin in unanswered else (self.origin,)
            return None, replace(self, candidates=candidates, reply_due=False)
        kind = self.reply_kind(message)
        if fits and (self.had_branch or kind is not Reply.REFUSAL):
            return fits[0], replace(self, candidates=following, reply_due=kind is Reply.INTERIM)
        if kind is Reply.INTERIM:
            return None, self
        back = replace(self, candidates=(self.origin,), reply_due=False)
        return None, replace(back, prompted=kind is Reply.PROMPT)

    @property
    def is_over(self) -> bool:
        """Whether the conversation's place is known, and nothing more is to be forgiven."""
        return len(self.candidates) == 1 and not (self.reply_due or self.sequels or self.prompted)
