import json

from pstwisted import JSONLinesManager
from tests.support.base import Case
from tests.support.rig import Rig

RPC = """
S = !AddNumbers(a: Int, b: Int).&{ ?Result(result: Int)[result == a + b].S, ?Error(code: Int).S }
"""


class JSONLines(Case):
    def test_json_rpc_needs_no_code(self):
        rig = Rig(RPC, protocol=JSONLinesManager.with_label_field("method"))
        rig.open().talk("""
            C: {"jsonrpc": "2.0", "method": "add_numbers", "params": {"a": 1, "b": 2}, "id": 1}
            S: {"jsonrpc": "2.0", "result": 3, "id": 1}
            C: {"method": "addNumbers", "params": [4, 5]}
            S: {"error": {"code": -1}, "result": null}
            C: {"method": "addNumbers", "params": [4, 5]}
            S: {"result": 10}
        """)
        assert rig.labels == ["AddNumbers", "Result", "AddNumbers", "Error", "AddNumbers", "Result"]
        assert (rig.one("violation")["index"], rig.one("violation")["reason"]) == (6, "assertion")

    def test_each_fault_has_its_reason(self):
        for line, reason in (
            ("{", "framing"),
            ("[" * 100_000, "framing"),
            ('{"type": "Help", "type": "Quit"}', "framing"),
            ('{"type": "Guess", "num": NaN}', "framing"),
            ('{"type": "Guess", "num": true}', "payload"),
            ('{"type": "Guess"}', "payload"),
            ('{"kind": "Help"}', "label"),
        ):
            rig = Rig("game", protocol="jsonl")
            assert rig.open().talk(f"C: {line}").to_server == b""
            assert rig.one("violation")["reason"] == reason, line[:40]

    def test_no_credentials_are_written(self):
        rig = Rig("S = !Hello(user: Any).?Hi()", protocol="jsonl")
        rig.open().talk('C: {"type": "Hello", "user": {"apiKey": "hush"}}')
        rig.open().talk('C: {"type": "Login", "password": "hush"}')
        assert "hush" not in json.dumps([rig.events, rig.records]) and rig.of("violation")
