"""What the monitor has to know about a protocol, apart from how its bytes are read."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

from pstwisted.monitor.message import Message


class Reply(Enum):
    """What a reply means, in a protocol whose server answers every command."""

    ACCEPTANCE = "the command was carried out"
    REFUSAL = "the command changed nothing"
    PROMPT = "the client is to go on with the command"
    INTERIM = "another reply follows"


ReplyKind = Callable[[Message], Reply]


@dataclass(frozen=True)
class Traits:
    #: The server speaks first.
    greets: bool = False
    #: Tells a refusal from other replies, if the server answers every command.
    reply_kind: ReplyKind | None = None
    #: The labels of answers, in a protocol whose every request has an id.
    answer_labels: frozenset[str] = frozenset()
    #: Labels that end the conversation whenever they come. Replay reads this.
    farewells: frozenset[str] = frozenset()
    #: What ``--scope by:NAME`` can find that a spec does not declare: a login name; any name.
    has_logins: bool = False
    has_any_name: bool = True
    #: A request says nothing about the next one on its connection, which may be another user's.
    requests_stand_alone: bool = False
    #: Its responses can issue cookies, headers and tokens as keys.
    issues_keys: bool = False
    #: What a server may do wrong when every client seems to be on its own machine.
    risk_of_local_clients: str | None = None
    #: The party runs in process, and its messages have no bytes; it can give them any ids.
    on_channels: bool = False
    takes_any_ids: bool = False

    #: Its manager can answer in the server's place, so each request has an answer.
    refuses: bool = False
    #: It can do so for a whole batch; it changes what it passes on, as its user has asked.
    refuses_batches: bool = False
    rewrites: bool = False

    @property
    def takes_turns(self) -> bool:
        """Whether a request has to wait for the answer to the one before it."""
        return bool(self.reply_kind or self.refuses)

    @property
    def carries_ids(self) -> bool:
        """Whether ``encode`` writes a message's id, so that calls can overlap in translation."""
        return self.takes_any_ids or bool(self.answer_labels)
