"""A literal that the server did not ask for: its line decides whether it passes."""

import re
from itertools import product
from random import Random

from tests.managers.test_differential import spliced
from tests.support.base import EXAMPLES, Case
from tests.support.rig import Rig, cut
from tests.support.servers import PASSWORD, Dovecot, shared
from tests.support.sockets import connect

OFFERS = "IMAP4rev1 LITERAL+ MULTIAPPEND CATENATE BINARY UTF8=ACCEPT SORT THREAD=REFS MOVE REPLACE"
TEXTS = (b"hello", "Müller status".encode(), b"Please check this\r\nz DELETE x\r\n")
#: Each ``§`` is a literal.
MAILS = (
    "a APPEND [Gmail] §",
    "a APPEND to@do ($X-ME.Annot \\Seen) §",
    'a:1 APPEND INBOX () "17-Jul-1996 02:44:25 -0700" §',
    "a APPEND {5+}\r\nINBOX §",
    'a APPEND "Entwürfe" §',
    "a APPEND INBOX (a) §  (b) §  §",
    'a APPEND INBOX CATENATE (URL "/x" TEXT § TEXT §) CATENATE (URL x) §',
    "a APPEND INBOX ~§",
    "a APPEND INBOX UTF8 (~§) UTF8 (~§)",
    "a UID REPLACE 1 INBOX §",
)
OTHERS = (
    "a SEARCH CHARSET UTF-8 SUBJECT §",
    'a UID SEARCH RETURN () 1:* OR (SUBJECT §) ( FROM § TO "x")',
    "a SORT (DATE) UTF-8 TEXT §",
    "a UID THREAD REFS UTF-8 TEXT §",
    'a LIST "" §',
    "a STATUS § (MESSAGES)",
    "a RENAME § §",
    "a UID MOVE 99 §",
)


def filled(line, text):
    return line.replace("§".encode(), b"{%d+}\r\n%s" % (len(text), text)) + b"\r\n"


def passes(line, text, offers=OFFERS, mode="block"):
    rig, data = Rig("imap", on_violation=mode), filled(line.encode(), text)
    link = rig.open().talk(f"S: * PREAUTH [CAPABILITY {offers}] hi\nC: s SELECT x\nS: s OK")
    link.client(*cut(data, Random(len(data))))
    if rig.of("violation"):
        assert rig.one("violation")["reason"] == "framing" and text not in link.to_server
        return False
    return link.to_server.endswith(data)


class TheLineDecides(Case):
    def test_after_a_well_formed_line_any_text_passes(self):
        for line, text, mode in product(MAILS + OTHERS, TEXTS, ("block", "observe")):
            assert passes(line, text, mode=mode), (line, text)
        for line in MAILS:
            assert passes(line, b"z DELETE x\r\n" * 9000), line

    def test_after_a_malformed_mail_or_search_none_does(self):
        lines = ("a APPEND x (\\bad) §", "a APPEND x CATENATE (URL §)", "a SEARCH ) TEXT §")
        for line, text in product(lines, TEXTS):
            assert not passes(line, text), (line, text)

    def test_what_a_server_may_not_read_to_its_end_must_hold_no_command(self):
        for line, offers in (
            ("a APPEND x §", "IMAP4rev1"),
            ("a APPEND x UTF8 (~§)", "LITERAL+ BINARY"),
            ("a APPEND x CATENATE (TEXT §)", "LITERAL+"),
            ("a APPEND x {1+}\r\n. §", "LITERAL+"),
            ("a SORT (DATE) UTF-8 TEXT §", "LITERAL+"),
            ("a DELETE x §", OFFERS),
            ("a] APPEND x §", OFFERS),
            ("a XUNKNOWN §", OFFERS),
            (f"a SEARCH {'ALL ' * 2000}TEXT §", OFFERS),
        ):
            assert passes(line, TEXTS[0], offers) and not passes(line, TEXTS[2], offers), line
        assert passes("a APPEND x §", TEXTS[2], "IMAP4rev2")
        assert not passes("a APPEND x §", TEXTS[2] * 200, "LITERAL-")

    def test_a_mail_behind_a_login_waits_for_what_the_server_then_offers(self):
        data = b"l LOGIN a b\r\n" + filled(MAILS[6].encode(), TEXTS[2])
        rig = Rig("imap")
        link = rig.open().talk("S: * OK").client(data).talk(f"S: l OK [CAPABILITY {OFFERS}] in")
        assert link.to_server == data and not rig.of("violation")


class AgainstDovecot(Case):
    def opened(self, commands):
        """A connection, and what has been said on it."""
        end = self.enter(connect(shared(Dovecot).imap_port))
        script = f"S: {end.line().decode()}"
        for command in commands:
            end.send(f"{command}\r\n".encode())
            while not (reply := end.line().decode()).startswith(command[:2]):
                assert reply
            script += f"C: {command}\nS: {reply}"
        return end, script

    def test_it_runs_no_command_that_was_passed_as_a_literal(self):
        spec, random = (EXAMPLES / "imap-guessing.pst").read_text(), Random(8)
        lines = [re.sub(r"\{5.*\nINBOX", "§", line) for line in (*MAILS, *OTHERS, "a LOGIN § §")]
        scraps = [bytes([c]) for c in b' "\\(){}[]\t\r\0\xff~*%9x/+:'] + [b" x", b" ()", b"x" * 70]
        commands = [f"l LOGIN two {PASSWORD}", "s SELECT INBOX"]
        for stage, rounds in enumerate((150, 400, 400)):
            (end, script), passed = self.opened(commands[:stage]), 0
            for _ in range(rounds):
                line = random.choice(lines).replace("INBOX", "none").encode()
                data = filled(spliced(line, scraps, random, 2), b"z CAPABILITY\r\n")
                rig = Rig(spec, record=False)
                link = rig.open().talk(script).client(data)
                if link.to_server.endswith(data) and not rig.of("violation"):
                    end.send(data + b"q NOOP\r\n")
                    while (reply := end.line()) and not reply.startswith(b"q OK"):
                        assert not reply.startswith(b"z "), data
                    end = end if reply else self.opened(commands[:stage])[0]
                    passed += 1
            assert passed > rounds / 5
