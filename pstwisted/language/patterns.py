"""``matches``: Python's regular expressions, with a bound on the time that they take.

Python's parser reads the pattern, and it is written out again in a syntax that RE2 and the
``regex`` package share. Each character class becomes the list of characters that Python's own
engine gives it, so the meaning is Python's. RE2 matches in linear time. What it cannot express,
such as a lookahead or a backreference, goes to ``regex``, which backtracks and can be stopped.

A backreference that ignores case has no list of characters, and ``regex`` takes more letters for
the same than Python does. For such a pattern the text is tagged: see `_Tags`.
"""

import re
import sys
import time
import warnings
from functools import cache, lru_cache
from importlib import import_module
from typing import Any

import re2

#: A backtracking match may take so many seconds, and so many more for each character.
SECONDS, SECONDS_A_CHARACTER = 0.05, 1e-7

_parser, _compiler = map(
    import_module,
    ("re._parser", "re._compiler") if sys.version_info >= (3, 11) else ("sre_parse", "sre_compile"),
)
_RE2_REPEATS = 1000
_LONGEST_FROM_THE_WIRE = 1000
_DOTTED_I, _PRIVATE_USE = 0x130, 0xF0000
_LOOKS = {
    ("ASSERT", 1): "=",
    ("ASSERT", -1): "<=",
    ("ASSERT_NOT", 1): "!",
    ("ASSERT_NOT", -1): "<!",
}
_REPEATS = {"MAX_REPEAT": "", "MIN_REPEAT": "?", "POSSESSIVE_REPEAT": "+"}
_WORD = ("IN", ((_parser.CATEGORY, _parser.CATEGORY_WORD),))


class _NeedsBacktracking(Exception):
    """Its text names the part of the pattern that does."""


@cache
def _every_character(is_bytes: bool) -> str | bytes:
    return bytes(range(256)) if is_bytes else "".join(map(chr, range(sys.maxunicode + 1)))


@lru_cache(maxsize=1024)
def _members(kind: str, value: Any, flags: int, is_bytes: bool) -> tuple[tuple[int, int], ...]:
    """The ranges of characters that one item of a pattern matches."""
    if kind == "LITERAL" and not flags & re.IGNORECASE:
        return ((value, value),)
    state = _parser.State()
    state.flags = flags
    item = _parser.SubPattern(state, [(getattr(_parser, kind), value)])
    runs = _parser.SubPattern(state, [(_parser.MAX_REPEAT, (1, _parser.MAXREPEAT, item))])
    found = _compiler.compile(runs).finditer(_every_character(is_bytes))
    return tuple((run.start(), run.end() - 1) for run in found)


class _Tags:
    """Puts a second character, its tag, after each character of a text.

    Two cases of a letter get the same tag if Python lowers them to the same character. Only the
    dotted capital I is the same as ``I`` to Python and not to ``regex``, so it is written ``IA``,
    and the other two that lower to ``i`` have the tag ``a``.
    """

    def __init__(self, ascii_only: bool) -> None:
        self._ascii_only = ascii_only

    def add_to(self, text: str) -> str:
        return text.translate({ord(character): self._tagged(character) for character in set(text)})

    def _tagged(self, character: str) -> str:
        code = ord(character)
        lower = character if self._ascii_only and code > 127 else character.lower()[0]
        if lower == "i":
            return "IA" if code == _DOTTED_I else f"{character}a"
        return character + chr(_PRIVATE_USE + ord(lower) % 0x8000)


