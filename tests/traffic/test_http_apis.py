import json
from random import Random

import yaml

from pstwisted import HTTPManager, InputError, load_spec
from pstwisted.learning.paths import infer_routes
from tests.support.base import EXAMPLES, Case, json_lines, pstmonitor
from tests.support.rig import Rig

OPENAPI = """
openapi: 3.1.0
info: {title: Shop, version: 2024-01-01}
servers:
  - url: https://{host}/{base}
    variables: {base: {default: v2}}
paths:
  /items/{item-id}:
    get: {operationId: get_item}
    delete: {}
  /items/new:
    $ref: "#/components/pathItems/new"
  /files/{name}.json:
    get: {operationId: get}
components:
  pathItems:
    new:
      get: {operationId: newItem}
"""


def entry(method, url, status=200, **more):
    return {
        "startedDateTime": "2024-05-01T10:00:00.5Z",
        "request": {
            "method": method,
            "url": url if ":" in url else f"https://shop.example.test{url}",
            "httpVersion": "h2",
            "headers": [
                {"name": ":authority", "value": "x"},
                {"name": "cookie", "value": "a=SECRET"},
            ],
            **more,
        },
        "response": {
            "status": status,
            "headers": [
                {"name": "content-encoding", "value": "br"},
                {"name": "content-length", "value": "3"},
                {"name": "set-cookie", "value": "a=1\nb=2"},
            ],
            "content": {"size": 5000},
        },
    }


def ask(link, method, path, status=200):
    link.client(f"{method} {path} HTTP/1.1\r\nHost: a\r\n\r\n".encode())
    link.server(b"HTTP/1.1 %d \r\nContent-Length: 0\r\n\r\n" % status)


SHOPPING = [("POST", "/login"), ("GET", "/items/17"), ("GET", "/items/42?x=1"), ("POST", "/logout")]


