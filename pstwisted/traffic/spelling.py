"""Which recorded labels a manager takes for the same one."""

from collections.abc import Callable

from pstwisted.language.labels import fold
from pstwisted.managers.json.lines import JSONLinesManager
from pstwisted.managers.json.rpc import JSONRPCManager
from pstwisted.managers.line import LineManager
from pstwisted.managers.registry import ManagerClass


def folding(manager: ManagerClass | None) -> Callable[[str], str]:
    """A function that gives such labels the same text."""
    if manager and issubclass(manager, JSONLinesManager | JSONRPCManager):
        return fold
    return str.casefold if manager and issubclass(manager, LineManager) else str
