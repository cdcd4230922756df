"""The columns that the trees and their linear start learn from, for each window and step ahead.

Values are taken less the window's recent median and over its typical change, so that series of any size
share one model. Stored models depend on these columns and their order. K counts the steps asked of a window.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.windows import WindowIndex
from forecast_platform.members.lookbacks import is_nonzero
from forecast_platform.models.inputs import Batch, Shape
from forecast_platform.training.dataset import WindowDataset

_MOST_CYCLES = 6
_LAST_VALUES = 4
_DETAILED_COVARIATES = 8
"""Any further known column is compared with its recent mean alone."""
_SLOPE_STEPS = 512
_SLOPE_PENALTY = 5.0
"""A window's own slopes are held back as if by so many changes of one unit with no effect."""
_CHANCE = 4.0
"""They are also shrunk, after James and Stein: to 0 where they explain so many times what chance does."""


@dataclass(frozen=True)
class Features:
    centre: Tensor
    """[windows, 1]"""
    scale: Tensor
    """[windows, 1] 0 where the history is flat."""
    levels: Tensor
    """[windows, C] A constant, the last values and rolling means. For the linear start and the trees."""
    lags: Tensor
    """[C, windows, K] Seasonal lags. For both."""
    effects: Tensor
    """[C, windows, K] Covariates' changes over the scale, and local effects. For the linear start."""
    window_extras: Tensor
    """[windows, C] For the trees."""
    step_extras: Tensor
    """[C, windows, K] For the trees."""

    @classmethod
    def of(
        cls,
        dataset: WindowDataset,
        indices: WindowIndex,
        steps: Tensor,
        shape: Shape,
        seasons: tuple[int, ...],
        local_effects: bool,
        cross_lags: bool,
    ) -> Self:
        """`steps` is [windows, K], from 0."""
        batch, length = dataset.batch(indices, shape), shape.lookback
        age = torch.from_numpy(np.minimum(dataset.ages(indices), length)).unsqueeze(-1)
        history = batch.history[:, 0].cpu()
        block = seasons[0] if seasons and seasons[0] <= 24 else 4
        recent, span = min(length, max(2 * block, 12)), min(length, max(8 * block, 64))
        near, inside = history[:, -span:], torch.arange(span, 0, -1) <= age
        latest = near[:, -recent:].where(inside[:, -recent:], torch.nan)
        centre = latest.nanmedian(-1, keepdim=True).values
        changes = torch.cat([_mean_changes(near, inside, lag, 2 * recent) for lag in (1, block)], -1)
        scale = changes.mean(-1, keepdim=True)
        scale = scale.where(scale > 1e-6 * (1 + centre.abs()), 0.0)
        inverse = (1 / scale).nan_to_num(posinf=0.0)
        past = _Past((history - centre).mul_(inverse), age)

        ends = torch.full_like(age, length)
        spans = torch.tensor(sorted({2, block, 2 * block, 4 * block, 8 * block, length}))
        levels = [torch.ones_like(centre), past.at(ends - 1 - torch.arange(_LAST_VALUES))]
        levels.append(past.mean(ends - spans, ends))
        lags = [torch.empty(0, *steps.shape)]
        positions: list[tuple[Tensor, int]] = []
        for season in seasons:
            cycles = torch.arange(1, min(_MOST_CYCLES, max(1, length // season)) + 1)
            # A series with fewer cycles repeats its earliest; one with none, its last value.
            starts = length - torch.minimum(cycles, age // season) * season
            lags.append(_seasonal_lags(past, starts, steps, season, 3 if season == block else max(block, 5)))
            for before in (past.at(starts - 1), past.mean(starts - block, starts)):
                levels += [before[:, :1], before.mean(-1, keepdim=True)]
            if cross_lags and positions:
                shorter = positions[-1][1]
                lags.append(_cross_lags(past, starts, steps, shorter))
                cycle_ends = torch.cat([ends, starts], -1)
                means = past.mean(cycle_ends - shorter, cycle_ends)
                levels += [means[:, :2], means[:, 1:].mean(-1, keepdim=True)]
            positions.append((starts, season))

        zero = dataset.zero(indices).cpu()
        nonzero = (is_nonzero(near, zero) & inside).float()
        window_extras = [
            age.float(),
            (centre - zero) * inverse,
            changes[:, :3] * inverse,
            (latest.nan_to_num(torch.inf).amin(-1, keepdim=True) - centre) * inverse,
            (latest.nan_to_num(-torch.inf).amax(-1, keepdim=True) - centre) * inverse,
            *(nonzero[:, -n:].sum(-1, keepdim=True) / age.clamp(max=n) for n in (recent // 2 + 1, span)),
            span - (nonzero * torch.arange(1.0, span + 1)).amax(-1, keepdim=True),
            *_past_and_static(batch, block),
        ]
        ahead, known_changes = _known(batch, shape, steps, positions, recent)
        effects = torch.cat([ahead[..., :0], *known_changes], -1).permute(2, 0, 1)
        local = effects[:0]
        if local_effects and known_changes:
            slopes = _slopes(batch, shape, past, seasons).unsqueeze(1)
            local = torch.stack([(one[..., :_DETAILED_COVARIATES] * slopes).sum(-1) for one in known_changes])
        return cls(
            centre,
            scale,
            torch.cat(levels, -1),
            torch.cat(lags),
            torch.cat([effects * inverse, local]),
            torch.cat(window_extras, -1),
            torch.cat([steps.float().unsqueeze(0), ahead.permute(2, 0, 1), effects, local]),
        )

    def linear_columns(self) -> Tensor:
        """[windows, K, C]"""
        levels = self.levels.unsqueeze(1).expand(-1, self.lags.shape[-1], -1)
        return torch.cat([levels, torch.cat([self.lags, self.effects]).permute(1, 2, 0)], -1)

    def linear_forecast(self, weights: Tensor) -> Tensor:
        """[windows, H] from [H, C], without the copies of `linear_columns`. All the steps were asked for."""
        forecast = torch.zeros(self.lags.shape[1:])
        # Term by term: a matrix product rounds by the size of the batch, which a tree's split would magnify.
        columns = (*self.levels.T.unsqueeze(-1), *self.lags, *self.effects)
        for column, weight in zip(columns, weights.T.contiguous(), strict=True):
            forecast.addcmul_(column, weight)
        return forecast

    def tree_columns(self, start: Tensor) -> tuple[Tensor, Tensor]:
        """[C, windows] and [C, windows, K], given the linear start's forecast, [windows, K]."""
        last = self.levels[:, 1:2]
        return (
            torch.cat([last, self.levels[:, 2:] - last, self.window_extras], -1).T,
            torch.cat([start.unsqueeze(0), self.lags - start, self.step_extras]),
        )


class _Past:
    """Look-backs, read by position. A position outside a series' own steps is moved to the nearest."""

    def __init__(self, values: Tensor, age: Tensor) -> None:
        self.values, self.length = values, values.shape[1]
        self.first = self.length - age
        if self.first.any():
            values.mul_(torch.arange(self.length) >= self.first)
        self._sums = values.cumsum(-1)

    def at(self, positions: Tensor) -> Tensor:
        return self.values.gather(1, self._inside(positions)).view(positions.shape)

    def mean(self, starts: Tensor, ends: Tensor) -> Tensor:
        low, high = torch.broadcast_tensors(self._inside(starts), self._inside(ends - 1))
        total = self._sums.gather(1, high) - self._sums.gather(1, low) + self.values.gather(1, low)
        return (total / (high - low + 1)).view(starts.shape)

    def _inside(self, positions: Tensor) -> Tensor:
        return positions.flatten(1).clamp(max=self.length - 1).maximum(self.first)


def _seasonal_lags(past: _Past, starts: Tensor, steps: Tensor, season: int, width: int) -> Tensor:
    """[5, windows, K] The last two cycles, the median of three, the mean of all, and a smoothed cycle."""
    repeats = steps.shape[1] > season
    phases = torch.arange(season).expand(len(steps), -1) if repeats else steps % season
    places = starts.unsqueeze(-1) + phases.unsqueeze(1)
    values = past.at(places)
    first, second, third = (values[:, min(i, starts.shape[1] - 1)] for i in range(3))
    median = torch.maximum(first.minimum(second), first.maximum(second).minimum(third))
    smooth = past.mean(places[:, :2] - width // 2, places[:, :2] + width - width // 2)
    lags = torch.stack([first, second, median, values.mean(1), smooth.mean(1)])
    return lags.gather(2, (steps % season).expand(len(lags), -1, -1)) if repeats else lags


def _cross_lags(past: _Past, starts: Tensor, steps: Tensor, shorter: int) -> Tensor:
    """[2, windows, K] The `shorter` season's lag, one longer season ago and averaged over all of them.

    With these, today can differ from a week ago as yesterday did, as in a double seasonal ARIMA.
    """
    values = past.at(starts.unsqueeze(-1) + (steps % shorter - shorter).unsqueeze(1))
    return torch.stack([values[:, 0], values.mean(1)])


def _mean_changes(history: Tensor, inside: Tensor, lag: int, recent: int) -> Tensor:
    """[windows, 2] The mean absolute change over `lag` steps: of late, and throughout."""
    counted = inside[:, :-lag].float()
    changes = (history[:, lag:] - history[:, :-lag]).abs_().mul_(counted)
    means = [
        changes[:, -n:].sum(-1) / counted[:, -n:].sum(-1).clamp(min=1) for n in (recent, history.shape[1])
    ]
    return torch.stack(means, -1)


def _past_and_static(batch: Batch, block: int) -> list[Tensor]:
    columns = [] if batch.static is None else [batch.static[:, 0].cpu()]
    if batch.past is not None:
        values = batch.past.table[batch.past.index[:, 0, -4 * block :]].cpu()
        columns += [
            values[:, -1],
            values[:, -1] - values.mean(1),
            values[:, -block:].mean(1) - values.mean(1),
        ]
    return columns


def _known(
    batch: Batch, shape: Shape, steps: Tensor, seasons: list[tuple[Tensor, int]], recent: int
) -> tuple[Tensor, list[Tensor]]:
    """Each [windows, K, C]: the known columns, and how the covariates differ from those around and before."""
    if batch.known is None:
        return torch.empty(*steps.shape, 0), []
    table, index, length = batch.known.table.cpu(), batch.known.index[:, 0].cpu(), shape.lookback
    ahead = table[index.gather(1, length + steps)]
    if shape.known == shape.calendar:
        return ahead, []
    now = ahead[..., shape.calendar :]
    lately = table[index[:, length - recent : length], shape.calendar :].mean(1, keepdim=True)
    covariates = table[:, shape.calendar : shape.calendar + _DETAILED_COVARIATES]

    def at(places: Tensor) -> Tensor:
        return covariates[index.gather(1, places.flatten(1))].view(*places.shape, -1)

    references = [covariates[index[:, length - 1 : length]], at(length + steps - 1)]
    references += [at((length + steps + 1).clamp(max=length + shape.horizon - 1))]
    references += [covariates[index[:, length:]].mean(1, keepdim=True)]
    for starts, season in seasons:
        lagged = at((starts.unsqueeze(1) + (steps % season).unsqueeze(-1)).clamp(max=length - 1))
        references += [lagged[:, :, 0], lagged.mean(2)]
    changes = [now[..., :_DETAILED_COVARIATES] - reference for reference in references]
    return ahead, [now - lately, *changes]


def _slopes(batch: Batch, shape: Shape, past: _Past, seasons: tuple[int, ...]) -> Tensor:
    """[windows, C] Each window's own regression of its seasonal changes on those of the known covariates."""
    assert batch.known is not None
    span = min(shape.lookback, _SLOPE_STEPS)
    lag = seasons[0] if seasons and 3 * seasons[0] <= span else 1
    table = batch.known.table[:, shape.calendar : shape.calendar + _DETAILED_COVARIATES]
    covariates = table[batch.known.index[:, 0, shape.lookback - span : shape.lookback]].cpu()
    columns = torch.cat([covariates, past.values[:, -span:, None]], -1)
    own = torch.arange(shape.lookback - span, shape.lookback - lag) >= past.first
    # In float64, so that a window's slopes do not depend on the size of its batch.
    changes = (columns[:, lag:] - columns[:, :-lag]).mul_(own.unsqueeze(-1)).double()
    products = changes[..., :-1].mT @ changes
    gram = products[..., :-1] + _SLOPE_PENALTY * torch.eye(table.shape[1])
    slopes = torch.linalg.solve(gram, products[..., -1])
    explained = (slopes * products[..., -1]).sum(-1)
    noise = (changes[..., -1].square().sum(-1) - explained) / own.sum(-1).clamp(min=1)
    trust = 1 - _CHANCE * table.shape[1] * noise / (explained + 1e-12)
    return (slopes * trust.clamp(min=0).unsqueeze(-1)).float()
