"""The predictive distribution of some windows, from which any quantile follows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

DECILES = tuple(tenth / 10 for tenth in range(1, 10))

_EDGE, _KNOTS = 8.0, 129
LOG_ODDS = np.linspace(-_EDGE, _EDGE, _KNOTS)
"""The levels at which a shape is tabulated. The middle one is the median."""
_NEARLY_ZERO = 0.25
"""In scales above 0."""
_FARTHEST, _CUTS = 24.0, 385
"""In scales: the most that a tail counts for in the mean. And at how many places a floor may cut a shape."""


def bounds_of(percent: float) -> tuple[float, float]:
    """The quantiles that bound a central interval: exactly 0.1 and 0.9 for 80."""
    return round(0.5 - percent / 200, 15), round(0.5 + percent / 200, 15)


class Distribution(Protocol):
    def quantile(self, level: float) -> Tensor:
        """[windows, H], standardised, for a level between 0 and 1. It never falls as the level rises."""


@dataclass(frozen=True)
class Heads:
    """The quantiles that a member forecasts itself."""

    levels: Sequence[float]
    values: Tensor
    """[windows, Q, H]"""
    weight: float = 1.0

    def quantile(self, level: float) -> Tensor:
        return self.values[:, self.levels.index(0.5)] + self.offset(level)

    def offset(self, level: float) -> Tensor:
        """From the median. Linear in the log odds; a side that has no level mirrors the other."""
        if level != 0.5 and not any((one - 0.5) * (level - 0.5) > 0 for one in self.levels):
            return -self.offset(1 - level)
        odds, wanted = [_log_odds(one) for one in self.levels], _log_odds(level)
        median = self.values[:, self.levels.index(0.5)]
        if not odds[0] < wanted < odds[-1]:
            end = 0 if wanted <= odds[0] else -1
            return (self.values[:, end] - median) * (wanted / odds[end] if wanted else 0.0)
        above = int(np.searchsorted(odds, wanted))
        share = (wanted - odds[above - 1]) / (odds[above] - odds[above - 1])
        return torch.lerp(self.values[:, above - 1], self.values[:, above], share) - median


@dataclass(frozen=True)
class ZeroMass:
    """Of the windows that may be exactly 0."""

    rows: Tensor
    probability: Tensor
    """[rows, H]"""
    shape_index: Tensor
    """[rows, H] Which shape the values above 0 have."""


@dataclass(frozen=True)
class ResidualDistribution:
    """The point forecast plus a scale times a tabulated shape, with a mass at 0; mixed with any heads."""

    point: Tensor
    scale: Tensor
    shapes: Tensor
    """[shapes, `LOG_ODDS`]"""
    shape_index: Tensor
    """[windows]"""
    floor: Tensor
    zeros: ZeroMass
    heads: Sequence[Heads]
    heads_share: Tensor | None
    """[windows, 1] How much of each quantile comes from the heads. None for nothing at all."""
    widening: Tensor
    """[windows, 1] For the heads. `scale` holds it already."""

    def quantile(self, level: float) -> Tensor:
        standard = self._tabulated(self.shape_index, self.point.new_tensor(level)).unsqueeze(-1)
        values = torch.addcmul(self.point, self.scale, standard)
        if len(rows := self.zeros.rows):
            within = (level - self.zeros.probability) / (1 - self.zeros.probability)
            above = self.point[rows] + self.scale[rows] * self._tabulated(self.zeros.shape_index, within)
            values[rows] = above.where(within > 0, self.floor[rows])
        if self.heads_share is not None:
            offset = sum(heads.weight * heads.offset(level) for heads in self.heads)
            own = (self.point + self.widening * offset).clamp_(min=self.floor)
            # Heads seldom reach 0 exactly, and a bound just above it would miss every 0.
            near = (own - self.floor < _NEARLY_ZERO * self.scale)[rows] & (level <= self.zeros.probability)
            own[rows] = self.floor[rows].where(near, own[rows])
            values = self.heads_share * own + (1 - self.heads_share) * values.clamp_(min=self.floor)
        # What is nearly always 0 has a mean above its P90; yet an interval is expected to hold the forecast.
        if level >= DECILES[-1]:
            return values.clamp_(min=self.point)
        return values.clamp_(min=self.floor, max=self.point if level <= DECILES[0] else None)

    def mean(self, *, widened: bool = False) -> Tensor:
        """[windows, H] The expected value, by the residuals alone.

        Recent errors say how large the next will be, not on which side, so by default their widening is left
        out: it would raise the mean of whatever is skewed.
        """
        scale = self.scale if widened else self.scale / self.widening
        cut = ((self.floor - self.point) / scale).nan_to_num_(0.0).clamp_(-_FARTHEST, 0)
        mean = torch.addcmul(self.point, scale, self._expected(self.shape_index.unsqueeze(-1), cut))
        if len(rows := self.zeros.rows):
            above = self.point[rows] + scale[rows] * self._expected(self.zeros.shape_index, cut[rows])
            mean[rows] = torch.lerp(above, self.floor[rows], self.zeros.probability)
        return mean

    def _expected(self, shape: Tensor, cut: Tensor) -> Tensor:
        """The mean of a shape whose values below `cut` are raised to it."""
        cuts = torch.linspace(-_FARTHEST, 0, _CUTS, device=cut.device)
        density = torch.sigmoid(cut.new_tensor(LOG_ODDS)) * torch.sigmoid(-cut.new_tensor(LOG_ODDS))
        table = torch.maximum(self.shapes.clamp(max=_FARTHEST)[:, None], cuts[:, None]) @ (
            density / density.sum()
        )
        return _interpolated(table, shape, (cut / _FARTHEST + 1) * (_CUTS - 1))

    def _tabulated(self, shape: Tensor, level: Tensor) -> Tensor:
        place = ((torch.logit(level, 1e-7) + _EDGE) * ((_KNOTS - 1) / (2 * _EDGE))).clamp(0, _KNOTS - 1)
        return _interpolated(self.shapes, shape, place)


def _interpolated(table: Tensor, rows: Tensor, place: Tensor) -> Tensor:
    below = place.long().clamp(max=table.shape[1] - 2)
    flat, first = table.flatten(), rows * table.shape[1] + below
    return torch.lerp(flat[first], flat[first + 1], place - below)


def _log_odds(level: float) -> float:
    return math.log(level / (1 - level))
