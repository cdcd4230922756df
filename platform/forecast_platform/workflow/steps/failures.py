"""Saying why attempts failed."""

from collections import Counter
from collections.abc import Sequence

from forecast_platform.training.records import Attempt


def reasons(attempts: Sequence[Attempt]) -> str:
    """One reason of each kind, the commonest first."""
    kinds = Counter(attempt.reason[:12] for attempt in attempts)
    examples = {attempt.reason[:12]: attempt.reason for attempt in reversed(attempts)}
    return " ".join(
        examples[kind] if len(kinds) == 1 else f"{count} like this: {examples[kind]}"
        for kind, count in kinds.most_common(3)
    )
