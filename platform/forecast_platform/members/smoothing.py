"""`ets` and `theta`. Each is estimated anew on every window's own history, for many windows at once.

So neither stores anything, and a forecast knows only what its origin did. Tensors are [windows, steps].
"""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.problem import Problem
from forecast_platform.data.windows import WindowIndex
from forecast_platform.members.base import FitContext, State, floored
from forecast_platform.members.lookbacks import (
    HistoryConfig,
    HistoryMember,
    has_second_season,
    is_mostly_sparse,
    with_history,
)
from forecast_platform.models.inputs import Shape
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.dataset import WindowDataset

_ALPHAS = (0.03, 0.1, 0.2, 0.35, 0.55, 0.8, 1.0)
_CYCLE_DECAY = 0.8
"""In the seasonal indices, a cycle counts for this much of the next."""
_LEAST_REPEATED = 3
"""The steps beyond one season that it takes to tell a seasonal pattern from noise."""
_TEMPERATURE = 2.0
"""Akaike weights are flattened by this, since no candidate is the true model."""
_CHUNK_VALUES = 2**18


@dataclass(frozen=True)
class _Trend:
    """Of Holt's method, in its error-correction form."""

    start: float
    """The first slope, as a share of that of the whole history."""
    beta: float
    """The slope's gain, as a share of the level's."""
    damping: float
    parameters: int
    """What it adds to the count in Akaike's criterion."""


class SmoothingConfig(HistoryConfig):
    one_cycle: bool = False
    """Take seasonal indices from a history of one season and a few steps, and not only from two seasons."""


