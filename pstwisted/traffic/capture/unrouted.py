"""Counting the HTTP requests of a file that take none of the routes."""

from typing import Any

from pstwisted.managers.http.manager import HTTPManager
from pstwisted.managers.registry import ManagerClass
from pstwisted.monitor.message import Message


class Unrouted:
    def __init__(self) -> None:
        self.count = 0
        #: The method and path of the first, without secrets.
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
