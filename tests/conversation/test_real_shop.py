"""Chromium, requests and curl, through the monitor to a Flask shop; and the same behind nginx."""

import atexit
import secrets
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import cache

import requests

from tests.support.base import EXAMPLES, Case, eventually, program
from tests.support.browser import chromium
from tests.support.processes import HOST, Monitor, succeed
from tests.support.servers import shared
from tests.support.shop import FlaskShop, ReverseProxy
from tests.support.sockets import connect

BROWSING = """
const status = (path, method) => fetch(path, {method, cache: "no-store"})
    .then(async response => (await response.blob(), response.status));
const post = path => status(path, "POST");
const browse = () => ["/", "/static/page.png", "/basket", "/", "/static/latency.png", "/"]
    .map(path => status(path, "GET"));
return (async () => {
    const early = await post("/checkout"), honest = [await post("/login")];
    for (let round = 0; round < 5; round++)
        for (const path of ["/coupon", "/buy", "/checkout"])
            honest.push(...await Promise.all([...browse(), post(path), ...browse()]));
    const coupons = await Promise.all(Array.from({length: 20}, () => post("/coupon")));
    return [early, honest, coupons];
})();
"""


def monitor():
    return Monitor(EXAMPLES / "checkout.pst", shared(FlaskShop).port)


def nginx():
    return ReverseProxy(shared(monitor).port)


@cache
def browser():
    driver = chromium()
    atexit.register(driver.quit)
    return driver


class User(requests.Session):
    def __init__(self, port):
        super().__init__()
        self.url, self.trust_env = f"http://{HOST}:{port}", False

    def request(self, method, path, **options):
        return super().request(method, self.url + path, timeout=30, **options)

    def status(self, path, method="POST"):
        return self.request(method, path).status_code

    @property
    def coupons(self):
        return self.get("/basket").json()["coupons"]


class Directly(Case):
    front = staticmethod(monitor)

    def setUp(self):
        super().setUp()
        self.port = shared(self.front).port
        self.threads = self.enter(ThreadPoolExecutor(20))
        self.hold = secrets.token_hex(4)

    def user(self, cookie=None):
        user = self.enter(User(self.port))
        if cookie:
            user.headers["Cookie"] = f"session={cookie}"
        else:
            assert user.status("/", "GET") == user.status("/login") == 200
        return user

    def release(self):
        with User(shared(FlaskShop).port) as direct:
            direct.post(f"/release/{self.hold}")

    def test_chromium(self):
        browser().get(f"http://{HOST}:{self.port}/")
        browser().delete_all_cookies()
        browser().refresh()
        early, honest, coupons = browser().execute_script(BROWSING)
        assert early == 409 and honest == [200] * 196
        assert Counter(coupons) == {200: 1, 409: 19}

    def test_requests_with_threads_on_one_pool(self):
        user, pages = self.user(), ["/", "/static/page.png", "/basket", "/"] * 2
        for path in ["/coupon", "/buy", "/checkout"] * 3:
            browsing = [self.threads.submit(user.status, page, "GET") for page in pages]
            assert user.status(path) == 200
            assert {each.result() for each in browsing} == {200}
        assert set(self.threads.map(user.status, ["/checkout"] * 8)) == {200}

    def test_curl(self):
        jar, url = self.directory / "jar", f"http://{HOST}:{self.port}"

        def curl(*arguments):
            flags = ["-sSL", "--noproxy", "*", "-b", jar, "-c", jar, "-w", "<%{http_code}>"]
            return succeed(program("curl"), *flags, *arguments)

        assert "<409>" in curl("-d", "", f"{url}/checkout")
        assert curl("-d", "", f"{url}/login", f"{url}/coupon").count("<200>") == 2
        assert curl("--parallel", *[f"{url}/"] * 6).count("<200>") == 6
        assert "<409>" in curl("-d", "", f"{url}/coupon")
        assert curl("-d", "", f"{url}/buy") == "paid, coupons used: 1\n<200>"

    def test_one_of_twenty_simultaneous_coupons_reaches_the_server(self):
        user = self.user()
        copies = [self.user(user.cookies["session"]) for _ in range(20)]
        asked = [self.threads.submit(each.status, f"/coupon?hold={self.hold}") for each in copies]
        eventually(lambda: user.coupons)
        self.release()
        assert Counter(each.result() for each in as_completed(asked)) == {200: 1, 409: 19}
        assert user.coupons == 1

    def test_hanging_up_before_the_answer_gains_nothing(self):
        user = self.user()
        head = f"POST /coupon?hold={self.hold} HTTP/1.1\r\nHost: a\r\nContent-Length: 0\r\n"
        with connect(self.port) as end:
            end.send(f"{head}Cookie: session={user.cookies['session']}\r\n\r\n".encode())
            eventually(lambda: user.coupons)
        again = self.threads.submit(user.status, "/coupon")
        self.release()
        assert again.result() == user.status("/coupon") == 409 and user.coupons == 1
        assert user.status("/checkout") == user.status("/coupon") == 200

    def test_an_old_cookie_does_not_rewind(self):
        user = self.user()
        old = self.user(user.cookies["session"])
        assert user.status("/", "GET") == user.status("/coupon") == 200
        assert user.cookies["session"] not in old.headers["Cookie"]
        assert old.status("/coupon") == 409
        assert old.status("/checkout") == user.status("/coupon") == 200

    def test_a_refusal_harms_no_other_request(self):
        def shop(user):
            return {user.status(path) for path in ["/coupon", "/checkout"] * 8}

        def intrude(user):
            bodies = [b"", b"a=b", b"x" * 200_000] * 4
            return {user.post("/checkout", data=body).status_code for body in bodies}

        honest = [self.threads.submit(shop, user) for user in [self.user() for _ in range(4)]]
        refused = [self.threads.submit(intrude, self.user(k)) for k in ("a", "b", "a; session=b")]
        assert [each.result() for each in honest] == [{200}] * 4
        assert [each.result() for each in refused] == [{409}, {409}, {400}]


class BehindNginx(Directly):
    front = staticmethod(nginx)
