"""The judge of a link under ``over http``: it opens envelopes, and routes the messages in them.

A request and its response are one *exchange* here. Calls that are still open when the response
ends get no answer on this link, and their conversation is told what is known of them.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import cast

from pstwisted.conversation import closing
from pstwisted.conversation.judge import Judge
from pstwisted.conversation.keyring import Keyring, Route
from pstwisted.conversation.passages import Passage
from pstwisted.conversation.routing import RoutingJudge
from pstwisted.conversation.side import Side
from pstwisted.conversation.violations import framing
from pstwisted.conversation.waits import STOPPED
from pstwisted.language.automaton import Branch
from pstwisted.language.directives import OTHER_PARTY, Party
from pstwisted.managers.http.keys import one_spelling
from pstwisted.managers.over.manager import OverHTTP
from pstwisted.monitor.clocks import SOON
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.events import SessionStarted
from pstwisted.monitor.exchanges import as_number
from pstwisted.monitor.keyed import KeyedCursor
from pstwisted.monitor.keys import Key
from pstwisted.monitor.limits import Ending
from pstwisted.monitor.message import (
    ANSWERS_NOTHING,
    ASIDE,
    CHANGES_READER,
    CallNews,
    FramingError,
    LimitExceeded,
    Message,
)
from pstwisted.monitor.steps import UNJUDGED, Step
from pstwisted.monitor.variables import Breach
from pstwisted.monitor.websocket import SocketCursor
from pstwisted.stats.store import client_pool

_SESSION, _BEARER = Key("header", "Mcp-Session-Id"), Key("token")
#: From this version of MCP on, closing a response's stream cancels its request.
_CLOSING_CANCELS = b"2026-07-28"
#: How many of the server's requests on one stream are remembered, to be given up at its end.
_MOST_OF_SERVER = 100
_IN_USE = "its id is that of a request which still awaits its answer"


class RemoteJudge(RoutingJudge):
    def route_by(self, keyring: Keyring, key: Key) -> None:
        super().route_by(keyring, key)
        self.cursor.pair()
        self._link = self.cursor
        self._asking, self._answering = (cast(OverHTTP, s.manager) for s in self.sides.values())
        #: Of the latest request: its ``Mcp-Session-Id``, and the way to its conversation.
        self._session: bytes | None = None
        self._way = Route(None, False)
        #: The response's head has yet to be searched for keys.
        self._may_issue = False
        #: The ids of the requests in the client's latest envelope that have passed.
        self._passed: list[Hashable] = []

    @property
    def _is_socket(self) -> bool:
        """Whether the link has become a WebSocket that is a conversation of its own."""
        return self.cursor is not self._link

    # Envelopes

    def step(self, side: Side, message: Message, verified: Step | None = None) -> bool:
        manager = self._asking if side is self.client else self._answering
        if message is not manager.sealed:
            return super().step(side, message, verified)
        if message.farewell:
            closing.pass_farewell(self, side, message)
            return True
        try:
            if manager.needs_body and side.reader.body and not self._gather(side, message):
                return False
            parts = manager.open(message)
            if side is self.client:
                self._begin(message)
        except (FramingError, Breach) as error:
            message._passage, manager.sealed = Passage(Route(None, False)), None
            self.reject(side, error if isinstance(error, Breach) else framing(error), message)
            return True
        for part in parts:
            part._came = message._came
        if len(parts) > 1:
            self.unpack(side, message, parts)
            return True
        if parts:
            parts[0].raw, parts[0]._control = message.raw, CHANGES_READER
        else:
            message._control = ASIDE
        self.streamed += 1
        return super().step(side, parts[0] if parts else message)

    def _gather(self, side: Side, envelope: Message) -> bool:
        """Add what has come of its body. The other party is heard meanwhile."""
        body, raw = envelope.body, envelope.raw
        assert body and raw is not None
        if body._go_ahead and len(raw) == body.offset:
            side.manager.write(body._go_ahead)
        body._go_ahead, gathered = None, raw if isinstance(raw, bytearray) else bytearray(raw)
        envelope.raw = cast(bytes, gathered)
        longest = cast(OverHTTP, side.manager).inner.MAX_LENGTH
        while side.reader.body:
            # Framing may take as much again.
            if len(gathered) > 2 * longest + body.offset or getattr(body, "size", 0) > longest:
                raise LimitExceeded(side.party, "max-line")
            if (chunk := side.reader.poll_body()) is None:
                side.reader.unjudged.append(envelope)
                self.attend()
                return False
            gathered += chunk
            self.streamed += len(chunk)
        envelope.raw = bytes(gathered)
        return True

    def _begin(self, envelope: Message) -> None:
        """Find the way to the conversation of a request, or `Breach`."""
        asking, kind, self._passed = self._asking, self._key.kind, []
        if asking.socket:
            return
        self._way, self._may_issue = Route(None, False), True
        self._session = session = asking._key_carried(_SESSION)
        if kind != "session":
            key = self._link.session.encode() if kind == "connection" else None
            self._way.key = key if kind in ("connection", "by") else self._own_key(envelope)
        elif session:
            fallback = None if asking.starts_session else self._caller()
            self._way = Route(b"session " + session, False, fallback=fallback)
        elif not asking.starts_session:
            self._way.key = self._caller()

    def _own_key(self, envelope: Message) -> bytes | None:
        return super()._key_of(self.client, envelope)

    def _caller(self) -> bytes:
        token = self._asking._key_carried(_BEARER)
        return b"token " + token if token else b"client " + client_pool(self._link.client).encode()

    # Finding a message's conversation

    def _look_around(self) -> list[Party]:
        return Judge._look_around(self)  # The managers keep responses behind their requests.

    def _leaves_spec_aside(self, side: Side, message: Message) -> bool:
        return self._is_socket and super()._leaves_spec_aside(side, message)

    def _find_passage(self, side: Side, message: Message) -> Passage:
        if self._is_socket:
            return Passage(Route(None, False))
        if message._control and message._control.aside:
            passage = Passage(replace(self._way))
        else:
            passage = super()._find_passage(side, message)
        if side is self.server and self._may_issue and self._answering.status >= 200:
            self._issue(passage.route, message)
        if not message._view:
            if message.fault:
                raise Breach("framing", message.fault)
            message._control = replace(message._control or ASIDE, aside=True)
        return passage

    def _issue(self, route: Route, first: Message) -> None:
        """Let the response's first message bring the keys that it issues."""
        answering, is_accepted = self._answering, self._answering.status < 300
        calls = [*self._by_id.values(), *self._in_order]
        route.cursor = route.cursor or next((each.cursor for each in calls if each.cursor), None)
        if self._key.kind != "session":
            route.issued = super()._issued(self.server, first) if first.body else route.issued
        elif is_accepted and answering.method == b"DELETE":
            route.ends = bool(self._session)
        elif is_accepted and (session := one_spelling(answering.header(_SESSION.name))):
            if not (self._session and self._way.fallback):
                self._session, self._way = session, Route(b"session " + session, False)
                route.issued = [b"session " + session]
        elif is_accepted and self._way.key is None:
            self._way.key = self._caller()
            route.issued = [self._way.key]
        self._may_issue = False

    def _issued(self, side: Side, answer: Message) -> list[bytes]:
        is_in_head = side is self.server and self._may_issue and self._key.kind != "token"
        return super()._issued(side, answer) if is_in_head else []

    def _check_id(self, side: Side, message: Message) -> None:
        if message.answers:
            return
        if side is self.server and not self._asking.socket:
            theirs = [key for key in self._by_id if key[0] == "server"]
            if len(theirs) >= _MOST_OF_SERVER:
                del self._by_id[theirs[0]]
        elif (side.party, as_number(message.id)) in self._by_id or (
            self._session and self._scoped(side.party, message.id) in self._keyring.ids_in_use
        ):
            raise Breach("label", _IN_USE)
        elif len(self._by_id) >= self.rules.limits.max_pending:
            raise LimitExceeded(side.party, "max-pending")

    def _new_passage(self, side: Side, message: Message) -> Passage:
        """An answer or a cancellation may be for a request that came on another link."""
        news, is_failure = message._news, side is self.server and self._answering.status >= 300
        if message.answers and not (is_failure or self._key.kind == "by"):
            call = side.other.party, self._scoped(side.other.party, message.id)
            route = replace(self._way, is_judged=True, client=self._link.client, call=call)
            self._show(message, route, call[1], answers=True)
            assert message._view
            if self._asking.header("Last-Event-ID") and not news:  # It may be a repeat.
                message._view._news = ANSWERS_NOTHING
            return Passage(route, answers=True, is_certain=False)
        if is_failure:
            return Passage(Route(None, False))
        passage = super()._new_passage(side, message)
        passage.route.fallback = self._way.fallback
        if message._view and news and news.cancels is not None:
            message._view._news = replace(news, cancels=self._scoped(side.party, news.cancels))
        return passage

    def _judges_others(self) -> bool:
        """A session's ids must all be distinct, or one call's answer could pass for another's."""
        return bool(self._session) or super()._judges_others()

    def _key_of(self, side: Side, message: Message) -> bytes | None:
        return super()._key_of(side, message) if self._key.kind == "by" else self._way.key

    def _call_id(self, side: Side, message: Message) -> str:
        is_shared = self._session or (side is self.server and not self._asking.socket)
        if is_shared and message.id is not None:
            return self._scoped(side.party, message.id)
        return super()._call_id(side, message)

    def _scoped(self, party: Party, id: Hashable) -> str:
        """An id as it is known on every link of its session."""
        scope = self._keyring.hashed(self._session)[:6].hex() if self._session else ""
        return f"{scope}/{party}:{as_number(id)}"

    def _expects_answer(self, side: Side, request: Message) -> bool:
        return not self.cursor.traits.answer_labels and self._is_answered(side, request)

    # Passing it on

    def _advance_link(self, side: Side, message: Message, step: Step) -> bool:
        if message._control and message._control.aside:
            if message.id is not None or self._in_order:
                self._keep_in_step(side, message, message._passage)
            return True
        has_passed = not step.branch or Judge._advance_first(self, side, message, step)
        if not step.branch:
            self.cursor.advance(side.party, message, step)
        self.cursor.catch_up()
        self._keep_in_step(side, message, message._passage)
        return has_passed

    def _follow_link(self, side: Side, message: Message) -> None:
        self._keep_in_step(side, message, message._passage)

    def _keep_in_step(self, side: Side, message: Message, passage: Passage) -> None:
        id, route = as_number(message.id), passage.route
        if side is self.client and message.answers is False:
            self._passed.append(message.id)
        if self._is_socket:
            return
        if message.answers:
            self._by_id.pop((side.other.party, id), None)
            if side is self.server and self._session:
                self._keyring.ids_in_use.discard(self._scoped("client", id))
        elif id is not None:
            self._by_id[side.party, id] = route
            if side is self.client and self._session and self._key.kind == "by":
                self._keyring.ids_in_use.add(self._scoped("client", id))
        elif passage.answers:
            self._in_order.popleft()
        elif route.call:
            self._in_order.append(route)

    def follow(self, side: Side, message: Message, branch: Branch | None) -> None:
        super().follow(side, message, branch)
        answering = self._answering
        if side is self.client or not message.raw:
            return
        if answering.ends_response:
            self._give_up("refused" if 300 <= answering.status < 500 else None)
        elif answering.socket and self._key.kind == "session" and not self._is_socket:
            self._become_socket()

    def _become_socket(self) -> None:
        link, keyring = self._link, self._keyring
        self.cursor = cursor = keyring.new(SocketCursor, link.client)
        cursor.now = link.time
        if link.recorder:
            self._record(cursor)
        cursor.emit(SessionStarted, key="websocket")
        if cursor.clocks and self._times:
            ours = self._times.clocks
            cursor.clocks.read, cursor.clocks.on_soon = ours.read, ours.on_soon
            cursor.start_clock()
            if ours.on_soon and (left := cursor.time_left()) < SOON:
                ours.on_soon(max(left, 0))

    # Calls that get no answer

    def _give_up(self, why: str | None, ids: list[Hashable] | None = None) -> None:
        """Those of the client's calls that have these ``ids``; with none, all that are open."""
        keys = [*self._by_id] if ids is None else [("client", as_number(id)) for id in ids]
        routes = [self._by_id.pop(key) for key in keys if key in self._by_id]
        if ids is None:
            routes += self._in_order
            self._in_order.clear()
        if self._session:
            scoped = [self._scoped(*key) for key in keys if key[0] == "client"]
            if why == "refused":
                self._keyring.ids_in_use.difference_update(scoped)
            else:
                why = "resumable"
                self._keyring.ids_in_use.reserve(scoped)
        why = why or "lost"
        for route in routes:
            is_blank = self._keyring.policy.spec.is_blank  # It is only recording.
            if route.call and route.cursor and (is_blank or route.cursor.awaits(route.call)):
                news = _no_answer(route.call[1], why if route.call[0] == "client" else "resumable")
                self._keyring.abandon(route, partial(self._tell, OTHER_PARTY[route.call[0]], news))

    def _tell(self, party: Party, news: Message, cursor: Cursor) -> None:
        assert isinstance(cursor, KeyedCursor)
        self._lend(cursor)
        cursor.advance(party, news, UNJUDGED)
        self._unlend(cursor)

    def reject(self, side: Side, breach: Breach, message: Message) -> None:
        super().reject(side, breach, message)
        self._link.violation = self._link.violation or self.cursor.violation
        unjudged = side.reader.unjudged
        if self.rules.withholds and self.awaiting is not STOPPED and message not in unjudged:
            # No part of a batch has gone on.
            self.withheld += sum(len(part.raw or b"") for part in unjudged)
            unjudged.clear()
            self._take_back()

    def _take_back(self) -> None:
        passed, self._passed = self._passed, []
        for id in passed if self._is_socket else ():
            self.cursor.advance("server", _no_answer(id, "refused"), UNJUDGED)
        self._give_up("refused", passed)

    def _abandon_calls(self) -> None:
        asking, is_left = self._asking, self.client.reader.eof
        version = asking.header("MCP-Protocol-Version") if is_left and self._by_id else b""
        self._give_up("cancelled" if version >= _CLOSING_CANCELS and not asking.socket else None)

    # Time

    def awaited(self) -> Side | None:
        if self._is_socket:
            return super().awaited() or self.client
        return self.server if self.client.reader.on_hold else super().awaited()

    def out_of_turn(self) -> Side | None:
        is_open = self._asking.sealed or self._answering.sealed or self.client.reader.on_hold
        return None if is_open else super().out_of_turn()

    def tick(self, now: float, is_stalled: bool = False) -> None:
        is_streaming = self._asking.socket or (
            self._answering.stream and self.client.reader.on_hold
        )
        if is_streaming and self._way.key and now // 30 != self._now // 30:
            self._keyring.pass_by(self._way)  # An open stream keeps its conversation alive.
        super().tick(now, is_stalled)

    def stop(self, ending: Ending) -> None:
        super().stop(ending)
        if self._is_socket:
            socket, self.cursor = self.cursor, self._link
            is_complete = ending.reason.endswith("_closed") and not socket.is_unfinished
            reason = socket.stop("completed" if is_complete else ending.reason)
            socket.end(reason, key="websocket", limit=ending.limit)


def _no_answer(id: Hashable, why: str) -> Message:
    message = Message("NoAnswer", None)
    message._control, message._news = ASIDE, CallNews(unanswered=id, because=why)
    return message
