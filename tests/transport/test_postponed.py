"""Writes that are put off until all that was read has been handled."""

import socket
from random import Random

from twisted.internet.epollreactor import EPollReactor
from twisted.internet.protocol import Protocol

from pstwisted.transport import internals
from pstwisted.transport.leantcp import LeanTransport
from tests.support.base import Case


class Postponed(Case):
    def setUp(self):
        self.reactor = EPollReactor()
        self.addCleanup(self.reactor._poller.close)
        self.addCleanup(self.reactor.waker.connectionLost, None)
        self.addCleanup(internals._postponed.clear)

    def open(self):
        """A writer, and the socket that it writes to."""
        ours, theirs = map(self.enter, socket.socketpair())
        ours.setblocking(False), theirs.setblocking(False)
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        protocol = Protocol()
        transport = LeanTransport(self.reactor, ours, protocol, ("127.0.0.1", 1))
        return internals.writer(transport, protocol), theirs

    def read(self, end, most=1 << 20):
        try:
            return end.recv(most)
        except BlockingIOError:
            return b""

    def test_small_writes_leave_together_at_the_end(self):
        write, end = self.open()
        internals.postpone_writes()
        write(b"a"), write(b"b")
        assert self.read(end) == b""
        internals.send_postponed()
        assert self.read(end) == b"ab"

    def test_a_write_that_is_not_bytes_fails_at_once_and_holds_up_nobody(self):
        (wrong, _), (write, end) = self.open(), self.open()
        internals.postpone_writes()
        self.assertRaises(TypeError, wrong, "text")
        write(b"a")
        internals.send_postponed()
        write(b"b")
        assert self.read(end) == b"ab"

    def test_bytes_stay_in_order_behind_a_slow_reader(self):
        (write, end), random = self.open(), Random(0)
        sent, got = bytearray(), bytearray()
        for _ in range(2000):
            if is_many := random.random() < 0.7:
                internals.postpone_writes()
            for _ in range(random.randrange(4)):
                sent += (data := random.randbytes(random.choice([0, 1, 30, 3000, 4096, 9000])))
                write(data)
            if is_many:
                internals.send_postponed()
            for _ in range(random.randrange(6)):
                got += self.read(end, random.choice([1, 5000, 50_000]))
                self.reactor.doIteration(0)
        while more := self.read(end):
            got += more
            self.reactor.doIteration(0)
        assert got == sent
