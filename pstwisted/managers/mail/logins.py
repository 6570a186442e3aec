"""The login name in a SASL exchange. Nothing else of the exchange is kept."""

import re
from base64 import b64decode
from binascii import Error

#: For each mechanism, where the name stands in the client's first data.
_NAME_IN = {
    b"PLAIN": re.compile(rb"[^\0]*\0([^\0]+)\0"),
    b"LOGIN": re.compile(rb"([^\0]+)"),
    b"CRAM-MD5": re.compile(rb"(.+) \w+\Z"),
    b"XOAUTH2": re.compile(rb"user=([^\x01]+)"),
    b"OAUTHBEARER": re.compile(rb"[^,]*,a=([^,]+)"),
    b"SCRAM": re.compile(rb"[^,]*,[^,]*,n=([^,]+)"),
}


class Sasl:
    """One client's exchanges, one after another."""

    _pattern: re.Pattern[bytes] | None = None

    def start(self, arguments: list[bytes]) -> bytes | None:
        """``arguments`` are the mechanism and any initial response."""
        mechanism = arguments[0].upper() if arguments else b""
        self._pattern = _NAME_IN.get(b"SCRAM" if mechanism.startswith(b"SCRAM-") else mechanism)
        return self.data(arguments[1]) if len(arguments) > 1 else None

    def data(self, line: bytes) -> bytes | None:
        pattern, self._pattern = self._pattern, None
        try:
            found = pattern and pattern.match(b64decode(line[:8000] + b"=="))
        except Error:
            return None
        return found[1] if found else None
