"""The lean loop keeps the reactor's promises about time."""

import select
import sys

from pstwisted.transport.timerfd import TimerDescriptor
from tests.support.base import Case
from tests.support.processes import succeed

#: Two sockets keep each other busy, so the loop never runs out of reads.
_BUSY = """
import threading
from twisted.internet import protocol, reactor
from pstwisted.transport import polling

class Echo(protocol.Protocol):
    def connectionMade(self):
        self.transport.write(b"x")

    def dataReceived(self, data):
        self.transport.getHandle().send(data)

def say(word, then):
    print(word)
    then()

def from_thread():
    threading.Timer(0.01, reactor.callFromThread, [say, "thread", reactor.stop]).start()

polling._LONGEST_STAY = 3600
polling.use_lean_polling(reactor)
print(reactor.doIteration.__name__)
port = reactor.listenTCP(0, protocol.Factory.forProtocol(Echo), interface="127.0.0.1")
if BUSY:
    reactor.connectTCP("127.0.0.1", port.getHost().port, protocol.ClientFactory.forProtocol(Echo))
reactor.callLater(0.05, say, "later", lambda: reactor.callLater(0, say, "now", from_thread))
reactor.run()
"""


class Timer(Case):
    def test_it_is_readable_from_its_time_until_it_is_set_again(self):
        timer = TimerDescriptor()
        self.enter(open(timer.descriptor))  # noqa: SIM115
        for seconds in (0, 0.01, -1):
            timer.set(seconds)
            assert select.select([timer.descriptor], [], [], 30)[0]
            timer.set(1000.5)
            assert not select.select([timer.descriptor], [], [], 0.02)[0]


class Loop(Case):
    def test_calls_run_whether_it_is_idle_or_never_so(self):
        for is_busy in (False, True):
            said = succeed(sys.executable, "-c", f"BUSY = {is_busy}{_BUSY}", timeout=60)
            assert said.split() == ["iterate", "later", "now", "thread"]
