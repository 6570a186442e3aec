"""Whether a server is the one that ``--server-host`` names."""

from contextlib import suppress
from functools import lru_cache
from ipaddress import ip_address
from urllib.parse import urlsplit

from pstwisted.errors import InputError, printable


def is_named(given: str | None, host: str, port: int) -> bool:
    """``given`` is a name or an address, with or without a port, or a URL. None names any."""
    return given is None or (_parsed(given) in ((_spelt(host), None), (_spelt(host), port)))


@lru_cache(maxsize=16)
def _parsed(given: str) -> tuple[str, int | None]:
    with suppress(ValueError):
        return str(ip_address(given)), None
    try:
        url = urlsplit(given if "//" in given else f"//{given}")
        return _spelt(url.hostname or ""), url.port
    except ValueError:
        raise InputError(f"--server-host {printable(given)}: give HOST or HOST:PORT") from None


@lru_cache(maxsize=1024)
def _spelt(host: str) -> str:
    with suppress(ValueError):
        return str(ip_address(host))
    with suppress(UnicodeError):
        host = host.encode("idna").decode()
    return host.lower().rstrip(".")
