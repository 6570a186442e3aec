import csv
import json

from tests.support.base import BIN, EXAMPLES, Case, json_lines, pstmonitor
from tests.support.processes import run


def said(*labels, session="a", **more):
    parties = {"Hint": "server", "Correct": "server", "Incorrect": "server"}
    return [
        {"session": session, "from": parties.get(x, "client"), "label": x, **more} for x in labels
    ]


class Replaying(Case):
    def events(self, spec, records, *flags):
        (self.directory / "events").unlink(missing_ok=True)
        pstmonitor(
            "replay", spec, self.trace(records), "--events", self.directory / "events", *flags
        )
        return json_lines(self.directory / "events")

    def test_exit_statuses(self):
        warned = self.trace(said("Help", "Hint"))
        assert pstmonitor("replay", "game", warned).status == 0
        assert pstmonitor("replay", "game", warned, "--strict").status == 1
        assert pstmonitor("replay", "game", self.trace(said("Hint"))).status == 1
        assert (
            pstmonitor("replay", "game", self.trace(said("Guess", payload={"num": "x"}))).status
            == 1
        )
        assert "nothing was judged" in self.refused("replay", "game", self.trace([]))
        assert "cannot read it" in self.refused("replay", "game", "missing")

    def test_a_party_may_be_in_any_letter_case(self):
        records = [{**record, "from": record["from"].title()} for record in said("Help", "Hint")]
        assert "2 messages: 0 violations" in pstmonitor("replay", "game", self.trace(records)).out

    def test_conversations_may_interleave(self):
        first, second = (
            said("Guess", "Incorrect", "Quit"),
            said("Guess", "Guess", "Quit", session=2),
        )
        events = self.events(
            "game", [record for pair in zip(first, second, strict=True) for record in pair]
        )
        ended = {e["session"]: (e["reason"], e["messages"]) for e in events if "messages" in e}
        assert ended == {"a": ("completed", 3), "2": ("violation", 2)}

    def test_a_message_long_after_the_end(self):
        records = [said("Quit", session=number)[0] for number in range(1500)] + said(
            "Help", session=0
        )
        assert [e["index"] for e in self.events("game", records) if e["event"] == "violation"] == [
            2
        ]

    def test_the_role_comes_from_the_first_record(self):
        spec = self.file("s.pst", "S = ?Help().!Hint().S")
        assert pstmonitor("replay", spec, self.trace(said("Help", "Hint"))).status == 0

    def test_a_label_stands_for_its_class(self):
        records = [{"session": "a", "from": "server", "label": label} for label in ("M554", "M421")]
        assert self.events("smtp", records)[-1]["reason"] == "server_closed"

    def test_the_client_scope_uses_the_address(self):
        records = [said("Heads", session=n, client=f"192.0.2.{n % 2}")[0] for n in range(17)]
        warned = [e for e in self.events("coin", records, "--scope", "client") if "count" in e]
        assert {event["client"] for event in warned} == {"192.0.2.0"}

    def test_the_examples_method(self):
        events = self.events(
            "coin", said(*["Heads"] * 12), "--method", EXAMPLES / "custom_method.py"
        )
        assert [(e["index"], e["method"]) for e in events if "count" in e] == [(10, "Streak")]

    def test_pipes(self):
        text = self.trace(said("Help")).read_text()
        result = run(BIN / "pstmonitor", "replay", "game", "-", "--events", "-", input=text)
        assert [json.loads(line)["event"] for line in result.stdout.splitlines()][1] == "warning"

    def test_csv_has_a_row_for_each_visit_and_no_formulas(self):
        trace = self.trace(said("Help", "Hint", "Guess", session='=1+1,"x"\n'))
        pstmonitor("replay", "game", trace, "--csv", self.directory / "csv")
        rows = list(csv.DictReader((self.directory / "csv/Help.csv").read_text().splitlines()))
        assert [(row["pe"], row["warned"], row["index"]) for row in rows] == [
            ("1", "1", "1"),
            ("0.5", "0", "3"),
        ]
        assert list(rows[0].items())[:2] == [("pmin", "-0.583986"), ("pmax", "0.983986")]
        assert rows[0]["session"] == '\'=1+1,"x"\\n'

    def test_many_labels_need_few_open_files(self):
        spec = self.file(
            "s.pst", f"S = +{{ {', '.join(f'!L{n}()[0.005].S' for n in range(200))} }}"
        )
        trace = self.trace(said("L1", "L2"))
        command = f"ulimit -n 100; {BIN}/pstmonitor replay {spec} {trace} --csv csv"
        assert run("sh", "-c", command, cwd=self.directory).returncode == 0
        assert [len(path.read_text().splitlines()) for path in self.directory.glob("csv/*")] == [
            3
        ] * 200

    def test_the_trace_is_never_the_output(self):
        trace = self.trace(said("Help"))
        assert "write to another file" in self.refused("replay", "game", trace, "--events", trace)


class Reading(Case):
    def test_as_people_save_them(self):
        text = (
            self.trace(said("Help", "Hint", "Quit", note="café"))
            .read_text()
            .replace(r"\u00e9", "é")
        )
        clean = pstmonitor("replay", "game", self.file("t", text)).out.splitlines()[-1]
        forms = [text.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")]
        forms += [
            text.replace(*pair).encode()
            for pair in (("\n", "\r\n\r\n"), (" ", "\xa0"), (" ", "\t"))
        ]
        for form in forms:
            assert pstmonitor("replay", "game", self.file("t", form)).out.splitlines()[-1] == clean

    def test_a_last_line_may_be_cut_anywhere(self):
        line = json.dumps(said("Guess", payload={"num": -1}, x=[True, None, 1e-9, "é\n"])[0])
        for at in range(len(line)):
            result = pstmonitor("replay", "game", self.file("t", f"{line}\n{line[:at]}"))
            assert (result.status, "1 message:" in result.out) == (0, True), line[:at]

    def test_a_bad_record_names_its_line(self):
        good = json.dumps(said("Help")[0])
        for line, words in (
            ("hello", "not JSON at column 1"),
            ("[1]", "one JSON object a line"),
            (good.replace("client", "me"), '"from" must be'),
            (good.replace("label", "lable"), '"label" must be'),
            (good[:-1] + ', "payload": 3}', '"payload" must be an object'),
            ('{"v": 1, "event": "warning", "session": "a"}', "an event log"),
        ):
            message = self.refused("replay", "game", self.file("t", f"{good}\n{line}\n{good}\n"))
            assert "t:2: " in message and words in message
