"""What the members that are not networks share: how much history they read, its seasons, and its zeros."""

from dataclasses import replace

import numpy as np
from pydantic import Field
from torch import Tensor

from forecast_platform.data.problem import MOST_STEPS, Problem
from forecast_platform.members.base import Member
from forecast_platform.models.inputs import Shape
from forecast_platform.models.recipe import Recipe
from forecast_platform.models.settings import Frozen
from forecast_platform.training.shapes import shape_of

_DAY = 86_400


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


def seasons_of(problem: Problem) -> tuple[int, ...]:
    """The task's season, then the week or else the year, if that is longer and a typical series has two.

    The day comes first where the season is several days of finer data.
    """
    step, length = problem.panel.calendar.step_seconds, np.median(problem.panel.lengths)
    seasons = [problem.season] if problem.season > 1 else []
    if step:
        positions = np.arange(2) * 1000 + int(problem.panel.starts.min())
        # From the stamps, as a grid of trading hours or weekdays skips some.
        mean_step = np.ptp(problem.panel.calendar.instants(positions)) / 1e9
        longer = round((7 if step < _DAY else 364) * _DAY / mean_step)
        longer = round(longer / problem.season) * problem.season
        seasons += [longer] if problem.season < longer <= min(length / 2, 1024) else []
        day = round(_DAY / step)
        if 1 < day < problem.season and problem.season % day == 0:
            seasons.insert(0, day)
    return tuple(seasons)


def scored_windows(problem: Problem) -> int:
    """How many windows a run asks of a member: to rank it, to calibrate, and to score both parts."""
    return 2 * len(problem.comparison) + len(problem.windows("validation")) + len(problem.windows("test"))


def is_squared(problem: Problem) -> bool:
    """Whether the metric rewards the mean, and not the median."""
    return problem.task.metric in ("scaled_mse", "rmse")


def is_nonzero(history: Tensor, zero: Tensor) -> Tensor:
    return (history - zero).abs() > 1e-5 * (1 + zero.abs())
