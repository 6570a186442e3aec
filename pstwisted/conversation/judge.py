"""The judge: two managers and a cursor. It decides what may go on, and owns no socket or timer.

It is told that a party sent bytes (`Judge.feed`), that a party closed (`Judge.closed`), and what
time it is (`Judge.tick`). `Judge.run` then does all that can be done. What may go on is written to
the other manager's outlet, what is wrong is reported by the cursor, and ``state`` says what the
judge is waiting for.

A message's way is `_read` (its manager frames it), `_locate` (its label finds a branch), `_check`
(payloads and assertion) and `_accept`; or `_reject`, from any of them. These always hold:

- Only a party that the cursor listens to is read. What the other sends waits in its manager.
- A message is judged at its head, before any of it goes on. Its body then streams while the turn
  moves on, so a server may answer before a request is complete.
- Each party's bytes go on in order, and at most once.
- The verdicts depend on the order of the parties' bytes, and not on how they were cut up.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from twisted.internet.defer import Deferred

from pstwisted.conversation.judging import (
    DECIDING,
    GATHERING,
    PARTING,
    READING,
    STOPPED,
    SWITCHED,
    TRANSITIONS,
    Judging,
)
from pstwisted.conversation.settings import Enforcement, Rules
from pstwisted.conversation.side import Awaited, Side, Stream
from pstwisted.conversation.translation import translated
from pstwisted.language.automaton import Branch
from pstwisted.language.directives import Party
from pstwisted.managers.base import ConnectionManager
from pstwisted.monitor import payloads
from pstwisted.monitor.cursor import Step
from pstwisted.monitor.duplex import DuplexCursor
from pstwisted.monitor.events import Held
from pstwisted.monitor.limits import BANNED, COMPLETED, Ending
from pstwisted.monitor.message import (
    FramingError,
    LimitExceeded,
    Message,
    PlainTextExpected,
    StrayLine,
)
from pstwisted.monitor.recording import Passed, Recorder
from pstwisted.monitor.variables import Breach
from pstwisted.transport.outlet import nothing

_MOST_PARKED = 1000
_ALWAYS_CLOSES = Enforcement()


@dataclass(slots=True)
class _Case:
    """A message that is being judged."""

    side: Side
    message: Message
    step: Step
    values: dict[str, object] | None = None
    gathered: bytearray | None = None
    verdict: Awaited[Any] | None = None


class Judge:
    def __init__(
        self,
        cursor: DuplexCursor,
        client: ConnectionManager,
        server: ConnectionManager,
        rules: Rules,
        wake: Callable[[], object] = nothing,
    ) -> None:
        """``wake`` asks for another `run`, when a helper or a ``receive`` has answered."""
        self.cursor, self.rules, self._wake = cursor, rules, wake
        self.client, self.server = Side(client, wake), Side(server, wake)
        self.client.other, self.server.other = self.server, self.client
        self.sides = {"client": self.client, "server": self.server}
        client.peer, server.peer = server, client
        #: Whether ids mean the same on both sides. Where they do not, calls take turns.
        self._pairs = not rules.translates or (client.carries_ids and server.carries_ids)
        answer_labels = client.answer_labels
        if server.answer_labels is not answer_labels:
            answer_labels |= server.answer_labels
        cursor.allow_exchanges(
            answer_labels if self._pairs else frozenset(), rules.limits.max_pending
        )
        cursor.expect_replies(type(server).reply_kind, server.greets)
        self.state, self.enforcement = READING, _ALWAYS_CLOSES
        self.ending: Ending | None = None
        self.switch: str | None = None
        #: Bytes that have gone on as bodies, and bytes that were read and will never go on.
        self.streamed = self.withheld = 0
        #: Whether a party's own farewell has been passed on.
        self.passed_farewell = False
        #: Nothing is under way, so the shortcut may be taken. Its messages wait in ``trail``.
        self.is_calm = False
        self.trail: list[Branch | Passed] = []
        self._case: _Case | None = None
        self.is_recording = bool(cursor.bus.recorders or cursor.bus.trace_writer)
        self._recorder = Recorder(cursor, self._sketch) if self.is_recording else None
        self._held_since: tuple[tuple[str, int], float] | None = None
        self._said_held = False

    def _sketch(self, party: Party) -> dict[str, str | None]:
        return self.sides[party].manager.sketch(is_first=self.cursor.index <= 1)

    # What the judge is told

    def feed(self, party: Party, data: bytes) -> None:
        self.sides[party].manager.dataReceived(data)

    def closed(self, party: Party, *, gone: bool = False, reset: bool = False) -> None:
        """The party has sent its last byte. If it is ``gone``, it is not reading either."""
        side, self.is_calm = self.sides[party], False
        side.manager.eof, side.manager.reset, side.is_gone = True, reset, gone

    def tick(self, now: float, is_stalled: bool = False) -> None:
        """Say once that a party's bytes have waited out of turn, and not for a slow reader."""
        side = self.out_of_turn()
        if side is None or self._said_held or is_stalled:
            self._held_since = None
            return
        mark = (side.party, self.cursor.index)
        if self._held_since is None or self._held_since[0] != mark:
            self._held_since = (mark, now)
        elif now - self._held_since[1] >= self.rules.limits.early_timeout:
            self._said_held = True
            self.cursor.emit(Held, party=side.party, choice=self.cursor.state.name)

    def run(self, most: int = -1) -> bool:
        """Judge all that can be judged. True says that it stopped early, after ``most`` steps."""
        self.is_calm = False
        if self.trail:
            self.catch_up()
        try:
            while most and self.state is not STOPPED and self.state is not SWITCHED:
                most -= 1
                if self.client.stream or self.server.stream:
                    self._stream(self.client)
                    self._stream(self.server)
                if not (_WORK[self.state](self) or self._attend()):
                    self._look_for_calm()
                    return False
        except LimitExceeded as limit:
            self.stop(Ending("limit", limit.party, limit.flag))
        return not most

    def judge_one(self, side: Side, message: Message) -> None:
        """Judge a message that came while all was calm. If it no longer is, `run` must follow."""
        self.is_calm = False
        if self.trail:
            self.catch_up()
        try:
            if self.state is READING:
                self._locate(side, message)
                self._look_for_calm()
            else:
                side.unread = message
        except LimitExceeded as limit:
            self.stop(Ending("limit", limit.party, limit.flag))

    def _look_for_calm(self) -> None:
        cursor = self.cursor
        is_reading = self.state is READING and not (cursor.recovery or cursor.possibilities)
        self.is_calm = is_reading and self.client.is_idle and self.server.is_idle

    def catch_up(self) -> None:
        """Count and record the messages that took the shortcut."""
        trail, self.trail = self.trail, []
        if self._recorder is None:
            self.cursor.count_all(trail)  # type: ignore[arg-type]
        else:
            self._recorder.count_and_record(trail)  # type: ignore[arg-type]

    def resume(self) -> None:
        """Read on inside TLS. Whatever came before the handshake could have been injected."""
        for side in (self.client, self.server):
            self.withheld += len(side.drain())
            side.early = 0
        self._enter(READING)

    def halt(self) -> None:
        """Start on no further message. This is safe at any moment; `stop` must follow."""
        self.is_calm = False
        self._enter(STOPPED)

    def stop(self, ending: Ending) -> None:
        self.ending = self.ending if self.state is STOPPED and self.ending else ending
        self.halt()
        if self.trail:
            self.catch_up()
        self._drop_case()
        for side in (self.client, self.server):
            side.cancel()
        if self._recorder:
            self._recorder.flush()

    def untie(self) -> None:
        """Break its reference cycles. Nothing may be judged afterwards."""
        self._wake, self._recorder = nothing, None
        self.client.untie()
        self.server.untie()

    # What the judge waits for

    def awaited(self) -> Side | None:
        """The party that has to do something next; None when the spec is at its end."""
        turn = self.cursor.awaited
        streaming = next((side for side in (self.client, self.server) if side.stream), None)
        return streaming or (self.sides[turn] if turn else None)

    def slow_reader(self) -> Side | None:
        """A party that is not reading what it is sent. All else may be waiting for that."""
        return next((s for s in (self.client, self.server) if s.manager.outlet.stalled), None)

    def out_of_turn(self) -> Side | None:
        """The party whose bytes are waiting for the other to speak."""
        for side in (self.client, self.server):
            is_heard = side.party in self.cursor.speakers or side.manager.body
            is_held = side.waiting or side.manager.on_hold or not is_heard
            if is_held and side.held and self.cursor.awaited:
                return side
        return None

    def is_drained(self, side: Side) -> bool:
        """Whether all has been judged that can be, of what a party sent before it closed."""
        is_judged = self._case is not None and self._case.side is side
        is_unread = side.held or side.manager.body or is_judged or side.is_receiving
        return side.is_dry or not is_unread

    def is_behind(self) -> bool:
        """Whether more of a party's bytes wait out of turn than ``max_early`` allows."""
        limits = self.rules.limits
        return any(
            manager.pending
            and manager.held >= limits.max_early
            and not manager.needs_more
            and not (manager.held <= limits.max_body and manager.holds_body())
            for manager in (self.client.manager, self.server.manager)
        )

    @property
    def retained(self) -> int:
        """The bytes that it holds outside its managers."""
        case = self._case
        size = len(case.gathered or case.message.raw or b"") if case else 0
        for waiting in (self.client.waiting, self.server.waiting):
            size += len(waiting.raw or b"") if waiting else 0
        return size + self.cursor.retained

    def _enter(self, state: Judging) -> None:
        if self.state is not STOPPED:  # An observer may end the conversation at any event.
            assert state in TRANSITIONS[self.state], (self.state, state)
            self.state = state

    # One message

    def _read(self) -> bool:
        """Start on the next message. The result says whether there was one."""
        speakers = self.cursor.speakers
        for party in speakers or ("client", "server"):
            side = self.sides[party]
            other = side.other.manager
            is_busy = (side.manager.body or side.manager.on_hold) and not (
                side.waiting or side.unread or side.error
            )
            if is_busy or other.outlet.stalled:
                continue
            # Were the client's next message refused now, the reply before it would be cut short.
            if side.other.stream and (side is self.client or not speakers):
                continue
            try:
                message = (side.parked and self._unpark(side)) or side.next_message(
                    self.cursor.index
                )
            except FramingError as error:
                self._reject(side, _framing(error), None)
                return True
            if message and self._locate(side, message):
                return True
        return False

    def _locate(self, side: Side, message: Message) -> bool:
        if self.cursor.is_farewell(side.party, message):
            self._pass_farewell(side, message)
            return True
        if not self._pairs:
            message.id = message.answers = message.cancels = None
        if message.answers and not self.rules.withholds and self._must_park(side, message):
            side.parked = side.parked or []
            side.parked.append(message)
            if len(side.parked) > _MOST_PARKED:
                raise LimitExceeded(side.party, "max-pending")
            return True
        # An answer cannot come while the batch that holds its request is being held.
        holder = self.cursor.exchanges.holder if self.cursor.exchanges else None
        is_blocked = message.in_batch and holder and holder.opened > side.batch_start
        try:
            step = self.cursor.locate(side.party, message, may_wait=not is_blocked)
        except Breach as breach:
            self._reject(side, breach, message)
            return True
        if step is None:
            side.waiting, message.early = message, True
            return False
        case = self._case = _Case(side, message, step)
        branch, body = step.branch, message.body
        if body and branch and (self.rules.translates or payloads.reads_body(branch, message)):
            case.gathered = bytearray(message.raw or b"")
            if message.go_ahead and side.manager.body and len(case.gathered) == body.offset:
                # The receiver cannot ask for the body, since it has not been sent the head.
                side.manager.write(message.go_ahead)
            self._enter(GATHERING)
        else:
            self._check(case)
        return True

    def _must_park(self, side: Side, answer: Message) -> bool:
        """Whether an answer may be to a request that has gone by, but has not been judged yet."""
        exchanges, other = self.cursor.exchanges, side.other
        is_behind = other.waiting or (other.manager.pending and not other.manager.starved)
        return bool(is_behind and exchanges and not exchanges.answered_by(side.party, answer))

    def _unpark(self, side: Side) -> Message | None:
        for at, answer in enumerate(side.parked or ()):
            if side.parked and not self._must_park(side, answer):
                return side.parked.pop(at)
        return None

    def _gather(self) -> bool:
        case = self._case
        assert case and case.gathered is not None and case.message.body
        manager, body = case.side.manager, case.message.body
        try:
            while manager.body and len(case.gathered) - body.offset <= self.rules.limits.max_body:
                if (chunk := manager.poll_body()) is None:
                    case.side.is_dry = manager.eof
                    return False
                case.gathered += chunk
                case.side.early -= len(chunk)
                self.streamed += len(chunk)
        except FramingError as error:
            case.message.raw = bytes(case.gathered)
            self._reject(case.side, _framing(error, case.step.branch), case.message)
            return True
        if len(case.gathered) - body.offset > self.rules.limits.max_body:
            raise LimitExceeded(case.side.party, "max-body")
        case.message.raw, case.gathered = bytes(case.gathered), None
        body.raw = case.message.raw[body.offset :]
        self._enter(READING)
        self._check(case)
        return True

    def _check(self, case: _Case) -> None:
        step, message, translates = case.step, case.message, self.rules.translates
        branch = step.branch
        try:
            if branch and (branch.inspected or translates or not message.plain):
                step.variables, case.values = step.variables.bind(
                    branch, message, bodies=translates
                )
            if (branch and branch.assertion) or step.others:
                verifying = step.verify(message, self.cursor.policy.helpers)
                if any(
                    s.branch and s.branch.assertion and s.branch.assertion.calls
                    for s in (step, *step.others)
                ):
                    case.verdict = Awaited(Deferred.fromCoroutine(verifying), self._wake)
                    self._enter(DECIDING)
                    return
                with suppress(StopIteration):  # With no helper, it cannot have to wait.
                    verifying.send(None)
            self._accept(case)
        except Breach as breach:
            self._reject(case.side, breach, message)

    def _decide(self) -> bool:
        case = self._case
        assert case and case.verdict
        if not case.verdict.is_ready:
            return False
        self._enter(READING)
        try:
            case.verdict.result()
            self._accept(case)
        except Breach as breach:
            self._reject(case.side, breach, case.message)
        return True

    def _accept(self, case: _Case) -> None:
        side, message, branch, cursor = case.side, case.message, case.step.branch, self.cursor
        target, outgoing = side.other.manager, message
        if branch is None and self.rules.translates:
            outgoing = Message(message.labels)
            outgoing.raw = b""
        elif branch and (self.rules.translates or message.raw is None):
            outgoing = translated(target, branch, message, case.values or {})
        if branch and cursor.policy.pooled_by:
            stands_alone = side is self.client and target.requests_stand_alone
            if cursor.join_pool(message, branch, stands_alone) and self.enforcement.turns_away(
                cursor
            ):
                self.stop(BANNED)
                return
        self._case = None
        if target.pending or target.on_channels:
            side.other.early = target.held
        may_close = self.rules.closes_on_warning and bool(branch and branch.next.branches)
        # What the server says has happened, so the client hears it even if that is the last.
        goes_first = not may_close or side is self.server
        if goes_first:
            target.send(outgoing)
        tally = cursor.advance(side.party, message, case.step)
        if self._recorder:
            self._recorder.message(side.party, message, branch)
        warned = cursor.deepened(branch, tally) if may_close and branch else None
        if warned and self.enforcement.closes(cursor, warned):
            detail = f"{warned.label} at {warned.state.name} is warned about"
            self._part(Ending("limit", side.party, "on-warning", detail))
            if not goes_first:
                self.withheld += len(message.raw or b"")
                return
        elif not goes_first:
            target.send(outgoing)
        self._follow(side, message, branch)

    def _follow(self, side: Side, message: Message, branch: Branch | None) -> None:
        """See to what comes behind a message that has gone on."""
        if side.manager.body:
            side.stream = Stream(message, branch, self.cursor.index)
        if self.state is not READING:
            return
        if message.farewell:
            self.passed_farewell = not self.rules.translates
            self._part(Ending(f"{side.party}_closed", side.party))
        elif message.switch:
            self.switch = message.switch
            self._enter(SWITCHED)

    def _stream(self, side: Side) -> None:
        stream, manager, target = side.stream, side.manager, side.other.manager
        if stream is None:
            return
        try:
            while manager.body and self.state is not STOPPED and not target.outlet.stalled:
                if (chunk := manager.poll_body()) is None:
                    side.is_dry = manager.eof
                    return
                self.streamed += len(chunk)
                side.early -= len(chunk)
                if stream.refusal is None:
                    target.outlet.write(chunk)
                else:
                    self.withheld += len(chunk)
        except FramingError as error:
            self._reject(side, _framing(error, stream.branch), stream.message, stream.index)
        if not manager.body:
            side.stream = None
            if stream.refusal:
                manager.write(stream.refusal)
            if self._recorder:
                self._recorder.flush()

    # Violations

    def _reject(
        self, side: Side, breach: Breach, message: Message | None, index: int | None = None
    ) -> None:
        """``index`` is given when the message's head has gone on, and its body is at fault."""
        cursor, manager, withholds = self.cursor, side.manager, self.rules.withholds
        if index is None:
            self._case = None
            self.withheld += len((message and message.raw) or b"")
        breach.request = manager.current_request()
        if breach.is_stray and side is self.server and self.rules.max_violations == 1:
            breach.detail += "; to go on past such lines, give --max-violations 100"
        cursor.violate(side.party, breach, message, index)
        goes_on = cursor.can_go_on(side.party, breach, message, self.rules.max_violations)
        refusal = (
            manager.refusal(message, breach.reason)
            if message and goes_on and withholds and not message.in_batch
            else None
        )
        if self._recorder:
            self._recorder.breach(side.party, breach, message, index, refused=refusal is not None)
        if breach.is_stray and goes_on:
            size = manager.discard()
            self.withheld, side.early = self.withheld + size, side.early - size
            return
        if not (message and goes_on) or (withholds and refusal is None):
            is_tls = breach.detail.endswith(PlainTextExpected.TEXT)
            self.stop(
                Ending("violation", side.party, detail=PlainTextExpected.TEXT if is_tls else None)
            )
            return
        cursor.slip(breach, message, type(side.other.manager).reply_kind, withheld=withholds)
        if refusal is None:
            side.other.manager.send(message)
            self._follow(side, message, breach.branch)
        else:
            side.early = manager.held
            if manager.body:
                side.stream = Stream(message, breach.branch, cursor.index, refusal)
            else:
                manager.write(refusal)

    def _drop_case(self) -> None:
        case, self._case = self._case, None
        if case:
            self.withheld += len(case.gathered or case.message.raw or b"")
            if case.verdict:
                case.verdict.cancel()

    # Leaving

    def _attend(self) -> bool:
        """When no message can be judged: see whether a party has said farewell, or closed."""
        if self.state not in (READING, GATHERING, DECIDING):
            return False
        speakers = self.cursor.speakers
        for side in (self.server, self.client):
            manager = side.manager
            is_unheard = manager.pending and side.party not in speakers and not manager.body
            if is_unheard and not side.waiting and manager.has_farewell():
                try:
                    if message := manager.poll():
                        self._pass_farewell(side, message)
                        return True
                except FramingError as error:
                    self._reject(side, _framing(error), None)
                    return True
        for side in (self.client, self.server):
            if side.manager.eof and self._see_out(side, speakers):
                return True
        return False

    def _see_out(self, side: Side, speakers: tuple[Party, ...]) -> bool:
        """Stop, if a party has closed and nothing more is due from it or to it."""
        other = side.other
        if side is self.server and side.held and self._is_stuck(speakers):
            self._pass_last_words()
            return True
        if not (self.is_drained(side) or (side.is_gone and other.stream)):
            return False
        is_cut_short = side.manager.body is not None
        is_done = other.manager.eof and self.is_drained(other)
        is_owed = other.stream or (other.party in speakers and not is_done)
        if side.is_gone or is_cut_short or not is_owed:
            is_complete = not (self.cursor.awaited or is_cut_short)
            self.stop(COMPLETED if is_complete else Ending(f"{side.party}_closed", side.party))
            return True
        return False

    def _is_stuck(self, speakers: tuple[Party, ...]) -> bool:
        """Whether what the server sent before it closed can never be judged as it stands."""
        server = self.server
        if self.state is not READING or server.manager.body or self.rules.translates:
            return False
        if server.manager.on_channels or server.manager.outlet.stalled:
            return False
        is_waiting = server.waiting or (speakers and "server" not in speakers)
        return bool(server.is_dry or (is_waiting and not self.client.stream))

    def _pass_last_words(self) -> None:
        side, message = self.server, self.server.waiting
        if message is None:
            with suppress(FramingError, LimitExceeded):
                message = side.waiting = side.manager.poll()
        words = side.drain()
        if message:
            message.farewell = True
            self._note_farewell(side, message)
        self.client.manager.write(words)
        self.passed_farewell = True
        self.stop(Ending("server_closed", "server") if self.cursor.awaited else COMPLETED)

    def _note_farewell(self, side: Side, message: Message) -> None:
        if self._recorder:
            self._recorder.message(side.party, message, None)
        self.cursor.index += 1

    def _pass_farewell(self, side: Side, message: Message) -> None:
        self._drop_case()
        self._note_farewell(side, message)
        self.passed_farewell = not self.rules.translates
        if self.passed_farewell:
            side.other.manager.send(message)
            if side.manager.body:
                side.stream = Stream(message, None, self.cursor.index)
        self._part(Ending(f"{side.party}_closed", side.party))

    def _part(self, ending: Ending) -> None:
        self._enter(PARTING)
        self.ending = self.ending or ending

    def _finish_parting(self) -> bool:
        assert self.ending
        if not self.server.stream or self.server.is_dry:
            self.stop(self.ending if self.cursor.awaited else COMPLETED)
        return False


_WORK: dict[Judging, Callable[[Judge], bool]] = {
    READING: Judge._read,
    GATHERING: Judge._gather,
    DECIDING: Judge._decide,
    PARTING: Judge._finish_parting,
    STOPPED: lambda judge: False,
}


def _framing(error: FramingError, branch: Branch | None = None) -> Breach:
    breach = Breach("framing", str(error), branch)
    breach.is_stray = isinstance(error, StrayLine)
    return breach
