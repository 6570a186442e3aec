"""Real mail clients, through the installed monitor, to a real Postfix."""

import mailbox
import re
import smtplib

from tests.support.base import Case, eventually, json_lines, program, pstmonitor, reference
from tests.support.certificates import certificates
from tests.support.processes import HOST, Monitor, succeed
from tests.support.servers import Postfix, shared
from tests.support.sockets import connect

SENDER, RECIPIENT = "sender@example.org", "recipient@example.org"
BODY = "Subject: test\r\n\r\n.a line with a dot\r\nand another\r\n"


def client(port, **options):
    return smtplib.SMTP(HOST, port, "client.example.org", 30, **options)


class ThroughPostfix(Case):
    def setUp(self):
        super().setUp()
        self.postfix = shared(Postfix)
        self.queued = self.postfix.log.count("(queue active)")

    def monitor(self, *flags, spec="smtp.pst", upstream=None):
        return self.enter(Monitor(spec, upstream or self.postfix.port, *flags))

    def assert_delivered(self, monitor, mails=1, conversations=1):
        assert monitor.endings(conversations) == ["completed"] * conversations
        assert monitor.events("violation", "warning", "monitoring_stopped") == []
        eventually(lambda: self.postfix.log.count("(queue active)") == self.queued + mails)


class Clients(ThroughPostfix):
    def test_smtplib(self):
        monitor = self.monitor()
        with client(monitor.port) as smtp:
            smtp.ehlo()
            smtp.noop(), smtp.help(), smtp.verify(RECIPIENT), smtp.docmd("XYZZY"), smtp.rset()
            smtp.ehlo()
            refused = smtp.sendmail(SENDER, [RECIPIENT, "unknown@example.org"], BODY)
        assert list(refused) == ["unknown@example.org"]
        self.assert_delivered(monitor)

    def test_swaks(self):
        monitor = self.monitor()
        command = [program("swaks"), "-s", f"{HOST}:{monitor.port}", "-f", SENDER, "-t", RECIPIENT]
        succeed(*command)
        succeed(*command, "--pipeline")
        self.assert_delivered(monitor, 2, 2)

    def test_curl(self):
        monitor = self.monitor()
        succeed(
            *(program("curl"), "-sS", "--noproxy", "*", f"smtp://{HOST}:{monitor.port}"),
            *("--mail-from", SENDER, "--mail-rcpt", RECIPIENT, "-T", self.file("mail", BODY)),
        )
        self.assert_delivered(monitor)

    def test_msmtp(self):
        monitor = self.monitor()
        flags = [f"--host={HOST}", f"--port={monitor.port}", f"--from={SENDER}"]
        succeed(program("msmtp"), *flags, RECIPIENT, input=BODY)
        self.assert_delivered(monitor)

    def test_smtp_source(self):
        monitor = self.monitor()
        flags = ["-s", 5, "-m", 20, "-l", 5000, "-f", SENDER, "-t", RECIPIENT]
        succeed(program("smtp-source"), *flags, f"{HOST}:{monitor.port}")
        self.assert_delivered(monitor, 20, 20)

    def test_chunking(self):
        monitor = self.monitor()
        with client(monitor.port) as smtp:
            smtp.ehlo(), smtp.mail(SENDER), smtp.rcpt(RECIPIENT)
            smtp.send(b"BDAT 6\r\nQUIT\r\nBDAT 3 LAST\r\n.\r\n")
            assert [smtp.getreply()[0], smtp.getreply()[0]] == [250, 250]
        self.assert_delivered(monitor)

    def test_the_papers_fragment(self):
        self.send_one(self.monitor(spec="smtp-paper.pst"))

    def test_the_originals_spec(self):
        self.send_one(self.monitor("--protocol", "smtp", spec=reference() / "pstmonitor/smtp.st"))

    def send_one(self, monitor):
        with client(monitor.port) as smtp:
            smtp.sendmail(SENDER, RECIPIENT, BODY)
        self.assert_delivered(monitor)


