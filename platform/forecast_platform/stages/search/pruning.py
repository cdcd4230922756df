"""When to stop a trial early."""

import math
import statistics
from collections.abc import Sequence

from forecast_platform.training.records import Check

_FEWEST_CHECKS = 3
_FEWEST_PEERS = 2


def is_hopeless(curve: Sequence[Check], peers: Sequence[Sequence[Check]]) -> bool:
    """Whether a trial is behind its model's finished trials, and is not catching up.

    The usual median rule compares at equal steps, and so stops every slow learner. Here the trial is also
    credited with its latest rate of progress, kept up for as long again as the slowest peer needed.
    """
    peers = [peer for peer in peers if peer]
    if len(curve) < _FEWEST_CHECKS or len(peers) < _FEWEST_PEERS:
        return False
    step, earlier = curve[-1].step, curve[-_FEWEST_CHECKS].step
    best = _best_by(curve, step)
    if best <= statistics.median(_best_by(peer, step) for peer in peers):
        return False
    optima = [min(peer, key=lambda check: check.score) for peer in peers]
    rate = (_best_by(curve, earlier) - best) / max(step - earlier, 1)
    hope = best - rate * max(step, *(check.step for check in optima))
    return hope > statistics.median(check.score for check in optima)


def _best_by(curve: Sequence[Check], step: int) -> float:
    return min((check.score for check in curve if check.step <= step), default=math.inf)
