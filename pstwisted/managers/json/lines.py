"""JSON lines: one object a line, its label in a field, its payloads by name."""

from pstwisted.language.automaton import Spec
from pstwisted.managers.base import ConnectionManager
from pstwisted.managers.json.fields import Members, in_another_case, labels_for
from pstwisted.managers.json.text import BOM, decode, encode
from pstwisted.managers.line import hidden_break
from pstwisted.monitor.message import FramingError, Message, StrayLine
from pstwisted.monitor.payloads import holds_secret


class JSONLinesManager(ConnectionManager):
    MAX_LENGTH = 1024 * 1024
    protocol_name, label_field = "jsonl", "type"

    @classmethod
    def with_label_field(cls, name: str) -> type["JSONLinesManager"]:
        """A manager that finds the label in that field."""
        return type(cls.__name__, (cls,), {"label_field": name})

    @classmethod
    def as_directed(cls, spec: Spec) -> type["JSONLinesManager"]:
        chosen = next(base for base in cls.__mro__ if "label_field" in vars(base))
        name = spec.directives.label_field
        return cls.with_label_field(name) if name and chosen is JSONLinesManager else cls

    def sketch(self, is_first: bool) -> dict[str, str | None]:
        return super().sketch(is_first) | {"label_field": self.label_field if is_first else None}

    def lineReceived(self, line: bytes) -> None:
        if not self._message_reader.has_spoken:
            line = line.removeprefix(BOM)
        if not line.strip():
            return
        try:
            members = decode(line)
        except FramingError as error:
            raise error if line.lstrip()[:1] == b"{" else StrayLine(str(error)) from None
        self._deliver(members, hidden_break(line))

    def _deliver(self, members: object, fault: str | None) -> None:
        if not isinstance(members, dict):
            raise StrayLine("the line is not a JSON object")
        name = members.get(field := self.label_field)
        if not isinstance(name, str):
            given = [key for key in ("error", "result") if members.get(key) is not None]
            name = given[0] if given else "result" if "result" in members else ""
            fault = "it has both a result and an error" if len(given) > 1 else fault
        message = self.deliver(labels_for(self.spec, name), Members(members, field))
        message._name = name
        message.fault = fault or in_another_case(
            members, {field.casefold(): field, "params": "params"}
        )
        # Values by position have no names that could mark them as credentials.
        if holds_secret(members) or isinstance(members.get("params"), list):
            message.quote = b""

    def encode(self, message: Message) -> bytes:
        return encode({self.label_field: message.label, **message.payload}) + b"\n"
