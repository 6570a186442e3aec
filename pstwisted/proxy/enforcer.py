"""Acting on warnings: closing conversations, and banning those who are warned about."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping
from dataclasses import replace
from typing import Any

from pstwisted.conversation.conversation import Conversation
from pstwisted.conversation.settings import Enforcement, Settings
from pstwisted.language.automaton import Branch
from pstwisted.monitor.bus import Bus
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.events import Banned, BranchEvent, Event, Unbanned, is_alarm
from pstwisted.monitor.limits import BANNED
from pstwisted.proxy.networks import Networks
from pstwisted.stats.store import Ban, MemoryStore, client_pool

#: Seconds after a ban's end for which the next one is longer.
_REMEMBERED = 7 * 24 * 3600


def _who(scope: str, pool: str | None, client: str | None) -> str | None:
    """Whom a warning is held against. Clients with no address would all be banned together."""
    who = pool if scope != "session" else client_pool(client)
    return None if who in ("unknown", "stdio") or (who or "").startswith("unix") else who


class Enforcer(Enforcement):
    def __init__(
        self,
        settings: Settings,
        bus: Bus,
        store: MemoryStore,
        conversations: Mapping[str, Conversation],
    ) -> None:
        self._bus, self._conversations = bus, conversations
        self.store, self._clock = store, settings.clock
        self.follow(settings)
        #: Whose clients are never banned or closed on.
        self.exempted = Networks()
        #: Told whose ban this process has made or lifted, before that is reported.
        self.on_ban: Callable[[str], object] = lambda _: None
        #: Calls the function that reports a new ban, unless another monitor made that ban first.
        self.if_first: Callable[[str, Callable[[], None]], object] = lambda _, report: report()
        #: The choice points that count the server's latency, for which no client is to blame.
        self.blameless: Container[str] = ()
        #: The bans whose end this process reports.
        self._timers: dict[str, Any] = {}
        store.on_shared_ban = self._close_conversations

    def follow(self, settings: Settings) -> None:
        self._settings = settings
        self._bans = settings.on_warning == "ban"
        self._enforces = settings.on_violation != "observe"
        others = [each for each in self._bus.reactions if each != self._react]
        self._bus.reactions = [*others, self._react] if self._bans else others

    def enforces_bans(self) -> bool:
        return self._bans and self._enforces

    def exempt(self, networks: Networks, lifts: bool = True) -> None:
        self.exempted = networks
        for who in [who for who in self.store.bans if lifts and who in networks]:
            if self._is_banned(who):
                self.store.ban(
                    who,
                    replace(self.store.bans[who], until=self._clock.seconds()),
                    self._clock.seconds(),
                )
                self.on_ban(who)
                self._end(who, "exempt")

    def resume(self) -> None:
        """Report the end of bans that were loaded from a file."""
        for who, ban in self.store.bans.items():
            if self._is_banned(who):
                self._end_later(who, ban.until)

    def stop(self) -> None:
        while self._timers:
            self._timers.popitem()[1].cancel()

    # For conversations

    def turns_away(self, cursor: Cursor) -> bool:
        if not (self.store.bans and self.enforces_bans()):
            return False
        is_banned = self._is_banned(cursor.pool) or self._is_banned(client_pool(cursor.client))
        return is_banned and cursor.client not in self.exempted

    def closes(self, cursor: Cursor, branch: Branch) -> bool:
        if cursor.client in self.exempted:
            return False
        if self._bans:
            self._ban(
                _who(cursor.policy.scope, cursor.pool, cursor.client),
                branch.state.name,
                branch.label,
                branch.meaning,
                cursor.session,
                cursor.client,
            )
        return self._enforces or not self._bans

    def _react(self, event: Event) -> None:
        if not isinstance(event, BranchEvent) or event.choice in self.blameless:
            return
        if is_alarm(event) and event.client not in self.exempted:
            who = _who(event.scope, event.pool, event.client)
            self._ban(who, event.choice, event.label, event.meaning, event.session, event.client)

    # Bans

    def _is_banned(self, who: str) -> bool:
        ban = self.store.bans.get(who)
        return ban is not None and ban.until > self._clock.seconds()

    def _ban(
        self,
        who: str | None,
        choice: str,
        label: str,
        meaning: str | None,
        session: str,
        client: str | None,
    ) -> None:
        if who is None or self._is_banned(who):
            return
        now, before, settings = self._clock.seconds(), self.store.bans.get(who), self._settings
        number = before.number + 1 if before and now - before.until < _REMEMBERED else 1
        seconds = min(
            settings.ban_time * 2 ** min(number - 1, 60),
            max(settings.max_ban_time, settings.ban_time),
        )
        self.store.ban(who, Ban(now + seconds, number, f"{label} at {choice}"), now)
        self.on_ban(who)
        event = Banned(
            session=session,
            client=client,
            time=now,
            pool=who,
            choice=choice,
            label=label,
            meaning=meaning,
            seconds=seconds,
            number=number,
            enforced=self._enforces,
        )

        def report() -> None:
            self._end_later(who, now + seconds)
            self._bus.emit(event)

        self.if_first(who, report)
        self._close_conversations(who, session)

    def _close_conversations(self, who: str, spared: str = "") -> None:
        """The conversation that caused the ban is spared, so that it hears the server's reply."""
        for conversation in list(self._conversations.values()):
            cursor = conversation.cursor
            is_theirs = cursor.pool == who or (
                cursor.policy.scope != "client" and client_pool(cursor.client) == who
            )
            if is_theirs and cursor.session != spared and self.turns_away(cursor):
                conversation.stop(BANNED)

    def cancel_end(self, who: str) -> None:
        """The ban will not be reported as expired."""
        if timer := self._timers.pop(who, None):
            timer.cancel()

    def _end_later(self, who: str, until: float) -> None:
        self.cancel_end(who)
        seconds = max(0.0, until - self._clock.seconds())
        self._timers[who] = self._clock.callLater(seconds, self._expire, who, until)

    def _expire(self, who: str, until: float) -> None:
        del self._timers[who]
        ban = self.store.bans.get(who)
        if ban is None or ban.until == until:  # Otherwise another monitor has lifted or renewed it.
            self._end(who, "expired")

    def _end(self, who: str, reason: str) -> None:
        self.cancel_end(who)
        self._bus.emit(Unbanned(session="-", time=self._clock.seconds(), pool=who, reason=reason))
