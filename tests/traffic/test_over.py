"""``over http`` in recordings, captures and HAR files, in drafts, and in the other commands."""

import json
from datetime import datetime, timezone

from pstwisted import InputError, parse_spec
from pstwisted.language.loader import no_spec
from pstwisted.managers.over.websocket import frame
from pstwisted.testing import assert_conforms, simulate
from tests.support.base import ROOT, pstmonitor
from tests.support.captures import START, connection, pcap
from tests.support.over import CONFIRM, STREAM, answer, event, head, post, result, rpc, text, tool
from tests.support.rig import Rig
from tests.traffic.test_keyed import Recorded, verdicts

A = "Mcp-Session-Id: hush-a"
UPGRADE = "Upgrade: websocket", "Connection: Upgrade"
INITIALIZE = rpc(0, method="initialize", params={})


def events(data):
    return head("HTTP/1.1 200 OK", STREAM, f"Content-Length: {len(data)}") + data


#: A request and its response, each pair on a connection of its own; then any frames.
VISITS = [
    (post(INITIALIZE), answer(status=401)),
    (post(INITIALIZE), answer(result(0), A)),
    (post(tool("delete", 1), A), answer(result(1))),
    (post(tool("confirm", 2), A), answer(status=401)),
    (post(tool("confirm", 2), A), events(event(rpc(method="progress")) + event(result(2)))),
    (post([tool("other", 3), tool("delete", 4)], A), answer([result(4), result(3)])),
    (post(tool("confirm", 5), A), events(b"id: 1\ndata:\n\n")),
    (post(b"", A, "Last-Event-ID: 1", line="GET /mcp"), events(event(result(5), 2))),
    (post(tool("delete", 6), A), answer(result(6))),
    (post([tool("other", 7), tool("delete", 8)], A), answer([result(7), result(8)])),
    (post(b"", A, line="DELETE /mcp"), answer()),
    (
        head("GET / HTTP/1.1", "Host: a", *UPGRADE),
        head("HTTP/1.1 101 a", *UPGRADE),
        *(
            each
            for id, name in enumerate(["delete", "confirm", "delete", "delete"])
            for each in (tool(name, id), result(id))
        ),
    ),
]
VERDICTS = [("label", "delete", "Unconfirmed")] * 4


def said(visit):
    for number, each in enumerate(visit):
        party, other = ("server", "client") if number % 2 else ("client", "server")
        yield party, each if number < 2 else frame(other, text(each))


def live(spec, on_violation, **options):
    rig = Rig(spec, on_violation=on_violation, **options)
    for visit in VISITS:
        link, has_arrived = rig.open(), True
        for party, data in said(visit):
            before = link.to_server
            if party == "client" or has_arrived:
                link.send(party, data)
            has_arrived = link.to_server != before
        link.close("client").close("server")
    rig.factory.close_all()
    return rig


def capture():
    """Each message is cut in two."""
    packets = []
    for number, visit in enumerate(VISITS):
        pieces = [(party, x) for party, data in said(visit) for x in (data[:-5], data[-5:])]
        packets += connection(pieces, ("192.0.2.1", 40000 + number), ("192.0.2.9", 3000))
    return pcap(packets)


def har():
    def parts(data):
        top, _, body = data.decode().partition("\r\n\r\n")
        first, *lines = top.split("\r\n")
        headers = [dict(zip(("name", "value"), x.split(": ", 1), strict=True)) for x in lines]
        return first.split(), {"headers": headers, "postData": {"text": body}}

    def entry(number, request, response, *frames):
        (first, asked), (status, answered) = parts(request), parts(response)
        return {
            "startedDateTime": datetime.fromtimestamp(START + number, timezone.utc).isoformat(),
            "request": asked | {"method": first[0], "url": f"https://a{first[1]}"},
            "response": answered | {"status": int(status[1]), "content": answered["postData"]},
            "_webSocketMessages": [
                {"type": ("send", "receive")[n % 2], "opcode": 1, "data": json.dumps(each)}
                for n, each in enumerate(frames)
            ],
        }

    return json.dumps({"log": {"entries": [entry(n, *each) for n, each in enumerate(VISITS)]}})


