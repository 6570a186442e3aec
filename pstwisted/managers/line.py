"""The default protocol: a label in any letter case, then payloads split on spaces."""

from functools import lru_cache

from pstwisted.language.automaton import Spec
from pstwisted.language.sorts import to_wire
from pstwisted.managers.base import ConnectionManager
from pstwisted.monitor.message import Message
from pstwisted.monitor.traits import Traits

_LONGEST_LABEL = 40
_NO_NAMES: frozenset[str] = frozenset()


@lru_cache(maxsize=16)
def _labels_by_word(spec: Spec) -> dict[str, tuple[str, ...]]:
    labels: dict[str, tuple[str, ...]] = {}
    for label in sorted(spec.labels):
        labels[label.casefold()] = (*labels.get(label.casefold(), ()), label)
    return labels


def best_spelt(spec: Spec, twins: tuple[str, ...], *spellings: str) -> tuple[str, ...]:
    """Of labels that all match a name loosely, those that the name offers.

    One with the name's own spelling shuts out the others that go the same way. With no such label,
    two that stand in one choice are both wrong.
    """
    if len(twins) < 2:
        return twins
    branches = [branch for branch in spec.branches if branch.label in twins]
    offered: set[str] = set()
    for sends in (True, False):
        theirs = [branch for branch in branches if branch.state.sends is sends]
        labels = {branch.label for branch in theirs}
        if exact := [spelling for spelling in spellings if spelling in labels]:
            offered.add(exact[0])
        elif len({branch.state for branch in theirs}) == len(theirs):
            offered |= labels
    return tuple(sorted(offered, key=lambda label: (label not in spellings, twins.index(label))))


def unknown_labels(spec: Spec, label: str) -> tuple[str, ...]:
    """What to call a word that the spec lacks. Where there are secrets, it may be one."""
    sayable = label.isidentifier() and len(label) <= _LONGEST_LABEL and not spec.has_secrets
    return (label, "Other") if sayable and label not in spec.labels else ("Other",)


def hidden_break(line: bytes) -> str | None:
    """The fault of a line that a receiver could take for two."""
    if 13 in line and 13 in line.rstrip():
        return "it holds a bare CR, which some receivers take as the end of the line"
    return None


def one_line(*parts: object) -> bytes:
    """The parts as a line, or `ValueError` if they would make more than one."""
    line = to_wire(parts[0]) if len(parts) == 1 else b" ".join(filter(None, map(to_wire, parts)))
    if 10 in line or 13 in line:
        raise ValueError("a payload holds a line break")
    return line + b"\r\n"


class LineManager(ConnectionManager):
    protocol_name, _traits = "line", Traits(has_any_name=False)

    def lineReceived(self, line: bytes) -> None:
        first, *rest = line.rstrip(b"\r").split(None, 1) or [b""]
        word = first.decode("utf-8", "replace")
        labels = _labels_by_word(self.spec).get(word.casefold())
        if labels and len(labels) > 1:
            labels = best_spelt(self.spec, labels, word, word.capitalize())
        if labels:
            message = self.deliver(labels, rest[0] if rest else b"")
        elif self.spec.states:
            message = self.deliver(unknown_labels(self.spec, word), lambda _: (line,))
        else:
            labels = unknown_labels(self.spec, word.capitalize())
            message = self.deliver(labels, rest[0] if rest else b"")
        if 0 in first or 13 in line:
            message.fault = "its label holds a NUL" if 0 in first else hidden_break(line)
        if not rest:
            message._given = _NO_NAMES

    def encode(self, message: Message) -> bytes:
        values = [to_wire(value) for value in message.payload.values()]
        if any(len(value.split()) != 1 for value in values[:-1]):
            raise ValueError("only the last payload may be empty or hold spaces")
        return one_line(message.label.upper(), *values)
