"""The judge: it decides what may go on over a link.

Every message goes through `Judge.step`: live or from a capture, blocked or observed, alone or
pipelined. What is rare leaves that function as the link's ``awaiting``, and comes back to it.
These always hold:

- Only a party that the cursor listens to is read. What the other sends waits in its reader.
- A message is judged at its head, before any of it goes on. Its body then streams while the turn
  moves on, so a server may answer before a request is complete.
- Each party's bytes go on in order, and at most once.
- The verdicts depend on the order of the parties' bytes, and not on how they were cut up.
"""

from __future__ import annotations

from twisted.internet.defer import Deferred

from pstwisted.conversation import bodies, closing, unmatched
from pstwisted.conversation.link import Link
from pstwisted.conversation.settings import Enforcement
from pstwisted.conversation.side import Eventual, Side
from pstwisted.conversation.translation import translated
from pstwisted.conversation.violations import framing, reject
from pstwisted.conversation.waits import LOOSE_ENDS, Gathering, Suspended, Verifying
from pstwisted.language.directives import Party
from pstwisted.monitor.limits import BANNED, Ending
from pstwisted.monitor.message import FramingError, LimitExceeded, Message
from pstwisted.monitor.payloads import reads_body
from pstwisted.monitor.policy import AT_END
from pstwisted.monitor.steps import Step
from pstwisted.monitor.variables import Breach