class Files(Recorded):
    def wire(self):
        return self.file("a.pcap", capture()), self.file("a.har", har())

    def test_a_recording_replays_to_the_same_verdicts_with_or_without_over(self):
        for mode in ("observe", "block", "refuse"):
            rig = live(CONFIRM, mode)
            assert verdicts(rig.events) == VERDICTS and "hush" not in "".join(rig.lines)
            for spec in (CONFIRM, CONFIRM.replace("over http\n", "")):
                assert self.replay(spec, self.trace(rig.records)) == VERDICTS, mode
                assert "2 conversations" in self.result.out and not self.result.err

    def test_a_session_is_kept_apart_when_nothing_is_recorded(self):
        assert verdicts(live(CONFIRM, "block", record=False).events) == VERDICTS
        rig = Rig(CONFIRM, record=False)
        for session in "ab":
            rig.open().client(post(INITIALIZE)).server(answer(result(0), A + session))
        rig.open().client(post(tool("confirm"), A + "a")).server(answer(result()))
        assert not rig.open().client(post(tool("delete"), A + "b")).to_server

    def test_a_fault_that_reached_no_conversation_is_replayed_and_not_learnt(self):
        rig = live(no_spec(), "observe", protocol="jsonrpc", over="http")
        draft = pstmonitor("learn", self.trace(rig.records)).out
        rig.open().client(post(b"{"))
        trace = self.trace(rig.records)
        assert pstmonitor("learn", trace).out == draft
        assert [each[0] for each in self.replay(CONFIRM, trace)] == ["label"] * 4 + ["framing"]

    def test_a_recording_can_be_grouped_by_client(self):
        trace = self.trace(live(CONFIRM, "observe").records)
        assert self.replay(CONFIRM, trace, "--conversation", "client") == VERDICTS

    def test_a_capture_and_a_har_file_give_them_too(self):
        plain = CONFIRM.replace("over http\n", "")
        for traffic in self.wire():
            assert self.replay(plain, traffic, "--over", "http") == VERDICTS, traffic
            assert "30 messages" in self.result.out
            assert "add --over http" in self.refused("replay", self.file("b.pst", plain), traffic)

    def test_a_draft_of_plain_http_says_how_to_learn_what_it_carries(self):
        for traffic in self.wire():
            assert "carry JSON-RPC; to learn" in pstmonitor("learn", traffic).err
            assert "--over http" not in pstmonitor("learn", traffic, "--over", "http").err

        def notes(visit):
            packets = connection([*said(visit)], ("192.0.2.1", 40000), ("192.0.2.9", 3000))
            return pstmonitor("learn", self.file("b.pcap", pcap(packets))).err

        assert "in its WebSockets, give --over http" in notes(VISITS[-1])
        assert "--over" not in notes((post({"a": 1}), answer(result(0))))

    def test_a_draft_accepts_its_own_traffic(self):
        rig = live(no_spec(), "observe", protocol="jsonrpc", over="http")
        trace, wire = self.trace(rig.records), self.wire()
        for traffic, *flags in [[trace], *([each, "--over", "http"] for each in (trace, *wire))]:
            draft = pstmonitor("learn", traffic, *flags)
            assert "protocol jsonrpc\nover http\n" in draft.out, draft
            assert "NoAnswer" not in draft.out and "Post" not in draft.out
            assert "FromClient" not in draft.out, "a call that was retried is not unanswered"
            for each in (trace, *wire):
                assert not self.replay(draft.out, each), draft.out

    def test_a_spec_is_fitted_and_analyzed(self):
        spec = self.file("b.pst", CONFIRM)
        for traffic in self.wire():
            fitted = pstmonitor("learn", traffic, "--spec", spec)
            assert fitted.status == 0 and "over http" in fitted.out, fitted
            assert pstmonitor("analyze", spec, traffic).status == 0


class Commands(Recorded):
    def test_they_take_a_spec_with_over(self):
        plain = "protocol jsonrpc\nover http\nS = !Add().&{ ?Result()[0.9].S, ?Error()[0.1].end }"
        spec = self.file("a.pst", plain)
        for command in ("check", "analyze", "graph", "generate"):
            done = pstmonitor(command, spec)
            assert done.status == 0 and done.out, done
        checked = pstmonitor("check", ROOT / "examples/graphql-ws.pst")
        assert "a conversation is a WebSocket, else" in checked.out, checked

    def test_a_configuration_file_has_over_and_set_host(self):
        lines = 'spec = "mcp"\nport = 0\nupstream = 3000\nset-host = "mcp.example.com"\n'
        assert "is for --over http" in self.refused("check", "--config", self.file("a.toml", lines))
        config = self.file("a.toml", lines + 'over = "http"')
        assert "WebSocket" in pstmonitor("check", "--config", config).out

    def test_parties_in_process_need_no_http(self):
        spec = parse_spec("protocol jsonl\nover http\nS = !Hello().?Welcome()")
        client, server = [b'{"type": "hello"}\n'], [b'{"type": "welcome"}\n']
        assert assert_conforms(spec, client=client, server=server, complete=True).labels
        assert not simulate(spec, server=server, conversations=2).unreached
        with self.assertRaisesRegex(InputError, "does not speak over http"):
            simulate(spec, server=server, over="http")
        client, server = [post({"type": "hello"})], [answer({"type": "welcome"})]
        assert "Welcome" in assert_conforms(spec, client=client, server=server, over="http").labels
