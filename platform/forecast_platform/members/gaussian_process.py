"""A Gaussian process, estimated anew on every window's own history, for many windows at once.

The kernels are stationary, so all windows share each one's Cholesky factor. Histories are read from the
origin backwards: the factor's leading block then serves a series of any age.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from forecast_platform.data.problem import Problem
from forecast_platform.data.seasons import seasons_of
from forecast_platform.data.windows import WindowIndex
from forecast_platform.members.base import FitContext, State, floored
from forecast_platform.members.lookbacks import (
    HistoryConfig,
    HistoryMember,
    has_second_season,
    is_mostly_sparse,
    is_squared,
    scored_windows,
)
from forecast_platform.models.inputs import Shape
from forecast_platform.models.recipe import Recipe
from forecast_platform.training.dataset import WindowDataset

_MOST_COVARIATES = 24
_CURVED_COVARIATES = 8
"""The first few also enter squared, as demand rises both in the cold and in the heat."""
_PENALTY = 12.0
"""The prior precision of a standardised covariate's effect, against a unit variance."""
_TEMPERATURE = 4.0
"""The weights by marginal likelihood are flattened by this, since no kernel is the true one."""
_FEWEST_KERNELS = 3
_MOST_PRODUCTS = 10**11
"""Fewer kernels are kept where scoring with them all would multiply more numbers."""
_PADDING = 128
"""Steps that are counted on top of a window's own, since small matrices multiply less efficiently."""
_MOST_HISTORY = 1024
_CHUNK_VALUES = 2**18


class Kernel(NamedTuple):
    """A sum of parts. Each variance is against that of the part that reverts."""

    reversion: float
    """The steps in which a deviation falls to 1/e."""
    noise: float
    level: float
    """Of a slow random walk."""
    trend: float
    """Of a smooth curve, whose slope carries on and fades: Matérn 3/2."""
    seasonal: float
    day: float = 0
    """Its steps, where the season is several days of finer data."""

    def at(self, lags: Tensor, season: int) -> Tensor:
        covariance = (-lags / self.reversion).exp() + self.noise * (lags == 0)
        covariance += self.level * (-lags / 500).exp() + self.trend * (1 + lags / 60) * (-lags / 60).exp()
        if season > 1:
            covariance += self.seasonal * self._pattern(lags, season) * (-lags / (25 * season)).exp()
        return covariance / (1.5 + self.noise + self.seasonal * (season > 1))

    def _pattern(self, lags: Tensor, season: int) -> Tensor:
        if not self.day:
            smooth = (-12.5 * (torch.pi * lags / season).sin().square()).exp()
            return 0.85 * smooth + 0.15 * (lags % season == 0)
        # A curve that is smooth over the week has no days. Half repeats daily, and all moves within hours.
        daily, whole = ((torch.pi * lags / one).sin().abs() * one / self.day for one in (self.day, season))
        return ((-0.8 * daily).exp() + (-0.8 * whole).exp()) / 2


def _grid(problem: Problem) -> list[Kernel]:
    seasonal = (0.03, 0.5, 6.0) if problem.season > 1 else (0.0,)
    levels = itertools.product((2.0, 12.0), (0.03, 1.0), (0.5, 15.0), (0.0,), seasonal)
    if (day := min(seasons_of(problem), default=1)) < problem.season:
        # A trend would carry the morning's slope on into the night.
        return [Kernel(*values, day) for values in levels]
    trends = itertools.product((3.0,), (0.2,), (0.0,), (30.0, 1000.0), seasonal)
    return [Kernel(*values) for values in (*levels, *trends)]


class GaussianProcessConfig(HistoryConfig):
    history: int | None = Field(None, ge=1, le=_MOST_HISTORY)
    """The most steps that a forecast reads; by default `--lookback` up to 1,024, or from the seasons."""
    warp: bool | None = None
    """Model a logarithm or an inverse hyperbolic sine, and so the median; by default as suits the metric."""


