"""Photograph the live page during the demo.

From the checkout's root: python -m scripts.screenshot docs/images/page.png [light|dark] [WIDTH]
"""

import sys
import time

from tests.support.base import BIN
from tests.support.browser import chromium
from tests.support.processes import Process
from tests.support.sockets import connect


def main(path, theme="light", width=1360):
    with Process() as demo, chromium(int(width), 1330) as browser:
        demo.start(BIN / "pstmonitor", "demo", "--pace", 0.01)
        port = int(demo.says(r"Your turn: nc \S+ (\d+)")[1])
        scheme = {"features": [{"name": "prefers-color-scheme", "value": theme}]}
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", scheme)
        browser.get(demo.says(r"live page: (\S+)")[1])
        time.sleep(3.5)  # The charts turn to a new conversation once the last has gone quiet.
        with connect(port) as deviating, connect(port) as other:
            for move in "GGHGGGGHGG" + "H" * 6 + "G" * 22 + "GHHGHHHGHHHHGHH":
                deviating.send(b"HELP\n" if move == "H" else b"GUESS 0\n")
                deviating.line()
            other.send(b"GUESS 0\n")
            time.sleep(1.5)
            browser.save_screenshot(path)


if __name__ == "__main__":
    main(*sys.argv[1:])
