"""JSON-RPC in POST bodies and event streams, in memory."""

import gzip
import zlib
from random import Random

import brotli

from pstwisted import InputError, Limits
from pstwisted.managers.http.codings import zstd
from tests.support.over import (
    CONFIRM,
    JSON,
    STREAM,
    OverCase,
    answer,
    body_of,
    chunk,
    event,
    head,
    post,
    result,
    rpc,
    stream,
    text,
    tool,
)
from tests.support.rig import cut

INITIALIZE = rpc(0, method="initialize", params={"protocolVersion": "2025-11-25"})
A, B = "Mcp-Session-Id: hush-a", "Mcp-Session-Id: hush-b"


class Posts(OverCase):
    def test_a_refusal_is_an_answer_and_the_connection_goes_on(self):
        self.start()
        link = self.rig.open().client(post(tool("delete", 7)) + post(tool("confirm")))
        assert body_of(link.to_client) == rpc(
            7, error={"code": -32600, "message": "Not allowed now"}
        )
        link.server(answer(result())).client(post(tool("delete")))
        assert link.to_server == post(tool("confirm")) + post(tool("delete"))

    def test_under_refuse_a_model_reads_a_tool_error(self):
        self.start(on_violation="refuse")
        assert not self.call(tool("delete"))
        said = body_of(self.link.to_client)["result"]
        assert said["isError"] and "call confirm first" in said["content"][0]["text"]

    def test_two_clients_behind_one_address_may_use_one_id(self):
        self.start("mcp", over="http")
        links = [self.rig.open().client(post(tool("a"))) for _ in range(2)]
        for link in links:
            assert link.server(answer(result())).to_client == answer(result())
        assert not self.reasons

    def test_a_batch_passes_whole_or_is_refused_whole(self):
        self.start()
        assert not self.call([tool("confirm", 1), tool("delete", 2), tool("other", 3)])
        assert sorted(each["id"] for each in body_of(self.link.to_client)) == [1, 2, 3]
        assert not self.call(tool("delete"))
        batch, results = [tool("other", 2), tool("confirm")], [result(1), result(2)]
        assert self.call(batch, reply=answer(results)) and self.call(tool("delete"))

    def test_a_call_that_http_turns_away_has_not_run(self):
        self.start()
        for status in (307, 401, 404):
            assert self.call(tool("confirm"), reply=answer({"error": "no"}, status=status))
        assert not self.call(tool("delete"))
        assert self.call(tool("confirm"))
        assert self.call(tool("delete"), reply=answer(status=401)) and self.call(tool("delete"))
        assert self.reasons == ["label"]

    def test_a_call_with_no_answer_may_have_run(self):
        self.start()
        self.call(tool("confirm"))
        assert self.call(tool("delete"), reply=answer(status=502)) and not self.call(tool("delete"))

    def test_sign_in_and_cors_pass(self):
        self.start("mcp", over="http")
        form = "Content-Type: application/x-www-form-urlencoded"
        assert self.call(
            b"grant_type=code&code_challenge_method=S256", line="POST /token", kind=form
        )
        assert self.call(text({"token_endpoint_auth_method": "none"}), line="POST /register")
        for line in ("GET /.well-known/oauth-authorization-server", "OPTIONS /mcp"):
            assert self.call(b"", line=line, reply=answer({"issuer": "a"}))
        assert not self.reasons and not self.rig.records

    def test_a_call_gets_by_in_no_disguise(self):
        self.start()
        call, form = text(tool("delete")), "Content-Type: application/x-www-form-urlencoded"
        for body, headers, options in [
            (call, [], {"line": "PUT /other"}),
            (call, [], {"line": "GET /mcp", "kind": "Content-Type: text/plain"}),
            (b"\xef\xbb\xbf \n" + call, [], {}),
            (gzip.compress(call), ["Content-Encoding: gzip"], {}),
            (gzip.compress(b" ") + gzip.compress(call), ["Content-Encoding: gzip"], {}),
            (zlib.compress(call), ["Content-Encoding: deflate"], {}),
            (brotli.compress(call), ["Content-Encoding: br"], {}),
            (zstd.compress(call), ["Content-Encoding: zstd"], {}),
            (call, ["Content-Encoding: gzip"], {}),
            (gzip.compress(gzip.compress(call)), ["Content-Encoding: gzip, gzip"], {}),
            (call.decode().encode("utf-16"), [], {}),
            (call.decode().encode("utf-32-le"), [], {}),
            (call.decode().encode("cp500"), [], {"kind": f"{JSON}; charset=cp500"}),
            (call.replace(b'"jsonrpc": "2.0", ', b""), [], {}),
            (text(tool("other")) + call, [], {}),
            (b"/**/" + call, [], {}),
            (b"json=" + call, [], {"kind": form}),
            (b"", [], {"line": "GET /mcp?method=delete&id=1"}),
        ]:
            assert not self.call(body, *headers, **options), body
            assert "error" in body_of(self.link.to_client)

    def test_headers_must_agree_with_the_body(self):
        self.start()
        call = tool("read", region="é", depth=2)
        honest = "Mcp-Method: tools/call", "Mcp-Name: read", "Mcp-Param-Region: =?base64?w6k=?="
        assert self.call(call, *honest, "Mcp-Param-Depth: 2")
        for header in ("Mcp-Method: ping", "mcp_name: delete", "Mcp-Param-Region: x"):
            assert not self.call(call, *honest, header)
            assert self.link.to_client.startswith(b"HTTP/1.1 400")
            assert body_of(self.link.to_client)["error"]["code"] == -32020

    def test_bounds(self):
        self.start(limits=Limits(max_line=1000))
        assert not self.call(tool("other", text="x" * 1000))
        assert self.link.to_client.startswith(b"HTTP/1.1 413")
        assert not self.call(gzip.compress(b" " * 99999), "Content-Encoding: gzip")
        link = self.rig.open().client(post(tool("other", 5))).server(answer(b" " * 2000))
        assert body_of(link.to_client)["id"] == 5 and link.closed

    def test_expect_continue_and_an_answer_that_ends_at_the_close(self):
        self.start()
        first, _, body = post(tool("confirm"), "Expect: 100-continue").partition(b"{")
        link = self.rig.open().client(first)
        assert link.to_client.startswith(b"HTTP/1.1 100") and not link.to_server
        reply = head("HTTP/1.0 200 OK", JSON) + text(result())
        link.client(b"{" + body).server(reply).close("server")
        assert link.to_client.endswith(reply) and self.call(tool("delete"))

    def test_another_upgrade_is_not_relayed(self):
        self.start()
        link = self.rig.open().client(head("GET / HTTP/1.1", "Host: a", "Upgrade: h2c"))
        assert link.server(head("HTTP/1.1 101 a", "Upgrade: h2c")).closed

    def test_set_host(self):
        self.start(set_host="mcp.example.com")
        request = post(tool("confirm", note="\nhost: localhost\n"))
        expected = request.replace(b"127.0.0.1:8080", b"mcp.example.com")
        assert self.rig.open().client(request).to_server == expected
        rebound = request.replace(b"127.0.0.1", b"evil.example")
        assert self.rig.open().client(rebound).to_server == rebound
        for options in ({"on_violation": "observe"}, {"over": "none"}, {"set_host": "https://a/"}):
            self.assertRaises(InputError, self.start, **{"set_host": "a", **options})

    def test_it_is_for_json(self):
        self.assertRaises(InputError, self.start, "smtp", over="http")