class GaussianProcessMember(HistoryMember):
    """A Gaussian process with a season, mean reversion and covariates, fitted to each history."""

    Config = GaussianProcessConfig
    uses = frozenset({"known"})
    learns = False

    def __init__(self, recipe: Recipe, shape: Shape, kernels: list[Kernel]) -> None:
        super().__init__(recipe, shape)
        self.kernels = kernels
        self._whitening: list[Tensor] = []

    @classmethod
    def settings_for(cls, problem: Problem) -> list[dict[str, Any]]:
        useful = problem.width("known") > 0 or not has_second_season(problem)
        return [{}] if useful and not is_mostly_sparse(problem) else []

    @classmethod
    def fit(cls, recipe: Recipe, dataset: WindowDataset, context: FitContext) -> Self:
        problem, warp = dataset.problem, recipe.settings["warp"]
        default = min(problem.task.lookback or _default_history(problem), _MOST_HISTORY)
        recipe = recipe.with_settings(
            history=recipe.settings["history"] or default,
            warp=not is_squared(problem) if warp is None else warp,
        )
        member = cls(recipe, cls.shape_for(recipe, problem), _grid(problem))
        affordable = int(_affordable_kernels(problem, member.shape.lookback))
        if affordable >= len(member.kernels):
            return member
        return cls(recipe, member.shape, member._likeliest(dataset, max(affordable, _FEWEST_KERNELS)))

    def refit(self, dataset: WindowDataset, context: FitContext) -> Self:
        return type(self)(self.recipe, self.shape_for(self.recipe, dataset.problem), self.kernels)

    def predict(self, dataset: WindowDataset, indices: WindowIndex) -> Tensor:
        forecasts = []
        width = (self.shape.lookback + 4 * self.shape.horizon) * _columns(self.shape.known)
        for chunk in indices.chunks(max(1, _CHUNK_VALUES // width)):
            candidates, evidence = self._candidates(dataset, chunk)
            weights = (evidence / _TEMPERATURE).softmax(0).unsqueeze(-1)
            forecasts.append((weights * candidates).sum(0))
        return floored(torch.cat(forecasts).to(dataset.device)[None, :, None], dataset, indices)

    def save(self) -> list[State]:
        return [{"kernels": torch.tensor(self.kernels, dtype=torch.float64)}]

    @classmethod
    def load(cls, recipe: Recipe, shape: Shape, states: Iterable[State]) -> Self:
        return cls(recipe, shape, [Kernel(*row) for row in next(iter(states))["kernels"].tolist()])

    def _likeliest(self, dataset: WindowDataset, count: int) -> list[Kernel]:
        """Greedily, the kernels of which the best explains each of some training histories best."""
        ends, random = dataset.problem.parts.train, np.random.default_rng(0)
        series = random.choice(np.flatnonzero(ends), 128)
        origins = random.integers(ends[series] // 2, ends[series] + 1) - self.shape.horizon
        indices = WindowIndex(series, np.maximum(origins, 1))
        evidence = self._candidates(dataset, indices)[1].unflatten(0, (len(self.kernels), -1)).amax(1)
        chosen: list[int] = []
        best = evidence.amin(0)
        for _ in range(count):
            gains = torch.maximum(evidence, best).sum(-1)
            gains[chosen] = -torch.inf
            chosen.append(int(gains.argmax()))
            best = torch.maximum(best, evidence[chosen[-1]])
        return [self.kernels[place] for place in sorted(chosen)]

    def _candidates(self, dataset: WindowDataset, indices: WindowIndex) -> tuple[Tensor, Tensor]:
        """Each kernel and warp's forecasts, [K, windows, H], and log marginal likelihoods, [K, windows]."""
        shape, batch = self.shape, dataset.batch(indices, self.shape)
        age = torch.from_numpy(np.clip(dataset.ages(indices), 1, shape.lookback))
        length = int(age.max())
        inside = torch.arange(length) < age.unsqueeze(-1)
        history = batch.history[:, 0, -length:].cpu().flip(-1)
        history = history.where(inside, history[:, :1])
        known = torch.empty(len(age), 0, length + shape.horizon)
        if batch.known is not None:
            steps = batch.known.index[:, 0, shape.lookback - length :]
            known = batch.known.table[:, :_MOST_COVARIATES][steps].cpu().mT
        before, ahead = _design(known[..., :length].flip(-1), known[..., length:], inside)
        warps = list(_warps(history, inside, dataset.zero(indices).cpu(), self.recipe.settings["warp"]))
        values = torch.stack([warp.values - warp.values[:, :1] for warp in warps], 1)
        columns, width = torch.cat([before, values], 1), before.shape[1]
        precision = torch.tensor([1e-6] + [_PENALTY] * (width - 1), dtype=torch.float64)
        lags = torch.arange(length).unsqueeze(-1) + torch.arange(1, shape.horizon + 1)

        forecasts, evidence = [], []
        for kernel, whitening in zip(self.kernels, self._whitened(length), strict=True):
            white = (columns @ whitening.T).mul_(inside.unsqueeze(1))
            design, targets = white[:, :width], white[:, width:]
            products = (design @ white.mT).double()
            gram = products[..., :width] + precision.diag()
            effects = torch.linalg.solve(gram, products[..., width:]).mT.float()
            residuals = targets - effects @ design
            covariances = kernel.at(torch.arange(length + shape.horizon).double(), shape.season).float()
            changes = residuals @ (whitening @ covariances[lags]) + effects @ ahead
            # The variance is integrated out, and the mean takes one degree of freedom.
            squares = residuals.square().sum(-1) + effects.square() @ precision.float()
            volume = whitening.diag().log().cumsum(0)[age - 1] - gram.logdet().float() / 2
            for place, warp in enumerate(warps):
                forecasts.append(warp.undo(warp.values[:, :1] + changes[:, place]))
                fit = -(squares[:, place] + 1e-10).log() / 2 + warp.log_slope
                evidence.append((age - 1) * fit + volume)
        return torch.stack(forecasts), torch.stack(evidence)

    def _whitened(self, length: int) -> list[Tensor]:
        """The inverse of each kernel's Cholesky factor, [length, length]."""
        if not self._whitening or len(self._whitening[0]) < length:
            size = min(2 * length, self.shape.lookback)
            steps, identity = torch.arange(size), torch.eye(size, dtype=torch.float64)
            lags = (steps.unsqueeze(-1) - steps).abs()
            factors = (
                torch.linalg.cholesky(kernel.at(steps.double(), self.shape.season)[lags])
                for kernel in self.kernels
            )
            inverses = (torch.linalg.solve_triangular(one, identity, upper=False) for one in factors)
            # Far entries would be denormal numbers, which are very slow to multiply.
            self._whitening = [one.where(one.abs() > 1e-12, 0.0).float() for one in inverses]
        return [whitening[:length, :length] for whitening in self._whitening]


def _default_history(problem: Problem) -> int:
    """A year of days or three seasons; half of that where there are very many windows to score."""
    history = max(364, min(3 * problem.season, 728))
    slow = 2 * _affordable_kernels(problem, history) < _FEWEST_KERNELS
    return history // 2 if slow and history >= 6 * problem.season else history


def _affordable_kernels(problem: Problem, history: int) -> float:
    """By sizes and not by the clock, so that the same data gives the same model on any machine."""
    length = min(history, int(problem.panel.lengths.max())) + _PADDING
    products = (2 + _columns(problem.width("known"))) * length * (length + problem.horizon)
    return _MOST_PRODUCTS / (max(1, scored_windows(problem)) * products)


@dataclass(frozen=True)
class _Warp:
    values: Tensor
    """[windows, steps]"""
    log_slope: Tensor
    """[windows] The mean of its logarithm, by which likelihoods compare from warp to warp."""
    undo: Callable[[Tensor], Tensor]


def _warps(history: Tensor, inside: Tensor, zero: Tensor, warped: bool) -> Iterator[_Warp]:
    """One that draws in both tails, and the logarithm; or the values as they are."""
    if not warped:
        yield _Warp(history, torch.zeros(len(history)), lambda forecast: forecast)
        return
    own = history.where(inside, torch.nan)
    lowest, lower, median, upper, highest = own.nanquantile(torch.linspace(0, 1, 5), -1, keepdim=True)
    deviation = (own - median).square().nanmean(-1, keepdim=True).sqrt()
    scale = torch.maximum(upper - lower, 0.3 * deviation) + 1e-6 * (1 + median.abs())
    # Undoing a warp would turn a line into an exponential.
    ends = lowest - (highest - lowest), highest + (highest - lowest)

    def mean(values: Tensor) -> Tensor:
        return values.where(inside, torch.nan).nanmean(-1)

    scaled = (history - median) / scale
    slope = -mean(scaled.square().log1p() / 2 + scale.log())
    yield _Warp(scaled.asinh(), slope, lambda forecast: (median + scale * forecast.sinh()).clamp(*ends))

    positive = lowest - zero > 0.05 * (median - zero).abs() + 1e-3 * scale
    base = torch.where(positive, median - zero, median - lowest + scale).maximum(scale * 1e-3)
    logs = ((history - median) / base).clamp(min=-0.999).log1p()
    slope = -mean(logs + base.log())
    yield _Warp(logs, slope, lambda forecast: (median + base * forecast.expm1()).clamp(*ends))


def _columns(known: int) -> int:
    return 1 + min(known, _MOST_COVARIATES) + min(known, _CURVED_COVARIATES)


def _design(before: Tensor, ahead: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
    """[windows, C, steps] twice: a constant, the covariates standardised over each window, and squares."""
    columns = torch.cat([before, ahead], -1)
    counted = torch.nn.functional.pad(inside, (0, ahead.shape[-1]), value=True).unsqueeze(1)
    shares = counted / counted.sum(-1, keepdim=True)
    columns = columns.where(counted, 0.0)
    columns = columns - (columns * shares).sum(-1, keepdim=True)
    columns = columns / ((columns.square() * shares).sum(-1, keepdim=True) + 1e-4).sqrt()
    squares = 0.35 * (columns[:, :_CURVED_COVARIATES].clamp(-3, 3).square() - 1)
    design = torch.cat([torch.ones_like(shares), columns, squares], 1)
    return design[..., : before.shape[-1]], design[..., before.shape[-1] :]
