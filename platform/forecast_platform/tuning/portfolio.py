"""The points that a search tries before it draws any: the shipped portfolio, and an earlier study's best."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import yaml
from pydantic import BaseModel, ConfigDict

from forecast_platform.data.problem import Problem
from forecast_platform.members.registry import kind_of, recipe_of
from forecast_platform.training.records import Attempt
from forecast_platform.tuning.dimensions import Choice
from forecast_platform.tuning.space import Point, Space, completed
from forecast_platform.tuning.space_files import shipped_file

_EARLIER_TRIALS = 3
"""Of each model."""


class PortfolioEntry(BaseModel):
    """A configuration that suits data of any shape."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    model: str
    settings: dict[str, Any] = {}
    """Where it differs from the model's defaults."""
    lookback_ratio: float = 1.0
    """To the default look-back."""

    def point_in(self, space: Space, problem: Problem) -> Point:
        wanted = self.lookback_ratio * problem.lookback
        lookback = min(problem.lookbacks, key=lambda steps: abs(math.log(steps / wanted)))
        return _nearest(space, {**self.settings, "lookback": lookback})


@cache
def shipped_portfolio() -> tuple[PortfolioEntry, ...]:
    file = shipped_file("portfolio/portfolio.yaml")
    assert file
    return tuple(PortfolioEntry(**entry) for entry in yaml.safe_load(file.read_bytes())["portfolio"])


def with_portfolio(space: Space, problem: Problem, entries: Sequence[PortfolioEntry] | None = None) -> Space:
    """A user's space is left alone: the portfolio was chosen from the shipped ones."""
    entries = shipped_portfolio() if entries is None else entries
    points = [entry.point_in(space, problem) for entry in entries if entry.model == space.model]
    return space.model_copy(update={"portfolio": points}) if space.shipped else space


def with_warm_start(space: Space, problem: Problem, trials: Sequence[Attempt]) -> Space:
    """`trials` are an earlier study's, best first. Their look-backs stay, though longer data has others."""
    searched = [trial.job.searched for trial in trials if trial.job.model == space.model][:_EARLIER_TRIALS]
    lookbacks = space.settings.get("lookback")
    if space.shipped and isinstance(lookbacks, Choice):
        earlier = [p["lookback"] for p in searched if p.get("lookback", math.inf) <= problem.longest_lookback]
        settings = space.settings | {"lookback": lookbacks.among([*lookbacks.choices, *earlier])}
        space = space.model_copy(update={"settings": settings})
    return space.model_copy(update={"warm_start": [_nearest(space, point) for point in searched]})


def without_members(space: Space, problem: Problem) -> Space:
    """For a `run`, which fits each kind of member's own configurations beside the search."""
    model, points = space.model, []
    for settings in [] if recipe_of(model).is_neural else kind_of(model).settings_for(problem):
        point = _nearest(space, settings)
        if space.refusal(point) is None and completed(model, settings, problem) == completed(
            model, space.settings_at(point), problem
        ):
            points.append(point)
    return space.model_copy(update={"members": points})


def _nearest(space: Space, settings: Mapping[str, Any]) -> Point:
    return space.start | {
        key: dimension.nearest(settings[key])
        for key, dimension in space.settings.items()
        if key in settings and settings[key] != space.start[key]
    }
