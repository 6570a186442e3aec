import json
from random import Random

from pstwisted import HTTPManager, SpecError, load_spec
from tests.support.base import EXAMPLES, Case
from tests.support.rig import Rig

GET = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"
POST = b"POST / HTTP/1.1\r\nHost: a\r\n"
OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
CONTINUE = b"HTTP/1.1 100 Continue\r\n\r\n"
EXPECTING = POST + b"Expect: 100-continue\r\nContent-Length: 4\r\n\r\n"


class Exchanges(Case):
    def passes(self, *steps, labels):
        """Each step is ``(party, bytes)``, and must be passed on before the next."""
        rig = Rig("http")
        link, sent = rig.open(), {"client": b"", "server": b""}
        for party, data in steps:
            sent[party] += data
            link.send(party, data)
            assert (link.to_server, link.to_client) == (sent["client"], sent["server"])
        assert rig.of("violation") == [] and rig.labels == labels.split()
        return rig, link

    def test_expect_continue(self):
        steps = [("client", EXPECTING), ("server", CONTINUE), ("client", b"body"), ("server", OK)]
        self.passes(*steps, labels="Post M1xx M2xx")

    def test_a_client_that_does_not_wait_for_continue(self):
        self.passes(
            ("client", EXPECTING + b"body"), ("server", CONTINUE + OK), labels="Post M1xx M2xx"
        )

    def test_a_response_before_the_request_ends(self):
        refusal = b"HTTP/1.1 413 No\r\nContent-Length: 0\r\n\r\n"
        steps = [("client", EXPECTING + b"bo"), ("server", refusal), ("client", b"dy" + GET)]
        self.passes(*steps, ("server", OK), labels="Post M4xx Get M2xx")

    def test_a_body_ended_by_closing(self):
        steps = [
            ("client", GET),
            ("server", b"HTTP/1.1 200 OK\r\n\r\n"),
            ("server", OK),
            ("client", b""),
        ]
        rig = Rig("http")
        link = rig.open()
        for step in steps:
            link.send(*step)
        assert link.close("server").to_client == b"HTTP/1.1 200 OK\r\n\r\n" + OK
        assert rig.records[-1]["payload"] == {"status": 200, "body": len(OK)}

    def test_upgrade_and_connect_are_relayed(self):
        upgrade = GET[:-2] + b"Connection: upgrade\r\nUpgrade: websocket\r\n\r\n"
        for request, response, labels in (
            (upgrade, b"HTTP/1.1 101 Yes\r\nUpgrade: websocket\r\n\r\n", "Get M1xx"),
            (
                b"CONNECT a:443 HTTP/1.1\r\nHost: a\r\n\r\n",
                b"HTTP/1.1 200 OK\r\n\r\n",
                "Connect M2xx",
            ),
        ):
            steps = [("client", request), ("server", response + b"\x81"), ("client", b"\x00\xff")]
            rig, _ = self.passes(*steps, labels=labels)
            assert rig.one("monitoring_stopped")["reason"] == "upgrade"

    def test_an_unprompted_408_is_a_farewell(self):
        self.passes(("server", b"HTTP/1.1 408 Late\r\nContent-Length: 0\r\n\r\n"), labels="M408")

    def test_ambiguous_framing_is_withheld(self):
        for headers in (
            b"Content-Length: 4\r\nTransfer-Encoding: chunked",
            b"Content-Length: 4\r\nContent-Length: 5",
            b"Content-Length: +4",
            b"Content-Length : 4",
            b"Transfer-Encoding: chunked, identity",
            b"A: b\r\n Content-Length: 4",
            b"A: b\nContent-Length: 4",
        ):
            rig = Rig("http")
            link = rig.open().client(POST + headers + b"\r\n\r\n0\r\n\r\n")
            assert rig.one("violation")["reason"] == "framing", headers
            assert link.to_server == b"" and link.to_client.startswith(b"HTTP/1.1 400 ")

    def test_a_bad_chunk_is_withheld(self):
        rig, head = Rig("http"), POST + b"Transfer-Encoding: chunked\r\n\r\n"
        link = rig.open().client(head, b"1\r\na\r\n", b"zz\r\n" + GET)
        assert (
            link.to_server == head + b"1\r\na\r\n" and rig.one("violation")["reason"] == "framing"
        )

    def test_a_large_head_is_a_431(self):
        link = Rig("http").open().client(POST + b"A: b\r\n" * 50_000)
        assert link.to_client.startswith(b"HTTP/1.1 431 ")

    def test_no_credentials_are_written(self):
        rig = Rig("protocol http\nS = !Get(path: String, authorization: String).?M2xx().S")
        head = b" /a?key=hush HTTP/1.1\r\nHost: a\r\nAuthorization: hush\r\nCookie: hush\r\n"
        rig.open().client(b"GET" + head + b"\r\n", b"PUT" + head + b"\r\n").server(OK)
        rig.open().client(b"GET" + head + b"Cookie : hush\r\n\r\n")
        assert len(rig.of("violation")) == 2
        assert "hush" not in json.dumps([rig.events, rig.records])


