"""Learning a blend's predictive distribution from its errors on validation.

An error is a scale times a shape. The scale is a regression on the features of the window, the shape is
tabulated, and a logistic regression gives the chance of exactly 0. Each is drawn towards a prior, the more
so the less validation there is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.panel import Floats
from forecast_platform.evaluation.dependence import Dependence
from forecast_platform.evaluation.distribution import LOG_ODDS, Heads, ResidualDistribution, ZeroMass
from forecast_platform.evaluation.error_log import ErrorLog
from forecast_platform.evaluation.features import SCALE_PRIOR, ZERO_PRIOR, Features, Lookbacks

_MOST_CELLS = 2**15
_ROUNDS = 8
_WILD = 6.0
"""No error counts for more than this many typical ones."""
_MARGIN = 1.05
"""The members were chosen on the errors that calibrate them, so later errors are a little larger."""
_SMALL_DATA, _SMALL_DATA_MARGIN = 3000, 0.1
_FEW_ROWS_MARGIN = 0.75
"""What a series of one row adds to the panel's volatility."""
_LEAST_SLOPE = 0.02
_SKEWED = 0.25
_OFTEN_ZERO = 0.3
_SPARSE = 3
"""The shapes: for look-backs skewed left, not skewed and skewed right; then for what is often 0."""


@dataclass(frozen=True)
class Forecasts:
    """Some windows' point forecasts [windows, H], with all else that was known at their origins."""

    point: Tensor
    features: Features
    floor: Tensor
    std: Tensor
    young: Tensor
    heads: Sequence[Heads] = ()
    closed: Tensor | None = None

    @classmethod
    def of(cls, point: Tensor, lookbacks: Lookbacks, heads: Sequence[Heads] = ()) -> Self:
        features = Features.of(lookbacks, point)
        return cls(point, features, lookbacks.floor, lookbacks.std, lookbacks.young, heads, lookbacks.closed)


