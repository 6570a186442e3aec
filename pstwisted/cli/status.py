"""``pstmonitor status``."""

import json
from argparse import ArgumentParser, Namespace
from typing import Any

from pstwisted.cli.terminal import table, wait_for
from pstwisted.errors import InputError, printable
from pstwisted.report.destination import http_url
from pstwisted.transport.addresses import host_and_port
from pstwisted.transport.tls import WebPolicy

_TIMEOUT = 10
_SHOWN = 10


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", help="the monitor's --web address, or just its port")
    parser.add_argument("--json", action="store_true", help="print /api/status as it is")


async def _fetch(url: str) -> Any:
    import treq  # It installs the reactor.
    from twisted.internet import reactor
    from twisted.web.client import Agent

    agent = Agent(reactor, WebPolicy())
    try:
        response = await treq.get(url, timeout=_TIMEOUT, agent=agent)
        body = await response.content().addTimeout(_TIMEOUT, reactor)
    except Exception as error:
        why = printable(str(error).rstrip(".")) if len(str(error)) < 100 else type(error).__name__
        raise InputError(f"{url}: no answer ({why}); is the monitor running with --web?") from None
    if response.code != 200:
        raise InputError(f"{url}: the answer has status {response.code}; is this the --web port?")
    return body


def run(settings: Namespace) -> int:
    url = settings.url
    if address := host_and_port(url):
        url = f"http://{url}" if ":" in url else f"http://{address[0]}:{address[1]}"
    url = http_url(url, "status").rstrip("/").removesuffix("/api/status") + "/api/status"
    body = wait_for(_fetch(url))
    try:
        status = json.loads(body)
        text = _describe(status)
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{url}: the answer is not a monitor's status") from None
    print(
        json.dumps(status, indent=2)
        if settings.json
        else "\n".join(map(printable, text.split("\n")))
    )
    return 0


def _describe(status: dict[str, Any]) -> str:
    def listed(counts: dict[str, int]) -> str:
        return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count) or "none"

    counts = status["counts"]
    rows = [
        ["spec", f"{status['spec']} ({status['method']}, scope {status['scope']})"],
        ["serving", f"{status['listening']} in front of {status['upstream']}"],
        ["open", f"{counts['open']:,} ({counts['unmonitored']:,} relayed unchecked)"],
        ["ended", listed(counts["ended"])],
        ["messages", f"{counts['messages']:,}"],
        ["violations", f"{counts['violations']:,}"],
        ["warnings", f"{counts['standing']:,} standing, {counts['warnings']:,} raised"],
        ["banned", f"{counts.get('banned', 0):,}"],
        ["dropped", listed(counts["dropped"])],
    ]
    if (key := status.get("conversation", "connection")) != "connection":
        rows[2] = ["open", f"{counts['open']:,} by {key}"]
        carrying = f"{counts['connections']:,} open ({counts['unmonitored']:,} relayed unchecked)"
        rows.insert(4, ["connections", f"{carrying}; ended: {listed(counts['closed'])}"])
    if status["redis_up"] is not None:
        rows.append(["redis", "up" if status["redis_up"] else "UNAVAILABLE"])
    parts = [table(rows)]
    if status["branches"]:
        shares = [
            [b["label"] + b["bracket"], f"at {b['choice']}", f"{b['count']:,} of {b['trials']:,}"]
            for b in status["branches"]
        ]
        parts.append(table(shares))
    for kind in ("warnings", "violations"):
        lines = [
            f"{e.get('pool') or e.get('client', e['session'])}: {e['summary']}"
            for e in status[kind][:_SHOWN]
        ]
        parts += ["\n".join(lines)] if lines else []
    return "\n\n".join(parts)
