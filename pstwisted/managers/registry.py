"""The built-in protocols by name, and the choice of a manager for each side."""

from pstwisted.errors import InputError, did_you_mean, one_of
from pstwisted.language.automaton import Spec
from pstwisted.language.directives import OTHER_PARTY, Party
from pstwisted.language.source import SpecError
from pstwisted.managers.base import ConnectionManager
from pstwisted.managers.http.manager import HTTPManager
from pstwisted.managers.json.lines import JSONLinesManager
from pstwisted.managers.json.rpc import JSONRPCManager
from pstwisted.managers.line import LineManager
from pstwisted.managers.mail.imap.manager import IMAPManager
from pstwisted.managers.mail.lmtp import LMTPManager
from pstwisted.managers.mail.pop3 import POP3Manager
from pstwisted.managers.mail.smtp import SMTPManager
from pstwisted.managers.over.manager import OverHTTP
from pstwisted.monitor.policy import Policy
from pstwisted.monitor.pools import LOGIN_NAMES

ManagerClass = type[ConnectionManager]

PROTOCOLS: dict[str, ManagerClass] = {
    str(manager.protocol_name): manager
    for manager in (
        LineManager,
        SMTPManager,
        POP3Manager,
        HTTPManager,
        JSONLinesManager,
        JSONRPCManager,
        IMAPManager,
        LMTPManager,
    )
}


def protocol_manager(spec: Spec, protocol: str | ManagerClass | None) -> ManagerClass:
    """The manager given or named, with the spec's routes or label field."""
    return (protocol if isinstance(protocol, type) else named_protocol(spec, protocol)).as_directed(
        spec
    )


def named_protocol(spec: Spec, protocol: str | None) -> ManagerClass:
    """The manager of the protocol given, else of the spec's, else of ``line``."""
    name = protocol or spec.directives.protocol or "line"
    if name not in PROTOCOLS:
        hint = did_you_mean(name, PROTOCOLS) or f"; choose {one_of(PROTOCOLS)}"
        problem = f"unknown protocol {name}{hint}"
        if protocol:
            raise InputError(problem)
        raise SpecError(spec.directives.places["protocol"], problem)
    return PROTOCOLS[name]


def new_manager(policy: Policy, kind: ManagerClass, host: str | None = None) -> ConnectionManager:
    """``host`` is what ``--set-host`` gives."""
    manager = kind()
    if policy.is_over_http and isinstance(manager, JSONRPCManager | JSONLinesManager):
        return OverHTTP(manager, host)
    return manager


def can_encode(manager: ManagerClass) -> bool:
    return manager.encode is not ConnectionManager.encode


def choose_managers(
    spec: Spec,
    protocol: str | ManagerClass | None = None,
    client: ManagerClass | None = None,
    server: ManagerClass | None = None,
) -> tuple[ManagerClass, ManagerClass]:
    """The managers that face the client and the server.

    One named alone faces both, unless a protocol is named too and it can translate to that.
    """
    client, server = (named and named.as_directed(spec) for named in (client, server))
    if client and server:
        return client, server
    named = client or server
    if named and not (can_encode(named) and (protocol or spec.directives.protocol)):
        return named, named
    default = protocol_manager(spec, protocol)
    return client or default, server or default


def infer_role(spec: Spec, *managers: ManagerClass) -> Party | None:
    """The party that the spec describes, if it says, or the managers know one of its labels."""
    if spec.directives.role:
        return spec.directives.role
    for branch in spec.branches:
        for manager in managers:
            if sender := manager.sender_of(branch.label):
                return sender if branch.state.sends else OTHER_PARTY[sender]
    return None


def require_offered(spec: Spec, role: Party, party: Party, manager: ManagerClass) -> None:
    """Refuse a label that no message of the party can offer. A user's class may offer any."""
    if any(
        issubclass(base, ConnectionManager) and not base.__module__.startswith("pstwisted.")
        for base in manager.__mro__
    ):
        return
    _require_forbidden_offered(spec, manager)
    for branch in spec.branches:
        if branch.state.sender(role) == party and (
            why := manager.why_not_offered(branch.label, party)
        ):
            problem = (
                f"no {manager.protocol_name} message of the {party} has the label {branch.label}"
            )
            raise SpecError(branch.place, f"{problem}: {why}")


def _require_forbidden_offered(spec: Spec, manager: ManagerClass) -> None:
    for label, place in spec.forbidden.items():
        client, server = (manager.why_not_offered(label, party) for party in OTHER_PARTY)
        if client and server:
            raise SpecError(
                place, f"no {manager.protocol_name} message has the label {label}: {client}"
            )


def require_key(policy: Policy, manager: ManagerClass) -> None:
    """Refuse a key that the protocol's messages cannot have."""
    key, traits = policy.key, manager._traits
    if policy.is_over_http and not issubclass(manager, JSONRPCManager | JSONLinesManager):
        raise InputError("over http carries jsonrpc or jsonl; add the directive: protocol jsonrpc")
    if key and key.is_issued and not (traits.issues_keys or policy.is_over_http):
        raise InputError(f"conversation {key} is for HTTP; add the directive: protocol http")
    if key and traits.has_logins:
        name = manager.protocol_name
        raise InputError(
            f"in {name} a conversation is a connection; to pool its counts, give --scope"
        )
    names = {name for branch in policy.spec.branches for name in branch.names}
    if key and key.kind == "by" and key.name not in names and not traits.has_any_name:
        raise InputError(
            f"conversation {key}: no payload is named {key.name}{did_you_mean(key.name, names)}"
        )


def require_pooled_name(policy: Policy, manager: ManagerClass) -> None:
    """Refuse a ``by:NAME`` to which no message could give a value."""
    known = {name for branch in policy.spec.branches for name in branch.names}
    known.update(LOGIN_NAMES if manager._traits.has_logins else ())
    if policy.pooled_by and policy.pooled_by not in known and not manager._traits.has_any_name:
        hint = did_you_mean(policy.pooled_by, known)
        raise InputError(f"--scope {policy.scope}: no payload is named {policy.pooled_by}{hint}")
