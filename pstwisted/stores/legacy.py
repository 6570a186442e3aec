"""Reading version 1 of saved counts and Redis keys, which name a choice only by its number."""

from pstwisted.monitor.policy import Policy
from pstwisted.stats.tally import ChoicePoint

#: The checked choices of bundled specs that have changed since version 1, by old fingerprint.
_BUNDLED = {
    "2fb4c139f4fc141c": {
        "3": ("Recipient", "M2xx M4xx M5xx"),
        "4": ("Login", "M235 M334 M535 M4xx M5xx"),
    },
    "c0a8edd33f8a05e6": {
        "5": ("Ready", "MailFrom Auth StartTls Helo Rset Query Other Quit"),
        "11": ("Envelope", "RcptTo Data BdatLast Bdat Helo Rset Query Other Quit"),
    },
}


def choices(policy: Policy, fingerprint: object) -> dict[str, tuple[str, list[str]]] | None:
    """By number, the name and the labels of each choice of the spec with that fingerprint."""
    if fingerprint == policy.spec.fingerprint:
        return {str(p.state.id): (p.state.name, p.labels) for p in policy.points if p}
    known = _BUNDLED.get(str(fingerprint))
    return (
        known and {number: (name, labels.split()) for number, (name, labels) in known.items()}
    ) or None


def redis_prefixes(policy: Policy, point: ChoicePoint) -> list[str]:
    """The starts of the keys under which version 1 may have kept this choice's counts."""
    ours = (point.state.name, point.labels)
    return [
        f"pstmonitor:1:{fingerprint}:{method}:{number}:"
        for fingerprint in dict.fromkeys([policy.spec.fingerprint, *_BUNDLED])
        for number, choice in (choices(policy, fingerprint) or {}).items()
        for method in dict.fromkeys([policy.method.name, "sequential"])
        if choice == ours
    ]
