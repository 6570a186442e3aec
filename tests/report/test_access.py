"""The token of ``--web``: for programs, for browsers, and against other sites' pages."""

import http.client
import json
import os
import sys
import threading
from collections import Counter
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest.mock import patch
from urllib.parse import urlencode

from twisted.internet.address import IPv4Address
from twisted.internet.defer import Deferred
from twisted.internet.task import Clock
from twisted.web.test.requesthelper import DummyRequest

from pstwisted.report import access, web
from pstwisted.report.board import Board
from pstwisted.report.webtoken import VARIABLE, Token
from tests.support.base import BIN, Case, eventually, pstmonitor
from tests.support.browser import chromium
from tests.support.pardons import BEARER, JSON, TOKEN, ask, command, pardon
from tests.support.processes import HOST, Monitor, free_port, run, succeed
from tests.support.rig import Rig, compiled
from tests.support.sockets import connect

FORM = {"Content-Type": "application/x-www-form-urlencoded"}


def sign_in(monitor, token=TOKEN, **headers):
    return ask(monitor, "/", urlencode({"token": token}), FORM | headers)


def cookie_of(monitor, token=TOKEN):
    return {"Cookie": sign_in(monitor, token).headers["Set-Cookie"].partition(";")[0]}


class AccessCase(Case):
    def monitor(self, config=f'web-token = "{TOKEN}"', web=0, **options):
        """It has counts for this machine's address."""
        self.config = self.file("p.toml", config)
        flags = ["--config", self.config, "--web", web, "--scope", "client"]
        monitor = self.enter(Monitor("game", None, *flags, **options))
        with connect(monitor.port) as player:
            player.send(b"HELP\n"), player.line()
        monitor.endings()
        return monitor


class Programs(AccessCase):
    def test_the_page_and_the_api_need_it_and_metrics_and_health_do_not(self):
        monitor = self.monitor()
        routes = "status", "spec", "picture", "clients", "client?name=x"
        for path in ("/", "/page.js", *(f"/api/{route}" for route in routes)):
            refused = ask(monitor, path)
            assert refused.status == 401 and "game" not in refused.text
            assert ask(monitor, path, headers=BEARER).status == 200
        for path in ("/api/conversation?session=x", "/api/other", "//api/status", "/%61pi/status"):
            assert ask(monitor, path).status == 401
        assert ask(monitor, "/metrics").status == ask(monitor, "/healthz").status == 200
        for wrong in ("Bearer", f"Bearer {TOKEN}x", f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}"):
            assert ask(monitor, "/api/status", headers={"Authorization": wrong}).status == 401
        assert ask(monitor, "/api/status", headers=BEARER).json["can_pardon"] is True
        assert TOKEN not in monitor.output

    def test_without_one_the_page_is_open_and_read_only(self):
        monitor = self.monitor("")
        status = monitor.status()
        assert status["can_pardon"] is False and ask(monitor, "/").status == 200
        assert ask(monitor, "/api/picture").json["fingerprint"] == status["fingerprint"]
        for token in (None, TOKEN):
            result = command("pardon", monitor.page, HOST, token=token)
            assert result.returncode == 2
            assert VARIABLE in result.stderr and "web-token" in result.stderr
        assert not monitor.events("unban")

    def test_a_pardon_must_be_small_json_from_the_same_origin(self):
        monitor, good = self.monitor(), json.dumps({"who": HOST})
        for body, headers, status in (
            (None, {}, 405),
            (good, {"Content-Type": "text/plain"}, 415),
            (good, FORM, 415),
            (good + " " * 200_000, {}, 413),
            *((bad, {}, 400) for bad in ("", "[]", '{"who": 1}', '{"who": " "}', "[" * 5000)),
            (b"\xff", {}, 400),
            ('{"who": "\\ud800\\n"}', {}, 404),
            (good, {"Origin": f"http://{HOST}:1"}, 403),
            (good, {"Origin": "null"}, 403),
            (good, {"Sec-Fetch-Site": "same-site"}, 403),
        ):
            answer = ask(monitor, "/api/pardon", body, BEARER | JSON | headers)
            assert (answer.status, answer.text.count("\n")) == (status, 1), (body, headers)
        proxied = {"Origin": "http://watch.example", "X-Forwarded-Host": "watch.example"}
        answer = ask(monitor, "/api/pardon", good, BEARER | JSON | proxied)
        assert answer.json == {"who": HOST, "was_banned": False}
        assert "Traceback" not in monitor.output

    def test_the_commands_say_what_is_wrong(self):
        monitor = self.monitor("", env={VARIABLE: f"{TOKEN} é"})
        page, token = monitor.page, f"{TOKEN} é"
        for arguments, given, status, words in (
            (("status", page), token, 0, "violations"),
            (("status", page), None, 2, f"needs its token; set {VARIABLE}"),
            (("pardon", page, HOST), None, 2, f"needs its token; set {VARIABLE}"),
            (("pardon", page, HOST), "wrong", 2, "is not this monitor's"),
            (("pardon", page, HOST), "", 2, "the token is empty"),
            (("pardon", free_port(), HOST), token, 2, "no answer"),
            (("pardon", f"{page}elsewhere", HOST), token, 2, "elsewhere/api/pardon"),
            (("pardon", page, "192.0.2.1"), token, 1, "no counts for 192.0.2.1"),
            (("pardon", page[7:-1], HOST), token, 0, f"{HOST} is pardoned: it was not banned"),
        ):
            result = command(*arguments, token=given)
            said = result.stdout + result.stderr
            assert result.returncode == status and words in said and TOKEN not in said, said
        assert sign_in(monitor, token).status == 303


