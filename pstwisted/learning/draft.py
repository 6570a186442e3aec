"""A first draft of a spec, from recorded traffic alone."""

import re
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Container
from dataclasses import replace
from functools import cache, partial
from typing import Any

from pstwisted.errors import InputError
from pstwisted.language.automaton import Spec
from pstwisted.language.directives import Party, is_key
from pstwisted.language.grammar import NAME
from pstwisted.language.labels import fold, written
from pstwisted.language.loader import load_bundled, no_spec, parse_spec
from pstwisted.language.sorts import TEXT_SORTS
from pstwisted.learning.answers import http_definitions, without_stars
from pstwisted.learning.definitions import definitions
from pstwisted.learning.exact import has_own_label, is_quotable, needs_quotes
from pstwisted.learning.merging import Node
from pstwisted.learning.pairing import PAIRING_KEYS, Exchange, in_turns, overlapped, without_retried
from pstwisted.learning.paths import infer_routes
from pstwisted.learning.quality import remarks
from pstwisted.learning.refit import refit
from pstwisted.learning.runs import join_repeats
from pstwisted.learning.shapes import Shape
from pstwisted.learning.swaps import allow_swaps
from pstwisted.learning.tree import (
    STOP,
    Sample,
    build_tree,
    deciding_calls,
    sender,
    stops_follow_a_rule,
)
from pstwisted.learning.validation import Learner, Trial, best_draft, distinct
from pstwisted.learning.web import left_out, with_short_labels, without
from pstwisted.managers.http.manager import HTTPManager
from pstwisted.managers.http.openapi import METHODS
from pstwisted.managers.json.lines import JSONLinesManager
from pstwisted.managers.registry import PROTOCOLS, ManagerClass
from pstwisted.stats.store import client_pool
from pstwisted.traffic.spelling import folding
from pstwisted.traffic.spread import Spread
from pstwisted.traffic.trace import Record

#: Protocols whose payloads are a command's arguments, which their bundled specs name.
_WITH_ARGUMENTS = ("smtp", "lmtp", "pop3", "imap")
#: An HTTP client spreads its requests over connections, so order counts only if it is evident.
_HTTP_LENIENCY = 8.0
#: `complete` takes so many conversations, of which no more than this share stop at a new place.
_ENOUGH_STOPS, _NEW_STOPS = 50, 0.02
#: The endings at which a conversation stopped by itself, and was not cut off.
_OWN_ENDINGS = ("completed", "closed", "client_closed", "server_closed")
_NOTHING: dict[str, Any] = {}


