"""``pstmonitor run``, with shell commands and with the MCP SDK's own client and server."""

import asyncio
import os
import select
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from tests.support.base import BIN, EXAMPLES, Case, eventually, json_lines
from tests.support.processes import Process, run

ECHO = "S = !Say(text: String).?Say(text: String).S"
NOTES = "protocol jsonrpc\nS = ?Note().S"


def is_alive(pid):
    stat = Path(f"/proc/{pid}/stat")
    return stat.exists() and " Z " not in stat.read_text()


class Commands(Case):
    def command(self, script, *flags, spec=ECHO):
        return [
            BIN / "pstmonitor",
            "run",
            self.file("s.pst", spec),
            *flags,
            "--",
            "sh",
            "-c",
            script,
        ]

    def start(self, script, *flags, stdout=subprocess.PIPE, **options):
        pipes = {"stdin": subprocess.PIPE, "stdout": stdout, "stderr": subprocess.PIPE}
        process = self.enter(subprocess.Popen(self.command(script, *flags, **options), **pipes))
        self.addCleanup(process.kill)
        return process

    def test_bytes_standard_error_end_of_file_and_the_status_are_passed_on(self):
        text = "".join(f"SAY {number:0999}\n" for number in range(3000))
        for mode in ("block", "observe"):
            result = run(
                *self.command("cat; echo done >&2; exit 7", "--on-violation", mode), input=text
            )
            assert (result.stdout == text, result.stderr, result.returncode) == (True, "done\n", 7)

    def test_files_as_standard_input_and_output(self):
        with (
            self.file("in", "SAY a\n").open() as stdin,
            (self.directory / "out").open("w") as stdout,
        ):
            assert subprocess.call(self.command("cat"), stdin=stdin, stdout=stdout, timeout=60) == 0
        assert (self.directory / "out").read_text() == "SAY a\n"

    def test_a_violation_is_withheld_and_the_command_is_ended(self):
        events = self.directory / "events"
        result = run(*self.command("cat; exec sleep 600", "--events", events), input="SAY a\nNO\n")
        assert (result.stdout, result.returncode) == ("SAY a\n", 1)
        assert "violation at message 3" in result.stderr and len(json_lines(events)) == 3

    def test_stray_text_is_called_that(self):
        for mode, out in (("block", ""), ("observe", "Listening\n")):
            command = self.command(
                "echo Listening; cat", "--on-violation", mode, spec="protocol jsonrpc\nS = !A()"
            )
            result = run(*command, input="")
            assert (result.stdout, result.returncode) == (out, 1)
            assert "wrote text that is not the protocol to its standard output" in result.stderr

    def test_a_command_that_exits_first_leaves_no_child(self):
        process = self.start("sleep 600 & echo $! >&2; exit 3")
        grandchild = int(process.stderr.readline())
        assert process.wait(60) == 3
        eventually(lambda: not is_alive(grandchild))

    def test_signals_are_passed_on(self):
        for number, status in ((signal.SIGTERM, 143), (signal.SIGHUP, 129), (signal.SIGKILL, -9)):
            process = self.start("read line; echo $$ >&2; exec sleep 600")
            process.stdin.write(b"SAY a\n"), process.stdin.flush()
            child = int(process.stderr.readline())
            os.kill(process.pid, number)
            assert process.wait(60) == status
            eventually(lambda child=child: not is_alive(child))

    def backed_up(self, mode):
        """A run whose command writes without end, and its output, which is full."""
        reading, writing = os.pipe()
        output = self.enter(os.fdopen(reading, "rb"))
        line = '{"jsonrpc": "2.0", "method": "note"}'
        process = self.start(
            f"exec yes '{line}'", "--on-violation", mode, stdout=writing, spec=NOTES
        )
        eventually(lambda: not select.select([], [writing], [], 0)[1])
        os.close(writing)
        return process, output

    def test_closing_its_output_closes_the_commands(self):
        for mode in ("block", "observe"):
            process, output = self.backed_up(mode)
            output.close()
            assert process.wait(20) == 128 + signal.SIGPIPE

    def test_sigterm_ends_it_though_nobody_reads_its_output(self):
        for mode in ("block", "observe"):
            process, _ = self.backed_up(mode)
            process.terminate()
            assert process.wait(20) == 128 + signal.SIGTERM
            assert b"has not been read" in process.stderr.read()

    def test_a_signal_ends_the_wait_for_a_reader_after_the_command_has_gone(self):
        script = "head -c 100000 /dev/zero; echo $$ >&2"
        process = self.start(script, "--on-violation", "observe")
        child = int(next(line for line in process.stderr if line.strip().isdigit()))
        eventually(lambda: not Path(f"/proc/{child}").exists())
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 1

    def test_a_command_that_a_signal_ends_is_logged(self):
        for signal_, status, words in (("KILL", 137, "SIGKILL"), ("40", 168, "signal 40")):
            result = run(*self.command(f"kill -{signal_} $$"), input="")
            assert result.returncode == status
            assert f"pstmonitor: the command was ended by {words}\n" in result.stderr
        assert run(*self.command("exit 137"), input="").stderr == ""

    def test_a_standard_stream_that_is_closed_from_the_start(self):
        for closing, words in (("<&-", "input"), (">&-", "output")):
            result = run("sh", "-c", f'"$@" {closing}', "sh", *self.command("cat"), input="")
            assert result.returncode == 2 and f"standard {words} is closed" in result.stderr

    def test_unusable_input(self):
        for arguments, words in (
            (["mcp"], "give the command after --"),
            (["mcp", "--", "no-such-command"], "no-such-command: cannot run it"),
            (["mcp", "--events", "-", "--", "cat"], "standard output carries the protocol"),
        ):
            result = run(BIN / "pstmonitor", "run", *arguments, input="")
            assert result.returncode == 2 and words in result.stderr and result.stdout == ""


