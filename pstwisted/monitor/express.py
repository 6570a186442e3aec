"""The shortest way through the monitor, for the commonest case.

The checker opens it to the party whose turn it is when nothing else is going on: no bytes are
waiting, no body is streaming, and nobody has stalled or left. A message that arrives whole, and
whose label alone decides, then goes on without a buffer, a `Message` or a Deferred. Anything
else is declined untouched, and takes the checker's way, which also closes this one.

The statistics cannot change what is forwarded here, so the cursor follows in batches, which cost
a fraction of what single steps do. It has always caught up before the checker does anything.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pstwisted.language.automaton import Branch, State

if TYPE_CHECKING:
    from pstwisted.managers.base import ConnectionManager
    from pstwisted.managers.channels import ChannelManager
    from pstwisted.monitor.driver import Conversation

#: Seconds by which the cursor, and so a warning, may lag.
LAG = 0.02


class Express:
    """Between two sockets."""

    __slots__ = ("_conversation", "_described", "_notable", "_state", "_tables", "_timer", "_trail")

    def __init__(self, conversation: Conversation, described: ConnectionManager) -> None:
        self._conversation = conversation
        self._described = described
        self._notable = described.notable | described.peer.notable
        self._tables = conversation.cursor.policy.uninspected
        self._state = conversation.cursor.state
        #: The branches that have been taken since the cursor last caught up.
        self._trail: list[Branch] = []
        self._timer: Any = None

    def open(self, source: ConnectionManager, state: State) -> None:
        if source.is_neutral() and source.peer.is_neutral():
            source.express, self._state = self, state

    def carry(self, source: ConnectionManager, data: bytes) -> bool:
        """Pass on bytes that have just arrived, or decline."""
        labels = source.recognise(data)
        branch = self._tables[self._state.id][labels]
        if branch is None:
            return False
        source.peer.write(data)
        if labels[0] in self._notable:
            source.passed(labels[0])
        self._step(source, branch)
        return True

    def _step(self, source: ConnectionManager, branch: Branch) -> None:
        self._trail.append(branch)
        if self._timer is None:
            self._timer = self._conversation.conduct.clock.callLater(LAG, self._conversation.wake)
        state = self._state = branch.next
        source.express = None
        source = self._described if state.sends else self._described.peer
        if state.branches and not source.peer.stalled:
            source.express = self
        else:
            self._conversation.wake()

    def catch_up(self) -> None:
        timer, self._timer = self._timer, None
        if timer is not None:
            if timer.active():
                timer.cancel()
            trail, self._trail = self._trail, []
            advance = self._conversation.cursor.advance
            for branch in trail:
                advance(branch)


class GreyBoxExpress(Express):
    """Between a socket and a party on channels, for messages whose payloads are all text."""

    __slots__ = ()

    def carry(self, source: ConnectionManager, data: bytes) -> bool:
        target: Any = source.peer
        labels = source.recognise(data)
        branch = self._tables[self._state.id][labels]
        if branch is None or branch.text_names is None or not target.fetching:
            return False
        payload = source.texts(branch.text_names, data) if branch.params else {}
        if payload is None:
            return False
        if labels[0] in self._notable:
            source.passed(labels[0])
        waiter, received = target.claim(branch, payload)
        self._step(source, branch)
        waiter.callback(received)
        return True

    def post(self, source: ChannelManager, branch: Branch, payload: Mapping[str, Any]) -> bool:
        """Pass on a message that the party has just sent, or decline."""
        if branch.text_names != tuple(payload):
            return False
        data = source.peer.spell(branch.label, *payload.values())
        if not data:
            return False
        source.peer.write(data)
        self._step(source, branch)
        return True
