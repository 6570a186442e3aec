"""From a name on the wire, such as a method's or a command's, to the labels that it offers."""

from collections.abc import Callable
from functools import lru_cache

from pstwisted.language.automaton import Spec
from pstwisted.language.labels import LONGEST, fold

_LONGEST_UNKNOWN = 40


@lru_cache(maxsize=32)
def _by_key(spec: Spec, key: Callable[[str], str]) -> dict[str, tuple[str, ...]]:
    """The labels that are not quoted, and so match loosely."""
    found: dict[str, tuple[str, ...]] = {}
    for label in dict.fromkeys([*(branch.label for branch in spec.branches), *spec.forbidden]):
        if label not in spec.quoted:
            found[key(label)] = (*found.get(key(label), ()), label)
    return found


def known_labels(spec: Spec, name: str, key: Callable[[str], str], usual: str) -> tuple[str, ...]:
    """The spec's labels for a name. ``key`` matches loosely, and ``usual`` is its usual label.

    Another spelling of a quoted or forbidden name offers itself, so that it can be refused.
    """
    if name in spec.quoted:
        return (name,)
    twins = _by_key(spec, key).get(key(name), ())
    if len(twins) > 1:
        twins = _best_spelt(spec, twins, name, usual)
    is_guarded = not twins and spec.guarded and len(name) <= LONGEST and fold(name) in spec.guarded
    return (name,) if is_guarded else twins


def _best_spelt(spec: Spec, twins: tuple[str, ...], *spellings: str) -> tuple[str, ...]:
    """One with the name's own spelling shuts out the others that go the same way.

    With no such label, two that stand in one choice are both wrong.
    """
    branches = [branch for branch in spec.branches if branch.label in twins]
    forbidden = spec.forbidden.keys() & twins
    offered: set[str] = set()
    for sends in {branch.state.sends for branch in branches} or {True}:
        theirs = [branch for branch in branches if branch.state.sends is sends]
        labels = {branch.label for branch in theirs} | forbidden
        if exact := [spelling for spelling in spellings if spelling in labels]:
            offered.add(exact[0])
        elif forbidden or len({branch.state for branch in theirs}) == len(theirs):
            offered |= labels
    return tuple(sorted(offered, key=lambda label: (label not in spellings, twins.index(label))))


def unknown_labels(spec: Spec, label: str) -> tuple[str, ...]:
    """What to call a word that the spec lacks. Where there are secrets, it may be one."""
    sayable = label.isidentifier() and len(label) <= _LONGEST_UNKNOWN and not spec.has_secrets
    return (label, "Other") if sayable and label not in spec.labels else ("Other",)
