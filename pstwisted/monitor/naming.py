"""What a spec says of a message's labels in every state: named, unnamed or forbidden."""

from enum import Enum

from pstwisted.language.automaton import Spec
from pstwisted.language.labels import fold, written
from pstwisted.monitor.variables import Breach

_MOST_REMEMBERED = 1024
#: These stand for kinds of message, so they are no spellings of a name.
_KINDS = frozenset(
    {"Other", "Request", "Notification", "Result", "Error", "ToolError", "InputRequired"}
)


class Named(Enum):
    NAMED = "the spec has a branch for one of them"
    UNNAMED = "it has none"


NAMED, UNNAMED = Named


class Naming(dict[tuple[str, ...], Named | Breach]):
    def __init__(self, spec: Spec) -> None:
        self._spec = spec

    def __missing__(self, labels: tuple[str, ...]) -> Named | Breach:
        spec, first = self._spec, labels[0]
        guarded = None if first in spec.labels or first in _KINDS else spec.guarded.get(fold(first))
        forbidden = next((x for x in (*labels, guarded) if x in spec.forbidden), None)
        found: Named | Breach = UNNAMED if spec.labels.isdisjoint(labels) else NAMED
        if forbidden:
            found = Breach("forbidden", f"the spec forbids {written(forbidden)}")
            found.place, found.label = spec.forbidden[forbidden], forbidden
        elif guarded:
            found = Breach("label", f"it is another spelling of {written(guarded, True)}")
        if len(self) < _MOST_REMEMBERED:
            self[labels] = found
        return found
