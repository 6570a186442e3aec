"""The examples in the README's first screen, and in the prose of docs/protocols.md."""

import json

from tests.support.base import Case
from tests.support.manual import block
from tests.support.rig import Rig


def reasons(spec, *said):
    rig = Rig(spec)
    link = rig.open()
    for party, data in said:
        link.send(party, data)
    return [event["reason"] for event in rig.of("violation")]


def get(target, header=""):
    return "client", f"GET {target} HTTP/1.1\r\nHost: a\r\n{header}\r\n".encode()


class Readme(Case):
    def test_the_rule_and_its_refusal(self):
        spec = block("README.md", "", "Unconfirmed")
        link = Rig(spec, on_violation="refuse").open()
        params = {"name": "delete", "arguments": {"target": "a"}}
        call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params}
        link.send("client", json.dumps(call).encode() + b"\n")
        (told,) = json.loads(link.to_client)["result"]["content"]
        assert told["text"] == block("README.md", "text", "not allowed").strip()
        assert len(spec.splitlines()) == 5 and not link.to_server


class Protocols(Case):
    def test_what_receivers_could_read_differently(self):
        by_id = "protocol http\nS = !Get(id: String).?M2xx().S"
        assert reasons(by_id, get("/?id=1")) == []
        assert reasons(by_id, get("/?id=1&ID=2")) == reasons(by_id, get("/")) == ["payload"]
        by_path = "protocol http\nS = !Get(path: String){}.?M2xx().S"
        assert reasons(by_path.format(""), get("/a%2Fb")) == []
        assert reasons(by_path.format('[path != "/c"]'), get("/a%2Fb")) == ["payload"]

    def test_a_guarded_route_in_disguise(self):
        spec = "protocol http\nallow others\nroute GET /admin Admin\nS = !Admin().?M2xx().S"
        assert reasons(spec, get("/public")) == []
        for target in ("/public%2F..%2Fadmin", "/ADMIN", "/admin.json"):
            assert reasons(spec, get(target)) == ["framing"], target

    def test_labels(self):
        item = ("client", b'{"type": "get_item", "id": 7}\n')
        assert reasons("protocol jsonl\nS = !GetItem(id: Int)[id == 7]", item) == []
        mail = ("client", b'MAIL FROM:<@hop:"no"@Example.test.>\r\n')
        spec = 'protocol smtp\nS = !MailFrom(addr: String)[addr == "no@example.test"]'
        assert reasons(spec, mail) == []
