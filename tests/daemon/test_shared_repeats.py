"""A spec with ``repeats``, whose counts are shared through Redis."""

from tests.daemon import test_fleet as fleet
from tests.support.base import eventually
from tests.support.servers import Redis

SPEC = """protocol smtp
method recent
scope client
S = ?M220().!Helo().?M250().!MailFrom().?M250().!RcptTo().&{
    ?M250().!Quit().?M221(),
    ?M5xx()[*,0.2][repeats 0.4].!Quit().?M221()
}
"""


class SharedRepeats(fleet.FleetCase):
    def test_two_monitors_warn_after_a_longer_run(self):
        redis, spec = self.enter(Redis()), self.file("s.pst", SPEC)
        monitors = [self.monitor("--redis", redis.url, spec=spec) for _ in range(2)]
        for number in range(24):
            fleet.try_recipient(monitors[number % 2].port, "127.0.0.9")
        eventually(lambda: any(monitor.events("warning") for monitor in monitors))
        (warning,) = (event for monitor in monitors for event in monitor.events("warning"))
        assert warning["trials"] > 5