class Policy(ThroughPostfix):
    def test_the_fourth_mail_and_the_sixth_recipient_warn_live_and_in_replay(self):
        monitor = self.monitor("--record", "trace.jsonl")
        with client(monitor.port) as smtp:
            for _ in range(4):
                smtp.sendmail(SENDER, RECIPIENT, BODY)
        with client(monitor.port) as smtp:
            smtp.sendmail(SENDER, [f"r{n}@example.org" for n in range(6)], BODY)
        monitor.endings(2)
        monitor.terminate()
        warnings = [(e["label"], e["count"], e["party"]) for e in monitor.events("warning")]
        assert warnings == [("MailFrom", 4, "client"), ("RcptTo", 6, "client")]
        replayed = self.directory / "events.jsonl"
        result = pstmonitor(
            "replay", "smtp", monitor.directory / "trace.jsonl", "--events", replayed
        )
        assert result.status == 0
        verdicts = [e for e in json_lines(replayed) if "count" in e]
        live = monitor.events("warning", "retraction")
        assert verdicts == [{k: v for k, v in e.items() if k != "time"} for e in live]
        eventually(lambda: self.postfix.log.count("(queue active)") == self.queued + 5)

    def test_a_guesser_is_flagged_across_connections_and_ordinary_senders_are_not(self):
        monitor = self.monitor(spec="smtp-abuse.pst")
        for number in range(40):
            with client(monitor.port, source_address=("127.0.0.2", 0)) as smtp:
                smtp.ehlo(), smtp.mail(SENDER)
                smtp.rcpt("unknown@example.org" if number % 10 == 0 else RECIPIENT)
            if number < 16:
                with client(monitor.port, source_address=("127.0.0.3", 0)) as smtp:
                    smtp.ehlo(), smtp.mail(SENDER), smtp.rcpt(f"unknown{number}@example.org")
        monitor.endings(56)
        (warning,) = monitor.events("warning", "violation")
        assert warning["client"].startswith("127.0.0.3:")
        assert (warning["trials"], warning["method"], warning["scope"]) == (
            15,
            "recent",
            "client",
        )


class Addresses(ThroughPostfix):
    def test_postfix_sees_the_real_client(self):
        monitor = self.monitor("--send-proxy", upstream=self.postfix.proxy_port)
        with client(monitor.port, source_address=("127.0.0.77", 0)) as smtp:
            smtp.sendmail(SENDER, RECIPIENT, BODY)
        self.assert_delivered(monitor)
        assert "client=unknown[127.0.0.77]" in self.postfix.log

    def test_an_accepted_address_is_passed_on(self):
        monitor = self.monitor("--accept-proxy", "--send-proxy", upstream=self.postfix.proxy_port)
        with connect(monitor.port) as end:
            end.send(b"PROXY TCP4 192.0.2.9 192.0.2.1 4000 25\r\n")
            assert end.line().startswith(b"220 ")
            end.send(b"QUIT\r\n")
            end.half_close()
            assert end.rest().startswith(b"221 ")
        assert monitor.wait_for("session_ended")[0]["client"] == "192.0.2.9:4000"
        eventually(lambda: "connect from unknown[192.0.2.9]" in self.postfix.log)

    def test_postfix_does_not_take_an_unknown_client_for_the_balancer(self):
        for version in ("--send-proxy", "--send-proxy-v2"):
            monitor = self.monitor("--accept-proxy", version, upstream=self.postfix.proxy_port)
            with connect(monitor.port) as end:
                end.send(b"PROXY UNKNOWN\r\n")
                assert end.line().startswith(b"421 "), version

    def test_postfix_reads_version_2(self):
        monitor = self.monitor("--send-proxy-v2", upstream=self.postfix.proxy_port)
        with client(monitor.port, source_address=("127.0.0.78", 0)) as smtp:
            smtp.sendmail(SENDER, RECIPIENT, BODY)
        self.assert_delivered(monitor)
        assert "client=unknown[127.0.0.78]" in self.postfix.log


