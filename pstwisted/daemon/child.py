"""The command that ``pstmonitor run`` monitors, in a process group so that none of it is left."""

import ctypes
import os
import signal
import subprocess
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred, succeed
from twisted.logger import Logger

from pstwisted.errors import InputError
from pstwisted.report.webtoken import environment_without_token
from pstwisted.transport.pipes import PipeTransport

#: Seconds that it gets to exit by itself, and then after SIGTERM.
GRACE = 2.0
_log = Logger(namespace="pstmonitor")
_PASSED_ON = ("SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2")
_PR_SET_PDEATHSIG = 1


class Child:
    """A client endpoint, whose one connection is to the command's standard input and output."""

    def __init__(self, reactor: Any) -> None:
        self._reactor = reactor
        self._transport: PipeTransport | None = None
        #: Fires with its exit status, as a shell gives it.
        self.exited: Deferred[int] = Deferred()
        #: Fires once it has exited, if a signal to this process has asked for an end.
        self.interrupted: Deferred[None] = Deferred()
        self._is_ending = False
        self._received: set[int] = set()

    def start(self, command: Sequence[str]) -> None:
        (stdin, self._writing), (self._reading, stdout) = os.pipe(), os.pipe()
        prctl = getattr(ctypes.CDLL(None), "prctl", None)
        try:
            self._process = subprocess.Popen(
                command,
                stdin=stdin,
                stdout=stdout,
                env=environment_without_token(),
                start_new_session=True,
                preexec_fn=prctl and (lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)),
            )
        except OSError as error:
            raise InputError(f"{command[0]}: cannot run it: {error.strerror}") from None
        finally:
            os.close(stdin)
            os.close(stdout)
        for name in _PASSED_ON:
            signal.signal(getattr(signal, name), self._pass_on)
        threading.Thread(target=self._wait, daemon=True).start()

    def connect(self, factory: Any) -> Deferred[Any]:
        protocol = factory.buildProtocol(None)
        self._transport = PipeTransport(self._reactor, protocol, self._reading, self._writing)
        return succeed(protocol)

    def _pass_on(self, number: int, _: object) -> None:
        self._received.add(number)
        self._is_ending |= number == signal.SIGTERM or self._process.returncode is not None
        self.signal(number)
        self._reactor.callFromThread(self._check_interrupted)

    def _check_interrupted(self) -> None:
        if self._is_ending and self.exited.called and not self.interrupted.called:
            self.interrupted.callback(None)

    def signal(self, number: int) -> None:
        if self._process.returncode is None:  # After that, its number may be another group's.
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, number)

    def terminate(self) -> None:
        """End it, if the end of its input does not."""
        self._reactor.callLater(GRACE, self.signal, signal.SIGTERM)
        self._reactor.callLater(2 * GRACE, self.signal, signal.SIGKILL)

    def _wait(self) -> None:
        # Its own children go before it is reaped, while the group's number is still taken.
        os.waitid(os.P_PID, self._process.pid, os.WEXITED | os.WNOWAIT)
        self.signal(signal.SIGKILL)
        self._reactor.callFromThread(self._exited, self._process.wait())

    def _exited(self, status: int) -> None:
        if status < 0:
            names = {each.value: each.name for each in signal.Signals}
            name = names.get(-status, f"signal {-status}")
            _log.warn("the command was ended by {name}", name=name)
            self._is_ending |= -status in self._received
        if self._transport:
            self._transport.stop_writing()
        self.exited.callback(status if status >= 0 else 128 - status)
        self._check_interrupted()
