"""Which of a capture's connections speak the protocol. The others are skipped, and counted.

A connection to one of the protocol's usual ports does. So does one that opens as the protocol does,
and from then on every connection to the same port, whatever it sends. One with no handshake in the
capture is taken only if it opens as a whole conversation would.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain

from pstwisted.language.directives import Party
from pstwisted.managers.registry import PROTOCOLS, ManagerClass
from pstwisted.monitor.limits import Limits
from pstwisted.monitor.message import FramingError
from pstwisted.monitor.policy import Policy
from pstwisted.traffic.capture.flows import OVER, Flow, Missing, Omissions, Piece
from pstwisted.traffic.capture.hosts import is_named
from pstwisted.traffic.capture.streams import NO_HANDSHAKE, ONE_SIDED
from pstwisted.transport.addresses import show_address
from pstwisted.transport.proxyheader import parse_header

OTHER_TRAFFIC = "of other traffic"

#: A protocol, how its client begins, and how its server does. None is anything.
_OPENINGS = [
    (name, client and re.compile(client), server and re.compile(server))
    for name, client, server in (
        ("TLS", rb"\x16\x03[\0-\x04]", None),
        ("SSH", None, rb"SSH-"),
        ("HTTP/2", rb"PRI \* HTTP/2", None),
        ("http", rb"[A-Za-z-]+ \S+ HTTP/1\.", None),
        ("http", None, rb"HTTP/1\.[01] \d{3}"),
        ("lmtp", rb"(?i)LHLO ", rb"220"),
        ("smtp", rb"(?i)(EHLO|HELO) ", rb"220"),
        ("lmtp", None, rb"220.*LMTP"),
        ("smtp", None, rb"220.*SMTP"),
        ("pop3", rb"(?i)(USER|CAPA|APOP|AUTH|STLS|QUIT)\s", rb"\+OK"),
        ("imap", None, rb"\* (OK|PREAUTH) "),
        ("jsonrpc", rb'(?si)\s*([\[{]|content-).*"jsonrpc"', None),
        ("jsonl", rb"\s*\{", None),
    )
]
#: Protocols that can be told by how they open. Any text can be ``line``.
_TELLING = {name for name, _, _ in _OPENINGS}
_USUAL = {port: name for name, manager in PROTOCOLS.items() for port in manager.usual_ports}
_BINARY = re.compile(rb"[\0-\x08\x0e-\x1f]")
#: So much of each party's bytes is an opening.
_OPENING = 4096
#: Bounds on what is kept of connections that may yet turn out to be wanted.
_MOST_KEPT, _MOST_KEPT_PIECES, _MOST_KEPT_FLOWS = 32 * 1024 * 1024, 100_000, 2000


@dataclass(slots=True)
class _Opening:
    pieces: list[Piece] = field(default_factory=list)
    sent: dict[Party, bytes] = field(default_factory=lambda: {"client": b"", "server": b""})
    size: int = 0
    is_over: bool = False

    def add(self, piece: Piece) -> bool:
        """The result says whether it adds to what can be told from the opening."""
        self.pieces.append(piece)
        content, before = piece.content, self.sent[piece.party]
        self.is_over |= content is OVER
        if not isinstance(content, bytes):
            return self.is_over
        self.size += len(content)
        self.sent[piece.party] = before + content[: _OPENING - len(before)]
        return len(before) < _OPENING and len(self.pieces) < 50

    def protocol(self) -> str | None:
        for name, *patterns in _OPENINGS:
            pairs = zip(patterns, self.sent.values(), strict=True)
            if all(not pattern or pattern.match(sent) for pattern, sent in pairs):
                return name
        return None


def usual_ports() -> frozenset[int]:
    return frozenset(_USUAL)


def survey(pieces: Iterator[Piece]) -> tuple[Counter[tuple[str, int]], Iterator[Piece]]:
    """The first connections by protocol and port; and all the pieces, as if none had been read."""
    seen, size = [], 0
    openings: dict[Flow, _Opening] = {}
    for piece in pieces:
        seen.append(piece)
        openings.setdefault(piece.flow, _Opening()).add(piece)
        size += len(piece.content) if isinstance(piece.content, bytes) else 0
        if size > _MOST_KEPT or len(seen) > _MOST_KEPT_PIECES:
            break
    found: Counter[tuple[str, int]] = Counter()
    for flow, opening in openings.items():
        if text := b"".join(opening.sent.values()):
            unknown = "binary" if _BINARY.search(text) else "line"
            found[opening.protocol() or _USUAL.get(flow.port, unknown), flow.port] += 1
    return found, chain(seen, pieces)


def without_proxy_headers(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """Take a PROXY header off each connection that starts with one, and believe it."""
    begun: set[Flow] = set()
    for piece in pieces:
        flow, content = piece.flow, piece.content
        if content is OVER:
            begun.discard(flow)
        elif flow not in begun and piece.party == "client" and isinstance(content, bytes):
            begun.add(flow)
            try:
                header = parse_header(content)
            except FramingError:
                header = None
            if header:
                flow.client = show_address(header.source) if header.source else flow.client
                piece = piece._replace(content=content[header.size :])
        if piece.content:
            yield piece


class Selection:
    def __init__(
        self,
        manager: ManagerClass,
        policy: Policy,
        omissions: Omissions,
        ports: Iterable[int] = (),
        host: str | None = None,
        takes_all: bool = False,
    ) -> None:
        """With ``ports``, only those are taken. With ``takes_all``, all are of the protocol."""
        manager = PROTOCOLS["http"] if policy.is_over_http else manager
        self._manager, self._omissions, self._host = manager, omissions, host
        self._spec = policy.spec
        self._opener = (
            "server"
            if manager._traits.greets
            else "client"
            if policy.is_over_http
            else policy.spec.entry.sender(policy.role) or "client"
        )
        self._is_told, self._takes_all = bool(ports), takes_all
        #: The servers' ports, as far as they are known.
        self.ports = set(ports or manager.usual_ports)
        #: The connections that were taken, by the server's host.
        self.hosts: Counter[str] = Counter()
        #: Whether a connection was skipped in which HTTP may carry the protocol.
        self.lacks_over = False
        self._taken: set[Flow] = set()
        self._kept: dict[Flow, _Opening] = {}
        self._kept_size = 0

    def pieces(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        taken = self._taken
        for piece in pieces:
            if piece.flow in taken:
                if piece.content is OVER:
                    taken.remove(piece.flow)
                yield piece
            elif piece.flow.is_wanted:
                yield from self._consider(piece)
        # Where only the spec can tell, the one server in a capture is meant even if nothing fits.
        ports = {flow.port for flow, opening in self._kept.items() if opening.size}
        if len(ports) == 1 and not self.hosts and self._manager.protocol_name not in _TELLING:
            yield from self._take_port(ports.pop())
        for flow in list(self._kept):
            self._skip(flow)

    def _consider(self, piece: Piece) -> list[Piece]:
        flow = piece.flow
        opening = self._kept.setdefault(flow, _Opening())
        self._kept_size -= opening.size
        is_news = opening.add(piece)
        self._kept_size += opening.size
        is_other_host = not is_named(self._host, flow.host, flow.port)
        if is_other_host or (self._is_told and flow.port not in self.ports):
            self._skip(flow)
        elif flow.is_doubtful:
            return self._consider_joined(flow, opening)
        elif flow.port in self.ports or self._takes_all:
            return self._take([flow])
        elif is_news and self._fits(opening):
            return self._take_port(flow.port)
        elif (is_news and opening.protocol()) or len(opening.pieces) > _MOST_KEPT_PIECES // 100:
            is_json = self._manager.protocol_name in ("jsonrpc", "jsonl")
            self.lacks_over |= is_json and opening.protocol() == "http"
            self._skip(flow)
        self._make_room()
        return []

    def _make_room(self) -> None:
        while self._kept_size > _MOST_KEPT or len(self._kept) > _MOST_KEPT_FLOWS:
            self._skip(next(iter(self._kept)))

    def _consider_joined(self, flow: Flow, opening: _Opening) -> list[Piece]:
        last, is_heard = opening.pieces[-1], all(opening.sent.values())
        if isinstance(last.content, Missing):
            self._skip(flow, NO_HANDSHAKE if opening.sent[last.party] else ONE_SIDED)
        elif not (is_heard or opening.is_over or len(opening.pieces) > _MOST_KEPT_PIECES // 100):
            self._make_room()
        elif is_heard and opening.pieces[0].party == self._opener and self._fits(opening):
            # In these protocols, nothing but a conversation's beginning looks like one.
            flow.is_doubtful = self._manager.protocol_name not in ("smtp", "lmtp")
            return self._take([flow])
        else:
            self._skip(flow, NO_HANDSHAKE if is_heard else ONE_SIDED)
        return []

    def _fits(self, opening: _Opening) -> bool:
        name, found = self._manager.protocol_name, opening.protocol()
        if name in _TELLING:
            return found == name or (name, found) == ("jsonl", "jsonrpc")
        first = next((piece for piece in opening.pieces if isinstance(piece.content, bytes)), None)
        if first is None or (found and name):
            return False
        manager = self._manager()
        try:
            manager._attach(first.party, self._spec, Limits())
            manager.peer = self._manager()
            manager.dataReceived(opening.sent[first.party])
            message = manager._message_reader.poll()
        except Exception:  # A user's manager need not expect another protocol's bytes.
            return False
        return bool(message and message.label in self._spec.labels - {"Other"})

    def _take_port(self, port: int) -> list[Piece]:
        self.ports.add(port)
        return self._take(
            [flow for flow in self._kept if flow.port == port and not flow.is_doubtful]
        )

    def _take(self, flows: list[Flow]) -> list[Piece]:
        pieces = []
        for flow in flows:
            opening = self._release(flow)
            pieces += opening.pieces
            self.hosts[flow.host] += 1
            if not opening.is_over:
                self._taken.add(flow)
        return sorted(pieces, key=lambda piece: piece.number) if len(flows) > 1 else pieces

    def _skip(self, flow: Flow, why: str = OTHER_TRAFFIC) -> None:
        self._release(flow)
        flow.is_wanted = False
        self._omissions.flows[why if flow.port in self.ports else OTHER_TRAFFIC, flow.port] += 1

    def _release(self, flow: Flow) -> _Opening:
        opening = self._kept.pop(flow)
        self._kept_size -= opening.size
        return opening
