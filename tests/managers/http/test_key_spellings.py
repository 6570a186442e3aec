"""What a framework takes for a key that it issued is that key's conversation, or a violation."""

from collections import Counter
from http.cookies import CookieError, SimpleCookie
from random import Random
from urllib.parse import quote

import jwt
from django.http.cookie import parse_cookie as django_cookies
from itsdangerous import Signer
from werkzeug.datastructures import Authorization
from werkzeug.http import parse_cookie as werkzeug_cookies
from werkzeug.routing import Map, Rule

from tests.conversation.test_keys import ONCE, ORDERS, KeyedCase, request, response, sets
from tests.managers.test_differential import spliced

SCRAPS = [*'"\\;,= \t%.!+/-_aA\xa0\x85\x1f', "\xc2\xa0", "\xe2\x80\x83", "%41", "\\073", "=="]
NEIGHBOURS = ["a=b", 'a="b"', 'a="', "session=x", "session=", "Session=x", "secure", "a", '"']
SEPARATORS = ["; ", "; ", ";", ",", " ", "", "\n"]
SECRET = "s" * 32


def standard_cookies(header):
    try:
        return {name: morsel.value for name, morsel in SimpleCookie(header).items()}
    except CookieError:
        return {}


def cookie_readings(lines):
    """Servers join repeated headers in these ways, and decode them in those."""
    for header in {joint.join(lines) for joint in (",", ", ", "; ")}:
        for text in {header, header.encode("latin-1").decode("utf-8", "replace")}:
            for parse in (werkzeug_cookies, django_cookies, standard_cookies):
                try:
                    yield parse(text).get("session") or ""
                except UnicodeError:
                    continue


def token_readings(lines):
    parsed = Authorization.from_header(",".join(lines))
    return [(parsed and parsed.token) or "", *",".join(lines).split()[1:2]]


def is_signed(value):
    return Signer(SECRET).validate(value)


def is_jwt(value):
    try:
        return jwt.decode(value, SECRET, ["HS256"])
    except jwt.InvalidTokenError:
        return False


