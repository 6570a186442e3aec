"""SMTP: RFC 5321, with AUTH (4954), STARTTLS (3207), PIPELINING (2920) and BDAT (3030)."""

import re
from dataclasses import replace
from typing import ClassVar

from pstwisted.language.directives import Party
from pstwisted.language.sorts import to_wire
from pstwisted.managers.bodies import CountedBody, DottedBody, dotted
from pstwisted.managers.line import one_line
from pstwisted.managers.mail.commands import COMMAND_TRAITS, CommandManager
from pstwisted.managers.mail.mailbox import address_and_parameters, unescaped
from pstwisted.managers.phrases import reason_text
from pstwisted.monitor.limits import Ending
from pstwisted.monitor.message import (
    ANY_NAMES,
    FramingError,
    Message,
    Payload,
)
from pstwisted.monitor.traits import Reply

_VERBS: dict[bytes, tuple[str, ...]] = {
    b"HELO": ("Helo",),
    b"EHLO": ("Ehlo", "Helo"),
    b"MAIL": ("MailFrom",),
    b"RCPT": ("RcptTo",),
    b"DATA": ("Data",),
    b"BDAT": ("Bdat",),
    b"RSET": ("Rset",),
    b"NOOP": ("Noop", "Query"),
    b"VRFY": ("Vrfy", "Query"),
    b"EXPN": ("Expn", "Query"),
    b"HELP": ("Help", "Query"),
    b"AUTH": ("Auth",),
    b"STARTTLS": ("StartTls",),
    b"QUIT": ("Quit",),
}
_VERB_OF = {labels[0]: verb for verb, labels in _VERBS.items()} | {"Query": b"NOOP"}
_PATH_VERBS = {"MailFrom": b"MAIL FROM:", "RcptTo": b"RCPT TO:"}
_CODE_OF_CLASS = {"M2xx": b"250", "M3xx": b"354", "M4xx": b"451", "M5xx": b"550"}
_REPLY_LABEL = re.compile(r"M[2-5](?:[0-9]{2}|xx)")
_BDAT = re.compile(rb"\s*BDAT[ \t]+([0-9]{1,18})([ \t]+LAST)?[ \t]*", re.IGNORECASE)
#: Every server reads so much of a command (RFC 5321, 4.5.3.1.4).
_SURELY_READ = 510
_CHUNKING = re.compile(rb"\n250[ -]CHUNKING\s", re.IGNORECASE)


def _path(message: Message) -> Payload:
    return address_and_parameters(message.first_line())


def _argument(message: Message) -> Payload:
    return [unescaped(text.rstrip()) for text in message.first_line().split(None, 1)[1:]]


def _text(message: Message) -> Payload:
    lines = (message.raw or b"").splitlines()
    return (lines[0][4:] if len(lines) == 1 else b"\n".join([line[4:] for line in lines]),)


def _body(message: Message) -> Payload:
    return (message.body,)


#: By the first five bytes of a line: the commands that need nothing but their label.
_PLAIN_COMMANDS = {
    verb + ending: (labels, _path if labels[0] in _PATH_VERBS else _argument)
    for verb, labels in _VERBS.items()
    if verb not in (b"BDAT", b"AUTH", b"STARTTLS", b"HELO", b"EHLO")
    for ending in (b"", b" ")
}
#: By the first four bytes of a reply's last line.
_REPLIES = {
    b"%d%s" % (code, ending): (f"M{code}", f"M{code // 100}xx")
    for code in range(200, 600)
    for ending in (b"", b" ")
}
_PLAIN_REPLIES = {start: labels for start, labels in _REPLIES.items() if labels[0] != "M421"}
_REFUSALS = {
    "label": ("503 5.5.1", "Bad sequence of commands"),
    "payload": ("501 5.5.4", "Syntax error in parameters or arguments"),
    "assertion": ("550 5.7.1", "Refused by policy"),
    "time": ("450 4.7.1", "Too soon or too late"),
    "forbidden": ("550 5.7.1", "Refused by policy"),
}
_NO_CHUNKING = "the server did not offer CHUNKING, so it would run the chunk as commands"
_HELLOS = ("Helo", "Ehlo", "Lhlo")
_CONTENT = ("Content",)
#: The labels after which a manager has to read differently.
_NOTABLE = frozenset(
    {"M354", "M334", "StartTls", "Auth", "AuthData", "Other", "Helo", "Ehlo", "Lhlo"}
)


def reply_kind(message: Message) -> Reply:
    return {"2": Reply.ACCEPTANCE, "3": Reply.PROMPT}.get(message.label[1:2], Reply.REFUSAL)


