"""A draft passes the traffic that it came from, live, whatever that was recorded under."""

import json
from itertools import takewhile
from random import Random

from pstwisted import ConnectionManager, JSONLinesManager, load_spec
from tests.support import traffic
from tests.support.base import EXAMPLES, ROOT, Case, pstmonitor
from tests.support.rig import Rig

NO_SPEC = "U = end"


def lines(script):
    parties = {"C": "client", "S": "server"}
    return [
        (parties[line.strip()[0]], line.strip()[3:].encode() + b"\r\n")
        for line in script.strip().splitlines()
    ]


def rpc(party, **members):
    return party, json.dumps({"jsonrpc": "2.0", **members}).encode() + b"\n"


def http(*requests):
    return [
        message
        for request, status in requests
        for message in (
            ("client", f"{request} HTTP/1.1\r\nHost: a\r\n\r\n".encode()),
            ("server", f"HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n".encode()),
        )
    ]


def values(random):
    names = ["name", "path", "Path", "token", "id", "method", "end", "x-y", "n"]
    choices = [1, 2.5, "a", "7", True, None, [1], {"password": 1}, 10**400]
    return {name: random.choice(choices) for name in random.sample(names, random.randrange(4))}


def mcp_session(random):
    """Tools and methods in several spellings, calls that overlap, and what the server starts."""
    opening = {"protocolVersion": "2025-06-18"}
    talk = [
        rpc("client", id=0, method="initialize", params=opening),
        rpc("server", id=0, result={}),
    ]
    talk.append(rpc("client", method="notifications/initialized"))
    owed = []
    for number in range(1, random.randrange(2, 9)):
        name = random.choice(["write_file", "writefile", "read", "ping", "2fa", "é", "result"])
        if random.random() < 0.7:
            call = {"method": "tools/call", "params": {"name": name, "arguments": values(random)}}
        else:
            call = {"method": name, "params": random.choice([values(random), [1, "a"], ["a"]])}
        talk.append(rpc("client", id=number, **call))
        if (
            owed
            and talk[-2][1].startswith(b'{"jsonrpc": "2.0", "id"')
            and talk[-2][0] == "client"
            and random.random() < 0.3
        ):
            talk[-2:] = [("client", b"[%s, %s]\n" % (talk[-2][1].strip(), talk[-1][1].strip()))]
        if random.random() < 0.1:
            talk.append(rpc("client", method=name))
        if random.random() < 0.2:
            talk.append(rpc("server", method="notifications/progress", params=values(random)))
        if random.random() < 0.2:
            talk += [rpc("server", id=1, method="roots/list"), rpc("client", id=1, result={})]
        if random.random() < 0.1:
            cancel = {"requestId": number}
            talk.append(rpc("client", method="notifications/cancelled", params=cancel))
            if random.random() < 0.5:
                continue
        results = [values(random), 3, {"isError": True}, {"resultType": "input_required"}]
        answers = [{"result": result} for result in results] + [{"error": {"code": 1}}]
        owed.append(rpc("server", id=number, **random.choice(answers)))
        while owed and random.random() < 0.7:
            talk.append(owed.pop(random.randrange(len(owed))))
    return talk + owed


