"""Running a blend over past windows, to calibrate its quantiles and to score it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.neighbours import BLOCK
from forecast_platform.data.panel import Floats, Ints
from forecast_platform.data.problem import Part, Problem
from forecast_platform.data.split import Parts
from forecast_platform.data.task import METRICS, Metric, point_metric
from forecast_platform.data.windows import WindowIndex
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.evaluation.conformal import SymmetricCalibration
from forecast_platform.evaluation.error_log import ErrorLog
from forecast_platform.evaluation.features import window_for
from forecast_platform.evaluation.quantile_scores import NaiveErrors, QuantileErrors, QuantileSums
from forecast_platform.evaluation.scores import (
    Actuals,
    DecileLoss,
    ErrorScales,
    NotFinite,
    Scores,
    ScoreSums,
    StepSums,
)
from forecast_platform.forecaster.adaptation import adapted, log_of
from forecast_platform.forecaster.bags import Blend, combined
from forecast_platform.forecaster.prediction import Prediction, forecasts_of
from forecast_platform.forecaster.scope import FOLDS, Sample
from forecast_platform.training.dataset import WindowDataset

_CURVE = (10, 20, 40, 80)
_CALIBRATION_VALUES = 2**20
_WIDTHS = (0.25, 1.25)
_ALL = Sample()


@dataclass(frozen=True)
class PastForecast:
    origin: int
    columns: dict[str, Floats]
    """[H] each, in the data's units."""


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
    windows: int
    """How many were scored."""
    standard_error: float | None
    """Of the task's metric, where those are a sample."""
    drawn: Mapping[str, PastForecast] = field(default_factory=dict)
    """By id, a scored window of each series, where a report could not afford to forecast it again."""


@dataclass
class Tally:
    """The sums of a backtest of some series."""

    sums: ScoreSums
    means: ScoreSums
    """Of the expected value, where `sums` are of the point forecast."""
    steps: StepSums
    intervals: QuantileSums
    alone: list[ScoreSums]
    """For each replica."""
    together: dict[int, ScoreSums]
    """By how many replicas are combined."""
    folds: list[ScoreSums]
    """Of a sample."""
    windows: int = 0

    @classmethod
    def joined(cls, shards: Sequence["Tally"]) -> "Tally":
        """It takes over the sums of the first."""
        first = shards[0]
        for shard in shards[1:]:
            first.steps.merge(shard.steps)
            first.intervals.merge(shard.intervals)
        return cls(
            ScoreSums.joined([shard.sums for shard in shards]),
            ScoreSums.joined([shard.means for shard in shards]),
            first.steps,
            first.intervals,
            [ScoreSums.joined(sums) for sums in zip(*(shard.alone for shard in shards), strict=True)],
            {size: ScoreSums.joined([shard.together[size] for shard in shards]) for size in first.together},
            [ScoreSums.joined(sums) for sums in zip(*(shard.folds for shard in shards), strict=True)],
            sum(shard.windows for shard in shards),
        )

    def backtest(self, problem: Problem, series: Ints) -> Backtest:
        """`series` are the places in `problem` of those that were scored. The others get NaN."""
        metric, by_series = problem.task.metric, {}
        for name, values in (self.sums.by_series() | {"share": self.sums.shares(metric)}).items():
            by_series[name] = np.full(len(problem.panel), 0.0 if name == "observed" else np.nan)
            by_series[name][series] = values
        curve = {1: float(np.mean([s.score(point_metric(metric)) for s in self.alone]))} if self.alone else {}
        curve |= {size: sums.score(point_metric(metric)) for size, sums in self.together.items()}
        folds = [score for sums in self.folds if math.isfinite(score := sums.score(metric))]
        return Backtest(
            self.sums.scores() | {"mean_bias": self.means.scores()["bias"]} | self.intervals.scores(),
            by_series,
            self.steps.by_step(),
            {size: score for size, score in curve.items() if np.isfinite(score)},
            self.intervals.coverage(),
            self.windows,
            float(np.std(folds, ddof=1)) / math.sqrt(len(folds)) if len(folds) > 1 else None,
        )


