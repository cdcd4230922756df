"""A refit goes on from the weights that were validated, where they still fit. This says for how long."""

import math
import statistics
from collections.abc import Sequence

import torch

from forecast_platform.data.encoding import Encoding
from forecast_platform.data.problem import Problem
from forecast_platform.models.inputs import Shape
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.records import Attempt
from forecast_platform.training.shapes import shape_of

AFRESH = 1.0
_LEAST_SHARE = 0.25
LEAST_STEPS = 25
_TOLERATED_RISE = 0.03
"""A fit whose validation error rose this much after its best step is refitted for just that many steps."""
_LONGEST_AVERAGE = 0.9999


def refit_share(recipe: Recipe, shape: Shape, encoding: Encoding, rows: int, problem: Problem) -> float:
    """The share of its best step count that a network trains on `problem`: the share of rows that are new.

    It was trained with this `shape` and `encoding`, on so many `rows`. It starts `AFRESH` if its inputs have
    changed: more rows can bring more categories, calendar features or series to embed. So does format 1.
    """
    if not recipe.is_neural or problem.format_1:
        return AFRESH
    for role, columns in encoding.columns.items():
        pairs = zip(columns, problem.encoding.columns[role], strict=True)
        if role in recipe.inputs and any(
            (a.categories, a.width) != (b.categories, b.width) for a, b in pairs
        ):
            return AFRESH
    now = shape_of(recipe, problem)
    if now != shape and (now.calendar != shape.calendar or _sizes(recipe, now) != _sizes(recipe, shape)):
        return AFRESH
    return max(_LEAST_SHARE, 1 - rows / int(problem.parts.train.sum()))


def refit_steps(best_step: int, share: float) -> int:
    return min(best_step, max(math.ceil(share * best_step), LEAST_STEPS))


def further_steps(fits: Sequence[Attempt], most: float) -> int:
    """What the replicas of one bag may add to their refits, which are then up to `most` best steps long.

    Early stopping ends on a plateau as well as on overfitting. From a plateau, more rows and more steps go on
    gaining. So the less that the error rose after the best step, the longer the refit.
    """
    rise = statistics.mean(map(_rise, fits))
    length = max(1.0, _TOLERATED_RISE / max(rise, _TOLERATED_RISE / most))
    return max(
        0, round(statistics.mean(length * fit.best_step - (fit.all_steps - fit.steps) for fit in fits))
    )


def _rise(fit: Attempt) -> float:
    best = min((check.score for check in fit.curve), default=0.0)
    later = [check.score for check in fit.curve if check.step > fit.best_step]
    return statistics.mean(later) / best - 1 if later and best > 0 else 0.0


def for_refit(recipe: Recipe, steps: int) -> Recipe:
    """No check picks a good step of a refit, so its weights are averaged over about the last tenth."""
    config = recipe.training
    averaging = max(config.averaging, _LONGEST_AVERAGE) if config.averaging else 0.0
    return recipe.with_settings(averaging=averaging, max_steps=max(config.max_steps, steps))


def _sizes(recipe: Recipe, shape: Shape) -> dict[str, torch.Size]:
    with torch.random.fork_rng([]):
        return {name: value.shape for name, value in recipe.build(shape).state_dict().items()}
