"""The flags of ``twistd pstmonitor``, and the combinations that cannot be right."""

import os
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import Any

from pstwisted.conversation.settings import BAN_TIME, MAX_BAN_TIME, ON_VIOLATION, ON_WARNING
from pstwisted.daemon import flags
from pstwisted.daemon.config import read_config
from pstwisted.daemon.flags import Parser, count, number
from pstwisted.errors import InputError
from pstwisted.monitor.limits import Limits
from pstwisted.proxy.networks import is_network
from pstwisted.report import webtoken
from pstwisted.report.files import STDOUT
from pstwisted.stats.store import MAX_CLIENTS

_PATHS = "config events record csv state maildir routes tls_cert tls_key upstream_ca redis_ca"
_CODE = "protocol client_manager server_manager method helpers"
#: What only a restart can change.
FIXED = (
    "port upstream upstream_ca upstream_name upstream_insecure tls_implicit maildir workers redis "
    "redis_ca max_clients state events record csv web webhook quiet"
)
#: A flag, and another without which it does nothing.
_NEEDS = (
    ("tls_cert", "tls_key"),
    ("tls_key", "tls_cert"),
    ("tls_implicit", "tls_cert"),
    ("send_proxy", "upstream"),
    ("send_proxy_v2", "upstream"),
    ("upstream_ca", "upstream"),
    ("upstream_name", "upstream"),
    ("upstream_insecure", "upstream"),
    ("redis_ca", "redis"),
)


def parser() -> Parser:
    parser = Parser(
        prog="twistd pstmonitor",
        usage="twistd [-n] pstmonitor --spec SPEC --port PORT [--upstream HOST:PORT] [flags]",
        description="Check conversations against a probabilistic session type.",
    )
    parser.set_defaults(game_seed=None, web_token=None)
    add = parser.add_argument
    add("--config", metavar="FILE", help="these flags as TOML; those given here override it")
    add("--spec", help="a path, else the bundled spec of that name")
    add("--port", help="PORT (on loopback), HOST:PORT, systemd, or an endpoint string")
    add("--upstream", metavar="ADDRESS", help="the real server; without it, an embedded one runs")
    add("--maildir", default="pstmonitor-mail", metavar="DIR", help="the embedded server's mail")

    add_conversation_flags(parser)

    add = parser.add_argument_group("deployment").add_argument
    add("--tls-cert", metavar="FILE", help="terminate STARTTLS with this certificate")
    add("--tls-key", metavar="FILE", help="its private key")
    add("--tls-implicit", action="store_true", help="speak TLS to clients from the first byte")
    add("--upstream-ca", metavar="FILE", help="trust these certificates for the upstream")
    add("--upstream-name", metavar="NAME", help="the name in the upstream's certificate")
    add("--upstream-insecure", action="store_true", help="do not verify that certificate")
    add("--set-host", metavar="NAME", help="over http: the Host header to send the upstream")
    add("--send-proxy", action="store_true", help="send the PROXY header to the upstream")
    add("--send-proxy-v2", action="store_true", help="send version 2, which also tells of TLS")
    add("--accept-proxy", action="store_true", help="require the PROXY header from a balancer")
    add("--workers", type=count, default=1, metavar="N", help="serve from N processes")
    add("--redis", metavar="URL", help="share counts, bans and keyed conversations")
    add("--redis-ca", metavar="FILE", help="trust these certificates for rediss://")
    drain = "on SIGTERM, first go on accepting while /healthz fails (default 0)"
    add("--drain", type=number, default=0.0, metavar="SECONDS", help=drain)
    add(
        "--grace",
        type=number,
        default=10.0,
        metavar="SECONDS",
        help="on SIGTERM, for open conversations to finish (default 10)",
    )

    add = parser.add_argument_group("limits on clients").add_argument
    add("--max-per-client", type=count, metavar="N", help="one client's open conversations")
    add("--max-connections", type=count, metavar="N", help=f"({Limits.max_connections})")
    add("--max-clients", type=count, default=MAX_CLIENTS, metavar="N", help="counted (100000)")
    add("--connect-timeout", type=number, metavar="SECONDS", help="for the upstream (30)")
    return parser