class Sessions(OverCase):
    def open_sessions(self, spec=CONFIRM, **options):
        self.start(spec, **options)
        for session in (A, B):
            assert self.call(INITIALIZE, reply=answer(result(0), session))

    def test_each_has_its_own_state(self):
        self.open_sessions()
        assert self.call(tool("confirm"), A) and not self.call(tool("delete", 2), B)
        assert self.call(tool("delete", 2), A)
        assert "hush" not in repr([self.rig.records, self.rig.events])

    def test_a_made_up_session_is_no_fresh_start(self):
        self.start('protocol jsonrpc\nover http\nallow others\nS = !"once"().?Result().end')
        assert self.call(tool("once"), A) and not self.call(tool("once"), B)
        assert self.call(tool("once"), "Authorization: Bearer a")
        assert not self.call(tool("once"), "Authorization: Bearer a", B)

    def test_initialize_starts_afresh(self):
        self.start()
        assert (
            self.call(tool("confirm")) and self.call(INITIALIZE) and not self.call(tool("delete"))
        )

    def test_an_id_in_flight_cannot_be_used_on_another_connection(self):
        for options in ({}, {"conversation": "by:path"}):
            self.open_sessions(**options)
            self.rig.open().client(post(tool("confirm", 5, path="a"), A))
            assert not self.call(rpc(5, method="tools/list"), A)
            assert self.call(rpc(5, method="tools/list"), B)

    def test_the_id_of_an_abandoned_call_stays_in_use(self):
        """The SDK's server would give that call's result as the answer to the new one."""
        for options in ({}, {"conversation": "by:path"}):
            for version in ("2025-11-25", "2026-07-28"):
                self.open_sessions(limits=Limits(max_pending=3), **options)
                for id, reply in enumerate([stream(), answer(status=504)] * 4, 1):
                    headers = A, f"MCP-Protocol-Version: {version}"
                    assert self.call(tool("slow", id), *headers, reply=reply)
                assert not any(self.call(tool("confirm", id, path="a"), A) for id in range(1, 9))
                assert self.call(tool("confirm", 1, path="a"), B)
                assert self.call(tool("confirm", 9, path="a"), A, reply=answer(status=401))
                assert self.call(tool("confirm", 9, path="a"), A)

    def test_delete_ends_it(self):
        self.open_sessions()
        assert self.call(b"", A, line="DELETE /mcp")
        assert len([each for each in self.rig.of("session_ended") if "key" in each]) == 1

    def test_the_servers_request_is_answered_on_another_connection(self):
        self.open_sessions("mcp", over="http")
        link = self.rig.open().client(post(tool("a"), A))
        link.server(stream(A), chunk(event(rpc(1, method="sampling/createMessage"))))
        assert not self.call(result(), B)
        assert self.call(result(), A, reply=answer(status=202))
        link.server(chunk(event(result())), chunk())
        assert link.to_client.endswith(chunk()) and self.reasons == ["label"]

    def test_a_resumed_stream_brings_the_answer(self):
        self.open_sessions()
        assert self.call(tool("confirm"), A, reply=stream() + chunk(b"id: 1\ndata:\n\n") + chunk())
        assert not self.call(tool("delete", 2), A)
        resumed = stream() + chunk(event(result(), 2)) + chunk()
        for _ in range(2):
            assert self.call(b"", A, "Last-Event-ID: 1", line="GET /mcp", reply=resumed)
        assert self.call(tool("delete", 3), A) and self.reasons == ["label"]

    def test_a_closed_stream_cancels_only_where_the_version_says_so(self):
        spec = 'protocol jsonrpc\nover http\nS = !"a"().&{ ?Result().S, ?Cancelled().S }'
        for version, count in (("2025-11-25", 0), ("2026-07-28", 1)):
            self.start(spec)
            self.call(tool("a"), f"MCP-Protocol-Version: {version}", reply=stream())
            assert self.rig.factory.policy.totals[-1] == count and not self.reasons

    def test_an_open_stream_outlasts_the_timeouts(self):
        self.open_sessions(limits=Limits(conversation_timeout=100))
        self.call(tool("confirm"), A)
        link = self.rig.open().client(post(b"", A, line="GET /mcp")).server(stream())
        self.rig.wait(4000)
        assert not link.closed and self.call(tool("delete", 2), A)


