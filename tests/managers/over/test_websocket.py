"""JSON-RPC and JSON lines in WebSocket frames, in memory."""

import json
from random import Random

from pstwisted import Limits
from tests.support.over import OverCase, result, text, tool
from tests.support.rig import cut

DEFLATE = "permessage-deflate"


class Sockets(OverCase):
    def test_each_is_a_conversation_that_outlasts_a_refusal(self):
        for extension in ("", DEFLATE, f"{DEFLATE}; client_no_context_takeover"):
            self.start()
            link, client, server = self.socket(extension)
            link.client(client.say(tool("delete")), client.say(tool("confirm", 2)))
            assert json.loads(*client.hear(link.to_client))["error"]["code"] == -32600
            link.server(server.say(result(2))).client(client.say(tool("delete", 3)))
            heard = [*map(json.loads, server.hear(link.to_server))]
            assert heard == [tool("confirm", 2), tool("delete", 3)] and not link.closed
            other, client, _ = self.socket(extension)
            assert not other.client(client.say(tool("delete"))).to_server

    def test_fragments_pings_and_closes_pass_unchanged_however_they_are_cut(self):
        for seed in range(60):
            random, call = Random(seed), json.dumps(tool("confirm", note="é" * seed * 50))
            self.start(on_violation=random.choice(["block", "observe"]))
            link, client, server = self.socket(DEFLATE * (seed % 2))
            sent = client.say(call[:20], False) + client.frames.ping(b"a") + client.say(call[20:])
            link.client(*cut(sent := bytes(sent), random))
            reply = bytes(server.frames.pong(b"a")) + server.say(result())
            reply += bytes(server.frames.send_data(b"\0\1binary") + server.frames.close(1000))
            link.server(*cut(reply, random))
            assert (link.to_server, link.to_client) == (sent, reply)
            assert self.rig.labels == ["confirm", "Result"] and not self.reasons

    def test_a_fragment_holds_up_nothing_of_the_other_partys(self):
        self.start()
        link, client, server = self.socket()
        link.client(client.say("{", False)).server(ping := bytes(server.frames.ping(b"")))
        assert link.to_client == ping and not link.to_server

    def test_a_binary_frame_is_judged(self):
        self.start()
        link, client, _ = self.socket()
        link.client(bytes(client.frames.send_data(text(tool("delete")))))
        assert not link.to_server.strip() and self.reasons == ["label"]

    def test_a_frame_that_is_no_message_has_no_label(self):
        self.start()
        link, client, _ = self.socket()
        link.client(client.say('{"jsonrpc": "2.0", "id": 1, "id": 2, "method": "a"}'))
        assert [(e["reason"], e["got"]) for e in self.rig.of("violation")] == [("framing", None)]

    def test_a_refused_batch_leaves_no_call_open(self):
        self.start()
        link, client, _ = self.socket()
        link.client(client.say([tool("confirm"), tool("delete", 2)]), client.say(tool("delete")))
        link.client(last := client.say(tool("confirm")))
        assert link.to_server == last and len(client.hear(link.to_client)) == 2

    def test_a_message_and_what_it_inflates_to_are_bounded(self):
        for extension in ("", DEFLATE):
            self.start(limits=Limits(max_line=10_000))
            link, client, _ = self.socket(extension)
            link.client(client.say(" " * 1_000_000)[:5000])
            assert link.closed and client.hear(link.to_client)[0][0] == 1009

    def test_json_lines_take_turns(self):
        self.start("protocol jsonl\nover http\nS = !Hello().?Welcome().rec X.!Say().X")
        link, client, server = self.socket()
        link.client(hello := client.say({"type": "hello"}), say := client.say({"type": "say"}))
        assert link.to_server == hello
        assert link.server(server.say({"type": "welcome"})).to_server == hello + say
        link.client(client.say({"type": "hello"}))
        assert link.closed and client.hear(link.to_client)[-1][0] == 1008

    def test_with_a_key_sockets_share_a_conversation(self):
        self.start(conversation="client")
        link, client, server = self.socket()
        link.client(client.say(tool("confirm"))).server(server.say(result()))
        other, client, _ = self.socket()
        assert other.client(client.say(tool("delete"))).to_server
