"""An assertion that calls a helper, which answers later with a Deferred."""

from twisted.internet import task

from pstwisted import InProcess, MonitorFactory, parse_spec

SPEC = parse_spec("S = !Open(user: String, token: String)[tokens.valid(user, token)].?Opened()")


def server(channel):
    return channel.receive().addCallback(lambda message: message.next.send("Opened"))


async def main(reactor):
    def valid(user, token):
        return task.deferLater(reactor, 0.01, lambda: token == f"token-of-{user}")

    monitor = MonitorFactory(SPEC, InProcess(server), helpers={"tokens.valid": valid})
    for token in ("token-of-guest", "forged"):

        def client(channel, token=token):
            return channel.send("Open", user="guest", token=token).receive()

        outcome = await monitor.converse(InProcess(client)).outcome()
        print(outcome.violation.detail if outcome.violation else outcome.reason)


if __name__ == "__main__":
    task.react(main)
