import io
import json
import tracemalloc
from random import Random
from unittest.mock import patch

from pstwisted import InputError
from pstwisted.language.secrets import scrub
from pstwisted.traffic.capture import har, harfile
from pstwisted.traffic.capture.flows import Omissions
from tests.support.base import EXAMPLES, Case, pstmonitor
from tests.traffic.test_http_apis import SHOPPING, entry

SHOP = EXAMPLES / "shop.pst"
TOKEN = "Zq3vK8mXw1Lp7RtY5nBc2HdJ"


class Har(Case):
    def har(self, entries, **log):
        text = json.dumps({"log": {"entries": entries, **log}}, ensure_ascii=False)
        return self.file("a.har", text)

    def shopping(self, *first, **log):
        return self.har([*first, *(entry(*request) for request in SHOPPING)], **log)

    def test_what_is_skipped_is_counted_and_the_rest_is_judged(self):
        other, cached = entry("POST", "/logout"), "that the browser answered itself"
        for odd, why in (
            (other | {"_fetchType": "Memory Cache"}, cached),
            (other | {"_fetchType": "Disk Cache"}, cached),
            (other | {"time": 0}, cached),
            (entry("CONNECT", "https://shop.example.test:443"), "for a tunnel (CONNECT)"),
            (entry("connect", "shop.example.test:443"), "for a tunnel (CONNECT)"),
            ({"request": other["request"]}, "that got no response"),
            (other | {"response": {"status": None}}, "that got no response"),
            (entry("GET", "/", 103), "that got only an interim response"),
            (entry("GET", "http://a:b/"), "whose entry is damaged"),
            (None, "whose entry is damaged"),
        ):
            path = self.shopping(odd, creator={"name": "Firefox"})
            result = pstmonitor("replay", SHOP, path, "--strict")
            assert f"skipped: 1 request {why}" in result.out and " 8 messages" in result.out, result
            assert result.status == ("damaged" in why) == ("a.har: entry 1: " in result.err)

    def test_time_0_is_no_cache_hit_where_no_entry_has_an_address(self):
        entries = [entry(method.lower(), path) | {"time": 0} for method, path in SHOPPING]
        assert "8 messages: 0 violations" in pstmonitor("replay", SHOP, self.har(entries)).out
        entries[0] |= {"time": 5, "serverIPAddress": "192.0.2.1"}
        assert "skipped: 3 requests" in pstmonitor("replay", SHOP, self.har(entries)).out

    def test_spellings_of_a_host(self):
        path = self.shopping(entry("POST", "https://other.test/logout"))
        for host in ("SHOP.example.test", "shop.example.test.:443", "https://shop.example.test/"):
            result = pstmonitor("replay", SHOP, path, "--server-host", host)
            assert "8 messages: 0 violations" in result.out, result
        for host, words in (("shop.example.test:80", "nothing in it"), ("a:b", "HOST:PORT")):
            assert words in self.refused("replay", SHOP, path, "--server-host", host)

    def test_requests_that_take_no_route_are_counted(self):
        spec = self.file("s.pst", "route GET /a A\nprotocol http\nS = !Other().?M200().S")
        path = self.har([entry("GET", each) for each in ("/a", "/b?x=1", "/c")])
        assert "no route: 2 requests, of which the first is GET /b\n" in (
            pstmonitor("replay", spec, path).out
        )

    def test_chunks_may_end_anywhere_and_strings_stay_as_they_are(self):
        entries = [
            {"a": 'x\xa0\ufeff"\\\n\U0001f600', "b": [True, None, -1.5e-7]},
            123456,
            "z" * 50,
        ]
        for is_ascii in (True, False):
            text = json.dumps({"log": {"entries": entries}}, indent="\xa0", ensure_ascii=is_ascii)
            for size in range(1, 60):
                with patch.object(harfile, "_CHUNK", size):
                    assert [*harfile.HarFile(io.StringIO(text), "a").entries()] == entries
                    with self.assertRaisesRegex(InputError, "a:9:9: this is not JSON"):
                        [*harfile.HarFile(io.StringIO(text.replace("-1.5", "   !")), "a").entries()]

    def test_bodies_are_not_kept_in_memory_and_come_in_order_of_time(self):
        entries = [
            entry("POST", "/", postData={"text": "x" * 50_000})
            | {"startedDateTime": f"2024-05-01T10:00:00.{999 - n}Z", "time": 5000}
            for n in range(100)
        ]
        path = self.har(entries)
        for overlaps in (False, True):
            with patch.object(har, "_IN_MEMORY", 1), patch.object(harfile, "_CHUNK", 10_000):
                tracemalloc.start()
                self.addCleanup(tracemalloc.stop)
                with open(path) as file:
                    pieces = har.read_har(file, "a", Omissions(), overlaps)
                    numbers = [p.number for p in pieces if p.content == b"x" * 50_000]
                assert tracemalloc.get_traced_memory()[1] < 2_000_000
            assert numbers == [*range(100, 0, -1)]

    def test_lack_of_memory_is_no_violation(self):
        with patch.object(har, "read_entry", side_effect=MemoryError):
            assert "not enough memory" in self.refused("replay", SHOP, self.shopping())

    def test_a_file_obeys_its_own_draft(self):
        random, draft = Random(1), self.directory / "draft.pst"
        parts = ["1", "2", "b", "B", "b.json", "p;u=a%2Fb", "3;x", "a%2Fb", "", "..", TOKEN, "é"]
        cases = [["/1/2", "/pixel;u=a%2Fb"], ["/1/b", "/2;u=a%2Fb"], ["/1/2", f"/{'z' * 3000}/1"]]
        cases += [
            ["/" + "/".join(random.choices(parts, k=random.randint(1, 3))) for _ in range(5)]
            for _ in range(15)
        ]
        for paths in cases:
            path = self.har([entry("GET", f"https://a.test{each}") for each in paths])
            draft.write_text(pstmonitor("learn", path).out)
            result = pstmonitor("replay", draft, path)
            assert result.status == 0, (paths, draft.read_text(), result)

    def test_tokens_in_paths_reach_no_output(self):
        paths = [f"/bot123:{TOKEN}/send", f"/services/T01/B02/{TOKEN}", f"/s/{TOKEN}.json"]
        paths += [f"/api/webhooks/81/{TOKEN}-{TOKEN}", f"/a;s={TOKEN}", f"/bot1%3A{TOKEN}/x"]
        path = self.har([entry("POST", f"https://a.test{each}") for each in paths])
        trace, events = self.directory / "trace", self.directory / "events"
        shown = pstmonitor("learn", path).out
        assert "/{id}/send" in shown
        for text in ("U = end", "S = !Get().?M200().S", "S = !Post(path: String).?M200().S"):
            spec = self.file("s.pst", f"protocol http\n{text}")
            result = pstmonitor("replay", spec, path, "--record", trace, "--events", events)
            shown += result.out + result.err + trace.read_text() + events.read_text()
        assert "/[redacted]/send" in shown and TOKEN[:8].lower() not in shown.lower()

    def test_what_is_a_token_in_a_path(self):
        uuid = "0b6f5c1e-6f1d-4c5e-9d0a-1c2b3d4e5f60"
        assert scrub(f"bot123:{TOKEN}") == scrub(f"123:AA{TOKEN}") == "[redacted]"
        for kept in (
            *(f"/orders/{uuid}", "/commit/" + "3f2a9c1b" * 5, "/v1/ListS3BucketsV2ForUser"),
            *("/blog/10-ways-to-fix-http2-in-2024", "/token/refresh-access-token", f"a/{TOKEN}"),
            *("/at/2024-05-01T10:00:00Z", "/IMG_20240101_123456_HDR.jpg"),
        ):
            assert scrub(kept) == kept
        for lead, token in (
            *(("/hooks/", uuid), ("/reset/", "3f2a9c1b" * 4), ("/services/T0/B0/", "X" * 24)),
            *(("see https://a.test/x/", TOKEN), ("/", "bot123:AAHsecretsecret")),
        ):
            assert scrub(f"{lead}{token}/x") == f"{lead}[redacted]/x"
