import asyncio
import sys

from twisted.internet.task import Clock
from twisted.protocols.basic import LineReceiver

from pstwisted import InputError, Limits, SpecError, load_spec, parse_spec
from pstwisted.embedded.maildir import MaildirServer
from pstwisted.testing import assert_conforms, simulate
from tests.support.base import Case
from tests.support.processes import Process, free_port
from tests.support.rig import logged
from tests.support.servers import Dovecot, shared
from tests.support.sockets import Listener


def answering(**replies):
    class Server(LineReceiver):
        def lineReceived(self, line):
            if reply := replies.get(line.split()[0].decode()):
                self.sendLine(reply(line) if callable(reply) else reply)

    return Server


class Conforming(Case):
    def failure(self, **parties):
        with self.assertRaises(AssertionError) as caught:
            assert_conforms("game", **parties)
        return str(caught.exception)

    def test_a_failure_shows_the_conversation_and_the_place(self):
        text = self.failure(
            client=[b"GUESS 5\r\nHELP\r\n"], server=answering(GUESS=b"INCORRECT", HELP=b"CORRECT")
        )
        assert (
            "    1  client: Guess(num=5)\n    2  server: Incorrect()\n    3  client: Help()\n"
            in text
        )
        assert "expected Hint" in text and "game.pst:10:18\n" in text and text.endswith("^")

    def test_silence_an_early_end_and_warnings(self):
        helping = {"client": [b"HELP\r\n"], "server": answering(HELP=b"HINT a")}
        assert assert_conforms("game", **helping).labels == ["Help", "Hint"]
        assert "did not reach its end" in self.failure(**helping, complete=True)
        assert "Help too often" in self.failure(**helping, strict=True)
        assert "the server fell silent" in self.failure(client=[b"HELP\r\n"], server=answering())

    def test_an_exception_in_the_protocol(self):
        with logged():
            text = self.failure(client=[b"HELP\r\n"], server=answering(HELP=lambda line: 1 / 0))
        assert text.startswith("ZeroDivisionError was raised")

    def test_a_protocols_timers_run(self):
        clock = Clock()

        class Slow(LineReceiver):
            def lineReceived(self, line):
                clock.callLater(20, self.sendLine, b"HINT late")

        assert (
            assert_conforms("game", client=[b"HELP\r\n"], server=Slow(), clock=clock).labels[-1]
            == "Hint"
        )


class Simulating(Case):
    def test_unreached_branches_are_reported_and_the_seed_decides(self):
        server = answering(GUESS=b"INCORRECT", HELP=b"HINT a")
        coverage = simulate("game", server=server, seed=3)
        assert coverage.unreached == ["S_game.Guess:Correct"] and coverage.endings == {
            "completed": 100
        }
        assert 3 < coverage.counts["S_game:Guess"] / coverage.counts["S_game:Help"] < 4.5
        assert (
            coverage == simulate("game", server=server, seed=3) != simulate("game", server=server)
        )

    def test_a_rare_bug_is_found(self):
        server = answering(
            GUESS=lambda line: b"HINT" if line == b"GUESS 77" else b"INCORRECT", HELP=b"HINT"
        )
        with self.assertRaisesRegex(AssertionError, r"(?s)of seed 0.*Guess\(num=77\)"):
            simulate("game", server=server)

    def test_an_endless_client(self):
        class Asker(LineReceiver):
            def lineReceived(self, line=None):
                self.sendLine(b"HELP")

            connectionMade = lineReceived

        assert (
            simulate("game", client=Asker, conversations=2, max_messages=50).counts["S_game:Help"]
            == 50
        )

    def test_the_peer_keeps_to_assertions(self):
        server = answering(LOGIN=b"GRANTED 0123456789abcdef", GET=b"MISSING")
        assert simulate("auth", server=server, conversations=20).counts["Session:Get"] > 5

    def test_payloads_that_cannot_be_guessed_can_be_given(self):
        spec = parse_spec('S = !Mail(to: String)[matches(to, ".+@.+[.]org")]')
        with logged(), self.assertRaises(AssertionError) as caught:
            simulate(spec, server=answering())
        assert isinstance(caught.exception.__cause__, SpecError)
        assert not simulate(
            spec, server=answering(), payloads={"Mail": {"to": "a@b.org"}}
        ).unreached

    def test_a_real_smtp_server(self):
        addresses = {label: {"addr": "a@example.org"} for label in ("MailFrom", "RcptTo")}
        # The server does not offer CHUNKING, so a client would not try it.
        spec = parse_spec(load_spec("smtp").source.text.replace("Bytes)", "Bytes)[0]"))
        server = MaildirServer(self.directory, True)
        coverage = simulate(spec, server=server, payloads=addresses, conversations=30)
        assert coverage.counts["Outcome:M250"] == len(list(self.directory.glob("new/*"))) > 0


