"""A policy's spec as JSON, for the live page and for a saved report."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from hashlib import sha256
from typing import Any

from pstwisted.monitor.policy import Policy


def spec_text(policy: Policy) -> dict[str, Any]:
    """``/api/spec``: the text, and where in it each counted branch stands."""
    spec = policy.spec
    kinds = {state.leaving.id: "end" for state in spec.states if state.leaving}
    for state in spec.latencies:
        kinds |= {state.branches[0].id: "in time", state.branches[1].id: "late"}
    places = [
        {"id": b.id, "line": b.place.line, "column": b.place.column, "kind": kinds.get(b.id)}
        for b in spec.counted
    ]
    return {"fingerprint": spec.fingerprint, "text": spec.source.text, "branches": places}


def checked_branches(
    policy: Policy, totals: Sequence[int], charts: Mapping[int, dict[str, Any]]
) -> list[dict[str, Any]]:
    """``branches`` of ``/api/status``. ``totals`` and ``charts`` go by branch id."""
    return [
        {
            "id": branch.id,
            "label": branch.label,
            "choice": branch.state.name,
            "party": branch.state.sender(policy.role),
            "probability": branch.probability.value,
            "range": branch.probability.span,
            "meaning": branch.meaning,
            "bracket": str(branch.probability),
            "count": totals[branch.id],
            "trials": sum(totals[other.id] for other in branch.state.choices),
            "chart": charts.get(branch.id),
        }
        for branch in policy.spec.checked
        if branch.probability
    ]


@lru_cache(maxsize=1)
def revision(policy: Policy) -> str:
    """Unlike the spec's fingerprint, this changes with any edit, such as a state's new name."""
    return sha256(ascii((policy.role, policy.spec.source.text)).encode()).hexdigest()[:16]
