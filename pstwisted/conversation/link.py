"""A link: two parties, and what is under way between them. It owns no socket or timer."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from pstwisted.conversation.settings import Rules
from pstwisted.conversation.side import Side, Stream, is_built_in
from pstwisted.conversation.waits import (
    FINISHING,
    LOOSE_ENDS,
    STOPPED,
    Suspended,
    Switched,
    Verifying,
    Wait,
)
from pstwisted.language.automaton import Branch
from pstwisted.language.directives import Party
from pstwisted.managers.base import ConnectionManager
from pstwisted.monitor.clocks import Clocks
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.events import Held
from pstwisted.monitor.limits import Ending
from pstwisted.monitor.message import Control, Message
from pstwisted.monitor.recording import Recorder
from pstwisted.transport.outlet import nothing


class Link:
    def __init__(
        self,
        cursor: Cursor,
        client: ConnectionManager,
        server: ConnectionManager,
        rules: Rules,
        wake: Callable[[], object] = nothing,
    ) -> None:
        """``wake`` asks for the judge to be run, when a helper or a ``receive`` has answered."""
        self.cursor, self.wake = cursor, wake
        self.client, self.server = Side(client, wake), Side(server, wake)
        self.client.other, self.server.other = self.server, self.client
        self.sides = {"client": self.client, "server": self.server}
        client.peer, server.peer = server, client
        traits, theirs = server._traits, client._traits
        #: Whether ids mean the same on both sides. Where they do not, calls take turns.
        self.pairs_ids = not rules.translates or (traits.carries_ids and theirs.carries_ids)
        labels = traits.answer_labels | theirs.answer_labels
        if theirs is not traits:
            traits = replace(traits, answer_labels=labels if self.pairs_ids else frozenset())
        #: What not every link has to look at: a message's id, its encoding, and its counts.
        self._may_have_ids = bool(
            labels or not (is_built_in(type(client)) and is_built_in(type(server)))
        )
        self.use_rules(rules)
        self.may_rewrite = bool(
            rules.translates or traits.on_channels or self.client.receiver or self.server.receiver
        )
        self.most_violations = rules.max_violations
        self.acts_on_counts = rules.closes_on_warning or bool(cursor.policy.pooled_by)
        cursor.use_protocol(traits, rules.limits.max_pending)
        if cursor.bus.recorders or cursor.bus.trace_writer:
            self._record(cursor)
        if cursor.policy.spec.has_least_times:
            for side in (self.client, self.server):
                side.note_arrivals(cursor.real_time)
        #: What is under way. With None, there are only the parties' next messages to read.
        self.awaiting: Wait | None = LOOSE_ENDS
        self.is_running = False
        #: Has the cursor catch up, in a moment if its owner can arrange that.
        self.count_soon: Callable[[], object] = cursor.catch_up
        self.ending: Ending | None = None
        #: Bytes that have gone on as bodies, and bytes that were read and will never go on.
        self.streamed = self.withheld = 0
        #: Whether a party's own farewell has been passed on.
        self.passed_farewell = False
        self._held_since: tuple[tuple[str, int], float] | None = None
        self._said_held = False

    def use_rules(self, rules: Rules) -> None:
        self.rules = rules
        self.checks_ids = self._may_have_ids and not (self.pairs_ids and rules.withholds)

    def _record(self, cursor: Cursor, key: str | None = None) -> None:
        """Have the cursor record this link's messages. ``key`` is the kind of its key."""
        sketches = {party: side.manager.sketch for party, side in self.sides.items()}
        cursor.recorder = Recorder(
            cursor.policy, cursor.bus, cursor.session, cursor.client, sketches, key
        )
        cursor.recorder.times = cursor.record_times if cursor.clocks else None

    def cursor_for(self, message: Message) -> Cursor:
        """The place in the spec at which the message is judged."""
        return self.cursor

    # What it is told

    def closed(self, party: Party, *, gone: bool = False, reset: bool = False) -> None:
        """The party has sent its last byte. If it is ``gone``, it is not reading either."""
        self.sides[party].reader.close(reset)
        self.sides[party].is_gone = gone
        self.attend()

    def attend(self) -> None:
        """Something may be under way, so the next run has to look around."""
        self.awaiting = self.awaiting or LOOSE_ENDS

    def settle(self) -> None:
        """The judge has looked around, and can do no more."""
        is_tidy = not (self.client.has_loose_ends() or self.server.has_loose_ends())
        if is_tidy and self.awaiting is LOOSE_ENDS and self.cursor.is_regular:
            self.awaiting = None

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

    @property
    def clocks(self) -> Clocks | None:
        """Those that stand still while it holds a message."""
        return self.cursor.clocks

    def keep_time(self, read: Callable[[], float], on_soon: Callable[[float], object]) -> None:
        """It is live: see `Clocks`."""
        if clocks := self.clocks:
            clocks.read, clocks.on_soon = read, on_soon

    def time_left(self) -> float:
        """Seconds until `check_time` has something to do."""
        return self.cursor.time_left() if self.cursor.clocks else math.inf

    def check_time(self) -> None:
        """Stop, if a party has missed a deadline."""
        if party := self.cursor.check_time():
            self._stop_late(party)

    def _stop_late(self, party: Party) -> None:
        exchanges = self.cursor.exchanges
        calls = [id for sender, id in exchanges.pending if sender == "client"] if exchanges else []
        self.stop(Ending("violation", party, is_late=True, calls=tuple(calls)))

    def resume(self) -> None:
        """Read on inside TLS. Whatever came before the handshake could have been injected."""
        for side in (self.client, self.server):
            self.withheld += len(side.drain())
            side.reader.mark_early()
        self.wait_for(LOOSE_ENDS)

    def stop(self, ending: Ending) -> None:
        self.ending = self.ending if self.awaiting is STOPPED and self.ending else ending
        self.halt()
        self.cursor.catch_up()
        for side in (self.client, self.server):
            if side.receiver:
                side.receiver.cancel()
        if self.cursor.recorder:
            self.cursor.recorder.flush()

    def halt(self) -> None:
        """Start on no further message. This is safe at any moment; `stop` must follow."""
        self._drop_message()
        self.awaiting = STOPPED

    def release(self) -> None:
        """Break its reference cycles. Nothing may be judged afterwards."""
        self.wake, self.count_soon, self.cursor.recorder = nothing, nothing, None
        if self.clocks:
            self.clocks.on_soon = None
        self.client.release()
        self.server.release()

    # Moving on

    def put_back(self, side: Side, message: Message) -> None:
        """It cannot be judged until the other party has spoken."""
        message.early = True
        side.reader.unjudged.append(message)
        self.attend()

    def unpack(self, side: Side, batch: Message, parts: Sequence[Message]) -> None:
        """A batch's bytes go on with its last message, so only if all of them pass."""
        control = Control(batch_start=self.cursor.index)
        for part in parts:
            part.raw, part.quote, part.early, part._control = b"", b"", batch.early, control
            part._came = batch._came
        parts[-1].raw = batch.raw
        side.reader.unjudged += reversed(parts)
        self.attend()

    def wait_for(self, what: Wait) -> None:
        if self.awaiting is not STOPPED:  # An observer may end the conversation at any event.
            self.awaiting = what

    def finish(self, ending: Ending) -> None:
        """Stop, once the rest of the server's message has gone by."""
        self._drop_message()
        self.wait_for(FINISHING)
        self.ending = self.ending or ending

    def _drop_message(self) -> None:
        awaiting = self.awaiting
        if isinstance(awaiting, Suspended):
            self.awaiting = LOOSE_ENDS
            self.withheld += len(awaiting.raw)
            if isinstance(awaiting, Verifying):
                awaiting.verdict.cancel()

    def follow(self, side: Side, message: Message, branch: Branch | None) -> None:
        """See to what comes behind a message that has gone on."""
        self.attend()
        if side.reader.body:
            side.stream = Stream(message, branch, self.cursor.index)
            self.cursor.catch_up()
        control = message._control
        if control and self.awaiting is LOOSE_ENDS:
            if control.farewell:
                self.passed_farewell = not self.rules.translates
                self.finish(Ending(f"{side.party}_closed", side.party))
            elif control.switch:
                self.awaiting = Switched(control.switch)

    # What it is waiting for

    @property
    def is_undecided(self) -> bool:
        """Whether a message's verdict waits for something other than the two parties."""
        return isinstance(self.awaiting, Verifying)

    def awaited(self) -> Side | None:
        """The party that has to do something next; None when the spec is at its end."""
        turn = self.cursor.awaited
        streaming = next((side for side in (self.client, self.server) if side.stream), None)
        return streaming or (self.sides[turn] if turn else None)

    def slow_reader(self) -> Side | None:
        """A party that is not reading what it is sent. All else may be waiting for that."""
        return next((side for side in (self.client, self.server) if side.outlet.stalled), None)

    def out_of_turn(self) -> Side | None:
        """The party whose bytes are waiting for the other to speak."""
        for side in (self.client, self.server):
            reader = side.reader
            if reader.holds_any and self.cursor.awaited:
                is_heard = side.party in self.cursor.speakers() or reader.body
                if reader.unjudged or reader.on_hold or not is_heard:
                    return side
        return None

    def is_drained(self, side: Side) -> bool:
        """Whether all has been judged that can be, of what a party sent before it closed."""
        is_judged = isinstance(self.awaiting, Suspended) and self.awaiting.side is side
        is_receiving = side.receiver and side.receiver.result
        return side.is_exhausted or not (
            side.reader.holds_any or side.reader.body or is_judged or is_receiving
        )

    def is_behind(self) -> bool:
        """Whether more of a party's bytes wait out of turn than ``max_early`` allows."""
        limits = self.rules.limits
        for side in (self.client, self.server):
            reader = side.reader
            if (size := reader.size) >= limits.max_early and not reader.needs_more:
                may_be_body = reader.carriers or side.manager.holds_body()
                if size > limits.max_body or not may_be_body:
                    return True
        return False

    def retained(self) -> int:
        """The bytes that it holds in messages and payloads."""
        size = len(self.awaiting.raw) if isinstance(self.awaiting, Suspended) else 0
        for message in self.client.reader.unjudged + self.server.reader.unjudged:
            size += len(message.raw or b"")
        return size + self.cursor.retained()