class Draft:
    """Call `add` for each record, `speak` if the protocol is known, `label_requests`, `written`."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._manager: ManagerClass | None = None
        #: The records up to each conversation's end, with only the keys that a draft reads.
        self._records: list[Record] = []
        self._shapes: defaultdict[tuple[Party, str], Shape] = defaultdict(Shape)
        self._offered: dict[str, list[str]] = {}
        #: A JSON message's label is at first its name in quotes. By that label: the name, and
        #: the plain label that could stand for it.
        self._names: dict[str, str] = {}
        self._plain: dict[str, str | None] = {}
        self._over: set[str] = set()
        self._had_spec = True
        #: Whether requests had the labels of routes that are not known here.
        self.lacks_routes = False
        #: What makes a conversation, if that is known.
        self.key: str | None = None
        self.is_over_http = False
        self.scope = "session"
        #: Under the scope ``client``, each conversation's pool.
        self._pools: dict[str, str] = {}
        #: The reason for which each conversation ended, where the traffic says.
        self.endings: dict[str, str] = {}
        #: That of the others. In a trace, a conversation stops at its last line.
        self.usual_ending = "completed"
        #: The labels of the requests that the draft leaves to ``allow others``.
        self._others: set[str] = set()
        #: How good the draft is, once it is written.
        self.remarks: list[str] = []

    def add(self, record: Record) -> None:
        fields = record.fields
        if self.scope == "client" and (fields.get("client") or record.session not in self._pools):
            self._pools[record.session] = client_pool(fields.get("client"))
        self.is_over_http |= "over" in fields
        if self._manager is None and fields.get("protocol") in PROTOCOLS:
            manager = self._manager = PROTOCOLS[fields["protocol"]]
            if issubclass(manager, JSONLinesManager) and "label_field" in fields:
                self._manager = manager.with_label_field(fields["label_field"])
        if self.is_over_http and fields.get("aside") and fields.get("because") != "refused":
            return
        if fields.get("farewell") or fields.get("fault", _NOTHING).get("reason") == "framing":
            self._over.add(record.session)
        if record.session in self._over or fields.get("refused"):
            return
        if self.key is None and is_key(fields.get("key", "")):
            self.key = fields["key"]
        names = (label for label in record.labels if re.fullmatch(NAME, label))
        label = sys.intern(next(names, record.label))
        offered = record.labels
        if (name := fields.get("name")) and is_quotable(name):
            label, offered = self._add_named(record, name)
        else:
            self._shapes[record.party, label].add(record, label)
        known = self._offered.setdefault(label, offered)
        if known != offered and (more := [x for x in offered if x not in known]):
            self._offered[label] = [*known[:-1], *more, known[-1]]
        self._had_spec &= "sorts" not in fields
        kept = {key: fields[key] for key in PAIRING_KEYS if key in fields}
        kept |= {"request": sys.intern(request)} if (request := record.request) else {}
        session = sys.intern(record.session)
        self._records.append(Record(record.line, session, record.party, label, kept or _NOTHING))

    def _add_named(self, record: Record, name: str) -> tuple[str, list[str]]:
        """The record's label in quotes, and all that it offers."""
        label, labels = sys.intern(written(name, True)), record.labels
        is_own = has_own_label(name, labels)
        self._names[label] = name
        plain = self._plain.get(label, labels[0])
        self._plain[label] = None if needs_quotes(name, labels) else plain
        if not is_own and "ToolsCall" in labels:  # Its payloads are the call's, not the tool's.
            record = replace(record, fields={})
        self._shapes[record.party, label].add(record, labels[0] if is_own else label)
        return label, [label, *labels[is_own:]]

    def speak(self, manager: ManagerClass) -> None:
        self._manager = manager

    def _guessed_manager(self) -> ManagerClass | None:
        """For a trace that was recorded under a spec: the protocol that has all its labels."""
        said = [(party, label) for party, label in self._shapes if label != "Other"]
        if not (said and self._had_spec):
            return None
        for manager in PROTOCOLS.values():
            may_open = self._records[0].party == "server" or manager.protocol_name == "http"
            if may_open and all(manager.sender_of(label) == party for party, label in said):
                return manager
        if any(record.fields.get("answers") for record in self._records):
            return PROTOCOLS["jsonrpc"]
        return None

    def label_requests(self, foreign: Container[int] = ()) -> list[str]:
        """Give HTTP requests their routes' labels. The result is the routes that were inferred.

        ``foreign`` has the lines of the requests to other hosts than the draft's.
        """
        manager = self._manager = self._manager or self._guessed_manager()
        if manager is None or not issubclass(manager, HTTPManager):
            return []
        requests = [record for record in self._records if "request" in record.fields]
        table = []
        if not manager.routes:
            self._forget_routes()
            # A request whose path is not known might take any route of its method.
            blind = {r.label for r in self._records if "request" not in r.fields}
            known = (record.fields["request"] for record in requests if record.label not in blind)
            table = with_short_labels(infer_routes(Counter(known)))
            manager = manager.with_routes("\n".join(table))
        spec, routes_of = no_spec(), manager.routes_of
        labels = cache(lambda request: routes_of(request, spec)[0])
        for record in requests:
            if routes := labels(record.fields["request"]):
                if routes[0] not in self._offered:
                    self._offered[routes[0]] = [routes[0], *self._offered[record.label]]
                record.label = routes[0]
        asked = [record for record in self._records if record.party == "client"]
        offered = {record.label: set(self._offered.get(record.label, ())) for record in asked}
        for record in requests:
            offered[record.label].update(labels(record.fields["request"]))
        self._others = left_out(asked, offered, foreign)
        return [line for line in table if line.rpartition(" ")[2] not in self._others]

    def _forget_routes(self) -> None:
        """Give the requests that took routes the labels of their methods."""
        for record in self._records:
            offered = self._offered[record.label]
            if record.party == "client" and offered[-1] == "Other" and len(offered) > 1:
                method = offered[-2] if offered[-2] in METHODS else "Other"
                self.lacks_routes |= method != record.label
                record.label = method

    def _unify_spellings(self) -> None:
        """Labels that the manager takes for one get the first one's spelling.

        Names that were recorded exactly stay apart: twins keep their quotes.
        """
        key, first = folding(self._manager), dict[str, str]()
        twins, spelt = Counter(map(fold, self._names.values())), {}
        for label, offered in [*self._offered.items()]:
            name = self._names.get(label)
            plain = label if name is None else twins[fold(name)] == 1 and self._plain[label]
            spelt[label] = first.setdefault(key(plain), plain) if plain else label
            self._offered.setdefault(spelt[label], [spelt[label], *offered[1:]])
        for record in self._records:
            record.label = spelt.get(record.label, record.label)
        for party, label in [*self._shapes]:
            if spelt[label] != label:
                self._shapes[party, spelt[label]].absorb(self._shapes[party, label])

    def written(self, routes: list[str]) -> tuple[str, int]:
        """The text of a spec that accepts every conversation, and as for `refit`.

        ``routes`` are directives.
        """
        self._unify_spellings()
        self._records = without_retried(self._records)
        is_http = self._manager is not None and issubclass(self._manager, HTTPManager)
        main, beside, root, trial = self._merged(is_http)
        if not (root.edges or beside):
            raise InputError(f"{self._path}: it holds no messages")
        last = "Start" if is_http or beside else "end"
        define = http_definitions if is_http else partial(definitions, self._params())
        is_complete = not (is_http or beside) and self._is_complete(main, root, trial)
        self.remarks = remarks(trial, is_complete)
        defined = define(root, "Start", "", last) if root.edges else []
        lines = [
            f"# A draft to rename and tighten. Conversations that it was learnt from: {len(main)}.",
            *(f"# {remark}" for remark in self.remarks),
            "role client",
            *self._wire_format(),
            *(["over http"] if self.is_over_http else []),
            *([f"conversation {self.key}"] if self.key else []),
            *routes,
            *(["allow others"] if self._others else []),
            *(["complete"] if is_complete else []),
            "method recent",
            *([f"scope {self.scope}"] if self.scope != "session" else []),
        ]
        groups = [main]
        for party in ("client", "server"):
            if exchanges := [Sample(each) for each in beside if each[0].party == party]:
                name, tree = f"From{party.title()}", build_tree(exchanges, self._path)
                lines.append(f"anytime {name}")
                # With no main conversation, the first of these is the entry too, and must go on.
                last = "end" if defined else name
                defined += define(tree, name, name, last)
                groups.append(exchanges)
        spec = parse_spec("\n".join([*lines, "", *defined]) + "\n")
        text, thin = _fitted(spec, groups, self._pools)
        return without_stars(text) if is_http else text, thin

    def _merged(self, is_http: bool) -> tuple[list[Sample], list[Exchange], Node, Trial]:
        """The main conversations, the small ones, the states of the first, and how good they are.

        An answer that decides what may follow makes later calls wait. Where the client did not
        wait for one, that call goes under ``anytime``; after two tries, all that it overlapped do.
        """
        hasty, unordered = overlapped(self._records), set[str]()
        for attempt in range(3):
            turns, beside = in_turns(self._records, self._offered, unordered)
            # What may come at any time may come last, so the main conversation must not end first.
            may_end = not (is_http or beside)
            main = [self._sample(without(each, self._others), may_end) for each in turns]
            learner = Learner(
                self._path,
                is_http,
                may_end,
                may_end and stops_follow_a_rule(distinct(main), self._path),
            )
            is_spread = is_http and self.key in (None, "connection")
            least = _HTTP_LENIENCY if is_spread else 0
            root, trial = best_draft(learner, main, least)
            if not (waited_for := hasty & deciding_calls(root)):
                break
            unordered = hasty if attempt else waited_for
        root = join_repeats(root)
        return main, beside, allow_swaps(root) if trial.allows_swaps else root, trial

    def _sample(self, records: list[Record], may_end: bool) -> Sample:
        if not (records and may_end) or self.is_over_http:
            return Sample(records)
        ending = self.endings.get(records[0].session, self.usual_ending)
        return Sample(records, has_stopped=ending in _OWN_ENDINGS)

    def _is_complete(self, main: list[Sample], root: Node, trial: Trial) -> bool:
        """Whether enough conversations stopped, each at an end or by the party that may leave."""
        stopped = [sample.records for sample in main if sample.has_stopped]
        if (
            self._over
            or len(stopped) < _ENOUGH_STOPS
            or trial.unfinished > _NEW_STOPS * trial.tried
        ):
            return False
        for records in stopped:
            node = root
            for record in records:
                node = node.edges[record.label][1].find()
            if node.edges.keys() - {STOP}:
                ending = self.endings.get(records[0].session, "completed")
                if STOP not in node.edges or ending not in ("completed", f"{sender(node)}_closed"):
                    return False
        return True

    def _wire_format(self) -> list[str]:
        manager = self._manager
        if manager is None or manager.protocol_name is None:
            return []
        lines = [f"protocol {manager.protocol_name}"]
        field = getattr(manager, "label_field", JSONLinesManager.label_field)
        return (
            lines if field == JSONLinesManager.label_field else [*lines, f'label-field "{field}"']
        )

    def _params(self) -> Callable[[Party, str], str]:
        name = self._manager.protocol_name if self._manager else None
        if name == "line":
            return lambda party, label: self._shapes[party, label].as_words()
        if name in ("jsonl", "jsonrpc"):
            return lambda party, label: self._shapes[party, label].by_name()
        if name not in _WITH_ARGUMENTS:
            return lambda party, label: self._shapes[party, label].either_way()
        usual = {
            branch.label: branch.params
            for branch in reversed(load_bundled(name).branches)
            if all(param.sort in TEXT_SORTS for param in branch.params)
        }

        def params(party: Party, label: str) -> str:
            found = (
                usual[each] for each in self._offered[label] if each in usual and each != "Other"
            )
            return ", ".join(map(str, next(found, ()))) if party == "client" else ""

        return params


def _fitted(spec: Spec, groups: list[list[Sample]], pools: dict[str, str]) -> tuple[str, int]:
    totals, spread = [0] * len(spec.counted), Spread()
    # A record's label is as the draft writes it, in quotes or not.
    by_label = {(b.state, spec.written(b.label)): b for b in spec.branches}
    by_label |= {(b.state, b.label): b for b in spec.branches if (b.state, b.label) not in by_label}
    for entry, conversations in zip((spec.entry, *spec.anytime), groups, strict=True):
        for conversation, _, has_stopped in conversations:
            state = entry
            for record in conversation:
                # An HTTP status may have only the branch of its class.
                branch = (
                    by_label.get((state, record.label)) or by_label[state, f"{record.label[:2]}xx"]
                )
                totals[branch.id] += 1
                spread.add(record.session, branch, pools.get(record.session))
                state = branch.next
            if has_stopped and state.leaving:
                totals[state.leaving.id] += 1
                session = conversation[0].session
                spread.add(session, state.leaving, pools.get(session))
    return refit(spec, totals, spread, is_draft=True)
