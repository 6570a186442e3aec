"""Conversations with keys in recordings, captures and HAR files, and drafts from them."""

import json
from datetime import datetime, timezone
from random import Random

from pstwisted.language.loader import no_spec
from tests.conversation.test_keys import FILES, ORDERS, SHOP, cookie, request, response, sets
from tests.managers.json.test_jsonrpc import result, script, tool
from tests.support.base import Case, json_lines, pstmonitor
from tests.support.captures import START, connection, dialogue, pcap
from tests.support.rig import Rig

#: In order of time: the connection, and what is sent on it.
VISITS = [
    (0, request("/checkout")),
    (0, response(401)),
    (0, request("/login")),
    (1, request("/logo")),
    (0, response(200, sets("hush1"))),
    (1, response()),
    (1, request("/basket", cookie("hush1"))),
    (1, response(200, sets("hush2"))),
    # Two at once. The first succeeds.
    (2, request("/coupon", cookie("hush2"))),
    (0, request("/coupon", cookie("hush1"))),
    (2, response(200, sets("hush3"))),
    (0, response(400)),
    (1, request("/checkout", cookie("hush3"))),
    (1, response()),
    # Two at once. The first fails, so the second may come.
    (0, request("/coupon", cookie("hush3"))),
    (1, request("/coupon", cookie("hush3"))),
    (0, response(500)),
    (1, response()),
    (2, request("/coupon", cookie("hush2"))),
    (2, response(400)),
    (2, request("/checkout", cookie("hush3; session=hush4"))),
    (2, response(400)),
    (3, request("/login")),
    (3, response(200, sets("hush5"))),
    (0, request("/coupon", cookie("hush5"))),
    (0, response()),
]
VERDICTS = [
    ("label", "Checkout", "Out"),
    ("label", "Redeem", "Redeemed"),
    ("label", "Redeem", "Redeemed"),
    ("payload", "Checkout", "connection"),
]


def party(data):
    return "server" if data.startswith(b"HTTP") else "client"


def live(spec, visits, **options):
    rig, links = Rig(spec, on_violation="observe", protocol="http", **options), {}
    for number, data in visits:
        links[number] = links.get(number) or rig.open()
        links[number].send(party(data), data)
    rig.factory.close_all()
    return rig


def capture(visits):
    packets, flows = [], {}
    for number in dict.fromkeys(number for number, _ in visits):
        said = [(party(data), data) for each, data in visits if each == number]
        flows[number] = connection(said, ("192.0.2.1", 40000 + number), ("192.0.2.9", 80))
    for number, _ in visits:
        while not (packet := flows[number].pop(0)).data:
            packets.append(packet)
        packets.append(packet)
    return pcap(packets + [packet for rest in flows.values() for packet in rest])


def har(visits, pause=0.1, late=0):
    """As over HTTP/2: all on one connection. Each entry seems to last ``late`` seconds longer."""
    entries, asked = [], {}
    for step, (number, data) in enumerate(visits):
        head, _, body = data.decode().partition("\r\n\r\n")
        first, *lines = head.split("\r\n")
        headers = [dict(zip(("name", "value"), x.split(": ", 1), strict=True)) for x in lines]
        if party(data) == "client":
            started = datetime.fromtimestamp(START + step * pause, timezone.utc).isoformat()
            sent = {"method": "POST", "url": f"http://a{first.split()[1]}", "headers": headers}
            entries.append({"startedDateTime": started, "connection": "1", "request": sent})
            asked[number] = entries[-1], step
        else:
            entry, since = asked[number]
            entry["time"] = ((step - since) * pause + late) * 1000
            status, content = int(first.split()[1]), {"text": body}
            entry["response"] = {"status": status, "headers": headers, "content": content}
    return json.dumps({"log": {"entries": entries}})


def verdicts(events):
    found = (each for each in events if each["event"] == "violation")
    return [(each["reason"], each["got"], each["choice"]) for each in found]


class Recorded(Case):
    def replay(self, spec, traffic, *flags):
        events = self.file("events.jsonl", "")
        self.result = pstmonitor(
            "replay", self.file("a.pst", spec), traffic, "--events", events, *flags
        )
        assert self.result.status < 2, self.result.err
        assert "hush" not in events.read_text() + self.result.out + self.result.err
        return verdicts(json_lines(events))

    def wire(self, visits):
        return self.file("a.pcap", capture(visits)), self.file("a.har", har(visits))


