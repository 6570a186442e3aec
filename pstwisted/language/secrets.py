"""Telling credentials from other values: by a name, by their form, or by their place in a URL."""

import re
from functools import lru_cache
from urllib.parse import unquote

REDACTED = "[redacted]"

_PARTS = re.compile(
    "passw|passphrase|pwd|secret|token|credential|authorization|bearer|jwt|signature"
    "|(?:api|access|private|session)[_-]?key|sess(?:ion)?[_-]?id"
)
_WORDS = frozenset({"pass", "pw", "tok", "pin", "otp", "totp", "cookie", "auth", "sid", "sig"})
_USERINFO = re.compile(r"(?:(?<=//)|(?<=:/))[^/?#\s]*(?=@)")
_FIELD = re.compile(r"(?<=[?&;#])([\w.%-]+)=[^&;#\s]*")
_WEB_TOKEN = re.compile(r"(?<![\w-])eyJ[\w-]+\.[\w-]+\.[\w-]*")
_PATH = re.compile(r"""(?<![^\s"'<(=])(?:[A-Za-z]{1,20}://[^/\s]*)?/[^\s?#"']*""")
#: Part of a path's segment that is long enough to be a token.
_RUN = re.compile(r"(?:[\w~=+:-]|%(?:2B|3A|3D)){12,}", re.ASCII | re.IGNORECASE)
#: Telegram's bot tokens, and those whose issuers mark them with a prefix.
_MARKED = re.compile(
    r"(?:bot\d+:|\d+:AA|xox[a-z]-|gh[pousr]_|glpat-|[sr]k_(?:live|test)_)[\w-]{8,}", re.ASCII
)
#: What comes before a token in the URL of a webhook, or of a link in a mail.
_LEAD = re.compile(
    r"(?i:hook|token|secret|passw|reset|invit|verif|confirm|magic|unsubscribe|key/)"
    r"|/services/T\w+/B\w+/"
)
_HEX = re.compile(r"(?<![^\W_])[\da-fA-F]{4,}(?![^\W_])")
_WORD = re.compile(r"[A-Z]?(?=[a-z]{0,3}[aeiouy])[a-z]{3,}")
_CHANGE = re.compile(r"[a-z](?=[A-Z\d])|[A-Z](?=[a-z\d])|\d(?=[A-Za-z])")


def is_secret_name(name: str) -> bool:
    """Whether a payload's name says that it holds a credential."""
    return _is_secret(name[:200])


@lru_cache(maxsize=4096)
def _is_secret(name: str) -> bool:
    words = {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", name)}
    return bool(words & _WORDS or _PARTS.search(name.lower()))


def scrub(text: str) -> str:
    """The text without JSON Web Tokens, or a URL's login, tokens and fields with secret names."""
    if _MARKED.fullmatch(text):  # As the value of a route's variable.
        return REDACTED
    if "@" in text and "/" in text:
        text = _USERINFO.sub(REDACTED, text)
    if "=" in text:
        text = _FIELD.sub(lambda m: f"{m[1]}={REDACTED}" if is_secret_name(m[1]) else m[0], text)
    if "eyJ" in text:
        text = _WEB_TOKEN.sub(REDACTED, text)
    return _PATH.sub(_without_tokens, text) if "/" in text and _RUN.search(text) else text


def _without_tokens(url: re.Match[str]) -> str:
    text = url[0]
    start = text.index("/", text.index("//") + 2) if text[0] != "/" and text.count("/") > 2 else 0
    lead = _LEAD.search(text)

    def shown(run: re.Match[str]) -> str:
        is_led = lead is not None and lead.end() <= run.start()
        return REDACTED if run.start() > start and _is_token(unquote(run[0]), is_led) else run[0]

    return _RUN.sub(shown, text)


def _is_token(run: str, is_led: bool) -> bool:
    """A number, a hash or a UUID is an id, unless what leads up to it says otherwise."""
    if _MARKED.match(run):
        return True
    if len(run) < (16 if is_led else 20):
        return False
    if is_led and not re.search("[a-z]", run):
        return not re.fullmatch("[A-Z]+(?:[_-][A-Z]+)+", run)
    changes = len(_CHANGE.findall(run if is_led else _HEX.sub("", run)))
    in_words = sum(map(len, _WORD.findall(run))) / len(run)
    if is_led and (len(re.findall(r"\d", run)) >= 3 or re.fullmatch("[a-z]{24,}", run)):
        return True
    return changes >= (3 if is_led else 5) and in_words < 0.6
