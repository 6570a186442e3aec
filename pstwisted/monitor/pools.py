"""``--scope by:NAME``: naming a pool after the value of a payload."""

import hmac
from collections.abc import Mapping

from pstwisted.errors import printable
from pstwisted.language.automaton import Branch
from pstwisted.language.secrets import scrub
from pstwisted.language.sorts import to_wire
from pstwisted.monitor import payloads
from pstwisted.monitor.message import Ambiguous, Body, Fields, Message

#: What the login name that the mail managers offer may be called.
LOGIN_NAMES = ("user", "username", "login")
_LONGEST = 100


def payload_of(message: Message) -> object:
    return message.payload(message) if callable(message.payload) else message.payload


def value_in(message: Message, branch: Branch, name: str) -> object:
    """The value that the message gives the name, which its branch need not declare; or None."""
    if name in LOGIN_NAMES and message.login:
        return message.login.lower()
    if name in branch.names:
        value = payloads.select(branch, message)[branch.names.index(name)]
    else:
        payload = payload_of(message)
        if isinstance(payload, Fields):
            value = payload.value_of(name, None)
        else:
            value = payload.get(name) if isinstance(payload, Mapping) else None
    return (
        None
        if isinstance(value, Ambiguous | Body | payloads.Unknown) or value in (b"", "")
        else value
    )


def pool_of(name: str, value: object, is_secret: bool, key: bytes) -> str:
    """A credential, or a long value, is given as a hash that only the key's holder can make."""
    data = to_wire(value)
    text = data[: _LONGEST + 1].decode("utf-8", "surrogateescape")
    if is_secret or len(data) > _LONGEST or scrub(text) != text or payloads.holds_secret(value):
        return f"{name}#{hmac.new(key, data, 'sha256').hexdigest()[:20]}"
    return f"{name}={printable(text)}"
