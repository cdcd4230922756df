"""Running a blend over past windows, to calibrate its intervals and to score it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.panel import Floats
from forecast_platform.data.problem import Part
from forecast_platform.evaluation.conformal import Calibration, volatility
from forecast_platform.evaluation.scores import Actuals, QuantileTally, Scores, StepTally, Tally
from forecast_platform.forecaster.bags import Blend, combined
from forecast_platform.forecaster.outlook import Outlook
from forecast_platform.training.feed import Feed

_CURVE = (10, 20, 40, 80)


@dataclass(frozen=True)
class Backtest:
    scores: Scores
    by_series: dict[str, Floats]
    by_step: dict[str, Floats]
    by_replicas: dict[int, float]
    """The task's metric for the networks alone, by how many are combined. At 1: their mean score."""


def calibrate(blend: Blend, feed: Feed) -> Calibration:
    """On the validation windows that trials are compared on."""
    problem, residuals = feed.problem, []
    picks, horizon = problem.comparison, problem.horizon
    group = problem.windows("validation").group
    for chunk in picks.chunks(max(1, _chunk_size(blend, feed) // group) * group):
        actuals = feed.actuals(chunk)
        error = (blend.forecast(blend.members(feed, chunk)) - actuals.scaled).abs()
        relative = error / volatility(feed.history(chunk, problem.lookback))
        residuals.append(relative.where(actuals.observed > 0, torch.nan).cpu())
    horizons = (problem.parts.validation - problem.parts.train) / horizon
    return Calibration.fit(torch.cat(residuals).numpy(), picks.series, horizons, problem.lookback)


def backtest(
    blend: Blend,
    feed: Feed,
    part: Part,
    calibration: Calibration | None = None,
    levels: Sequence[float] = (),
    on_outlook: Callable[[Outlook], None] | None = None,
) -> Backtest:
    """Score every window of a part."""
    yardstick = feed.yardstick(part)
    tally, steps = Tally(yardstick), StepTally(yardstick, feed.problem.horizon)
    quantiles, curve = QuantileTally(yardstick), _ReplicaCurve(blend, feed, part)
    for picks in feed.problem.windows(part).chunks(_chunk_size(blend, feed)):
        actuals, outlook = feed.actuals(picks), Outlook.of(blend, feed, picks, calibration, levels)
        tally.add(actuals, outlook.point)
        steps.add(actuals, outlook.point)
        quantiles.add(actuals, outlook.bounds, outlook.quantiles)
        curve.add(actuals, outlook.members)
        if on_outlook:
            on_outlook(outlook)
    return Backtest(tally.scores() | quantiles.scores(), tally.by_series(), steps.by_step(), curve.scores())


def scores_of(blend: Blend, feed: Feed, part: Part) -> Scores:
    """The point scores alone."""
    tally = Tally(feed.yardstick(part))
    for picks in feed.problem.windows(part).chunks(_chunk_size(blend, feed)):
        tally.add(feed.actuals(picks), blend.forecast(blend.members(feed, picks)))
    return tally.scores()


def _chunk_size(blend: Blend, feed: Feed) -> int:
    """Windows at a time: each forecast fits the cache, and all the replicas' together fit in memory."""
    models = sum(len(bag.models) for bag in blend.bags)
    values = min(2**18 if feed.device.type == "cpu" else 2**22, 2**24 // models)
    return int(np.clip(values // feed.problem.horizon, 1, 8192))


class _ReplicaCurve:
    """Scores each replica alone, and the first so many together, taken from the bags in proportion."""

    def __init__(self, blend: Blend, feed: Feed, part: Part) -> None:
        self._blend, self._metric = blend, feed.problem.task.metric
        order = sorted(
            (replica / len(bag.models), index)
            for index, bag in enumerate(blend.bags)
            if not bag.recipe.is_baseline
            for replica in range(len(bag.models))
        )
        self._bags = [index for _, index in order] if len(order) > 1 else []
        sizes = [size for size in _CURVE if size < len(order)] + [len(order)] * bool(self._bags)
        self._alone = [Tally(feed.yardstick(part), [self._metric]) for _ in self._bags]
        self._together = {size: Tally(feed.yardstick(part), [self._metric]) for size in sizes}

    def add(self, actuals: Actuals, members: Sequence[Tensor]) -> None:
        bags = self._blend.bags
        points = {index: members[index][:, :, bags[index].models[0].median] for index in set(self._bags)}
        for tally, point in zip(self._alone, (p for i in sorted(points) for p in points[i]), strict=True):
            tally.add(actuals, point)
        for size, tally in self._together.items():
            counts = {index: self._bags[:size].count(index) for index in set(self._bags[:size])}
            total = sum(bags[index].weight for index in counts)
            parts = [
                bags[index].weight / total * combined(points[index][:count], self._blend.combine)
                for index, count in counts.items()
            ]
            tally.add(actuals, sum(parts[1:], parts[0]))

    def scores(self) -> dict[int, float]:
        if not self._bags:
            return {}
        curve = {1: float(np.mean([tally.score(self._metric) for tally in self._alone]))}
        curve |= {size: tally.score(self._metric) for size, tally in self._together.items()}
        return {size: score for size, score in curve.items() if np.isfinite(score)}
