"""A simulated HTTP client sends back the key that the server has issued, as a real one does."""

import re
from typing import Any, ClassVar

from pstwisted.language.sorts import to_wire
from pstwisted.managers.http import keys
from pstwisted.managers.http.manager import HTTPManager
from pstwisted.managers.http.messages import response_payload
from pstwisted.monitor.keys import Key
from pstwisted.monitor.message import Message


class _Carrying(HTTPManager):
    """It faces the server."""

    _key: ClassVar[Key]
    _answer: Message | None = None
    #: The header line that has the latest key.
    _line = b""

    def deliver(self, *arguments: Any, **options: Any) -> Message:
        self._answer = super().deliver(*arguments, **options)
        return self._answer

    def encode(self, message: Message) -> bytes:
        if (line := self._issued_line()) and re.fullmatch(rb"[ -~]+", line):
            self._line = b"\r\n" + line
        return super().encode(message).replace(b"\r\n", self._line + b"\r\n", 1)

    def _issued_line(self) -> bytes | None:
        key, head, answer = self._key, self._response_head, self._answer
        name = key.name.encode()
        if head is None or answer is None:
            return None
        if key.kind == "header":
            return next((name + b":" + each for each in keys.values_of(head, key.name)), None)
        if key.kind == "cookie":
            pairs = (each.partition(b";")[0].strip() for each in keys.values_of(head, "set-cookie"))
            return next((b"Cookie: " + x for x in pairs if x.startswith(name + b"=")), None)
        if not (answer.body and answer.body.raw):
            return None
        token = response_payload(head, 200, self.limits.max_body, answer).member(key.name)
        return b"Authorization: Bearer " + to_wire(token) if isinstance(token, str) else None


def carrying(manager: type[HTTPManager], key: Key) -> type[HTTPManager]:
    bases = (_Carrying,) if manager is HTTPManager else (_Carrying, manager)
    return type(manager.__name__, bases, {"_key": key})