@dataclass(frozen=True)
class Calibration:
    window: int
    """The steps of look-back that the features read."""
    panel_volatility: Floats
    """A typical window's: over its level, standardised, and in the data's units."""
    scale_coefficients: Floats
    zero_coefficients: Floats
    shapes: Floats
    """[shapes, `LOG_ODDS`] Quantiles of error / scale."""
    heads_share: float = 0.0
    """How much of each quantile comes from the members' own."""
    errors: ErrorLog = field(default_factory=ErrorLog)
    dependence: Dependence | None = None
    """For sample paths. Format 2 has none."""
    width: float = 1.0
    """Where all the above are of a blend without its costly members: the whole blend's errors over those."""

    @classmethod
    def fit(
        cls, forecasts: Sequence[Forecasts], actuals: Sequence[Tensor], window: int, evidence: float
    ) -> Self:
        """`actuals` hold NaN where there is none. They amount to `evidence` independent errors."""
        blank = cls(window, _panel_volatility(forecasts), np.zeros(0), np.zeros(0), np.zeros(0))
        share = _MOST_CELLS / sum(actual.numel() for actual in actuals)
        samples = [blank._sample(one, actual, share) for one, actual in zip(forecasts, actuals, strict=True)]
        cells = {
            name: torch.cat([one[name] for one in samples]).double().cpu().numpy() for name in samples[0]
        }

        may_be_zero, is_zero = cells["may_be_zero"] > 0, cells["is_zero"] > 0
        zero_coefficients = _logistic(cells["zero_terms"], is_zero[may_be_zero])
        sparse = may_be_zero.copy()
        sparse[may_be_zero] = _sigmoid(cells["zero_terms"] @ zero_coefficients) >= _OFTEN_ZERO
        kept = np.isfinite(cells["error"]) & ~(may_be_zero & is_zero)
        errors, terms, evidence = cells["error"][kept], cells["terms"][kept], max(evidence * kept.mean(), 1)
        coefficients = _log_linear(terms, np.abs(errors), evidence)
        classes = np.where(sparse, _SPARSE, cells["shape_index"])[kept]
        shapes = _shapes(errors / np.exp(terms @ coefficients), classes, evidence)
        return replace(
            blank, scale_coefficients=coefficients, zero_coefficients=zero_coefficients, shapes=shapes
        )

    def for_refit(self, training_values: int) -> Self:
        """For members that have since trained on later rows, which gains about what the margin allows for.

        A small data set keeps one: it has shown few of its moods.
        """
        margin = 1 + _SMALL_DATA_MARGIN / (1 + (training_values / _SMALL_DATA) ** 2)
        return replace(self, shapes=self.shapes * margin / _MARGIN)

    def distribution(self, forecasts: Forecasts, widening: Tensor) -> ResidualDistribution:
        """`widening` [windows, 1 or H] multiplies every distance from the point forecast."""
        features, point = forecasts.features, forecasts.point
        rows, index = features.with_zeros, _shape_index(features)
        probability = torch.sigmoid(features.zero_terms @ point.new_tensor(self.zero_coefficients))
        probability = probability.clamp(max=0.9999)
        zeros = ZeroMass(rows, probability, index[rows, None].where(probability < _OFTEN_ZERO, _SPARSE))
        share = None
        if self.heads_share and forecasts.heads:
            # Where a member gave way to the fallback, its heads have no width.
            wide = [
                (heads.values[:, -1] > heads.values[:, 0]).any(1, keepdim=True) for heads in forecasts.heads
            ]
            share = self.heads_share * (
                torch.stack(wide).all(0) & (features.trust == 1) & (features.volatility > 0)
            )
        scale, shapes = (
            self.scale(forecasts).mul_(self.width * widening),
            point.new_tensor(self.shapes * _MARGIN),
        )
        floor = forecasts.floor
        return ResidualDistribution(
            point, scale, shapes, index, floor, zeros, forecasts.heads, share, widening
        )

    def scale(self, forecasts: Forecasts) -> Tensor:
        """[windows, H] The size of error to expect."""
        log_scale = forecasts.features.log_scale(forecasts.point.new_tensor(self.scale_coefficients))
        return log_scale.exp_().mul_(self._volatility(forecasts))

    def longer_lead(self, forecasts: Forecasts, delays: Tensor) -> Tensor:
        """[windows, H] How much larger errors are where the last value seen is `delays` steps older."""
        slope = forecasts.features.slope(forecasts.point.new_tensor(self.scale_coefficients))
        steps = torch.arange(1, forecasts.point.shape[1] + 1, device=delays.device)
        return (1 + delays.unsqueeze(-1) / steps) ** slope.clamp(_LEAST_SLOPE, 1)

    def ratios(self, forecasts: Forecasts, actual: Tensor) -> Tensor:
        """[windows, H] For an `ErrorLog`. NaN where an error says nothing of the scale."""
        scale = self.scale(forecasts)
        ratios = ((actual - forecasts.point).abs() / scale).clamp(max=_WILD) / _MARGIN
        return ratios.where((scale > 0) & (actual != forecasts.floor), torch.nan)

    def _volatility(self, forecasts: Forecasts) -> Tensor:
        """A window's own or, with few rows, the panel's with a margin, unless its own is more."""
        own, level, trust = (getattr(forecasts.features, name) for name in ("volatility", "level", "trust"))
        relative, standardised, in_units = self.panel_volatility.tolist()
        borrowed = (relative * level).where(level > 0, (in_units / forecasts.std).float())
        borrowed = borrowed.where(forecasts.young, standardised)
        mixed = torch.maximum(own, torch.lerp(borrowed, own, trust**2)) * (1 + _FEW_ROWS_MARGIN * (1 - trust))
        return own.where(trust == 1, mixed)

    def _sample(self, forecasts: Forecasts, actual: Tensor, share: float) -> dict[str, Tensor]:
        """What the regressions need, of about that share of the observed cells."""
        features = forecasts.features
        drawn = torch.from_numpy(np.random.default_rng(0).random(actual.shape) < share).to(actual.device)
        drawn = drawn if forecasts.closed is None else drawn & ~forecasts.closed
        windows, steps = (drawn & actual.isfinite()).nonzero().unbind(1)
        places = torch.full((len(actual),), -1, device=actual.device)
        places[features.with_zeros] = torch.arange(len(features.with_zeros), device=actual.device)
        may_be_zero, values = places[windows] >= 0, actual[windows, steps]
        return {
            "error": (values - forecasts.point[windows, steps]) / self._volatility(forecasts)[windows, 0],
            "terms": features.terms(windows, steps),
            "shape_index": _shape_index(features)[windows],
            "is_zero": values == forecasts.floor[windows, 0],
            "may_be_zero": may_be_zero,
            "zero_terms": features.zero_terms[places[windows][may_be_zero], steps[may_be_zero]],
        }