class Apis(Case):
    def har(self, entries, encoding="utf-8"):
        text = json.dumps({"log": {"version": "1.2", "entries": entries}}, indent=2)
        return self.file("api.har", text.encode(encoding))

    def labels(self, table, *requests):
        rig = Rig("U = end", protocol=HTTPManager.with_routes(table))
        link = rig.open()
        for request in requests:
            ask(link, *request.split())
        return rig.labels[::2]

    def test_a_har_file_as_browsers_save_it(self):
        entries = [entry(*request) for request in SHOPPING]
        entries += [entry("GET", "data:image/png,x"), entry("GET", "/blocked", 0)]
        entries += [entry("GET", "/cached") | {"_fromCache": "disk"}]
        for encoding in ("utf-8", "utf-8-sig", "utf-16"):
            result = pstmonitor("replay", EXAMPLES / "shop.pst", self.har(entries, encoding))
            assert result.status == 0 and "1 conversation, 8 messages" in result.out
            assert result.out.count("skipped: 1 request") == 3

    def test_a_har_file_gives_payloads_and_times_but_no_secrets(self):
        spec = self.file("s.pst", "protocol http\nS = !Post(n: Int)[n < 5].?M2xx().S")
        forms = [
            {"mimeType": "application/json", "text": '{"n": 1}'},
            {
                "mimeType": "application/x-www-form-urlencoded",
                "params": [{"name": "n", "value": "9"}],
            },
        ]
        entries = [
            entry(
                "POST",
                "/a",
                postData=form,
                headers=[{"name": "Content-Type", "value": form["mimeType"]}],
            )
            for form in forms
        ]
        trace = self.directory / "trace"
        assert "with n = 9" in pstmonitor("replay", spec, self.har(entries), "--record", trace).out
        assert json_lines(trace)[0]["time"] == "2024-05-01T10:00:00.500Z"
        pstmonitor("replay", "http", self.har([entry("GET", "/a?token=SECRET")]), "--record", trace)
        assert "SECRET" not in trace.read_text()

    def test_a_bad_har_file_names_the_place(self):
        bad = self.har([{"request": {}}])
        assert 'entry 1: "method" is missing' in self.refused("learn", bad)
        assert "api.har:6:1: this is not JSON" in self.refused(
            "learn", self.file("api.har", bad.read_text()[:60])
        )
        assert "add --protocol http" in self.refused(
            "replay", "smtp", self.har([entry("GET", "/")])
        )

    def test_openapi_in_yaml_and_json(self):
        requests = ["GET /v2/items/7", "GET /v2/items/new", "DELETE /v2/items/7"]
        requests += ["GET /v2/files/a.json", "GET /items/7"]
        for text in (OPENAPI, json.dumps(yaml.safe_load(OPENAPI), default=str)):
            labels = self.labels(self.file("api", text), *requests)
            assert labels == ["GetItem", "NewItem", "DeleteItemsByItemId", "OpGet", "Get"]

    def test_a_bad_openapi_document_names_the_cause(self):
        for text, words in (
            ("openapi: 3.0.0\npaths:\n  /a: [", ":3:8: this is not YAML"),
            ('{"openapi": "3.0.0",}', ":1:2"),
            ("openapi: 3.0.0\npaths: {}", "no operations"),
            ("openapi: 3.0.0\npaths: {/a: {$ref: b.yaml}}", "refers to b.yaml, which is not there"),
        ):
            assert words in self.refused("check", "http", "--routes", self.file("api", text))

    def test_routes_are_inferred(self):
        random = Random(1)
        paths = ["/", "/items/17", "/items/42", "/items/new", "/items/17/tags/9", "/r/3.json"]
        paths += ["/static/a.js", "/static/css/b.css", "/o/0b6f5c1e-6f1d-4c5e-9d0a-1c2b3d4e5f60"]
        paths += [f"/users/{''.join(random.choices('ghijk', k=6))}" for _ in range(30)]
        table = infer_routes({f"GET {path}": 1 for path in paths} | {"GET /users/me": 90})
        assert [line.split()[1] for line in table] == [
            *("/", "/items/new", "/items/{id}", "/items/{id}/tags/{id2}", "/o/{id}"),
            *("/r/{id}.json", "/static/*", "/users/me", "/users/{id}"),
        ]

    def passes(self, spec, requests):
        rig = Rig(load_spec(spec))
        link = rig.open()
        for request in requests:
            ask(link, *request)
        return not rig.of("violation")

    def test_a_draft_and_its_routes_work_as_written(self):
        requests = [*SHOPPING, ("GET", "/p/a%2Fb"), ("GET", "/caf%C3%A9/%7Bx%7D*")]
        har, spec = self.har([entry(*request) for request in requests]), self.directory / "api.pst"
        pstmonitor("learn", har, "-o", spec)
        assert "GET /items/{id} GetItemsById" in spec.with_suffix(".routes").read_text()
        for draft in (spec, self.file("piped.pst", pstmonitor("learn", har).out)):
            assert pstmonitor("replay", draft, har).status == 0
            assert self.passes(draft, [*requests, ("GET", "/items/5")])
            assert not self.passes(draft, [("DELETE", "/items/5")])

    def test_nothing_is_written_beside_a_device(self):
        assert (
            ".routes"
            not in pstmonitor("learn", self.har([entry("GET", "/b")]), "-o", "/dev/null").err
        )

    def test_edited_routes_are_never_replaced(self):
        mine, spec = self.file("api.routes", "GET /a A\n"), self.directory / "api.pst"
        pstmonitor("learn", self.har([entry("GET", "/b")]), "-o", spec)
        assert mine.read_text() == "GET /a A\n" and "routes api-2.routes" in spec.read_text()

    def test_traces_with_and_without_a_spec_give_routes_too(self):
        for rig in (Rig("http"), Rig("U = end", protocol="http")):
            link = rig.open()
            for request in SHOPPING:
                ask(link, *request)
            trace, spec = self.trace(rig.records), self.directory / "api.pst"
            assert "!GetItemsById()" in pstmonitor("learn", trace).out
            pstmonitor("learn", trace, "--routes", EXAMPLES / "shop.routes", "-o", spec)
            assert "!GetItem()" in spec.read_text() and self.passes(spec, SHOPPING)
            for each in (spec, EXAMPLES / "shop.pst"):
                assert pstmonitor("replay", each, trace).status == 0
        assert "missing: cannot read it" in self.refused("learn", trace, "--routes", "missing")
        assert "holds no routes" in self.refused("learn", trace, "--routes", self.file("e", ""))

    def test_a_trace_that_was_recorded_with_routes_asks_for_them(self):
        rig = Rig(EXAMPLES / "shop.pst")
        ask(rig.open(), *SHOPPING[0])
        assert "give them with --routes" in pstmonitor("learn", self.trace(rig.records)).err

    def test_requests_in_a_trace_that_take_no_route_are_counted(self):
        routes = self.file("a.routes", "GET /a A\n")
        text = "protocol http\nroute GET /a A\nS = +{ !A().?M200().S, !Other().?M200().S }"
        spec = self.file("s.pst", text)
        for rig, first in (
            (Rig("http"), "GET /b"),
            (Rig("U = end", protocol="http"), "GET /b"),
            (Rig(text), "Get, with no path recorded"),
        ):
            link = rig.open()
            for path in ("/a", "/b?x=1", "/a", "/c"):
                ask(link, "GET", path)
            link.client(b"no request\r\n\r\n")
            trace = self.trace(rig.records)
            said = f"no route: 2 requests, of which the first is {first}\n"
            assert said in pstmonitor("replay", spec, trace).out
            assert said in pstmonitor("learn", trace, "--spec", spec).err
            assert said in pstmonitor("learn", trace, "--routes", routes).err
            assert "no route" not in pstmonitor("replay", "http", trace).out

    def test_a_fitted_spec_finds_its_routes_from_another_directory(self):
        har, fitted = self.har([entry(*each) for each in SHOPPING]), self.directory / "f.pst"
        pstmonitor("learn", har, "--spec", EXAMPLES / "shop.pst", "-o", fitted)
        assert self.passes(fitted, SHOPPING)

    def test_a_label_that_nothing_offers_is_an_error_at_start(self):
        text = (EXAMPLES / "shop.pst").read_text().replace("routes shop.routes", "")
        with self.assertRaisesRegex(InputError, "has the label GetItem: .* add a routes directive"):
            Rig(text)
        for text, words in (
            ("protocol http\nroutes gone\nS = !Get().S", "2:8: there is no file"),
            ("route GET /a GetA\nS = !GetB().?M200().S", "did you mean GetA"),
            ("protocol smtp\nrole client\nS = !MailForm().?M250().S", "did you mean MailFrom"),
            ("protocol smtp\nlabel-field op\nS = !Quit()", "label-field is for the protocol jsonl"),
            ("route GET a\nS = !Get()", "1:7: a route is a method"),
        ):
            assert words in self.refused("check", self.file("s.pst", text))
