"""An OpenAPI document, in JSON or YAML, as a route table."""

import json
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

from pstwisted.errors import InputError, printable
from pstwisted.language.source import Place, Source, SpecError
from pstwisted.managers.http.routes import Route, Routes, Template, parse_segment
from pstwisted.managers.json.fields import camel

METHODS = ("Get", "Head", "Post", "Put", "Delete", "Patch", "Options", "Connect", "Trace")

_DOCUMENT = re.compile(r"""\A\s*\{|^\s*["']?(?:openapi|swagger|paths)["']?\s*:""", re.MULTILINE)
_BRACES = re.compile(r"\{([^{}]*)\}")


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
    document = _load(source)
    if not (isinstance(document, dict) and document.keys() & {"openapi", "swagger"}):
        raise InputError(f"{source.name}: this is no OpenAPI document, since it has no openapi key")
    try:
        routes = [*_routes(document)]
    except ValueError as error:
        raise InputError(f"{source.name}: {printable(str(error))}") from None
    if not routes:
        raise InputError(f"{source.name}: it has no operations under paths")

    def vagueness(route: Route) -> list[tuple[bool, int]]:
        return [
            (True, -sum(map(len, part.texts))) if isinstance(part, Template) else (False, 0)
            for part in route.pattern
        ]

    return Routes(sorted(routes, key=vagueness))


def _load(source: Source) -> Any:
    import yaml

    text = source.text.replace("\xa0", " ")
    try:
        if text.lstrip().startswith("{"):
            return json.loads(text, strict=False)
        # All scalars stay text, so that no date or tag in an example can stand in the way.
        return yaml.load(text, yaml.BaseLoader)
    except json.JSONDecodeError as error:
        raise SpecError(Place(source, error.pos), f"this is not JSON: {error.msg}") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        offset = mark.index if mark else getattr(error, "position", 0)
        problem = getattr(error, "problem", None) or getattr(error, "reason", "")
        raise SpecError(Place(source, offset), f"this is not YAML: {problem}") from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{source.name}: it is nested too deeply, or a number is too long"
        ) from None


def _mapping(value: Any, where: str) -> dict[str, Any]:
    if not isinstance(value or {}, dict):
        raise ValueError(f"{where} must be a mapping")
    own = dict(value or {})
    merged = own.pop("<<", [])  # YAML's merge key.
    for other in merged if isinstance(merged, list) else [merged]:
        own = other | own if isinstance(other, dict) else own
    return own


def _routes(document: dict[str, Any]) -> Iterator[Route]:
    taken: set[str] = set()
    for path, given in _mapping(document.get("paths"), "paths").items():
        if path.startswith("x-"):
            continue
        item = _resolved(document, _mapping(given, f"paths.{path}"), path)
        for method in (name.lower() for name in (*METHODS, "Query") if name.lower() in item):
            operation = _mapping(item[method], f"paths.{path}.{method}")
            named = camel(str(operation.get("operationId") or ""))
            label = unused_label(named or route_label(method, path), taken)
            servers = operation.get("servers") or item.get("servers") or document.get("servers")
            for base in _bases(servers) or [str(document.get("basePath") or "")]:
                whole = _BRACES.sub(_variable, f"{base}/{re.split('[?#]', path)[0]}")
                pattern = tuple(parse_segment(part) for part in whole.split("/") if part)
                yield Route(method.upper().encode(), pattern, False, label, is_final=True)


def _variable(braces: re.Match[str]) -> str:
    return "{" + re.sub(r"\W|^(?=\d)|^$", "_", braces[1]) + "}"


def _resolved(document: dict[str, Any], item: dict[str, Any], path: str) -> dict[str, Any]:
    seen = set()
    while (pointer := str(item.pop("$ref", ""))) and pointer not in seen:
        seen.add(pointer)
        if not pointer.startswith("#/"):
            raise ValueError(f"paths.{path} is in another file; bundle the document into one")
        target: Any = document
        for key in unquote(pointer[2:]).split("/"):
            target = _mapping(target, pointer).get(key.replace("~1", "/").replace("~0", "~"))
        if target is None:
            raise ValueError(f"paths.{path} refers to {pointer}, which is not there")
        item = _mapping(target, pointer) | item
    return item


def _bases(servers: Any) -> list[str]:
    """The paths under which the servers offer the API."""
    bases = []
    for given in servers if isinstance(servers, list) else ():
        server = _mapping(given, "a server")
        url = str(server.get("url") or "")
        for name, variable in _mapping(server.get("variables"), "a server's variables").items():
            url = url.replace(f"{{{name}}}", str(_mapping(variable, name).get("default", "")))
        bases.append(re.sub(r"^(?:[^/]*:)?//[^/]*|^\.(?=/|$)", "", url))
    return [*dict.fromkeys(bases)]
