"""What the members that are not networks share: how much history they read, its seasons, and its zeros."""

from dataclasses import replace

import numpy as np
from pydantic import Field
from torch import Tensor

from forecast_platform.data.panel import ranges
from forecast_platform.data.problem import MOST_STEPS, Problem
from forecast_platform.members.base import Member
from forecast_platform.models.inputs import Shape
from forecast_platform.models.recipe import Recipe
from forecast_platform.models.settings import Frozen
from forecast_platform.training.shapes import shape_of

_DAY = 86_400
_INTERMITTENT = 0.25
"""A series is intermittent if this share of its values is 0: Syntetos and Boylan's interval of 1.32."""


class HistoryConfig(Frozen):
    history: int | None = Field(None, ge=1, le=MOST_STEPS)
    """The most steps that a forecast reads; by default `--lookback`, or from the seasons."""


class HistoryMember(Member):
    """Reads as much of its `history` as a series has, so that need not fit in the training part."""

    @classmethod
    def shape_for(cls, recipe: Recipe, problem: Problem) -> Shape:
        return replace(shape_of(recipe, problem), lookback=recipe.settings["history"])


def with_history(recipe: Recipe, problem: Problem, default: int) -> Recipe:
    return recipe.with_settings(history=recipe.settings["history"] or problem.task.lookback or default)


def scored_windows(problem: Problem) -> int:
    """How many windows a run asks of a member: to rank it, to calibrate, and to score both parts."""
    counts = (len(problem.windows("validation")), len(problem.windows("test")))
    return 2 * len(problem.comparison) + sum(min(count, problem.most_windows or count) for count in counts)


def is_sparse(problem: Problem) -> bool:
    """Whether a quarter of the series are intermittent."""
    return _intermittent_share(problem) >= 0.25


def is_mostly_sparse(problem: Problem) -> bool:
    return _intermittent_share(problem) >= 0.75


def has_second_season(problem: Problem) -> bool:
    """Weeks of hourly data hold one, and enough windows for the models that learn it."""
    step = problem.panel.calendar.step_seconds
    return bool(step and step < _DAY and np.median(problem.parts.train) > 14 * problem.season)


def _intermittent_share(problem: Problem) -> float:
    panel, ends = problem.panel, problem.parts.train
    values, series = panel.values[ranges(panel.offsets[:-1], ends)], np.repeat(np.arange(len(panel)), ends)
    zeros, seen = (np.bincount(series, counted, len(panel)) for counted in (values == 0, ~np.isnan(values)))
    return float(np.mean(zeros >= _INTERMITTENT * np.maximum(seen, 1)))


def is_squared(problem: Problem) -> bool:
    """Whether the metric rewards the mean, and not the median."""
    return problem.task.metric in ("scaled_mse", "rmse")


def is_nonzero(history: Tensor, zero: Tensor) -> Tensor:
    return (history - zero).abs() > 1e-5 * (1 + zero.abs())