class SMTPManager(CommandManager):
    protocol_name = "smtp"
    usual_ports: ClassVar[tuple[int, ...]] = (25, 587, 2525)
    verbs = _VERBS
    credentials = frozenset({"Auth"})
    _traits = replace(
        COMMAND_TRAITS,
        reply_kind=reply_kind,
        farewells=frozenset({"M421"}),
        risk_of_local_clients="make it an OPEN RELAY",
    )
    # RFC 5321, 4.5.3.2: five minutes for a command, and ten for the slowest reply.
    idle_timeouts: ClassVar[dict[str, float]] = {"client": 300, "server": 600}

    #: The message last sent to the party, if what the party says next depends on it.
    _asked: Message | None = None
    #: Whether the server's latest greeting offered CHUNKING.
    _chunking = False

    def lineReceived(self, line: bytes) -> None:
        if self.party == "server":
            labels = _PLAIN_REPLIES.get(line[:4])
            if labels is not None and self._asked is None:
                self._message_reader.deliver(labels, _text, ANY_NAMES)
            else:
                self._reply(line, _REPLIES.get(line[:4]))
        elif (
            not self.challenged
            and (known := _PLAIN_COMMANDS.get(line[:5]) or _PLAIN_COMMANDS.get(line[:5].upper()))
            and 13 not in line
            and 0 not in line
        ):
            self.after_credentials = False
            self._message_reader.deliver(known[0], known[1], ANY_NAMES)
        else:
            self._command(line)

    def _reply(self, line: bytes, labels: tuple[str, ...] | None) -> None:
        if labels is None:
            if line[3:4] != b"-" or line[:3] not in _REPLIES:
                raise FramingError("a reply starts with a code from 200 to 599, then ' ' or '-'")
            return
        asked, self._asked = self._asked, None
        reply = self.deliver(labels, _text)
        reply.farewell, reply._given = labels[0] == "M421", ANY_NAMES
        if asked:
            # Servers quote what they could not understand.
            reply.secret = asked.secret or asked.label.startswith("Auth")
            if asked.label == "StartTls" and labels[0] == "M220":
                reply.switch = "tls"
            if reply.switch or (asked.label in _HELLOS and labels[0] == "M250"):
                self._chunking = bool(_CHUNKING.search(self.lines_so_far()))

    def _command(self, line: bytes) -> None:
        message = self.command(line)
        if message.label in _PATH_VERBS:
            message.payload = _path
        elif message.label in (*_HELLOS, "Noop", "Vrfy", "Expn", "Help"):
            message.payload = _argument
        elif message.label == "Bdat":
            chunk = _BDAT.fullmatch(line) if len(line) <= _SURELY_READ else None
            if chunk is None:
                raise FramingError("BDAT takes a size in digits, and then at most LAST")
            message.labels = ("BdatLast", "Bdat") if chunk[2] else ("Bdat",)
            message.body, message.payload = CountedBody(int(chunk[1])), _body
            if isinstance(self.peer, SMTPManager) and not self.peer._chunking:
                message.fault = _NO_CHUNKING

    def rawDataReceived(self, data: bytes) -> None:
        self.setLineMode(data)
        self._message_reader.deliver(_CONTENT, _body, ANY_NAMES).body = DottedBody()

    def send(self, message: Message) -> None:
        write, raw = self._outlet.write, message.raw
        write(self.encode(message) if raw is None else raw)
        label = message.labels[0]
        if label in _NOTABLE:
            if label == "M354":
                self.line_mode = 0
            elif label == "M334":
                self.challenged = True
            else:
                self._asked = message

    def encode(self, message: Message) -> bytes:
        label = message.labels[0]
        values = [*map(to_wire, message.payload.values())]
        first = values[0] if values else b""
        if label in _PATH_VERBS:
            if b">" in first:
                raise ValueError("give the address without angle brackets")
            return one_line(b"%s<%s>" % (_PATH_VERBS[label], first), *values[1:])
        if label == "Content":
            return dotted(first)
        if label in ("Bdat", "BdatLast"):
            if not (self._chunking or self.peer._traits.on_channels):
                raise ValueError(_NO_CHUNKING)
            return one_line("BDAT", len(first), "LAST" if label == "BdatLast" else "") + first
        if label in _VERB_OF:
            return one_line(_VERB_OF[label], *values)
        if _REPLY_LABEL.fullmatch(label):
            code = _CODE_OF_CLASS.get(label) or label[1:].encode()
            *others, last = first.splitlines() or [b""]
            return b"".join(b"%s-%s\r\n" % (code, line) for line in others) + one_line(code, last)
        return one_line(*([] if label in ("Other", "AuthData") else [label.upper()]), *values)

    def farewell(self, ending: Ending) -> bytes | None:
        if self.party == "server":
            return None
        status = "4.7.0" if ending.reason in ("violation", "limit") else "4.4.2"
        return one_line(421, status, f"{reason_text(ending)}, closing connection")

    def refusal(self, message: Message, reason: str) -> bytes | None:
        # The server is waiting for these, and a mail must not be delivered with a chunk left out.
        if message.label in ("Content", "AuthData") or (
            message.body and reason in ("payload", "assertion")
        ):
            return None
        code, words = _REFUSALS[reason]
        return one_line(code, (message.advice or words)[:400])

    def _spelt(self, label: str) -> str:
        return _VERB_OF.get(label, label.upper().encode()).decode()

    def has_farewell(self) -> bool:
        return self.party == "server" and self.peek(3) == b"421"

    def holds_body(self) -> bool:
        return b"BDAT " in self.peek(self.limits.max_message).upper()

    @classmethod
    def sender_of(cls, label: str) -> Party | None:
        if _REPLY_LABEL.fullmatch(label):
            return "server"
        return "client" if label in ("Content", "BdatLast") else super().sender_of(label)

    @classmethod
    def offers(cls, label: str) -> tuple[str, ...]:
        if label == "BdatLast":
            return (label, "Bdat")
        return _REPLIES.get(label[1:].encode("ascii", "replace")) or super().offers(label)
