"""Which names from JSON traffic a spec writes in quotes."""

from collections.abc import Sequence

from pstwisted.language.labels import LONGEST, fold
from pstwisted.language.secrets import REDACTED
from pstwisted.managers.json.rpcmessages import RESERVED


def is_quotable(name: str) -> bool:
    is_whole = REDACTED not in name and name not in RESERVED
    return is_whole and 0 < len(name) <= LONGEST and name.isprintable()


def has_own_label(name: str, labels: Sequence[str]) -> bool:
    """Whether the first of a message's labels stands for its name, and is no catch-all."""
    is_kind = labels[0] in ("Request", "Notification", "Other")
    return fold(labels[0]) == fold(name) and not is_kind


def needs_quotes(name: str, labels: Sequence[str]) -> bool:
    """An MCP tool does, since a guard quotes its labels; so does a name with no plain label."""
    is_tool = "ToolsCall" in labels and fold(name) != fold("ToolsCall")
    return is_tool or not (has_own_label(name, labels) and labels[0].isidentifier())