class Drafts(Case):
    def play(self, rig, talks):
        """What each party received."""
        received = []
        for talk in talks:
            link = rig.open()
            for party, data in talk:
                link.send(party, data)
            rig.wait(0.5)
            received.append((link.to_server, link.to_client))
            link.close("client")
        return received

    def check(self, spec, talks, *flags, **options):
        """Record under the spec, learn, and send the same bytes through the draft."""
        recording = Rig(spec, **{"on_violation": "observe", "max_violations": 99} | options)
        sent = self.play(recording, talks)
        assert not recording.of("monitoring_stopped"), f"{spec}\n{recording.of('violation')}"
        trace, draft = self.file("t.jsonl", "".join(recording.lines)), self.directory / "draft.pst"
        result = pstmonitor("learn", trace, "-o", draft, *flags)
        assert result.status == 0, result.err
        live = Rig(str(draft), **({"protocol": options["protocol"]} if flags else {}))
        received = self.play(live, talks)
        assert not live.of("violation"), f"{spec}\n{live.of('violation')}\n{draft.read_text()}"
        assert received == sent, draft.read_text()
        replayed = pstmonitor("replay", draft, trace, *flags)
        assert replayed.status == 0, replayed.out + draft.read_text()
        return draft.read_text()

    def test_a_tool_does_not_get_the_payloads_of_tools_call(self):
        params = {"name": "write_file", "arguments": {"path": "/a"}}
        talk = [rpc("client", id=1, method="tools/call", params=params)]
        talk.append(rpc("server", id=1, result={}))
        assert '!"write_file"()' in self.check("mcp", [talk])
        assert '!"write_file"(path: String)' in self.check(NO_SPEC, [talk], protocol="jsonrpc")

    def test_generated_json_rpc(self):
        secretive = "secret method\n" + load_spec("jsonrpc").source.text
        for seed in range(25):
            random = Random(seed)
            talks = [mcp_session(random) for _ in range(random.choice([1, 1, 4]))]
            for spec in ("mcp", "jsonrpc", str(EXAMPLES / "mcp-confirm.pst"), secretive, NO_SPEC):
                self.check(spec, talks, protocol="jsonrpc")

    def test_generated_traffic_under_every_bundled_spec(self):
        paths = [*(ROOT / "specs").glob("*.pst"), *EXAMPLES.glob("*.pst")]
        for path in sorted(paths):
            spec = load_spec(path)
            protocol = spec.directives.protocol or "line"
            if spec.directives.over == "http":  # The generated messages have no HTTP around them.
                continue
            if protocol in traffic.PROTOCOLS and path.stem not in ("auth", "shop", "checkout"):
                for seed in range(3):
                    drawn = [
                        traffic.conversation(protocol, spec, Random(seed * 9 + number))
                        for number in range(1 + 4 * seed)
                    ]
                    # Not every spec keeps BDAT for after a greeting that offers it.
                    drawn = [takewhile(lambda m: "Bdat" not in m[1].label, talk) for talk in drawn]
                    talks = [[(party, data) for party, _, data in talk] for talk in drawn]
                    self.check(str(path), talks)

    def test_imap_lmtp_and_a_login(self):
        imap = """S: * OK hi
            C: a LOGIN {3+}
            C: ann hush
            S: a OK in
            C: b SELECT INBOX
            S: * 1 EXISTS
            S: b OK open
            C: c UID FETCH 1 FLAGS
            C: d XLIST a
            S: d BAD what
            S: * 1 FETCH (FLAGS ())
            S: c OK done
            C: e IDLE
            S: + idling
            S: * 2 EXISTS
            C: DONE
            S: e OK done
            C: f LOGOUT
            S: * BYE bye
            S: f OK out"""
        lmtp = "S: 220 a\nC: LHLO a\nS: 250 a\nC: MAIL FROM:<>\nS: 250 a\n"
        lmtp += "C: RCPT TO:<a@b>\nS: 250 a\n" * 2 + "C: DATA\nS: 354 a\nC: .\nS: 250 a\nS: 550 a"
        auth = f"C: LOGIN ann a b\nS: GRANTED {'t' * 16}\nC: GET {'t' * 16} a\nS: FOUND\nC: LOGOUT"
        for spec, protocol, script in (
            ("imap", "imap", imap),
            (str(EXAMPLES / "imap-guessing.pst"), "imap", imap),
            ("lmtp", "lmtp", lmtp),
            ("auth", "line", auth),
        ):
            for under in (spec, NO_SPEC):
                self.check(under, [lines(script)], protocol=protocol)

    def test_lines(self):
        for spec, script in (
            ("S = !Other(line: String).?Ok().S", "C: hello a b\nS: OK\nC: HELLO\nS: OK"),
            ("S = !Other(line: String).?Ok().S", "C: end 1\nS: OK\nC: other a\nS: OK\nC: 1 2"),
            ("S = !Go(a: Int).?Ok().!Go(b: Int, c: Int).?Ok()", "C: GO 1\nS: OK\nC: GO 1 2"),
            ("S = !Go(a: Int).?Ok().!Go().?Ok()", "C: GO 1\nS: OK\nC: GO"),
            ("S = !Go(a: Int?, b: Int?).?Ok().S", "C: GO 1 2\nS: OK\nC: GO 1\nS: OK\nC: GO"),
            ("S = !Go(a: Int).?Ok().S", "C: GO 1\nS: OK\nC: GO x y"),
        ):
            for under in (spec, NO_SPEC):
                self.check(under, [lines(script)])

    def test_json_payloads_that_were_withheld_absent_or_by_position(self):
        def calls(*params):
            pairs = (
                (rpc("client", id=at, method="go", params=each), rpc("server", id=at, result=at))
                for at, each in enumerate(params)
            )
            return [message for pair in pairs for message in pair]

        for spec, talk in (
            ("S = !Go(pin: Int, user: Any).?Result().S", calls({"pin": 1, "user": {"pw": 2}})),
            ("S = !Go(a: Int?, b: Int).?Result().S", calls({"b": 1}, [None, 2])),
            ("S = !Go(a: Int).?Result().!Go().?Result().S", calls({"a": 1}, {})),
            (
                "S = !Go(a: Int, b: String).?Result().!Go(c: Int, b: String).?Result().S",
                calls([1, "x"], [2, "y"]),
            ),
        ):
            for protocol in ("jsonrpc", JSONLinesManager.with_label_field("method")):
                for under in (spec, NO_SPEC):
                    self.check(under, [talk], protocol=protocol)

    def test_http_with_routes_or_paths_that_the_trace_lacks(self):
        talk = http(("POST /login", 200), ("GET /items/1", 200), ("GET /items/2", 404))
        some_paths = "protocol http\nS = !Post().?M2xx().!Get(path: String).?M2xx().!Get().?M4xx()"
        hidden = "secret path\n" + load_spec("http").source.text
        for spec in (str(EXAMPLES / "shop.pst"), some_paths, hidden, "http"):
            self.check(spec, [talk])
        odd = http(("GET /a/b", 200), ("GET /a%2Fb", 404), ("GET /a;x/b", 400), ("PURGE /a", 204))
        odd += http(("GET /a/../c", 301), ("GET /c", 200), ("GET /%ff%20x", 500), ("GET //c", 410))
        for spec in ("http", NO_SPEC):
            self.check(spec, [odd], protocol="http")

    def test_a_manager_of_ones_own(self):
        script = "C: Go 1 2\nS: Ok\nC: Go 1\nS: Ok\nC: What 3"
        spec = "S = +{ !Go(a: Int, b: Int?).?Ok().S, !Other(a: Int) }"
        for manager in (AsText, AsSequence, ByName):
            for under in (spec, NO_SPEC):
                named = f"{__name__}:{manager.__name__}"
                self.check(under, [lines(script)], "--protocol", named, protocol=manager)

    def test_what_the_monitor_refused_is_left_out(self):
        recording = Rig("smtp", max_violations=3)
        recording.open().talk("S: 220 a\nC: HELO a\nS: 250 a\nC: DATA\nC: QUIT\nS: 221 a")
        assert "Data" in recording.labels
        result = pstmonitor("learn", self.trace(recording.records))
        assert "!Quit()" in result.out and "Data" not in result.out


class AsText(ConnectionManager):
    def lineReceived(self, line):
        label, _, rest = line.partition(b" ")
        self.deliver((label.decode(), "Other"), self.payload(rest))

    def payload(self, rest):
        return rest


class AsSequence(AsText):
    def payload(self, rest):
        return rest.split()


class ByName(AsText):
    def payload(self, rest):
        return dict(zip("ab", rest.split(), strict=False))
