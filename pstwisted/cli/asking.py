"""Asking a running monitor, at its ``--web`` address."""

import json
from argparse import ArgumentParser
from urllib.parse import urlsplit

from pstwisted.cli.terminal import wait_for
from pstwisted.errors import InputError, printable
from pstwisted.report import webtoken
from pstwisted.report.destination import http_url
from pstwisted.transport.addresses import host_and_port
from pstwisted.transport.tls import WebPolicy

_TIMEOUT = 20


class Refused(InputError):
    """The monitor has answered with an error."""

    def __init__(self, url: str, status: int, sentence: str) -> None:
        super().__init__(f"{url}: {sentence}")
        self.status, self.sentence = status, sentence


def add_url(parser: ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", help="the monitor's --web address, or just its port")
    parser.epilog = f"If the monitor has a token, put it in {webtoken.VARIABLE}."


def api_url(given: str, command: str) -> str:
    """The route that has the command's name."""
    if address := host_and_port(given):
        given = f"http://{given}" if ":" in given else f"http://{address[0]}:{address[1]}"
    parts = urlsplit(http_url(given, command))
    root = parts.path.rstrip("/").removesuffix("/api/status").removesuffix("/api/pardon")
    return parts._replace(path=f"{root}/api/{command}", query="", fragment="").geturl()


def ask(url: str, posted: object = None) -> bytes:
    """The body of the answer to a GET, or to a POST of that value."""
    token = webtoken.from_environment()
    status, kind, body = wait_for(_fetch(url, posted, token))
    if status == 200:
        return body
    sentence = f"the answer has status {status}; is this the --web port?"
    if status == 401 and token:
        sentence = f"the token in {webtoken.VARIABLE} is not this monitor's"
    elif status == 401:
        sentence = f"this monitor needs its token; set {webtoken.VARIABLE}"
    elif status // 100 == 3:
        sentence = f"the answer is a redirect ({status}); give the address that it leads to"
    elif posted and kind.startswith("text/plain") and 0 < len(body) < 1000:
        sentence = printable(body.decode(errors="replace").strip())
    raise Refused(url, status, sentence)


async def _fetch(url: str, posted: object, token: webtoken.Token | None) -> tuple[int, str, bytes]:
    import treq  # It installs the reactor.
    from twisted.internet import reactor
    from twisted.web.client import Agent

    headers: dict[bytes | str, bytes | str] = {"Content-Type": "application/json"} if posted else {}
    if token:
        headers["Authorization"] = b"Bearer " + token.secret
    try:
        response = await treq.request(
            "POST" if posted else "GET",
            url,
            data=json.dumps(posted).encode() if posted else None,
            headers=headers,
            allow_redirects=not (token or posted),
            timeout=_TIMEOUT,
            agent=Agent(reactor, WebPolicy()),
        )
        body = await response.content().addTimeout(_TIMEOUT, reactor)
    except Exception as error:
        why = printable(str(error).rstrip(".")) if len(str(error)) < 100 else type(error).__name__
        raise InputError(f"{url}: no answer ({why}); is the monitor running with --web?") from None
    return response.code, response.headers.getRawHeaders("content-type", [""])[0], body
