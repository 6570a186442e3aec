"""A subclass of a manager, and a conversation that is recorded, get the same verdicts."""

from random import Random

from pstwisted import InProcess, SMTPManager
from tests.managers.mail.test_smtp import ENVELOPE
from tests.support.base import Case
from tests.support.rig import Rig
from tests.support.traffic import conversation, spec_of

ODD = [
    b"DATA\rx\r\n",
    b"MAILX\r\n",
    b"250\r\n",
    b"250\rx\n",
    b"421 a\r\n",
    b"334 a\r\n",
    b"a\n.\r\n.\r\n",
]
ODD += [
    b"STARTTLS\r\n",
    b"NOOP\r\nNOOP\r\n",
    b".\r\n.\r\n",
    b"354 a\r\n",
    b"NOOP " + b"x" * 70_000 + b"\n",
]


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
    def test_all_ways_agree_on_anything(self):
        spec = spec_of("smtp")
        for seed in range(1500):
            random = Random(seed)
            steps = [(party, data) for party, _, data in conversation("smtp", spec, random)]
            for _ in range(random.randrange(3)):
                at = random.randrange(len(steps))
                steps[at] = (steps[at][0], random.choice(ODD))
            results = []
            for manager, record in ((SMTPManager, False), (Reading, True)):
                rig = Rig(spec, record=record, protocol=manager)
                link = rig.open()
                for step in steps:
                    link.send(*step)
                results.append((findings(rig), link.to_client, link.to_server))
            assert results[0] == results[1], seed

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
