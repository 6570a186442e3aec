"""The recorded traffic that ``replay``, ``learn`` and ``analyze`` read."""

import os
import re
import signal
import stat
import sys
from argparse import Action, ArgumentParser, Namespace
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pstwisted.cli.terminal import Progress, clear_progress, note, plural, wait_for
from pstwisted.conversation.settings import Rules
from pstwisted.daemon import flags
from pstwisted.errors import InputError, printable
from pstwisted.language.directives import OTHER_PARTY
from pstwisted.managers.http.manager import HTTPManager
from pstwisted.managers.registry import PROTOCOLS, ManagerClass, require_key, require_offered
from pstwisted.monitor.events import Event
from pstwisted.monitor.gaps import leaves_gap
from pstwisted.monitor.policy import Policy
from pstwisted.textfiles import MAX_LINE, open_bytes
from pstwisted.traffic.capture.flows import Omissions, Piece, read_ahead
from pstwisted.traffic.capture.har import read_har
from pstwisted.traffic.capture.networks import by_connection
from pstwisted.traffic.capture.packets import read_segments
from pstwisted.traffic.capture.playback import Playback
from pstwisted.traffic.capture.selection import (
    OTHER_TRAFFIC,
    Selection,
    survey,
    usual_ports,
    without_proxy_headers,
)
from pstwisted.traffic.capture.streams import Reassembler
from pstwisted.traffic.capture.unrouted import Unrouted
from pstwisted.traffic.inputs import recognise
from pstwisted.traffic.losses import Losses
from pstwisted.traffic.series import Series, in_order, name_of
from pstwisted.traffic.trace import Record

_KINDS = "traces, pcap or pcapng captures, or a HAR file; - is standard input"
_LISTED = 5
_Watch = Callable[[Iterable[Piece]], Iterable[Piece]]


class _Files(Action):
    """``traces`` gets the paths, and ``trace`` one name for them all."""

    def __call__(
        self, _: ArgumentParser, settings: Namespace, paths: Any, flag: Any = None
    ) -> None:
        settings.traces, settings.trace = paths, name_of(paths) if paths else None


def add_files(parser: ArgumentParser, nargs: str = "+") -> None:
    parser.add_argument(
        "trace", metavar="TRAFFIC", nargs=nargs, action=_Files, help=_KINDS, default=[]
    )


def add_flags(parser: ArgumentParser) -> None:
    flags.add_managers(flags.add_protocol(parser))
    add = parser.add_argument_group("captures and HAR files").add_argument
    ports = "take only connections to this port. It may be repeated"
    add("--server-port", type=flags.port, action="append", default=[], metavar="N", help=ports)
    add("--server-host", metavar="HOST", help="take only connections to this address, or HAR host")
    add("--accept-proxy", action="store_true", help="connections start with a PROXY header")
    limits = parser.add_argument_group("limits")
    flags.add_size_limits(limits, "a line: of a trace (16M), or on the wire (by protocol)")
    flags.add_spec_limits(limits)


@contextmanager
def opened(settings: Namespace) -> Iterator["Traffic"]:
    paths = in_order(settings.traces, settings.max_line or MAX_LINE)
    with open_bytes(paths[0]) as file:
        status = os.fstat(file.fileno())
        is_pipe = not stat.S_ISREG(status.st_mode)
        # A pipe may be a live capture, in whose output progress would be noise.
        is_quiet = is_pipe and not sys.stderr.isatty()
        size = status.st_size + sum(map(os.path.getsize, filter(os.path.isfile, paths[1:])))
        progress = (lambda _: None) if is_quiet else Progress("bytes read", size)
        with _ended_by_interrupt(file.fileno() if is_pipe else None):
            losses = Losses(note)
            first = recognise(file, paths[0], losses.add, progress)
            yield Traffic(settings, Series(paths, first, losses, progress), is_pipe, losses)
    clear_progress()


@contextmanager
def _ended_by_interrupt(pipe: int | None) -> Iterator[None]:
    """The first Ctrl-C ends a pipe, so that what has come is still reported."""

    def end(*_: object) -> None:
        assert pipe is not None
        signal.signal(signal.SIGINT, usual)
        os.dup2(os.open(os.devnull, os.O_RDONLY), pipe)

    usual = signal.getsignal(signal.SIGINT)
    if pipe is None or usual is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, end)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


