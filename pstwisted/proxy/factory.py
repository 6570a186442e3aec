"""The protocol factory that a spec becomes."""

from __future__ import annotations

import re
import secrets
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, count, islice
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from twisted.internet.defer import Deferred, ensureDeferred, succeed
from twisted.internet.interfaces import (
    IAddress,
    IProtocolFactory,
    IReactorTime,
    ISSLTransport,
    IStreamClientEndpoint,
)
from twisted.internet.protocol import ClientFactory, ServerFactory
from twisted.protocols.tls import TLSMemoryBIOFactory
from twisted.python.failure import Failure

from pstwisted.conversation.batches import Batches
from pstwisted.conversation.budget import Budget
from pstwisted.conversation.conversation import Conversation
from pstwisted.conversation.keyring import Keyring
from pstwisted.conversation.settings import BAN_TIME, MAX_BAN_TIME, Settings, StartTLS
from pstwisted.errors import InputError
from pstwisted.language.directives import Party
from pstwisted.managers.base import ConnectionManager
from pstwisted.managers.channels import InProcess
from pstwisted.managers.registry import (
    ManagerClass,
    can_encode,
    choose_managers,
    infer_role,
    new_manager,
    require_key,
    require_offered,
    require_pooled_name,
)
from pstwisted.monitor.branchevents import retract_forgotten
from pstwisted.monitor.bus import Bus
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.events import Event
from pstwisted.monitor.free import FreeCursor
from pstwisted.monitor.limits import BANNED, Ending, Limits
from pstwisted.monitor.policy import Judging, Policy, SpecLike, as_spec
from pstwisted.proxy.admission import Admission
from pstwisted.proxy.enforcer import Enforcer
from pstwisted.proxy.networks import Networks
from pstwisted.proxy.pardons import Pardons
from pstwisted.stats.store import MemoryStore
from pstwisted.transport.addresses import client_endpoint, show_address
from pstwisted.transport.connection import Connection
from pstwisted.transport.dialer import Dialer
from pstwisted.transport.headerreader import HeaderReader
from pstwisted.transport.memory import LOCAL, connect_factory
from pstwisted.transport.proxyheader import Header, format_header, format_header_2

if TYPE_CHECKING:
    from typing_extensions import Unpack

Upstream: TypeAlias = str | IStreamClientEndpoint | IProtocolFactory | InProcess

#: Seconds between looks at the timeouts.
TICK = 0.5
_TICKS_IN_A_ROW = 250
_NO_HEADER = Header(0)


class MonitorOptions(Judging, total=False):
    """The keyword arguments of `MonitorFactory`. See docs/library.md."""

    protocol: str | ManagerClass
    client_manager: ManagerClass
    server_manager: ManagerClass
    on_violation: str
    on_warning: str
    max_violations: int
    ban_time: float
    max_ban_time: float
    exempt: Sequence[str]
    limits: Limits
    set_host: str
    send_proxy: bool
    send_proxy_v2: bool
    accept_proxy: bool
    starttls: StartTLS
    implicit_tls: Any
    reactor: Any


class _Given(ClientFactory):
    """Hands out a protocol that exists already."""

    noisy = False

    def __init__(self, protocol: Any) -> None:
        self._protocol = protocol

    def buildProtocol(self, addr: IAddress | None) -> Any:
        return self._protocol


