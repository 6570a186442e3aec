"""Stepping recorded conversations through the core that the live monitor uses."""

import math
import sys
from collections import Counter, OrderedDict
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

from pstwisted.language.automaton import Branch, Spec
from pstwisted.language.directives import OTHER_PARTY, Party
from pstwisted.language.sorts import TEXT_SORTS
from pstwisted.managers.http.manager import HTTPManager
from pstwisted.managers.json.fields import labels_for
from pstwisted.managers.json.lines import JSONLinesManager
from pstwisted.managers.json.rpc import JSONRPCManager
from pstwisted.managers.json.rpcmessages import RESERVED
from pstwisted.managers.registry import ManagerClass, infer_role, require_key
from pstwisted.monitor.branchevents import bus_for
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.events import SessionStarted
from pstwisted.monitor.helpers import absent_helpers
from pstwisted.monitor.keyed import KeyedCursor
from pstwisted.monitor.limits import Limits
from pstwisted.monitor.message import ASIDE, CallNews, Message
from pstwisted.monitor.payloads import UNKNOWN
from pstwisted.monitor.policy import Judging, Policy
from pstwisted.monitor.recording import signature
from pstwisted.monitor.steps import Step
from pstwisted.monitor.variables import Breach
from pstwisted.stats.store import pool_name
from pstwisted.traffic.regrouping import Regrouping
from pstwisted.traffic.spelling import folding
from pstwisted.traffic.spread import Spread
from pstwisted.traffic.trace import Record

#: Completed conversations that are kept whole, in case a message follows their end.
_LINGERING = 1000
#: Seconds by which a live monitor may be late in ending a silent conversation.
_GRACE = 2.0
#: The managers whose records have a ``name``.
_NAMING = (JSONLinesManager, JSONRPCManager)
_NEWS = frozenset(
    {"may_answer_nothing", "cancels", "task", "outcome", "oversize", "unanswered", "because"}
)