class Configuration(AccessCase):
    def test_sighup_follows_a_change_and_signs_browsers_out(self):
        monitor = self.monitor()
        cookie = cookie_of(monitor)
        self.config.write_text('web-token = ""')
        monitor.hang_up("web-token: the token is empty")
        assert ask(monitor, "/api/status").status == 401
        assert ask(monitor, "/api/status", headers=cookie).status == 200
        self.config.write_text('web-token = "another"')
        monitor.hang_up("has a new token")
        for old in (BEARER, cookie):
            assert ask(monitor, "/api/status", headers=old).status == 401
        assert ask(monitor, "/api/status", headers=cookie_of(monitor, "another")).status == 200
        self.config.write_text("")
        monitor.hang_up("has no token now")
        eventually(lambda: not monitor.status()["can_pardon"])
        assert pardon(monitor, HOST).status == 403

    def test_no_message_has_the_token(self):
        for value, status in (
            (f'"{TOKEN}"', 0),
            (f'"{TOKEN}\\nmore"', 2),
            (f'["{TOKEN}"]', 2),
            (TOKEN, 2),
            ("true", 2),
            ('" "', 2),
        ):
            config = self.file("p.toml", f'spec = "game"\nport = 1\nweb = 2\nweb-token = {value}\n')
            result = pstmonitor("check", "--config", config)
            assert result.status == status and TOKEN not in result.out + result.err

    def test_it_is_no_flag_and_may_not_be_empty(self):
        start = [BIN / "twistd", "-n", "--pidfile=", "pstmonitor", "--spec", "game", "--port", 0]
        flag = run(*start, f"--web-token={TOKEN}")
        assert flag.returncode == 2 and VARIABLE in flag.stderr and TOKEN not in flag.stderr
        empty = run(*start, "--web", 0, env=os.environ | {VARIABLE: ""})
        assert empty.returncode == 2 and f"{VARIABLE}: the token is empty" in empty.stderr

    def test_no_child_gets_it(self):
        seen = self.directory / "seen"
        child = f"import os; open({str(seen)!r}, 'w').write(str(os.environ))"
        environment = os.environ | {VARIABLE: TOKEN, "KEPT": "yes"}
        succeed(
            *(BIN / "pstmonitor", "run", "mcp", "--", sys.executable, "-c", child),
            env=environment,
            input="",
        )
        assert "KEPT" in seen.read_text() and TOKEN not in seen.read_text()
        monitor = self.enter(Monitor("game", None, "--web", 0, "--workers", 2, env=environment))
        assert TOKEN.encode() not in Path(f"/proc/{monitor.workers[0]}/environ").read_bytes()

    def test_the_cookie(self):
        monitor = self.monitor()
        pair, *attributes = sign_in(monitor).headers["Set-Cookie"].split("; ")
        name, _, value = pair.partition("=")
        assert name == f"pstmonitor-{monitor.page[:-1].rpartition(':')[2]}" and TOKEN not in value
        assert attributes == ["HttpOnly", "SameSite=Strict"]
        assert ask(monitor, "/", headers={"Cookie": f"{name}=planted; {pair}"}).status == 200
        assert ask(monitor, "/", headers={"Authorization": f"Bearer {value}"}).status == 401
        assert "Set-Cookie" not in sign_in(monitor, "").headers
        proxied = {"Origin": "https://watch.example", "Sec-Fetch-Site": "same-origin"}
        assert sign_in(monitor, **proxied).headers["Set-Cookie"].endswith("; Secure")


class Picture(Case):
    def test_it_is_drawn_once_for_all_who_ask_and_again_for_another_spec(self):
        rig, drawings, answers = Rig("game"), [], []
        board = Board(lambda: rig.factory.policy, rig.clock.seconds, Counter(), {})
        pages = web.Pages(board, None, bytes, access.Access(rig.clock, None), None)
        request = DummyRequest([])
        request.path = b"/api/picture"

        def in_thread(function, policy):
            drawings.append(Deferred().addCallback(lambda _: function(policy)))
            return drawings[-1]

        self.enter(patch.object(web, "deferToThread", in_thread))
        for count, spec in enumerate(("game", "S = !A().S"), 1):
            rig.factory.reload(compiled(spec))
            for _ in range(3):
                Deferred.fromCoroutine(pages.answer(request)).addCallback(answers.append)
            drawings[-1].callback(None)
            assert (len(drawings), len(answers), len(set(answers))) == (count, 3 * count, count)