class Judge(Link):
    enforcement = Enforcement()

    def run(self, most: int = 0) -> bool | None:
        """Judge all that can be judged. True says that what is left needs its owner's attention.

        None says that it stopped early, after ``most`` steps.
        """
        if self.is_running:
            return False
        self.is_running = True
        cursor, client, server = self.cursor, self.client.reader, self.server.reader
        try:
            while client.pending or server.pending or self.awaiting:
                if not (most := most - 1):
                    self.attend()
                    return None
                heard = self._look_around() if self.awaiting else cursor.heard[cursor.state.id]
                for party in heard:
                    side = self.sides[party]
                    if side.reader.pending or self.awaiting:
                        try:
                            if (message := side.source.poll()) and self.step(side, message):
                                break
                        except FramingError as error:
                            reject(self, side, framing(error), None)
                            break
                else:
                    is_ahead = server.pending or client.memory > self.client.slack
                    if not (self.awaiting or is_ahead):
                        break
                    self.attend()
                    if not (self._resume() or closing.notice_leaving(self)):
                        self.settle()
                        return True
        except LimitExceeded as limit:
            self.stop(Ending("limit", limit.party, limit.flag))
            return True
        finally:
            self.is_running = False
        return False

    def step(self, side: Side, message: Message, verified: Step | None = None) -> bool:
        """Judge a message, and pass it on. False says that it waits for the other party."""
        if (message._control or self.checks_ids) and self._leaves_spec_aside(side, message):
            return True
        cursor, other, outgoing = self.cursor_for(message), side.other, message
        try:
            step = verified or cursor.locate(side.party, message)
            if step is None:
                self.put_back(side, message)
                return False
            if step.reads[message._given] or (self.may_rewrite and message.body):
                step = verified or self._check(side, message, step)
                if step is None:
                    return True
            if self.may_rewrite:
                outgoing = self.rewritten(side, message, step)
        except Breach as breach:
            self.reject(side, breach, message)
            return not side.reader.unjudged or side.reader.unjudged[-1] is not message
        if other.reader.pending or self.awaiting is not None:
            other.reader.mark_early()
        if not (self.acts_on_counts and self._needs_count(step)):
            other.manager.send(outgoing)
            cursor.advance(side.party, message, step)
        elif self._advance_first(side, message, step):
            other.manager.send(outgoing)
        else:
            return True
        if side.reader.body is not None or message._control is not None:
            self.follow(side, message, step.branch)
        if len(self.cursor.uncounted) == 1:
            self.count_soon()
        return True

    def rewritten(self, side: Side, message: Message, step: Step) -> Message:
        """The message as the other party gets it."""
        if self.rules.translates or message.raw is None:
            return translated(side.other.manager, step.branch, message)
        return message

    def reject(self, side: Side, breach: Breach, message: Message) -> None:
        reject(self, side, breach, message)

    def _look_around(self) -> list[Party]:
        """Move the bodies that stream, and give the parties whose next message may be read."""
        client, server, cursor = self.client, self.server, self.cursor
        for side in (client, server):
            if side.stream:
                bodies.stream(self, side, side.stream)
        if self.awaiting is not LOOSE_ENDS:
            return []
        heard, speakers = [], cursor.speakers()
        for party in speakers or AT_END:
            side = self.sides[party]
            # Were a message refused now, the reply before it would be cut short.
            if side.other.outlet.stalled or (
                side.other.stream and (side is client or not speakers)
            ):
                continue
            if side.unmatched:
                unmatched.put_back_matched(cursor, side)
            if side.reader.unjudged or not side.reader.body:
                heard.append(party)
        return heard

    def _leaves_spec_aside(self, side: Side, message: Message) -> bool:
        """See to a message that is not judged now: a farewell, a batch, or an unmatched answer."""
        control = message._control
        if (
            control
            and control.farewell
            and self.cursor_for(message).is_farewell(side.party, message)
        ):
            closing.pass_farewell(self, side, message)
        elif control and control.parts:
            self.unpack(side, message, control.parts)
        elif not self.pairs_ids:
            message.id = message.answers = message._news = None
            return False
        elif (
            message.answers
            and not self.rules.withholds
            and (side.other.reader.pending or self.awaiting)
            and unmatched.is_unmatched(self.cursor_for(message), side, message)
        ):
            unmatched.set_aside(side, message)
            self.attend()
        else:
            return False
        return True

    def _check(self, side: Side, message: Message, step: Step) -> Step | None:
        """The step with the message's payloads, or `Breach`. None says that it has to wait."""
        cursor, branch, body = self.cursor_for(message), step.branch, message.body
        if branch is None:
            return step
        if body and body.raw is None and (self.rules.translates or reads_body(branch, message)):
            bodies.start_gathering(self, side, message, step)
            return None
        step, helpers = step.bound(cursor.variables, message), cursor.policy.helpers
        if (branch.assertion or step.others) and not step.verify_at_once(message, helpers):
            verdict = Deferred.fromCoroutine(step.verify(message, helpers))
            self.wait_for(
                Verifying(side, message, step, message.raw or b"", Eventual(verdict, self.wake))
            )
            return None
        return step

    def _resume(self) -> bool:
        """Step the message that was waiting, if what it waited for has come."""
        wait = self.awaiting
        try:
            if isinstance(wait, Gathering) and bodies.gather(self, wait):
                verified = None
            elif isinstance(wait, Verifying) and wait.verdict.is_ready:
                wait.verdict.result()
                verified = wait.step
            else:
                return False
        except Breach as breach:
            assert isinstance(wait, Suspended)
            self.wait_for(LOOSE_ENDS)
            self.reject(wait.side, breach, wait.message)
        else:
            self.wait_for(LOOSE_ENDS)
            self.step(wait.side, wait.message, verified)
        return True

    def _needs_count(self, step: Step) -> bool:
        policy = self.cursor.policy
        return bool(step.branch and (policy.pooled_by or policy.points[step.branch.state.id]))

    def _advance_first(self, side: Side, message: Message, step: Step) -> bool:
        """Take a step whose pool or count may end the conversation. False: it is withheld."""
        cursor, branch = self.cursor_for(message), step.branch
        assert branch
        stands_alone = side is self.client and cursor.traits.requests_stand_alone
        is_new = cursor.policy.pooled_by and cursor.join_pool(message, branch, stands_alone)
        if is_new and self.enforcement.turns_away(cursor):
            self.withheld += len(message.raw or b"")
            self.stop(BANNED)
            return False
        cursor.advance(side.party, message, step)
        may_close = self.rules.closes_on_warning and branch.next.branches
        warned = cursor.deepened(branch, cursor.catch_up())
        if not (warned and may_close and self.enforcement.closes(cursor, warned)):
            return True
        detail = f"{warned.label} at {warned.state.name} is warned about"
        self.finish(Ending("limit", side.party, "on-warning", detail))
        # What the server says has happened, so the client hears it even if that is the last.
        if side is self.client:
            self.withheld += len(message.raw or b"")
        return side is self.server
