"""``pstmonitor pardon``."""

import json
from argparse import ArgumentParser, Namespace

from pstwisted.cli import asking
from pstwisted.cli.terminal import note
from pstwisted.errors import InputError, printable

_NOTHING_HELD = 1


def add_flags(parser: ArgumentParser) -> None:
    asking.add_url(parser)
    parser.add_argument("who", metavar="WHO", help="an address, or a pool such as user=ann")


def run(settings: Namespace) -> int:
    url = asking.api_url(settings.url, "pardon")
    if not settings.who.strip():
        raise InputError("WHO is empty; give an address, or a pool such as user=ann")
    try:
        answer = json.loads(asking.ask(url, {"who": settings.who}))
        who, was_banned = printable(answer["who"]), answer["was_banned"]
    except asking.Refused as refusal:
        # A 404 of another server, or of a wrong path, does not say that the client is clear.
        if refusal.status != 404 or not refusal.sentence.startswith("There is no ban"):
            raise
        note(refusal.sentence)
        return _NOTHING_HELD
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{url}: the answer is not a monitor's") from None
    ban = "its ban is lifted" if was_banned else "it was not banned"
    print(f"{who} is pardoned: {ban}, and its counts are forgotten")
    return 0