class SlowReaders(Case):
    """The writer sends until it is held up, and only then does the reader start."""

    LINES = 2500

    def line(self, number):
        return b'{"jsonrpc":"2.0","method":"note","params":["%09999d"]}\n' % number

    def start(self, script, mode, **streams):
        command = [BIN / "pstmonitor", "run", "jsonrpc", "--on-violation", mode]
        command += ["--early-timeout", "0.1", "--", "sh", "-c", script]
        process = self.enter(Process())
        process.start(*command, **streams)
        return process

    def held_up(self, process, descriptor):
        """Write all that is taken, and see that it is little. The result is the rest."""
        rest = memoryview(b"".join(map(self.line, range(self.LINES))))
        process.says("started")
        before, size = process.memory(), len(rest)
        os.set_blocking(descriptor, False)
        while rest and select.select([], [descriptor], [], 1.2)[1]:
            rest = rest[os.write(descriptor, rest[:65536]) :]
        assert size - len(rest) < 4 << 20 and process.memory("VmHWM") - before < 12 << 20
        os.set_blocking(descriptor, True)
        return rest

    def check(self, process, writing, open_reader):
        rest = self.held_up(process, writing.fileno())

        def finish():
            with writing:
                writing.write(rest)

        with ThreadPoolExecutor(1) as threads, open_reader() as reading:
            threads.submit(finish)
            lines = [line == self.line(number) for number, line in enumerate(reading)]
        assert lines == [True] * self.LINES
        assert (process.process.wait(60), process.output) == (0, "started\n")

    def fifo(self, name):
        os.mkfifo(self.directory / name)
        return self.directory / name

    def test_a_client_that_does_not_read_holds_the_command_up(self):
        for mode in ("block", "observe"):
            fifo, pipes = self.fifo(mode), dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
            process = self.start(f"echo started >&2; exec cat {fifo}", mode, **pipes)
            self.enter(process.process.stdin)
            self.check(process, fifo.open("wb"), lambda process=process: process.process.stdout)

    def test_a_command_that_does_not_read_holds_the_client_up(self):
        for mode in ("block", "observe"):
            fifo = self.fifo(mode)
            process = self.start(f"echo started >&2; cat > {fifo}; :", mode, stdin=subprocess.PIPE)
            self.check(process, process.process.stdin, partial(fifo.open, "rb"))

    def test_one_socket_for_both_directions_never_blocks_the_monitor(self):
        ours, theirs = map(self.enter, socket.socketpair())
        script = f"cat; exec yes '{self.line(0).decode().strip()}'"
        process = self.start(script, "block", stdin=theirs, stdout=theirs)
        ours.shutdown(socket.SHUT_WR)
        eventually(lambda: not select.select([], [theirs], [], 0)[1])
        assert not os.get_blocking(theirs.fileno())
        assert process.terminate() == 128 + signal.SIGTERM and os.get_blocking(theirs.fileno())


