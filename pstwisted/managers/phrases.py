"""What several protocols' managers say in words: to a client, and about a spec's labels."""

from collections.abc import Iterable

from pstwisted.errors import did_you_mean
from pstwisted.language.directives import Party
from pstwisted.monitor.limits import Ending
from pstwisted.monitor.message import PlainTextExpected

_REASONS = {
    "violation": "Protocol violation",
    "timeout": "Timeout",
    "limit": "Limit exceeded",
    "shutdown": "Shutting down",
    "error": "Internal error",
}


def reason_text(ending: Ending) -> str:
    """Why the monitor is closing, for the client. None of it comes from the wire."""
    if ending.limit == "on-warning":
        return "Unusual traffic"
    if ending.limit == "ban":
        return "Banned for unusual traffic, try again later"
    if ending.is_late:
        return f"Deadline missed by the {ending.party}"
    if ending.detail == PlainTextExpected.TEXT:
        return PlainTextExpected.TEXT
    text = _REASONS.get(ending.reason, "Service not available")
    if ending.reason == "violation":
        return f"{text} by the {ending.party}"
    return f"{text} ({ending.limit})" if ending.reason == "limit" else text


def is_verb(label: str) -> bool:
    """Whether it is spelt as the label of a command or method that we do not know."""
    return label == label.capitalize()


def unknown_label(label: str, party: Party, commands: Iterable[str]) -> str:
    hint = did_you_mean(label, commands) if party == "client" else ""
    return f"the protocol has no such message{hint or '; docs/protocols.md lists its labels'}"