class Replay:
    """``counting`` keeps no statistics, calls no helper, and goes on past a false assertion."""

    def __init__(
        self,
        spec: Spec,
        manager: ManagerClass,
        judging: Judging,
        first: Record | None,
        counting: bool = False,
        max_violations: float = 1,
        limits: Limits | None = None,
        path: str = "the trace",
    ) -> None:
        """The ``first`` record decides the spec's role, if nothing else does."""
        self._manager = manager
        self._counting = counting
        self._max_violations = max_violations
        judging = {"role": infer_role(spec, manager) or _role_from(spec, first), **judging}
        self.policy = counting_policy(spec, judging) if counting else Policy(spec, **judging)
        require_key(self.policy, manager)
        self.bus = bus_for(self.policy)
        timeout = self._timeout = (limits or Limits()).conversation_timeout
        self.regrouping = Regrouping(self.policy, manager, timeout, path)
        #: The kind of key of each open conversation that has one.
        self._keys: dict[str, str] = {}
        #: The open conversations that are WebSockets. They go on after any number of violations.
        self._sockets: set[str] = set()
        #: The requests of those that were violations. Their answers are no concern of the spec's.
        self._slipped: set[tuple[str, object]] = set()
        #: Called with each offending message, and with those that follow a last violation.
        self.on_unjudged: Callable[[str, Party, Message], object] = lambda *_: None
        self.conversations = self.messages = 0
        #: Assertions that read a value which the trace lacks.
        self.unverified = 0
        #: Under a spec with time limits, the messages whose records have no time.
        self.untimed = 0
        #: When each open conversation with a key last had a message, the earliest first.
        self._heard: OrderedDict[str, float] = OrderedDict()
        #: By state id, the conversations that stopped there, other than by an ``end`` branch.
        self.stops: Counter[int] = Counter()
        #: The conversations that have a gap. No party is taken to have left them.
        self.cut: Container[str] = ()
        #: The lines at which conversations stop, if that is known. Others stop with the trace.
        self.last_lines: Container[int] = ()
        #: The trace's line that is being judged.
        self.line = 0
        #: When counting, how the conversations differ; under ``client`` or ``by:``, the pools.
        self.spread = Spread()
        self._open: dict[str, Cursor] = {}
        self._lingering: OrderedDict[str, Cursor] = OrderedDict()
        #: The length of each completed conversation; None for one that is over otherwise.
        self._closed: dict[str, int | None] = {}
        self._routed = manager if issubclass(manager, HTTPManager) and manager.routes else None
        # A record with no name may be an old one, which has only the usual label for that name.
        exact = () if issubclass(manager, _NAMING) else spec.quoted
        self._fold = lru_cache(1024)(folding(manager))
        self._folded = {self._fold(label): label for label in spec.labels if label not in exact}

    async def run(self, records: Iterable[Record]) -> None:
        """This suspends only while a helper does."""
        for record in records:
            await self._take(record)
            if record.line in self.last_lines and record.session not in self._heard:
                self.leave(record.session)
        self.regrouping.finish()
        for session in [*self._lingering, *self._open]:
            self.leave(session)

    def count(self, record: Record) -> None:
        """Take one record, when counting. That never has to wait."""
        with suppress(StopIteration):
            self._take(record).send(None)

    def leave(self, session: str) -> None:
        """No more records of that conversation will come."""
        if cursor := self._open.get(session) or self._lingering.pop(session, None):
            unfinished = "shutdown" if session in self.cut else f"{cursor.awaited}_closed"
            self._end(cursor, unfinished if cursor.is_unfinished else "completed")
        self._closed.pop(session, None)
        self._sockets.discard(session)

    async def _take(self, record: Record) -> None:
        self.line, time = record.line, record.time if self.policy.spec.minds_stops else None
        if time is not None:
            self._expire(time)
        if record.is_closing:
            self._close(record, time)
            return
        message = self._message(record)
        moved = self.regrouping.regrouped(record, message.labels)
        if moved is None:
            self._take_for_link(record, message)
            return
        if moved is not record:
            record, message = moved, self._message(moved)
        if message.answers and (record.session, message.id) in self._slipped:
            self._slipped.remove((record.session, message.id))
            self.messages += 1
        elif cursor := self._open.get(record.session) or self._cursor(record):
            self.messages += 1
            if isinstance(cursor, KeyedCursor):
                cursor.client = record.fields.get("client")
                if self.policy.scope == "client":
                    cursor.pool = pool_name("client", cursor.session, cursor.client)
            if time is not None and isinstance(cursor, KeyedCursor):
                self._heard[cursor.session] = time
                self._heard.move_to_end(cursor.session)
            if cursor.clocks:
                self.untimed += time is None
                if not self._is_in_time(cursor, record, time):
                    return
                if time is not None and (ahead := record.fields.get("ahead")):
                    message._came = (cursor.real_time() or 0) - ahead
            await self._judge(cursor, record, message)
        else:
            self.on_unjudged(record.session, record.party, message)

    def _is_in_time(self, cursor: Cursor, record: Record, time: float | None) -> bool:
        """Move its time to the record's. A missed deadline ends a conversation with no key."""
        assert cursor.clocks
        cursor.then = time
        cursor.clocks.skip(record.fields.get("held", 0))
        if "waited" in record.fields and not cursor.index:
            cursor.start_clock(record.fields["waited"])
        if isinstance(cursor, KeyedCursor):
            while cursor.check_time():
                pass
            return True
        if is_late := cursor.check_time():
            self._end(cursor, "violation")
        return not is_late

    def _close(self, record: Record, time: float | None) -> None:
        """Take a closing line. That of a connection does not end a conversation with a key."""
        session, key = record.session, self.policy.key
        if not self.policy.spec.minds_stops:
            return
        cursor = self._open.get(session) or self._lingering.pop(session, None)
        is_silent = "waited" in record.fields and session not in self._closed and not key
        cursor = cursor or (self._cursor(record) if is_silent else None)
        if cursor and (not cursor.clocks or self._is_in_time(cursor, record, time)):
            self._end(cursor, record.fields["ended"])

    def _expire(self, now: float) -> None:
        """The conversations with a key that have been silent for too long leave."""
        while self._heard:
            session, heard = next(iter(self._heard.items()))
            # A recording's closing line comes soon after, and says it better.
            if now - heard < self._timeout + _GRACE:
                return
            del self._heard[session]
            if cursor := self._open.get(session):
                cursor.then = heard + self._timeout
                cursor.check_time()
                self.leave(session)

    def _take_for_link(self, record: Record, message: Message) -> None:
        """It reached no conversation, so a fault that was found in it stands under any spec."""
        self.messages += 1
        if fault := record.fields.get("fault"):
            client = record.fields.get("client")
            link = Cursor(self.policy.for_links, self.bus, record.session, client)
            link.use_protocol(self._manager._traits, sys.maxsize)
            breach = Breach(fault["reason"], str(fault.get("detail", "")))
            breach.request = str(fault["request"]) if fault.get("request") else None
            is_unframed = breach.reason == "framing" and "index" not in fault
            link.violate(record.party, breach, None if is_unframed else message, fault.get("index"))

    def _cursor(self, record: Record) -> Cursor | None:
        session = record.session
        if session in self._lingering:
            cursor = self._lingering.pop(session)
        else:
            key, traits = record.fields.get("key"), self._manager._traits
            kind = KeyedCursor if key else Cursor
            cursor = kind(self.policy, self.bus, session, record.fields.get("client"))
            cursor.use_protocol(
                replace(traits, requests_stand_alone=False) if key else traits, sys.maxsize
            )
            if session not in self._closed:
                self.conversations += 1
                cursor.emit(SessionStarted, key=key)
                if key:
                    self._keys[session] = key
                elif record.fields.get("over") == "websocket":
                    self._sockets.add(session)
            elif (length := self._closed[session]) is None:
                return None
            else:
                cursor.state, cursor.index = self.policy.spec.end, length
        self._open[session] = cursor
        return cursor

    def _message(self, record: Record) -> Message:
        labels = tuple(record.fields.get("labels") or self._manager.offers(record.label))
        if (name := record.fields.get("name")) and issubclass(self._manager, _NAMING):
            # The recording's own label for the name gives way to this spec's.
            kinds = (
                x
                for x in labels
                if (x != name and self._fold(x) != self._fold(name)) or x in RESERVED
            )
            named = (
                x for x in labels_for(self.policy.spec, name) if x not in RESERVED or x in labels
            )
            labels = tuple(sorted(dict.fromkeys([*named, *kinds]), key="Other".__eq__))
        elif labels[0] not in self.policy.spec.labels:
            labels = (self._folded.get(self._fold(labels[0]), labels[0]), *labels[1:])
        fields = record.fields
        if self._routed and (request := record.request):
            routes, variables = self._routed.routes_of(request, self.policy.spec)
            labels = (*routes, *(label for label in labels if label not in routes))
            if "payload" in fields:
                fields["payload"] |= variables
        message = Message(labels, None)
        message._name = name if issubclass(self._manager, _NAMING) else None
        if len(fields) > 3:
            message.early = bool(fields.get("early"))
            message.id, message.answers = fields.get("id"), fields.get("answers")
            message._control = ASIDE if fields.get("aside") else None
            message._news = _news(fields) if not _NEWS.isdisjoint(fields) else None
            if (
                message.id is not None
                and message.answers is None
                and self._manager._traits.answer_labels
            ):
                message.answers = not self._manager._traits.answer_labels.isdisjoint(labels)
        message.farewell = (
            bool(record.fields.get("farewell")) or labels[0] in self._manager._traits.farewells
        )
        return message

    async def _judge(self, cursor: Cursor, record: Record, message: Message) -> None:
        party, fault = record.party, record.fields.get("fault", {})
        if fault.get("reason") == "time":
            fault = {}  # The trace has the times, and this spec may have other limits.
        try:
            if fault:
                self._repeat_fault(cursor, record, message)
            if cursor.is_farewell(party, message):
                cursor.index += 1
                self._end(
                    cursor,
                    f"{party}_closed"
                    if cursor.turn or not cursor.policy.spec.states
                    else "completed",
                )
                return
            step = cursor.locate(party, message, may_wait=False)
            assert step
            if branch := step.branch:
                for each in (step, *step.others) if fault else ():
                    if each.branch and fault.get("branch") == signature(each.branch):
                        raise Breach(fault["reason"], str(fault.get("detail", "")), each.branch)
                message.payload = _payload(branch, record)
                step = step.bound(cursor.variables, message)
                if branch.assertion or step.others:
                    await self._verify(cursor, party, step, message)
        except Breach as breach:
            breach.request = str(fault["request"]) if fault.get("request") else None
            is_unframed = breach.reason == "framing" and not fault.keys() & {"branch", "index"}
            cursor.violate(party, breach, None if is_unframed else message, fault.get("index"))
            if not breach.is_consequence:
                self.on_unjudged(cursor.session, party, message)
            most = math.inf if cursor.session in self._sockets else self._max_violations
            if isinstance(cursor, KeyedCursor):
                if message.answers:
                    cursor.abandon((OTHER_PARTY[party], message.id))
                elif message.id is not None and not record.fields.get("refused"):
                    self._slipped.add((cursor.session, message.id))
            elif not cursor.can_go_on(party, breach, message, most):
                self._end(cursor, "violation")
            elif not breach.is_stray:
                withheld = bool(record.fields.get("refused"))
                cursor.slip(breach, message, withheld=withheld)
            return
        self._join_pool(cursor, record, message, step.branch)
        if record.fields.get("refused"):
            cursor.index += 1  # This spec allows it, but the server never saw it.
        else:
            cursor.advance(party, message, step)
            cursor.catch_up()
            if self._counting and step.branch:
                self._add_to_spread(cursor, step.branch)
        if isinstance(cursor, KeyedCursor):
            if cursor.is_idle:
                cursor.shrink()
        elif not cursor.awaited:
            self._linger(cursor)

    def _add_to_spread(self, cursor: Cursor, branch: Branch) -> None:
        is_pooled = self.policy.scope not in ("session", "global")
        self.spread.add(cursor.session, branch, cursor.pool if is_pooled else None)

    async def _verify(self, cursor: Cursor, party: Party, step: Step, message: Message) -> None:
        try:
            self.unverified += not await step.verify(message, self.policy.helpers)
        except Breach as breach:
            if not self._counting:
                raise
            cursor.violate(party, breach, message, cursor.index + 1)

    def _join_pool(
        self, cursor: Cursor, record: Record, message: Message, branch: Branch | None
    ) -> None:
        name, pool = self.policy.pooled_by, record.fields.get("pool")
        if name and pool is not None and pool.startswith((f"{name}=", f"{name}#")):
            cursor.pool = pool
        elif name and branch:
            cursor.join_pool(
                message,
                branch,
                pool is not None
                or (record.party == "client" and cursor.traits.requests_stand_alone),
            )

    def _repeat_fault(self, cursor: Cursor, record: Record, message: Message) -> None:
        """Repeat a fault of framing, whose cause the trace cannot hold."""
        fault = record.fields.get("fault", {})
        reason, detail = fault.get("reason"), str(fault.get("detail", ""))
        if "index" in fault:
            taken = (b for b in reversed(cursor.recent) if b.label in message.labels)
            raise Breach(reason, detail, next(taken, None))
        if reason == "framing" and "branch" in fault:
            message.fault = detail
        elif reason == "framing":
            breach = Breach(reason, detail)
            breach.is_stray = fault.get("stray") is True
            raise breach

    def _linger(self, cursor: Cursor) -> None:
        self._lingering[cursor.session] = self._open.pop(cursor.session)
        if len(self._lingering) > _LINGERING:
            self._end(self._lingering.popitem(last=False)[1], "completed")

    def _end(self, cursor: Cursor, reason: str) -> None:
        self._open.pop(cursor.session, None)
        if cursor.session not in self._closed:
            key = self._keys.pop(cursor.session, None)
            self._heard.pop(cursor.session, None)
            reason, leaving = cursor.stop(reason), cursor.state.leaving
            if key and self.policy.spec.states and not (cursor.recent or cursor.violations):
                # It has only others, which start a conversation only for the recording.
                self.conversations -= 1
            elif leaving and reason == "completed":
                if self._counting:
                    self._add_to_spread(cursor, leaving)
            else:
                self.stops[cursor.state.id] += reason != "shutdown"
            cursor.end(reason, key=key)
            self.spread.close(cursor.session)
        self._closed[cursor.session] = cursor.index if reason == "completed" else None


