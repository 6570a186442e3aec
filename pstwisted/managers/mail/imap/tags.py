"""The IMAP commands that await their answers. Several may have one tag."""

from collections.abc import Hashable
from itertools import count

from pstwisted.monitor.message import Message


class OpenCommands:
    """Commands of one name are answered in order, so those may share a tag.

    Under any other's tag, an answer could be taken for the wrong command's.
    """

    def __init__(self, most: int) -> None:
        self._most = most
        #: For each tag, the oldest first: a command's id, its name and its login name.
        self._by_tag: dict[bytes, list[tuple[Hashable, bytes, bytes | None]]] = {}
        self._tags: dict[Hashable, bytes] = {}
        self._numbers = count(2)

    def id_for(self, tag: bytes, name: bytes) -> bytes | None:
        """The id of a new command; None if it has to wait for an earlier one's answer."""
        earlier = self._by_tag.get(tag)
        if earlier is None:
            return tag
        return b"%s %d" % (tag, next(self._numbers)) if earlier[0][1] == name else None

    def add(self, tag: bytes, name: bytes, command: Message) -> None:
        if len(self._tags) <= self._most:
            self._tags[command.id] = tag
            self._by_tag.setdefault(tag, []).append((command.id, name, command.login))

    def name_login(self, id: Hashable, login: bytes) -> None:
        """Give the latest command its login name, which came after its first line."""
        if id in self._tags:
            commands = self._by_tag[self._tags[id]]
            commands[-1] = (id, commands[-1][1], login)

    def oldest(self, tag: bytes) -> tuple[Hashable, bytes, bytes | None] | None:
        commands = self._by_tag.get(tag)
        return commands[0] if commands else None

    def remove(self, id: Hashable) -> bytes | None:
        """The result is the command's name, if it was open."""
        tag = self._tags.pop(id, None)
        if tag is None:
            return None
        commands = self._by_tag[tag]
        at = next(at for at, command in enumerate(commands) if command[0] == id)
        name = commands.pop(at)[1]
        if not commands:
            del self._by_tag[tag]
        return name
