"""One SMTP client, run with and without the monitor in its process.

Usage: ``greybox.py MODE PORT [CSV]``. For each number on standard input it sends that many
mails on a new connection, and prints the time that each took.
"""

import sys
import time
from collections import Counter
from functools import partial
from types import SimpleNamespace

from twisted.internet import endpoints, stdio, task
from twisted.internet.defer import Deferred, DeferredQueue
from twisted.protocols.basic import LineOnlyReceiver

from pstwisted import InProcess, MonitorFactory
from pstwisted.report.files import Appender, Files
from pstwisted.report.outputs import Outputs
from pstwisted.transport import internals

STEPS = (
    ("MailFrom", {"addr": "sender@example.org"}),
    ("RcptTo", {"addr": "recipient@example.org"}),
    ("Data", {}),
    ("Content", {"txt": "Subject: benchmark\r\n\r\nA short body."}),
)
LINES = {
    "Helo": "HELO {hostname}\r\n",
    "MailFrom": "MAIL FROM:<{addr}>\r\n",
    "RcptTo": "RCPT TO:<{addr}>\r\n",
    "Data": "DATA\r\n",
    "Content": "{txt}\r\n.\r\n",
    "Quit": "QUIT\r\n",
}


class Orders(LineOnlyReceiver):
    delimiter = b"\n"

    def __init__(self):
        self.queue = DeferredQueue()

    def lineReceived(self, line):
        self.queue.put(int(line))


class BareChannel(LineOnlyReceiver):
    """The least that lets the client run with no monitor: it checks and escapes nothing."""

    def __init__(self, tuned):
        self.tuned, self.waiter = tuned, None

    def connectionMade(self):
        self.transport.setTcpNoDelay(True)
        self.write = internals.writer(self.transport, self) if self.tuned else self.transport.write

    def send(self, label, **payload):
        self.write(LINES[label].format(**payload).encode())
        return self

    def receive(self):
        self.waiter = Deferred()
        return self.waiter

    def lineReceived(self, line):
        self.waiter.callback(SimpleNamespace(label=f"M{line[:3].decode()}", next=self))


async def client(mails, times, channel):
    reply = await channel.receive()
    reply = await reply.next.send("Helo", hostname="client.example.org").receive()
    for _ in range(mails):
        start = time.perf_counter()
        for label, payload in STEPS:
            reply = await reply.next.send(label, **payload).receive()
            assert reply.label[1] in "23"
        times.append(time.perf_counter() - start)
    await reply.next.send("Quit").receive()


async def main(reactor, mode, port, csv=None):
    orders = Orders()
    stdio.StandardIO(orders)
    if mode == "monitored":
        monitor = MonitorFactory("smtp.pst", port)
        if csv:
            appender = Appender(reactor, Files(), Counter())
            appender.startService()
            Outputs(appender.append, None, None, csv).listen_to(monitor.bus)
    endpoint = endpoints.TCP4ClientEndpoint(reactor, "127.0.0.1", int(port))
    while True:
        times = []
        party = partial(client, await orders.queue.get(), times)
        if mode == "monitored":
            await monitor.converse(InProcess(party)).outcome()
        else:
            await party(await endpoints.connectProtocol(endpoint, BareChannel(mode == "tuned")))
        orders.sendLine(" ".join(map(str, times)).encode())


if __name__ == "__main__":
    task.react(main, sys.argv[1:])
