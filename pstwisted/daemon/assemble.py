"""From settings to a `MonitorFactory`, in the monitor's own process or in a worker."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any, cast

from twisted.application.service import Service
from twisted.internet.endpoints import wrapClientTLS

from pstwisted.conversation.settings import StartTLS
from pstwisted.daemon import flags
from pstwisted.daemon.service import InOrder, OnStop
from pstwisted.embedded.game import GameServer, is_game
from pstwisted.errors import InputError
from pstwisted.language.automaton import Spec
from pstwisted.managers.line import LineManager
from pstwisted.managers.mail.lmtp import LMTPManager
from pstwisted.managers.mail.smtp import SMTPManager
from pstwisted.managers.registry import can_encode
from pstwisted.monitor.policy import Judging, Policy, choose_key, choose_scope
from pstwisted.proxy.factory import MonitorFactory, MonitorOptions, Upstream
from pstwisted.proxy.networks import Networks
from pstwisted.proxy.pardons import forget_counts
from pstwisted.stats.store import MemoryStore, client_pool
from pstwisted.stores.conversationfile import ConversationFile
from pstwisted.stores.rediskeyring import RedisKeyring
from pstwisted.stores.redislink import RedisLink
from pstwisted.stores.redisstore import RedisStore, require_shareable
from pstwisted.stores.statefile import StateFile
from pstwisted.transport import tls
from pstwisted.transport.addresses import client_endpoint, host_and_port, tcp_endpoint


class Assembly:
    def __init__(
        self,
        settings: Namespace,
        spec: Spec,
        reactor: Any,
        upstream: Any = None,
        exempt: Networks | None = None,
    ) -> None:
        """``upstream``, an endpoint, and ``exempt`` stand in for the flags of those names."""
        self.settings = settings
        self._is_embedded = not (upstream or settings.upstream)
        self._reactor = reactor
        self._redis: RedisStore | None = None
        #: What must run beside the factory.
        self.services: list[Service] = []
        #: The upstream, in words.
        self.upstream: str = settings.upstream
        #: What the operator should know about the files of ``--state``.
        self.remarks: list[str] = []
        self.certificate: tls.ServerCertificate | None = None
        options = self._changeable(settings, spec)
        options |= {
            "store": MemoryStore(settings.max_clients),
            "reactor": reactor,
        }
        if settings.redis:
            link = RedisLink(reactor, settings.redis, settings.redis_ca)
            options["store"] = self._redis = RedisStore(reactor, link, settings.max_clients)
            self.services.append(self._redis)
        self._add_tls(options)
        if upstream is None:
            upstream = self._embedded(spec, options) if self._is_embedded else self._real_upstream()
        _check(settings, spec)
        #: How to reach the real server, if there is one.
        self.endpoint: Any = None if self._is_embedded else upstream
        self.factory = MonitorFactory(spec, upstream, **options)
        self.factory.enforcer.exempt(exempt or Networks(settings.exempt))
        if self._redis:
            self.factory.enforcer.if_first = self._redis.if_first
            keyring = RedisKeyring(reactor, RedisLink(reactor, settings.redis, settings.redis_ca))
            self.factory._use_keyring(keyring)
            self.factory._pardons.shared, keyring.pardons = keyring, self._redis.pardons
            self.services.append(keyring)
        elif not settings.state:
            self.services.append(OnStop(self.factory._keyring.end_all))
        self._follow()

    def keep_state(self) -> Service:
        """Load ``--state``. The result saves it while it runs."""
        state = StateFile(self._reactor, self.settings.state, lambda: self.factory.policy)
        enforcer = self.factory.enforcer
        enforcer.resume()
        enforcer.exempt(enforcer.exempted)
        enforcer.on_ban = state.save_ban
        keyed = ConversationFile(self._reactor, self.settings.state, self.factory._keyring)
        self.factory._pardons.save = state.save_pardon
        # The conversations may have been saved before those pardons.
        for cursor in self.factory._keyring if state.pardoned else ():
            if cursor.tallies and client_pool(cursor.client) in state.pardoned:
                forget_counts(cursor, self._reactor.seconds())
        self.remarks += filter(None, [state.remark, keyed.remark])
        return InOrder(self._reactor, [state, keyed])

    def _changeable(self, settings: Namespace, spec: Spec) -> MonitorOptions:
        """A judging option that is None is left to the spec."""
        judging = {name: getattr(settings, name, None) for name in Judging.__annotations__}
        del judging["store"]
        options: MonitorOptions = {**cast(Judging, judging), **self._managers(settings, spec)}
        if self._is_embedded and not (
            settings.role or issubclass(options["server_manager"], SMTPManager)
        ):
            guess = next(branch for branch in spec.branches if branch.label == "Guess")
            options["role"] = "client" if guess.state.sends else "server"
        return {
            **options,
            "on_violation": settings.on_violation,
            "on_warning": settings.on_warning,
            "max_violations": settings.max_violations,
            "ban_time": settings.ban_time,
            "max_ban_time": settings.max_ban_time,
            "limits": flags.limits(settings),
            "set_host": settings.set_host,
            "send_proxy": settings.send_proxy,
            "send_proxy_v2": settings.send_proxy_v2,
            "accept_proxy": settings.accept_proxy,
        }

    def reload(self, spec: Spec, settings: Namespace) -> None:
        """Use those for new conversations, or raise `InputError` and change nothing."""
        _check(settings, spec)
        self.factory.reload(spec, **self._changeable(settings, spec))
        self.settings = settings
        self._follow()

    def _follow(self) -> None:
        if self._redis:
            self._redis.follow(self.factory.policy, self.settings.on_warning != "log")

    def _managers(self, settings: Namespace, spec: Spec) -> MonitorOptions:
        client, server = flags.managers(settings, spec)
        if self._is_embedded:
            # An embedded server speaks the standard form of its protocol.
            smtp = issubclass(client, SMTPManager) or issubclass(server, SMTPManager)
            smtp |= spec.directives.protocol == "smtp" and not settings.protocol
            if issubclass(server, LMTPManager) or not (smtp or is_game(spec)):
                raise InputError(
                    f"there is no embedded server for {spec.name}, only for SMTP and the game; "
                    f"give --upstream HOST:PORT{protocol_hint(spec, settings)}"
                )
            standard = SMTPManager if smtp else LineManager
            if not issubclass(server, standard) and can_encode(server):
                server = standard
        return {"client_manager": client, "server_manager": server}

    def _embedded(self, spec: Spec, options: MonitorOptions) -> Upstream:
        if issubclass(options["server_manager"], SMTPManager):
            from pstwisted.embedded.maildir import MaildirServer  # It installs the reactor.

            self.upstream = f"the embedded SMTP server (mail is kept in {self.settings.maildir})"
            return MaildirServer(Path(self.settings.maildir), "starttls" in options)
        self.upstream = "the embedded game server"
        return GameServer(spec, self.settings.game_seed)

    def _real_upstream(self) -> Upstream:
        text = self.settings.upstream
        if text.startswith("tls:") and (address := host_and_port(text.removeprefix("tls:"))):
            endpoint: Any = tcp_endpoint(self._reactor, *address)
            secure: Upstream = wrapClientTLS(self._upstream_context(), endpoint)  # type: ignore
            return secure
        return client_endpoint(self._reactor, text)

    def _add_tls(self, options: MonitorOptions) -> None:
        settings = self.settings
        if settings.tls_cert:
            context = self.certificate = tls.ServerCertificate(settings.tls_cert, settings.tls_key)
            if settings.tls_implicit:
                options["implicit_tls"] = context
            else:
                options["starttls"] = StartTLS(context, self._upstream_context())

    def _upstream_context(self) -> object:
        settings = self.settings
        address = host_and_port(re.sub("^(tls|tcp):", "", settings.upstream or ""))
        name = settings.upstream_name or (address and address[0])
        if settings.upstream_insecure or not settings.upstream:
            return tls.Unverified(name)
        if not name:
            raise InputError("give --upstream-name, to verify the upstream's certificate against")
        return tls.client_context(name, settings.upstream_ca)


def _check(settings: Namespace, spec: Spec) -> None:
    scope = choose_scope(spec, flags.judging(settings))
    bans = settings.on_warning == "ban"
    key = choose_key(spec, flags.judging(settings))
    for flag in ("redis", "state"):
        if getattr(settings, flag) and scope == "session" and not (bans or key):
            verb = "shares" if flag == "redis" else "keeps"
            raise InputError(f"--{flag} {verb} pooled counts; add --scope client or --scope global")
    if settings.redis:
        require_shareable(Policy(spec, **flags.judging(settings)))
    elif key and settings.workers > 1:
        raise InputError(
            f"with the key {key}, each of {settings.workers} workers would see only "
            "its own part of a conversation; add --redis URL, or use one worker"
        )
    elif bans and settings.workers > 1:
        raise InputError("workers share bans through Redis; add --redis URL, or use one worker")
    elif scope != "session" and settings.workers > 1:
        raise InputError(
            f"with the scope {scope}, each of {settings.workers} workers would count only "
            "its own part of the traffic; add --redis URL, or use one worker"
        )


def protocol_hint(spec: Spec, settings: Namespace) -> str:
    """A remark for a spec that names no protocol, and whose labels are those of SMTP."""
    named = settings.protocol or settings.client_manager or spec.directives.protocol
    looks_like_smtp = spec.labels >= {"M220", "MailFrom"}
    return ". Its labels are SMTP's: add --protocol smtp" if looks_like_smtp and not named else ""
