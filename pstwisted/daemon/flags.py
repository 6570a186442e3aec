"""What the plugin and the commands share: their flags, and how they fail."""

import math
import re
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn, cast

from pstwisted.errors import InputError, did_you_mean
from pstwisted.language.automaton import Spec
from pstwisted.language.compiler import MAX_NESTING
from pstwisted.language.directives import KEYS, OTHER_PARTY, OVER, SCOPES, Party
from pstwisted.language.loader import MAX_SPEC_SIZE, find_spec, no_spec, read_spec_file
from pstwisted.managers.base import ConnectionManager
from pstwisted.managers.http.manager import HTTPManager
from pstwisted.managers.json.lines import JSONLinesManager
from pstwisted.managers.registry import (
    PROTOCOLS,
    ManagerClass,
    choose_managers,
    infer_role,
    named_protocol,
    protocol_manager,
)
from pstwisted.monitor.limits import Limits
from pstwisted.monitor.policy import Judging
from pstwisted.stats.method import Tuning
from pstwisted.stats.registry import METHODS
from pstwisted.usercode import is_reference, load_class

UNUSABLE = 2

_UNITS = {"": 1, "K": 1024, "M": 1024**2, "G": 1024**3}


@contextmanager
def clean_errors() -> Iterator[None]:
    """Turn unusable input into its message and an exit status."""
    try:
        yield
    except InputError as error:
        print(error, file=sys.stderr)
        raise SystemExit(UNUSABLE) from None


