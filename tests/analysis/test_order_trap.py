"""The warning about an HTTP spec that has an order and no key."""

from pstwisted.daemon.reporting import log_remarks
from tests.conversation.test_keys import ONCE, SHOP
from tests.library.test_keyed import UNKEYED
from tests.support.base import Case, pstmonitor
from tests.support.rig import Rig, logged


class OrderWithoutKey(Case):
    def warns(self, spec, *flags):
        result = pstmonitor("check", self.file("a.pst", spec) if "=" in spec else spec, *flags)
        assert result.status == 0, result
        return "add the directive: conversation cookie:NAME" in result.out

    def test_check(self):
        assert self.warns(UNKEYED) and self.warns(ONCE.replace("conversation cookie:session", ""))
        assert not self.warns(SHOP) and not self.warns("conversation connection\n" + UNKEYED)
        assert not self.warns(UNKEYED, "--conversation", "client") and not self.warns("http")

    def test_at_start(self):
        for options, count in (({}, 1), ({"conversation": "connection"}, 0)):
            with logged() as lines:
                log_remarks(Rig(UNKEYED, **options).factory)
            assert sum("conversation cookie:NAME" in line for line in lines) == count