class _SmoothingMember(HistoryMember):
    Config = SmoothingConfig
    learns = False

    @staticmethod
    @abstractmethod
    def extrapolate(adjusted: Tensor, inside: Tensor, horizon: int) -> Tensor:
        """From seasonally adjusted histories. `inside` is 0 before a series begins, and then 1."""

    @classmethod
    def settings_for(cls, problem: Problem) -> list[dict[str, Any]]:
        """With under two seasons before validation, it would be judged with no season, and deliver one."""
        if is_mostly_sparse(problem) or has_second_season(problem):
            return []
        ends = problem.parts.train[problem.parts.train > 0]
        return [{}, {"one_cycle": True}] if problem.season < np.median(ends) < 2 * problem.season else [{}]

    @classmethod
    def fit(cls, recipe: Recipe, dataset: WindowDataset, context: FitContext) -> Self:
        season = dataset.problem.season
        recipe = with_history(recipe, dataset.problem, max(48, min(8 * season, max(3 * season, 168))))
        return cls(recipe, cls.shape_for(recipe, dataset.problem))

    def predict(self, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
        size = max(1, _CHUNK_VALUES // (self.shape.lookback + self.shape.horizon))
        forecast = torch.cat([self._forecast(dataset, chunk) for chunk in indices.chunks(size)])
        return floored(forecast[None, :, None], dataset, indices)

    def _forecast(self, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
        ages = dataset.ages(indices)
        length = min(self.shape.lookback, int(ages.max()))
        inside = dataset.tensor(np.arange(length, 0, -1) <= ages[:, None]).float()
        history = dataset.history(indices, length)
        zero = dataset.zero(indices)
        last = history[:, -1:]
        # An index multiplies only values that stay well above 0, and that float32 can tell apart.
        low = (history - zero).where(inside > 0, torch.inf).amin(-1, keepdim=True)
        multiplies = (low > 0.05 * _mean(history - zero, inside).abs()) & (low > 1e-3) & (low < 1e3)
        base = torch.where(multiplies, zero, last)
        values = (history - base).where(inside > 0, last - base)

        season = self.shape.season
        least = min(season + _LEAST_REPEATED, 2 * season) if self.recipe.settings["one_cycle"] else 2 * season
        indexes = _seasonal_indices(values, inside, multiplies, season, least)
        phases = torch.arange(-length, self.shape.horizon, device=values.device) % indexes.shape[1]
        before, ahead = indexes[:, phases].tensor_split([length], 1)
        adjusted = torch.where(multiplies, values / (1 + before), values - before)
        forecast = adjusted[:, -1:] + self.extrapolate(
            adjusted - adjusted[:, -1:], inside, self.shape.horizon
        )
        return base + torch.where(multiplies, forecast * (1 + ahead), forecast + ahead)

    def save(self) -> list[State]:
        return [{}]

    @classmethod
    def load(cls, recipe: Recipe, shape: Shape, states: Iterable[State]) -> Self:
        return cls(recipe, shape)


class EtsMember(_SmoothingMember):
    """Exponential smoothing with no trend, a drift or a damped trend, averaged by Akaike weights."""

    @staticmethod
    def extrapolate(adjusted: Tensor, inside: Tensor, horizon: int) -> Tensor:
        trends = [_Trend(0, 0, 1, 0), _Trend(1, 0, 1, 1), _Trend(1, 0.05, 0.98, 2), _Trend(1, 0.25, 0.9, 2)]
        return _smoothed(adjusted, inside, horizon, trends)


class ThetaMember(_SmoothingMember):
    """The Theta method: simple exponential smoothing, with half the slope of the history as its drift."""

    @staticmethod
    def extrapolate(adjusted: Tensor, inside: Tensor, horizon: int) -> Tensor:
        return _smoothed(adjusted, inside, horizon, [_Trend(0.5, 0, 1, 0)])


def _mean(values: Tensor, weights: Tensor, axis: int = -1) -> Tensor:
    return (values * weights).sum(axis, keepdim=True) / weights.sum(axis, keepdim=True).clamp(min=1e-9)


def _slope(values: Tensor, inside: Tensor) -> Tensor:
    time = torch.arange(values.shape[1], device=values.device) * inside
    time = time - _mean(time, inside)
    return _mean(time * (values - values[:, -1:]), inside) / _mean(time.square(), inside).clamp(min=1e-9)


def _seasonal_indices(values: Tensor, inside: Tensor, multiplies: Tensor, season: int, least: int) -> Tensor:
    """[windows, season] around 0, from the first step ahead on. All 0 with fewer than `least` steps.

    This is the classical decomposition, with the indices shrunk by the share of them that noise explains.
    """
    length, age = values.shape[1], inside.sum(-1, keepdim=True).long()
    if season < 2 or length < least:
        return torch.zeros_like(values[:, :1])
    # Near the ends, the moving average is of the nearest whole season, carried along the slope.
    time = torch.arange(length, device=values.device)
    first = (time - season // 2).maximum(length - age).clamp(max=length - season)
    sums = torch.nn.functional.pad((values - values[:, -1:]).cumsum(-1), (1, 0))
    average = values[:, -1:] + (sums.gather(1, first + season) - sums.gather(1, first)) / season
    slope = _mean(values[:, season:] - values[:, :-season], inside[:, :-season]) / season
    trend = average + slope * (time - first - (season - 1) / 2)
    detrended = torch.where(multiplies, values / trend.maximum(average / 2) - 1, values - trend)

    def by_cycle(steps: Tensor) -> Tensor:
        return torch.nn.functional.pad(steps, (-length % season, 0)).unflatten(1, (-1, season))

    cycles, weights = by_cycle(detrended.where(inside > 0, 0.0)), by_cycle(inside)
    weights = weights * _CYCLE_DECAY ** torch.arange(cycles.shape[1], 0, -1, device=values.device)[:, None]
    weights = weights / weights.sum(1, keepdim=True).clamp(min=1e-9)
    indexes = (cycles * weights).sum(1)
    overlap = weights.square().sum(1)
    spread = ((cycles - indexes.unsqueeze(1)).square() * weights).sum(1)
    variances, repeated = spread / (1 - overlap).clamp(min=1e-3), by_cycle(inside).sum(1) > 1
    # A step of the season that was seen once is taken to be as noisy as those that were seen again.
    noise = (variances.where(repeated, _mean(variances, repeated.float())) * overlap).mean(-1, keepdim=True)
    indexes = indexes - indexes.mean(-1, keepdim=True)
    kept = 1 - noise / indexes.var(-1, keepdim=True).clamp(min=1e-12)
    return (indexes * kept.clamp(min=0) * (age >= least)).where(~multiplies | (indexes > -0.95), -0.95)


def _smoothed(values: Tensor, inside: Tensor, horizon: int, trends: Sequence[_Trend]) -> Tensor:
    """Holt's recursion for each trend and each gain, and the forecasts' mean by how well each fitted."""
    grid = [(a, t.start, a * t.beta, t.damping, t.parameters) for t in trends for a in _ALPHAS]
    alpha, start, beta, damping, parameters = values.new_tensor(grid).T.unsqueeze(-1)
    age, slope = inside.sum(-1), _slope(values, inside).T * start

    # The first level is of the first few values, moved back along the slope.
    since = inside.cumsum(-1)
    early = inside * 0.7**since
    level = _mean(values, early).T - slope * _mean(since, early).T
    errors = torch.zeros_like(level)
    for value, begun in zip(values.T.contiguous(), inside.T.contiguous(), strict=True):
        slope *= 1 + (damping - 1) * begun
        level.addcmul_(slope, begun)
        error = (value - level).mul_(begun)
        level.addcmul_(alpha, error)
        slope.addcmul_(beta, error)
        errors += error.abs_()

    # With Laplace errors, so that one spike does not choose the model. The penalty is AICc's.
    count = parameters + 2
    penalty = 2 * count + 2 * count * (count + 1) / (age - count - 1).clamp(min=0.5)
    weights = (-(2 * age * (errors + 1e-6 * age).log() + penalty) / (2 * _TEMPERATURE)).softmax(0)
    growth = (damping ** torch.arange(1, horizon + 1, device=values.device)).cumsum(-1)
    return (weights * level).sum(0).unsqueeze(-1) + (weights * slope).T @ growth
