"""Finding the conversation that a message belongs to: by its key, or by its request."""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import count

from pstwisted.conversation.calltimes import CallTimes
from pstwisted.conversation.judge import Judge
from pstwisted.conversation.keyring import Keyring, Route
from pstwisted.conversation.side import Side
from pstwisted.language.directives import Party
from pstwisted.monitor.exchanges import as_number
from pstwisted.monitor.keys import Key, payload_key
from pstwisted.monitor.message import Message
from pstwisted.monitor.naming import UNNAMED
from pstwisted.monitor.payloads import reads_body
from pstwisted.monitor.traits import Reply
from pstwisted.stats.store import client_pool


class NeedsBody(Exception):
    """The key, or a key that is issued, may be in the message's body."""


@dataclass(slots=True)
class Passage:
    """A message on its way to its conversation."""

    route: Route
    #: It is an answer to the route's request.
    answers: bool = False
    #: The keyring has been asked for its conversation, and has yet to get that back.
    is_taken: bool = False
    #: The conversation's version when its step was found.
    version: int = 0
    #: Since when it has waited for another request's answer, and whether it still does.
    waiting_since: float | None = None
    is_waiting: bool = False
    tries: int = 0
    #: An answer's request is known to have come, since it did so on this link.
    is_certain: bool = True
    #: Seconds that do not count against an answer.
    credit: float = 0.0


class Router(Judge):
    def route_by(self, keyring: Keyring, key: Key) -> None:
        """This comes before the first message."""
        self._keyring, self._key = keyring, key
        #: The requests that await answers: by sender and id, or in order if there are no ids.
        self._by_id: dict[tuple[Party, Hashable], Route] = {}
        self._in_order: deque[Route] = deque()
        self._numbers = count(1)
        self._times: CallTimes | None = None

    def _find_passage(self, side: Side, message: Message) -> Passage:
        party, control, kind = side.party, message._control, self.cursor.traits.reply_kind
        route = None
        if message.id is not None:
            self._check_id(side, message)
            if message.answers is not False:
                route = self._by_id.get((side.other.party, as_number(message.id)))
        elif party == "server" and self._in_order and not (control and control.aside):
            if kind and kind(message) is Reply.INTERIM:
                return Passage(Route(None, False))
            route = None if self._is_pushed(message) else self._in_order[0]
        if route:
            route.issued = self._issued(side, message)
            self._show(message, route, route.call and route.call[1], answers=True)
            times = self._times
            credit = times.credit(route, bool(times.clocks.on_soon)) if times else 0
            return Passage(route, answers=True, credit=credit)
        news = message._news
        if news and (route := self._by_id.get((party, as_number(news.cancels)))) and route.call:
            self._show(message, route)
            assert message._view
            message._view._news = replace(news, cancels=route.call[1])
            return Passage(replace(route, call=None))
        return self._new_passage(side, message)

    def _is_pushed(self, message: Message) -> bool:
        """Whether the server's message is one of ``anytime``, in a stream that owes an answer."""
        policy, labels = self._keyring.policy, message.labels
        starts = (each for each in policy.spec.anytime if each.sender(policy.role) == "server")
        return (
            policy.is_over_http
            and policy.turns["server"].isdisjoint(labels)
            and any(label in each.by_label for each in starts for label in labels)
        )

    def _check_id(self, side: Side, message: Message) -> None:
        self.cursor.locate(side.party, message, may_wait=False)

    def _new_passage(self, side: Side, message: Message) -> Passage:
        """For a message that is about no request of this link's."""
        policy, control = self._keyring.policy, message._control
        is_other = policy.spec.directives.allows_others and policy.naming[message.labels] is UNNAMED
        if message.answers or (control and control.aside) or (is_other and self._key.kind == "by"):
            return Passage(Route(None, False))
        is_judged = not is_other or self._judges_others()
        route = Route(self._key_of(side, message), is_judged, self.cursor.client)
        if is_judged:
            id = None
            if message.id is not None or self._expects_answer(side, message):
                id = self._call_id(side, message)
                route.call = (side.party, id)
            self._show(message, route, id, answers=None if id is None else False)
        return Passage(route)

    def _judges_others(self) -> bool:
        """A recording has all of a conversation, so that another spec can judge it."""
        keyring = self._keyring
        return keyring.takes_others or bool(self.cursor.recorder and not keyring.is_shared)

    def _call_id(self, side: Side, message: Message) -> str:
        return f"{self.cursor.session}/{next(self._numbers)}"

    def _expects_answer(self, side: Side, request: Message) -> bool:
        """For a message with no id."""
        return not self.cursor.is_paired and self._is_answered(side, request)

    def _is_answered(self, side: Side, request: Message) -> bool:
        policy = self._keyring.policy
        is_one_way = request.label in policy.spec.labels and policy.answered.isdisjoint(
            request.labels
        )
        return side is self.client and (self.cursor.traits.takes_turns or not is_one_way)

    def _show(
        self, message: Message, route: Route, id: Hashable = None, answers: bool | None = None
    ) -> None:
        """Give the message the id by which its conversation knows its call."""
        if route.is_judged:
            view = Message(message.labels, message.payload)
            view.__dict__.update(message.__dict__)
            view.id, view.answers, message._view = id, answers, view

    def _key_of(self, side: Side, message: Message) -> bytes | None:
        key = self._key
        if key.kind == "client":
            return client_pool(self.cursor.client).encode()
        if key.is_issued:
            return side.manager._key_carried(key)
        declaring = self._keyring.policy.declaring(message.labels)
        body = message.body
        if declaring and body and body.raw is None and reads_body(declaring, message):
            raise NeedsBody
        return payload_key(key.name, message, declaring)

    def _issued(self, side: Side, answer: Message) -> list[bytes]:
        issued = side.manager._keys_issued(self._key, answer) if self._key.is_issued else []
        if issued is None:
            raise NeedsBody
        return issued