class _Writer:
    """Writes a parsed pattern for RE2 if ``linear``, and else for ``regex``."""

    def __init__(self, is_bytes: bool, linear: bool, deadline: float, tagged: bool = False) -> None:
        self._is_bytes, self._linear, self._deadline = is_bytes, linear, deadline
        self._tag = "[^A]" if tagged else ""
        #: For each backreference that ignores case, whether it does so in ASCII only.
        self.caseless: list[bool] = []
        #: RE2 knows the boundaries of words in ASCII only.
        self.ascii_only = False

    def sequence(self, items: Any, flags: int, last: bool = False) -> str:
        """``last`` says that nothing follows these items in the whole pattern."""
        return "".join(
            self._item(str(kind), value, flags, last and number == len(items))
            for number, (kind, value) in enumerate(items, 1)
        )

    def _item(self, kind: str, value: Any, flags: int, last: bool) -> str:
        if kind in ("LITERAL", "NOT_LITERAL", "ANY", "IN"):
            return self._characters(kind, tuple(value) if kind == "IN" else value, flags)
        if kind == "BRANCH":
            return f"(?:{'|'.join(self.sequence(each, flags, last) for each in value[1])})"
        if kind == "SUBPATTERN":
            group, added, removed, items = value
            kept = flags & ~(re.ASCII | re.UNICODE) if added & (re.ASCII | re.UNICODE) else flags
            inner = self.sequence(items, (kept | added) & ~removed, last)
            return f"({inner})" if group and not self._linear else f"(?:{inner})"
        if kind in _REPEATS:
            return self._repeat(_REPEATS[kind], value[0], value[1], self.sequence(value[2], flags))
        if kind == "AT":
            return self._anchor(str(value), flags, last)
        if self._linear:
            raise _NeedsBacktracking(
                "a backreference" if kind.startswith("GROUPREF") else "a lookaround or atomic group"
            )
        return self._backtracking(kind, value, flags)

    def _backtracking(self, kind: str, value: Any, flags: int) -> str:
        if kind == "GROUPREF":
            if flags & re.IGNORECASE and not self._is_bytes:
                self.caseless.append(bool(flags & re.ASCII))
            return rf"(?{'i' if flags & re.IGNORECASE else ''}:\g<{value}>)"
        if kind == "GROUPREF_EXISTS":
            yes, no = (self.sequence(items or (), flags) for items in value[1:])
            return f"(?({value[0]}){yes}|{no})"
        if kind == "ATOMIC_GROUP":
            return f"(?>{self.sequence(value, flags)})"
        if kind == "FAILURE":
            return "(?!)"
        return f"(?{_LOOKS[kind, value[0]]}{self.sequence(value[1], flags)})"

    def _characters(self, kind: str, value: Any, flags: int) -> str:
        if time.process_time() > self._deadline:
            raise TimeoutError("the pattern took too long to compile")
        form = r"\x{%x}" if self._linear else r"\x%02x" if self._is_bytes else r"\U%08x"
        ranges = _members(kind, value, flags, self._is_bytes)
        parts = (
            form % low if low == high else f"{form % low}-{form % high}" for low, high in ranges
        )
        if not ranges:
            return r"[^\s\S]" if self._linear else "(?!)"
        listed = f"[{''.join(parts)}]{self._tag}"
        has_dotted_i = self._tag and any(low <= _DOTTED_I <= high for low, high in ranges)
        return f"(?:{listed}|IA)" if has_dotted_i else listed

    def _repeat(self, manner: str, least: int, most: int, inner: str) -> str:
        endless = most == _parser.MAXREPEAT
        if not self._linear:
            return f"(?:{inner}){{{least},{'' if endless else most}}}{manner}"
        if manner == "+":
            raise _NeedsBacktracking("a possessive repeat")
        if (least if endless else most) > 100 * _RE2_REPEATS:
            raise _NeedsBacktracking("a very large repeat")

        def pieces(count: int, form: str) -> str:
            sizes = [_RE2_REPEATS] * (count // _RE2_REPEATS) + [count % _RE2_REPEATS]
            return "".join(f"(?:{inner}){form % size}" for size in sizes if size)

        return pieces(least, "{%d}") + (
            f"(?:{inner})*" if endless else pieces(most - least, "{0,%d}")
        )

    def _anchor(self, name: str, flags: int, last: bool) -> str:
        end = r"\z" if self._linear else r"\Z"
        if name in ("AT_BEGINNING", "AT_END") and flags & re.MULTILINE:
            start = rf"(?:\A|(?<=\n{self._tag}))" if self._tag else "(?m:^)"
            return start if name == "AT_BEGINNING" else "(?m:$)"
        if name.startswith("AT_BEGINNING"):
            return r"\A"
        if name == "AT_END_STRING" or (name == "AT_END" and last):
            return end
        if self._linear and name == "AT_BOUNDARY":
            self.ascii_only = not self._is_bytes
            return r"\b"
        if self._linear:
            raise _NeedsBacktracking("a $ before its end" if name == "AT_END" else r"\B")
        if name == "AT_END":
            return rf"(?=(?:\n{self._tag})?{end})"
        word = self._characters(*_WORD, flags & ~re.IGNORECASE)
        boundary = f"(?:(?<={word})(?!{word})|(?<!{word})(?={word}))"
        if name == "AT_BOUNDARY":
            return boundary
        return f"(?!{boundary})" + ("" if re.fullmatch(r"\B", "") else rf"(?!\A{end})")


class Pattern:
    """One that is not ``trusted`` was put together from payloads, so its compiling is bounded."""

    def __init__(self, source: str | bytes, trusted: bool) -> None:
        if not trusted and len(source) > _LONGEST_FROM_THE_WIRE:
            raise ValueError(
                f"a pattern from payloads has at most {_LONGEST_FROM_THE_WIRE} characters"
            )
        is_bytes = isinstance(source, bytes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            re.compile(source)
            tree = _parser.parse(source)
        _every_character(is_bytes)
        deadline = float("inf") if trusted else time.process_time() + 2 * SECONDS
        #: The part of it that needs backtracking, if any does.
        self.obstacle: str | None = None
        self._linear: Any = None
        self._tags: _Tags | None = None
        writer = _Writer(is_bytes, True, deadline)
        try:
            self._linear = _re2(writer.sequence(tree, tree.state.flags, last=True), is_bytes)
            self.obstacle = r"\b, on text beyond ASCII" if writer.ascii_only else None
        except _NeedsBacktracking as needs:
            self.obstacle = str(needs)
        if self.obstacle:
            import regex

            if not trusted and tree.getwidth()[0] > 100 * _RE2_REPEATS:
                raise ValueError("a pattern from payloads repeats too much")
            writer = _Writer(is_bytes, False, deadline)
            text = writer.sequence(tree, tree.state.flags)
            if writer.caseless:
                self._tags = _Tags(all(writer.caseless))
                text = _Writer(False, False, deadline, tagged=True).sequence(tree, tree.state.flags)
            self._backtracking: Any = regex.compile(text.encode() if is_bytes else text, regex.V0)

    def fullmatch(self, text: str | bytes) -> bool:
        if self._linear and (self.obstacle is None or text.isascii()):
            data = text if isinstance(text, bytes) else text.encode("utf-8", "surrogatepass")
            return self._linear.fullmatch(data) is not None
        seconds = SECONDS + SECONDS_A_CHARACTER * len(text)
        if self._tags and isinstance(text, str):
            text = self._tags.add_to(text)
        try:
            return self._backtracking.fullmatch(text, timeout=seconds) is not None
        except TimeoutError:
            raise TimeoutError(f"the pattern took more than {seconds:.2f} s") from None


def _re2(text: str, is_bytes: bool) -> Any:
    options = re2.Options()
    options.log_errors, options.never_capture, options.max_mem = False, True, 32 << 20
    if is_bytes:
        options.encoding = re2.Options.Encoding.LATIN1
    try:
        return re2.compile(text.encode(), options)
    except re2.error:
        raise _NeedsBacktracking("a very large repeat") from None


_written: dict[str | bytes, Pattern] = {}


def written_pattern(source: str | bytes) -> Pattern:
    """Compile a pattern that stands in a spec, and keep it for `matches`."""
    if source not in _written:
        _written[source] = Pattern(source, trusted=True)
    return _written[source]


@lru_cache(maxsize=32)
def _built_pattern(source: str | bytes) -> Pattern:
    is_written = isinstance(source, bytes) and source.decode(errors="replace") in _written
    return written_pattern(source) if is_written else Pattern(source, trusted=False)


def matches(text: str | bytes, source: str | bytes) -> bool:
    """Whether the pattern matches all of the text. A match that takes too long raises."""
    if not (isinstance(text, str | bytes) and type(text) is type(source)):
        raise TypeError("matches needs text")
    return (_written.get(source) or _built_pattern(source)).fullmatch(text)