class Traffic:
    def __init__(self, settings: Namespace, series: Series, is_pipe: bool, losses: Losses) -> None:
        self._settings, self._source, self.is_pipe = settings, series.first, is_pipe
        self._series, self.place = series, series.place
        self.losses = losses
        self.path: str = settings.trace
        self.is_trace = series.first.kind == "trace"
        self._omissions, self._ports = Omissions(), settings.server_port
        self._selection: Selection | None = None
        self._is_keyed = self._is_over_http = False
        self._unrouted = Unrouted()
        self._pieces = self._read_pieces()

    def records(self, manager: ManagerClass) -> Iterator[Record]:
        """Those of a trace, with its closing lines. The client's manager has any routes."""
        longest = self._settings.max_line or MAX_LINE
        return self._unrouted.among(self._series.records(note, longest), manager)

    def placed(self, line: str) -> str:
        """A line of a report, whose leading place names the one file that it is in."""
        place = rf"^( *){re.escape(self.path)}:(\d+)"
        return re.sub(place, lambda found: found[1] + self.place(int(found[2])), line)

    def _read_pieces(self) -> Iterator[Piece]:
        source, omissions = self._source, self._omissions
        if source.kind == "har":
            yield from read_har(
                source.text(),
                self.path,
                omissions,
                self._is_keyed,
                self._is_over_http,
                self.losses.add,
            )
            return
        segments = by_connection(read_segments(self._series.frames(note), omissions.items))
        pieces = Reassembler(omissions, frozenset(self._ports) or usual_ports()).pieces(segments)
        pieces = read_ahead(pieces) if self._series.is_at_hand else pieces
        yield from without_proxy_headers(pieces) if self._settings.accept_proxy else pieces

    def guess_protocol(self) -> str:
        """The protocol of most of a capture's first connections."""
        if self._source.kind == "har":
            return "http"
        found, self._pieces = survey(self._pieces)
        wanted = Counter({k: n for k, n in found.items() if k[1] in (self._ports or k[1:])})
        protocols: Counter[str] = Counter()
        for (name, _), count in wanted.items():
            protocols[name] += count * (name in PROTOCOLS)
        if not +protocols:
            seen = _some(f"{name} on port {port}" for (name, port), _ in found.most_common())
            for _ in self._pieces:
                pass
            raise self._nothing(f"it has {seen}" if seen else "")
        # Any text can be read as lines, so that is the last resort.
        best = max(+protocols, key=lambda name: (name != "line", protocols[name]))
        if best == "line" and not self._ports:
            self._ports = [next(port for (name, port), _ in wanted.most_common() if name == best)]
        if others := _some(name for name in +protocols if name != best):
            note(f"{self.path}: taking its {best} traffic; for its {others}, give --protocol")
        return best

    def playback(self, policy: Policy, managers: Sequence[ManagerClass]) -> Playback:
        settings = self._settings
        if managers[0].encode is not managers[1].encode:
            raise InputError("a capture has one wire format, and the two managers have two")
        is_http = policy.is_over_http or issubclass(managers[0], HTTPManager)
        if self._source.kind == "har" and not is_http:
            is_json = managers[0].protocol_name in ("jsonrpc", "jsonl")
            flag = "--over http" if is_json else "--protocol http"
            raise InputError(f"{self.path}: a HAR file holds HTTP; add {flag}")
        for party, manager in zip(OTHER_PARTY, managers, strict=True):
            require_offered(policy.spec, policy.role, party, manager)
        require_key(policy, managers[0])
        self._is_keyed, self._is_over_http = policy.key is not None, policy.is_over_http
        most = getattr(settings, "max_violations", 1)
        rules = Rules(flags.limits(settings), withholds=False, max_violations=most)
        managers = [self._unrouted.counting(managers[0]), *managers[1:]]
        return Playback(policy, managers, rules, self._omissions, self.path)

    def play(self, playback: Playback, watch: _Watch = iter) -> None:
        """``watch`` passes on the pieces that are taken."""
        self._selection = Selection(
            playback.managers[0],
            playback.policy,
            self._omissions,
            self._ports,
            self._settings.server_host,
            takes_all=self._source.kind == "har",
        )
        wait_for(playback.run(watch(self._selection.pieces(self._pieces))))
        if not playback.messages:
            raise self._nothing()

    def play_into(
        self, playback: Playback, take: Callable[[Record], object], watch: _Watch = iter
    ) -> None:
        """Turn a capture into the records that ``--record`` would write."""

        def record(fields: dict[str, Any]) -> None:
            take(Record.recorded(playback.line, fields))

        def observe(event: Event) -> None:
            if leaves_gap(event):
                self.losses.sessions.add(event.session)

        playback.bus.recorders.append(record)
        playback.bus.observers.append(observe)
        self.play(playback, watch)
        self.note_omissions()

    def note_omissions(self) -> None:
        for line in self.omissions():
            note(line)

    def _nothing(self, seen: str = "") -> InputError:
        is_other = any(why == OTHER_TRAFFIC for why, _ in self._omissions.flows)
        fix = "give --server-port N or --protocol NAME, to take other traffic" if is_other else seen
        if self._selection and self._selection.lacks_over:
            fix = "it has HTTP; if that carries the messages, add --over http"
        lines = [f"{self.path}: nothing in it could be judged", *self.omissions(), fix]
        return InputError("\n".join(filter(None, lines)))

    def omissions(self) -> list[str]:
        return [*self.unjudged(), *self.remarks()]

    def unjudged(self) -> list[str]:
        """What was not judged, and why, a line for each reason."""
        omissions = self._omissions
        lines = [
            f"judged in part: {plural(part.conversations, 'conversation')}, {why} "
            f"({plural(part.messages, 'message')} judged; "
            f"{part.unjudged:,} of {plural(part.sent, 'byte')} not judged)"
            for why, part in sorted(omissions.partial.items(), key=lambda x: -x[1].conversations)
        ]
        ports: defaultdict[str, Counter[int]] = defaultdict(Counter)
        for (why, port), count in omissions.flows.items():
            ports[why][port] += count
        for why, counts in ports.items():
            where = (
                f"port{'s' * (len(counts) > 1)} {_some(str(p) for p, _ in counts.most_common())}"
            )
            lines.append(f"skipped: {plural(counts.total(), 'connection')} {why} ({where})")
        for words, count in omissions.items.most_common():
            noun, _, why = words.partition("s ")
            lines.append(f"skipped: {plural(count, noun)} {why}")
        return lines

    def remarks(self) -> list[str]:
        """What was judged, though perhaps not as the user meant."""
        lines = []
        if count := self._unrouted.count:
            first = self._unrouted.first
            lines.append(f"no route: {plural(count, 'request')}, of which the first is {first}")
        hosts = self._selection.hosts if self._selection else Counter()
        if len(hosts) > 1:
            names = _some(printable(host) for host, _ in hosts.most_common())
            lines.append(f"taken together: the servers {names} (--server-host picks one)")
        return lines


def _some(names: Iterator[str]) -> str:
    listed = [*names]
    more = f" and {len(listed) - _LISTED:,} more" if len(listed) > _LISTED else ""
    return ", ".join(listed[:_LISTED]) + more
