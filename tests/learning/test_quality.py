"""Where a draft's conversations stop, what it says of itself, and how it reads."""

import json
import re
from random import Random
from unittest import mock

from pstwisted import parse_spec
from tests.support.base import Case, pstmonitor
from tests.support.captures import connection, dialogue, pcap
from tests.support.learning import state_after

JOBS = ["Open Write Close", "Open Write Write Close", "Open Write Close Sync"] * 40


class Drafts(Case):
    def sessions(self, lines, ended=None):
        records = []
        for number, line in enumerate(lines):
            records += [{"session": number, "from": "client", "label": x} for x in line.split()]
            records += [{"session": number, "ended": ended}] if ended else []
        return self.trace(records)

    def har(self, visits):
        entries = [
            {
                "startedDateTime": "2026-01-01T00:00:00Z",
                "time": 5,
                "serverIPAddress": "192.0.2.1",
                "connection": str(number),
                "request": {"method": "GET", "url": f"http://{url}", "headers": []},
                "response": {"status": status, "headers": [], "content": {}},
            }
            for number, visit in enumerate(visits)
            for url, status in visit
        ]
        return self.file("a.har", json.dumps({"log": {"entries": entries}}))

    def status(self, draft, traffic):
        return pstmonitor("replay", self.file("draft.pst", draft), traffic).status

    def test_stopping_at_a_new_place_is_a_violation(self):
        draft = pstmonitor("learn", self.sessions(JOBS)).out
        assert parse_spec(draft).directives.complete and "end[" in draft
        assert self.status(draft, self.sessions(JOBS)) == 0
        assert self.status(draft, self.sessions(["Open Write"])) == 1

    def test_no_complete_without_evidence(self):
        for lines, ended in ((JOBS, "shutdown"), (JOBS, "server_closed"), (JOBS[:9], None)):
            draft = pstmonitor("learn", self.sessions(lines, ended)).out
            assert not parse_spec(draft).directives.complete, ended

    def test_a_capture_shows_a_stop_only_with_a_close(self):
        said = dialogue("S: 220 a\nC: QUIT\nS: 221 a")
        for close in (True, False):
            flows = (connection(said, ("192.0.2.1", 4000 + n), close=close) for n in range(50))
            capture = self.file("a.pcap", pcap([packet for flow in flows for packet in flow]))
            draft = pstmonitor("learn", capture).out
            assert bool(parse_spec(draft).directives.complete) == close
            assert self.status(draft, capture) == 0

    def test_stops_that_follow_no_rule_are_not_written(self):
        random = Random(1)
        lines = [" ".join(random.choices("AB", k=random.randint(1, 12))) for _ in range(100)]
        assert not parse_spec(pstmonitor("learn", self.sessions(lines)).out).minds_stops

    def test_it_says_what_it_would_reject(self):
        result = pstmonitor("learn", self.sessions([*JOBS[:19], "Open Erase"]))
        for text in (result.out, result.err):
            assert "would reject: 5.0% (1 of 20)" in text and "little traffic to block on" in text
        ample = pstmonitor("learn", self.sessions(JOBS * 3)).out
        assert "0.0% (0 of 360)" in ample and "to block on" not in ample

    def test_a_state_is_named_only_after_the_message_that_leads_to_it(self):
        spec = parse_spec(pstmonitor("learn", self.sessions(["A C", "A D", "B C", "B D"] * 20)).out)
        assert {branch.next.name for branch in spec.entry.branches} == {"ClientTurn"}

    def test_messages_from_tasks_that_run_side_by_side_may_swap(self):
        random = Random(0)

        def job():
            tasks, said = [["A1", "A2", "A3"], ["B1", "B2", "B3"], ["C1", "C2"]], []
            while tasks := [task for task in tasks if task]:
                said.append(random.choices(tasks, [6, 1, 1][: len(tasks)])[0].pop(0))
            return ["Open", *said, "Close"]

        known, later = [job() for _ in range(80)], [job() for _ in range(300)]
        traffic = self.sessions(map(" ".join, known))
        draft = pstmonitor("learn", traffic).out
        with mock.patch("pstwisted.learning.validation.missing_swaps", return_value=[]):
            unswapped = pstmonitor("learn", traffic).out
        rejected = [
            sum(state_after(spec, labels) is None for labels in later)
            for spec in map(parse_spec, (draft, unswapped))
        ]
        assert rejected[0] < rejected[1], rejected
        assert self.status(draft, traffic) == 0
        for wrong in ("Open A2 A1", "Open B2 B1", "A1 Open"):
            assert state_after(parse_spec(draft), wrong.split()) is None

    def test_a_draft_of_a_site(self):
        page = "shop.test/" + "/".join(["department"] * 9) + "/shoes"
        visit = [("shop.test/cart", 200), (page, 200), ("shop.test/app.js", 200)]
        har = self.har([visit, visit, [("ads.test/track", 204)]])
        draft = pstmonitor("learn", har).out
        assert "allow others" in draft and "track" not in draft and "app.js" not in draft
        assert max(map(len, re.findall(r"!(\w+)", draft))) <= 40
        assert self.status(draft, har) == 0
        later = [("shop.test/new.css", 200), ("shop.test/cart", 304), (page, 301)]
        assert self.status(draft, self.har([later])) == 0
