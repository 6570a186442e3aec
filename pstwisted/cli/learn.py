"""``pstmonitor learn``."""

import math
import os
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from itertools import count as numbers
from pathlib import Path

from pstwisted.cli import traffic
from pstwisted.cli.counting import Count, count, count_records
from pstwisted.cli.terminal import note
from pstwisted.cli.violations import grouped
from pstwisted.daemon import flags
from pstwisted.errors import InputError, printable
from pstwisted.language.directives import KEYS, OTHER_PARTY, OVER, SCOPES
from pstwisted.language.loader import no_spec
from pstwisted.learning.amend import Amender
from pstwisted.learning.carried import Carried
from pstwisted.learning.draft import Draft
from pstwisted.learning.hosts import Hosts
from pstwisted.learning.issued import IssuedKeys
from pstwisted.learning.refit import method_remark, refit, with_directive, with_remark
from pstwisted.managers.http.manager import HTTPManager
from pstwisted.managers.registry import PROTOCOLS, ManagerClass, require_key
from pstwisted.monitor.events import Event, SessionEnded
from pstwisted.monitor.policy import Policy, own_method
from pstwisted.stats.registry import METHODS
from pstwisted.textfiles import write_text
from pstwisted.traffic.capture.flows import Piece
from pstwisted.traffic.regrouping import Regrouping
from pstwisted.traffic.trace import Record

#: A branch that is written in may uncover further violations, so many times over.
_ROUNDS = 20


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    traffic.add_files(parser)
    add("--spec", help="fit this spec's probabilities; without it, draft a spec")
    add("--write-in", action="store_true", help="add the branches that --spec lacks")
    add("--only-numbered", action="store_true", help="give no probability to a branch without one")
    add("--role", choices=OTHER_PARTY, help="the party that --spec describes")
    add("--scope", help=f"whose visits will be counted together: {', '.join(SCOPES)}")
    add("--method", choices=METHODS, help="the method for the spec to name; a draft has recent")
    add("--conversation", metavar="KEY", help=f"what makes one: {', '.join(KEYS)}")
    add("--over", choices=OVER, help="jsonrpc or jsonl is carried in HTTP and WebSocket")
    flags.add_output(parser)
    traffic.add_flags(parser)


def run(settings: Namespace) -> int:
    flags.protect_inputs(settings.output, *settings.traces, settings.routes)
    if settings.write_in and not settings.spec:
        raise InputError("--write-in adds branches to a spec; give it with --spec")
    text, thin = _fit(settings) if settings.spec else _draft(settings)
    write_text(settings.output, with_directive(text, "method", settings.method))
    if thin:
        note(f"branches with too little data, which are marked: {thin}")
    return 0


def _fit(settings: Namespace) -> tuple[str, int]:
    spec = flags.read_spec(settings.spec, settings)
    kept: list[Record] = []
    with traffic.opened(settings) as source:
        counted = count(settings, spec, source, kept if settings.write_in else None)
    if settings.write_in and spec.states:
        counted = _write_in(settings, counted, kept)
    replay, spec = counted.replay, counted.spec
    for line in grouped(counted.findings, replay.policy, counted.managers[0], source.path):
        note(source.placed(line))
    counted.require_some(source.path)
    if counted.findings.total:
        offer = "" if settings.write_in else "; --write-in adds the branches that are missing"
        note(f"a conversation is counted up to where it leaves the spec{offer}")
    text, thin = refit(spec, replay.policy.totals, replay.spread, settings.only_numbered)
    is_checked = spec.checked or text != spec.source.text
    scope = replay.policy.scope
    if remark := method_remark(settings.method or own_method(spec, scope)) if is_checked else None:
        note(f"{spec.name}: {remark}")
    is_new = scope != (spec.directives.scope or "session")
    text = with_remark(with_directive(text, "scope", scope if is_new else None), remark)
    routes = spec.directives.routes
    if routes and _is_file(settings.output) and not os.path.isabs(routes):
        name = _seen_from(settings.output, Path(spec.source.directory, routes))
        old = rf'(?m)^([ \t]*routes[ \t]+)"?{re.escape(routes)}"?'
        text = re.sub(old, lambda line: line[1] + name, text, count=1)
    return text, thin


def _write_in(settings: Namespace, counted: Count, records: list[Record]) -> Count:
    for _ in range(_ROUNDS):
        amender = Amender(counted.spec, counted.replay.policy.role, counted.managers[0])
        found = [(each, amender.amendment(each)) for each in counted.findings.kinds()]
        if not (amendments := [amendment for _, amendment in found if amendment]):
            break
        for finding, amendment in found:
            if amendment:
                note(f"written in ({finding.count:,} seen): {str(amendment).removeprefix('add ')}")
        counted = count_records(settings, amender.written_in(amendments), counted.managers, records)
    return counted


