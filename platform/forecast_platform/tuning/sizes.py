"""Keeping a search to networks that can be bagged: published ranges multiply to 150 million parameters."""

from collections.abc import Callable

import torch

from forecast_platform.data.problem import Problem
from forecast_platform.members.registry import recipe_of
from forecast_platform.models import registry
from forecast_platform.training.shapes import shape_of, suited
from forecast_platform.tuning.space import Point, Space

Affordable = Callable[[Space, Point], bool]

_MOST_ON_CPUS = 5_000_000
_MOST_ON_GPUS = 100_000_000


def size_limit(problem: Problem, *, gpu: bool) -> Affordable:
    most = _MOST_ON_GPUS if gpu else _MOST_ON_CPUS

    def size(space: Space, point: Point) -> int:
        recipe = suited(recipe_of(space.model, space.settings_at(point)), problem)
        with torch.device("meta"):
            return sum(weight.numel() for weight in recipe.build(shape_of(recipe, problem)).parameters())

    def affordable(space: Space, point: Point) -> bool:
        own = space.model.removeprefix(registry.WRAPPER) in registry.added()
        if own or not space.shipped or not recipe_of(space.model).is_neural:
            return True
        return (parameters := size(space, point)) <= most or parameters <= 2 * size(space, space.start)

    return affordable
