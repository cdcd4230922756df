"""Running a blend over past windows, to calibrate its quantiles and to score it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.panel import Floats
from forecast_platform.data.problem import Part, Problem
from forecast_platform.data.split import Parts
from forecast_platform.data.task import METRICS, QUANTILE_METRICS, Metric, point_metric
from forecast_platform.data.windows import WindowIndex
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.evaluation.conformal import SymmetricCalibration
from forecast_platform.evaluation.error_log import ErrorLog
from forecast_platform.evaluation.features import window_for
from forecast_platform.evaluation.quantile_scores import NaiveErrors, QuantileErrors, QuantileSums
from forecast_platform.evaluation.scores import Actuals, DecileLoss, NotFinite, Scores, ScoreSums, StepSums
from forecast_platform.forecaster.adaptation import adapted, log_of
from forecast_platform.forecaster.bags import Blend, combined
from forecast_platform.forecaster.prediction import Prediction, forecasts_of
from forecast_platform.training.dataset import WindowDataset

_CURVE = (10, 20, 40, 80)
_CALIBRATION_VALUES = 2**20


@dataclass(frozen=True)
class Backtest:
    scores: Scores
    by_series: dict[str, Floats]
    by_step: dict[str, Floats]
    by_replicas: dict[int, float]
    """The task's metric for the networks alone, by how many are combined. At 1: their mean score.

    Replicas have no calibration of their own, so under `sql` and `wql` it is their median's: `mase`, `wape`.
    """
    coverage: dict[float, float]
    """By an interval's level in percent, the share of the actual values that it held."""


