"""Branches that a spec has only in order to refuse their messages."""

from pstwisted.language.automaton import Branch


def is_denial(branch: Branch) -> bool:
    """Whether its assertion is ``[false]``."""
    node = branch.assertion and branch.assertion.expression
    return bool(node and node.kind == "literal" and node.value is False)