class Streams(OverCase):
    def test_each_event_goes_on_as_it_comes(self):
        self.start()
        link, progress = self.rig.open().client(post(tool("confirm"))), rpc(method="progress")
        for piece in (
            stream(),
            chunk(b": ping\n\n"),
            chunk(event(progress)),
            chunk(event(result())),
        ):
            assert link.server(piece).to_client.endswith(piece)
        assert self.call(tool("delete"))

    def test_cuts_and_line_endings_change_nothing(self):
        data = b"\xef\xbb\xbf: hi\n" + event(rpc(method="n")) + b'data: {"jsonrpc": "2.0",\n'
        data += b'data:"id": 1, "result": {}}\n\n'
        for seed in range(90):
            random = Random(seed)
            content = data.replace(b"\r\n", b"\n").replace(b"\n", [b"\n", b"\r", b"\r\n"][seed % 3])
            packer, more = zlib.compressobj(wbits=31), ["Content-Encoding: gzip"] * (seed % 5 == 0)
            content = packer.compress(content) + packer.flush() if more else content
            reply = stream(*more) + b"".join(map(chunk, cut(content, random))) + chunk()
            if seed % 4 == 0:
                length = f"Content-Length: {len(content)}"
                reply = head("HTTP/1.1 200 OK", STREAM, length, *more) + content
            self.start(on_violation=random.choice(["block", "observe"]))
            requests = post(tool("confirm")) + post(tool("delete", 2))
            link = self.rig.open().client(*cut(requests, random))
            link.server(*cut(reply, random)).server(answer(result(2)))
            assert (link.to_server, link.to_client) == (requests, reply + answer(result(2))), seed
            assert self.rig.labels == ["confirm", "N", "Result", "delete", "Result"], seed
            assert not self.reasons

    def test_a_forbidden_event_is_withheld_and_its_call_fails(self):
        self.start(CONFIRM.replace("allow others", 'allow others\nforbid "sampling/createMessage"'))
        link = self.rig.open().client(post(tool("other"))).server(stream())
        link.server(chunk(event(rpc(1, method="sampling/createMessage"))))
        assert b"sampling" not in link.to_client and b'"id": 1, "error"' in link.to_client
        assert link.closed and link.to_client.endswith(chunk())

    def test_the_two_endpoints_of_2024_are_refused_in_words(self):
        self.start()
        link = self.rig.open().client(post(b"", line="GET /sse")).server(stream())
        link.server(chunk(b"event: endpoint\ndata: /messages?id=1\n\n"))
        assert link.closed and "2024-11-05" in self.rig.one("violation")["detail"]
