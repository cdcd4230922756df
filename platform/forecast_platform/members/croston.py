"""Croston's method and its two corrections, for demand that is often 0."""

import itertools
from collections.abc import Iterable
from typing import Any, Literal, Self

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from forecast_platform.data.problem import Problem
from forecast_platform.data.windows import WindowIndex
from forecast_platform.members.base import FitContext, State, floored
from forecast_platform.members.lookbacks import (
    HistoryConfig,
    HistoryMember,
    is_nonzero,
    is_sparse,
    is_squared,
    with_history,
)
from forecast_platform.models.inputs import Shape
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.dataset import WindowDataset

_METHODS = ("tsb", "sba", "classic")
_ALPHAS = (0.05, 0.1, 0.2)


class CrostonConfig(HistoryConfig):
    method: Literal["classic", "sba", "tsb"] | None = None
    """Croston's own, Syntetos and Boylan's, or Teunter, Syntetos and Babai's; by default by validation."""
    alpha: float | None = Field(None, gt=0, lt=1)
    """The smoothing's gain; by default chosen on validation."""
    statistic: Literal["mean", "median"] | None = None
    """The demand rate, or the median that it implies; by default the one that suits the metric."""


class CrostonMember(HistoryMember):
    """Smooths the size of a demand and how often one comes, apart. For intermittent series."""

    Config = CrostonConfig
    learns = False

    @classmethod
    def settings_for(cls, problem: Problem) -> list[dict[str, Any]]:
        return [{}] if is_sparse(problem) else []

    @classmethod
    def fit(cls, recipe: Recipe, dataset: WindowDataset, context: FitContext) -> Self:
        problem, settings = dataset.problem, recipe.settings
        statistic = settings["statistic"] or ("mean" if is_squared(problem) else "median")
        recipe = with_history(recipe, problem, 128).with_settings(statistic=statistic)
        methods = [settings["method"]] if settings["method"] else _METHODS
        alphas = [settings["alpha"]] if settings["alpha"] else _ALPHAS
        candidates = [
            cls(recipe.with_settings(method=method, alpha=alpha), cls.shape_for(recipe, problem))
            for method, alpha in itertools.product(methods, alphas)
        ]
        if len(candidates) == 1:
            return candidates[0]
        scores = [context.score(candidates[0])]
        while len(scores) < len(candidates) and not context.out_of_time():
            scores.append(context.score(candidates[len(scores)]))
        context.progress.ending = "done" if len(scores) == len(candidates) else "out of time"
        return candidates[int(np.argmin(scores))]

    def predict(self, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
        settings = self.recipe.settings
        length, alpha = self.shape.lookback, settings["alpha"]
        zero = dataset.zero(indices)
        inside = dataset.tensor(np.arange(length, 0, -1) <= dataset.ages(indices)[:, None])
        history = dataset.history(indices, length)
        demand, came = history - zero, (is_nonzero(history, zero) & inside).float()
        # Each step's weight falls with the demands after it. Normalised weights need no first estimate.
        by_demands = (1 - alpha) ** (came.sum(-1, keepdim=True) - came.cumsum(-1) + came) * inside
        size = _ratio(demand * came, came, by_demands)
        if settings["method"] == "tsb":
            by_steps = (1 - alpha) ** torch.arange(length, 0, -1, device=dataset.device) * inside
            chance = _ratio(came, torch.ones_like(came), by_steps)
        else:
            # The steps since the last demand close no interval, and so do not count.
            closed = came.flip(-1).cumsum(-1).flip(-1) > 0
            chance = _ratio(came, closed.float(), by_demands) * (
                1 - alpha / 2 * (settings["method"] == "sba")
            )
        if settings["statistic"] == "median":
            # As if the sizes were spread evenly from 0 to twice their mean.
            chance = (2 - 1 / chance).clamp(min=0)
        forecast = (zero + chance * size).expand(-1, self.shape.horizon)
        return floored(forecast[None, :, None], dataset, indices)

    def save(self) -> list[State]:
        return [{}]

    @classmethod
    def load(cls, recipe: Recipe, shape: Shape, states: Iterable[State]) -> Self:
        return cls(recipe, shape)


def _ratio(above: Tensor, below: Tensor, weights: Tensor) -> Tensor:
    return (above * weights).sum(-1, keepdim=True) / (below * weights).sum(-1, keepdim=True).clamp(min=1e-20)
