"""Showing captured connections to the judge, as the mirror shows it live ones.

The managers and the judge are the live monitor's. Nothing is forwarded, and the time
is the capture's. Bytes that the capture lacks end the judging, and are never a violation.
"""

from __future__ import annotations

import traceback
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import Any

from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.defer import Deferred
from twisted.internet.protocol import connectionDone

from pstwisted.conversation.budget import Budget
from pstwisted.conversation.judges import make_judge
from pstwisted.conversation.keyring import Keyring
from pstwisted.conversation.settings import Rules
from pstwisted.conversation.side import Side
from pstwisted.conversation.waits import LOOSE_ENDS, STOPPED, Switched, Verifying
from pstwisted.errors import InputError
from pstwisted.language.directives import OTHER_PARTY, Party
from pstwisted.managers.bodies import CountedBody
from pstwisted.managers.over.manager import OverHTTP
from pstwisted.managers.registry import ManagerClass, new_manager
from pstwisted.monitor.branchevents import bus_for
from pstwisted.monitor.bus import Bus
from pstwisted.monitor.events import Event, MonitoringStopped, SessionEnded, SessionStarted
from pstwisted.monitor.free import FreeCursor
from pstwisted.monitor.limits import Ending
from pstwisted.monitor.message import Message
from pstwisted.monitor.policy import Policy
from pstwisted.monitor.variables import Breach
from pstwisted.stats.store import host_of
from pstwisted.traffic.capture.flows import OVER, RESET, Flow, Missing, Omissions, Piece, Shortfall
from pstwisted.transport.outlet import Outlet

_WHY_STOPPED = {"tls": "up to the start of TLS", "upgrade": "up to an upgrade to another protocol"}
_MAY_BE_WRONG = "with no handshake captured, up to a message that does not fit"


class _Cursor(FreeCursor):
    """After its last violation it reads on, to show what the spec would have to allow next."""

    playback: Playback
    on_misfit: Callable[[], object]
    is_ended = is_doubtful = _is_last = False

    def violate(
        self, party: Party, breach: Breach, message: Message | None, index: int | None = None
    ) -> None:
        if not self.is_doubtful:
            super().violate(party, breach, message, index)
            return
        self.on_misfit()
        self.emit(MonitoringStopped, reason="gap")
        self.finish("shutdown", detail="the capture may lack its beginning")
        self.bus = Bus()

    def can_go_on(self, party: Party, breach: Breach, message: Message | None, most: float) -> bool:
        if self.is_doubtful:
            return False
        self._is_last = not super().can_go_on(party, breach, message, most)
        self._offender = party
        if message and not breach.is_consequence:
            self.playback.on_unjudged(self.session, party, message)
        return not self._is_last or breach.reason == "label"

    def slip(self, breach: Breach, message: Message, *, withheld: bool) -> None:
        if not self._is_last:
            super().slip(breach, message, withheld=withheld)
            return
        self.finish("violation")
        self.let_go(self._offender, message)

    def _advance_freely(self, party: Party, message: Message) -> None:
        if self.is_ended:
            self.playback.on_unjudged(self.session, party, message)
        super()._advance_freely(party, message)

    def finish(self, reason: str, **details: Any) -> None:
        reason = reason if self.is_ended else self.stop(reason)
        if not self.is_ended:
            self.is_ended = True
            self.playback.messages += self.index
            self.end(reason, **details)


class _Addresses:
    """As much of a transport as a capture has."""

    def __init__(self, peer: tuple[str, int], host: tuple[str, int]) -> None:
        self.getPeer = lambda: (IPv6Address if ":" in peer[0] else IPv4Address)("TCP", *peer)
        self.getHost = lambda: (IPv6Address if ":" in host[0] else IPv4Address)("TCP", *host)