@torch.no_grad()
def calibrate(blend: Blend, dataset: WindowDataset) -> Calibration:
    """On a sample of the validation windows, which also say how far to trust members' own quantiles."""
    if blend.cheap is not blend:
        return _with_costly_members(calibrate(blend.cheap, dataset), blend, dataset)
    problem, horizon = dataset.problem, dataset.problem.horizon
    windows, window = problem.windows("validation"), window_for(horizon, problem.season)
    most = max(_CALIBRATION_VALUES // horizon, 64)
    sample = problem.sample if len(problem.sample) <= most else problem.steady_windows(most)
    sample = problem.sample[problem.sample_places(blend.most_windows)] if blend.costly else sample
    group = windows.group if problem.whole_origins else 1
    chunks = list(sample.chunks(max(1, blend.chunk_size(dataset) // group) * group))
    forecasts = [forecasts_of(blend, blend.members(dataset, c), dataset, c, window) for c in chunks]
    if not all(one.point.isfinite().all() for one in forecasts):
        raise NotFinite("The forecast is not finite.")
    actuals = [dataset.actuals(chunk) for chunk in chunks]
    values = [one.scaled.where(one.observed > 0, torch.nan) for one in actuals]
    # Errors within a horizon of each other are far from independent.
    steps = (problem.parts.validation - problem.parts.train)[np.unique(sample.series)]
    evidence = float(min(steps.sum(), len(sample) * horizon) if blend.costly else steps.sum()) / math.sqrt(
        horizon
    )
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


def _with_costly_members(calibration: Calibration, blend: Blend, dataset: WindowDataset) -> Calibration:
    """The other members' `calibration`, as wide as the whole blend's errors are on the windows that it has.

    Those are too few to learn a shape from. The costly members' own quantiles count by their weight.
    """
    problem, sizes = dataset.problem, torch.zeros(2)
    block = len(problem.panel) if blend.joint else BLOCK
    indices = problem.sample[problem.sample_places(blend.most_windows, block)]
    for chunk in indices.chunks(max(1, blend.chunk_size(dataset) // block) * block):
        actuals, members = dataset.actuals(chunk), blend.members(dataset, chunk)
        others = [own for bag, own in zip(blend.bags, members, strict=True) if not bag.member.costly]
        for place, (one, own) in enumerate([(blend, members), (blend.cheap, others)]):
            forecasts = forecasts_of(one, own, dataset, chunk, calibration.window)
            ratios = calibration.ratios(forecasts, actuals.scaled.where(actuals.observed > 0, torch.nan))
            sizes[place] += float(ratios.nansum())
    weight = sum(bag.weight for bag in blend.bags if bag.member.costly)
    width = float((sizes[0] / sizes[1]).nan_to_num(1.0).clamp(*_WIDTHS))
    return replace(calibration, width=width, heads_share=max(calibration.heads_share, weight))


def backtest(
    blend: Blend,
    dataset: WindowDataset,
    part: Part,
    calibration: Calibration | SymmetricCalibration | None = None,
    levels: Sequence[float] = (),
    on_prediction: Callable[[Prediction], None] | None = None,
    quantiles: Sequence[float] = (),
) -> Backtest:
    """Score every window of a part, in one piece. With no calibration, one is made on validation."""
    calibration = calibration or calibrate(blend, dataset)
    sums = tally(blend, dataset, part, calibration, levels, on_prediction, quantiles)
    return sums.backtest(dataset.problem, np.arange(len(dataset.panel)))


@torch.no_grad()
def tally(
    blend: Blend,
    dataset: WindowDataset,
    part: Part,
    calibration: Calibration | SymmetricCalibration,
    levels: Sequence[float] = (),
    on_prediction: Callable[[Prediction], None] | None = None,
    quantiles: Sequence[float] = (),
    sample: Sample = _ALL,
) -> Tally:
    problem, error_scales = dataset.problem, error_scales_of(dataset, part)
    windows, naive_errors = problem.windows(part), NaiveErrors(problem)
    scored = np.flatnonzero(windows.count)
    ends = np.concatenate([windows.first[scored], (windows.first + windows.count - 1)[scored]])
    calibration = for_part(calibration, blend, dataset, part, WindowIndex(np.tile(scored, 2), ends))

    curve = _ReplicaCurve(blend, error_scales, point_metric(problem.task.metric))
    total = Tally(
        ScoreSums(error_scales, METRICS),
        ScoreSums(error_scales, ["wape"]),
        StepSums(error_scales, problem.horizon),
        QuantileSums(error_scales, levels, sorted({*quantiles, *blend.quantiles})),
        curve.alone,
        curve.together,
        [] if sample.complete else [ScoreSums(error_scales, [problem.task.metric]) for _ in range(FOLDS)],
    )
    for indices, folds in sample.chunks(problem, part, blend.chunk_size(dataset)):
        actuals = dataset.actuals(indices)
        prediction = Prediction.of(blend, dataset, indices, calibration, levels, quantiles)
        errors, own = QuantileErrors(actuals, prediction.quantile), prediction.uncalibrated
        deciles = DecileLoss(errors.over_deciles(), naive_errors(indices))
        total.sums.add(actuals, prediction.point, deciles)
        total.means.add(actuals, prediction.mean)
        total.steps.add(actuals, prediction.point)
        total.intervals.add(errors, QuantileErrors(actuals, own.__getitem__) if own else errors)
        total.windows += len(indices)
        curve.add(actuals, prediction.members)
        for fold, sums in enumerate(total.folds):
            rows = np.flatnonzero(folds == fold)
            places = dataset.tensor(rows)
            losses = DecileLoss(deciles.pinball[places], deciles.naive_error[rows])
            sums.add(actuals.take(places), prediction.point[places], losses)
        if on_prediction:
            on_prediction(prediction)
    return total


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


@torch.no_grad()
def point_sums(blend: Blend, dataset: WindowDataset, part: Part, sample: Sample = _ALL) -> ScoreSums:
    """Of the point scores alone, which need no calibration."""
    sums = ScoreSums(error_scales_of(dataset, part))
    for indices, _ in sample.chunks(dataset.problem, part, blend.chunk_size(dataset)):
        sums.add(dataset.actuals(indices), blend.forecast(blend.members(dataset, indices)))
    return sums


def scores_of(blend: Blend, dataset: WindowDataset, part: Part) -> Scores:
    return point_sums(blend, dataset, part).scores()


def error_scales_of(dataset: WindowDataset, part: Part) -> ErrorScales:
    """A shard marks its flat series even if it has no others."""
    return replace(dataset.error_scales(part), flat=dataset.problem.encoding.series.get("flat"))


def with_validation(problem: Problem) -> Problem:
    """Where there is no validation part, the stretch just before the test part stands in for one."""
    if len(problem.windows("validation")):
        return problem
    start = problem.start("test")
    earlier = np.maximum(start - np.maximum(start // 8, problem.horizon), 1)
    return replace(problem, parts=Parts(earlier, start, problem.parts.test))


class _ReplicaCurve:
    """Scores each replica alone, and the first so many together, taken from the bags in proportion."""

    def __init__(self, blend: Blend, error_scales: ErrorScales, metric: Metric) -> None:
        self._blend = blend
        order = sorted(
            (replica / bag.replicas, index)
            for index, bag in enumerate(blend.bags)
            if bag.recipe.is_neural
            for replica in range(bag.replicas)
        )
        self._bags = [index for _, index in order] if len(order) > 1 else []
        sizes = [size for size in _CURVE if size < len(order)] + [len(order)] * bool(self._bags)
        self.alone = [ScoreSums(error_scales, [metric]) for _ in self._bags]
        self.together = {size: ScoreSums(error_scales, [metric]) for size in sizes}

    def add(self, actuals: Actuals, members: Sequence[Tensor]) -> None:
        bags = self._blend.bags
        points = {index: members[index][:, :, bags[index].member.median] for index in set(self._bags)}
        for sums, point in zip(self.alone, (p for i in sorted(points) for p in points[i]), strict=True):
            sums.add(actuals, point)
        for size, sums in self.together.items():
            counts = {index: self._bags[:size].count(index) for index in set(self._bags[:size])}
            total = sum(bags[index].weight for index in counts)
            parts = [
                bags[index].weight / total * combined(points[index][:count], self._blend.combine)
                for index, count in counts.items()
            ]
            sums.add(actuals, sum(parts[1:], parts[0]))
