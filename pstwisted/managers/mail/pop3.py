"""POP3: RFC 1939, with CAPA (2449), AUTH (5034), STLS (2595), UTF8 and LANG (6856)."""

from dataclasses import replace
from typing import ClassVar

from pstwisted.language.directives import Party
from pstwisted.language.sorts import to_wire
from pstwisted.managers.bodies import DottedBody, dotted
from pstwisted.managers.line import one_line
from pstwisted.managers.mail.commands import COMMAND_TRAITS, CommandManager
from pstwisted.managers.phrases import reason_text
from pstwisted.monitor.limits import Ending
from pstwisted.monitor.message import ANY_NAMES, Ambiguous, FramingError, Message, Payload
from pstwisted.monitor.traits import Reply

_COMMANDS = "USER PASS APOP AUTH CAPA STLS UTF8 LANG STAT LIST UIDL RETR TOP DELE NOOP RSET QUIT"
_STATUS_OF = {"Ok": b"+OK", "Err": b"-ERR", "Challenge": b"+"}
_NUMBERED = ("List", "Uidl", "Retr", "Top", "Dele")

#: Commands whose ``+OK`` is followed by lines up to a dot: always, or only with no argument.
_ALWAYS_LONG = (b"CAPA", b"RETR", b"TOP")
_LONG_WHEN_BARE = (b"LIST", b"UIDL", b"AUTH", b"LANG")


def _text_and_body(message: Message) -> Payload:
    return (message.first_line().partition(b" ")[2], message.body or b"")


def _whole_argument(line: bytes) -> Payload:
    after = line.lstrip()[4:]
    if after.strip() == after[1:]:
        return (after[1:],)
    return (Ambiguous("some servers keep the spaces around it", after.strip()),)


def _number(word: bytes) -> bytes:
    return (word.lstrip(b"0") or b"0") if word.isdigit() else word


def _has_long_reply(line: bytes) -> bool:
    verb, *arguments = line.upper().split() or [b""]
    return verb in _ALWAYS_LONG or (verb in _LONG_WHEN_BARE and not arguments)


def reply_kind(message: Message) -> Reply:
    return {"Ok": Reply.ACCEPTANCE, "Challenge": Reply.PROMPT}.get(message.label, Reply.REFUSAL)


class POP3Manager(CommandManager):
    protocol_name, usual_ports = "pop3", (110,)
    verbs: ClassVar[dict[bytes, tuple[str, ...]]] = {
        verb.encode(): (verb.capitalize(),) for verb in _COMMANDS.split()
    }
    _traits = replace(COMMAND_TRAITS, reply_kind=reply_kind)
    credentials = frozenset({"User", "Pass", "Apop", "Auth"})
    # RFC 1939, 3: a server waits at least ten minutes for a command.
    idle_timeouts: ClassVar[dict[str, float]] = {"client": 660, "server": 600}

    #: The command that awaits its reply; at first, the connection itself does.
    _asked: Message | None = Message("Connect")
    _long = False

    def lineReceived(self, line: bytes) -> None:
        if self.party == "server":
            self._reply(line)
            return
        message = self.command(line)
        label = message.labels[0]
        self._long = label != "AuthData" and _has_long_reply(line)
        if label in ("User", "Pass"):  # A name or a password may hold spaces.
            message.payload = lambda _: _whole_argument(line)
        elif label in _NUMBERED:
            message.payload = lambda _: [_number(word) for word in line.split()[1:]]
        elif label == "Auth" and self._long:
            message.labels = ("AuthList", "Other")

    def _reply(self, line: bytes) -> None:
        if line.startswith(b"+OK"):
            label = "Ok"
        elif line.startswith(b"-ERR"):
            label = "Err"
        elif line[:2] in (b"+", b"+ "):
            label = "Challenge"
        else:
            raise FramingError("a reply starts with +OK, -ERR or +")
        asked, self._asked = self._asked, None
        body = DottedBody() if label == "Ok" and self._long else None
        secret = bool(asked and (asked.secret or asked.label in (*self.credentials, "AuthData")))
        reply = self.deliver(label, _text_and_body, body=body, secret=secret)
        reply._given = ANY_NAMES
        if label == "Err" and asked is None:
            reply.farewell = True
        if label == "Ok" and asked and asked.label == "Stls":
            reply.switch = "tls"

    def send(self, message: Message) -> None:
        raw = self.encode(message) if message.raw is None else message.raw
        write, label = self._outlet.write, message.labels[0]
        write(raw)
        if self.party == "client":
            self.challenged = label == "Challenge"
        else:
            self._asked = message
            self._long = label != "AuthData" and _has_long_reply(raw)

    def encode(self, message: Message) -> bytes:
        label = message.label
        values = [to_wire(value) for value in message.payload.values()]
        if label in _STATUS_OF:
            text, content = [*values, b"", b""][:2]
            head = b"+ \r\n" if (label, text) == ("Challenge", b"") else None
            body = dotted(content) if label == "Ok" and self._long else b""
            return (head or one_line(_STATUS_OF[label], text)) + body
        verb = {"Other": "", "AuthData": "", "AuthList": "AUTH"}.get(label, label.upper())
        return one_line(verb, *values)

    def farewell(self, ending: Ending) -> bytes | None:
        # RFC 1939, 3: an idle client is dropped without a reply.
        if self.party == "server" or (ending.reason, ending.party) == ("timeout", "client"):
            return None
        return one_line("-ERR", reason_text(ending))

    def refusal(self, message: Message, reason: str) -> bytes | None:
        if message.label == "AuthData":  # The server is waiting for it.
            return None
        words = "Not allowed now" if reason == "label" else "Refused by policy"
        return one_line("-ERR", (message.advice or words)[:400])

    def _spelt(self, label: str) -> str:
        return label.upper()

    def has_farewell(self) -> bool:
        return self.party == "server" and self._asked is None and self.peek(4) == b"-ERR"

    @classmethod
    def sender_of(cls, label: str) -> Party | None:
        if label == "AuthList":
            return "client"
        return "server" if label in _STATUS_OF else super().sender_of(label)
