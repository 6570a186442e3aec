"""docs/remote.md's hosted server, which speaks TLS and insists on its own name as Host."""

import json
import shlex
from contextlib import closing
from http.client import HTTPConnection

from tests.support.base import Case
from tests.support.certificates import certificates
from tests.support.manual import block, replaced
from tests.support.over import result, rpc
from tests.support.processes import HOST, Monitor
from tests.support.servers import BaseNginx


class Hosted(Case):
    def start(self, changes=None):
        server, made = self.enter(BaseNginx()), certificates()
        server.serve(f"""server {{
          listen {HOST}:{server.port} ssl; default_type application/json;
          ssl_certificate {made.certificate}; ssl_certificate_key {made.key};
          if ($http_host != mcp.example.com) {{ return 421; }}
          return 200 '{json.dumps(result())}';
        }}""")
        changes = {"mcp.example.com:443": f"{HOST}:{server.port}", "8080": 0} | (changes or {})
        command = replaced(block("docs/remote.md", "sh", "--set-host"), changes)
        flags = shlex.split(command.replace("\\\n", ""))[3:]
        self.monitor = self.enter(Monitor(None, None, *flags, "--upstream-ca", made.certificate))

    def ping(self, host):
        headers = {"Host": host, "Content-Type": "application/json"}
        with closing(HTTPConnection(HOST, self.monitor.port, timeout=30)) as connection:
            connection.request("POST", "/mcp", json.dumps(rpc(1, method="ping")), headers)
            response = connection.getresponse()
            return response.status, response.read()

    def test_only_a_local_host_is_replaced(self):
        self.start()
        for host in ("localhost:8080", "127.0.0.1:8080", "[::1]:8080", "localhost"):
            assert self.ping(host) == (200, json.dumps(result()).encode())
        for host in ("rebound.example:8080", "localhost.example"):
            assert self.ping(host)[0] == 421

    def test_without_the_flag_the_server_sees_the_clients_host(self):
        self.start({"--set-host mcp.example.com": ""})
        assert self.ping("localhost:8080")[0] == 421
        assert self.ping("mcp.example.com")[0] == 200
