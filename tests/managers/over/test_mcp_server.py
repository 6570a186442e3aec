"""Generated calls go over HTTP through a rule to the SDK's server, which says what it really ran.

The server finishes each call at once, and its answer is kept back for a while. So calls overlap
for the monitor, and the ledger's order is that in which it let them by.
"""

import gzip
import re
import socket
import sys
import zlib
from collections import Counter, defaultdict
from random import Random

from tests.managers.json.test_mcp_server import RULES, SEEDS, forbidden, messages
from tests.support.base import ROOT, Case, json_lines
from tests.support.over import JSON, post, rpc, text
from tests.support.processes import HOST, Process
from tests.support.rig import Rig

OLD, NEW = "2025-11-25", "2026-07-28"
STYLES = [("/mcp", OLD), ("/json", OLD), ("/stateless", OLD), ("/mcp", NEW), ("/resumable", OLD)]
USUAL = "Accept: application/json, text/event-stream", "Connection: close"
META = {
    "io.modelcontextprotocol/protocolVersion": NEW,
    "io.modelcontextprotocol/clientCapabilities": {},
}
GREETING = "Always = +{ !Initialize().&{ ?Result(), ?Error() }, !NotificationsInitialized(),"
DISGUISES = {
    "path": lambda body, path: (body, [], {"line": f"POST {path}/other?a=b"}),
    "method": lambda body, path: (body, [], {"line": f"PUT {path}"}),
    "type": lambda body, path: (body, [], {"kind": "Content-Type: text/plain"}),
    "gzip": lambda body, path: (gzip.compress(body), ["Content-Encoding: gzip"], {}),
    "deflate": lambda body, path: (zlib.compress(body), ["Content-Encoding: deflate"], {}),
    "name": lambda body, path: (body, ["Mcp-Name: get_item"], {}),
    "ping": lambda body, path: (body, ["Mcp-Method: ping"], {}),
    "decoy": lambda body, path: (body, ["Mcp-Param-Path: /ok"], {}),
    **{
        name: lambda body, path, name=name: (
            body.decode().encode(name),
            [],
            {"kind": f"{JSON}; charset={name}"},
        )
        for name in ("utf-16", "utf-7", "cp500")
    },
}


def request(value, path, version, headers, disguise=None):
    headers = [*USUAL, *headers, f"MCP-Protocol-Version: {version}"]
    if version == NEW and type(value) is dict:
        value["params"]["_meta"] = META
        headers.append(f"Mcp-Method: {value['method']}")
        headers += [f"Mcp-Name: {value['params']['name']}"] if "name" in value["params"] else []
    body, more, options = DISGUISES[disguise](text(value), path) if disguise else (value, [], {})
    return post(body, *more, *headers, **{"line": f"POST {path}"} | options)


class AgainstTheSDK(Case):
    def setUp(self):
        super().setUp()
        self.ledger, server = self.directory / "ledger", self.enter(Process())
        server.start(sys.executable, ROOT / "tests/support/mcp_ledger.py", self.ledger, "--http")
        self.port = int(server.says(r"port (\d+)\.")[1])

    def ask(self, data):
        with socket.create_connection((HOST, self.port), 60) as connection:
            connection.sendall(data)
            return b"".join(iter(lambda: connection.recv(1 << 16), b""))

    def begin(self, rig, path, version):
        """The header of the session, if the server issues one."""
        if version == NEW:
            return []
        about = {"protocolVersion": OLD, "capabilities": {}}
        about["clientInfo"] = {"name": "test", "version": "1"}
        headers = []
        for value in (
            rpc("hello", method="initialize", params=about),
            rpc(method="notifications/initialized"),
        ):
            link = rig.open().client(request(value, path, version, headers))
            link.server(self.ask(link.to_server)).close("server").close("client")
            headers = headers or re.findall(r"mcp-session-id: \w+", link.to_client.decode())
        return headers

    def relay(self, answers, random):
        """``answers`` has each open link, with the server's answer once the call has run."""
        for link in answers:
            if not answers[link] and link.to_server:
                answers[link] = self.ask(link.to_server)
        link = random.choice([*answers])
        answer, fate = answers[link], random.random()
        if fate < 0.1:  # The client leaves.
            link.close("client").close("server")
        elif answer:
            link.server(answer[: random.randrange(len(answer))] if fate < 0.2 else answer)
            link.close("server").close("client")
        elif not link.to_client:
            return
        del answers[link]

    def test_the_server_runs_nothing_that_the_rule_forbids(self):
        for run in range(1, SEEDS + 1):
            random, answers = Random(run), {}
            spec, names = RULES[run % len(RULES)]
            path, version = STYLES[run % len(STYLES)]
            # A spec that lists every call must list the greeting.
            spec = spec.replace("Always = +{", GREETING)
            rig = Rig(spec, on_violation="refuse", over="http", record=False)
            headers = self.begin(rig, path, version)
            for value in messages(random, run, [*names, "read", "get_item", "getItem"]):
                disguise = random.choice([*DISGUISES, *[None] * 20])
                answers[rig.open().client(request(value, path, version, headers, disguise))] = None
                while answers and random.random() < 0.7:
                    self.relay(answers, random)
            while answers:
                self.relay(answers, random)
        ran = defaultdict(list)
        for run, *entry in json_lines(self.ledger):
            ran[run].append(entry)
        assert [(run, x) for run, x in ran.items() if forbidden(x, run % len(RULES) < 2)] == []
        names = Counter(name for entries in ran.values() for name, *_ in entries)
        assert names.keys() >= {"confirm", "delete", "pay", "get_item"}, names
        assert len({run % len(STYLES) for run in ran}) == len(STYLES)

        # Without the monitor, each disguise would have worked.
        for disguise in DISGUISES:
            params = {"name": "getItem", "arguments": {"run": 0, "path": disguise}}
            value = rpc(1, method="tools/call", params=params)
            self.ask(request(value, "/stateless", OLD, [], disguise))
        assert [path for run, _, path, _ in json_lines(self.ledger) if not run] == [*DISGUISES]
