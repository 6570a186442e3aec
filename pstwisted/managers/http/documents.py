"""The files of an OpenAPI document, in JSON or YAML, and the references between them."""

import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from pstwisted.errors import InputError
from pstwisted.language.source import Place, Source, SpecError
from pstwisted.textfiles import read_text, with_plain_spaces

#: Characters in one file of routes.
LONGEST_DOCUMENT = 128 * 1024 * 1024
#: Levels of nesting in YAML. The time that libyaml takes grows with their square.
_DEEPEST = 500
_URL = re.compile(r"[A-Za-z][\w+.-]+:|[/\\]{2}")


class Documents:
    """A fault in their structure is a ValueError."""

    def __init__(self, source: Source) -> None:
        self.root = _load(source)
        self._files = {os.path.normpath(source.name): self.root}

    def resolved(self, value: Any, file: str, where: str) -> dict[str, tuple[Any, str]]:
        """A mapping with its ``$ref`` followed. Each value comes with the file that it is in."""
        found: dict[str, tuple[Any, str]] = {}
        seen = set()
        while True:
            own = mapping(value, where)
            reference = scalar(own.pop("$ref", ""), f"{where}.$ref")
            found = {key: (each, file) for key, each in own.items()} | found
            if not reference:
                return found
            name, _, pointer = reference.partition("#")
            fault = f"{where} refers to {reference[:200]}, which"
            if _URL.match(name):
                raise ValueError(f"{fault} is a URL; save it, and refer to the file")
            file = os.path.join(os.path.dirname(file), unquote(name)) if name else file
            file = os.path.normpath(file)
            if (file, pointer) in seen:
                raise ValueError(f"{fault} leads back to itself")
            seen.add((file, pointer))
            if file not in self._files:
                if not os.path.isfile(file):
                    raise ValueError(f"{fault} is not there: {file[:200]} is no file")
                text = read_text(os.path.abspath(file), LONGEST_DOCUMENT)
                self._files[file] = _load(Source(file, *text))
            if (value := _pointed_at(self._files[file], pointer)) is None:
                raise ValueError(f"{fault} is not there")


def _pointed_at(value: Any, pointer: str) -> Any:
    for key in unquote(pointer).removeprefix("/").split("/") if pointer.strip("/") else ():
        if isinstance(value, list):
            value = value[int(key)] if key.isdecimal() and int(key) < len(value) else None
        else:
            value = mapping(value, pointer).get(key.replace("~1", "/").replace("~0", "~"))
    return value


def scalar(value: Any, where: str) -> str:
    """Aliases can make a small list enormous when it is written out, so none ever is."""
    if isinstance(value, list | dict):
        raise ValueError(f"{where} must be text")
    return "" if value is None else str(value)


def mapping(value: Any, where: str) -> dict[str, Any]:
    if not isinstance(value or {}, dict):
        raise ValueError(f"{where} must be a mapping")
    own = dict(value or {})
    merged = own.pop("<<", [])  # YAML's merge key.
    for other in merged if isinstance(merged, list) else [merged]:
        own = other | own if isinstance(other, dict) else own
    return own


def _yaml(text: str) -> Any:
    """All scalars stay text, so that no date or tag in an example can stand in the way."""
    import yaml

    if yaml.__with_libyaml__:
        with suppress(yaml.YAMLError):  # The parser in Python takes more, and says more.
            return _built(yaml.CBaseLoader(text).get_event)
    return yaml.load(text, yaml.BaseLoader)


def _built(next_event: Callable[[], Any]) -> Any:
    """The value that libyaml's events describe. An alias shares its anchor's value.

    PyYAML's own way makes a node of each value first, and in C it overflows on deep nesting.
    """
    import yaml

    items: list[Any] = []
    #: For each open collection: the items before it in its parent, and its anchor.
    outer: list[tuple[list[Any], str | None]] = []
    anchors: dict[str | None, Any] = {}
    while (kind := type(event := next_event())) is not yaml.StreamEndEvent:
        if kind is yaml.ScalarEvent:
            value, anchor = event.value, event.anchor
        elif kind is yaml.MappingStartEvent or kind is yaml.SequenceStartEvent:
            outer.append((items, event.anchor))
            items = []
            if len(outer) > _DEEPEST:
                raise RecursionError
            continue
        elif kind is yaml.MappingEndEvent:
            try:
                value = dict(zip(items[::2], items[1::2], strict=True))
            except TypeError:
                raise yaml.YAMLError("a key is a collection") from None
            items, anchor = outer.pop()
        elif kind is yaml.SequenceEndEvent:
            value = items
            items, anchor = outer.pop()
        elif kind is yaml.AliasEvent:
            if event.anchor not in anchors:
                raise yaml.YAMLError("an alias comes before the end of its anchor's value")
            value, anchor = anchors[event.anchor], None
        else:
            continue
        if anchor:
            if anchor in anchors:
                raise yaml.YAMLError("two anchors have one name")
            anchors[anchor] = value
        items.append(value)
    if len(items) > 1:
        raise yaml.YAMLError("there are several documents")
    return items[0] if items else None


def _load(source: Source) -> Any:
    import yaml

    text = source.text
    try:
        if text.lstrip().startswith("{"):
            return json.loads(with_plain_spaces(text) if "\xa0" in text else text, strict=False)
        return _yaml(text.replace("\xa0", " "))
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
