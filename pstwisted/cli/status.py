"""``pstmonitor status``."""

import json
from argparse import ArgumentParser, Namespace
from typing import Any

from pstwisted.cli import asking
from pstwisted.cli.terminal import table
from pstwisted.errors import InputError, printable

_SHOWN = 10


def add_flags(parser: ArgumentParser) -> None:
    asking.add_url(parser)
    parser.add_argument("--json", action="store_true", help="print /api/status as it is")


def run(settings: Namespace) -> int:
    url = asking.api_url(settings.url, "status")
    body = asking.ask(url)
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
    bans = [_ban(ban, status["time"]) for ban in status.get("bans", ())[:_SHOWN]]
    events = ([*map(_event, status[kind][:_SHOWN])] for kind in ("warnings", "violations"))
    parts += ("\n".join(lines) for lines in (bans, *events) if lines)
    return "\n\n".join(parts)


def _ban(ban: dict[str, Any], now: float) -> str:
    verb = "would be" if ban.get("enforced") is False else "is"
    line = f"{ban['who']} {verb} banned for {max(0, ban['until'] - now):,.0f} s more"
    if addresses := ban["addresses"]:
        return f"{line}; tried from {', '.join(addresses)}"
    accounts = ", ".join(each["account"] for each in ban["accounts"])
    return f"{line}; it tried to log in as {accounts}" if accounts else line


def _event(event: dict[str, Any]) -> str:
    return f"{event.get('pool') or event.get('client', event['session'])}: {event['summary']}"
