import json
from base64 import b64encode
from random import Random

from pstwisted.report.archive import Archive
from pstwisted.report.transcripts import Transcriber
from tests.support.base import Case
from tests.support.rig import Rig

HELLO = "S: 220 ready\nC: EHLO a.test\nS: 250 hello"
GUESSES = """
role client
scope client
method recent
Login = !Try(user: String, password: String).&{ ?No()[*,0.1].Login, ?Yes().Login }
"""


class TranscriptCase(Case):
    def start(self, spec, **options):
        self.rig, self.archive = Rig(spec, **options), Archive()
        self.transcriber = Transcriber(self.rig.factory.bus, self.archive.keep)

    def transcript(self, number=-1):
        session = self.rig.of("session_started")[number]["session"]
        self.transcriber.ask(session)
        assert not self.rig.factory.bus.dropped
        return self.archive.get(session)

    def indexes(self, number=-1):
        return [message["index"] for message in self.transcript(number)["messages"]]


class Messages(TranscriptCase):
    def test_a_violation_is_published_with_what_led_to_it(self):
        self.start("smtp")
        self.rig.open().talk(f"{HELLO}\nC: MAIL FROM:<a@b.test>\nS: 250 ok\nC: QUIT\nS: 354 go")
        transcript = self.archive.get(self.rig.of("violation")[0]["session"])
        *_, mail, _, _, wrong = transcript["messages"]
        assert (mail["from"], mail["label"], mail["index"]) == ("client", "MailFrom", 4)
        assert mail["payload"]["addr"] == "a@b.test" and mail["time"] and not mail["violation"]
        assert self.rig.factory.policy.spec.counted[mail["branch"]].state.name == mail["state"]
        assert (wrong["label"], wrong["violation"]) == ("M354", True)
        assert transcript["events"][0]["expected"] and transcript["ending"]["reason"] == "violation"

    def test_credentials_and_bodies_stay_out_and_the_account_is_named(self):
        self.start("smtp")
        login = b64encode(b"\0Ann\0hunter2").decode()
        link = self.rig.open().talk(f"{HELLO}\nC: AUTH PLAIN {login}\nS: 235 {login}")
        link.talk("C: MAIL FROM:<a@b>\nS: 250 ok\nC: RCPT TO:<c@d>\nS: 250 ok\nC: DATA\nS: 354 go")
        link.talk("C: Private words\nC: and more\nC: .\nS: 250 ok")
        transcript = self.transcript()
        for hidden in (login, "hunter2", "Private"):
            assert hidden not in json.dumps(transcript)
        assert transcript["messages"][3]["account"] == "ann"
        assert [*transcript["messages"][-2]["payload"].values()] == ["[25 bytes]"]

    def test_a_password_that_runs_into_the_login_name_is_cut_off(self):
        self.start("imap")
        for login in ('"ann hunter2" x', "{11+}\nC: ann hunter2", "{12+}\nC: ann\nC: hunter2"):
            self.rig.open().talk(f"S: * OK ready\nC: a LOGIN {login}\nS: a NO wrong")
            transcript = self.transcript()
            assert "hunter2" not in json.dumps(transcript)
            assert transcript["messages"][1]["account"] == "ann..."

    def test_a_reply_is_shown_by_its_own_code(self):
        self.start("smtp")
        self.rig.open().talk(f"{HELLO}\nC: MAIL FROM:<a@b.test>\nS: 552 no")
        *_, mail, reply = self.transcript()["messages"]
        assert (reply["label"], reply["exactly"]) == ("M5xx", "M552") and "exactly" not in mail

    def test_an_answer_names_its_call(self):
        self.start("imap")
        self.rig.open().talk("S: * PREAUTH a\nC: a NOOP\nC: b NOOP\nS: b OK b\nS: a OK a")
        answers = [each.get("answers") for each in self.transcript()["messages"]]
        assert answers == [None, None, None, 3, 2]

    def test_a_missed_deadline_does_not_mark_the_next_message(self):
        self.start(
            "protocol jsonl\nconversation client\nS = +{ !A().?Ok()[within 1s].S, !B().?Ok().S }"
        )
        self.rig.open().talk('C: {"type": "A"}')
        self.rig.wait(2)
        self.rig.open().talk('C: {"type": "B"}')
        (late,) = self.rig.of("violation")
        self.transcriber.ask(late["session"])
        messages = self.archive.get(late["session"])["messages"]
        assert messages[-1]["index"] == late["index"] and not messages[-1]["violation"]

    def test_an_absent_secret_is_shown_as_absent(self):
        self.start("protocol jsonl\nS = !A(api_key: String?).S")
        self.rig.open().talk('C: {"type": "A"}\nC: {"type": "A", "api_key": "hush"}')
        shown = [each["payload"]["api_key"] for each in self.transcript()["messages"]]
        assert shown == ["null", "[redacted]"]

    def test_an_account_that_the_spec_calls_secret_is_not_named(self):
        self.start(f"secret user\n{GUESSES}")
        self.rig.open().talk("C: TRY ann hunter2")
        assert "ann" not in json.dumps(self.transcript()["messages"])

    def test_a_long_value_is_cut_and_control_characters_are_escaped(self):
        self.start(GUESSES)
        self.rig.open().talk(f"C: TRY \x1b{'a' * 5000} x")
        (message,) = self.transcript()["messages"]
        assert message["payload"] == {"user": f"\\x1b{'a' * 119}...", "password": "[redacted]"}

    def test_a_long_conversation_keeps_its_opening_its_end_and_what_surrounds_an_event(self):
        self.start("smtp", max_violations=5)
        link = self.rig.open().talk(HELLO)
        for noops in (100, 200):
            link.talk("C: NOOP\nS: 250 ok\n" * noops)
            link.talk("C: DATA") if noops == 100 else None
        (violation,) = self.rig.of("violation")
        at, kept = violation["index"], self.indexes()
        assert kept[:6] == [1, 2, 3, 4, 5, 6] and kept[-1] == at + 400
        assert set(range(at - 20, at + 5)) <= set(kept) and len(kept) < 70

    def test_keeping_them_changes_no_byte_and_no_event(self):
        seen = []
        for keeps in (False, True):
            rig, random = Rig("smtp", max_violations=50), Random(1)
            if keeps:
                Transcriber(rig.factory.bus, Archive().keep)
            link = rig.open().talk(HELLO)
            for _ in range(60):
                link.talk(f"C: {random.choice(['NOOP', 'RSET', 'MAIL FROM:<a@b>'])}\nS: 250 ok")
            events = [event | {"session": ""} for event in rig.events]
            seen.append((link.to_client, link.to_server, events))
        assert seen[0] == seen[1]


