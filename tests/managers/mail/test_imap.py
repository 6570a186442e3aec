import imaplib
import json
from itertools import product
from random import Random

from pstwisted import IMAPManager, LineManager
from pstwisted.language.loader import BUNDLED
from tests.managers.test_differential import spliced
from tests.managers.test_two_readings import reason
from tests.support.base import EXAMPLES, Case, program
from tests.support.certificates import certificates
from tests.support.processes import HOST, Monitor, succeed
from tests.support.rig import Rig, cut
from tests.support.servers import MAIL, PASSWORD, Dovecot, shared
from tests.support.sockets import connect

LOGIN = "S: * OK [CAPABILITY IMAP4rev1 LITERAL+] hi\nC: l LOGIN ann hush\nS: l OK in\n"
SELECTED = LOGIN + "C: s SELECT inbox\nS: * 1 EXISTS\nS: s OK\n"


class Framing(Case):
    def passes(self, before, *steps):
        """Each step goes on before the next, however it is cut."""
        for seed in range(12):
            rig = Rig("imap", on_violation=("block", "observe")[seed % 2])
            link, random = rig.open().talk(before), Random(seed)
            sent, start = {"C": link.to_server, "S": link.to_client}, len(rig.records)
            for step in steps:
                party = step[:1].decode()
                sent[party] += step[2:]
                link.send({"C": "client", "S": "server"}[party], *cut(step[2:], random))
                assert (link.to_server, link.to_client) == (sent["C"], sent["S"]), step
            assert rig.of("violation", "monitoring_stopped") == []
        return " ".join(rig.labels[start:])

    def test_tags_overlap_and_untagged_replies_come_at_any_time(self):
        steps = (b"S:* 2 EXISTS\r\n", b"C:a UID FETCH 1 FLAGS\r\nb NOOP\r\n", b"S:b OK\r\na NO\r\n")
        assert self.passes(SELECTED, *steps) == "Untagged Fetch Noop Ok No"

    def test_literals_in_a_response(self):
        steps = (
            b"S:* 1 FETCH (A {6}\r\na OK\r\n B {0}\r\n C {2}\r\n",
            b"S:xy)\r\n* OK {9}\r\na OK\r\n",
        )
        assert self.passes(SELECTED, b"C:a FETCH 1 X\r\n", *steps) == "Fetch Untagged Untagged Ok"

    def test_literals_in_a_command(self):
        waiting = (
            b"C:a APPEND x {8}\r\n",
            b"S:+ go\r\n",
            b"C:b NOOP\r\n",
            b"C:\r\n",
            b"S:a OK\r\n",
        )
        assert self.passes(LOGIN, *waiting) == "Append Continue Ok"
        unasked = (b"C:a APPEND x (\\Seen) {9+}\r\nb NOOP", b"C:\r\n.\r\n", b"S:a OK\r\n")
        assert self.passes(LOGIN, *unasked) == "Append Ok"
        refused = (b"C:a APPEND x {8}\r\n", b"S:a NO big\r\n", b"C:b NOOP\r\n", b"S:b OK\r\n")
        assert self.passes(LOGIN, *refused) == "Append No Noop Ok"
        two = (b"C:a LOGIN {1+}\r\nx {1}\r\n", b"S:+ go\r\n", b"C:y\r\n", b"S:a OK\r\n")
        assert self.passes("S: * OK", *two) == "Login Continue Ok"

    def test_idle_authenticate_and_bye(self):
        idle = (b"C:a IDLE\r\n", b"S:+ idling\r\n* 3 EXISTS\r\n", b"C:done\r\n", b"S:a OK\r\n")
        assert self.passes(SELECTED, *idle) == "Idle Continue Untagged Done Ok"
        sasl = (
            b"C:a AUTHENTICATE LOGIN\r\n",
            b"S:+ VQ==\r\n",
            b"C:YQ==\r\n",
            b"S:a OK\r\n* BYE x\r\n",
        )
        assert self.passes("S: * OK", *sasl) == "Authenticate Continue AuthData Ok Bye"

    def test_a_tag_may_be_used_again(self):
        twice = (b"C:. NOOP\r\n. NOOP\r\n", b"S:. OK\r\n. OK\r\n")
        assert self.passes(LOGIN, *twice, *twice) == " ".join(["Noop Noop Ok Ok"] * 2)

    def test_another_command_waits_for_its_tag(self):
        """Otherwise the answer to NOOP could be taken for that to LOGIN."""
        commands = b". NOOP\r\n\r\n. LOGIN a b\r\n. SELECT x\r\n"
        for seed in range(12):
            rig = Rig("imap")
            link = rig.open().talk("S: * OK").client(*cut(commands, Random(seed)))
            assert link.to_server == b". NOOP\r\n"
            assert link.talk("S: . OK").to_server == commands.removesuffix(b". SELECT x\r\n")
            link.talk("S: . NO")
            assert rig.one("violation")["got"] == "Select" and b"SELECT" not in link.to_server
            rig = Rig("imap", on_violation="observe")
            link = rig.open().talk("S: * OK").client(*cut(commands, Random(seed)))
            link.server(*cut(b". OK\r\n" * 3, Random(seed)))
            assert " ".join(rig.labels) == "Greeting Noop Ok Login Ok Select Ok"

    def test_a_literal_is_asked_for_behind_the_answer_that_frees_its_tag(self):
        rig = Rig("imap", on_violation="observe")
        link = rig.open().talk(LOGIN + "C: . NOOP\nC: . APPEND x {1}")
        link.server(b". OK\r\n+ go\r\n").talk("C: x\nS: . OK")
        assert " ".join(rig.labels[3:]) == "Noop Ok Append Continue Ok" and not rig.of("violation")

    def test_the_server_may_end_idle(self):
        idle = (b"C:c IDLE\r\n", b"S:+ idling\r\n", b"S:c OK\r\n")
        noop = (b"C:d NOOP\r\n", b"S:d OK\r\n")
        assert self.passes(SELECTED, *idle, *noop) == "Idle Continue Done Ok Noop Ok"
        crossed = self.passes(LOGIN, *idle, b"C:DONE\r\n", b"S:DONE BAD what\r\n", *noop)
        assert crossed == "Idle Continue Done Ok Done Bad Noop Ok"

    def test_idle_in_translation_to_a_protocol_without_ids(self):
        spec = "S = +{ !Idle().?Continue().!Done().?Ok().S, !Noop().?Ok().S }"
        rig = Rig(spec, client_manager=IMAPManager, server_manager=LineManager)
        link = rig.open().talk("C: a IDLE\nS: CONTINUE\nC: DONE\nS: OK\nC: a NOOP\nS: OK")
        assert link.to_client.count(b"a OK") == 2 and not rig.of("violation")

    def test_a_blank_line_between_responses(self):
        steps = (b"C:a NOOP\r\n", b"S:* 1 EXISTS\r\n\r\n", b"S:a OK\r\n\r\n")
        assert self.passes(LOGIN, *steps) == "Noop Untagged Blank Ok Blank"

    def test_a_stray_done_is_a_slip(self):
        for mode, reply in (("block", ""), ("observe", "S: DONE BAD what\n")):
            rig = Rig("imap", max_violations=2, on_violation=mode)
            link = rig.open().talk(LOGIN + f"C: DONE\n{reply}C: a NOOP\nS: a OK")
            assert (rig.one("violation")["reason"], rig.labels[-2:]) == ("label", ["Noop", "Ok"])
            assert (b"DONE" in link.to_server) == bool(reply) and b" BAD " in link.to_client
            assert not (link.closed or rig.of("monitoring_stopped"))

    def test_login_may_follow_unauthenticate(self):
        steps = (b"C:a UNAUTHENTICATE\r\n", b"S:a OK\r\n", b"C:b LOGIN a b\r\n", b"S:b OK\r\n")
        for before in (LOGIN, SELECTED):
            assert self.passes(before, *steps) == "Unauthenticate Ok Login Ok"
        assert reason("imap", b"b SELECT x\r\n", LOGIN + "C: a UNAUTHENTICATE\nS: a OK") == "label"

    def test_a_login_name_in_a_literal_names_the_pool(self):
        unasked, asked = [b"a LOGIN {4+}\r\nAnna hush\r\n"], [b"a LOGIN {4}\r\n", b"Anna hush\r\n"]
        for greeting, pieces in product(("* OK", LOGIN[3:].split("\n")[0]), (unasked, asked)):
            rig = Rig(EXAMPLES / "imap-guessing.pst", scope="by:user")
            for number in range(14):
                link = rig.open(f"192.0.2.{number}").talk(f"S: {greeting}")
                for piece in pieces:
                    link.client(*cut(piece, Random(number)))
                    link.talk("S: + go" if piece.endswith(b"}\r\n") else "S: a NO no")
                assert link.to_server == b"".join(pieces)
            assert rig.one("warning")["pool"] == "user=anna"

    def test_inbox_has_no_letter_case_in_a_longer_name(self):
        text = (BUNDLED / "imap.pst").read_text()
        rule = '[mailbox != "INBOX.Secret" && mailbox != "INBOX/a" && mailbox != "INBOXes"]'
        spec = text.replace("String).Opening", f"String){rule}.Opening")
        for name in (b"inbox.Secret", b'"InBox/a"'):
            assert reason(spec, b"a SELECT %s\r\n" % name, LOGIN) == "assertion"
        for name in (b"inbox.secret", b"inboxes"):
            assert reason(spec, b"a SELECT %s\r\n" % name, LOGIN) is None

    def test_a_literal_does_not_go_on_before_it_is_asked_for(self):
        rig = Rig("imap")
        link = rig.open().talk(LOGIN).client(b"a APPEND x {11}\r\nb FETCH 1 X\r\n")
        assert (
            b"FETCH" not in link.talk("S: a NO").to_server
            and rig.one("violation")["got"] == "Fetch"
        )

    def test_a_literal_that_a_server_could_take_for_a_command(self):
        for start in (
            b"NOOP",
            b"APPEND x (\\bad)",
            b'APPEND x "31-Feb-2020 00:00:00 +0000"',
            b'X "a',
        ):
            rig = Rig("imap")
            link = rig.open().talk(LOGIN).client(b"a %s {10+}\r\n" % start, b"b DELETE x\r\n")
            assert rig.one("violation")["reason"] == "framing" and b"DELETE" not in link.to_server

    def test_arguments(self):
        text = (BUNDLED / "imap.pst").read_text()
        spec = text.replace("String).Opening", 'String)[mailbox != "INBOX"].Opening')
        for argument, expected in (
            (b'"inbox"', "assertion"),
            (b"{5}", "payload"),
            (b'"a b"', None),
        ):
            assert reason(spec, b"a SELECT %s\r\n" % argument, LOGIN) == expected

    def test_refusals_and_the_farewell(self):
        link = Rig("imap", max_violations=3).open().talk("S: * OK\nC: a APPEND x {5}\nC: b IDLE")
        link.talk("C: c SELECT x")
        assert [line[:5] for line in link.to_client.splitlines()[1:]] == [
            b"a BAD",
            b"b BAD",
            b"* BYE",
        ]
        assert link.to_server == b""

    def test_no_credentials_are_written(self):
        rig = Rig("imap")
        rig.open().talk(LOGIN + "C: a LOGIN ann hush")
        rig.open().talk("S: * OK\nC: a AUTHENTICATE PLAIN hush\nS: + hush\nC: hush\nS: b NO hush")
        rig.open().talk("S: * OK\nC: hush")
        assert len(rig.of("violation")) == 3
        assert "hush" not in json.dumps([rig.events, rig.records]).lower()