class Parser(ArgumentParser):
    """Fails with one line. Abbreviations are off, so that a new flag never breaks an old use."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        settings, rest = super().parse_known_args(args, namespace)
        if rest:
            flags = [flag for action in self._actions for flag in action.option_strings]
            word = rest[0].partition("=")[0]
            if word.startswith("-"):
                self.error(f"unknown flag {word}{did_you_mean(word, flags)}")
            self.error(f"unexpected argument {word}")
        return settings, rest

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{self.prog}: {message.removeprefix('argument ')} (see --help)")


def number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)) and value >= 0:
            return value
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text} is not a number of 0 or more, with a decimal point if any")


def count(text: str) -> int:
    if not re.fullmatch("[0-9]{1,18}", text) or not int(text):
        raise ArgumentTypeError(f"{text} is not a whole number above 0")
    return int(text)


def port(text: str) -> int:
    if not re.fullmatch("[0-9]{1,5}", text) or not 0 < int(text) < 65536:
        raise ArgumentTypeError(f"{text} is not a port, from 1 to 65535")
    return int(text)


def size(text: str) -> int:
    match = re.fullmatch("([0-9]{1,18})([KMG]?)(?:I?B)?", text.upper())
    if match is None or not int(match[1]):
        raise ArgumentTypeError(f"{text} is not a size such as 4096, 64K or 32M")
    return int(match[1]) * _UNITS[match[2]]


def add_spec_limits(parser: Any) -> None:
    add = parser.add_argument
    add("--max-spec-size", type=size, default=MAX_SPEC_SIZE, metavar="SIZE", help="(default 4M)")
    add("--max-nesting", type=count, default=MAX_NESTING, metavar="N", help="of a spec's brackets")


def read_spec(name: str, settings: Namespace, path: Path | None = None) -> Spec:
    """``path`` is where the spec was found before."""
    return read_spec_file(
        path or find_spec(name), name, settings.max_spec_size, settings.max_nesting
    )


def spec_or_none(settings: Namespace) -> Spec:
    """With no spec, messages are only recorded."""
    return read_spec(settings.spec, settings) if settings.spec else no_spec()


def add_size_limits(group: Any, line: str = "a line (64K or more, by protocol)") -> None:
    add = group.add_argument
    add("--max-line", type=size, metavar="SIZE", help=line)
    add("--max-message", type=size, metavar="SIZE", help="a reply or head of many lines (256K)")
    add("--max-body", type=size, metavar="SIZE", help="a body that must be held whole (32M)")
    add("--max-early", type=size, metavar="SIZE", help="bytes sent out of turn (1M)")
    add("--max-pending", type=count, metavar="N", help="requests awaiting answers (10000)")
    add("--max-conversations", type=count, metavar="N", help="that keys name (100000)")
    add("--conversation-timeout", type=number, metavar="SECONDS", help="their silence (1800)")
    add("--max-buffered", type=size, metavar="SIZE", help="bytes held by a whole process (256M)")


def limits(settings: Namespace) -> Limits:
    given = {field.name: getattr(settings, field.name, None) for field in fields(Limits)}
    return Limits(**{name: value for name, value in given.items() if value is not None})


def add_output(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", default="-", metavar="FILE", help="(standard output)")


def protect_inputs(output: str | None, *inputs: str | None) -> None:
    for path in inputs:
        both = path and output and Path(path).is_file() and Path(output).is_file()
        if both and Path(str(path)).samefile(str(output)):
            raise InputError(f"{output} is read by this command; write to another file")


def add_judging(parser: ArgumentParser) -> Any:
    group = parser.add_argument_group("judging (each overrides the spec's directive)")
    add = group.add_argument
    add("--role", choices=OTHER_PARTY, help="the party that the spec describes")
    add("--method", metavar="NAME", help=f"{', '.join(METHODS)}, or your own class")
    add("--scope", help=f"whose visits are counted together: {', '.join(SCOPES)}")
    add("--conversation", metavar="KEY", help=f"what makes one: {', '.join(KEYS)}")
    add("--over", choices=OVER, help="carry jsonrpc or jsonl in HTTP and WebSocket")
    add("--confidence", type=number, metavar="P", help=f"(default {Tuning.confidence})")
    add("--z", type=number, metavar="Z", help="the normal quantile, instead of --confidence")
    add("--indifference", type=number, metavar="D", help="sprt: the departure that must be seen")
    add("--miss-rate", type=number, metavar="P", help="sprt: how often it may be missed")
    add("--run-length", type=number, metavar="N", help="drift: visits between false alarms")
    add("--helpers", metavar="MODULE", help="the functions that assertions call")
    return group


def add_max_violations(add: Callable[..., object]) -> None:
    words = "in one conversation, of which only the last ends its checking (default 1)"
    add("--max-violations", type=count, default=1, metavar="N", help=words)


def judging(settings: Namespace) -> Judging:
    given = {name: getattr(settings, name, None) for name in Judging.__annotations__}
    return cast(Judging, {name: value for name, value in given.items() if value is not None})


def add_protocol(parser: ArgumentParser) -> Any:
    group = parser.add_argument_group("wire format")
    add = group.add_argument
    add("--protocol", metavar="NAME", help=f"{', '.join(PROTOCOLS)}, or your own class")
    add(
        "--routes",
        metavar="FILE",
        help="http: a route table or an OpenAPI document, which gives requests their labels",
    )
    add("--label-field", metavar="NAME", help="jsonl: the field that holds the label (type)")
    return group


def add_managers(group: Any) -> None:
    add = group.add_argument
    add("--client-manager", metavar="CLASS", help="package.module:Name or file.py[:Name]")
    add("--server-manager", metavar="CLASS", help="the same, facing the server")


def managers(settings: Namespace, spec: Spec) -> tuple[ManagerClass, ManagerClass]:
    """Those that face the client and the server."""
    named = [
        load_class(name, ConnectionManager) if name else None
        for name in (settings.client_manager, settings.server_manager)
    ]
    return choose_managers(spec, protocol(settings, spec), *named)


def protocol(settings: Namespace, spec: Spec) -> ManagerClass | None:
    """The manager that the wire format flags give, if they say anything."""
    name = settings.protocol
    if not (name or settings.routes or settings.label_field):
        return None
    if name and is_reference(name):
        manager = load_class(name, ConnectionManager)
    else:
        manager = named_protocol(
            spec, name or (None if spec.directives.protocol else _implied(settings))
        )
    if settings.routes:
        if not issubclass(manager, HTTPManager):
            raise InputError("--routes is for HTTP; add --protocol http")
        manager = manager.with_routes(Path(settings.routes))
    if settings.label_field:
        if not issubclass(manager, JSONLinesManager):
            raise InputError("--label-field is for JSON lines; add --protocol jsonl")
        manager = manager.with_label_field(settings.label_field)
    return manager


def _implied(settings: Namespace) -> str:
    return "http" if settings.routes else "jsonl"


def role(settings: Namespace, spec: Spec) -> Party:
    """The party that the spec describes, for a command that has no trace to ask."""
    manager = protocol_manager(spec, protocol(settings, spec))
    return settings.role or infer_role(spec, manager) or "client"