SERVER = """
import asyncio, json, sys

async def serve(reader, writer):
    async def answer(call):
        a, b = call["params"]["a"], call["params"]["b"]
        await asyncio.sleep(a / 50_000)
        total = a + b + (a == int(sys.argv[1]))
        for members in ({"method": "ping", "id": call["id"]}, {"id": call["id"], "result": total}):
            writer.write(json.dumps({"jsonrpc": "2.0", **members}).encode() + b"\\n")

    tasks = []
    async for line in reader:
        if (call := json.loads(line)).get("method") == "add":
            tasks.append(asyncio.ensure_future(answer(call)))
    await asyncio.gather(*tasks)
    writer.close()

async def main():
    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    print("port", server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()

asyncio.run(main())
"""
ADDING = parse_spec("""
protocol jsonrpc
anytime Pushes
anytime Logs
S = +{ !Add(a: Int, b: Int)[0.9].?Result(result: Int)[result == a + b].S, !Quit() }
Pushes = ?Ping().!Result()
Logs = !Log(text: String?)
""")


class AtAnAddress(Case):
    def server(self, wrong_at):
        process = self.enter(Process())
        process.start(sys.executable, "-c", SERVER, wrong_at)
        return int(process.says(r"port (\d+)")[1])

    def test_an_asyncio_server_whose_calls_overlap(self):
        coverage = simulate(ADDING, server=f"127.0.0.1:{self.server(0)}", conversations=60)
        assert coverage.unreached == [] and coverage.counts["S:Add"] > 100
        with self.assertRaisesRegex(AssertionError, "is false with result = .*a = 7,"):
            simulate(ADDING, server=("127.0.0.1", self.server(7)))

    def test_a_script_against_dovecot(self):
        said = assert_conforms(
            "imap",
            client=[b"a NOOP\r\nb LOGOUT\r\n"],
            server=shared(Dovecot).imap_port,
            complete=True,
        )
        assert said.labels[0] == "Greeting" and "Bye" in said.labels

    def test_a_server_that_is_silent_or_is_not_there(self):
        with Listener() as listener, self.assertRaisesRegex(AssertionError, "fell silent"):
            assert_conforms(
                "smtp", client=[], server=listener.port, limits=Limits(idle_timeout=0.5)
            )
        with self.assertRaisesRegex(AssertionError, r"cannot connect to \d+: Connection refused"):
            simulate("game", server=free_port())

    def test_a_party_of_the_wrong_kind(self):
        async def forgotten(channel):
            pass

        for party, words in (
            (["HELP\n"], "must hold bytes"),
            (asyncio.Protocol, "is an asyncio protocol"),
            (asyncio.Protocol(), "is an asyncio protocol"),
            (forgotten, "wrap it in InProcess"),
            (MaildirServer, "give an instance"),
            ("localhost", "is no address"),
            (1.5, "a list of bytes or a server's address"),
        ):
            with self.assertRaisesRegex(InputError, words):
                assert_conforms("game", client=[], server=party)
        with self.assertRaisesRegex(InputError, "only the server can be an address"):
            simulate("game", client="127.0.0.1:1")
