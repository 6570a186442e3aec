"""A spec's state machine as DOT or Mermaid."""

import re

from pstwisted.language.automaton import Branch, Spec, State


def _caption(branch: Branch) -> str:
    assertion = f"[{' '.join(branch.assertion.text.split())}]" if branch.assertion else ""
    return f"{'!' if branch.state.sends else '?'}{branch}{branch.probability or ''}{assertion}"


def _edges(spec: Spec) -> dict[tuple[State, State], list[Branch]]:
    """Branches between the same two states share an arrow."""
    edges: dict[tuple[State, State], list[Branch]] = {}
    for branch in spec.branches:
        edges.setdefault((branch.state, branch.next), []).append(branch)
    return edges


def _ends(spec: Spec) -> bool:
    return not spec.states or any(branch.next is spec.end for branch in spec.branches)


def to_dot(spec: Spec) -> str:
    def quoted(*lines: str) -> str:
        escaped = (re.sub(r'["\\]', r"\\\g<0>", line).replace("&", "&amp;") for line in lines)
        return '"' + "\\n".join(escaped) + '"'

    lines = [
        f"digraph {quoted(spec.name)} {{",
        '  node [fontname="sans-serif"]; edge [fontname="sans-serif", fontsize=11];',
        f"  start [shape=point]; start -> s{spec.entry.id};",
    ]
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
            f"  s{source.id} -> s{target.id} [label={quoted(*map(_caption, branches))}{weight}];"
        )
    return "\n".join([*lines, "}\n"])


def to_mermaid(spec: Spec) -> str:
    def quoted(*lines: str) -> str:
        escaped = (re.sub('["#&<>|`\\\\]', lambda m: f"#{ord(m[0])};", line) for line in lines)
        return '"' + "<br>".join(escaped) + '"'

    lines = ["flowchart TD", f'  start((" ")) --> s{spec.entry.id}']
    lines += [f'  anytime>"at any time"] -.-> s{state.id}' for state in spec.anytime]
    for state in spec.states:
        shape = "[{}]" if state.sends else "([{}])"
        lines.append(f"  s{state.id}{shape.format(quoted(state.name))}")
    if _ends(spec):
        lines.append(f'  s{spec.end.id}((("end")))')
    for (source, target), branches in _edges(spec).items():
        arrow = "==>" if any(branch.probability for branch in branches) else "-->"
        lines.append(f"  s{source.id} {arrow}|{quoted(*map(_caption, branches))}| s{target.id}")
    return "\n".join(lines) + "\n"
