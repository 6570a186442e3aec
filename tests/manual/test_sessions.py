"""The specs of docs/sessions.md, and the benchmark's checks at a small scale."""

import json

from benchmarks.sessions import SPEC, Site, check_out, log_in, start
from tests.conversation.test_keys import KeyedCase
from tests.managers.json.test_jsonrpc import call, script
from tests.support.manual import block


class Sessions(KeyedCase):
    def test_orders(self):
        self.start(block("docs/sessions.md", "", "by:id"))
        assert self.ask("/orders/7/pay") and not self.ask("/orders/8/ship")
        assert self.ask("/orders/7/ship") and not self.ask("/orders/7/ship")

    def test_documents(self):
        self.start(block("docs/sessions.md", "", "by:uri"))
        link = self.rig.open()
        for step in ("Open a", "Change b", "Change a", "Close a", "Change a", "Open a"):
            name, uri = step.split()
            params = {"textDocument": {"uri": uri}}
            link.talk(script("C", call(f"textDocument/did{name}", None, params)))
        sent = [json.loads(line)["method"][16:] for line in link.to_server.splitlines()]
        assert sent == ["Open", "Change", "Close", "Open"]

    def test_made_up_keys_push_out_no_user_of_a_real_monitor(self):
        monitor = self.enter(start(self.enter(Site()), SPEC, "--max-conversations", 20))
        log_in(monitor, range(10))
        check_out(monitor, range(10, 500), 409)
        check_out(monitor, range(10), 200)
