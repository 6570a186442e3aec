"""Files and Redis keys that commit ab88e75 wrote or read, opened by the installed commands."""

import json
import re
import shutil
from pathlib import Path

from pstwisted import load_spec
from pstwisted.testing import assert_conforms
from tests.support.base import BIN, Case, json_lines, pstmonitor
from tests.support.processes import Monitor, succeed
from tests.support.servers import Redis
from tests.support.sockets import Listener, connect, exchange

FILES = Path(__file__).parent / "files" / "ab88e75"
HELLO = "S: 220 ready\nC: EHLO client\nS: 250 ok\n"
#: The user is ann.
GUESS = "C: AUTH PLAIN AGFubgB4\nS: 535 no\n"


def rpc(party, **members):
    return f"{party}: {json.dumps({'jsonrpc': '2.0', **members})}\n"


def tool(number, name, **arguments):
    params = {"name": name, "arguments": arguments}
    call = rpc("C", id=number, method="tools/call", params=params)
    return call + rpc("S", id=number, result={"content": []})


MCP = (
    rpc("C", id=0, method="initialize", params={"protocolVersion": "2025-06-18"})
    + rpc("S", id=0, result={})
    + rpc("C", method="notifications/initialized")
    + tool(1, "search", query="a")
    + rpc("S", method="notifications/progress", params={"progress": 1})
    + tool(2, "confirm", path="/a")
    + tool(3, "delete", target="/a")
)
IMAP = "S: * OK hi\nC: a LOGIN ann x\nS: a OK in\nC: b SELECT INBOX\nS: * 2 EXISTS\nS: b OK done"
POP3 = "S: +OK hi\nC: USER ann\nS: +OK\nC: PASS x\nS: +OK\nC: STAT\nS: +OK 0 0"
ENVELOPE = "C: MAIL FROM:<a@example.org>\nS: 250 ok\nC: RCPT TO:<b@example.org>\nS: 250 ok"


