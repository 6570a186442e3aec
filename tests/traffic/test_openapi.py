import json

import yaml

from pstwisted import HTTPManager, InputError
from pstwisted.language.loader import no_spec
from pstwisted.language.source import Source
from pstwisted.managers.http.documents import Documents
from tests.support.base import Case

HEAD = "openapi: 3.0.0\n"


class OpenApi(Case):
    def taken(self, text, *requests):
        manager = HTTPManager.with_routes(self.file("api.yaml", text))
        return [manager.routes_of(request, no_spec()) for request in requests]

    def test_references_are_relative_to_the_file_that_has_them(self):
        (self.directory / "parts").mkdir()
        self.file("parts/paths.yaml", "/a: {$ref: '#/x-a'}\nx-a: {get: {$ref: 'o%20p.json#/0'}}")
        self.file("parts/o p.json", json.dumps([{"operationId": "list_all"}]))
        text = HEAD + "paths: {$ref: ./parts/paths.yaml}"
        assert self.taken(text, "GET /a") == [(["ListAll"], {})]

    def test_bad_documents_name_the_cause(self):
        aliases = "a0: &a0 [x]\n" + "".join(
            f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(6)
        )
        for operation, words in (
            ("{$ref: 'https://a.test/b'}", "is a URL"),
            ("{$ref: '//a.test/b'}", "is a URL"),
            ("{$ref: .}", "is no file"),
            ("{$ref: '#/gone'}", "paths./a.get refers to #/gone, which is not there"),
            ("{$ref: 'api.yaml#/paths/~1a/get'}", "leads back to itself"),
            ("{operationId: *a6}", "operationId must be text"),
            ("{$ref: *a6}", "must be text"),
            ("{servers: [{url: *a6}]}", "url must be text"),
            ("[" * 5000, "nested too deeply"),
        ):
            with self.assertRaisesRegex(InputError, words):
                self.taken(f"{HEAD}{aliases}paths:\n  /a:\n    get: {operation}")

    def test_yaml_has_the_values_that_pyyaml_gives(self):
        for text in (
            "",
            "a: [1, {b: ~, c: []}, {}]\nd: !!binary 2024-01-01\na: again\ne:\nf: |\n  x\n",
            "a: &a {b: &b [&c x]}\nc: {<<: [*a], *c : *b}",
            "- " * 200 + "x",
        ):
            assert Documents(Source("a", text)).root == yaml.load(text, yaml.BaseLoader)
        root = Documents(Source("a", "a: &a [x]\nb: *a")).root
        assert root["a"] is root["b"]

    def test_bad_yaml_names_the_place(self):
        for text, words in (
            ("a: *gone", "2:4: .* undefined alias"),
            ("a: &a [*a]", "2:4: .* recursive"),
            ("a: &a [&a x]", "2:8: .* second occurrence"),
            ("[a]: b", "2:1: .* unhashable key"),
            ("---\na: b", "2:1: .* another document"),
            ("a: " + "[" * 5000 + "]" * 5000, "nested too deeply"),
        ):
            with self.assertRaisesRegex(InputError, words):
                self.taken(HEAD + text)

    def test_variables_that_span_segments(self):
        paths = {
            "/v1/{+name}": "any",
            "/v1/{+name}:cancel": "cancel",
            "/v1/{+parent}/jobs": "jobs",
            "/v1/{name=projects/*/topics/*}": "topic",
            "/v1/{name=projects/*/files/**}": "file",
            "/{proxy+}": "proxy",
        }
        text = json.dumps(
            {"openapi": "3", "paths": {p: {"get": {"operationId": o}} for p, o in paths.items()}}
        )
        for path, label, values in (
            ("/v1/a/b", "Any", {"name": b"a/b"}),
            ("/v1/a/b:cancel", "Cancel", {"name": b"a/b"}),
            ("/v1/a/b/jobs", "Jobs", {"parent": b"a/b"}),
            ("/v1/projects/p/topics/t", "Topic", {"name": b"projects/p/topics/t"}),
            ("/v1/projects/p/topics/t/u", "Any", {"name": b"projects/p/topics/t/u"}),
            ("/v1/projects/p/files/a/%FF", "File", {"name": b"projects/p/files/a/\xff"}),
            ("/x/y", "Proxy", {"proxy": b"x/y"}),
        ):
            assert self.taken(text, f"GET {path}") == [([label], values)]

    def test_every_value_of_a_server_variable(self):
        text = HEAD + (
            "servers:\n- url: https://{r}.test/{v}\n  variables:\n"
            "    r: {default: a, enum: [a, b]}\n    v: {default: v1, enum: [v1, v2]}\n"
            "paths: {/a: {get: {}}}"
        )
        taken = self.taken(text, "GET /v1/a", "GET /v2/a", "GET /v3/a")
        assert [labels for labels, _ in taken] == [["GetA"], ["GetA"], []]

    def test_a_document_of_more_than_16_mb(self):
        text = json.dumps({"openapi": "3", "paths": {"/a": {"get": {}}}, "x": "x" * 17_000_000})
        assert self.taken(text, "GET /a") == [(["GetA"], {})]
