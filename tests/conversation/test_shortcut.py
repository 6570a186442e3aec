"""The shortcut and its batches must be invisible, except for a moment's delay to reports."""

import json
from random import Random

from pstwisted import InProcess, JSONLinesManager
from pstwisted.conversation.batches import LAG
from pstwisted.managers.registry import PROTOCOLS as MANAGERS
from tests.conversation.test_properties import ILLEGAL
from tests.managers.json.test_jsonrpc import ADD, call, error, result
from tests.managers.mail.test_smtp import ENVELOPE
from tests.support.base import Case
from tests.support.rig import Rig
from tests.support.traffic import PROTOCOLS, conversation, spec_of


def without_shortcut(manager):
    class Fed(manager):
        def dataReceived(self, data):
            super().dataReceived(data)

    return Fed


def findings(spec, manager, steps, *, batches, **options):
    rig = Rig(spec, protocol=manager, **options)
    rig.factory._settings.batches.is_deferring = batches
    link = rig.open()
    for step in steps:
        link.send(*step)
    link.close("client").close("server"), rig.wait(0.5)
    assert rig.lines == [json.dumps(record) + "\n" for record in rig.records]
    kept = [
        {key: value for key, value in record.items() if key not in ("time", "session")}
        for record in (*rig.events, *rig.records)
    ]
    return kept, rig.factory.policy.totals, link.to_client, link.to_server


class Invisible(Case):
    def assert_same(self, spec, manager, steps, random, which):
        options = {
            "on_violation": random.choice(["block", "observe"]),
            "on_warning": random.choice(["log", "log", "close"]),
            "max_violations": random.choice([1, 4]),
            "record": random.random() < 0.7,
        }
        slow = findings(spec, without_shortcut(manager), steps, batches=False, **options)
        assert findings(spec, manager, steps, batches=True, **options) == slow, which

    def test_in_every_protocol_that_takes_turns(self):
        for protocol in PROTOCOLS:
            spec = spec_of(protocol)
            for seed in range(120):
                random = Random(seed)
                steps = [(party, data) for party, _, data in conversation(protocol, spec, random)]
                at = random.randrange(len(steps))
                odd = [ILLEGAL[protocol][steps[at][0]], random.choice(steps)[1], steps[at][1] * 2]
                steps[at] = (steps[at][0], random.choice([*filter(None, odd), steps[at][1]]))
                self.assert_same(spec, MANAGERS[protocol], steps, random, (protocol, seed))

    def test_where_smtp_lines_only_look_plain(self):
        commands = [
            *(b"MAIL FROM:<a@b>", b"RCPT TO:<c@d>", b"rcpt to:<c@d>", b"DATA", b"RSET", b"NOOP"),
            *(b"NOOP a\rb", b"NOOP \0", b"NOOP \nRSET", b"NOOP " + b"x" * 70_000, b"NOOPS", b""),
            *(b"AUTH LOGIN", b"AUTH PLAIN c2VjcmV0", b"STARTTLS", b"EHLO b", b"WHAT", b"."),
        ]
        replies = [b"250 ok", b"250", b"250-a\r\n250 b", b"250 \r", b"235 in", b"503 no", b"550 no"]
        prompts = {b"DATA": b"354 go", b"AUTH LOGIN": b"334 VQ==", b"STARTTLS": b"220 go"}
        for seed in range(400):
            random = Random(seed)
            lines = [b"220 ready", b"EHLO a", b"250 ok", *[commands[0], b"250 ok"] * (seed % 2)]
            lines += [commands[1], b"250 ok"] * (seed % 2)
            for command in random.choices(commands, [4] * 6 + [1] * 6 + [2] * 6, k=8):
                prompt = prompts.get(command) if random.random() < 0.7 else None
                lines += [command, prompt or random.choice(replies)]
            steps = [
                ("client" if at % 2 else "server", line + random.choice([b"\r\n"] * 9 + [b"\n"]))
                for at, line in enumerate(lines)
            ]
            self.assert_same("smtp", MANAGERS["smtp"], steps, random, seed)

    def test_where_calls_overlap(self):
        for seed in range(400):
            random, steps = Random(seed), []
            for _ in range(12):
                number = random.randrange(3)
                client = [
                    call("add", number, [1, random.choice([1, "x"])]),
                    call("log"),
                    call("login", number),
                ]
                server = [result(number, 2), error(number), call("tick")]
                party = random.choice(["client", "server"])
                value = random.choice(client if party == "client" else server)
                steps.append((party, json.dumps(value).encode() + b"\n"))
            self.assert_same(
                random.choice([ADD, "jsonrpc"]), MANAGERS["jsonrpc"], steps, random, seed
            )

    def test_a_warning_follows_in_a_moment(self):
        for mode in ("block", "observe"):
            rig = Rig("smtp", on_violation=mode)
            rig.factory._settings.batches.is_deferring = True
            rig.open().talk(ENVELOPE + "C: RCPT TO:<c@d>\nS: 250 ok\n" * 5)
            assert rig.of("warning") == []
            rig.clock.advance(LAG)
            assert (rig.one("warning")["index"], rig.one("warning")["time"][-7:]) == (16, "00.000Z")

    def test_in_translation(self):
        rig = Rig("game", client_manager=JSONLinesManager, server_manager=MANAGERS["line"])
        link = rig.open().talk('C: {"type": "Help"}\nS: HINT a\nC: {"type": "Guess", "num": "x"}')
        assert link.to_server == b"HELP\r\n" and rig.one("violation")["index"] == 3

    def test_with_a_client_in_process(self):
        def run(manager, payload, is_open):
            heard = []

            async def client(channel):
                if not is_open:
                    channel._manager.shortcut = None
                reply = await channel.receive()
                reply = await reply.next.send("Helo", hostname="a").receive()
                reply = await reply.next.send("MailFrom", **payload).receive()
                heard.append((reply.label, reply.payload))

            rig = Rig("smtp", protocol=manager)
            link = rig.open(InProcess(client)).talk("S: 220 ready\nS: 250 hello\nS: 250 ok")
            kept = [r | {"session": ""} for r in (*rig.events, *rig.records)]
            return link.to_server, heard, kept

        sent = []
        for value in ("a@b", "é@b", b"a@b", 7, None, "a\r\nRSET", "<a@b>"):
            for payload in ({"addr": value}, {"addr": value, "more": "x"}, {"other": value}):
                found = run(MANAGERS["smtp"], payload, True)
                assert found == run(without_shortcut(MANAGERS["smtp"]), payload, False), payload
                sent.append(found[0].removeprefix(b"HELO a\r\n").decode())
        assert set(sent) == {"", "MAIL FROM:<a@b>\r\n", "MAIL FROM:<é@b>\r\n"}
