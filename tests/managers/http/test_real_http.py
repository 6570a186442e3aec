"""treq, curl and http.client, through the monitor, to nginx and twisted.web."""

import http.client
import sys

from tests.support.base import EXAMPLES, Case, program
from tests.support.processes import HOST, Monitor, Process, succeed
from tests.support.servers import Nginx, shared

TREQ = """
import sys, treq
from twisted.internet import task

async def main(reactor):
    for _ in range(3):
        print(len(await (await treq.get(sys.argv[1])).content()))
    print((await treq.post(sys.argv[1], b"x" * 100_000)).code)

task.react(main)
"""


class Shop(Process):
    """The example's server, which is twisted.web."""

    def __init__(self):
        super().__init__()
        self.start(sys.executable, "-u", EXAMPLES / "shop_server.py", 0)
        self.port = int(self.says(r"port (\d+)")[1])


class HTTPCase(Case):
    def connect(self, server, *flags, spec="http.pst"):
        self.monitor = self.enter(Monitor(spec, shared(server).port, *flags))
        self.url = f"http://{HOST}:{self.monitor.port}"
        self.client = http.client.HTTPConnection(HOST, self.monitor.port, timeout=30)
        self.addCleanup(self.client.close)

    def ask(self, *request, **options):
        self.client.request(*request, **options)
        response = self.client.getresponse()
        return response.status, response.read()

    def curl(self, path, *flags):
        return succeed(program("curl"), "-sS", "--noproxy", "*", *flags, self.url + path)

    def assert_clean(self, conversations):
        self.client.close()
        assert set(self.monitor.endings(conversations)) <= {"client_closed", "server_closed"}
        assert self.monitor.events("violation", "monitoring_stopped") == []


class ThroughNginx(HTTPCase):
    def setUp(self):
        super().setUp()
        self.connect(Nginx)

    def test_http_client_on_one_connection(self):
        self.client.request("HEAD", "/hello")
        response = self.client.getresponse()
        assert response.read() == b""
        assert self.ask("GET", "/hello", headers={"If-None-Match": response.headers["ETag"]}) == (
            304,
            b"",
        )
        assert self.ask("GET", "/empty") == (204, b"")
        assert self.ask("PUT", "/up1", iter([b"in ", b"chunks"]))[0] == 201
        assert self.ask("GET", "/up1") == (200, b"in chunks")
        assert self.ask("GET", "/missing")[0] == 404
        self.assert_clean(1)
        assert self.monitor.events("session_ended")[0]["messages"] == 12

    def test_curl(self):
        big = "0123456789" * 200_000
        assert self.curl("/big", "--compressed") == self.curl("/closing", "--compressed") == big
        self.curl("/up2", "-T", self.file("fits", big), "-H", "Expect: 100-continue")
        assert self.curl("/up2") == big
        for expect in ("Expect: 100-continue", "Expect:"):
            assert "413" in self.curl("/up3", "-T", self.file("large", big * 5), "-H", expect)
        self.assert_clean(6)

    def test_treq(self):
        assert succeed(sys.executable, "-c", TREQ, self.url + "/big").split() == ["2000000"] * 3 + [
            "405"
        ]
        self.assert_clean(1)


class ThroughTwistedWeb(HTTPCase):
    def test_every_client(self):
        self.connect(Shop)
        assert self.ask("GET", "/items/1") == (200, b"item 1\n")
        assert self.ask("POST", "/login", iter([b"a", b"b"]))[0] == 200
        assert self.curl("/items/2") == "item 2\n"
        assert self.curl("/login", "-d", "a=b", "-H", "Expect: 100-continue") == "welcome\n"
        assert succeed(sys.executable, "-c", TREQ, self.url + "/items/3").split()[:3] == ["7"] * 3
        self.assert_clean(4)

    def test_the_example_checks_call_order_and_error_rate(self):
        self.connect(Shop, "--routes", EXAMPLES / "shop.routes", spec=EXAMPLES / "shop.pst")
        assert self.ask("GET", "/items/1")[0] == 400
        assert self.monitor.wait_for("violation")[0]["got"] == "GetItem"
        assert self.ask("POST", "/login")[0] == 200
        assert {self.ask("GET", f"/items/{n}")[0] for n in range(1, 13)} == {200}
        assert self.monitor.events("warning") == []
        assert {self.ask("GET", "/items/13")[0] for _ in range(6)} == {500}
        assert self.monitor.wait_for("warning")[0]["label"] == "M5xx"
