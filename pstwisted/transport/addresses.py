"""``--port`` and ``--upstream``: ``PORT``, ``HOST:PORT`` or a Twisted endpoint string."""

import os
import re
import socket
from ipaddress import ip_address
from typing import Any

from twisted.internet import endpoints
from twisted.internet.abstract import isIPAddress, isIPv6Address
from twisted.internet.error import CannotListenError
from twisted.internet.interfaces import (
    IAddress,
    IListeningPort,
    IProtocolFactory,
    IStreamClientEndpoint,
)
from twisted.python.failure import Failure

from pstwisted.errors import InputError
from pstwisted.transport.dialer import Dialer
from pstwisted.transport.inherited import adopt
from pstwisted.transport.leantcp import is_supported
from pstwisted.transport.systemd import passed_sockets
from pstwisted.transport.tls import NameChecking

LOOPBACK = "127.0.0.1"
BACKLOG = 4096
#: ``systemd``, or ``systemd:NAME``. A string with ``=`` in it is Twisted's own form.
_ACTIVATED = re.compile(r"systemd(?::([^:=]+))?")

_ENDPOINT_TYPES = frozenset({"tcp", "tcp6", "ssl", "tls", "unix", "systemd", "haproxy"})
_FIELD = r"((?:[^:=\\]|\\.)+)"
_FORMS = "write PORT, HOST:PORT or a Twisted endpoint string"


def host_and_port(text: str) -> tuple[str, int] | None:
    """The parts of ``PORT`` or ``HOST:PORT``; None for anything else."""
    match = re.fullmatch(r"(?:(?:\[([^\]]+)\]|([^:\[\]=]+)):)?(-?[0-9]+)", text)
    if match is None or match[2] in _ENDPOINT_TYPES:
        return None
    if not 0 <= int(match[3]) <= 65535:
        raise InputError(f"{text}: a port is a number from 0 to 65535")
    return match[1] or match[2] or LOOPBACK, int(match[3])


def tcp_endpoint(reactor: Any, host: str, port: int) -> IStreamClientEndpoint:
    """The caller enforces the timeout. An address is not sent to the resolver's threads."""
    if isIPAddress(host):
        return endpoints.TCP4ClientEndpoint(reactor, host, port, timeout=None)  # type: ignore[arg-type]
    kind = endpoints.TCP6ClientEndpoint if isIPv6Address(host) else endpoints.HostnameEndpoint
    endpoint: IStreamClientEndpoint = kind(reactor, host, port, timeout=86400)
    return endpoint


def client_endpoint(reactor: Any, text: str) -> IStreamClientEndpoint:
    if address := host_and_port(text):
        is_numeric = isIPAddress(address[0]) or (
            isIPv6Address(address[0]) and "%" not in address[0]
        )
        return (Dialer if is_numeric and is_supported(reactor) else tcp_endpoint)(reactor, *address)
    if text.startswith("ssl:") and not re.search(
        r"caCertsDir=.*hostname=|hostname=.*caCertsDir=", text
    ):
        raise InputError(f"{text} would not verify the server's certificate; write tls:HOST:PORT")
    try:
        endpoint: IStreamClientEndpoint = endpoints.clientFromString(reactor, text)
    except Exception as error:
        raise InputError(f"{text} is no address to connect to ({error}); {_FORMS}") from None
    if text.startswith(("ssl:", "tls:")):
        key = "hostname" if text.startswith("ssl:") else "host"
        name = re.search(rf":{key}={_FIELD}", text) or re.search(rf":{_FIELD}(?::|$)", text)
        assert name
        return NameChecking(endpoint, name[1].replace("\\", ""))
    return endpoint


def check_listening_address(reactor: Any, text: str) -> None:
    """Refuse text that is no address, without binding it."""
    if text.startswith("haproxy:"):
        raise InputError(f"{text}: give the port without haproxy:, and add --accept-proxy")
    if not (host_and_port(text) or text.partition(":")[0] == "systemd"):
        try:
            endpoints.serverFromString(reactor, text)
        except Exception as error:
            raise _not_listening(text, error) from None


def _not_listening(text: str, error: Exception) -> InputError:
    if not isinstance(error, CannotListenError | OSError):
        return InputError(f"{text} is no address to listen on ({error}); {_FORMS}")
    cause: Any = getattr(error, "socketError", error)
    file = f" ({cause.filename})" if getattr(cause, "filename", None) else ""
    return InputError(f"cannot listen on {text}: {getattr(cause, 'strerror', None) or cause}{file}")


def listen(reactor: Any, text: str, factory: IProtocolFactory) -> IListeningPort:
    """Bind now, so that a busy port is an error before any daemonizing."""
    check_listening_address(reactor, text)
    address = host_and_port(text)
    try:
        if activated := _ACTIVATED.fullmatch(text):
            return _adopt(reactor, _passed(activated[1]), factory)
        if address:
            host = "0.0.0.0" if address[0] == "*" else address[0]
            interface = host if isIPv6Address(host) else socket.gethostbyname(host)
            port: IListeningPort = reactor.listenTCP(address[1], factory, BACKLOG, interface)
            return port
        roomy = re.match("(tcp6?|ssl|unix):", text) and "backlog=" not in text
        endpoint = endpoints.serverFromString(
            reactor, text + (f":backlog={BACKLOG}" if roomy else "")
        )
        if isinstance(endpoint, endpoints.AdoptedStreamServerEndpoint):
            return _adopt(reactor, endpoint.fileno, factory)
        results: list[IListeningPort | Failure] = []
        endpoint.listen(factory).addBoth(results.append)
        if not results:
            raise InputError(
                f"cannot listen on {text}: that kind of endpoint does not bind at once"
            )
        if isinstance(results[0], Failure):
            results[0].raiseException()
        return results[0]
    except InputError:
        raise
    except Exception as error:
        raise _not_listening(text, error) from None


def _passed(name: str | None) -> int:
    """The socket that systemd has passed under that name, or else its first."""
    passed = passed_sockets()
    found = [descriptor for descriptor, its_name in passed.items() if name in (None, its_name)]
    if not found:
        what = f"no socket named {name}" if passed else "no socket"
        raise InputError(f"systemd has passed {what}; start it through a .socket unit")
    return found[0]


def _adopt(reactor: Any, descriptor: int, factory: IProtocolFactory) -> IListeningPort:
    with socket.socket(fileno=os.dup(descriptor)) as inherited:
        if not inherited.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
            raise InputError(
                "systemd's socket is not listening; its unit needs ListenStream=, and Accept=no"
            )
        return adopt(reactor, inherited, factory)


def is_loopback(address: IAddress) -> bool:
    """Whether only this machine can reach the address. A UNIX socket counts."""
    host = getattr(address, "host", None)
    return host is None or ip_address(host.partition("%")[0]).is_loopback


def show_address(address: Any) -> str:
    """``host:port``, with brackets around an IPv6 host; or ``unix`` and any path."""
    host = getattr(address, "host", None)
    if hasattr(address, "shown"):
        return str(address.shown)
    if host is None:
        name = getattr(address, "name", None)
        return f"unix:{name.decode(errors='replace')}" if name else "unix"
    return f"[{host}]:{address.port}" if ":" in host else f"{host}:{address.port}"
