"""A refit goes on from the weights that were validated, where they still fit, and so needs few steps."""

import math

import torch

from forecast_platform.data.encoding import Encoding
from forecast_platform.data.problem import Problem
from forecast_platform.models.inputs import Shape
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.shapes import shape_of

AFRESH = 1.0
_LEAST_SHARE = 0.25
_LEAST_STEPS = 25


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
    return min(best_step, max(math.ceil(share * best_step), _LEAST_STEPS))


def _sizes(recipe: Recipe, shape: Shape) -> dict[str, torch.Size]:
    with torch.random.fork_rng([]):
        return {name: value.shape for name, value in recipe.build(shape).state_dict().items()}