class MCP(Case):
    def talk(self, spec, mode, work, *flags):
        from mcp import Client, StdioServerParameters

        events, trace = self.directory / f"{mode}-events", self.directory / f"{mode}-trace"
        arguments = ["run", spec, "--events", events, "--record", trace, "--max-violations", 9]
        arguments += [*flags, "--", sys.executable, EXAMPLES / "mcp_server.py"]
        server = StdioServerParameters(command=str(BIN / "pstmonitor"), args=[*map(str, arguments)])

        async def session():
            async with Client(server, mode=mode, read_timeout_seconds=60) as client:
                await work(client)

        asyncio.run(session())
        eventually(lambda: any(e["event"] == "session_ended" for e in json_lines(events)))
        return json_lines(events), [record["label"] for record in json_lines(trace)]

    def test_both_versions_with_calls_that_overlap(self):
        async def work(client):
            finished = []

            async def search(query, seconds):
                async def progress(*_):
                    pass

                await client.call_tool(
                    "search", {"query": query, "seconds": seconds}, progress_callback=progress
                )
                finished.append(query)

            assert len((await client.list_tools()).tools) == 3
            await asyncio.gather(search("slow", 1), search("fast", 0))
            assert finished == ["fast", "slow"]
            assert (await client.call_tool("search", {"query": ""})).is_error

        for mode, opening in (("auto", "ServerDiscover"), ("legacy", "Initialize")):
            events, labels = self.talk("mcp.pst", mode, work)
            assert [event["event"] for event in events] == ["session_started", "session_ended"]
            assert labels[0] == opening and {"NotificationsProgress", "ToolError"} <= set(labels)

    def test_a_model_can_read_a_refusal_and_put_it_right(self):
        async def work(client):
            for _ in range(12):
                refused = await client.call_tool("delete", {"target": "hush"})
            assert refused.is_error and "hush" not in refused.content[0].text
            assert refused.content[0].text.startswith(
                "delete is not allowed yet: call confirm first"
            )
            await client.call_tool("confirm", {"path": "a"})
            assert not (await client.call_tool("delete", {"target": "a"})).is_error

        for mode in ("auto", "legacy"):
            events, _ = self.talk(EXAMPLES / "mcp-confirm.pst", mode, work, "--on-violation=refuse")
            assert [event["event"] for event in events].count("violation") == 12

    def test_the_example(self):
        from mcp import MCPError

        async def work(client):
            with self.assertRaisesRegex(MCPError, "Not allowed now"):
                await client.call_tool("delete", {"target": "a"})
            await client.call_tool("confirm", {"path": "a"})
            assert not (await client.call_tool("delete", {"target": "a"})).is_error
            for _ in range(3):
                await client.call_tool("search", {"query": ""})

        events, _ = self.talk(EXAMPLES / "mcp-confirm.pst", "auto", work)
        assert [event.get("got") or event["label"] for event in events[1:-1]] == [
            "delete",
            "ToolError",
        ]