class Keeping(TranscriptCase):
    def guess(self, host, times=1):
        link = self.rig.open(host).talk("C: TRY ann hunter2\nS: NO\n" * times)
        link.close("client").close("server")

    def test_a_warning_brings_the_clients_earlier_conversations(self):
        self.start(GUESSES, on_warning="ban")
        while not self.rig.of("ban"):
            self.guess("192.0.2.9")
        tries = len(self.rig.of("session_started"))
        for _ in range(30):
            self.rig.open("192.0.2.9")
        first, *others = self.archive.evidence("192.0.2.9")
        assert first["caused"] == ["warning", "ban"] and len(others) == tries - 1 > 0
        assert self.archive.accounts("192.0.2.9") == [{"account": "ann", "times": tries}]

    def test_honest_conversations_are_not_published_unless_asked_for(self):
        self.start(GUESSES)
        self.rig.open().talk("C: TRY ann x\nS: YES").close("client").close("server")
        assert self.archive.get(self.rig.events[0]["session"]) is None
        assert self.indexes() == [1, 2] and self.archive.evidence("192.0.2.1") == []

    def test_a_flood_pushes_out_neither_a_warning_nor_another_clients_violation(self):
        self.start(GUESSES)
        self.guess("192.0.2.9", times=8)
        self.rig.open("192.0.2.8").talk("C: WRONG")
        for _ in range(400):
            self.rig.open("192.0.2.7").talk("C: WRONG")
        assert len(self.archive.evidence("192.0.2.7")) == 12
        assert self.transcript(1)["events"][0]["event"] == "violation"
        for number in range(700):
            self.rig.open(f"10.0.{number // 200}.{number % 200}").talk("C: WRONG")
        assert self.transcript(0)["events"][0]["event"] == "warning"
        assert self.transcript(1) is None and self.transcript(-1)

    def test_evidence_outlasts_a_thousand_busier_conversations(self):
        self.start("smtp", max_violations=5)
        link = self.rig.open().talk(f"{HELLO}\nC: DATA")
        for _ in range(1001):
            self.rig.open().talk("S: 220 ready")
        link.talk("C: NOOP\nS: 250 ok")
        assert self.indexes(0) == [1, 2, 3, 4, 5, 6]
