import smtplib

from tests.support.base import Case, program
from tests.support.processes import HOST, Monitor, succeed
from tests.support.rig import Rig
from tests.support.servers import Dovecot, SmtpSink, shared

MAIL = "C: MAIL FROM:<a@b>\nS: 250 ok\n"
RECIPIENT = "C: RCPT TO:<c@d>\nS: 250 ok\n"
BODY = "C: DATA\nS: 354 go\nC: .\n"


class Replies(Case):
    def test_there_is_one_for_each_accepted_recipient(self):
        rig = Rig("lmtp")
        first = MAIL + RECIPIENT + "C: RCPT TO:<no@d>\nS: 550 no\n" + RECIPIENT * 2 + BODY
        link = rig.open().talk("S: 220 a\nC: LHLO b\nS: 250 c\n" + first)
        link.talk("C: RSET\nS: 250 one\nS: 452 two")
        assert b"RSET" not in link.to_server
        link.talk("S: 250 three\nS: 250 reset\n" + MAIL + RECIPIENT + BODY + "S: 250 only")
        assert rig.labels[16:20] == ["More2xx", "More4xx", "M2xx", "Rset"]
        assert rig.labels[-2:] == ["Content", "M2xx"] and not rig.of("violation")


class RealServers(Case):
    def test_swaks_to_smtp_sink(self):
        monitor = self.enter(Monitor("lmtp", self.enter(SmtpSink("-L")).port))
        flags = ["--protocol", "LMTP", "-f", "a@example.org", "-t", "b@example.org,c@example.org"]
        for more in ([], ["--pipeline"]):
            succeed(program("swaks"), "-s", f"{HOST}:{monitor.port}", *flags, *more)
        assert monitor.endings(2) == ["completed"] * 2

    def test_dovecot(self):
        monitor = self.enter(Monitor("lmtp", shared(Dovecot).lmtp_port))
        with smtplib.LMTP(HOST, monitor.port, "client.example.org") as lmtp:
            recipients = ["one@example.org", "nobody@example.org", "two@example.org"]
            assert (
                list(lmtp.sendmail("a@example.org", recipients, "Subject: a\r\n\r\nb"))
                == recipients[1:2]
            )
            assert lmtp.getreply()[0] == 250
            lmtp.mail("a@example.org"), lmtp.rcpt(recipients[0]), lmtp.rcpt(recipients[2])
            lmtp.send(b"BDAT 4 LAST\r\n\r\nhi")
            assert [lmtp.getreply()[0], lmtp.getreply()[0]] == [250, 250]
        assert monitor.endings() == ["completed"]
