"""docs/walkthroughs.md, block by block, with free ports in place of its own."""

import os
import re
import subprocess

from pstwisted import load_spec
from tests.support.base import BIN, EXAMPLES, ROOT, Case, json_lines, program
from tests.support.captures import tcpdump_command, wait_for_packets
from tests.support.processes import HOST, Process, free_port, run
from tests.support.servers import Postfix, shared


class Walkthroughs(Case):
    def begin(self, heading, ports):
        section = (ROOT / "docs/walkthroughs.md").read_text().partition(f"## {heading}\n")[2]
        text = section.partition("\n## ")[0].replace("sudo ", "")
        for old, new in ports.items():
            text = re.sub(rf"\b{old}\b", f"{new}", text)
        self.blocks = re.findall(r"(?ms)^```(\w+)\n(.*?)^```", text)
        (self.directory / "examples").symlink_to(EXAMPLES)
        self.environment = {
            "PATH": f"{BIN}:{os.environ['PATH']}:/usr/sbin",
            "HOME": str(self.directory),
        }

    def next(self, language):
        assert self.blocks[0][0] == language
        return self.blocks.pop(0)[1]

    def start(self, ready):
        process = self.enter(Process())
        command = f"cd {self.directory}; exec {self.next('sh')}"
        process.start("bash", "-c", command, env=self.environment | {"PYTHONUNBUFFERED": "1"})
        process.says(ready)
        return process

    def step(self, status=0):
        """The command's output must have the lines that the page shows."""
        options = {"capture_output": False, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        command = self.next("sh")
        result = run("bash", "-c", command, cwd=self.directory, env=self.environment, **options)
        assert status in (None, result.returncode), result
        for line in (
            self.next("text").splitlines()
            if self.blocks[:1] and self.blocks[0][0] == "text"
            else ()
        ):
            assert line in result.stdout, result.stdout
        return command

    def test_from_a_capture_to_a_spec(self):
        port = free_port()
        tcpdump_command(port), program("curl")
        self.begin("From a capture to a spec", {8000: port, 8080: free_port()})
        self.start("listening on port")
        tcpdump = self.start("listening on lo")
        self.step()
        wait_for_packets(self.directory / "shop.pcap", port)
        tcpdump.terminate()
        self.step()
        monitor = self.start("in front of")
        self.step()
        monitor.says("the client sent GetItemsById")
        assert not self.blocks

    def test_log_in_before_checkout(self):
        program("curl")
        self.begin("Log in before checkout", {8000: free_port(), 8080: free_port()})
        self.start("listening on port")
        monitor = self.start("in front of")
        self.step(), self.step(), self.step()
        monitor.says("the client sent Checkout")
        assert not self.blocks

    def test_a_mail_server(self):
        program("swaks")
        ports = {25: shared(Postfix).port, 2525: free_port(), 8025: free_port()}
        self.begin("A mail server: observe, block, ban", ports)
        self.file("mail.toml", self.next("toml"))
        monitor = self.start("in front of")
        printer = self.step()
        monitor.says("violation at message 2: the client sent MailFrom")
        monitor.until(lambda: len(json_lines(self.directory / "mail.jsonl")) == 11)
        self.step()
        site = self.directory / "site.pst"
        assert "Not fit" not in site.read_text()
        assert {load_spec(s).directives.method for s in (site, "smtp-abuse.pst")} == {"recent"}
        self.step()
        monitor.says("site.pst is reloaded")
        self.blocks.insert(0, ("sh", printer))
        self.step(), self.step()
        monitor.says("the client sent Data")
        assert monitor.output.count("violation at") == 2
        self.step()
        monitor.says("smtp-abuse.pst is reloaded")
        self.step(status=None)
        monitor.says(f"{HOST} is banned for 600 s, because it is guessing recipients")
        self.step()
        monitor.says(f"{HOST} is pardoned")
        assert not self.blocks

    def test_a_rule_for_an_mcp_server(self):
        self.begin("A rule for an MCP server", {3000: free_port(), 8080: free_port()})
        self.file("confirm.pst", self.next("pst"))
        self.step()
        self.start("running on")
        monitor = self.start("in front of")
        self.step()
        monitor.says("the client sent delete")
        assert monitor.output.count("violation at") == 1
        assert not self.blocks

    def test_an_mcp_server(self):
        self.begin("An MCP server, checked in CI", {})
        self.step(), self.step(), self.step(status=1)
        assert not self.blocks
