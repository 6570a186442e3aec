"""The token that guards the page and its API. It is never shown, and never passed to a child."""

import hmac
import os
from hashlib import sha256

from pstwisted.errors import InputError

VARIABLE = "PSTMONITOR_WEB_TOKEN"
KEY = "web-token"

_LONGEST = 1000


class Token:
    """Its ``repr`` does not have the text."""

    def __init__(self, text: object) -> None:
        if not isinstance(text, str):
            raise ValueError("give the token as text in quotes")
        if not (text := text.strip()):
            raise ValueError("the token is empty; give one, or leave this out")
        if len(text) > _LONGEST or not text.isprintable():
            raise ValueError(f"a token is one line of at most {_LONGEST:,} printable characters")
        self.secret = text.encode()

    def matches(self, given: bytes) -> bool:
        """The time that this takes depends on neither the token nor its length."""
        return hmac.compare_digest(sha256(given).digest(), sha256(self.secret).digest())


def from_environment() -> Token | None:
    try:
        return Token(os.environ[VARIABLE]) if VARIABLE in os.environ else None
    except ValueError as error:
        raise InputError(f"{VARIABLE}: {error}") from None


def environment_without_token() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name != VARIABLE}
