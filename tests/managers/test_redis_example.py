"""examples/redis_manager.py and redis.pst, in front of a real redis-server and in memory."""

import runpy
from random import Random

import redis

from tests.support.base import EXAMPLES, Case, program
from tests.support.processes import HOST, Monitor, run
from tests.support.rig import Rig
from tests.support.servers import Redis
from tests.support.sockets import connect

SPEC, MANAGER = EXAMPLES / "redis.pst", EXAMPLES / "redis_manager.py"
LARGE = (Random(0).randbytes(982) + b"\r\n*1\r\nFLUSHALL\r\n\r\n") * 300
CLOSED = b"-ERR the monitor closed this connection\r\n"
NEVER = b"-ERR FLUSHALL is never allowed"


def bulk(value):
    return b"$%d\r\n%b\r\n" % (len(value), value)


def command(*words):
    return b"*%d\r\n" % len(words) + b"".join(map(bulk, words))


SPELLINGS = [
    command(b"FLUSHALL"),
    command(b"fLuShAlL", b"ASYNC"),
    b"flushall\r\n",
    b"\r\n\n  FlushAll sync\n",
]
UNFRAMED = [
    b'"FLUSH\\x41LL"\r\n',
    b"FLUSH'ALL'\r\n",
    b"\tFLUSHALL\r\n",
    b"FLUSHALL\rSYNC\r\n",
    command(b"FLUSHALL\0"),
    b"*0\r\nFLUSHALL\r\nPING\r\n",
    b"*1\n$8\nFLUSHALL\n",
    b"*1\r\n$8\r\nFLUSHALLxx\r\n",
]


class RealServer(Case):
    def setUp(self):
        self.server = self.enter(Redis())
        flags = ("--protocol", MANAGER, "--on-violation", "refuse")
        self.monitor = self.enter(Monitor(SPEC, self.server.port, *flags))
        self.server.ask("SET", "kept", "1")

    def cli(self, *words, **options):
        return run(program("redis-cli"), "-p", self.monitor.port, *words, **options).stdout

    def test_redis_cli(self):
        for version in ("-2", "-3"):
            said = self.cli(version, input="exec\nmulti\nset a b\nget a\nexec\nflushall\nget a\n")
            early, *middle, never, last = filter(None, said.splitlines())
            assert early.startswith("ERR EXEC is not allowed yet: call MULTI first")
            assert middle == ["OK", "QUEUED", "QUEUED", "OK", "b"]
            assert never.startswith("ERR FLUSHALL is never allowed") and last == "b"
        assert "never allowed" in self.cli("EVAL", "return redis.call('flushall')", "0")
        assert "errors: 0, replies: 2" in self.cli("--pipe", input="SET c d\r\nINCR n\r\n")
        self.cli("-r", "30", "GET", "kept")
        self.monitor.endings(5)
        assert not self.monitor.events("warning")
        self.cli("-r", "40", "GET", "absent")
        assert [event["label"] for event in self.monitor.wait_for("warning")] == ["Null"]

    def test_flushall_never_runs(self):
        with connect(self.monitor.port) as end:
            end.send(b"".join(each + b"INCR n\r\nGET kept\r\n" for each in SPELLINGS))
            for count in range(1, len(SPELLINGS) + 1):
                assert end.line().startswith(NEVER)
                end.expect(b":%d\r\n$1\r\n1\r\n" % count)
        for each in UNFRAMED:
            with connect(self.monitor.port) as end:
                end.send(each)
                assert end.rest() == CLOSED, each
        with connect(self.monitor.port) as end:
            end.send(b"MULTI\r\nDEL kept\r\nFLUSHALL\r\nEXEC\r\n")
            assert end.rest() == b"+OK\r\n+QUEUED\r\n" + CLOSED
        assert self.server.ask("GET", "kept") == ["1"]
        assert "cmdstat_flushall" not in "".join(self.server.ask("INFO", "commandstats"))

    def test_redis_py(self):
        for version in (2, 3):
            client = self.enter(redis.Redis(HOST, self.monitor.port, protocol=version))
            pipeline = client.pipeline(transaction=False).set("a", LARGE).flushall().get("a")
            pipeline.eval(LARGE, 0).set("b", LARGE).hset(version, "k", "v").hgetall(version)
            stored, flush, value, script, *rest = pipeline.execute(raise_on_error=False)
            assert stored and value == LARGE and rest == [True, 1, {b"k": b"v"}]
            assert "FLUSHALL is never" in str(flush) and "EVAL is never" in str(script)
            assert client.pipeline().get("b").mget("kept", "no").execute() == [LARGE, [b"1", None]]
        violations = self.monitor.wait_for("violation", 4)
        assert [event["reason"] for event in violations] == ["forbidden"] * 4


class InMemory(Case):
    def open(self):
        manager = runpy.run_path(str(MANAGER))["RedisManager"]
        self.rig = Rig(SPEC.read_text(), protocol=manager, on_violation="refuse")
        return self.rig.open()

    def test_a_large_value_streams_in_both_directions(self):
        link, request, reply = self.open(), command(b"SET", b"a", LARGE), bulk(LARGE)
        assert link.client(request[:1000]).to_server == request[:1000]
        assert link.client(request[1000:]).to_server == request
        link.server(b"+OK\r\n").client(b"GET a\r\n")
        assert link.server(reply[:1000]).to_client == b"+OK\r\n" + reply[:1000]
        assert link.server(reply[1000:]).to_client == b"+OK\r\n" + reply
        assert not self.rig.of("violation")

    def test_whole_trickled_and_pipelined_agree(self):
        dialogue = [
            (command(b"EXEC"), b""),
            (command(b"MULTI"), b"+OK\r\n"),
            (command(b"SET", b"", b"\r\nFLUSHALL\r\n"), b"+QUEUED\r\n"),
            (b"exec\n", b"*3\r\n*0\r\n%1\r\n+a\r\n$0\r\n\r\n*-1\r\n"),
            *((each, b"") for each in SPELLINGS),
            (command(b"GET", b"a"), b"$-1\r\n"),
        ]
        seen = []
        for style in ("whole", "trickled", "pipelined"):
            link = self.open()
            if style == "pipelined":
                link.client(b"".join(request for request, _ in dialogue))
            for request, reply in dialogue:
                for party, data in (
                    ("client", request * (style != "pipelined")),
                    ("server", reply),
                ):
                    size = 1 if style == "trickled" else 1000
                    link.send(party, *(data[at : at + size] for at in range(0, len(data), size)))
            assert link.to_server == b"".join(request for request, reply in dialogue if reply)
            seen.append((link.to_client, [event["reason"] for event in self.rig.of("violation")]))
        assert seen[0][1] == ["label"] + ["forbidden"] * len(SPELLINGS)
        assert seen[0] == seen[1] == seen[2]