class Guessing(Case):
    def test_a_guesser_waits_and_the_right_token_still_works(self):
        clock = Clock()
        gate = access.Access(clock, Token(TOKEN))

        def tries(token, address="192.0.2.1"):
            request, results = DummyRequest([]), []
            request.client = IPv4Address("TCP", address, 1)
            request.requestHeaders.setRawHeaders("Authorization", [f"Bearer {token}"])
            Deferred.fromCoroutine(gate.admits(request)).addBoth(results.append)
            return results

        assert [tries("no") for _ in range(access.FREE_TRIES)] == [[False]] * access.FREE_TRIES
        guesses, right = [tries("no") for _ in range(100)], tries(TOKEN)
        assert not any(guesses) and not right and tries(TOKEN, "192.0.2.2") == [True]
        clock.advance(access.PAUSE)
        assert sum(map(len, guesses)) == 1
        clock.advance(access.LONGEST_WAIT - access.PAUSE)
        assert right == [True] and guesses == [[False]] * 100
        clock.advance(access.MEMORY)
        assert tries(TOKEN) == [True]


@contextmanager
def site(answer):
    """Another server on loopback. ``answer`` gives a request's status, headers and body."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, headers, body = answer(self)
            self.send_response_only(status)
            for pair in headers:
                self.send_header(*pair)
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_GET

    with ThreadingHTTPServer((HOST, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield f"http://{HOST}:{server.server_port}/"
        server.shutdown()


class Browsers(AccessCase):
    def setUp(self):
        super().setUp()
        self.browser = chromium()
        self.addCleanup(self.browser.quit)

    def enter_token(self, token):
        self.browser.find_element("css selector", "input[type=password]").send_keys(f"{token}\n")

    def sign_in(self):
        self.enter_token(TOKEN)
        eventually(lambda: "Sign in" not in self.browser.title)

    def post(self, url, options=""):
        """The status that a script sees, or the name of its error."""
        return self.browser.execute_async_script(
            "fetch(arguments[0], {method: 'POST', headers: {'Content-Type': 'application/json'},"
            f" body: arguments[1], {options}}})"
            ".then(r => r.status, e => e.name).then(arguments[2])",
            url,
            json.dumps({"who": HOST}),
        )

    def test_only_the_page_itself_can_pardon(self):
        monitor, browser = self.monitor(), self.browser
        browser.get(monitor.page)
        self.enter_token("wrong")
        eventually(lambda: "That is not the token" in browser.page_source)
        assert not [line for line in browser.get_log("browser") if line["source"] == "security"]
        self.sign_in()
        assert browser.execute_script("return document.cookie") == ""

        target, cookies = f"{monitor.page}api/pardon", []
        # As plain text, this form's one field is sent as valid JSON.
        form = f"""<form method=post enctype=text/plain action={target}>
            <input name='{{"who": "{HOST}", "x": "' value='"}}'><button>Go</button></form>"""

        def other(request):
            cookies.append(request.headers["Cookie"])
            return 200, [("Content-Type", "text/html")], form.encode()

        browser.get(self.enter(site(other)))
        assert cookies[0].startswith("pstmonitor-") and TOKEN not in cookies[0]
        assert self.post(target, "credentials: 'include'") == "TypeError"
        assert self.post(target, "credentials: 'include', mode: 'no-cors'") == 0
        browser.find_element("css selector", "button").click()
        eventually(lambda: "came from another site" in browser.page_source)

        browser.get(monitor.page)
        assert self.post("api/pardon") == 200  # So the counts were still there.
        assert len(monitor.wait_for("unban")) == 1

    def test_behind_a_proxy_with_a_prefix(self):
        monitor = self.monitor()

        def forward(request):
            if not request.path.startswith("/mail/"):
                return 404, [], b""
            body = request.rfile.read(int(request.headers["Content-Length"] or 0))
            headers = {name: value for name, value in request.headers.items() if name != "Host"}
            with closing(http.client.HTTPConnection(monitor.page[7:-1])) as client:
                client.request(request.command, request.path[5:], body, headers)
                response = client.getresponse()
                return response.status, response.getheaders(), response.read()

        address = f"{self.enter(site(forward))}mail/#kept"
        self.browser.get(address)
        self.sign_in()
        assert self.browser.current_url == address
        assert [cookie["path"] for cookie in self.browser.get_cookies()] == ["/mail"]
        assert self.post("api/pardon") == 200
