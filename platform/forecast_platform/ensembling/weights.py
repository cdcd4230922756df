"""Weights for a blend, by greedy selection on saved validation forecasts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from forecast_platform.data.panel import Floats, Ints
from forecast_platform.data.problem import Problem
from forecast_platform.evaluation.scores import term_weights
from forecast_platform.members.lookbacks import seasons_of
from forecast_platform.members.registry import kind_of
from forecast_platform.members.validator import saved_cells
from forecast_platform.training.dataset import WindowDataset

_RESAMPLES = 24
_ROUNDS = 12
_LEAST_WEIGHT = 0.03
_MOST_SLOW = 0.8
"""The others keep some weight, since the scores and the calibration are theirs."""
_WILD = 4.0
"""No stretch of a series counts for more than this many typical ones."""
_DOUBT = 16
"""With this many independent stretches of validation, selection and the even spread count alike."""
_NEAR = 0.08
"""In the even spread, a member whose errors are this much larger than the best's gets 1/e of its weight."""
_NOISE = 0.5
"""Over the root of the number of comparisons, this is added to `_NEAR`: about the error of one."""
_FEW_VALUES = 1000
"""With this many training values, a member that learns nothing counts twice in the even spread."""
_WEEK = 7 * 86_400


@dataclass(frozen=True)
class Cells:
    """The values of validation that a blend is chosen on. Each array has an entry for each."""

    places: Ints
    """In a saved forecast."""
    actuals: Tensor
    weights: Tensor
    power: int
    series: Ints
    stretches: Ints
    """Of one horizon, counted from the start of validation."""
    span: float
    """How many stretches in a row are worth one independent stretch."""

    @classmethod
    def of(cls, dataset: WindowDataset) -> Self:
        problem = dataset.problem
        cells, actuals = saved_cells(problem), dataset.actuals(problem.sample)
        weights, power = term_weights(problem.task.metric, actuals, dataset.error_scales("validation"))
        windows, steps = np.divmod(cells, problem.horizon)
        series = problem.sample.series[windows]
        stretches = (problem.sample.origins[windows] - problem.parts.train[series] + steps) // problem.horizon
        scaled, weights = actuals.scaled.flatten()[cells], weights.flatten()[cells]
        return cls(np.arange(len(cells)), scaled, weights, power, series, stretches, _span(problem))

    def __getitem__(self, which: np.ndarray) -> "Cells":
        places, series, stretches = self.places[which], self.series[which], self.stretches[which]
        return Cells(
            places, self.actuals[which], self.weights[which], self.power, series, stretches, self.span
        )

    @cached_property
    def blocks(self) -> Ints:
        """A number for each stretch of each series."""
        return np.unique(self.series * (self.stretches.max() + 1) + self.stretches, return_inverse=True)[1]

    @property
    def independent_stretches(self) -> float:
        return max(len(np.unique(self.stretches)) / self.span, 1)

    @property
    def comparisons(self) -> float:
        """The independent stretches of all the series, of those that are scored."""
        scored = (self.weights > 0).numpy()
        blocks, series = (len(np.unique(labels[scored])) for labels in (self.blocks, self.series))
        return max(blocks / self.span, series, 1)


def _span(problem: Problem) -> float:
    """A member that suits one week's level or weather tends to win on all its days. So the stretches of a
    season count as the root of their number. Such luck does not last a year: longer seasons are ignored.
    """
    step = problem.panel.calendar.step_seconds
    seasons = [season for season in seasons_of(problem) if step and season * step <= _WEEK]
    return math.sqrt(max([problem.horizon, *seasons]) / problem.horizon)


