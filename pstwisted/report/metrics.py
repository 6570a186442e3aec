"""``/metrics``. Every label comes from the spec or from a fixed list, never from the wire."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from pstwisted.monitor.events import VIOLATION_REASONS
from pstwisted.report.board import Board

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_OUTPUTS = ("events", "trace", "csv", "webhook", "log", "observer")


def _counter(name: str, text: str, labels: Iterable[str], values: Mapping[Any, int]) -> Metric:
    family = CounterMetricFamily(f"pstmonitor_{name}", text, labels=list(labels))
    for key, value in values.items():
        family.add_metric([key] if isinstance(key, str) else key, value)
    return family


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"pstmonitor_{name}", text, value)


class Metrics(Collector):
    def __init__(self, board: Board) -> None:
        self._board = board
        self._registry = CollectorRegistry()
        self._registry.register(self)
        #: The process ids of the workers, if there are any.
        self.workers: Callable[[], Iterable[int]] = tuple
        #: When the monitor's certificate expires, if it has one.
        self.expiry: Callable[[], float | None] = lambda: None

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def _processes(self) -> Iterable[Metric]:
        """The usual ``process_`` metrics, as totals over this process and its workers."""
        totals = {family.name: family for family in ProcessCollector(registry=None).collect()}

        def add(name: str, value: float) -> None:
            if name in totals and name != "process_start_time_seconds":
                (sample,) = totals[name].samples
                totals[name].samples = [sample._replace(value=sample.value + value)]

        for pid in self.workers():
            for family in ProcessCollector(pid=partial(int, pid), registry=None).collect():
                add(family.name, family.samples[0].value)
        times = os.times()  # Workers that have died still count, so that the counter never falls.
        add("process_cpu_seconds", times.children_user + times.children_system)
        return totals.values()

    def collect(self) -> Iterator[Metric]:
        yield from self._processes()
        if (expiry := self.expiry()) is not None:
            yield _gauge("certificate_expiry_timestamp_seconds", "The end of --tls-cert.", expiry)
        board = self._board
        spec, total = board.policy().spec, board.total()
        branch = ("choice", "label")
        taken = {(b.state.name, b.label): total.totals[b.id] for b in spec.branches}
        left = {s.name: total.totals[s.leaving.id] for s in spec.states if s.leaving}
        timed = {
            (b.state.name, b.label, outcome): total.totals[counted.id]
            for b in spec.branches
            if b.latency
            for outcome, counted in zip(("in_time", "late"), b.latency.branches, strict=True)
        }
        blames = [(party, reason) for party in ("client", "server") for reason in VIOLATION_REASONS]
        violations = {blame: board.violations[blame] for blame in blames}
        dropped = dict.fromkeys(_OUTPUTS, 0) | total.dropped
        yield _counter("conversations", "Conversations that ended.", ["reason"], board.ended)
        yield _counter("messages", "Messages that took a branch.", branch, taken)
        yield _counter("end_branches", "Conversations that took an end branch.", ["choice"], left)
        yield _counter("latency", "Messages with a latency rate.", (*branch, "outcome"), timed)
        yield _counter("violations", "Violations.", ["party", "reason"], violations)
        for kind in ("warning", "retraction", "verdict"):
            keys = [(b.state.name, b.label) for b in spec.checked]
            counts = {key: board.changes[kind, key[0], key[1]] for key in keys}
            yield _counter(f"{kind}s", f"{kind.capitalize()}s.", branch, counts)
        yield _counter("monitoring_stopped", "Checking that stopped.", ["reason"], board.stopped)
        yield _counter("held", "Conversations whose bytes waited too long.", ["party"], board.held)
        yield _counter("dropped", "Events and records that an output lost.", ["output"], dropped)
        yield _gauge("open_conversations", "Open conversations.", total.open)
        if board.policy().key:
            yield _gauge("open_connections", "Open connections.", total.connections)
            yield _counter("connections", "Connections that ended.", ["reason"], board.closed)
        yield _gauge("unmonitored_conversations", "Those relayed unchecked.", total.unmonitored)
        yield _gauge("standing_warnings", "Warnings not yet retracted.", board.standing(total)[0])
        yield _gauge("banned_clients", "Clients that are banned now.", len(board.clients.banned()))
        yield _counter("bans", "Bans.", [], {(): board.bans})
        if total.redis_up is not None:
            yield _gauge("redis_up", "Whether the last exchange with Redis worked.", total.redis_up)
