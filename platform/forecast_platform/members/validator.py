"""Scoring a member on the validation part, each of its replicas apart."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.problem import Problem
from forecast_platform.data.task import POINT_METRICS, QUANTILE_METRICS, Metric
from forecast_platform.data.windows import WindowIndex
from forecast_platform.evaluation.distribution import Heads
from forecast_platform.evaluation.features import Features, window_for
from forecast_platform.evaluation.quantile_scores import (
    NaiveErrors,
    Quantile,
    QuantileErrors,
    rough_quantiles,
)
from forecast_platform.evaluation.scores import Actuals, DecileLoss, NotFinite, ScoreSums
from forecast_platform.members.base import Member
from forecast_platform.members.naive import NaiveMember
from forecast_platform.members.registry import recipe_of
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.distributed import Ranks
from forecast_platform.training.lookbacks import lookbacks_of

_SAVED_CELLS = 2**16
_CHUNK_VALUES = 2**19


def saved_cells(problem: Problem) -> np.ndarray:
    """Which values of the flattened [sample, H] forecast are saved, for blending."""
    return some_cells(len(problem.sample), problem.horizon)


def some_cells(windows: int, horizon: int) -> np.ndarray:
    """A bounded sample of the places in a flattened [windows, H] forecast, the same on every call."""
    cells = windows * horizon
    return np.sort(np.random.default_rng(0).choice(cells, min(cells, _SAVED_CELLS), replace=False))


class Validator:
    def __init__(self, dataset: WindowDataset, ranks: Ranks) -> None:
        self.dataset, self.problem, self.ranks = dataset, dataset.problem, ranks
        self.metrics = tuple(dict.fromkeys([*POINT_METRICS, self.problem.task.metric]))
        """Those that an attempt records."""
        self._naive_errors = NaiveErrors(self.problem)

    def scores(self, member: Member) -> list[float]:
        """Each replica's score on the fixed sample of windows; NaN where its forecast is not finite."""
        indices = self.problem.sample[self.problem.sample_places(member.most_windows)]
        sums = self.sums(member, indices, [self.problem.task.metric])
        return [math.nan if own is None else self.score_of(own) for own in sums]

    def score_of(self, sums: ScoreSums) -> float:
        """smape has no terms when every actual and every forecast is 0, which is a perfect forecast."""
        score = sums.score(self.problem.task.metric)
        return 0.0 if math.isnan(score) else score

    def sums(self, member: Member, indices: WindowIndex, metrics: Sequence[Metric]) -> list[ScoreSums | None]:
        """None for a replica whose forecast is not finite. The ranks share out the windows, and add up."""
        dataset, ranks, group = self.dataset, self.ranks, member.shape.group
        sums = [ScoreSums(dataset.error_scales("validation"), metrics) for _ in range(member.replicas)]
        size = min(_CHUNK_VALUES // self.problem.horizon, math.ceil(len(indices) / ranks.size))
        not_finite, wants_deciles = set(), any(metric in QUANTILE_METRICS for metric in metrics)
        for chunk in list(indices.chunks(max(1, size // group) * group))[ranks.rank :: ranks.size]:
            actuals = dataset.actuals(chunk)
            forecasts = member.predict(dataset, chunk)
            losses = self._decile_losses(member, forecasts, chunk, actuals) if wants_deciles else repeat(None)
            for replica, (forecast, loss) in enumerate(zip(forecasts, losses, strict=False)):
                try:
                    sums[replica].add(actuals, forecast[:, member.median], loss)
                except NotFinite:
                    not_finite.add(replica)
        for own in sums:
            own.sums = ranks.total(own.sums)
        return [None if ranks.any(replica in not_finite) else own for replica, own in enumerate(sums)]

    def _decile_losses(
        self, member: Member, forecasts: Tensor, indices: WindowIndex, actuals: Actuals
    ) -> Iterator[DecileLoss]:
        """For each replica: of its own quantiles if it has any, or else of its residuals', roughly."""
        levels, naive_errors = member.shape.quantiles, self._naive_errors(indices)
        quantiles: Iterator[Quantile]
        if len(levels) > 1:
            quantiles = (Heads(levels, forecast).quantile for forecast in forecasts)
        else:
            lookbacks = lookbacks_of(
                self.dataset, indices, window_for(self.problem.horizon, self.problem.season)
            )
            scale = Features.of(lookbacks, forecasts[0, :, 0]).prior_scale()
            quantiles = (rough_quantiles(one[:, 0], actuals, scale, lookbacks.floor) for one in forecasts)
        return (DecileLoss(QuantileErrors(actuals, one).over_deciles(), naive_errors) for one in quantiles)

    def saved_forecasts(self, member: Member) -> Tensor:
        """[replicas, saved cells]"""
        cells, first, parts = self._saved_cells, 0, []
        for chunk in self.problem.sample.chunks(_CHUNK_VALUES // self.problem.horizon):
            points = member.predict(self.dataset, chunk)[:, :, member.median].flatten(1)
            inside = cells[(cells >= first) & (cells < first + points.shape[1])]
            parts.append(points[:, self.dataset.tensor(inside - first)])
            first += points.shape[1]
        return torch.cat(parts, 1)

    def saved_at(self, member: Member, rows: np.ndarray) -> Tensor:
        """As `saved_forecasts`, from these rows of the sample alone, with NaN for the others."""
        sample, dataset = self.problem.sample, self.dataset
        points = torch.full((1, len(sample), self.problem.horizon), torch.nan, device=dataset.device)
        points[:, dataset.tensor(rows)] = member.predict(dataset, sample[rows])[:, :, member.median]
        return points.flatten(1)[:, dataset.tensor(self._saved_cells)]

    @cached_property
    def naive_mse(self) -> float:
        """The naive forecast's scaled MSE, or the data's own variance if that is more."""
        (sums,) = self.sums(
            NaiveMember.fit(recipe_of("naive"), self.dataset), self.problem.sample, ["scaled_mse"]
        )
        return 1.0 if sums is None else max(1.0, sums.score("scaled_mse"))

    @cached_property
    def _saved_cells(self) -> np.ndarray:
        return saved_cells(self.problem)
