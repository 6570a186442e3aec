"""Existing Twisted factories, monitored as they are and with no socket between them."""

from twisted.internet import protocol, task
from twisted.protocols.basic import LineReceiver

from pstwisted import MonitorFactory


class GameServer(LineReceiver):
    def lineReceived(self, line):
        if line == b"QUIT":
            self.transport.loseConnection()
        elif line == b"HELP":
            self.sendLine(b"HINT it is the answer")
        else:
            self.sendLine(b"CORRECT" if line == b"GUESS 42" else b"INCORRECT")


class Player(LineReceiver):
    def connectionMade(self):
        self.moves = [b"GUESS 1", b"HELP", b"GUESS 2", b"GUESS 3", b"QUIT"]
        self.lineReceived(None)

    def lineReceived(self, line):
        self.sendLine(self.moves.pop(0))


async def main(reactor):
    monitor = MonitorFactory("game.pst", protocol.Factory.forProtocol(GameServer))
    monitor.subscribe(print)
    outcome = await monitor.converse(protocol.Factory.forProtocol(Player)).outcome()
    print(outcome.reason, outcome.messages)


if __name__ == "__main__":
    task.react(main)
