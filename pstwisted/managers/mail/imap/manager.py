"""IMAP: RFC 9051 and 3501, with IDLE, LITERAL+ (7888) and COMPRESS (4978). A tag is an id."""

import re
from functools import partial
from typing import Any, ClassVar

from pstwisted.language.automaton import State
from pstwisted.language.directives import Party
from pstwisted.language.sorts import to_wire
from pstwisted.managers.base import ConnectionManager
from pstwisted.managers.deflate import DeflateCarrier
from pstwisted.managers.line import one_line
from pstwisted.managers.mail.imap.arguments import arguments_in, as_argument
from pstwisted.managers.mail.imap.grammar import CommandGrammar, offers_in
from pstwisted.managers.mail.imap.literals import (
    LONGEST_NAME,
    MARKER,
    CommandLiterals,
    ResponseLiterals,
    line_fault,
)
from pstwisted.managers.mail.imap.tags import OpenCommands
from pstwisted.managers.mail.logins import Sasl
from pstwisted.managers.phrases import is_verb, reason_text, unknown_label
from pstwisted.monitor.limits import Ending
from pstwisted.monitor.message import (
    ANSWERS_NOTHING,
    ANY_NAMES,
    ASIDE,
    CHANGES_READER,
    FramingError,
    Message,
)
from pstwisted.monitor.traits import Reply, Traits
from pstwisted.transport.outlet import Outlet

_NAMES = """Capability Noop Logout StartTls Authenticate Login Enable Id Compress Select Examine
    Create Delete Rename Subscribe Unsubscribe List Lsub Namespace Status Append Idle Check Close
    Unselect Expunge Search Fetch Store Copy Move"""
_COMMANDS = {name.upper().encode(): name for name in _NAMES.split()}
_WITH_UID = ("Fetch", "Store", "Copy", "Move", "Search", "Expunge")
_ANSWERS = {b"OK": "Ok", b"NO": "No", b"BAD": "Bad"}
_ANSWER_LABELS = frozenset(_ANSWERS.values())
_STATUSES = frozenset({*_ANSWERS, b"BYE", b"PREAUTH"})
#: After these, the server's reply decides how the client's next bytes are read.
_HOLDING = frozenset({"Authenticate", "Idle", "StartTls", "Compress"})
#: Whether the client is logged in once one of these has succeeded.
_LOGS_IN = {b"LOGIN": True, b"AUTHENTICATE": True, b"UNAUTHENTICATE": False}
_COMMAND = re.compile(rb"([!#$&',-\[\]-z|-~]{1,200}) ([A-Za-z][\w.-]*)(?: (.*))?", re.DOTALL)
_RESPONSE = re.compile(rb"([!-~]+) (?:([0-9]+) )?([A-Za-z][\w.-]*) ?(.*)", re.DOTALL)
#: A start of a line on which nobody acts. Dovecot runs ``a CLOSE`` as soon as a space follows.
_INERT = {
    "client": re.compile(rb"[\r\n]*[^ \r\n]*(?: [A-Za-z]*)?"),
    "server": re.compile(rb"[^\n]*"),
}
_INSEPARABLE = "a command that must wait is compressed into one byte with the end of the one before"


def _is_deciding(answers: State) -> bool:
    """Whether what may follow depends on the answer."""
    is_read = any(answer.next.live.intersection(answer.names) for answer in answers.branches)
    return is_read or len({answer.next for answer in answers.branches}) > 1


def reply_kind(message: Message) -> Reply:
    return Reply.ACCEPTANCE if message.label == "Ok" else Reply.REFUSAL