class Routes(Case):
    def request(self, line):
        manager = HTTPManager.with_routes(EXAMPLES / "shop.routes")
        rig = Rig(
            "S = +{ !GetItem(id: Int)[id > 0], !Login(), !Get(), !Other() }", protocol=manager
        )
        rig.open().client(line.encode() + b" HTTP/1.1\r\nHost: a\r\n\r\n")
        return rig

    def test_the_route_comes_first_and_then_the_method(self):
        for line, label in (
            ("POST /login?next=1", "Login"),
            ("POST /a/../%6cogin/", "Login"),
            ("GET http://a/items/7", "GetItem"),
            ("GET /items", "Get"),
            ("PUT /items/7", "Other"),
        ):
            assert self.request(line).labels == [label]

    def test_a_variable_is_a_payload(self):
        assert self.request("GET /items/7").records[0]["payload"] == {"id": 7}
        assert self.request("GET /items/x").one("violation")["reason"] == "payload"

    def test_a_bad_table_names_its_line(self):
        with self.assertRaisesRegex(SpecError, ":2:1: a route is"):
            HTTPManager.with_routes("GET /a A\nGET B")


class EveryLine(HTTPManager):
    """Its heads are read line by line, and never by the pattern for usual ones."""

    def lineReceived(self, line):
        super().lineReceived(line)


class UsualHeads(Case):
    def test_they_are_read_as_any_other_head_is(self):
        lines = [
            b"Host: a",
            b"hOST:b",
            b"Hosts: c",
            b"Content-Length: 2",
            b"content-length:2",
            b"X: y",
        ]
        lines += [
            b"Content-Length: 2, 2",
            b"Content-Length: 3 ",
            b"Transfer-Encoding: CHUNKED",
            b" z",
        ]
        lines += [
            b"Transfer-Encoding: chunked, x",
            b"Upgrade: w",
            b"Expect: 100-continue",
            b"X : y",
        ]
        spec = load_spec("http")
        for seed in range(800):
            random, results = Random(seed), []
            request, response = (
                first
                + b"".join(
                    random.choice([b"\r\n"] * 30 + [b"\n", b"\r"]) + line
                    for line in [*usual, *random.choices(lines, k=random.randrange(3)), b""]
                )
                + b"\r\n0\r\n\r\n"
                for first, usual in (
                    (
                        b"POST / HTTP/1.%d" % random.choice([0, 1, 1]),
                        lines[: random.choice([0, 1, 1])],
                    ),
                    (b"HTTP/1.1 200 OK", []),
                )
            )
            for manager in (HTTPManager, EveryLine):
                rig = Rig(spec, protocol=manager)
                link = rig.open().client(request).server(response).close("server")
                found = [(e.get("detail"), e.get("index")) for e in rig.of("violation")]
                results.append((found, rig.labels, link.to_server, link.to_client))
            assert results[0] == results[1], (request, response)
