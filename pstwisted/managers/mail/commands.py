"""What SMTP and POP3 share: verbs, SASL exchanges, and keeping their credentials unwritten."""

import re
from typing import ClassVar

from pstwisted.language.directives import Party
from pstwisted.managers.base import ConnectionManager
from pstwisted.managers.line import hidden_break
from pstwisted.managers.mail.logins import Sasl
from pstwisted.managers.phrases import is_verb, unknown_label
from pstwisted.monitor.message import ANY_NAMES, Message, Payload
from pstwisted.monitor.traits import Traits

#: Postfix drops a backslash, and it and others read only so much of a line.
_DISGUISED = re.compile(rb"\s*\S*?\\|\s{500}")

#: What SMTP and POP3 have in common.
COMMAND_TRAITS = Traits(
    greets=True,
    has_logins=True,
    has_any_name=False,
    risk_of_local_clients="make it allow logins in plain text",
)


def whole_line(message: Message) -> Payload:
    return (message.first_line(),)


class CommandManager(ConnectionManager):
    #: The labels of each verb, which is in upper case.
    verbs: ClassVar[dict[bytes, tuple[str, ...]]]
    #: The labels of commands whose arguments are credentials.
    credentials: ClassVar[frozenset[str]]

    #: The server has asked for a line of SASL data.
    challenged = False
    #: The last command held credentials, so what follows may too.
    after_credentials = False
    _sasl: Sasl | None = None

    @classmethod
    def offers(cls, label: str) -> tuple[str, ...]:
        return next((labels for labels in cls.verbs.values() if labels[0] == label), (label,))

    @classmethod
    def sender_of(cls, label: str) -> Party | None:
        known = label == "AuthData" or any(label in labels for labels in cls.verbs.values())
        return "client" if known else None

    @classmethod
    def why_not_offered(cls, label: str, party: Party) -> str | None:
        sender = cls.sender_of(label)
        if sender == party or (sender is None and party == "client" and is_verb(label)):
            return None
        known = (known for labels in cls.verbs.values() for known in labels)
        return f"only the {sender} sends it" if sender else unknown_label(label, party, known)

    def command(self, line: bytes) -> Message:
        """Deliver a line from the client. Its payloads are its arguments."""
        message = self._command_message(line)
        message.fault, message._given = hidden_break(line) if 13 in line else None, ANY_NAMES
        if 0 in line:
            message.fault = "it holds a NUL, at which some servers stop reading"
        elif message.labels[-1] == "Other" and _DISGUISED.match(line):
            message.fault = "some servers would drop part of its first word, and find a command"
        return message

    def _command_message(self, line: bytes) -> Message:
        if self.challenged:
            self.challenged, self.after_credentials = False, True
            message = self.deliver("AuthData", whole_line, secret=True)
            message.login = self._sasl.data(line) if self._sasl else None
            return message
        verb, *arguments = line.split() or [b""]
        labels = self.verbs.get(verb.upper())
        if labels:
            self.after_credentials = labels[0] in self.credentials
            message = self.deliver(labels, lambda _: arguments, secret=self.after_credentials)
            if labels[0] == "Auth":
                self._sasl = Sasl()
                message.login = self._sasl.start(arguments)
            elif labels[0] in ("User", "Apop") and arguments:
                message.login = arguments[0]
            return message
        # A client that does not wait for the challenge sends its password as an unknown command.
        # So does one that runs the verb into its argument.
        self.after_credentials |= verb.upper().startswith(
            tuple(c.upper().encode() for c in self.credentials)
        )
        named = verb.decode("latin-1").capitalize()
        extension = named in self.spec.labels and self.sender_of(named) is None
        labels = (named, "Other") if extension else ("Other",)
        return self.deliver(labels, whole_line, secret=self.after_credentials)