class ThroughDovecot(Case):
    def monitor(self, *flags, spec="imap.pst"):
        return self.enter(Monitor(spec, shared(Dovecot).imap_port, *flags))

    def work(self, client):
        client.login("one", PASSWORD)
        client.list(), client.create("box"), client.append("box", r"(\Seen)", None, MAIL * 9000)
        assert client.append("missing", None, None, MAIL)[0] == "NO"
        client.select("box"), client.search(None, "ALL"), client.noop()
        assert client.uid("FETCH", "1:*", "(BODY.PEEK[])")[1][0][1] == MAIL * 9000
        client.store("1", "+FLAGS", r"\Deleted"), client.expunge(), client.close()
        client.delete("box"), client.logout()

    def test_imaplib_with_and_without_starttls(self):
        terminating = [*certificates().flags, "--upstream-ca", certificates().certificate]
        for flags in (["--record", "trace"], terminating, ["--on-violation", "observe"]):
            monitor = self.monitor(*flags)
            client = imaplib.IMAP4(HOST, monitor.port, 30)
            if flags is terminating:
                client.starttls(certificates().trusting())
            self.work(client)
            assert monitor.endings() == ["completed"]
            assert monitor.events("violation", "monitoring_stopped", "held") == []

    def test_curl(self):
        monitor = self.monitor()
        curl = [program("curl"), "-sS", "--noproxy", "*", "-u", f"test:{PASSWORD}"]
        url = f"imap://{HOST}:{monitor.port}/"
        assert "INBOX" in succeed(*curl, url)
        assert (
            succeed(*curl, "--login-options", "AUTH=LOGIN", url + "INBOX;UID=1", text=False) == MAIL
        )
        assert monitor.endings(2) == ["completed"] * 2

    def test_dovecot_runs_no_command_that_was_passed_as_a_literal(self):
        starts = [
            b"APPEND INBOX",
            b'APPEND "none" (\\Seen a) "17-Jul-1996 02:44:25 -0700"',
            b"LIST x",
        ]
        scraps = [bytes([c]) for c in b' "\\(){}\t\r\0\xff~*%]9x']
        random, passed = Random(7), 0
        with connect(shared(Dovecot).imap_port) as end:
            end.send(b"l LOGIN two %s\r\n" % PASSWORD.encode())
            for _ in range(600):
                line = spliced(random.choice(starts), scraps, random, 2)
                data = b"a %s {14+}\r\nz CAPABILITY\r\n\r\n" % line
                link = Rig("imap").open().talk(LOGIN).client(data)
                if link.to_server.endswith(data):
                    end.send(data + b"q NOOP\r\n")
                    while not (reply := end.line()).startswith(b"q OK"):
                        assert reply and not reply.startswith(b"z "), line
                    passed += 1
        assert passed > 100

    def test_the_example_flags_password_guessing(self):
        monitor = self.monitor(spec=EXAMPLES / "imap-guessing.pst")
        for number in range(12):
            with (
                imaplib.IMAP4(HOST, monitor.port, 30) as client,
                self.assertRaises(imaplib.IMAP4.error),
            ):
                client.login("test", f"guess{number}")
        (warning,) = monitor.wait_for("warning")
        assert (warning["label"], warning["scope"]) == ("No", "client")
