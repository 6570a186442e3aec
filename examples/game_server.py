"""Grey box: the game's server runs on channels in the monitor's process, for a TCP client.

Usage: game_server.py PORT. It ends with its first conversation.
"""

import random
import sys

from twisted.internet import task

from pstwisted import InProcess, MonitorFactory


async def serve(channel):
    number = random.randint(1, 100)
    while channel.labels:
        message = await channel.receive()
        channel = message.next
        if message.label == "Help":
            channel = channel.send("Hint", info="it is odd" if number % 2 else "it is even")
        elif message.label == "Guess":
            channel = channel.send("Correct" if message.payload["num"] == number else "Incorrect")


async def main(reactor, port):
    monitor = MonitorFactory("game.pst", InProcess(serve))
    monitor.subscribe(print)
    listening = reactor.listenTCP(int(port), monitor, interface="127.0.0.1")
    print("listening on port", listening.getHost().port)
    conversation = await monitor.next_conversation()
    print((await conversation.outcome()).reason)
    await monitor.when_idle()


if __name__ == "__main__":
    task.react(main, sys.argv[1:])
