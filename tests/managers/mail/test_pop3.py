import json
import poplib
import socket

from tests.support.base import EXAMPLES, Case, program
from tests.support.certificates import certificates
from tests.support.processes import HOST, Monitor, succeed
from tests.support.rig import Rig
from tests.support.servers import MAIL, PASSWORD, Dovecot, shared
from tests.support.sockets import End

LOGIN = "S: +OK ready\nC: USER ann\nS: +OK\nC: PASS open sesame\nS: +OK in\n"


class Framing(Case):
    def test_the_command_decides_whether_a_reply_has_many_lines(self):
        rig = Rig("pop3")
        link = rig.open().talk(LOGIN + "C: LIST\nC: LIST 1\nC: RETR 9\nC: TOP 1 0\nC: QUIT")
        replies = b"+OK\r\n1 5\r\n.\r\n+OK 1 5\r\n-ERR no\r\n+OK\r\n..\r\n-ERR\r\n.\r\n+OK\r\n"
        assert link.server(replies).to_client.endswith(replies)
        assert rig.labels[5:] == "List Ok List Ok Retr Err Top Ok Quit Ok".split()  # noqa: SIM905

    def test_a_command_before_login_is_refused_in_pop3s_words(self):
        link = Rig("pop3").open().talk("S: +OK\nC: RETR 1")
        assert link.to_client == b"+OK\r\n-ERR Protocol violation by the client\r\n"

    def test_a_pipelined_violation_does_not_cut_the_mail_before_it(self):
        link = Rig("pop3").open().talk(LOGIN + "C: RETR 1\nC: USER again\nS: +OK\nS: text\nS: .")
        assert link.to_client.endswith(b"text\r\n.\r\n-ERR Protocol violation by the client\r\n")

    def test_an_unprompted_error_is_a_farewell(self):
        rig = Rig("pop3")
        assert rig.open().talk(LOGIN + "S: -ERR idle").to_client.endswith(b"-ERR idle\r\n")
        assert rig.one("session_ended")["reason"] == "server_closed"

    def test_no_credentials_are_written(self):
        rig = Rig("pop3")
        rig.open().talk(LOGIN + "C: PASS sesame")
        rig.open().talk(
            "S: +OK\nC: APOP ann sesame\nS: -ERR sesame\nC: AUTH PLAIN\nS: + \nC: sesame"
        )
        assert len(rig.of("violation")) == 1
        assert "sesame" not in json.dumps([rig.events, rig.records])


class ThroughDovecot(Case):
    def monitor(self, *flags, spec="pop3.pst"):
        return self.enter(Monitor(spec, shared(Dovecot).port, *flags))

    def fetch(self, client):
        client.user("test"), client.pass_(PASSWORD)
        client.stat(), client.list(), client.list(1), client.uidl(), client.top(1, 1), client.noop()
        with self.assertRaises(poplib.error_proto):
            client.retr(9)
        assert b"\r\n".join(client.retr(1)[1]) + b"\r\n" == MAIL
        client.dele(1), client.rset(), client.quit()

    def test_poplib(self):
        monitor = self.monitor("--record", "trace")
        client = poplib.POP3(HOST, monitor.port, 30)
        assert "USER" in client.capa()
        self.fetch(client)
        assert monitor.endings() == ["completed"]
        monitor.terminate()
        assert PASSWORD not in monitor.output + (monitor.directory / "trace").read_text()

    def test_curl_with_sasl(self):
        monitor = self.monitor()
        url = f"pop3://{HOST}:{monitor.port}/"
        curl = [program("curl"), "-sS", "--noproxy", "*", "-u", f"test:{PASSWORD}"]
        assert succeed(*curl, url).startswith("1 ")
        assert succeed(*curl, "--login-options", "AUTH=LOGIN", url + "1", text=False) == MAIL
        assert monitor.endings(2) == ["completed"] * 2

    def test_stls_is_relayed_or_terminated(self):
        terminating = [*certificates().flags, "--upstream-ca", certificates().certificate]
        for flags, stopped in (([], 1), (terminating, 0)):
            monitor = self.monitor(*flags)
            client = poplib.POP3(HOST, monitor.port, 30)
            client.stls(certificates().trusting())
            self.fetch(client)
            monitor.endings()
            assert len(monitor.events("monitoring_stopped", "violation")) == stopped

    def test_the_example_flags_password_guessing_across_connections(self):
        monitor = self.monitor(spec=EXAMPLES / "pop3-guessing.pst")
        self.fetch(poplib.POP3(HOST, monitor.port, 30))
        for number in range(12):
            client = poplib.POP3(HOST, monitor.port, 30)
            client.user("test")
            with self.assertRaises(poplib.error_proto):
                client.pass_(f"guess{number}")
            client.quit()
        assert monitor.endings(13) == ["completed"] * 13
        (warning,) = monitor.events("warning")
        assert (warning["label"], warning["scope"]) == ("Err", "client")

    def test_dovecot_learns_who_the_client_is_and_whether_it_used_tls(self):
        port, tls = shared(Dovecot).proxy_port, certificates()

        def log_in(*flags):
            monitor = self.enter(Monitor("pop3.pst", port, "--send-proxy-v2", *flags))
            remote = socket.create_connection((HOST, monitor.port), 30, ("127.0.0.9", 0))
            secure = tls.trusting().wrap_socket(remote, server_hostname=HOST) if flags else remote
            with End(secure) as client:
                assert client.line().startswith(b"+OK")
                client.send(b"USER test\r\n")
                return client.line()

        assert b"Plaintext authentication disallowed" in log_in()
        assert log_in("--tls-implicit", *tls.flags).startswith(b"+OK")

    def test_the_caution_about_local_clients_is_given_for_pop3_too(self):
        with Monitor("pop3.pst", shared(Dovecot).port, "--port", "0.0.0.0:0") as monitor:
            assert "--send-proxy" in monitor.says("allow logins in plain text.*")[0]
