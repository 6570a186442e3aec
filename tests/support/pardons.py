"""Asking a monitor that has a token."""

import http.client
import json
import os
from contextlib import closing
from typing import NamedTuple

from pstwisted.report.webtoken import VARIABLE
from tests.support.base import BIN
from tests.support.processes import run

TOKEN = "correct-horse-battery-staple"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
JSON = {"Content-Type": "application/json"}


class Answer(NamedTuple):
    status: int
    headers: object
    text: str

    @property
    def json(self):
        assert self.status == 200, self.text
        return json.loads(self.text)


def ask(monitor, path, body=None, headers=None):
    """A GET; or with a body, a POST."""
    with closing(http.client.HTTPConnection(monitor.page[7:-1], timeout=60)) as client:
        client.request("GET" if body is None else "POST", path, body, headers or {})
        response = client.getresponse()
        return Answer(response.status, response.headers, response.read().decode())


def pardon(monitor, who):
    return ask(monitor, "/api/pardon", json.dumps({"who": who}), BEARER | JSON)


def command(*arguments, token=TOKEN):
    environment = os.environ | ({} if token is None else {VARIABLE: token})
    return run(BIN / "pstmonitor", *arguments, env=environment)