def add_conversation_flags(parser: ArgumentParser) -> None:
    """Those that ``pstmonitor run`` has too."""
    flags.add_managers(flags.add_protocol(parser))

    add = flags.add_judging(parser).add_argument
    add("--on-violation", choices=ON_VIOLATION, default="block", help="(default block)")
    flags.add_max_violations(add)
    add("--on-warning", choices=ON_WARNING, default="log", help="(default log)")
    add("--ban-time", type=number, default=BAN_TIME, metavar="SECONDS", help="a first ban (600)")
    add("--max-ban-time", type=number, default=MAX_BAN_TIME, metavar="SECONDS", help="(86400)")
    exempt = "never banned or closed on; or a file of networks. It may be repeated"
    add("--exempt", action="append", default=[], metavar="NETWORK", help=exempt)
    add("--state", metavar="FILE", help="keep counts, bans and keyed conversations")

    add = parser.add_argument_group("output (- is standard output)").add_argument
    add("--events", metavar="FILE", help="events as JSON Lines")
    add("--record", metavar="FILE", help="a trace, for replay and learn")
    add("--csv", metavar="DIR", help="estimates and bounds, a file for each label")
    add("--web", metavar="PORT", help="the live page, /metrics, /healthz and /api/status")
    add("--webhook", metavar="URL", help="post alerts there: a chat, or Alertmanager")
    add("--quiet", action="store_true", help="log no starts and ordinary ends")

    limits = parser.add_argument_group("limits (see docs/operating.md)")
    add = limits.add_argument
    flags.add_size_limits(limits)
    add("--idle-timeout", type=number, metavar="SECONDS", help="silence in a party's turn")
    add("--early-timeout", type=number, metavar="SECONDS", help="bytes may wait out of turn (10)")
    add("--linger", type=number, metavar="SECONDS", help="silence after a half-close (30)")
    flags.add_spec_limits(limits)


def parse(arguments: Sequence[str] | None) -> Namespace:
    """``given`` in the result has the values that these arguments set."""
    reader = parser()
    if any(each.partition("=")[0] == f"--{webtoken.KEY}" for each in arguments or ()):
        reader.error(
            f"others can read a command line, so set {webtoken.VARIABLE} instead, "
            f"or {webtoken.KEY} in the file of --config"
        )
    unset = Namespace(**dict.fromkeys(vars(reader.parse_args([]))))
    given = {k: v for k, v in vars(reader.parse_args(arguments, unset)).items() if v is not None}
    return settings_from(_anchored(given, os.getcwd()), os.getcwd())


def settings_from(given: dict[str, Any], directory: str) -> Namespace:
    """Flags, over the values of any ``--config`` file as it is now, over the defaults."""
    reader, values = parser(), given
    if path := given.get("config"):
        values = _anchored(read_config(path, reader), os.path.dirname(path), is_file=True) | given
    defaults = _anchored(vars(reader.parse_args([])), directory)
    settings = Namespace(**(defaults | values), given=given, directory=directory)
    if path and not (settings.port and (settings.spec or settings.record)):
        lacking = 'spec = "smtp.pst"' if settings.port else "port = 2525"
        raise InputError(f"{path}: it needs a line such as {lacking}")
    if not (settings.spec or settings.record):
        reader.error("--spec is required, or --record to learn one from traffic")
    if not settings.port:
        reader.error("--port is required")
    for flag, needed in _NEEDS:
        if getattr(settings, flag) and not getattr(settings, needed):
            reader.error(f"--{flag} needs --{needed}".replace("_", "-"))
    if settings.state and settings.redis:
        raise InputError("--state and --redis both keep the counts; give one of them")
    if settings.port.startswith(("ssl:", "tls:")) and (
        settings.accept_proxy or settings.workers > 1 or settings.tls_cert
    ):
        raise InputError(
            "a TLS endpoint does not go with --accept-proxy, --workers or --tls-cert; give a "
            "plain port, with --tls-implicit, --tls-cert and --tls-key"
        )
    if settings.port.startswith("unix:") and settings.workers > 1:
        raise InputError("--workers needs a TCP port")
    check(settings)
    return settings


def _anchored(values: dict[str, Any], directory: str, is_file: bool = False) -> dict[str, Any]:
    """The values, with the files that they name taken to be in that directory."""

    def there(name: str) -> str:
        return os.path.normpath(os.path.join(directory, name))

    def if_there(name: str) -> str:
        return there(name) if os.path.isfile(there(name)) else name

    values = dict(values)
    for name, value in values.items():
        if name in _PATHS.split() and value not in (None, STDOUT):
            values[name] = there(value)
        elif name == "exempt":
            values[name] = [each if is_network(each) else if_there(each) for each in value]
        elif name == "spec" and is_file:
            values[name] = if_there(value)
        elif name in _CODE.split() and re.search(r"\.py(:|$)", value or ""):
            values[name] = there(value)
    return values


def check(settings: Namespace) -> None:
    """Find the token, make the paths absolute, and refuse any that clash."""
    if settings.web:
        settings.web_token = settings.web_token or webtoken.from_environment()
    # twistd may change directory.
    vars(settings).update(_anchored(vars(settings), os.getcwd()))
    kept = [p for p in (settings.events, settings.record, settings.state) if p and p != STDOUT]
    if len(set(kept)) < len(kept) or os.path.abspath(settings.spec or "") in kept:
        raise InputError("--spec, --events, --record and --state each need a file of their own")
