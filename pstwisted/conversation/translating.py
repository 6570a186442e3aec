"""The shortcut where the parties' encodings differ, as they do when one runs in process."""

from __future__ import annotations

from pstwisted.conversation.shortcut import Shortcut
from pstwisted.conversation.translation import translated
from pstwisted.language.automaton import Branch
from pstwisted.monitor.message import Message
from pstwisted.monitor.payloads import convert_all, select

_TEXT = frozenset({str})


class TranslatingShortcut(Shortcut):
    __slots__ = ()

    def post(self, branch: Branch, message: Message) -> bool:
        """Take a message from a party in process. False says that it has to go the long way."""
        cursor, payload = self._cursor, message.payload
        table = self._tables[cursor.state.id]
        is_open = table is not None and self._judge.is_calm and table[message.labels] is branch
        if not is_open or branch.assertion:
            return False
        if (*payload,) != branch.text_names or not _TEXT.issuperset(map(type, payload.values())):
            cursor.state = branch.next
            self._forward(branch, message, message)
            return True
        try:  # Translating would give the same message.
            message.raw = self._target.encode(message)
        except Exception:
            return False
        cursor.state = branch.next
        Shortcut._forward(self, branch, message, message)
        return True

    def _forward(self, branch: Branch, message: Message, outgoing: Message) -> None:
        target = self._target
        try:
            values = (
                convert_all(branch, message, select(branch, message), bodies=True)
                if branch.params
                else {}
            )
            if target.on_channels:
                outgoing = Message((branch.label,), values)
            else:
                outgoing = translated(target, branch, message, values)
        except Exception:  # The judge will meet the same, and knows what to do.
            self._cursor.state = branch.state
            self._driver.judge_at_once(self._side, message)
        else:
            Shortcut._forward(self, branch, message, outgoing)