class _Played:
    """One conversation."""

    def __init__(self, playback: Playback, flow: Flow, session: str, time: float) -> None:
        self._playback, self._flow = playback, flow
        policy = playback.policy.for_links if playback.keyring else playback.policy
        cursor = self.cursor = _Cursor(policy, playback.bus, session, flow.client)
        cursor.playback, cursor.then, cursor.is_doubtful = playback, time, flow.is_doubtful
        cursor.on_misfit = lambda: self._fall_short(_MAY_BE_WRONG)
        #: The bytes so far; and where the rest are counted, once it is judged only in part.
        self._sent = 0
        self._shortfall: Shortfall | None = None
        self._woken: Deferred[None] | None = None
        self._first_to_close: Party | None = None
        self._is_judging = True
        host, port = host_of(flow.client or ""), (flow.client or "").rpartition(":")[2]
        ends = [(host, int(port) if port.isdigit() else 0), (flow.host, flow.port)]
        self._managers = [new_manager(playback.policy, kind) for kind in playback.managers]
        for party, manager, pair in zip(
            OTHER_PARTY, self._managers, (ends, ends[::-1]), strict=True
        ):
            manager._attach(party, playback.spec, playback.rules.limits)
            manager._outlet = Outlet(_Addresses(*pair))
        self.judge = make_judge(
            cursor, self._managers, playback.rules, self._wake, playback.keyring
        )
        #: Where conversations have keys: the pieces that have yet to be played.
        self.pieces: deque[Piece] = deque()
        self._feeds = {party: side.feed for party, side in self.judge.sides.items()}
        #: The judge's latest run left something under way.
        self._is_under_way = False
        #: For a helper, or for a ``receive`` that has its message and has yet to return it.
        self.is_waiting = False

    async def start(self) -> None:
        self.cursor.emit(SessionStarted)
        for manager in self._managers:
            manager.connected = True
            manager.connectionMade()  # type: ignore[no-untyped-call]
        for manager in reversed(self._managers):
            if (ready := manager.setup()) is not None:
                await ready
        # Only a handshake says when a conversation began.
        if self._flow.client and not self._flow.is_doubtful:
            self.cursor.start_clock()

    def play(self, piece: Piece) -> None:
        _, party, content, time, _ = piece
        before, self.cursor.then = self.cursor.then, time
        if self._playback.spec.is_timed and not isinstance(content, Missing):
            self._check_time(time - (before or time))
        if isinstance(content, bytes):
            if self._takes(len(content), time):
                self._feeds[party](content)
                self._judge()
        elif isinstance(content, Missing):
            if self._takes(content.size, time):
                self._miss(self.judge.sides[party], content)
        elif content is OVER:
            self._takes(0, time)
            self._playback.forget(self._flow)
        else:
            self._first_to_close = self._first_to_close or party
            if self._takes(0, time):
                self.judge.closed(party, gone=content is RESET, reset=content is RESET)
                self._judge()

    def _takes(self, size: int, time: float) -> bool:
        """Count so many bytes, which were sent then. False says that they are not judged."""
        if self._shortfall:
            self._shortfall.sent += size
            self._shortfall.unjudged += size
            return False
        self._sent += size
        if self._is_judging and (self._is_under_way or self.judge.client.reader.pending):
            self.judge.tick(time)
        return self._is_judging

    def _check_time(self, passed: float) -> None:
        """As it does live, time stands still while a body streams."""
        judge, clocks = self.judge, self.cursor.clocks
        if not self._is_judging or self.cursor.is_ended:
            return
        if judge.client.stream or judge.server.stream:
            if clocks:
                clocks.held += passed
        elif judge.awaiting in (None, LOOSE_ENDS):
            judge.check_time()
            if judge.ending:
                self.end(judge.ending)

    def _miss(self, side: Side, missing: Missing) -> None:
        """Bytes in the midst of a body that nothing reads are not missed."""
        body, is_streaming = side.reader.body, side.stream and self.judge.awaiting is LOOSE_ENDS
        if (
            is_streaming
            and type(body) is CountedBody
            and 0 < missing.size <= body.size - body.length
        ):
            body.length += missing.size - 1
            side.feed(b"\0")
            self._judge()
        else:
            self._stop("gap", missing.why, missing=missing.size)

    @property
    def is_held(self) -> bool:
        """Whether a request waits for an answer on another connection, and nothing is due here."""
        if isinstance(reader := self._managers[0], OverHTTP):
            return self.has_waiter and not (reader.sealed or reader.socket)
        return self.has_waiter and self.cursor.awaited == "client"

    @property
    def has_waiter(self) -> bool:
        return self._is_judging and bool(self.judge.client.reader.unjudged)

    def resume(self) -> None:
        if self._is_judging:
            self._judge()

    async def wait(self) -> None:
        while self.is_waiting:
            self._woken = Deferred()
            await self._woken
            self._judge()

    def _wake(self) -> None:
        woken, self._woken = self._woken, None
        if woken:
            woken.callback(None)
        elif self._playback.keyring:
            self._playback.woken.append(self)

    def _judge(self) -> None:
        judge = self.judge
        was_under_way, self._is_under_way = self._is_under_way, bool(judge.run())
        if not (was_under_way or self._is_under_way or self.cursor.retained()):
            return
        wait = judge.awaiting
        if isinstance(wait, Switched):
            self._stop(wait.reason, _WHY_STOPPED.get(wait.reason, ""))
        elif wait is STOPPED and judge.ending and judge.ending.reason == "limit":
            self._stop("limit", f"up to the limit --{judge.ending.limit}", judge.ending.limit)
        elif wait is STOPPED and judge.ending:
            self.end(judge.ending)
        elif judge.is_behind():
            self._stop("limit", "up to the limit --max-early", "max-early")
        else:
            held = judge.client.reader.memory + judge.server.reader.memory
            self._playback.budget.charge(self, held + judge.retained())
            judge.tick(self.cursor.then or 0)
        self.is_waiting = self._is_under_way and (
            isinstance(judge.awaiting, Verifying)
            or judge.client.is_returning
            or judge.server.is_returning
        )

    def shed(self) -> None:
        self._stop("limit", "up to the limit --max-buffered", "max-buffered")

    def _stop(self, reason: str, why: str, limit: str | None = None, missing: int = 0) -> None:
        cursor = self.cursor
        is_complete = reason == "gap" and cursor.policy.spec.states and not self.judge.awaited()
        is_partial = self._is_judging and not (cursor.is_ended or is_complete)
        if is_partial:
            self._fall_short(why, missing)
        self._let_be(Ending(reason))
        cursor.stop("shutdown")
        if is_partial:
            cursor.emit(MonitoringStopped, reason=reason, limit=limit)

    def _fall_short(self, why: str, missing: int = 0) -> None:
        shortfall = self._shortfall = self._playback.omissions.partial[why]
        unread = sum(side.reader.size for side in self.judge.sides.values())
        shortfall.conversations += 1
        shortfall.messages += self.cursor.index
        shortfall.sent += self._sent
        shortfall.unjudged += min(self._sent, unread + missing)

    def _let_be(self, ending: Ending) -> None:
        self._is_judging = False
        self.judge.stop(ending)
        for side in self.judge.sides.values():
            side.drain()
        self._playback.budget.charge(self, 0)

    def end(self, ending: Ending | None = None) -> None:
        """With no ``ending``, the capture has no more of it."""
        if ending is None and self.cursor.policy.spec.states and not self.cursor.is_unfinished:
            ending = Ending("completed")
        elif ending is None and self._first_to_close:
            ending = Ending(f"{self._first_to_close}_closed")
        ending = ending or Ending("shutdown", detail="the capture has no more of it")
        self._let_be(ending)
        self._flow.is_wanted = self._shortfall is not None
        self.cursor.finish(ending.reason, detail=ending.detail)
        for manager in self._managers:
            if manager.connected:
                manager.connected = False
                manager.connectionLost(connectionDone)


