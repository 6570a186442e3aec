"""The default protocol: a label in any letter case, then payloads split on spaces."""

from functools import lru_cache

from pstwisted.language.automaton import Spec
from pstwisted.language.labels import LONGEST
from pstwisted.language.sorts import to_wire
from pstwisted.managers.base import ConnectionManager
from pstwisted.managers.names import known_labels, unknown_labels
from pstwisted.monitor.message import Message
from pstwisted.monitor.traits import Traits

_NO_NAMES: frozenset[str] = frozenset()


@lru_cache(maxsize=1024)
def _known(spec: Spec, word: str) -> tuple[str, ...]:
    return known_labels(spec, word, str.casefold, word.capitalize())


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
        if labels := _known(self.spec, word) if len(word) <= LONGEST else ():
            message = self.deliver(labels, rest[0] if rest else b"")
        elif not self.spec.is_blank:
            labels = unknown_labels(self.spec, word)
            message = self.deliver(labels, lambda _: (line,))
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
        return one_line(
            message.label if message.label in self.spec.quoted else message.label.upper(), *values
        )
