"""The choice of a link's judge."""

from collections.abc import Callable, Sequence

from pstwisted.conversation.judge import Judge
from pstwisted.conversation.keyring import Keyring
from pstwisted.conversation.remote import RemoteJudge
from pstwisted.conversation.routing import RoutingJudge
from pstwisted.conversation.settings import Rules
from pstwisted.managers.base import ConnectionManager
from pstwisted.monitor.cursor import Cursor


def make_judge(
    cursor: Cursor,
    managers: Sequence[ConnectionManager],
    rules: Rules,
    wake: Callable[[], object],
    keyring: Keyring | None,
) -> Judge:
    """With a ``keyring``, the cursor is one for `Policy.for_links`."""
    if not (keyring and keyring.policy.key):
        return Judge(cursor, managers[0], managers[1], rules, wake)
    kind = RemoteJudge if keyring.policy.is_over_http else RoutingJudge
    judge = kind(cursor, managers[0], managers[1], rules, wake)
    judge.route_by(keyring, keyring.policy.key)
    return judge