class Playback:
    def __init__(
        self,
        policy: Policy,
        managers: Sequence[ManagerClass],
        rules: Rules,
        omissions: Omissions,
        path: str,
    ) -> None:
        """``managers`` read the client's bytes and the server's."""
        self.policy, self.spec, self.managers, self.rules = policy, policy.spec, managers, rules
        self.omissions, self._path = omissions, path
        self.bus = bus_for(policy)
        self.budget: Budget[_Played] = Budget(rules.limits.max_buffered, _Played.shed)
        #: Called with each offending message, and with those that follow a last violation.
        self.on_unjudged: Callable[[str, Party, Message], object] = lambda *_: None
        #: Called with the session of each conversation, once no more of it will come.
        self.on_over: Callable[[str], object] = lambda _: None
        self.conversations = self.messages = 0
        #: The packet, or the HAR entry, that is being judged.
        self.line = 0
        self._open: dict[Flow, _Played] = {}
        self._prefix, self._numbers = "", count(1)
        self.keyring = Keyring() if policy.key else None
        #: The connections that may go on, and the lines of the requests that wait for an answer.
        self.woken: deque[_Played] = deque()
        self._waiting: dict[_Played, int] = {}
        if self.keyring:
            self.keyring.follow(policy, self.bus, managers[1]._traits, rules.limits)
            self.keyring.takes_others = policy.is_over_http
            self.bus.observers.append(self._count_keyed)

    def _count_keyed(self, event: Event) -> None:
        if isinstance(event, SessionStarted) and event.key:
            self.conversations += 1
        elif isinstance(event, SessionEnded) and event.key:
            # Over HTTP, a connection counts only what reaches no conversation.
            self.messages += event.messages if self.policy.is_over_http else 0
            self.on_over(event.session)

    async def run(self, pieces: Iterable[Piece]) -> None:
        """This suspends only while a helper or a user's manager does."""
        keyring = self.keyring
        for piece in pieces:
            self.line = piece.number
            try:
                if keyring is not None:
                    await self._pass_time(keyring, piece.time)
                played = self._open.get(piece.flow) or await self._start(piece)
                if keyring is not None:
                    played.pieces.append(piece)
                    await self._play_unheld(played)
                    await self._play_woken()
                else:
                    played.play(piece)
                    if played.is_waiting:
                        await played.wait()
            except Exception as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                problem = f"judging raised {error!r} at {place.filename}:{place.lineno}"
                raise InputError(f"{self._path}:{piece.number}: {problem}") from None
        if keyring is not None:
            keyring.end_all("the capture has no more of it")

    async def _start(self, piece: Piece) -> _Played:
        # Two captures that are recorded into one trace must not share a session.
        self._prefix = self._prefix or f"{zlib.crc32(repr(piece[2:]).encode()):08x}"
        self.conversations += not self.keyring
        session = f"{self._prefix}-{next(self._numbers)}"
        played = self._open[piece.flow] = _Played(self, piece.flow, session, piece.time)
        await played.start()
        return played

    def forget(self, flow: Flow) -> None:
        """No more of it will come. Its cycles are broken, to spare the garbage collector."""
        played = self._open.pop(flow)
        played.end()
        self.on_over(played.cursor.session)
        played.judge.release()
        del played.cursor.on_misfit

    # Where conversations have keys, a request may wait for an answer on another connection.

    async def _play_unheld(self, played: _Played) -> None:
        while played.pieces and not played.is_held:
            piece = played.pieces.popleft()
            self.line = piece.number
            played.play(piece)
            await played.wait()
        if played.has_waiter:
            self._waiting.setdefault(played, self.line)
        elif self._waiting:
            self._waiting.pop(played, None)

    async def _play_woken(self) -> None:
        while self.woken:
            played = self.woken.popleft()
            self.line = self._waiting.get(played, self.line)
            played.resume()
            await played.wait()
            await self._play_unheld(played)

    async def _pass_time(self, keyring: Keyring, time: float) -> None:
        """End the waits and the conversations whose time is up."""
        if time > keyring.time:
            keyring.time = time
            for played in list(self._waiting):
                played.judge.tick(time)
            await self._play_woken()
            keyring.expire()
