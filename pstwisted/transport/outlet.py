"""Where the bytes for a party go."""

from collections.abc import Callable, Iterable
from typing import Any


def nothing(*arguments: object) -> None:
    return None


class Outlet:
    """This one leads nowhere, as when the monitor only observes. A `Connection` is a real one."""

    def __init__(self, transport: Any = None) -> None:
        #: The party's transport, for its addresses.
        self.transport = transport
        #: The party is not reading what it is sent.
        self.stalled = False
        #: ``len`` stands for `nothing`, which is slower to call.
        self.write: Callable[[bytes], object] = len

    def close(self) -> None:
        pass


class OutletTransport:
    """A manager's ``transport``: the party's own, but writing and closing go to the outlet."""

    def __init__(self, outlet: Outlet) -> None:
        self._outlet = outlet

    def write(self, data: bytes) -> None:
        self._outlet.write(data)

    def writeSequence(self, data: Iterable[bytes]) -> None:
        self._outlet.write(b"".join(data))

    def loseConnection(self) -> None:
        self._outlet.close()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._outlet.transport, name)