class MonitorFactory(ServerFactory):
    """Checks the conversation of each client that connects with ``upstream``.

    That is an address as for ``--upstream``, an endpoint, a server factory to run in process,
    or an `InProcess` party.
    """

    noisy = False

    def __init__(
        self, spec: SpecLike, upstream: Upstream, **options: Unpack[MonitorOptions]
    ) -> None:
        reactor = options.get("reactor")
        if reactor is None:
            from twisted.internet import reactor
        self._options = options
        self._upstream = (
            client_endpoint(reactor, upstream) if isinstance(upstream, str) else upstream
        )
        self._clock: IReactorTime = cast(Any, reactor)
        self._batches = Batches(self._clock)
        self._prefix, self._numbers = secrets.token_hex(4), count(1)
        self._expecting: list[Deferred[Conversation]] = []
        self._idlers: list[Deferred[None]] = []
        self._sweeper: Any = None
        self._admission = Admission()
        self.bus = Bus()
        #: The open conversations by session, the oldest first.
        self.conversations: dict[str, Conversation] = {}
        #: The conversations that keys name. It outlives the reloading of a spec.
        self._keyring = Keyring(self._clock)
        self._configure(spec, options)
        self.budget: Budget[Conversation] = Budget(
            self._settings.limits.max_buffered, Conversation.shed
        )
        store = self.policy.store
        ours = store if isinstance(store, MemoryStore) else MemoryStore()
        ours.on_forgotten = partial(
            retract_forgotten, self.bus, lambda: self.policy, self._clock.seconds
        )
        self.enforcer = Enforcer(self._settings, self.bus, ours, self.conversations)
        self.enforcer.exempt(Networks(options.get("exempt", ())))
        self.enforcer.blameless = self.policy.server_latencies
        self._pardons = Pardons(
            self.enforcer, self.bus, self._clock, lambda: self.policy, self._cursors
        )

    def _cursors(self) -> Iterator[Cursor]:
        """Those of all open conversations, with everything counted."""
        self.catch_up()
        links = list(self.conversations.values())
        own = (cursor for link in links for cursor in (link.cursor, link.judge.cursor))
        return chain(dict.fromkeys(own), self._keyring)

    def reload(self, spec: SpecLike, **changes: Unpack[MonitorOptions]) -> None:
        """Use another spec for new conversations. If it is unusable, nothing changes.

        ``changes`` may replace any option but ``store``, ``exempt`` and ``reactor``.
        """
        before = self._settings.limits.max_buffered
        self._configure(spec, self._options | changes)
        self.enforcer.follow(self._settings)
        self.enforcer.blameless = self.policy.server_latencies
        for conversation in self.conversations.values():
            conversation._follow(self._settings)
        if self._settings.limits.max_buffered != before:
            self.budget.size = self._settings.limits.max_buffered

    def _configure(self, spec: SpecLike, options: MonitorOptions) -> None:
        spec = as_spec(spec)
        settings = Settings(
            self._clock,
            self._batches,
            options.get("limits", Limits()),
            options.get("on_violation", "block"),
            options.get("on_warning", "log"),
            options.get("max_violations", 1),
            options.get("starttls"),
            options.get("ban_time", BAN_TIME),
            options.get("max_ban_time", MAX_BAN_TIME),
        )
        client, server = managers = choose_managers(
            spec,
            options.get("protocol"),
            options.get("client_manager"),
            options.get("server_manager"),
        )
        if isinstance(self._upstream, InProcess):
            _require_encoding(client)
            self._upstream.check(spec)
        elif client.encode is not server.encode:
            _require_encoding(client, server)
        ours = MonitorOptions.__annotations__.keys() - Judging.__annotations__.keys()
        judging = cast(
            Judging, {k: v for k, v in options.items() if k not in ours and v is not None}
        )
        judging.setdefault("role", infer_role(spec, *managers) or "client")
        before: Policy | None = getattr(self, "policy", None)
        if before:
            judging["store"] = before.store
        policy = Policy(spec, **judging)
        require_pooled_name(policy, client)
        require_key(policy, client)
        _check_over(policy, options, isinstance(self._upstream, InProcess), managers)
        require_offered(spec, policy.role, "client", client)
        if not isinstance(self._upstream, InProcess):
            require_offered(spec, policy.role, "server", server)
        if policy.scope == "global" and settings.on_warning == "ban":
            raise InputError(
                "under the scope global, a ban would be of everyone; give --scope client"
            )
        if before and before.spec.fingerprint == spec.fingerprint:
            policy.totals = before.totals
        self.policy, self.managers = policy, managers
        self._options, self._settings = options, settings
        self._use_keyring(self._keyring)

    def _use_keyring(self, keyring: Keyring) -> None:
        self._keyring = keyring
        if self.policy.key:
            keyring.follow(self.policy, self.bus, self.managers[1]._traits, self._settings.limits)

    def subscribe(self, observer: Callable[[Event], object]) -> Callable[[], None]:
        """Call the observer with every event. The result is a function that unsubscribes."""
        self.bus.observers.append(observer)
        return partial(self.bus.observers.remove, observer)

    def next_conversation(self) -> Deferred[Conversation]:
        """Fires when the next conversation starts."""
        self._expecting.append(Deferred(lambda waiter: self._expecting.remove(waiter)))
        return self._expecting[-1]

    def converse(self, client: InProcess | IProtocolFactory) -> Conversation:
        """Start a conversation whose client runs in process."""
        if isinstance(client, InProcess) and not isinstance(self._upstream, InProcess):
            _require_encoding(self.managers[1])
        conversation = self._prepare(Connection(self._clock), None, client)
        if not isinstance(client, InProcess):
            try:
                connect_factory(self._clock, conversation.client, client)
            except Exception:
                conversation.crash(Failure())
        self._start(conversation, LOCAL)
        return conversation

    def catch_up(self) -> None:
        """Count and record now what would have followed its messages in a moment."""
        self._batches.flush()

    def close_all(self) -> None:
        """End every open conversation now, with the reason ``shutdown``."""
        self.catch_up()
        for conversation in list(self.conversations.values()):
            conversation.stop(Ending("shutdown"))

    def when_idle(self) -> Deferred[None]:
        """Fires when no conversation is open, and all their sockets are released."""
        if not self.conversations:
            return succeed(None)
        self._idlers.append(Deferred(lambda waiter: self._idlers.remove(waiter)))
        return self._idlers[-1]

    def startFactory(self) -> None:
        """A wrapped server runs for as long as the port does, not only while it has clients."""
        if hasattr(self._upstream, "doStart"):
            self._upstream.doStart()

    def stopFactory(self) -> None:
        self.enforcer.stop()
        self._keyring.stop()
        if hasattr(self._upstream, "doStop"):
            self._upstream.doStop()

    def buildProtocol(self, addr: IAddress | None) -> Any:
        if self._options.get("accept_proxy"):
            return HeaderReader(self._clock, self._settings.limits.connect_timeout, self._admit)
        return self._admit()

    def _admit(self, header: Header = _NO_HEADER) -> Any:
        client = Connection(self._clock)

        def connected() -> None:
            peer = header.source or client.transport.getPeer()
            conversation = self._prepare(client, show_address(peer))
            if self._options.get("send_proxy_v2"):
                host = header.destination or client.transport.getHost()
                tls = header.tls or ISSLTransport.providedBy(client.transport)
                conversation.server.preamble = format_header_2(peer, host, tls)
            elif self._options.get("send_proxy"):
                host = header.destination or client.transport.getHost()
                conversation.server.preamble = format_header(peer, host)
            self._start(conversation, peer)

        client.on_change = connected
        if context := self._options.get("implicit_tls"):
            wrapping = TLSMemoryBIOFactory(context, False, _Given(client), self._clock)
            return wrapping.buildProtocol(header.source or LOCAL)
        return client

    def _manager(self, party: Party, runs: object = None) -> ConnectionManager:
        if isinstance(runs, InProcess):
            manager = runs.manager(self.policy.spec)
        else:
            kind = self.managers[party == "server"]
            manager = new_manager(self.policy, kind, self._options.get("set_host"))
        manager._attach(party, self.policy.spec, self._settings.limits)
        return manager

    def _prepare(
        self, client: Connection, address: str | None, runs: object = None
    ) -> Conversation:
        session = f"{self._prefix}-{next(self._numbers)}"
        policy = self.policy.for_links if self.policy.key else self.policy
        kind = FreeCursor if policy.spec.is_blank else Cursor
        cursor = kind(policy, self.bus, session, address, self._clock.seconds)
        connections = client, Connection(self._clock)
        managers = self._manager("client", runs), self._manager("server", self._upstream)
        conversation = Conversation(
            cursor,
            self._settings,
            connections,
            managers,
            self.budget,
            self._release,
            self._keyring if self.policy.key else None,
        )
        self.conversations[session] = conversation
        conversation.judge.enforcement = self.enforcer
        for manager in managers:
            manager._join(cursor, conversation.crash)
        if self._sweeper is None:
            self._sweeper = self._clock.callLater(TICK, self._sweep)
        return conversation

    def _start(self, conversation: Conversation, peer: IAddress) -> None:
        others = len(self.conversations) - 1
        is_banned = self.enforcer.turns_away(conversation.cursor)
        refusal = (
            BANNED
            if is_banned
            else self._admission.refusal(
                conversation, self._settings.limits, hasattr(peer, "host"), others
            )
        )
        conversation.start(partial(self._connect, conversation.server, peer), refusal)
        expecting, self._expecting = self._expecting, []
        for waiter in expecting:
            waiter.callback(conversation)

    def _connect(self, server: Connection, peer: IAddress) -> Deferred[Any] | None:
        upstream: Any = self._upstream
        if type(upstream) is Dialer:
            return upstream.dial(server)
        if hasattr(upstream, "buildProtocol"):
            # Servers take for granted that a peer has a host, which a UNIX socket's lacks.
            connect_factory(self._clock, server, upstream, peer if hasattr(peer, "host") else LOCAL)
        elif not isinstance(upstream, InProcess):
            return ensureDeferred(upstream.connect(_Given(server)))
        return None

    def _release(self, conversation: Conversation) -> None:
        del self.conversations[conversation.session]
        if not self.conversations:
            if self._sweeper:
                self._sweeper.cancel()
                self._sweeper = None
            self.catch_up()
            idlers, self._idlers = self._idlers, []
            for waiter in idlers:
                waiter.callback(None)

    def _sweep(self, rest: Iterator[Conversation] | None = None) -> None:
        """Tick every conversation, a few at a time, so that thousands delay no message."""
        rest = rest or iter(list(self.conversations.values()))
        some = list(islice(rest, _TICKS_IN_A_ROW))
        if len(some) == _TICKS_IN_A_ROW:
            self._sweeper = self._clock.callLater(0, self._sweep, rest)
        else:
            self._sweeper = self._clock.callLater(TICK, self._sweep)
        now = self._clock.seconds()
        for conversation in some:
            try:
                conversation.tick(now)
            except Exception:
                conversation.crash(Failure())


def _require_encoding(*managers: ManagerClass) -> None:
    for manager in managers:
        if not can_encode(manager):
            raise InputError(
                f"{manager.__name__} needs an encode method, because the other side does not "
                "speak its wire format"
            )


def _check_over(
    policy: Policy, options: MonitorOptions, is_in_process: bool, managers: Sequence[ManagerClass]
) -> None:
    if policy.is_over_http and (is_in_process or managers[0].encode is not managers[1].encode):
        raise InputError("over http cannot be translated, so both parties must speak HTTP")
    if (host := options.get("set_host")) is None:
        return
    if not re.fullmatch(r"[A-Za-z0-9._:\[\]-]+", host):
        raise InputError("--set-host takes a name such as mcp.example.com, with no scheme or path")
    if not policy.is_over_http:
        raise InputError("--set-host is for --over http")
    if options.get("on_violation") == "observe":
        raise InputError("under observe no byte is changed, so --set-host needs block or refuse")