def respelt(value, random):
    at = random.randrange(len(value) // 2, len(value))
    before, here, after = value[:at], value[at], value[at + 1 :]
    value = random.choice(
        [
            value,
            f'"{value}"',
            f'"{before}\\{ord(here):03o}{after}"',
            f'"{before}{random.choice(SCRAPS)}{here}{after}"',
            f"{before}%{here}{after}",
            f"{before}\n{here}{after}",
            value[:-1] + chr(ord(value[-1]) + 1),
            value.replace("-", "+").replace("_", "/"),
        ]
    )
    return spliced(value, SCRAPS, random, most=random.choice([0, 1, 2]))


def cookie_header(value, random):
    pairs = [spliced("session=", SCRAPS, random, most=random.choice([0, 0, 1])) + value]
    pairs += random.sample(NEIGHBOURS, random.randint(0, 2))
    random.shuffle(pairs)
    return "".join(random.choice(SEPARATORS) + pair for pair in pairs).lstrip(";,\n ")


def token_header(value, random):
    return random.choice(["Bearer ", "bEARER  ", "Bearer\t", "Token ", "JWT "]) + value


class Spellings(KeyedCase):
    def compare(self, key, value, name, make, readings, accepts):
        """The key has had its one coupon, so no spelling of it may get another."""
        random, outcomes = Random(1), Counter()
        self.start(ONCE, conversation=key, record=False)
        plain = f"session={value}" if name == "Cookie" else f"Bearer {value}"
        assert self.ask("/coupon", f"{name}: {plain}")
        for _ in range(1500):
            lines = [line.strip(" \t") for line in make(respelt(value, random), random).split("\n")]
            if any(map(accepts, readings(lines))):
                data = request("/coupon", *(f"{name}: {line}" for line in lines))
                link = self.rig.open().client(data.decode().encode("latin-1"))
                assert not link.to_server, lines
                outcomes[link.to_client.split()[1]] += 1
                link.close("client").close("server")
        assert outcomes[b"409"] > 20, outcomes

    def test_a_session_id_as_django_issues(self):
        value = "k3v9x0q2m7c41b8n5z6w1r4t7y0u3i6o"
        self.compare(
            "cookie:session", value, "Cookie", cookie_header, cookie_readings, value.__eq__
        )

    def test_a_signed_cookie_as_flask_issues(self):
        for user in ("eyJpZCI6MX0", ".eJyrVspMUbIyrAUAD8oC2A"):
            value = Signer(SECRET).sign(f"{user}.aUXk1Q").decode()
            self.compare(
                "cookie:session", value, "Cookie", cookie_header, cookie_readings, is_signed
            )

    def test_spellings_that_chance_seldom_finds(self):
        signed = "eyJpZCI6MX0.aUXk1Q."
        self.start(ONCE)
        assert self.ask("/coupon", f"Cookie: session={signed}9oyz41pkYInWKRC_ngbJFx10KwA")
        for text in (
            "session={}9oyz%41pkYInWKRC_ngbJFx10KwA",
            'session="{}9oyz;41pkYInWKRC_ngbJFx10KwA"',
            "session={}9oyz\r\nCookie: 41pkYInWKRC_ngbJFx10KwA=",
            "a=b,session= session={}9oyz41pkYInWKRC_ngbJFx10KwA",
        ):
            assert not self.ask("/coupon", f"Cookie: {text.format(signed)}"), text

    def test_ids_that_flask_takes_for_one_number(self):
        routes = Map([Rule("/orders/<int:id>/pay")]).bind("a")
        self.start(ORDERS)
        assert self.ask("/orders/17/pay")
        for spelling in ("017", "1\u0667", "\uff10\uff11\uff17"):
            assert routes.match(f"/orders/{spelling}/pay")[1] == {"id": 17}
            assert not self.ask(f"/orders/{quote(spelling)}/pay")

    def test_a_json_web_token(self):
        value = jwt.encode({"sub": "1"}, SECRET)
        self.compare("token:token", value, "Authorization", token_header, token_readings, is_jwt)


class HonestRequests(KeyedCase):
    def test_other_cookies_are_no_second_key(self):
        self.start()
        self.log_in()
        for other in (
            "next=/a?session=1&session=2",
            "last=session=1",
            'note="session=1"',
            'note="a, session=1"',
            "my_session=1; my-session=2; session2=3; a.session=4",
            'state={"session":"1", "b":2}',
            "name=Zoë; flag",
        ):
            for header in (f"{other}; session=k", f"session=k; {other}"):
                assert self.ask("/checkout", f"Cookie: {header}"), header
            assert self.ask("/checkout", "Cookie: session=k", f"Cookie: {other}")

    def test_what_some_server_takes_for_a_second_key(self):
        self.start()
        self.log_in()
        for other in ("my session=1", "a=b,session=1", "SESSION=1", 'a="b"session=1'):
            assert not self.ask("/checkout", f"Cookie: session=k; {other}"), other

    def test_keys_as_frameworks_issue_them(self):
        signature = "n4bQgYhMfWWaL%2BqgxVrQFaO%2FTxsrC4Is0V1sFbDwCgg"
        for value in (
            f"s%3Aabc.{signature}",
            f"abc.{signature}%3D",
            "YWJj%3D%3D--0123456789abcdef0123456789abcdef01234567",
            '"2|1:0|10:1700000000|4:user|4:YQ==|0123456789abcdef"',
            '"Bearer abc"',
            "eyJhIjogMX0=.aUXk1Q.n4bQgYhMfWWaL-qgxVrQFaO_Txs",
            ".eJyrVg:1tAbCd:n4bQgYhMfWWaL-qgxVrQFaO_TxsrC4Is0V1sFbDwCgg",
        ):
            self.start()
            assert self.ask("/login", answer=response(200, sets(value)))
            assert self.ask("/checkout", f"Cookie: a=b; session={value}; c=d"), value

    def test_tokens_under_any_scheme_but_a_password_is_no_key(self):
        self.start(ONCE, conversation="token:token")
        assert self.ask("/coupon", "Authorization: Bearer k")
        for spelling in ("k", "JWT k", 'Token token="k", a="b"', "Bearer k;a"):
            assert not self.ask("/coupon", f"Authorization: {spelling}"), spelling
        assert all(self.ask("/coupon", "Authorization: Basic YTpi") for _ in range(2))
