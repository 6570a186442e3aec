"""The judge alone, with lists of bytes."""

from pstwisted import SMTPManager, load_spec
from pstwisted.conversation.judge import Judge
from pstwisted.conversation.settings import Rules
from pstwisted.conversation.waits import STOPPED
from pstwisted.monitor.bus import Bus
from pstwisted.monitor.cursor import Cursor
from pstwisted.monitor.policy import Policy
from pstwisted.transport.outlet import Outlet
from tests.support.base import Case


class Kept(Outlet):
    def __init__(self):
        super().__init__()
        self.written = []
        self.write = self.written.append


class Alone(Case):
    def setUp(self):
        spec, rules, bus, self.events = load_spec("smtp"), Rules(), Bus(), []
        bus.observers.append(self.events.append)
        managers = SMTPManager(), SMTPManager()
        for party, manager in zip(("client", "server"), managers, strict=True):
            manager._attach(party, spec, rules.limits)
            manager._outlet = Kept()
        self.judge = Judge(Cursor(Policy(spec), bus, "s"), *managers, rules)
        self.to_client, self.to_server = (manager._outlet.written for manager in managers)

    def feed(self, party, data):
        self.judge.sides[party].feed(data)
        self.judge.run()

    def test_it_says_what_may_go_on_and_whom_it_waits_for(self):
        self.feed("client", b"NOOP\r\nQUIT\r\n")
        assert self.to_server == [] and self.judge.awaited().party == "server"
        self.feed("server", b"220 a\r\n250 b\r\n221 c\r\n")
        assert self.to_server == [b"NOOP\r\n", b"QUIT\r\n"] and len(self.to_client) == 3
        self.judge.closed("server"), self.judge.run()
        assert self.judge.awaiting is STOPPED and self.judge.ending.reason == "completed"

    def test_it_says_what_is_wrong(self):
        self.feed("server", b"220 a\r\n"), self.feed("client", b"DATA\r\n")
        assert [event.got for event in self.events] == ["Data"] and self.to_server == []

    def test_it_is_told_the_time(self):
        self.feed("client", b"NOOP\r\n")
        for now in (0, 9, 10, 30):
            self.judge.tick(now)
            assert len(self.events) == (now >= 10)
        assert (self.events[0].event, self.events[0].party) == ("held", "client")
