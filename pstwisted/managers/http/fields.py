"""Headers and query fields as payloads. A name that could have two values is `Ambiguous`."""

import re
from collections.abc import Iterable
from urllib.parse import unquote_to_bytes

from pstwisted.managers.http.head import Head
from pstwisted.managers.http.target import Target
from pstwisted.monitor.message import Ambiguous, Fields


def _unescape(text: bytes) -> bytes:
    return unquote_to_bytes(text.replace(b"+", b" "))


def _text(name: bytes) -> str:
    return _unescape(name).decode("utf-8", "surrogateescape")


def _pairs(query: bytes) -> Iterable[tuple[bytes, bytes]]:
    return (field.partition(b"=")[::2] for field in query.split(b"&") if field)


def add_headers(fields: Fields, head: Head) -> None:
    for name, value in head.fields():
        key = name.decode().replace("-", "_")
        given: object = value.lower() if key == "host" else value
        if b"_" in name:
            given = Ambiguous(f"some servers drop the header {key}, for its underscore")
        fields.add(key, given, f"the {name.decode()} header")


def add_query(fields: Fields, query: bytes, origin: str = "the query") -> None:
    for name, value in _pairs(query):
        key = _text(name)
        given: object = _unescape(value)
        if re.search(rb"%[3-7]", name) and key.isidentifier():
            given = Ambiguous("some servers do not unescape the name of a field")
        fields.add(key, given, origin)
        # PHP reads a.b and a[] as a_b and a.
        if (alias := re.sub(r"[ .]", "_", key.partition("[")[0].lstrip())) != key:
            fields.add_rival(alias, given, origin)
        # Some servers also split a query at semicolons.
        for later, rival in _pairs((name + b"=" + value).partition(b";")[2].replace(b";", b"&")):
            fields.add_rival(_text(later), _unescape(rival), f"{origin}, after a semicolon")


def add_target(fields: Fields, target: Target) -> None:
    if target.authority is not None:
        fields.add("host", target.authority.rpartition(b"@")[2].lower(), "the target")
    query, fragment, _ = target.query.partition(b"#")
    if fragment or b"#" in target.path:
        # Some servers end the target at a #, and others do not.
        whole, cut = Fields(), Fields()
        add_query(whole, target.query)
        add_query(cut, b"" if b"#" in target.path else query)
        for name, value in whole.items():
            if cut.get(name) != value:
                fields.add(name, Ambiguous("servers differ in how they read a #"), "the query")
    add_query(fields, query)