@torch.no_grad()
def calibrate(blend: Blend, dataset: WindowDataset) -> Calibration:
    """On a sample of the validation windows, which also say how far to trust members' own quantiles."""
    problem, horizon = dataset.problem, dataset.problem.horizon
    windows, window = problem.windows("validation"), window_for(horizon, problem.season)
    most = max(_CALIBRATION_VALUES // horizon, 64)
    sample = problem.sample if len(problem.sample) <= most else problem.steady_windows(most)
    chunks = list(sample.chunks(max(1, blend.chunk_size(dataset) // windows.group) * windows.group))
    forecasts = [forecasts_of(blend, blend.members(dataset, c), dataset, c, window) for c in chunks]
    if not all(one.point.isfinite().all() for one in forecasts):
        raise NotFinite("The forecast is not finite.")
    actuals = [dataset.actuals(chunk) for chunk in chunks]
    values = [one.scaled.where(one.observed > 0, torch.nan) for one in actuals]
    # Errors within a horizon of each other are far from independent.
    steps = (problem.parts.validation - problem.parts.train)[np.unique(sample.series)]
    evidence = float(steps.sum()) / math.sqrt(horizon)
    calibration = Calibration.fit(forecasts, values, window, evidence)

    def loss(heads_share: float) -> float:
        metric: Metric = "wql" if problem.task.metric in ("wql", "wape", "mae", "rmse") else "sql"
        sums, naive_errors = ScoreSums(dataset.error_scales("validation"), [metric]), NaiveErrors(problem)
        for chunk, one, actual in zip(chunks, forecasts, actuals, strict=True):
            distribution = replace(calibration, heads_share=heads_share).distribution(
                one, one.point.new_ones(1)
            )
            pinball = QuantileErrors(actual, distribution.quantile).over_deciles()
            sums.add(actual, one.point, DecileLoss(pinball, naive_errors(chunk)))
        return sums.score(metric)

    ratios = map(calibration.ratios, forecasts, values)
    log = ErrorLog.joined([log_of(dataset, chunk, one) for chunk, one in zip(chunks, ratios, strict=True)])
    return replace(
        calibration,
        heads_share=min((0.0, 0.5, 1.0), key=loss) if forecasts[0].heads else 0.0,
        errors=log.before(problem.panel.starts + problem.parts.validation, horizon),
    )


@torch.no_grad()
def backtest(
    blend: Blend,
    dataset: WindowDataset,
    part: Part,
    calibration: Calibration | SymmetricCalibration | None = None,
    levels: Sequence[float] = (),
    on_prediction: Callable[[Prediction], None] | None = None,
    quantiles: Sequence[float] = (),
) -> Backtest:
    """Score every window of a part. With no calibration, one is made on validation."""
    problem, error_scales = dataset.problem, dataset.error_scales(part)
    windows, naive_errors = problem.windows(part), NaiveErrors(problem)
    scored = np.flatnonzero(windows.count)
    ends = np.concatenate([windows.first[scored], (windows.first + windows.count - 1)[scored]])
    calibration = for_part(
        calibration or calibrate(blend, dataset), blend, dataset, part, WindowIndex(np.tile(scored, 2), ends)
    )

    sums, steps = ScoreSums(error_scales, METRICS), StepSums(error_scales, problem.horizon)
    intervals = QuantileSums(error_scales, levels, sorted({*quantiles, *blend.quantiles}))
    curve = _ReplicaCurve(blend, dataset, part)
    for indices in windows.chunks(blend.chunk_size(dataset)):
        actuals = dataset.actuals(indices)
        prediction = Prediction.of(blend, dataset, indices, calibration, levels, quantiles)
        errors, own = QuantileErrors(actuals, prediction.quantile), prediction.uncalibrated
        sums.add(actuals, prediction.point, DecileLoss(errors.over_deciles(), naive_errors(indices)))
        steps.add(actuals, prediction.point)
        intervals.add(errors, QuantileErrors(actuals, own.__getitem__) if own else errors)
        curve.add(actuals, prediction.members)
        if on_prediction:
            on_prediction(prediction)
    scores = sums.scores() | intervals.scores()
    return Backtest(scores, sums.by_series(), steps.by_step(), curve.scores(), intervals.coverage())


def for_part(
    calibration: Calibration | SymmetricCalibration,
    blend: Blend,
    dataset: WindowDataset,
    part: Part,
    indices: WindowIndex,
) -> Calibration | SymmetricCalibration:
    """For these windows of a part. The test part adapts as it goes; validation is what it was fitted on."""
    if part == "validation" and isinstance(calibration, Calibration):
        return replace(calibration, errors=ErrorLog(dataset.panel.ids))
    return adapted(calibration, blend, dataset, dataset.problem.start(part), indices)


def scores_of(blend: Blend, dataset: WindowDataset, part: Part) -> Scores:
    """The point scores alone, which need no calibration."""
    sums = ScoreSums(dataset.error_scales(part))
    for indices in dataset.problem.windows(part).chunks(blend.chunk_size(dataset)):
        sums.add(dataset.actuals(indices), blend.forecast(blend.members(dataset, indices)))
    return sums.scores()


def scores_to_compare(blend: Blend, dataset: WindowDataset, part: Part) -> Scores:
    """A baseline's: the point scores and, where the task's metric needs them, those of its quantiles."""
    problem = dataset.problem
    if problem.task.metric not in QUANTILE_METRICS:
        return scores_of(blend, dataset, part)
    if len(problem.windows("validation")):
        return backtest(blend, dataset, part).scores
    problem = with_validation(problem)
    if not len(problem.windows("validation")):
        return scores_of(blend, dataset, part)
    return backtest(blend, dataset, part, calibrate(blend, WindowDataset(problem, dataset.device))).scores


def with_validation(problem: Problem) -> Problem:
    """Where there is no validation part, the stretch just before the test part stands in for one."""
    if len(problem.windows("validation")):
        return problem
    start = problem.start("test")
    earlier = np.maximum(start - np.maximum(start // 8, problem.horizon), 1)
    return replace(problem, parts=Parts(earlier, start, problem.parts.test))


class _ReplicaCurve:
    """Scores each replica alone, and the first so many together, taken from the bags in proportion."""

    def __init__(self, blend: Blend, dataset: WindowDataset, part: Part) -> None:
        self._blend, self._metric = blend, point_metric(dataset.problem.task.metric)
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
