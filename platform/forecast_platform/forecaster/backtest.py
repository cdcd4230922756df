"""Running a blend over past windows, to calibrate its intervals and to score it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.panel import Floats
from forecast_platform.data.problem import Part
from forecast_platform.evaluation.conformal import Calibration, volatility
from forecast_platform.evaluation.scores import Actuals, QuantileSums, Scores, ScoreSums, StepSums
from forecast_platform.forecaster.bags import Blend, combined
from forecast_platform.forecaster.prediction import Prediction
from forecast_platform.training.dataset import WindowDataset

_CURVE = (10, 20, 40, 80)


@dataclass(frozen=True)
class Backtest:
    scores: Scores
    by_series: dict[str, Floats]
    by_step: dict[str, Floats]
    by_replicas: dict[int, float]
    """The task's metric for the networks alone, by how many are combined. At 1: their mean score."""


def calibrate(blend: Blend, dataset: WindowDataset) -> Calibration:
    """On the validation windows that trials are compared on."""
    problem, residuals = dataset.problem, []
    indices, horizon = problem.comparison, problem.horizon
    group = problem.windows("validation").group
    for chunk in indices.chunks(max(1, _chunk_size(blend, dataset) // group) * group):
        actuals = dataset.actuals(chunk)
        error = (blend.forecast(blend.members(dataset, chunk)) - actuals.scaled).abs()
        relative = error / volatility(dataset.history(chunk, problem.lookback))
        residuals.append(relative.where(actuals.observed > 0, torch.nan).cpu())
    horizons = (problem.parts.validation - problem.parts.train) / horizon
    return Calibration.fit(torch.cat(residuals).numpy(), indices.series, horizons, problem.lookback)


def backtest(
    blend: Blend,
    dataset: WindowDataset,
    part: Part,
    calibration: Calibration | None = None,
    levels: Sequence[float] = (),
    on_prediction: Callable[[Prediction], None] | None = None,
) -> Backtest:
    """Score every window of a part."""
    error_scales = dataset.error_scales(part)
    sums, steps = ScoreSums(error_scales), StepSums(error_scales, dataset.problem.horizon)
    quantiles, curve = QuantileSums(error_scales), _ReplicaCurve(blend, dataset, part)
    for indices in dataset.problem.windows(part).chunks(_chunk_size(blend, dataset)):
        actuals, prediction = (
            dataset.actuals(indices),
            Prediction.of(blend, dataset, indices, calibration, levels),
        )
        sums.add(actuals, prediction.point)
        steps.add(actuals, prediction.point)
        quantiles.add(actuals, prediction.bounds, prediction.quantiles)
        curve.add(actuals, prediction.members)
        if on_prediction:
            on_prediction(prediction)
    return Backtest(sums.scores() | quantiles.scores(), sums.by_series(), steps.by_step(), curve.scores())


def scores_of(blend: Blend, dataset: WindowDataset, part: Part) -> Scores:
    """The point scores alone."""
    sums = ScoreSums(dataset.error_scales(part))
    for indices in dataset.problem.windows(part).chunks(_chunk_size(blend, dataset)):
        sums.add(dataset.actuals(indices), blend.forecast(blend.members(dataset, indices)))
    return sums.scores()


def _chunk_size(blend: Blend, dataset: WindowDataset) -> int:
    """Windows at a time: each forecast fits the cache, and all the replicas' together fit in memory."""
    models = sum(bag.replicas for bag in blend.bags)
    values = min(2**18 if dataset.device.type == "cpu" else 2**22, 2**24 // models)
    return int(np.clip(values // dataset.problem.horizon, 1, 8192))


class _ReplicaCurve:
    """Scores each replica alone, and the first so many together, taken from the bags in proportion."""

    def __init__(self, blend: Blend, dataset: WindowDataset, part: Part) -> None:
        self._blend, self._metric = blend, dataset.problem.task.metric
        order = sorted(
            (replica / bag.replicas, index)
            for index, bag in enumerate(blend.bags)
            if not bag.recipe.is_baseline
            for replica in range(bag.replicas)
        )
        self._bags = [index for _, index in order] if len(order) > 1 else []
        sizes = [size for size in _CURVE if size < len(order)] + [len(order)] * bool(self._bags)
        self._alone = [ScoreSums(dataset.error_scales(part), [self._metric]) for _ in self._bags]
        self._together = {size: ScoreSums(dataset.error_scales(part), [self._metric]) for size in sizes}

    def add(self, actuals: Actuals, members: Sequence[Tensor]) -> None:
        bags = self._blend.bags
        points = {index: members[index][:, :, bags[index].member.median] for index in set(self._bags)}
        for sums, point in zip(self._alone, (p for i in sorted(points) for p in points[i]), strict=True):
            sums.add(actuals, point)
        for size, sums in self._together.items():
            counts = {index: self._bags[:size].count(index) for index in set(self._bags[:size])}
            total = sum(bags[index].weight for index in counts)
            parts = [
                bags[index].weight / total * combined(points[index][:count], self._blend.combine)
                for index, count in counts.items()
            ]
            sums.add(actuals, sum(parts[1:], parts[0]))

    def scores(self) -> dict[int, float]:
        if not self._bags:
            return {}
        curve = {1: float(np.mean([sums.score(self._metric) for sums in self._alone]))}
        curve |= {size: sums.score(self._metric) for size, sums in self._together.items()}
        return {size: score for size, score in curve.items() if np.isfinite(score)}
