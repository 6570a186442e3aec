"""What a draft says about itself."""

from pstwisted.learning.validation import Trial

#: A draft that rejects more than this share of honest conversations is not fit to block on.
_TOLERABLE = 0.01


def remarks(trial: Trial, is_complete: bool) -> list[str]:
    """Sentences for the draft's head, and for the terminal."""
    rejected = trial.rejected + trial.unfinished * is_complete
    lines = []
    if trial.tried:
        share = f"{rejected / trial.tried:.1%} ({rejected:,} of {trial.tried:,})"
        lines.append(f"Held-out conversations that it would reject: {share}.")
    # Even with no rejection in n trials, the true share may be 3/n.
    if max(rejected, 3) > _TOLERABLE * trial.tried:
        lines.append("Too little traffic to block on: record more, or use --on-violation observe.")
    return lines
