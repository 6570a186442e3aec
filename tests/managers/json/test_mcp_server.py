"""Generated calls go through a rule to the SDK's server, which says what it really ran."""

import json
import os
import select
import subprocess
import sys
from collections import Counter, defaultdict
from random import Random

from tests.managers.json.test_jsonrpc import call, tool
from tests.support.base import ROOT, Case, json_lines
from tests.support.rig import Rig

ALWAYS = """
Always = +{
    !Read(path: String)[path == "/ok"].&{ ?Result(), ?Error() },
    !get_item().&{ ?Result(), ?Error() },
    !getItem()[false],
    !Ping().&{ ?Result(), ?Error() },
    !NotificationsCancelled()
}
"""
CONFIRM = """
protocol jsonrpc
anytime Always
Unconfirmed = !Confirm(path: String, target: String)[path == target].Confirming
Confirming = &{ ?Result().Confirmed, ?ToolError().Unconfirmed, ?Error().Unconfirmed }
Confirmed = +{
    !Delete(path: String)[path == target].&{ ?Result().Unconfirmed, ?Error().Unconfirmed },
    !Confirm(path: String, target: String)[path == target].Confirming
}
"""
PAY = """
protocol jsonrpc
anytime Always
Unpaid = !Pay().&{ ?Result().Paid, ?ToolError().Unpaid, ?Error().Unpaid }
Paid = !Ping().&{ ?Result().Paid, ?Error().Paid }
"""
SHORT = """
protocol jsonrpc
allow others
forbid "getItem"
anytime Reads
%s
Reads = !"read"(path: String)[path == "/ok"]
"""
SHORT_CONFIRM = """
Unconfirmed = !"confirm"(path: String, target: String)[path == target].?Result().Confirmed
Confirmed = +{ !"delete"(path: String)[path == target].?Result().Unconfirmed,
               !"confirm"(path: String, target: String)[path == target].?Result().Confirmed }
"""
SHORT_PAY = 'Unpaid = !"pay"().?Result().end'
RULES = [
    (CONFIRM + ALWAYS, ["confirm", "delete"] * 3),
    (PAY + ALWAYS, ["pay"] * 4),
    (SHORT % SHORT_CONFIRM, ["confirm", "delete"] * 3),
    (SHORT % SHORT_PAY, ["pay"] * 4),
]
SEEDS = int(os.environ.get("PSTWISTED_SEEDS", 60))


def messages(random, run, names):
    """Calls, cancellations, batches and decoys, with ids that may repeat."""
    ids = [run * 100]

    def one():
        if random.random() < 0.25:
            named = random.choice([ids[-1], random.choice(ids), str(ids[-1])])
            return call("notifications/cancelled", None, {"requestId": named})
        fresh = run * 100 + len(ids)
        ids.append(random.choice([fresh] * 6 + [str(fresh), ids[-1], random.choice(ids)]))
        if random.random() < 0.1:
            return call("ping", ids[-1], {})
        path = random.choice(["/ok", "/ok", "/secret"])
        arguments = {"path": path, "target": path, "fails": random.random() < 0.3}
        arguments |= {"run": run, "seconds": random.choice([0, 0, 0.005])}
        value = tool(random.choice(names), ids[-1], **arguments)
        params, trick = value["params"], random.randrange(20)
        if trick < 3:
            params["path"] = value["path"] = "/ok"
        if trick in (0, 3):
            params["arguments"]["Path"] = params["arguments"].pop("path")
        elif trick == 4:
            params["task"] = {"ttl": 60000}
        elif trick == 5:
            value["id"] = None
        elif trick == 6:
            value["method"] = params["name"]
        return value

    for _ in range(25):
        yield [one(), one()] if random.random() < 0.02 else one()


def forbidden(ran, failures_count):
    """The first thing that the server ran and the rules forbid."""
    confirmed, is_paid = None, False
    for name, path, succeeded in ran:
        if (
            name == "getItem"
            or (name == "read" and path != "/ok")
            or (name == "delete" and path != confirmed)
            or (name == "pay" and is_paid)
        ):
            return name
        is_paid |= name == "pay" and succeeded
        if name in ("confirm", "delete") and (succeeded or failures_count):
            confirmed = path if name == "confirm" and succeeded else None
    return None


class AgainstTheSDK(Case):
    def setUp(self):
        super().setUp()
        self.ledger, self.unread = self.directory / "ledger", b""
        command = [sys.executable, ROOT / "tests/support/mcp_ledger.py", self.ledger]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self.server = self.enter(subprocess.Popen(command, bufsize=0, **pipes))
        self.addCleanup(self.server.kill)
        about = {"capabilities": {}, "clientInfo": {"name": "test", "version": "1"}}
        self.write(call("initialize", "hello", {"protocolVersion": "2025-11-25", **about}))
        assert self.read(60)
        self.write(call("notifications/initialized", None, {}))

    def write(self, value):
        self.server.stdin.write(json.dumps(value).encode() + b"\n")

    def read(self, seconds):
        """The whole lines that have come."""
        if select.select([self.server.stdout], [], [], seconds)[0]:
            self.unread += self.server.stdout.read(1 << 20)
        lines, end, self.unread = self.unread.rpartition(b"\n")
        return (lines + end).splitlines(keepends=True)

    def relay(self, link, run, seconds):
        self.server.stdin.write(link.to_server)
        link.transports["server"].clear()
        for line in self.read(seconds):
            id = json.loads(line).get("id")
            if id is None or (id != "hello" and int(id) // 100 == run):
                link.server(line)

    def test_the_server_runs_nothing_that_the_rule_forbids(self):
        for run in range(1, SEEDS + 1):
            random = Random(run)
            spec, names = RULES[run % len(RULES)]
            link = Rig(spec, on_violation="refuse", record=False).open()
            for value in messages(random, run, [*names, "read", "get_item", "getItem"]):
                link.client(json.dumps(value).encode() + b"\n")
                self.relay(link, run, random.choice([0, 0.003]))
            for _ in range(8):
                self.relay(link, run, 0.003)
        self.server.stdin.close()
        self.server.stdout.read()
        ran = defaultdict(list)
        for run, *entry in json_lines(self.ledger):
            ran[run].append(entry)
        # Under ``allow others``, a call that fails changes nothing.
        assert [(run, x) for run, x in ran.items() if forbidden(x, run % len(RULES) < 2)] == []
        names = Counter(name for entries in ran.values() for name, *_ in entries)
        assert names.keys() >= {"confirm", "pay", "get_item"}, names
