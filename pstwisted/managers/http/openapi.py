"""An OpenAPI document, in JSON or YAML, as a route table."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from pstwisted.errors import InputError, printable
from pstwisted.language.source import Source
from pstwisted.managers.http.documents import Documents, mapping, scalar
from pstwisted.managers.http.routes import Route, Routes, Template, parse_segment
from pstwisted.managers.json.fields import camel

METHODS = ("Get", "Head", "Post", "Put", "Delete", "Patch", "Options", "Connect", "Trace")

_DOCUMENT = re.compile(r"""\A\s*\{|^\s*["']?(?:openapi|swagger|paths)["']?\s*:""", re.MULTILINE)
_BRACES = re.compile(r"\{([^{}]*)\}")
_ORIGIN = re.compile(r"^(?:[^/]*:)?//[^/]*|^\.(?=/|$)")
_MOST_BASES, _MOST_ROUTES = 1000, 200_000


def is_openapi(text: str) -> bool:
    return _DOCUMENT.search(text) is not None


def route_label(method: str, path: str) -> str:
    """A label for a route that has none: ``GET /items/{id}`` is ``GetItemsById``."""
    words = (camel(_BRACES.sub(r"-by-\1-", segment)) for segment in path.split("/"))
    return camel(method.lower()) + ("".join(words) or "Root")


def unused_label(label: str, taken: set[str]) -> str:
    """The label, changed if HTTP or another route has it. It is added to ``taken``."""
    if label in (*METHODS, "Other") or re.fullmatch(r"M[1-9]\w\w|\d.*", label):
        label = f"Op{label}"
    free, number = label, 1
    while free in taken:
        number += 1
        free = f"{label}{number}"
    taken.add(free)
    return free


def parse_openapi(source: Source) -> Routes:
    """As in OpenAPI, a request takes one route, and fixed text wins over a variable."""
    documents = Documents(source)
    if not (isinstance(documents.root, dict) and documents.root.keys() & {"openapi", "swagger"}):
        raise InputError(f"{source.name}: this is no OpenAPI document, since it has no openapi key")
    try:
        routes = [*islice(_routes(documents, source.name), _MOST_ROUTES + 1)]
    except ValueError as error:
        raise InputError(f"{source.name}: {printable(str(error))}") from None
    if not routes:
        raise InputError(f"{source.name}: it has no operations under paths")
    if len(routes) > _MOST_ROUTES:
        raise InputError(f"{source.name}: it gives more than {_MOST_ROUTES:,} routes")
    return Routes(sorted(routes, key=_vagueness))


def _vagueness(route: Route) -> list[tuple[int, int]]:
    """By segment: fixed text, then one variable segment, then many, then the end of the path."""
    ranks, forms = [], dict(route.spans)
    for part in route.pattern:
        if isinstance(part, Template):
            spelt = part.fill({name: forms.get(name, b"*") for name in part.names})
            for each in spelt.split(b"/"):
                kind = 2 if forms and b"**" in each else int(b"*" in each)
                ranks.append((kind, -len(each.replace(b"*", b"")) if kind else 0))
        else:
            ranks.append((0, 0))
    return [*ranks, (3, 0)]


def _routes(documents: Documents, root: str) -> Iterator[Route]:
    document, taken = documents.root, set[str]()
    usual = _bases(document.get("servers")) or [scalar(document.get("basePath"), "basePath")]
    for path, given in documents.resolved(document.get("paths"), root, "paths").items():
        if path.startswith("x-"):
            continue
        item = documents.resolved(*given, f"paths.{path}")
        for method in (name.lower() for name in (*METHODS, "Query") if name.lower() in item):
            where = f"paths.{path}.{method}"
            operation = documents.resolved(*item[method], where)
            named = camel(scalar(_member(operation, "operationId"), f"{where}.operationId"))
            plain = _BRACES.sub(lambda braces: f"{{{braces[1].partition('=')[0]}}}", path)
            label = unused_label(named or route_label(method, plain), taken)
            for base in _bases(_member(operation, "servers") or _member(item, "servers")) or usual:
                yield _route(method, f"{base}/{path}", label)


def _member(resolved: dict[str, tuple[Any, str]], name: str) -> Any:
    return resolved[name][0] if name in resolved else None


def _route(method: str, path: str, label: str) -> Route:
    spans = []

    def variable(braces: re.Match[str]) -> str:
        """Google writes ``{name=a/*}`` and ``{+name}``, and Amazon ``{name+}``."""
        given, _, form = braces[1].partition("=")
        if given.startswith(("?", "&", "#")):
            return "?"
        bare = given.strip("+*")
        name = re.sub(r"\W|^(?=\d)|^$", "_", bare)
        if (form := form or ("*" if bare == given else "**")) != "*":
            spans.append((name, form.strip("/").encode(errors="replace")))
        return f"{{{name}}}"

    whole = re.split("[?#]", _BRACES.sub(variable, path))[0]
    pattern = tuple(parse_segment(part) for part in whole.split("/") if part)
    return Route(method.upper().encode(), pattern, False, label, is_final=True, spans=tuple(spans))


def _bases(servers: Any) -> list[str]:
    """The paths under which the servers offer the API."""
    bases = []
    for given in servers if isinstance(servers, list) else ():
        server = mapping(given, "a server")
        urls = [scalar(server.get("url"), "a server's url")]
        for name, variable in mapping(server.get("variables"), "a server's variables").items():
            mark, values = f"{{{name}}}", _values(mapping(variable, name), name)
            if not any(mark in _ORIGIN.sub("", url) for url in urls) and "/" not in "".join(values):
                values = values[:1]  # They differ only in the host.
            if len(urls) * len(values) > _MOST_BASES:
                raise ValueError(f"a server's variables give more than {_MOST_BASES:,} URLs")
            urls = [*dict.fromkeys(url.replace(mark, value) for url in urls for value in values)]
        bases += [_ORIGIN.sub("", url) for url in urls]
    return [*dict.fromkeys(bases)]


def _values(variable: dict[str, Any], name: str) -> list[str]:
    listed = variable.get("enum")
    values = [variable["default"]] if "default" in variable else []
    values += listed if isinstance(listed, list) else []
    return [*dict.fromkeys(scalar(each, f"a value of {name}") for each in values)] or [""]