class TLS(ThroughPostfix):
    def send_with_starttls(self, monitor, owner):
        with client(monitor.port) as smtp:
            smtp.starttls(context=certificates(owner).trusting())
            smtp.sendmail(SENDER, RECIPIENT, BODY + "0123456789\r\n" * 200_000)

    def test_starttls_is_relayed_without_a_certificate(self):
        monitor = self.monitor()
        self.send_with_starttls(monitor, "server")
        assert monitor.wait_for("monitoring_stopped")[0]["reason"] == "tls"
        monitor.endings()
        assert monitor.events("violation") == []
        eventually(lambda: self.postfix.log.count("(queue active)") == self.queued + 1)

    def test_starttls_is_terminated_and_checking_goes_on(self):
        trust = ["--upstream-ca", certificates("server").certificate]
        monitor = self.monitor(*certificates("monitor").flags, *trust)
        self.send_with_starttls(monitor, "monitor")
        self.assert_delivered(monitor)
        assert monitor.events("session_ended")[0]["messages"] == 17

    def test_plaintext_behind_starttls_is_dropped(self):
        monitor = self.monitor(*certificates("monitor").flags, "--upstream-insecure")
        with client(monitor.port) as smtp:
            smtp.ehlo()
            smtp.send(b"STARTTLS\r\nHELO injected\r\n")
            assert smtp.getreply()[0] == 220
            smtp.sock = (
                certificates("monitor").trusting().wrap_socket(smtp.sock, server_hostname=HOST)
            )
            smtp.file = None
            assert smtp.docmd("XYZZY")[0] == 500
        assert monitor.wait_for("session_ended")[0]["undelivered"] == 15

    def test_the_upstreams_certificate_is_verified_by_default(self):
        wrong_name = [
            "--upstream-ca",
            certificates("server").certificate,
            "--upstream-name",
            "a.test",
        ]
        for flags in ([], wrong_name):
            monitor = self.monitor(*certificates("monitor").flags, *flags)
            with self.assertRaises(OSError):
                self.send_with_starttls(monitor, "monitor")
            (ended,) = monitor.wait_for("session_ended")
            assert ended["reason"] == "upstream_unavailable"
            assert "TLS failed" in ended["detail"]

    def test_implicit_tls_on_both_legs(self):
        ours = certificates("monitor")
        endpoint = f"ssl:0:interface={HOST}:privateKey={ours.key}:certKey={ours.certificate}"
        trust = ["--upstream-ca", certificates("server").certificate]
        for flags in (["--port", endpoint], ["--tls-implicit", *ours.flags]):
            monitor = self.monitor(*flags, *trust, upstream=f"tls:{HOST}:{self.postfix.tls_port}")
            with smtplib.SMTP_SSL(HOST, monitor.port, "client", context=ours.trusting()) as smtp:
                smtp.sendmail(SENDER, RECIPIENT, BODY)
            self.assert_delivered(monitor)
            self.queued += 1

    def test_an_untrusted_implicit_upstream_gets_nothing(self):
        monitor = self.monitor(upstream=f"tls:{HOST}:{self.postfix.tls_port}")
        with connect(monitor.port) as end:
            assert end.rest().startswith(b"421 ")
        assert monitor.endings() == ["upstream_unavailable"]


class Embedded(Case):
    def test_mail_is_kept_in_a_maildir(self):
        monitor = self.enter(Monitor("smtp.pst", None, *certificates().flags))
        assert re.search("loopback only.*embedded SMTP server.*pstmonitor-mail", monitor.output)
        long_line = "x" * 2_000_000
        with client(monitor.port) as smtp:
            smtp.starttls(context=certificates().trusting())
            assert smtp.noop()[0] == 250
            smtp.sendmail(SENDER, [RECIPIENT, "second@example.org"], BODY + long_line)
        (mail,) = mailbox.Maildir(monitor.directory / "pstmonitor-mail")
        assert mail.get_all("Delivered-To") == [RECIPIENT, "second@example.org"]
        assert mail.get_payload() == f".a line with a dot\nand another\n{long_line}\n"
        assert monitor.endings() == ["completed"]

    def test_mail_that_cannot_be_kept_is_not_accepted(self):
        monitor = self.enter(Monitor("smtp.pst"))
        (monitor.directory / "pstmonitor-mail" / "new").rmdir()
        with client(monitor.port) as smtp, self.assertRaises(smtplib.SMTPDataError) as caught:
            smtp.sendmail(SENDER, RECIPIENT, BODY)
        assert caught.exception.smtp_code == 451

    def test_the_game_and_the_originals_games(self):
        for spec in (
            "game.pst",
            reference() / "pstmonitor/game.st",
            reference() / "stmonitor/game.st",
        ):
            monitor = self.enter(Monitor(spec))
            with connect(monitor.port) as end:
                end.send(b"guess 50\n")
                if end.line() == b"INCORRECT\r\n":
                    end.send(b"QUIT\r\n")
            monitor.endings()
            assert monitor.events("violation") == []
