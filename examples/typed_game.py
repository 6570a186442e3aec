"""Both parties in process, on generated channels, so that mypy checks their order of messages.

pstmonitor generate game.pst -o examples/game_channels.py
mypy --strict examples/typed_game.py && python examples/typed_game.py
"""

import game_channels as game
from twisted.internet import task


async def play(channel: game.ClientSGame) -> None:
    for number in range(1, 101):
        answer = await channel.send(game.Guess(number)).receive()
        channel = answer.next
        if isinstance(answer, game.Correct):
            print("it is", number)
            break
    channel.send(game.Quit())


async def serve(channel: game.ServerSGame) -> game.ServerEnd:
    while True:
        message = await channel.receive()
        if isinstance(message, game.Guess):
            right = message.num == 42
            channel = (
                message.next.send(game.Correct()) if right else message.next.send(game.Incorrect())
            )
        elif isinstance(message, game.Help):
            channel = message.next.send(game.Hint("it is even"))
        else:
            return message.next


async def main(reactor: object) -> None:
    monitor = game.monitor(game.server(serve))
    outcome = await monitor.converse(game.client(play)).outcome()
    print(outcome.reason, [warning.label for warning in outcome.warnings])


if __name__ == "__main__":
    task.react(main)