class Verdicts(Recorded):
    def test_they_are_the_same_live_and_from_every_kind_of_file(self):
        rig = live(SHOP, VISITS)
        assert verdicts(rig.events) == VERDICTS and "hush" not in "".join(rig.lines)
        for traffic in (self.trace(rig.records), *self.wire(VISITS)):
            assert self.replay(SHOP, traffic) == VERDICTS, traffic
            assert "3 conversations, 26 messages: 4 violations" in self.result.out, traffic

    def test_a_request_that_waits_may_be_answered_first(self):
        visits = [*VISITS[:10], VISITS[11], VISITS[10], *VISITS[12:]]
        assert verdicts(live(SHOP, visits).events) == VERDICTS
        for traffic in self.wire(visits):
            assert self.replay(SHOP, traffic) == VERDICTS

    def test_a_capture_can_be_recorded(self):
        for traffic in self.wire(VISITS):
            trace = self.file("made.jsonl", "")
            self.replay(SHOP, traffic, "--record", trace)
            assert self.replay(SHOP, trace) == VERDICTS and "hush" not in trace.read_text()

    def test_a_recording_of_refusals(self):
        rig = Rig(SHOP)
        rig.open().client(request("/checkout"), request("/login")).server(response(200, sets("k")))
        first, _ = (rig.open().client(request("/coupon", cookie("k"))) for _ in range(2))
        first.server(response()).client(request("/checkout", cookie("k"))).server(response())
        assert self.replay(SHOP, self.trace(rig.records)) == verdicts(rig.events) == VERDICTS[:2]

    def test_the_timeout_goes_by_the_files_times(self):
        visits = [VISITS[2], VISITS[4], (0, request("/checkout", cookie("hush1"))), (0, response())]
        traffic = self.file("a.har", har(visits, pause=60))
        assert self.replay(SHOP, traffic) == []
        assert self.replay(SHOP, traffic, "--conversation-timeout", 30) == VERDICTS[:1]

    def test_a_cookie_is_set_before_it_is_sent_whatever_the_times_say(self):
        visits = [VISITS[2], VISITS[4], (0, request("/checkout", cookie("hush1"))), (0, response())]
        assert self.replay(SHOP, self.file("a.har", har(visits, late=0.15))) == []

    def test_a_client_is_a_whole_har_file(self):
        visits = [
            (0, request("/login")),
            (0, response()),
            (1, request("/checkout")),
            (1, response()),
        ]
        unkeyed = live(no_spec(), visits, conversation="connection").records
        for traffic in (*self.wire(visits), self.trace(unkeyed)):
            assert self.replay(SHOP, traffic, "--conversation", "client") == []
        assert self.replay(SHOP, traffic, "--conversation", "connection") == VERDICTS[:1]
        assert "cannot be grouped by cookie:session" in self.refused(
            "replay", self.file("a.pst", SHOP), self.trace(unkeyed)
        )

    def test_a_recording_with_no_key_is_grouped_by_a_payload(self):
        paths = ("/orders/7/pay", "/orders/8/ship", "/a", "/orders/007/ship")
        visits = [(n, x) for n, path in enumerate(paths) for x in (request(path), response())]
        expected = verdicts(live(ORDERS, visits).events)
        assert [got for _, got, _ in expected] == ["Ship"]
        trace = self.trace(live(no_spec(), visits).records)
        assert self.replay(ORDERS, trace) == expected
        assert "no record has the payload n" in self.refused(
            "replay", self.file("a.pst", ORDERS), trace, "--conversation", "by:n"
        )

    def test_calls_on_one_connection(self):
        steps = ["C", tool("read", 1, path="a"), "S", result(1, {})]
        steps += ["C", tool("write", 2, path="b"), "S", result(2, {})]
        steps += ["C", tool("write", 3, path="a"), "S", result(3, {})]
        for key in ("by:path", "connection"):
            rig = Rig(FILES, on_violation="observe", conversation=key)
            rig.open().talk(script(*steps))
            assert self.replay(FILES, self.trace(rig.records)) == [("label", "write", "Unread")]


def shopping(seed):
    """Users who log in, and then make requests of which some overlap."""
    random, visits = Random(seed), []
    for user in range(12):
        key = cookie(f"hush{user}")
        visits += [(0, request("/login")), (0, response(200, sets(f"hush{user}")))]
        for _ in range(random.randrange(5)):
            links = random.sample(range(4), random.choice((1, 1, 2, 3)))
            visits += [(n, request(random.choice(("/a", "/b", "/c")), key)) for n in links]
            random.shuffle(links)
            visits += [(n, response(random.choice((200, 200, 404)))) for n in links]
    return visits


class Learning(Recorded):
    def test_a_draft_has_the_key_and_accepts_its_own_traffic(self):
        for seed in range(12):
            visits = shopping(seed)
            trace = self.trace(live(no_spec(), visits, conversation="cookie:session").records)
            for traffic in (*self.wire(visits), trace):
                draft = pstmonitor("learn", traffic, "--conversation", "cookie:session").out
                assert "\nconversation cookie:session\n" in draft and "hush" not in draft
                assert self.replay(draft, traffic) == [], (seed, traffic, draft)
        assert pstmonitor("learn", trace).out == draft

    def test_a_draft_by_a_payload_of_calls(self):
        calls = [(name, path) for path in "abcdef" for name in ("read", "write", "write")]
        said = []
        for number, (name, path) in enumerate(sorted(calls)):
            said += ["C", tool(name, number, path=path), "S", result(number, {})]
        packets = connection(dialogue(script(*said)), server=("192.0.2.9", 4000))
        traffic = self.file("a.pcap", pcap(packets))
        draft = pstmonitor("learn", traffic, "--conversation", "by:path").out
        assert "learnt from: 6." in draft and self.replay(draft, traffic) == []

    def test_a_spec_is_fitted_by_its_key(self):
        spec = self.file("a.pst", SHOP)
        for traffic in (self.trace(live(SHOP, VISITS).records), *self.wire(VISITS)):
            fitted = pstmonitor("learn", traffic, "--spec", spec)
            assert fitted.status == 0 and "Redeem 4 of 4" in fitted.out, fitted

    def test_a_key_is_suggested(self):
        usual = "Content-Type: application/json"
        for key, answer, carrying in (
            ("cookie:session", response(200, sets("hush")), cookie("hush")),
            ("header:X-Session", response(200, "X-Session: hush"), "x-session: hush"),
            ("token:a.b", response(body='{"a": {"b": "hush"}}'), "Authorization: Bearer hush"),
            (None, response(200, sets("hush"), usual), usual),
        ):
            visits = [(0, request("/a")), (0, answer), (1, request("/b", carrying)), (1, answer)]
            for traffic in self.wire(visits):
                said = pstmonitor("learn", traffic).err
                assert f"--conversation {key}\n" in said if key else "--conversation" not in said
                assert "hush" not in said
