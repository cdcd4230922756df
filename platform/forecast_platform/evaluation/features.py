"""What a look-back and its forecast say about the size of the errors to come.

Everything is a ratio to the look-back's own volatility, so what is learnt on one series carries to others.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

SCALE_PRIOR = {
    "constant": 0.0,
    "step": 0.15,
    "step × change": 0.0,
    "change": 0.0,
    "recent change": 0.15,
    "recent seasonal change": 0.15,
    "second difference": 0.0,
    "evenness": 0.0,
    "zeros": 0.0,
    "forecast's range": 0.0,
    "place in the season": 0.4,
    "level": 0.3,
}
"""The terms of an error's log scale, in the order of their coefficients, and what those are before data."""
ZERO_PRIOR = {
    "constant": 0.0,
    "step": 0.0,
    "share": 0.2,
    "recent share": 0.4,
    "share at that place in the season": 0.4,
    "level": 0.0,
}
"""The same for the log odds that a value is 0."""

_ENOUGH_ROWS = 12
"""With fewer steps observed, a series borrows its volatility from the panel."""
_LEAST_VOLATILITY = 0.02
_TINY = 1e-20


def window_for(horizon: int, season: int) -> int:
    """The steps of history that the features read."""
    return min(max(6 * season, 4 * horizon, 112), max(768, min(4 * season, 2048)))


@dataclass(frozen=True)
class Lookbacks:
    """The history of some windows, standardised."""

    values: Tensor
    """[windows, steps]"""
    observed: Tensor | None
    """The same, 1.0 or 0.0. None where every step is."""
    zero: Tensor
    """[windows, 1] What 0 is, standardised."""
    floor: Tensor
    """[windows, 1] `zero` for a series that was never negative, and otherwise minus infinity."""
    std: Tensor
    """[windows, 1] The standardised unit, in the data's units, in float64."""
    young: Tensor
    """[windows, 1] Whether the series began, or was launched, within the look-back."""
    idle: Tensor
    """[windows, 1] Whether it has kept one value for so long that it is expected to stay there."""
    season: int
    closed: Tensor | None = None
    """[windows, H] The steps ahead that are known to be 0, and so say nothing of the errors."""


@dataclass(frozen=True)
class Features:
    volatility: Tensor
    """[windows, 1] The geometric mean of the typical change, seasonal change and deviation."""
    level: Tensor
    """[windows, 1] The typical distance from 0."""
    trust: Tensor
    """[windows, 1] From 0 with a single row to 1 with enough."""
    skew: Tensor
    """[windows] Of the look-back, from −1 to 1."""
    by_window: Tensor
    """[windows, 7] The terms of `SCALE_PRIOR` that are the same at every step."""
    by_step: tuple[Tensor, Tensor]
    """[windows, H] Its last two."""
    with_zeros: Tensor
    """The rows of the windows that may be exactly 0."""
    zero_terms: Tensor
    """[those windows, H, terms of `ZERO_PRIOR`]"""

    @classmethod
    def of(cls, lookbacks: Lookbacks, point: Tensor) -> Self:
        values, horizon = lookbacks.values, point.shape[1]
        season = lookbacks.season if lookbacks.season < values.shape[1] - 1 else 1
        zeros = (values == lookbacks.floor).float()
        seen = lookbacks.observed
        means = _Means(values)

        mean = means.long(values, seen)
        centred = values - mean
        size = centred.abs()
        deviation = means.long(size, seen)
        skew = means.long(centred * size, seen) / (means.long(size.square_(), seen) + _TINY)
        level = means.long((values - lookbacks.zero).abs_(), seen)

        steps, steps_seen = _differences(values, seen, 1)
        seasonal, seasonal_seen = _differences(values, seen, season)
        second, second_seen = _differences(seasonal, seasonal_seen, 1)
        change, recent_change = means.both(steps.abs_(), steps_seen)
        typical, recent = means.both(seasonal.abs_(), seasonal_seen)
        typical, recent = (
            one.where(typical > 0, other) for one, other in ((typical, change), (recent, recent_change))
        )
        # A series that has ever moved may move again; one that never has is 0 throughout, once standardised.
        least = _LEAST_VOLATILITY * (mean.abs() + deviation).clamp(max=1)
        volatility = torch.hypot((change * typical * deviation) ** (1 / 3), least)
        volatility *= ~(lookbacks.idle & (zeros[:, -1:] > 0))

        rows = torch.full_like(mean, values.shape[1]) if seen is None else seen.sum(1, keepdim=True)
        trust = ((rows - 1) / (_ENOUGH_ROWS - 1)).clamp(0, 1)
        share, recent_share = (one * trust for one in means.both(zeros, seen))
        swing = (point - point.mean(1, keepdim=True)).abs_().mean(1, keepdim=True)
        by_window = [
            _log_ratio(change, volatility),
            _log_ratio(recent_change, change),
            _log_ratio(recent, typical),
            _log_ratio(means.long(second.abs_(), second_seen), volatility),
            _log_ratio(means.long(seasonal.sqrt(), seasonal_seen).square(), typical),
            share,
            _log_ratio(swing, volatility, 0.3) + 1,
        ]

        by_place = _by_place(seasonal, seasonal_seen, season, typical, 0.1)
        if season >= 12:
            by_place = (by_place.roll(1, 1) + 2 * by_place + by_place.roll(-1, 1)) / 4
        bounded = lookbacks.floor.isfinite()
        relative_level = _log_ratio((point - lookbacks.zero).abs_(), level, 0.1).mul_(trust * bounded)

        rows = (share[:, 0] > 0.002).nonzero()[:, 0]
        at_place = _by_place(zeros[rows], None if seen is None else seen[rows], season, share[rows], 0.3)
        odds = (torch.logit(0.01 + 0.98 * one) for one in (share[rows], recent_share[rows], at_place))
        terms = [point.new_ones(1), _log_steps(point), next(odds), next(odds), _over(horizon, next(odds))]
        return cls(
            volatility,
            level,
            trust,
            (skew * trust)[:, 0],
            torch.cat(by_window, 1) * trust,
            (_over(horizon, _log_ratio(by_place, typical) * trust), relative_level),
            rows,
            torch.stack(torch.broadcast_tensors(*terms, relative_level[rows]), -1),
        )

    def log_scale(self, coefficients: Tensor) -> Tensor:
        """[windows, H] The same as `terms` times the coefficients, without making every cell's terms."""
        place, level = self.by_step
        constant = coefficients[0] + self.by_window @ coefficients[3:-2, None]
        total = torch.addcmul(constant, self.slope(coefficients), _log_steps(place))
        return total.addcmul_(place, coefficients[-2]).addcmul_(level, coefficients[-1])

    def slope(self, coefficients: Tensor) -> Tensor:
        """[windows, 1] The power of the step ahead by which errors grow."""
        return coefficients[1] + coefficients[2] * self.by_window[:, :1]

    def prior_scale(self) -> Tensor:
        """[windows, H] In proportion to the errors expected before any are seen."""
        return self.log_scale(self.level.new_tensor(list(SCALE_PRIOR.values()))).exp_().mul_(self.volatility)

    def terms(self, windows: Tensor, steps: Tensor) -> Tensor:
        """[cells, terms of `SCALE_PRIOR`]"""
        step, by_window = _log_steps(self.by_step[0])[steps, None], self.by_window[windows]
        cells = (term[windows, steps, None] for term in self.by_step)
        return torch.cat([torch.ones_like(step), step, step * by_window[:, :1], by_window, *cells], 1)


