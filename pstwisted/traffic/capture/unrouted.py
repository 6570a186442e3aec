"""Counting the HTTP requests of a file that take none of the routes."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

from pstwisted.errors import printable
from pstwisted.language.loader import no_spec
from pstwisted.language.secrets import scrub
from pstwisted.managers.http.manager import HTTPManager
from pstwisted.managers.registry import ManagerClass
from pstwisted.monitor.message import Message
from pstwisted.traffic.trace import Record


class Unrouted:
    def __init__(self) -> None:
        self.count = 0
        #: The method and path of the first, without secrets. A trace may have only its method.
        self.first: str | None = None

    def counting(self, manager: ManagerClass) -> ManagerClass:
        """A manager like the client's, whose requests are counted here if it has routes."""
        if not (issubclass(manager, HTTPManager) and manager.routes):
            return manager
        labels, usual = {route.label for route in manager.routes}, manager.deliver

        def deliver(reader: HTTPManager, *given: Any, **named: Any) -> Message:
            message = usual(reader, *given, **named)
            # One that is not connected only tries whether a connection speaks HTTP.
            if reader.connected and labels.isdisjoint(message.labels):
                self.count += 1
                self.first = self.first or reader.current_request()
            return message

        return type(manager.__name__, (manager,), {"deliver": deliver})

    def among(self, records: Iterable[Record], manager: ManagerClass) -> Iterator[Record]:
        """Pass a trace's records on. One with no path can take only the routes in its labels."""
        if not (issubclass(manager, HTTPManager) and manager.routes):
            yield from records
            return
        labels, spec = {route.label for route in manager.routes}, no_spec()
        is_routed = lru_cache(1024)(lambda request: bool(manager.routes_of(request, spec)[0]))
        for record in records:
            is_request = record.party == "client" and record.label not in ("", "Unframed")
            if is_request and labels.isdisjoint(record.labels):
                request = record.request
                if not (request and is_routed(request)):
                    self.count += 1
                    self.first = self.first or _shown(record)
            yield record


def _shown(record: Record) -> str:
    request = record.request or record.fields.get("fault", {}).get("request")
    return printable(scrub(str(request or f"{record.labels[0]}, with no path recorded"))[:200])
