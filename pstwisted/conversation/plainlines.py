"""The shortcut for managers that publish their plain lines, as `ConnectionManager` defines them.

Where such a line takes a branch that reads no payload, neither manager has anything to do. So
the branch is found by the line's first bytes, and a `Message` is made only for a recording.
"""

from __future__ import annotations

from pstwisted.conversation.judge import Judge
from pstwisted.conversation.shortcut import Driver, Shortcut
from pstwisted.conversation.side import Side
from pstwisted.language.automaton import Branch
from pstwisted.monitor.message import PlainMessage
from pstwisted.monitor.policy import Table


class PlainLineShortcut(Shortcut):
    __slots__ = ()

    def receive(self, data: bytes) -> None:
        judge, cursor, manager = self._judge, self._cursor, self._manager
        table = self._tables[cursor.state.id]
        if table is not None and judge.is_calm and manager.line_mode and manager.reads_plainly:
            line = data.removesuffix(b"\r\n")
            opening = line[: manager.opening]
            branch = table.by_opening.get(opening) or self._look_up(table, opening)
            if (
                branch is not None
                and len(line) < len(data) < self._longest
                and not (10 in line or 13 in line or 0 in line)
            ):
                cursor.state, manager._has_spoken = branch.next, True
                trail, write = judge.trail, self._target.outlet.write
                if self._now is None:
                    trail.append(branch)
                else:
                    message = PlainMessage()
                    message.labels, message.payload = manager.plain_lines[opening]
                    message.raw = data
                    trail.append((branch, message, self._now()))
                write(data)
                if len(trail) == 1:
                    self._driver.catch_up_soon()
                return
        Shortcut.receive(self, data)

    def _look_up(self, table: Table, opening: bytes) -> Branch | None:
        known = self._manager.plain_lines.get(opening)
        branch = known and table[known[0]]
        if not branch or branch.inspected:
            return None
        table.by_opening[opening] = branch
        return branch


def shortcut_for(judge: Judge, side: Side, driver: Driver) -> Shortcut:
    is_plain = side.manager.plain_lines and side.other.manager.plain_lines
    kind = PlainLineShortcut if is_plain else Shortcut
    return kind(judge, side, driver)