def _shape_index(features: Features) -> Tensor:
    return (features.skew > -_SKEWED).long() + (features.skew > _SKEWED)


def _panel_volatility(forecasts: Sequence[Forecasts]) -> Floats:
    rows = [torch.cat([one.features.volatility, one.features.level, one.std], 1) for one in forecasts]
    volatility, level, std = torch.cat(rows).double().cpu().numpy().T
    moving = (volatility > 0) & (level > 0)
    if not moving.any():
        return np.zeros(3)
    volatility, level, std = volatility[moving], level[moving], std[moving]
    return np.median([volatility / level, volatility, volatility * std], axis=1)


def _log_linear(terms: Floats, sizes: Floats, evidence: float) -> Floats:
    """The mean of `sizes` as exp(terms · coefficients): a gamma regression, by Fisher scoring."""
    prior = np.array(list(SCALE_PRIOR.values()))
    if not sizes.any():
        prior[0] = -20.0 if len(sizes) else 0.0
        return prior
    relative = sizes / np.exp(terms @ prior)
    prior[0] = math.log(np.minimum(relative, 3 * _WILD * np.median(relative[relative > 0])).mean())
    penalties = np.full(len(prior), 10 / evidence + 0.003)
    penalties[:2] *= (1e-6, 0.2)
    inverse, coefficients = np.linalg.inv(terms.T @ terms / len(terms) + np.diag(penalties)), prior.copy()
    for _ in range(_ROUNDS):
        surprise = np.minimum(sizes / np.exp(terms @ coefficients), _WILD) - 1
        step = inverse @ (terms.T @ surprise / len(terms) - penalties * (coefficients - prior))
        coefficients += step / max(1, np.abs(step).max())
    return coefficients


def _logistic(terms: Floats, outcomes: np.ndarray) -> Floats:
    """By Newton's method."""
    prior, penalty = np.array(list(ZERO_PRIOR.values())), 10.0
    coefficients = prior.copy()
    for _ in range(_ROUNDS):
        chance = _sigmoid(terms @ coefficients)
        curvature = (terms.T * (chance * (1 - chance))) @ terms + penalty * np.eye(len(prior))
        step = np.linalg.solve(curvature, terms.T @ (outcomes - chance) - penalty * (coefficients - prior))
        coefficients += step / max(1, np.abs(step).max())
    return coefficients


def _shapes(errors: Floats, classes: Floats, evidence: float) -> Floats:
    """Each class's quantiles, drawn towards those of all, as those are towards a logistic distribution's."""
    levels = _sigmoid(LOG_ODDS)

    def drawn_towards(prior: Floats, sample: Floats, doubt: float, centred: bool = True) -> Floats:
        if len(sample) < 5:
            return prior
        count = evidence * len(sample) / len(errors)
        own = np.quantile(_centred(sample, count) if centred else sample, levels)
        in_tail = count * np.minimum(levels, 1 - levels)
        trust = count / (count + doubt) * in_tail / (in_tail + 0.5)
        mixed, middle = trust * own + (1 - trust) * prior, len(levels) // 2
        lower, upper = np.minimum.accumulate(mixed[middle::-1]), np.maximum.accumulate(mixed[middle:])
        return np.concatenate([lower[:0:-1], upper])

    pooled = drawn_towards(LOG_ODDS / math.log(4), errors[classes != _SPARSE], 15)
    by_skew = [drawn_towards(pooled, errors[classes == index], 50) for index in range(_SPARSE)]
    return np.stack([*by_skew, drawn_towards(pooled, errors[classes == _SPARSE], 0, centred=False)])


def _centred(errors: Floats, evidence: float) -> Floats:
    """Less their bias, which seldom outlasts validation; half its effect on their size is kept.

    The point forecast becomes their median, unless they are so skewed that it may be their mean.
    """
    median, size = np.median(errors), np.abs(errors).clip(max=_WILD).mean()
    mean = errors.clip(-_WILD, _WILD).mean()
    skewed = np.clip(10 * abs(mean - median) / (size + 1e-12) - 1 - 5 / math.sqrt(evidence), 0, 1)
    centred = errors - median - skewed * (np.median([0, median, mean]) - median)
    before, after = (np.quantile(np.abs(one), 0.8) for one in (errors, centred))
    return centred * math.sqrt(min(before / after, 16)) if after else centred


def _sigmoid(log_odds: Floats) -> Floats:
    return (1 + np.tanh(log_odds / 2)) / 2
