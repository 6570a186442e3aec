"""The members of a JSON or form body, as payloads beside the headers and the query."""

import zlib
from email.parser import BytesParser
from email.policy import HTTP
from typing import Any

from pstwisted.language.automaton import Branch
from pstwisted.managers.http.fields import add_query
from pstwisted.managers.json.text import decode
from pstwisted.monitor.message import Ambiguous, Body, Fields, FramingError

_FORM = b"application/x-www-form-urlencoded"


class WithBody(Fields):
    """The body is held and read only for a name that it could give, or give another value."""

    def __init__(self, body: Body | None, longest: int, is_request: bool) -> None:
        super().__init__()
        self._body, self._longest, self._is_request = body, longest, is_request
        self._is_read = False
        #: The names that headers gave.
        self.headers: dict[str, Any] = {}

    def outline(self) -> dict[str, Any]:
        """Headers and fields come and go between requests, so a draft requires none."""
        return {}

    def _header(self, name: str) -> bytes:
        value = self.headers.get(name, b"")
        return value.lower() if isinstance(value, bytes) else b""

    def needs_body(self, branch: Branch) -> bool:
        names = [name for name in branch.names if name not in self._fixed]
        if self._body is None or not names or getattr(self._body, "size", 1) == 0:
            return False
        if any(name not in self for name in names):
            return True
        kind = self._header("content_type")
        if not (self._is_request and (b"json" in kind or _FORM in kind)):
            return False
        is_large = getattr(self._body, "size", 0) > self._longest
        return not (is_large and all(name in self.headers for name in names))

    def values_for(self, branch: Branch, missing: object) -> list[Any]:
        body = self._body
        if body and body.raw is not None and not self._is_read and self.needs_body(branch):
            self._is_read = True
            try:
                self._add_members(self._decoded(body.content(body.raw)))
            except FramingError as error:
                unclear = Ambiguous(str(error))
                self.update(
                    {n: unclear for n in branch.names if n not in {*self._fixed, *self.headers}}
                )
        return super().values_for(branch, missing)

    def member(self, path: str) -> object:
        """Of a JSON body that is at hand. ``data.token`` is a member of a member."""
        assert self._body and self._body.raw is not None
        try:
            value = decode(self._decoded(self._body.content(self._body.raw)))
        except FramingError:
            return None
        for name in path.split("."):
            value = value.get(name) if isinstance(value, dict) else None
        return value

    def _decoded(self, content: bytes) -> bytes:
        coding = self._header("content_encoding")
        if coding in (b"", b"identity"):
            return content
        inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
        try:
            content = inflater.decompress(content, self._longest)
        except zlib.error:
            content = b""
        if coding not in (b"gzip", b"deflate") or not inflater.eof or inflater.unused_data:
            raise FramingError(
                "the body is not gzip or deflate, or is over --max-body when unpacked"
            )
        return content

    def _add_members(self, content: bytes) -> None:
        kind = self._header("content_type")
        if b"multipart/form-data" in kind:
            self._add_parts(content)
        elif _FORM in kind:
            add_query(self, content, "the body")
        # Many servers read JSON whatever the type says, and curl -d sends it as a form.
        if content.strip() and (b"json" in kind or content.lstrip()[:1] == b"{"):
            members = decode(content, "the body")
            if isinstance(members, dict):
                self.add_all({k: v for k, v in members.items() if k not in self._fixed}, "the body")

    def _add_parts(self, content: bytes) -> None:
        head = b"Content-Type: %s\r\n\r\n" % self.headers["content_type"]
        form: Any = BytesParser(policy=HTTP).parsebytes(head + content)
        for part in form.iter_parts():
            name = part.get_param("name", header="content-disposition")
            if part.defects or not isinstance(name, str) or part["content-transfer-encoding"]:
                raise FramingError("a part of the form has no plain name, or is encoded")
            self.add(name, part.get_payload(decode=True), "the body")
        if form.defects:
            raise FramingError("the body is not a whole multipart form")
