"""Weights for a blend, by stacking saved forecasts, with a penalty that pulls toward an even spread."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.panel import Floats, Ints
from forecast_platform.data.problem import Part, Problem
from forecast_platform.data.seasons import seasons_of
from forecast_platform.data.windows import WindowIndex
from forecast_platform.ensembling.stacking import Candidates, stacked
from forecast_platform.evaluation.scores import term_weights
from forecast_platform.members.registry import kind_of
from forecast_platform.members.validator import saved_cells
from forecast_platform.training.dataset import WindowDataset

_LEAST_WEIGHT = 0.05
_PENALTY = 0.015
"""However long validation is, the future differs from it."""
_DOUBT = 3.0
"""With this many independent comparisons, the penalty is about 1/2. It falls in step with further ones."""
_WILD = 4.0
"""No stretch of a series counts for more than this many typical ones."""
_FEW_VALUES = 1000
"""With this many training values, a member that learns nothing counts twice in the spread."""
_FEW_HORIZONS = 10.0
"""And this many times more where the training part is one horizon long, falling with its length squared."""
_BRIEF_COMPARISONS = 20.0
"""What any number of series are worth with so brief a training part, rising with its length squared."""
_SEARCH_DOUBT = 8.0
"""With so brief a training part, what a search found counts e to this power less in the spread."""
_WEEK = 7 * 86_400


@dataclass(frozen=True)
class Cells:
    """The held-out values that a blend is chosen on. Each array has an entry for each."""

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
        """Those of the validation sample."""
        return cls.within(dataset, "validation", dataset.problem.sample, saved_cells(dataset.problem))

    @classmethod
    def within(cls, dataset: WindowDataset, part: Part, sample: WindowIndex, cells: Ints) -> Self:
        """`cells` are places in the flattened [sample, H]."""
        problem, actuals = dataset.problem, dataset.actuals(sample)
        weights, power = term_weights(problem.task.metric, actuals, dataset.error_scales(part))
        windows, steps = np.divmod(cells, problem.horizon)
        series = sample.series[windows]
        stretches = (sample.origins[windows] - problem.parts.train[series] + steps) // problem.horizon
        scaled, weights = actuals.scaled.flatten()[cells], weights.flatten()[cells]
        return cls(np.arange(len(cells)), scaled, weights, power, series, stretches, _span(problem))

    def __getitem__(self, which: np.ndarray) -> "Cells":
        places, series, stretches = self.places[which], self.series[which], self.stretches[which]
        return Cells(
            places, self.actuals[which], self.weights[which], self.power, series, stretches, self.span
        )

    def followed_by(self, later: "Cells") -> "Cells":
        """For forecasts of both, end to end. Each counts for half."""
        both = (self, later)
        return Cells(
            np.append(self.places, later.places + len(self.places)),
            torch.cat([one.actuals for one in both]),
            torch.cat([(one.weights / one.weights.sum()).nan_to_num() / 2 for one in both]),
            self.power,
            np.append(self.series, later.series),
            np.append(self.stretches, later.stretches),
            self.span,
        )

    @cached_property
    def blocks(self) -> Ints:
        """A number for each stretch of each series."""
        return np.unique(self.series * (self.stretches.max() + 1) + self.stretches, return_inverse=True)[1]

    @property
    def comparisons_with_pretrained(self) -> float:
        """Members that trained on the data share a period's luck in all its series, and were chosen on it.

        So against a pretrained model, it is mostly further stretches of time that tell.
        """
        stretches = max(len(np.unique(self.stretches)) / self.span, 1)
        return min(self.comparisons, stretches * len(np.unique(self.series)) ** 0.25)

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


def _brevity(problem: Problem) -> float:
    """1 where a typical series trains on a horizon or less, and near 0 where it trains on many.

    More series do not make up for few dates. What is learnt from one brief period, and searched on the next,
    lasts less well than validation says, while a member that is fitted to each history keeps up.
    """
    return min(problem.horizon / problem.parts.typical_train, 1) ** 2


def blend_weights(
    forecasts: Sequence[Tensor],
    models: Sequence[str],
    dataset: WindowDataset,
    cells: Cells | None = None,
    *,
    searched: Sequence[bool] | None = None,
    keep_all: bool = False,
) -> list[float]:
    """A weight for each model's saved forecast. They sum to 1, and most may be 0, unless `keep_all`.

    Those that are `searched` have other settings than their model's defaults, chosen on validation.
    A pretrained member may have forecast only some windows. On those, each is weighed against the blend of
    all the others, and the penalty pulls toward equal shares.
    """
    cells, kinds = cells or Cells.of(dataset), [kind_of(model) for model in models]
    errors = torch.stack([forecast[cells.places] for forecast in forecasts]).sub_(cells.actuals)
    apart, shares = np.array([kind.costly for kind in kinds]), np.zeros(len(models))
    ours = np.flatnonzero(~apart)
    if len(ours):
        brevity = _brevity(dataset.problem)
        caution = 1 + _FEW_VALUES / dataset.problem.parts.train.sum() + _FEW_HORIZONS * brevity
        comparisons = 1 / (1 / cells.comparisons + brevity / _BRIEF_COMPARISONS)
        priors = np.array([1 if kind.learns else caution for kind in kinds], float)
        priors *= np.exp(-_SEARCH_DOUBT * brevity * np.array(searched or False))
        candidates = Candidates(
            errors[ours] if apart.any() else errors,
            models=np.unique(models, return_inverse=True)[1][ours],
            priors=priors[ours],
            copies=np.array([kinds[place].repeats_history for place in ours]),
        )
        shares[ours] = _shares(candidates, cells, comparisons, keep_all)
    if apart.any():
        blended = [torch.from_numpy(shares[ours]).float() @ errors[ours]] if len(ours) else []
        rivals = torch.stack([*blended, *errors[apart]])
        seen, count = ((cells.weights > 0) & rivals.isfinite().all(0)).numpy(), len(rivals)
        candidates = Candidates(rivals[:, seen], np.arange(count), np.ones(count), np.zeros(count, bool))
        outer, common = np.full(count, 1 / count), cells[seen]
        if seen.any():
            outer = _shares(candidates, common, common.comparisons_with_pretrained, keep_all)
        shares *= outer[0]
        shares[apart] = outer[len(blended) :]
    return list(map(float, shares))


def _shares(candidates: Candidates, cells: Cells, comparisons: float, keep_all: bool) -> Floats:
    weights = _calmed(cells, candidates.errors.abs().median(0).values ** cells.power)
    penalty = _PENALTY + _DOUBT / (_DOUBT + comparisons)
    return stacked(candidates, weights, cells.power, penalty, 0 if keep_all else _LEAST_WEIGHT)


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