class Stored(Case):
    def copy(self, name):
        return Path(shutil.copy(FILES / name, self.directory))

    def talk(self, spec, script, *flags):
        listener = self.enter(Listener())
        monitor = self.enter(Monitor(FILES / spec, listener.port, *flags))
        with connect(monitor.port) as client, listener.accept() as server:
            exchange(client, server, script)
        monitor.endings()
        return monitor

    def redis_with(self, name):
        redis = self.enter(Redis())
        for command in json_lines(FILES / name):
            redis.ask(*command)
        return redis

    def banning(self, *flags):
        listener = self.enter(Listener())
        flags = ("--on-warning", "ban", "--max-ban-time", 3_000_000_000, "--web", 0, *flags)
        return self.enter(Monitor(FILES / "smtp-abuse.pst", listener.port, *flags))

    def assert_turned_away(self, monitor):
        monitor.until(lambda: monitor.status()["counts"]["banned"] == 1)
        with connect(monitor.port) as client:
            assert client.line().startswith(b"421 ")

    def test_every_flag_is_there(self):
        for command, flags in json.loads((FILES / "flags.json").read_text()).items():
            if command == "twistd":
                text = succeed(BIN / "twistd", "pstmonitor", "--help")
            else:
                text = pstmonitor(command, "--help").out
            assert set(flags.split()) <= set(re.findall("--[a-z-]+", text)), command

    def test_specs_load_and_check(self):
        paths = sorted(FILES.glob("*.pst"))
        assert len(paths) == 14
        for path in paths:
            assert load_spec(path) and pstmonitor("check", path).status == 0, path

    def test_specs_pass_their_traffic(self):
        for spec, script in (
            ("mcp.pst", MCP),
            ("mcp-confirm.pst", MCP),
            ("jsonrpc.pst", MCP),
            ("draft-with-ids.pst", MCP),
            ("imap.pst", IMAP),
            ("imap-guessing.pst", IMAP),
            ("pop3.pst", POP3),
            ("pop3-guessing.pst", POP3),
            ("smtp.pst", HELLO + ENVELOPE),
            ("lmtp.pst", HELLO.replace("EHLO", "LHLO") + ENVELOPE),
        ):
            monitor = self.talk(spec, script)
            assert monitor.events("violation") == [], spec
            assert monitor.events("session_ended")[0]["messages"] == len(script.splitlines())

    def test_a_configuration_file(self):
        config = self.copy("monitor.toml")
        self.copy("smtp-abuse.pst")
        assert pstmonitor("check", "--config", config).status == 0
        listener = self.enter(Listener())
        monitor = self.enter(Monitor(None, listener.port, "--config", config))
        with connect(monitor.port) as client, listener.accept() as server:
            assert server.line().startswith(b"PROXY TCP4 127.0.0.1 ")
            exchange(client, server, HELLO + GUESS * 11)
            assert client.line().startswith(b"421 ")
        assert monitor.wait_for("ban")[0]["seconds"] == 60
        monitor.terminate()
        assert len(json_lines(self.directory / "trace.jsonl")) == 25
        assert any("ban" in line for line in json_lines(self.directory / "state.jsonl"))

    def test_a_saved_ban(self):
        self.assert_turned_away(self.banning("--state", self.copy("bans.jsonl")))

    def test_a_ban_in_redis(self):
        self.assert_turned_away(self.banning("--redis", self.redis_with("redis-ban.jsonl").url))

    def test_counts_saved_by_user(self):
        flags = ["--scope", "by:user", "--state", self.copy("counts-by-user.jsonl")]
        (warning,) = self.talk("smtp-abuse.pst", HELLO + GUESS, *flags).wait_for("warning")
        assert (warning["pool"], warning["trials"]) == ("user=ann", 11)

    def test_counts_in_redis(self):
        redis = self.redis_with("redis-counts.jsonl")
        monitor = self.talk("smtp-abuse.pst", HELLO + GUESS, "--redis", redis.url)
        assert monitor.wait_for("warning")[0]["trials"] == 11

    def test_traces_with_ids(self):
        trace, events = FILES / "mcp-trace.jsonl", self.copy("ban-events.jsonl")
        result = pstmonitor("replay", FILES / "mcp-confirm.pst", trace, "--events", events)
        assert result.status == 1 and "2 conversations, 19 messages: 1 violation" in result.out
        assert events.read_text().startswith((FILES / events.name).read_text())
        (violation,) = [event for event in json_lines(events) if event["event"] == "violation"]
        assert [violation[key] for key in ("index", "got", "reason")] == [3, "Delete", "assertion"]
        for spec, name, size in (
            (FILES / "imap.pst", "imap-trace.jsonl", 14),
            ("imap.pst", "imap-trace.jsonl", 14),
            ("jsonrpc.pst", "mcp-trace.jsonl", 19),
            (FILES / "draft-with-ids.pst", "no-spec-mcp-trace.jsonl", 16),
        ):
            result = pstmonitor("replay", spec, FILES / name, "--strict")
            assert result.status == 0 and f"{size} messages: 0 violations" in result.out, result
            assert pstmonitor("analyze", spec, FILES / name).status == 0

    def test_recordings_are_learnt(self):
        for name in ("no-spec-mcp", "no-spec-http", "imap"):
            trace, draft = FILES / f"{name}-trace.jsonl", self.directory / f"{name}.pst"
            assert pstmonitor("learn", trace, "-o", draft).status == 0
            assert pstmonitor("replay", draft, trace).status == 0

    def test_drafts_with_routes(self):
        for name in ("draft.pst", "draft-with-route-directives.pst"):
            said = assert_conforms(
                FILES / name,
                client=[b"POST /login HTTP/1.0\r\n\r\nDELETE /items/9 HTTP/1.0\r\n\r\n"],
                server=[b"HTTP/1.0 204 No\r\n\r\n" * 2],
            )
            assert said.labels == ["PostLogin", "M204", "DeleteItemsById", "M204"]
            result = pstmonitor("replay", FILES / name, FILES / "no-spec-http-trace.jsonl")
            assert "3 conversations, 24 messages: 0 violations" in result.out