class _Means:
    """Means over the observed steps that weigh the latest most, with a long and with a short memory."""

    def __init__(self, values: Tensor) -> None:
        steps = values.shape[1]
        ages = torch.arange(steps - 1, -1, -1, device=values.device).unsqueeze(-1)
        self._weights = 0.5 ** (ages / values.new_tensor([steps / 2, max(steps / 12, 3)]))

    def both(self, values: Tensor, seen: Tensor | None) -> tuple[Tensor, Tensor]:
        weights = self._weights[-values.shape[1] :]
        if seen is None:
            means = values @ (weights / weights.sum(0))
        else:
            means = (values * seen) @ weights / (seen @ weights + _TINY)
        return means[:, :1], means[:, 1:]

    def long(self, values: Tensor, seen: Tensor | None) -> Tensor:
        return self.both(values, seen)[0]


def _differences(values: Tensor, seen: Tensor | None, lag: int) -> tuple[Tensor, Tensor | None]:
    return values[:, lag:] - values[:, :-lag], None if seen is None else seen[:, lag:] * seen[:, :-lag]


def _by_place(values: Tensor, seen: Tensor | None, season: int, overall: Tensor, prior: float) -> Tensor:
    """[windows, season] The mean at each place in the season, the origin's first, drawn to `overall`."""

    def total(steps: Tensor) -> Tensor:
        return F.pad(steps, (-steps.shape[1] % season, 0)).unflatten(1, (-1, season)).sum(1)

    counts = total(values.new_ones(1, values.shape[1]) if seen is None else seen)
    return (total(values if seen is None else values * seen) + prior * overall) / (counts + prior)


def _over(horizon: int, by_place: Tensor) -> Tensor:
    return by_place.repeat(1, -(-horizon // by_place.shape[1]))[:, :horizon]


def _log_ratio(above: Tensor, below: Tensor, least: float = 0.05) -> Tensor:
    """0 where they are equal or `below` is 0, and bounded both ways."""
    slope = (below > _TINY) / ((1 + least) * below + _TINY)
    start = torch.where(below > _TINY, least / (1 + least), 1.0)
    return torch.addcmul(start, above, slope).log_().clamp_(max=3)


def _log_steps(like: Tensor) -> Tensor:
    steps = torch.arange(1, like.shape[1] + 1, device=like.device).log()
    return steps - steps.mean()
