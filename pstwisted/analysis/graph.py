"""A spec's state machine as DOT or Mermaid."""

import re
from functools import partial

from pstwisted.language.automaton import Branch, Spec, State


def described(spec: Spec, branch: Branch) -> str:
    """The branch as a spec writes it, without what follows it."""
    assertion = f"[{' '.join(branch.assertion.text.split())}]" if branch.assertion else ""
    message = f"{spec.written(branch.label)}({', '.join(map(str, branch.params))})"
    sign = "!" if branch.state.sends else "?"
    action = "end" if branch is branch.state.leaving else sign + message
    return f"{action}{branch.probability or ''}{assertion}{''.join(map(str, branch.time_limits))}"


def general_rules(spec: Spec) -> list[str]:
    """What holds in every state, apart from the forbidden messages."""
    complete = ["it may stop only at an end"] * spec.directives.complete
    return complete + ["other messages pass unjudged"] * spec.directives.allows_others


def _rules(spec: Spec) -> list[str]:
    forbidden = [f"forbidden: {spec.written(label)}" for label in sorted(spec.forbidden)]
    return forbidden + general_rules(spec)


def _edges(spec: Spec) -> dict[tuple[State, State], list[Branch]]:
    """Branches between the same two states share an arrow."""
    edges: dict[tuple[State, State], list[Branch]] = {}
    for branch in (each for state in spec.states for each in state.choices):
        edges.setdefault((branch.state, branch.next), []).append(branch)
    return edges


def _ends(spec: Spec) -> bool:
    return not spec.states or any(target is spec.end for _, target in _edges(spec))


def to_dot(spec: Spec) -> str:
    def quoted(*lines: str) -> str:
        escaped = (re.sub(r'["\\]', r"\\\g<0>", line).replace("&", "&amp;") for line in lines)
        return '"' + "\\n".join(escaped) + '"'

    caption = partial(described, spec)
    lines = [
        f"digraph {quoted(spec.name)} {{",
        '  node [fontname="sans-serif"]; edge [fontname="sans-serif", fontsize=11];',
        f"  start [shape=point]; start -> s{spec.entry.id};",
    ]
    if rules := _rules(spec):
        lines.append(f"  rules [label={quoted(*rules)}, shape=note];")
    if spec.anytime:
        lines.append('  anytime [label="at any time", shape=plaintext];')
        lines += [f"  anytime -> s{state.id} [style=dashed];" for state in spec.anytime]
    for state in spec.states:
        shape = "box" if state.sends else "ellipse"
        lines.append(f"  s{state.id} [label={quoted(state.name)}, shape={shape}];")
    if _ends(spec):
        lines.append(f'  s{spec.end.id} [label="end", shape=doublecircle];')
    for (source, target), branches in _edges(spec).items():
        weight = ", penwidth=2" if any(branch.probability for branch in branches) else ""
        lines.append(
            f"  s{source.id} -> s{target.id} [label={quoted(*map(caption, branches))}{weight}];"
        )
    return "\n".join([*lines, "}\n"])


def to_mermaid(spec: Spec) -> str:
    def quoted(*lines: str) -> str:
        escaped = (re.sub('["#&<>|`\\\\]', lambda m: f"#{ord(m[0])};", line) for line in lines)
        return '"' + "<br>".join(escaped) + '"'

    caption = partial(described, spec)
    lines = ["flowchart TD", f'  start((" ")) --> s{spec.entry.id}']
    if rules := _rules(spec):
        lines.append(f"  rules[/{quoted(*rules)}/]")
    lines += [f'  anytime>"at any time"] -.-> s{state.id}' for state in spec.anytime]
    for state in spec.states:
        shape = "[{}]" if state.sends else "([{}])"
        lines.append(f"  s{state.id}{shape.format(quoted(state.name))}")
    if _ends(spec):
        lines.append(f'  s{spec.end.id}((("end")))')
    for (source, target), branches in _edges(spec).items():
        arrow = "==>" if any(branch.probability for branch in branches) else "-->"
        lines.append(f"  s{source.id} {arrow}|{quoted(*map(caption, branches))}| s{target.id}")
    return "\n".join(lines) + "\n"
