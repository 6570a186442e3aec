"""A Python module of typed channels for a spec, so that a type checker checks a party's code."""

import ast
import builtins
import json
import keyword
import re
from collections.abc import Iterable
from unicodedata import normalize

from pstwisted.errors import InputError, printable
from pstwisted.language.automaton import Branch, Spec, State
from pstwisted.language.directives import OTHER_PARTY, Party
from pstwisted.language.sorts import Sort
from pstwisted.managers.channels import require_turns

_TYPES = {
    Sort.INT: "int",
    Sort.STRING: "str",
    Sort.BOOLEAN: "bool",
    Sort.DOUBLE: "float",
    Sort.BYTES: "bytes",
}
_OURS = "annotations dataclasses typing pstwisted defer abc Unpack SPEC Next client server monitor"
_HEAD = '''"""Typed channels for {name}, from ``pstmonitor generate``.

A party is a function of its first channel. ``send`` gives the next channel. ``receive`` gives a
``Got`` message, whose ``next`` is the next channel. Each channel is used once.
"""

from __future__ import annotations

import dataclasses
import typing
from collections import abc

from twisted.internet import defer

import pstwisted

if typing.TYPE_CHECKING:
    from typing_extensions import Unpack
{preamble}
SPEC = pstwisted.parse_spec(
    """\\
{text}""",
    {literal},
)

Next = typing.TypeVar("Next", covariant=True)'''
_PARTY = '''def {party}(function: abc.Callable[[{first}], object]) -> pstwisted.InProcess:
    """The function as a {party} in process, for {use}."""
    return pstwisted.InProcess(lambda channel: function({first}(channel)))'''
_MONITOR = '''def monitor(
    upstream: pstwisted.Upstream, **options: Unpack[pstwisted.MonitorOptions]
) -> pstwisted.MonitorFactory:
    """A factory that checks conversations with the upstream against the spec."""
    options["role"] = "{role}"
    return pstwisted.MonitorFactory(SPEC, upstream, **options)'''


class _Names:
    """Hands out identifiers that are no keywords, and hide nothing that is in use."""

    def __init__(self, taken: Iterable[str]) -> None:
        self.taken = {*keyword.kwlist, *taken}

    def new(self, wanted: str) -> str:
        # Python reads identifiers in this form, and allows fewer characters than a spec does.
        wanted = "".join(c for c in normalize("NFKC", wanted) if f"_{c}".isidentifier())
        wanted = re.sub("^__+", "_", wanted if wanted.isidentifier() else f"_{wanted}")
        name, number = wanted + "_" * (wanted in self.taken), 1
        while name in self.taken:
            number += 1
            name = f"{wanted}_{number}"
        self.taken.add(name)
        return name