def counting_policy(spec: Spec, judging: Judging) -> Policy:
    policy = Policy(spec, **(judging | {"method": "normal", "helpers": absent_helpers(spec)}))
    policy.points = [None] * len(policy.points)
    return policy


def _role_from(spec: Spec, first: Record | None) -> Party:
    if first is None:
        return "client"
    state = next((s for s in (spec.entry, *spec.anytime) if first.label in s.by_label), spec.entry)
    return first.party if state.sends else OTHER_PARTY[first.party]


def _news(fields: dict[str, Any]) -> CallNews:
    news = {key: fields[key] for key in _NEWS.intersection(fields)}
    if outcome := news.get("outcome"):
        news["outcome"] = Message(tuple(outcome["labels"]), None)
        news["outcome"].id = outcome["task"]
    return CallNews(**news)


def _payload(branch: Branch, record: Record) -> dict[str, object] | None:
    """Text that the record leaves out may have been withheld, so it is unknown, not missing."""
    given = record.fields.get("payload")
    if given is None:
        return None
    unknown = dict.fromkeys(
        (p.name for p in branch.params if p.sort in TEXT_SORTS and not p.optional), UNKNOWN
    )
    return {**unknown, **given, **dict.fromkeys(record.fields.get("withheld", ()), UNKNOWN)}
