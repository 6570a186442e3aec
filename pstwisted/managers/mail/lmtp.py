"""LMTP (RFC 2033): SMTP with LHLO, and after a mail one reply for each accepted recipient.

A spec cannot count, so every such reply but the last offers ``More250`` and ``More2xx`` where the
last offers ``M250`` and ``M2xx``.
"""

import re
from dataclasses import replace
from typing import ClassVar

from pstwisted.language.directives import Party
from pstwisted.managers.mail import smtp
from pstwisted.managers.mail.smtp import SMTPManager
from pstwisted.monitor.message import Message
from pstwisted.monitor.traits import Reply

_MORE = re.compile(r"More([2-5](?:[0-9]{2}|xx))")


def reply_kind(message: Message) -> Reply:
    return Reply.INTERIM if _MORE.fullmatch(message.label) else smtp.reply_kind(message)


class LMTPManager(SMTPManager):
    protocol_name, usual_ports = "lmtp", (24,)
    verbs: ClassVar[dict[bytes, tuple[str, ...]]] = {
        **{verb: labels for verb, labels in SMTPManager.verbs.items() if "Helo" not in labels},
        b"LHLO": ("Lhlo", "Helo"),
    }
    _traits = replace(
        SMTPManager._traits,
        reply_kind=reply_kind,
        risk_of_local_clients="make it take mail from anyone",
    )

    #: The label of the command that awaits its reply.
    _command_label = ""
    _recipients = 0

    def lineReceived(self, line: bytes) -> None:
        super().lineReceived(line)
        reply, command = self._message_reader.delivered, self._command_label
        if reply is None or self.party == "client" or reply.farewell:
            return
        is_success = reply.label[1] == "2"
        if command in ("Content", "BdatLast"):
            self._recipients = max(self._recipients - 1, 0)
            if self._recipients:
                reply.labels = tuple(f"More{label[1:]}" for label in reply.labels)
        elif is_success and command in ("RcptTo", "MailFrom", "Rset", "Lhlo", "Helo", "StartTls"):
            self._recipients = self._recipients + 1 if command == "RcptTo" else 0

    def send(self, message: Message) -> None:
        self._command_label = message.label
        super().send(message)

    def encode(self, message: Message) -> bytes:
        if more := _MORE.fullmatch(message.label):
            message = Message(f"M{more[1]}", message.payload)
        is_hello = message.label in ("Helo", "Lhlo")
        data = super().encode(Message("Helo", message.payload) if is_hello else message)
        return b"LHLO" + data[4:] if is_hello else data

    @classmethod
    def sender_of(cls, label: str) -> Party | None:
        return "server" if _MORE.fullmatch(label) else super().sender_of(label)

    @classmethod
    def offers(cls, label: str) -> tuple[str, ...]:
        return (label, f"More{label[4]}xx") if _MORE.fullmatch(label) else super().offers(label)
