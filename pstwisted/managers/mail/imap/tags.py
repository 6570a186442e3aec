"""The IMAP commands that await their answers. Several may have one tag."""

from collections.abc import Hashable
from itertools import count
from typing import TypeAlias

from pstwisted.monitor.message import Message

#: A command's id, its name, its login name and its tag.
Command: TypeAlias = tuple[Hashable, bytes, bytes | None, bytes]


class OpenCommands:
    """Commands of one name are answered in order, so those may share a tag.

    Under any other's tag, an answer could be taken for the wrong command's.
    """

    def __init__(self) -> None:
        #: For each tag that is in use, its commands, the oldest first.
        self.by_tag: dict[bytes, list[Command]] = {}
        self._by_id: dict[Hashable, Command] = {}
        self._numbers = count(2)

    def next_id(self, tag: bytes, name: bytes) -> bytes | None:
        """The id of a new command whose tag is in use; None if it has to wait for an answer."""
        return b"%s %d" % (tag, next(self._numbers)) if self.by_tag[tag][0][1] == name else None

    def add(self, tag: bytes, name: bytes, message: Message, most: int) -> None:
        if len(self._by_id) <= most:
            command = self._by_id[message.id] = (message.id, name, message.login, tag)
            self.by_tag.setdefault(tag, []).append(command)

    def name_login(self, id: Hashable, login: bytes) -> None:
        """Give the latest command its login name, which came after its first line."""
        if id in self._by_id:
            _, name, _, tag = self._by_id[id]
            self._by_id[id] = self.by_tag[tag][-1] = (id, name, login, tag)

    def remove(self, id: Hashable) -> bytes | None:
        """The result is the command's name, if it was open."""
        command = self._by_id.pop(id, None)
        if command is None:
            return None
        commands = self.by_tag[command[3]]
        commands.remove(command)
        if not commands:
            del self.by_tag[command[3]]
        return command[1]
