"""Inferring a route table from the requests that were seen."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from urllib.parse import quote

from pstwisted.language.loader import no_spec
from pstwisted.language.secrets import REDACTED
from pstwisted.language.sorts import to_wire
from pstwisted.language.source import Source
from pstwisted.managers.http.openapi import route_label, unused_label
from pstwisted.managers.http.routes import (
    Route,
    parse_routes,
    take_routes,
    taken_by_lenient_servers,
)
from pstwisted.managers.http.target import Target

_HIDDEN = REDACTED.encode()
#: A number or a date, a hash or a UUID, a long token with digits in it, a code, or a mail address.
_ID = re.compile(
    rb"(-?\d[\d:T.-]*?Z?|(?=\D*\d)[\da-fA-F-]{8,}|(?=(?:\D*\d){3})[\w=-]{12,}|[A-Za-z]{1,5}[_-]\d{3,}"
    rb"|.+@.+|[^;#\\/]*?%s[^;#\\/]*?)(\.[a-z]{2,4})??" % re.escape(_HIDDEN)
)
_ASSET = re.compile(rb".*\.(?:m?js|css|map|png|jpe?g|gif|svg|ico|webp|avif|woff2?|ttf|otf)", re.I)
#: So many names at one place are values, if most were seen seldom. At the top, it takes more.
_MANY, _MANY_AT_THE_TOP, _SELDOM = 10, 50, 2
#: So many are values, however often each was seen.
_TOO_MANY = 200
_DEEPEST = 20

_Paths = Counter[tuple[str, tuple[bytes, ...]]]


def infer_routes(requests: Mapping[str, int]) -> list[str]:
    """The lines of a route table, from how often each method and path was seen."""
    paths: _Paths = Counter()
    targets = {}
    for request, times in requests.items():
        method, _, path = request.partition(" ")
        if path.startswith("/") and re.fullmatch("[A-Z-]+", method):
            targets[request] = target = Target(to_wire(path))
            if len(segments := target.readings()[0]) <= _DEEPEST:
                paths[method, tuple(segments)] += times
    taken: set[str] = set()
    lines = {
        label: f"{method} {path} {label}"
        for method, path in _patterns(paths, [])
        for label in [unused_label(route_label(method, path.replace("*", "files")), taken)]
    }
    # Where servers differ over the route that a path takes, the monitor would refuse that path.
    routes, spec = parse_routes(Source("<routes>", "\n".join(lines.values()))), no_spec()
    for request, target in targets.items():
        verb, readings = to_wire(request.partition(" ")[0]), target.readings()
        labels, _, dispute = take_routes(routes, verb, target, spec)
        doubtful = set(labels if dispute else ())
        # Under ``allow others``, HEAD takes GET's routes, and lenient servers count too.
        for each in (verb, b"GET") if verb == b"HEAD" else (verb,):
            possible = taken_by_lenient_servers(routes, each, readings, None)
            if len(readings) > 1:
                possible |= {r.label for r in routes for p in readings if _might_take(r, each, p)}
            certain = set.intersection(*({*routes.matching(each, path)} for path in readings))
            doubtful |= possible - certain
        for label in doubtful:
            lines.pop(label, None)
    return [*lines.values()]


def _might_take(route: Route, method: bytes, path: list[bytes]) -> bool:
    """Whether the path takes the route, for some text in the place of what is redacted."""

    def fits(index: int) -> bool:
        wanted, (known, hidden, _) = route.pattern[index], path[index].partition(_HIDDEN)
        if isinstance(wanted, bytes):
            return wanted.startswith(known) if hidden else wanted == known
        return bool(hidden or wanted.match(known))

    return route.may_match(method, len(path)) and all(map(fits, range(len(route.pattern))))


def _patterns(paths: _Paths, above: list[str]) -> Iterator[tuple[str, str]]:
    """Methods and patterns. Fixed text comes before a variable, so that it wins."""
    here = "/" + "/".join(above)
    yield from sorted((method, here) for method, rest in paths if not rest)
    seen: Counter[bytes] = Counter()
    for (_, rest), times in paths.items():
        if rest:
            seen[rest[0]] += times
    if above and seen and all(m == "GET" and _ASSET.fullmatch(r[-1]) for m, r in paths if r):
        yield "GET", f"{here}/*"
        return
    words = {name: times for name, times in seen.items() if not _ID.fullmatch(name)}
    seldom = {name for name, times in words.items() if times <= _SELDOM}
    is_varied = len(seldom) >= max(_MANY if above else _MANY_AT_THE_TOP, len(words) / 2)
    # Among values, a word that is far commoner than they are is still a route: /users/me.
    most = (
        20 * sorted(words.values())[len(words) // 2]
        if is_varied or (above and len(words) > _TOO_MANY)
        else 0
    )
    number = sum("{" in part for part in above) + 1
    variable = f"{{id{number if number > 1 else ''}}}"
    below: defaultdict[str, _Paths] = defaultdict(Counter)
    for (method, rest), times in paths.items():
        if not rest:
            continue
        if found := _ID.fullmatch(rest[0]):
            part = variable + (found[2] or b"").decode()
        else:
            part = variable if words[rest[0]] <= most else quote(rest[0], safe="$&+,=:@")
        below[part][method, rest[1:]] += times
    for part in sorted(below, key=lambda part: (part.startswith("{"), part == variable, part)):
        yield from _patterns(below[part], [*above, part])
