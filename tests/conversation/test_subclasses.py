"""A subclass of a manager, and a conversation that is recorded, get the same verdicts."""

from pstwisted import InProcess, SMTPManager
from tests.managers.mail.test_smtp import ENVELOPE
from tests.support.base import Case
from tests.support.rig import Rig


class Reading(SMTPManager):
    """A subclass that could read differently, so that every line must reach it."""

    lines = 0

    def lineReceived(self, line):
        Reading.lines += 1
        super().lineReceived(line)


def findings(rig):
    rig.wait(0.5)
    events = [{k: v for k, v in e.items() if k not in ("time", "session")} for e in rig.events]
    return events, rig.factory.policy.totals


class Subclasses(Case):
    def test_a_subclass_sees_every_line(self):
        before = Reading.lines
        Rig("smtp", record=False, protocol=Reading).open().talk(ENVELOPE)
        assert Reading.lines - before == 9

    def test_a_warning_may_end_the_conversation(self):
        rig = Rig("smtp", record=False)
        rig.factory.subscribe(lambda event: event.event == "warning" and rig.factory.close_all())
        link = rig.open().talk(ENVELOPE + "C: RCPT TO:<c@d>\nS: 250 ok\n" * 5)
        assert rig.one("warning")["index"] == 16 and link.closed
        assert rig.one("session_ended")["messages"] == 16

    def test_a_party_on_channels_sees_the_same(self):
        def talk(manager, address, text):
            heard = []

            async def client(channel):
                for label, payload in (
                    ("Helo", {"hostname": "a"}),
                    ("MailFrom", {"addr": address}),
                    ("RcptTo", {"addr": "b@c"}),
                    ("Data", {}),
                    ("Content", {"txt": text}),
                    ("Quit", {}),
                    (None, {}),
                ):
                    reply = await channel.receive()
                    heard.append((reply.label, reply.payload))
                    channel = label and reply.next.send(label, **payload)

            rig = Rig("smtp", record=False, protocol=manager)
            link = rig.open(InProcess(client))
            link.talk("S: 220 hi\nS: 250 a\nS: 250 b\nS: 250 c\nS: 354 d\nS: 250 é\nS: 221 f")
            return findings(rig), heard, link.to_server

        for address, text in (
            ("a@b", ".\nx"),
            ("é@b", "é"),
            ("a>b", ""),
            ("a\r\nRSET", ""),
            (5, ""),
        ):
            assert talk(SMTPManager, address, text) == talk(Reading, address, text)
        assert talk(SMTPManager, "a@b", ".")[2].endswith(b"DATA\r\n..\r\n.\r\nQUIT\r\n")
