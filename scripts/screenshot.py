"""Photograph the live page after a client has been banned for guessing passwords.

From the checkout's root: python -m scripts.screenshot docs/images/page.png [light|dark] [WIDTH]
"""

import secrets
import sys
from base64 import b64decode
from pathlib import Path

from tests.support.base import eventually
from tests.support.browser import chromium
from tests.support.guessing import CheckingSMTP, guess, meet_violation, send_mail
from tests.support.processes import Monitor
from tests.support.sockets import ThreadedServer


def main(path, theme="light", width=1200):
    token = secrets.token_hex(16)
    flags, env = ("--on-warning", "ban", "--web", 0), {"PSTMONITOR_WEB_TOKEN": token}
    with (
        ThreadedServer(CheckingSMTP) as server,
        Monitor("smtp-abuse", server.port, *flags, env=env) as monitor,
        chromium() as browser,
    ):

        def find(selector):
            return eventually(lambda: browser.find_elements("css selector", selector))[0]

        for number, user in enumerate(["ann", "bob", "cyd"] * 10):
            send_mail(monitor.port, f"127.0.0.{20 + number % 3}", user)
        meet_violation(monitor.port, "127.0.0.21")
        guess(monitor.port, "127.0.0.66", "ann")
        size = {"width": int(width), "height": 1400, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        scheme = {"features": [{"name": "prefers-color-scheme", "value": theme}]}
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", scheme)
        browser.get(monitor.page)
        find("[name=token]").send_keys(f"{token}\n")
        find("#bans .last a").click()
        find("#picture .p-lit.p-warned")
        browser.execute_script("scrollTo(0, 0)")
        height = int(find("#tiles").rect["y"])
        clip = {"x": 0, "y": 0, "width": int(width), "height": height, "scale": 1}
        image = browser.execute_cdp_cmd("Page.captureScreenshot", {"clip": clip})
        Path(path).write_bytes(b64decode(image["data"]))


if __name__ == "__main__":
    main(*sys.argv[1:])
