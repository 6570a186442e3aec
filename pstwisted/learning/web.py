"""What sets a draft of HTTP apart: short labels, and assets that are left out."""

import re
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence

from pstwisted.learning.definitions import LONGEST_NAME
from pstwisted.managers.http.openapi import unused_label
from pstwisted.traffic.trace import Record

_ASSET = re.compile(
    r"(?:GET|HEAD) [^?]*\.(?:m?js|css|map|png|jpe?g|gif|svg|ico|webp|avif|woff2?|ttf|otf|eot)", re.I
)
#: A route that fewer conversations took says nothing about order.
_FEW = 3
#: Routes are open-ended if, of enough conversations, this share has one that no other has.
_NOVEL, _ENOUGH = 0.05, 20


def with_short_labels(table: Sequence[str]) -> list[str]:
    """A long label keeps its first word, which is the method, and its last ones."""
    routes = [line.rpartition(" ") for line in table]
    taken = {label for _, _, label in routes if len(label) <= LONGEST_NAME}
    lines = []
    for route, _, label in routes:
        if len(label) > LONGEST_NAME:
            method, *words = re.findall(".[^A-Z]*", label)
            while len(words) > 1 and len(method + "".join(words)) > LONGEST_NAME:
                del words[0]
            label = unused_label((method + "".join(words))[:LONGEST_NAME], taken)
        lines.append(f"{route} {label}")
    return lines


def is_asset(request: str) -> bool:
    return bool(_ASSET.fullmatch(request))


def left_out(
    requests: Sequence[Record], offered: Mapping[str, set[str]], foreign: Container[int]
) -> set[str]:
    """The labels to leave to ``allow others``: assets, other hosts, and a site's rare routes.

    ``foreign`` has the lines of the requests to other hosts.
    """
    users: defaultdict[str, set[str]] = defaultdict(set)
    pages = set()
    for record in requests:
        users[record.label].add(record.session)
        if not (record.line in foreign or is_asset(record.fields.get("request", ""))):
            pages.add(record.label)
    labels, count = users.keys() - pages, len({record.session for record in requests})
    novel = {min(sessions) for sessions in users.values() if len(sessions) == 1}
    if count >= _ENOUGH and len(novel) > _NOVEL * count:
        rare = {label for label, sessions in users.items() if len(sessions) < _FEW}
        labels |= rare if pages - rare else set()
    # A request is an other only if the spec names none of its labels.
    while named := {x for x in labels if any(y in users and y not in labels for y in offered[x])}:
        labels -= named
    return labels if len(labels) < len(users) else set()


def without(records: list[Record], labels: Container[str]) -> list[Record]:
    """Leave out the requests with those labels, and their answers."""
    kept, is_kept = [], True
    for record in records:
        if record.party == "client":
            is_kept = record.label not in labels
        if is_kept:
            kept.append(record)
    return kept
