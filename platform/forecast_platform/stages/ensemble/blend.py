"""Weights for a blend, by greedy selection on saved validation forecasts."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from forecast_platform.evaluation.scores import term_weights
from forecast_platform.training.feed import Feed
from forecast_platform.training.jobs import saved_cells

_RESAMPLES = 24
_ROUNDS = 12
_LEAST_WEIGHT = 0.04


def blend_weights(forecasts: Sequence[Tensor], feed: Feed) -> list[float]:
    """A weight for each saved forecast. They sum to 1, and most may be 0.

    Greedy selection with replacement (Caruana et al., 2004) would fit the accidents of a short validation
    part. So it is repeated with the series and the stretches of time reweighted at random, and averaged:
    the less validation can tell the members apart, the more evenly they end up weighted.
    """
    problem = feed.problem
    cells, actuals = saved_cells(problem), feed.actuals(problem.sample)
    weights, power = term_weights(problem.task.metric, actuals, feed.yardstick("validation"))
    weights = weights.flatten()[cells]
    errors = torch.stack(list(forecasts)) - actuals.scaled.flatten()[cells]

    windows, steps = np.divmod(cells, problem.horizon)
    series = problem.sample.series[windows]
    times = problem.sample.origins[windows] - problem.parts.train[series] + steps
    stretches = times // problem.horizon

    random, picked = np.random.default_rng(0), np.zeros(len(errors))
    for _ in range(_RESAMPLES):
        draws = [random.exponential(size=labels.max() + 1)[labels] for labels in (series, stretches)]
        picked += _greedy(errors, weights * torch.from_numpy(draws[0] * draws[1]).float(), power)
    picked[picked < min(_LEAST_WEIGHT * picked.sum(), picked.max())] = 0
    return list(map(float, picked / picked.sum()))


def _greedy(errors: Tensor, weights: Tensor, power: int) -> np.ndarray:
    """Add, again and again, the member that most improves the mean; keep the best mean seen."""
    counts, total = np.zeros(len(errors)), torch.zeros(errors.shape[1])
    best_loss, best = np.inf, counts
    for size in range(1, _ROUNDS + 1):
        trial = errors + total
        losses = (trial.square_() if power == 2 else trial.abs_()) @ weights / size**power
        member = int(losses.argmin())
        counts[member] += 1
        total += errors[member]
        if float(losses[member]) < best_loss:
            best_loss, best = float(losses[member]), counts / size
    return best


def share_out(weights: Sequence[float], total: int) -> list[int]:
    """`total` replicas among members, by the root of their weights, as a bag's gain soon levels off."""
    counts = [0] * len(weights)
    for _ in range(total):
        counts[max(range(len(weights)), key=lambda i: weights[i] ** 0.5 / (counts[i] + 0.5))] += 1
    return counts