def _draft(settings: Namespace) -> tuple[str, int]:
    draft, spec, hosts = Draft(settings.trace), no_spec(), Hosts()
    is_named = any((settings.protocol, settings.routes, settings.label_field))
    is_named |= any((settings.client_manager, settings.server_manager))
    with traffic.opened(settings) as source:
        if not (is_named or source.is_trace):
            settings.protocol = "jsonrpc" if settings.over == "http" else source.guess_protocol()
            is_named = True
        managers = flags.managers(settings, spec)
        policy, issued = Policy(spec, **flags.judging(settings) | {"role": "client"}), IssuedKeys()
        if policy.pooled_by:
            raise InputError(
                f"--scope {policy.scope} needs a spec with that payload; draft one without "
                "--scope, and fit it with --spec"
            )
        draft.scope = policy.scope
        if source.is_trace:
            for record in _regrouped(
                settings, source, policy, managers[0] if is_named else None, draft.endings
            ):
                draft.add(record)
            source.note_omissions()
        else:
            suggests = issubclass(managers[0], HTTPManager) and not settings.conversation
            _play(source, policy, managers, draft, hosts, issued if suggests else None)
        draft.endings |= dict.fromkeys(source.losses.sessions, "gap")
    if keys := issued.likeliest():
        others = f" (or {', '.join(keys[1:4])})" if keys[1:] else ""
        note(
            "the server issues a key that clients send back; to learn the order of requests "
            f"across connections, give --conversation {keys[0]}{others}"
        )
    draft.key = draft.key or settings.conversation
    draft.is_over_http = settings.over == "http" if settings.over else draft.is_over_http
    if is_named:
        draft.speak(managers[0])
    if settings.routes and not getattr(managers[0], "routes", None):
        raise InputError(f"{settings.routes}: it holds no routes")
    if foreign := hosts.foreign():
        note(
            f"the draft is for {printable(hosts.busiest() or '')}, and leaves out the routes that "
            "only other hosts have; --server-host picks another"
        )
    table = draft.label_requests(foreign)
    if policy.key and policy.key.kind == "by" and f"{{{policy.key.name}}}" in "".join(table):
        raise InputError(
            f"{policy.key} would be a part of the path, which only routes can tell; learn without "
            "--conversation first, and give that draft's routes with --routes"
        )
    if draft.lacks_routes:
        note(
            f"{source.path} was recorded with routes; give them with --routes to keep their labels"
        )
    if settings.routes:
        routes = [f"routes {_seen_from(settings.output, Path(settings.routes))}"]
    elif table and _is_file(settings.output):
        routes = [f"routes {_seen_from(settings.output, _write_routes(settings.output, table))}"]
    else:
        routes = [f"route {line}" for line in table]
    written = draft.written(routes)
    for remark in draft.remarks:
        note(remark[0].lower() + remark[1:].removesuffix("."))
    return written


def _play(
    source: traffic.Traffic,
    policy: Policy,
    managers: Sequence[ManagerClass],
    draft: Draft,
    hosts: Hosts,
    issued: IssuedKeys | None,
) -> None:
    """Add a capture or a HAR file to the draft. Only a close that it shows is a stop."""
    regrouping = Regrouping(policy, managers[0], math.inf, source.path)
    carried = Carried()
    is_plain_http = issubclass(managers[0], HTTPManager) and not policy.is_over_http

    def take(record: Record) -> None:
        if not regrouping.is_of_link(record):
            hosts.add(record)
            draft.add(record)

    def observe(event: Event) -> None:
        if isinstance(event, SessionEnded) and not event.key:
            # With no spec, any close completes a conversation, whichever party it came from.
            draft.endings[event.session] = "closed" if event.reason == "completed" else event.reason

    def watch(pieces: Iterable[Piece]) -> Iterator[Piece]:
        pieces = carried.watch(pieces) if is_plain_http else pieces
        pieces = hosts.watch(pieces) if source._source.kind == "har" else pieces
        return issued.watch(pieces) if issued else iter(pieces)

    draft.usual_ending = "shutdown"
    playback = source.playback(policy, managers)
    playback.bus.observers.append(observe)
    source.play_into(playback, take, watch)
    if advice := carried.advice():
        note(advice)


def _regrouped(
    settings: Namespace,
    source: traffic.Traffic,
    policy: Policy,
    named: ManagerClass | None,
    endings: dict[str, str],
) -> Iterator[Record]:
    """A trace's records, in the conversations that a monitor with the key would have seen.

    Its closing lines go to ``endings``.
    """

    def messages() -> Iterator[Record]:
        for record in source.records(named or HTTPManager):
            if record.is_closing:
                endings[record.session] = record.fields["ended"]
            else:
                yield record

    records = messages()
    if (first := next(records, None)) is None:
        return
    manager = named or PROTOCOLS.get(first.fields.get("protocol", ""))
    if manager:
        require_key(policy, manager)
    timeout = flags.limits(settings).conversation_timeout
    regrouping = Regrouping(policy, manager or PROTOCOLS["line"], timeout, source.path)
    for record in chain([first], records):
        if moved := regrouping.regrouped(record, tuple(record.labels)):
            yield moved
    regrouping.finish()


def _is_file(output: str) -> bool:
    """Whether the spec will be a file that others can lie beside."""
    return output != "-" and not output.startswith("/dev/") and not Path(output).is_fifo()


def _write_routes(output: str, table: list[str]) -> Path:
    """Beside the draft. A file that is there may have been edited, so it is never replaced."""
    text = "".join(f"{line}\n" for line in ["# Routes that were inferred from traffic.", *table])
    stem = Path(output).with_suffix("")
    names = (Path(f"{stem}{f'-{number}' * (number > 1)}.routes") for number in numbers(1))
    path = next(
        name
        for name in names
        if name != Path(output)
        and (not name.exists() or (name.is_file() and name.read_bytes() == text.encode()))
    )
    write_text(path, text)
    note(f"{path}: the draft's routes, {len(table):,} of them")
    return path


def _seen_from(output: str, path: Path) -> str:
    """The path as the ``routes`` directive of a spec in that file must give it."""
    name = os.path.relpath(path, Path(output).parent if _is_file(output) else ".")
    return f'"{name}"' if re.search(r"[\s#=]", name) else name