def blend_weights(
    forecasts: Sequence[Tensor], models: Sequence[str], dataset: WindowDataset, cells: Cells | None = None
) -> list[float]:
    """A weight for each model's saved forecast. They sum to 1, and most may be 0.

    A slow member forecast only some windows. On those, it is weighed against the blend of all the others.
    """
    cells, kinds = cells or Cells.of(dataset), [kind_of(model) for model in models]
    errors = torch.stack([forecast[cells.places] for forecast in forecasts]) - cells.actuals

    # Five ridges are one opinion, not five.
    caution = 1 + _FEW_VALUES / dataset.problem.parts.train.sum()
    priors = np.array(
        [(1 if k.learns else caution) / models.count(m) for m, k in zip(models, kinds, strict=True)]
    )
    copies, quick = np.array([k.repeats_history for k in kinds]), np.array([not k.slow for k in kinds])
    if not quick.any():
        return [1 / len(models)] * len(models)
    shares = np.zeros(len(models))
    shares[quick] = _shares(errors[quick], cells, priors[quick], copies[quick])
    for slow in np.flatnonzero(~quick):
        seen = ((cells.weights > 0) & errors[slow].isfinite()).numpy()
        if seen.any():
            pair = torch.stack([torch.from_numpy(shares).float() @ errors.nan_to_num(), errors[slow]])
            both = _shares(pair[:, seen], cells[seen], np.array([1, priors[slow]]), np.zeros(2, bool))
            shares *= 1 - (share := min(both[1], _MOST_SLOW))
            shares[slow] = share
    return list(map(float, shares))


def _shares(errors: Tensor, cells: Cells, priors: Floats, copies: NDArray[np.bool_]) -> Floats:
    """Part by selection, and part spread evenly over the members that are close to the best.

    `copies` marks the forecasts that only repeat the past. A learnt model can do that too, so what they
    add to one on validation is mostly luck: they take part only where one of them is the best of all,
    and in the spread a lead that luck could explain counts as a tie.
    """
    terms = errors.abs() ** cells.power
    weights = _calmed(cells, terms.median(0).values)
    losses = (terms @ weights).double().numpy()
    admitted = ~copies | (losses <= losses.min())
    sizes, near = losses ** (1 / cells.power), _NEAR + _NOISE / np.sqrt(cells.comparisons)
    sizes[copies] = np.minimum(sizes[copies] * (1 + 2 * near), sizes[~copies].min(initial=np.inf))
    even = admitted * priors * np.exp((sizes.min() - sizes) / max(near * sizes.min(), 1e-30))
    selected = np.zeros(len(errors))
    selected[admitted] = _selected(errors[admitted], weights, cells)
    doubt = _DOUBT / (_DOUBT + cells.independent_stretches)
    shares = doubt * even / even.sum() + (1 - doubt) * selected
    shares[shares < min(_LEAST_WEIGHT, shares.max())] = 0
    return shares / shares.sum()


def _calmed(cells: Cells, terms: Tensor) -> Tensor:
    """Less weight where all the members are far off, or one outage would choose the blend.

    A stretch must stand out both in the metric and once standardised: a large series is not an outage.
    """
    weights, blocks = cells.weights, torch.from_numpy(cells.blocks)
    counts, ratios = torch.bincount(blocks, (weights > 0).float()).clamp(min=1), []
    for costs in (terms * weights, terms * (weights > 0)):
        means = torch.bincount(blocks, costs) / counts
        ratios.append(means / means[means > 0].median())
    return weights * (_WILD / torch.minimum(*ratios)).nan_to_num(1.0).clamp(max=1)[blocks]


def _selected(errors: Tensor, weights: Tensor, cells: Cells) -> np.ndarray:
    """Greedy selection with replacement (Caruana et al., 2004) would fit the accidents of a short validation
    part. So it is repeated with the series and the stretches of time reweighted at random, and averaged.
    """
    random, picked = np.random.default_rng(0), np.zeros(len(errors))
    for _ in range(_RESAMPLES):
        draws = [
            random.exponential(size=labels.max() + 1)[labels] for labels in (cells.series, cells.stretches)
        ]
        picked += _greedy(errors, weights * torch.from_numpy(draws[0] * draws[1]).float(), cells.power)
    return picked / _RESAMPLES


def _greedy(errors: Tensor, weights: Tensor, power: int) -> np.ndarray:
    """Add, again and again, the member that most improves the mean; keep the best mean seen."""
    counts, total = np.zeros(len(errors)), torch.zeros(errors.shape[1])
    best_loss, best = np.inf, counts
    for size in range(1, _ROUNDS + 1):
        trial = errors + total
        losses = (trial.square_() if power == 2 else trial.abs_()) @ weights / size**power
        member = int(losses.argmin())
        counts[member] += 1
        total += errors[member]
        if float(losses[member]) < best_loss:
            best_loss, best = float(losses[member]), counts / size
    return best
