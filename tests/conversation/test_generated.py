"""What a conversation comes to depends on no cut, subclass, batching or recording."""

import json
from dataclasses import replace
from random import Random

from pstwisted import InProcess, JSONLinesManager, LineManager, SMTPManager
from tests.managers.mail.test_smtp import ENVELOPE
from tests.support.base import Case
from tests.support.rig import Rig
from tests.support.scenarios import play, scenario


def stock(first, count):
    return [
        replace(scenario(seed), override=None, crash=None) for seed in range(first, first + count)
    ]


def outcome(case, *unlike, **how):
    """What came of a scenario, but for the parts and the fields that are named."""
    found = play(case, **how)
    assert found.pop("lines") == [json.dumps(record) + "\n" for record in found["records"]]
    for part in ("events", "records"):
        found[part] = [{k: v for k, v in each.items() if k not in unlike} for each in found[part]]
    return {part: value for part, value in found.items() if part not in unlike}


class Generated(Case):
    def test_whole_and_trickled_agree(self):
        """How much had come decides when reading pauses, and where a stream is broken off."""
        unlike = ("history", "undelivered", "quote", "early", "payload")
        for case in stock(0, 160):
            steps = [step for step in case.steps if step[0] not in ("stall", "fill")]
            options = case.options | {"on_warning": "log"}
            case = replace(case, steps=steps, options=options, limits={}, upstream="at once")
            whole, trickled = outcome(case, *unlike), outcome(case.trickled(), *unlike)
            if any(event["event"] == "violation" for event in whole["events"]):
                # Where calls overlap, a write with an answer to nothing can overtake held requests.
                if case.kind == "numbered" or case.managers[0].protocol_name in ("imap", "jsonrpc"):
                    continue
                del whole["bytes"], trickled["bytes"]
            assert whole == trickled, case.seed

    def test_a_subclass_and_its_stock_manager_agree(self):
        for case in stock(1000, 160):
            method = Random(case.seed).choice(["dataReceived", "lineReceived"])
            assert outcome(case) == outcome(replace(case, override=method)), case.seed

    def test_batched_and_immediate_counting_agree(self):
        """Memory is charged with the batch. Under ``observe``, pauses and timeouts lag too."""
        unlike = ("time", "history")
        for case in stock(2000, 160):
            case.limits.pop("max_buffered", None)
            if case.options["on_violation"] == "observe":
                steps = [step for step in case.steps if step[0] not in ("stall", "fill")]
                case = replace(case, steps=steps, limits={})
            assert outcome(case, *unlike) == outcome(case, *unlike, batched=True), case.seed

    def test_recording_changes_nothing(self):
        for case in stock(3000, 80):
            on, off = (outcome(replace(case, record=each), "records") for each in (True, False))
            assert on == off, case.seed

    def test_smtp_lines_that_only_look_ordinary(self):
        commands = [
            *(b"MAIL FROM:<a@b>", b"RCPT TO:<c@d>", b"rcpt to:<c@d>", b"DATA", b"RSET", b"NOOP"),
            *(b"NOOP a\rb", b"NOOP \0", b"NOOP \nRSET", b"NOOP " + b"x" * 70_000, b"NOOPS", b""),
            *(b"AUTH LOGIN", b"AUTH PLAIN c2VjcmV0", b"STARTTLS", b"EHLO b", b"WHAT", b"."),
        ]
        replies = [b"250 ok", b"250", b"250-a\r\n250 b", b"250 \r", b"235 in", b"503 no", b"550 no"]
        prompts = {b"DATA": b"354 go", b"AUTH LOGIN": b"334 VQ==", b"STARTTLS": b"220 go"}
        for case in stock(4000, 100):
            random = Random(case.seed)
            lines = [b"220 ready", b"EHLO a", b"250 ok"]
            lines += [commands[0], b"250 ok", commands[1], b"250 ok"] * (case.seed % 2)
            for command in random.choices(commands, [4] * 6 + [1] * 6 + [2] * 6, k=8):
                prompt = prompts.get(command) if random.random() < 0.7 else None
                lines += [command, prompt or random.choice(replies)]
            ends = random.choices([b"\r\n", b"\n"], [9, 1], k=len(lines))
            steps = [
                ("send", "client" if at % 2 else "server", line + ends[at])
                for at, line in enumerate(lines)
            ]
            mail = replace(
                case,
                spec="smtp",
                managers=(SMTPManager, SMTPManager),
                options=case.options | {"scope": "session"},
                steps=steps,
                limits={},
                in_process=(),
                upstream="at once",
                connections=1,
            )
            assert outcome(mail) == outcome(replace(mail, override="lineReceived")), case.seed


class Examples(Case):
    def test_a_batched_warning_follows_in_a_moment(self):
        for mode in ("block", "observe"):
            rig = Rig("smtp", on_violation=mode)
            rig.factory._settings.batches.is_deferring = True
            rig.open().talk(ENVELOPE + "C: RCPT TO:<c@d>\nS: 250 ok\n" * 5)
            assert rig.of("warning") == []
            rig.clock.advance(0.02)
            assert (rig.one("warning")["index"], rig.one("warning")["time"][-7:]) == (16, "00.000Z")

    def test_a_wrong_payload_is_not_translated(self):
        rig = Rig("game", client_manager=JSONLinesManager, server_manager=LineManager)
        link = rig.open().talk('C: {"type": "Help"}\nS: HINT a\nC: {"type": "Guess", "num": "x"}')
        assert link.to_server == b"HELP\r\n" and rig.one("violation")["index"] == 3

    def test_only_a_payload_that_fits_is_sent_from_a_channel(self):
        def sent(payload):
            async def client(channel):
                reply = await channel.receive()
                reply = await reply.next.send("Helo", hostname="a").receive()
                await reply.next.send("MailFrom", **payload).receive()

            link = Rig("smtp").open(InProcess(client)).talk("S: 220 ready\nS: 250 hello\nS: 250 ok")
            return link.to_server.removeprefix(b"HELO a\r\n").decode()

        found = {
            sent(payload)
            for value in ("a@b", "é@b", b"a@b", 7, None, "a\r\nRSET", "<a@b>")
            for payload in ({"addr": value}, {"addr": value, "more": "x"}, {"other": value})
        }
        assert found == {"", "MAIL FROM:<a@b>\r\n", "MAIL FROM:<é@b>\r\n"}