class IMAPManager(ConnectionManager):
    protocol_name, usual_ports = "imap", (143,)
    #: A reply to SEARCH lists every match on one line.
    MAX_LENGTH = 4 * 1024 * 1024
    # RFC 9051, 5.4: a server waits at least thirty minutes. A client may IDLE for 29.
    idle_timeouts: ClassVar[dict[str, float]] = {"client": 1860, "server": 1860}
    _traits = Traits(
        reply_kind=reply_kind,
        answer_labels=_ANSWER_LABELS,
        has_logins=True,
        has_any_name=False,
        risk_of_local_clients="make it allow logins in plain text",
    )

    #: The stream that the party compresses, once it does.
    _deflate: DeflateCarrier | None
    #: Of the client: the holding command that is in flight, and whether it has been told to go on.
    _holding: Message | None
    _continued: bool
    _sasl = Sasl()
    #: The server has answered IDLE before DONE, so a DONE that crossed the answer may still come.
    _may_be_done = False
    _open: OpenCommands
    #: The tag of its latest command, and that command's id and labels.
    _tag = b"*"
    _id: object = None
    _labels: tuple[str, ...] = ()
    #: The tag of the earlier command for whose answer the next one waits.
    _awaited_tag: bytes | None
    #: The line of a LOGIN whose name is on its way.
    _login_line = b""
    #: The tag of its latest command that logs in or out.
    _login_tag = b""
    _is_logged_in = False
    #: Of the server: the ids of commands whose answers may quote a credential.
    _logins: tuple[object, ...]
    _has_greeted = False
    #: The extensions that it has offered.
    _offers: frozenset[bytes] = frozenset()
    #: Its ``+`` that has not gone on. Under ``observe`` it may be read before its command.
    _prompt: Message | None = None
    #: Its latest compressed message has not gone on.
    _is_unsent = False
    #: In translation: how many commands it has been sent.
    _commands = 0

    def __new__(cls, *arguments: Any, **keywords: Any) -> "IMAPManager":
        self = super().__new__(cls)
        self._open, self._continued, self._logins = OpenCommands(), False, ()
        self._deflate = self._holding = self._awaited_tag = None
        return self

    def lineReceived(self, line: bytes) -> None:
        if self.party == "server":
            self._is_unsent = self._deflate is not None
            self._response(line)
        elif self._continued and self._holding:
            self._continued, self._message_reader.on_hold = False, True
            if self._holding.label == "Authenticate":
                data = self.deliver("AuthData", lambda _: (line,), secret=True)
                data.fault, data.login = line_fault(line), self._sasl.data(line)
            elif line.upper() == b"DONE":
                self.deliver("Done")
            else:
                raise FramingError("only DONE ends IDLE")
        elif line:
            if len(line) == 4 and line.upper() == b"DONE":
                self.deliver("Done")._control = ASIDE if self._may_be_done else None
            else:
                self._command(line)
            self._may_be_done = False

    def rawDataReceived(self, data: bytes) -> None:
        """This is a LOGIN's name. It is put back, to go on as the literal that it is."""
        line, self._login_line = self._login_line, b""
        self.setLineMode(data)
        self._command(line, login=data)

    def _end_idle(self) -> None:
        """A spec has IDLE's answer follow DONE, so an empty one stands in for the client's."""
        reader = self._message_reader
        if self._continued and not reader.peek(6).upper().startswith((b"DONE\r\n", b"DONE\n")):
            self._continued, reader.on_hold, self._may_be_done = False, True, True
            reader.unjudged.append(done := Message("Done"))
            done.raw = b""

    def _command(self, line: bytes, login: bytes | None = None) -> None:
        parts = _COMMAND.fullmatch(line)
        if parts is None:
            raise FramingError("a command is a tag, a space and a word")
        tag, verb, text = parts.groups(b"")
        if name := _COMMANDS.get(verb := verb.upper(), ""):
            labels: tuple[str, ...] = (name,)
        elif verb == b"UID":
            verb, _, text = text.partition(b" ")
            name = verb.decode("latin-1").capitalize()
            labels = (f"Uid{name}", name) if name in _WITH_UID else self._extension(f"Uid{name}")
            verb = b"UID " + verb[:40].upper()
        else:
            labels, verb = self._extension(verb.decode().capitalize()), verb[:40]
        id = self._open.next_id(tag, verb) if tag in self._open.by_tag else tag
        if id is None:
            self._wait_for(tag)
            return
        body = name_marker = None
        if line.endswith(b"}"):
            # What a server takes for a literal depends on whether the client is logged in.
            if line.endswith(b"+}") and self._login_tag in self._open.by_tag:
                self._wait_for(self._login_tag)
                return
            if verb == b"LOGIN" and login is None:
                name_marker = MARKER.fullmatch(text.lstrip(b" "))
            if name_marker and name_marker[2] and int(name_marker[1]):
                self._login_line = line
                self._message_reader.expect(min(int(name_marker[1]), LONGEST_NAME))
                return
            body = self._literals(line) if MARKER.search(line) else None
        secret = labels[-1] == "Other" or name in {"Login", "Authenticate"}
        message = self.deliver(
            labels, lambda _: arguments_in(text), body=body, secret=secret, id=id, answers=False
        )
        message.fault, message._given = line_fault(line), ANY_NAMES
        self._tag, self._id, self._labels = tag, message.id, labels
        if verb in _LOGS_IN:
            self._login_tag = tag
        if name == "Authenticate":
            self._sasl = Sasl()
            message.login = self._sasl.start(text.split())
        elif name == "Login":
            user = next(iter(arguments_in(text)), None)
            message.login = user if isinstance(user, bytes) else login
            if body and name_marker:
                body.on_first = partial(self._open.name_login, message.id)
        elif name == "Compress" and text.strip(b' "').upper() != b"DEFLATE":
            message.fault = "of all compressions, only DEFLATE can be checked"
        self._open.add(tag, verb, message, self.limits.max_pending)
        if labels[0] in _HOLDING:
            self._holding, self._message_reader.on_hold = message, True
            if body:
                message.fault = "this command takes no literal"

    def _literals(self, line: bytes) -> CommandLiterals:
        offers: frozenset[bytes] = getattr(self.peer, "_offers", frozenset())
        body = CommandLiterals(line, CommandGrammar(offers, self._is_logged_in), self._is_command)
        if body.awaits_go_ahead and (prompt := getattr(self.peer, "_prompt", None)):
            prompt._control = ASIDE
        return body

    def _wait_for(self, tag: bytes) -> None:
        """Put the line back, and read nothing until the commands with that tag are answered."""
        if self._is_behind():
            raise FramingError(_INSEPARABLE)
        self._awaited_tag = tag
        self._message_reader.read_again_later()

    def _forget(self, id: object, has_succeeded: bool) -> None:
        """The command with that id has been answered."""
        verb = self._open.remove(id)
        if verb in _LOGS_IN and has_succeeded:
            self._is_logged_in = _LOGS_IN[verb]
        if self._awaited_tag and self._awaited_tag not in self._open.by_tag:
            self._awaited_tag, self._message_reader.on_hold = None, False

    def _start_deflate(self) -> None:
        inert = _INERT[self.party]
        self._deflate = DeflateCarrier(lambda start: bool(inert.fullmatch(start)), self._stall)
        self._message_reader.enter(self._deflate)

    def _is_behind(self) -> bool:
        """Whether the server lacks the end of a command until the next one has passed."""
        is_observed = type(self.peer._outlet) is Outlet
        return bool(self._deflate and self._deflate.is_behind and not is_observed)

    def _stall(self) -> str | None:
        """The fault, if the next command, without which this one cannot go on, must wait for it."""
        reader = self._message_reader
        if self.party == "server" or not self._is_behind():
            return None
        branches = filter(None, (state.branch_for(self._labels) for state in self.spec.states))
        if reader.body:
            return _INSEPARABLE if reader.body.awaits_go_ahead else None
        return (
            _INSEPARABLE if reader.on_hold or any(_is_deciding(b.next) for b in branches) else None
        )

    def _extension(self, name: str) -> tuple[str, ...]:
        is_known = name in self.spec.labels and self.sender_of(name) is None
        return (name, "Other") if is_known else ("Other",)

    def _is_command(self, verb: bytes) -> bool:
        name = verb.decode().capitalize()
        return verb.upper() in _COMMANDS or name == "Uid" or len(self._extension(name)) > 1

    def _response(self, line: bytes) -> None:
        if not line:
            self.deliver("Blank")._control = ASIDE
            return
        if line[:1] == b"+":
            waiting = self.peer._message_reader.body
            is_go_ahead = isinstance(waiting, CommandLiterals) and waiting.awaits_go_ahead
            self._prompt = self.deliver("Continue", lambda _: (line[2:],), secret=True)
            self._prompt._control = ASIDE if is_go_ahead else None
            return
        parts = _RESPONSE.match(line)
        tag, number, word, text = parts.groups() if parts else (b"",) * 4
        word = word.upper()
        if not (word in _ANSWERS or tag == b"*"):
            raise FramingError("a response starts with *, with +, or with a tag and OK, NO or BAD")
        if text[:12].upper() == b"[CAPABILITY " and word in _STATUSES:
            self._offers = offers_in(text[12:].partition(b"]")[0])
        if tag != b"*":
            self._answer(tag, word, text)
            return
        if word == b"CAPABILITY":
            self._offers = offers_in(text)
        elif word == b"ENABLED":
            self._offers |= offers_in(text) & {b"UTF8"}
        elif word == b"PREAUTH" and isinstance(self.peer, IMAPManager):
            self.peer._is_logged_in = True
        name = word.decode().capitalize()[:40]
        if not self._has_greeted and word in (b"OK", b"PREAUTH"):
            labels: tuple[str, ...] = ("Greeting" if word == b"OK" else "PreAuth",)
        else:
            named = "Bye" if word == b"BYE" else f"Untagged{name}"
            labels = (
                (named, "Untagged")
                if named in self.spec.labels or name.isalpha()
                else ("Untagged",)
            )
        self._has_greeted = True
        marker = None if word in _STATUSES or line[-1:] != b"}" else MARKER.search(line[-32:])
        body = ResponseLiterals(int(marker[1])) if marker else None
        values = (number, text) if number else (text,)
        # Mail is in these, and a BAD may quote a password.
        self.deliver(labels, lambda _: values, body=body, secret=word in (b"FETCH", b"BAD"))

    def _answer(self, tag: bytes, word: bytes, text: bytes) -> None:
        """Deliver a tagged response, as the answer to the oldest command with that tag."""
        answer = self.deliver(_ANSWERS[word], lambda _: (text,), id=tag, answers=True)
        client, verb = self.peer, b""
        if isinstance(client, IMAPManager):
            if commands := client._open.by_tag.get(tag):
                answer.id, verb, answer.login, _ = commands[0]
            elif tag.upper() == b"DONE":  # To the server, a stray DONE is a tag.
                answer._news = ANSWERS_NOTHING
            else:  # Under ``observe``, the command may not have been read yet.
                unread = rb"(?im)^%s (COMPRESS) " % re.escape(tag)
                found = re.search(unread, client.peek(self.limits.max_message))
                verb = found[1].upper() if found else b""
            if verb in {b"IDLE", b"STARTTLS", b"COMPRESS"}:
                self._change_reading(answer, verb, client)
        answer.secret, answer._given = answer.id in self._logins, ANY_NAMES

    def _change_reading(self, answer: Message, verb: bytes, client: "IMAPManager") -> None:
        """See to an answer that decides how the bytes after it are read."""
        if verb == b"IDLE":
            client._end_idle()
            answer._control = CHANGES_READER
        elif verb == b"STARTTLS" and answer.label == "Ok":
            answer.switch = "tls"
        elif verb == b"COMPRESS" and answer.label == "Ok":
            if self._deflate:
                raise FramingError("it accepts COMPRESS a second time")
            if type(client).encode is type(self).encode:
                self._start_deflate()
                answer._control = CHANGES_READER
            else:
                answer.switch = "upgrade"

    def send(self, message: Message) -> None:
        write, raw = self._outlet.write, message.raw
        write(self.encode(message) if raw is None else raw)
        if self.party == "server":
            if message.secret and message.id is not None:
                self._logins = (message.id, *self._logins[:7])
            return
        server = self.peer
        if isinstance(server, IMAPManager):
            server._prompt, server._is_unsent = None, False
        reader, label = self._message_reader, message.labels[0]
        literals = reader.body if type(reader.body) is CommandLiterals else None
        if label in _ANSWER_LABELS:
            id, holding = self._id if message.id is None else message.id, self._holding
            self._forget(id, label == "Ok")
            if holding and message.id in (holding.id, None):
                self._holding, reader.on_hold, self._continued = None, False, False
                if self._may_be_done:  # The spec has taken the answer without a Done.
                    reader.unjudged.clear()
                is_compressing = holding.label == "Compress" and getattr(server, "_deflate", None)
                if is_compressing and not self._deflate:
                    self._start_deflate()
            if literals and literals.awaits_go_ahead and id == self._id:
                literals.finished, reader.body = True, None
        elif label == "Continue":
            if message._control is ASIDE and literals:
                literals.awaits_go_ahead = reader.needs_bytes = False
            elif self._holding:
                self._continued, reader.on_hold = True, False

    def refusal(self, message: Message, reason: str) -> bytes | None:
        if self._deflate:  # What follows in a deflate stream may refer to any byte of it.
            return None
        if message.label == "Done" and not self._holding:
            return one_line("* BAD Not allowed now")
        if message.id is None:  # The server is waiting for it.
            return None
        self._forget(message.id, has_succeeded=False)
        reader = self._message_reader
        if self._holding is message:
            self._holding, reader.on_hold = None, False
        if isinstance(literals := reader.body, CommandLiterals):
            literals.is_refused = True
            reader.body = None if literals.awaits_go_ahead else literals
        if reason == "label":
            return one_line(self._tag, "BAD", message.advice or "Not allowed now")
        return one_line(self._tag, "NO [CANNOT]", message.advice or "Refused by policy")

    def _spelt(self, label: str) -> str:
        return re.sub("^UID", "UID ", label.upper())

    def farewell(self, ending: Ending) -> bytes | None:
        if self.party == "server":
            return None
        words = one_line("* BYE", reason_text(ending))
        if self._deflate and isinstance(server := self.peer, IMAPManager) and server._deflate:
            return None if server._is_unsent else server._deflate.last_words(words)
        return words

    def holds_body(self) -> bool:
        return b"+}" in self.peek(self.limits.max_message)

    def encode(self, message: Message) -> bytes:
        label, values = message.label, [to_wire(value) for value in message.payload.values()]
        tag = None if message.id is None else to_wire(message.id).partition(b" ")[0]
        if self.party == "client":
            if label in _ANSWER_LABELS:
                return one_line(tag or self._tag, label.upper(), *(values or [b"done"]))
            words = {"Continue": "+", "Greeting": "* OK", "Untagged": "* OK"}.get(label)
            if words is None and values and values[0].isdigit():
                words = f"* {values.pop(0).decode()} {label.removeprefix('Untagged').upper()}"
            words = words or f"* {label.removeprefix('Untagged').upper()}"
            return one_line(words, *(values or [b"ready"]))
        if label in ("Done", "AuthData"):
            return one_line(*values) if label == "AuthData" else b"DONE\r\n"
        self._commands += 1
        verb = {"Other": "XUNKNOWN"}.get(label) or re.sub("^UID", "UID ", label.upper())
        return one_line(tag or f"m{self._commands}", verb, *map(as_argument, values))

    @classmethod
    def sender_of(cls, label: str) -> Party | None:
        if label in (*_ANSWER_LABELS, "Continue", "Greeting", "PreAuth", "Bye"):
            return "server"
        if label.startswith("Untagged"):
            return "server"
        is_command = label.removeprefix("Uid") in _COMMANDS.values()
        return "client" if is_command or label in ("Done", "AuthData") else None

    @classmethod
    def why_not_offered(cls, label: str, party: Party) -> str | None:
        sender, is_command = cls.sender_of(label), is_verb(label.removeprefix("Uid"))
        if sender == party or (sender is None and party == "client" and is_command):
            return None
        return (
            f"only the {sender} sends it"
            if sender
            else unknown_label(label, party, _COMMANDS.values())
        )

    @classmethod
    def offers(cls, label: str) -> tuple[str, ...]:
        if label.startswith("Uid") and label[3:] in _WITH_UID:
            return (label, label[3:])
        return (label, "Untagged") if label == "Bye" or label.startswith("Untagged") else (label,)