def _bound_names(preamble: str, path: str) -> set[str]:
    try:
        tree = ast.parse(preamble)
    except (SyntaxError, ValueError) as error:
        line = getattr(error, "lineno", None) or 1
        raise InputError(f"{path}:{line}: a preamble is Python: {error.args[0]}") from None
    names = set()
    waiting: list[ast.AST] = [tree]
    for node in waiting:
        if isinstance(node, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
            names.add(node.name)
        elif isinstance(node, ast.alias):
            names.add((node.asname or node.name).partition(".")[0])
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        else:
            waiting += ast.iter_child_nodes(node)
    return names


def _escaped(text: str) -> str:
    """For use between triple quotes."""
    text = re.sub(r'\\|"(?="|\Z)', r"\\\g<0>", text)
    return "\n".join(map(printable, text.split("\n")))


class _Module:
    def __init__(self, spec: Spec, role: Party, defined: set[str]) -> None:
        self.spec, self.role, self.defined = spec, role, defined
        self.names = _Names({*_OURS.split(), *_TYPES.values(), "object", "message", *defined})
        #: By a message's signature: its class, and the class of it as received.
        self.messages: dict[str, tuple[str, str]] = {}
        self.blocks: list[str] = []
        firsts: dict[str, Branch] = {}
        for branch in spec.branches:
            firsts.setdefault(str(branch), branch)
        repeats: dict[str, int] = {}
        classes = {}
        for signature, branch in firsts.items():
            repeats[branch.label] = number = repeats.get(branch.label, 0) + 1
            wanted = branch.label if number == 1 else f"{branch.label}_{number}"
            classes[signature] = self.names.new(wanted + "_" * hasattr(builtins, wanted))
        for signature, name in classes.items():
            self.messages[signature] = (name, self.names.new(f"Got{name}"))
        self.channels = {
            (party, state): self.names.new(party.title() + _camel(state))
            for party in OTHER_PARTY
            for state in (*spec.states, spec.end)
        }
        self.blocks += map(self.message, firsts.values())
        self.blocks += [self.channel(party, state) for party, state in self.channels]

    def message(self, branch: Branch) -> str:
        name, received = self.messages[str(branch)]
        fields = _Names({"next", "self", "typing", "Next", *_TYPES.values(), *self.defined})
        lines = [
            "@dataclasses.dataclass(frozen=True)",
            f"class {name}:",
            f'    """{_escaped(str(branch))}"""',
        ]
        lines += [""] if branch.params else []
        for param in branch.params:
            opaque = param.sort_name if param.sort_name in self.defined else "typing.Any"
            kind = _TYPES.get(param.sort, opaque) + " | None" * param.optional
            lines.append(f"    {fields.new(param.name)}: {kind}")
        lines += ["", "", lines[0], f"class {received}({name}, typing.Generic[Next]):"]
        return "\n".join([*lines, "    next: Next"])

    def channel(self, party: Party, state: State) -> str:
        lines = [f"class {self.channels[party, state]}(pstwisted.TypedChannel):"]
        if not state.branches:
            return f'{lines[0]}\n    """The conversation is over."""'
        sending = state.sender(self.role) == party
        rows = [
            (b.label, self.messages[str(b)][not sending], self.channels[party, b.next])
            for b in state.branches
        ]
        verb = "sends" if sending else "waits"
        verb += ", or leaves," if sending and state.leaving else ""
        where = f"{_escaped(state.name)} (line {state.place.line})"
        lines += [f'    """The {party} {verb} at {where}."""', ""]
        if not sending:
            union = "\n        | ".join(f"{kind}[{after}]" for _, kind, after in rows)
            lines.append(f"    def receive(self) -> defer.Deferred[\n        {union}\n    ]:")
            lines.append("        return self._receive({")
        else:
            signatures = [
                f"    def send(self, message: {kind}) -> {after}:" for _, kind, after in rows
            ]
            if len(rows) > 1:
                for signature in signatures:
                    lines += ["    @typing.overload", f"{signature} ..."]
                signatures = ["    def send(self, message: object) -> object:"]
            result = "" if len(rows) > 1 else f": {rows[0][2]}"
            lines += [*signatures, f"        following{result} = self._send(message, {{"]
        lines += [
            f"            {json.dumps(label, ensure_ascii=False)}: ({kind}, {after}),"
            for label, kind, after in rows
        ]
        return "\n".join([*lines, "        })", *(["        return following"] if sending else [])])


def _camel(state: State) -> str:
    return "".join(part[:1].upper() + part[1:] for part in re.split(r"[.#_]", state.name))


def generate(spec: Spec, role: Party, preamble: str = "", preamble_path: str = "") -> str:
    """The module's text. An opaque sort is the type of that name in the preamble, else ``Any``."""
    require_turns(spec, "generated channels")
    module = _Module(spec, role, _bound_names(preamble, preamble_path) | {"following"})
    preamble = re.sub(r"(?m)^from __future__ import .*\n?", "", preamble).strip()
    head = _HEAD.format(
        name=_escaped(spec.name),
        literal=f'"{_escaped(spec.name).replace(chr(34), "")}"',
        preamble=f"\n{preamble}\n" if preamble else "",
        text=_escaped(spec.source.text),
    )
    uses = {"client": "``MonitorFactory.converse``", "server": "`monitor`"}
    parties = [
        _PARTY.format(party=party, first=module.channels[party, spec.entry], use=uses[party])
        for party in OTHER_PARTY
    ]
    return "\n\n\n".join([head, *module.blocks, *parties, _MONITOR.format(role=role)]) + "\n"
