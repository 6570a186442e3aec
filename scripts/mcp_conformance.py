"""Run MCP's conformance suite against a server on loopback, directly and through the monitor.

    python -m scripts.mcp_conformance 3001 /mcp npx @modelcontextprotocol/conformance

The arguments are the server's port, its path, and the command that starts the suite, which needs
Node.js 22. Checks that pass only directly are listed, and then the monitor's violations. Some
are to be expected, since the suite sends illegal messages on purpose.
"""

import json
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.support.processes import HOST, Monitor, run


def checks(command, port, path):
    """By scenario."""
    with tempfile.TemporaryDirectory() as directory:
        options = "--suite", "all", "--timeout", "15000", "--output-dir", directory
        result = run(*command, "server", "--url", f"http://{HOST}:{port}{path}", *options)
        found = {
            re.sub(r"^server-|-\d{4}-\d\d-\d\dT.*", "", each.parent.name): json.loads(
                each.read_text()
            )
            for each in Path(directory).rglob("checks.json")
        }
    if not found:
        sys.exit(f"the suite gave no results:\n{result.stdout}{result.stderr}")
    return found


def having(status, checks):
    return Counter(each["id"] for each in checks if each["status"] == status)


def main(port, path, *command):
    direct = checks(command, port, path)
    with Monitor("mcp", port, "--over", "http") as monitor:
        through = checks(command, monitor.port, path)
        violations = Counter(each["detail"] for each in monitor.events("violation"))
    for way, results in (("directly", direct), ("through the monitor", through)):
        passed = sum(not having("FAILURE", each) for each in results.values())
        count = sum(having("SUCCESS", each).total() for each in results.values())
        print(f"{way}: {passed} of {len(results)} scenarios and {count} checks pass")
    for scenario, before in sorted(direct.items()):
        after = through.get(scenario, [])
        for id in having("SUCCESS", before) - having("SUCCESS", after):
            reasons = {each.get("errorMessage") for each in after if each["id"] == id}
            print(f"{scenario}, {id}:", *filter(None, reasons))
    for detail, count in violations.items():
        print(f"{count} violations: {detail}")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 3 else sys.exit(__doc__)
