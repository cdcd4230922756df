"""Adapting a calibration to newer rows: forecast them from earlier origins, and log the errors."""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.panel import Ints, Panel, ranges
from forecast_platform.data.problem import Problem
from forecast_platform.data.windows import WindowIndex
from forecast_platform.evaluation.calibration import Calibration
from forecast_platform.evaluation.conformal import SymmetricCalibration
from forecast_platform.evaluation.error_log import ErrorLog, memory_for
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.prediction import forecasts_of
from forecast_platform.forecaster.runner import Runner
from forecast_platform.training.dataset import WindowDataset

_LEAST_STRIDE = 3

_Calibration = TypeVar("_Calibration", bound=Calibration | SymmetricCalibration)


def steps_to_adapt(horizon: int) -> int:
    """How far before an origin the earliest forecast lies whose errors count."""
    return memory_for(horizon) + horizon


def stride_for(horizon: int) -> int:
    """The steps between the origins of those forecasts."""
    return max(horizon, _LEAST_STRIDE)


def for_shard(calibration: _Calibration, panel: Panel, series: Ints) -> _Calibration:
    """With the logged errors of these series alone."""
    if not isinstance(calibration, Calibration):
        return calibration
    return replace(calibration, errors=calibration.errors.for_series(tuple(panel.ids[i] for i in series)))


@torch.no_grad()
def adapted(
    calibration: _Calibration, blend: Blend, dataset: WindowDataset, since: Ints, indices: WindowIndex
) -> _Calibration:
    """Ready for these windows, and any between them, each of which will use the errors before its origin.

    `since` gives for each series the step from which the blend never saw it, and from which the log is
    made anew. The forecasts lie end to end from there, so they are the same whichever windows are asked.
    """
    # Pretrained members alone, under a time budget, have no time for these forecasts.
    if not isinstance(calibration, Calibration) or blend.cheap.most_windows:
        return calibration
    panel, horizon, blend = dataset.panel, dataset.problem.horizon, blend.cheap
    first, last = panel.lengths.copy(), np.zeros_like(since)
    np.minimum.at(first, indices.series, indices.origins)
    np.maximum.at(last, indices.series, indices.origins)
    needed, stride = max(bag.member.history_needed for bag in blend.bags), stride_for(horizon)
    earliest = np.maximum(np.maximum(since, needed), first - steps_to_adapt(horizon))
    skipped = -((since - earliest) // stride)
    counts = np.maximum(-((since - last) // stride) - skipped, 0)
    series = np.repeat(np.arange(len(panel)), counts)
    origins = since[series] + stride * ranges(skipped, counts)
    probes = WindowIndex(series, origins)[np.argsort(origins, kind="stable")]

    log = calibration.errors.for_series(panel.ids)
    logs = [log.where(log.positions < (panel.starts + since)[log.series])]
    for chunk in probes.chunks(blend.chunk_size(dataset)):
        forecasts = forecasts_of(blend, blend.members(dataset, chunk), dataset, chunk, calibration.window)
        ratios = calibration.ratios(forecasts, _actuals_before(dataset, chunk, last))
        logs.append(log_of(dataset, chunk, ratios))
    return replace(calibration, errors=ErrorLog.joined(logs))


def through_the_end(
    calibration: Calibration, blend: Blend, problem: Problem, since: Ints, runner: Runner
) -> Calibration:
    """With the errors that forecasts from the end of the panel use, and those before `since` kept."""
    if blend.cheap.most_windows:
        return calibration
    panel = problem.panel
    logs = runner.by_series(
        blend.cheap,
        problem,
        lambda series: partial(_log_to_the_end, for_shard(calibration, panel, series), since[series]),
    )
    renumbered = [ErrorLog(panel.ids, series[log.series], log.positions, log.ratios) for series, log in logs]
    return replace(calibration, errors=ErrorLog.joined(renumbered))


def _log_to_the_end(calibration: Calibration, since: Ints, blend: Blend, dataset: WindowDataset) -> ErrorLog:
    ends = WindowIndex(np.arange(len(dataset.panel)), dataset.panel.lengths)
    return adapted(calibration, blend, dataset, since, ends).errors


def log_of(dataset: WindowDataset, indices: WindowIndex, ratios: Tensor) -> ErrorLog:
    values = ratios.cpu().numpy()
    windows, steps = np.nonzero(np.isfinite(values))
    series = indices.series[windows]
    positions = dataset.panel.starts[series] + indices.origins[windows] + steps
    return ErrorLog.of(dataset.panel.ids, series, positions, values[windows, steps])


def _actuals_before(dataset: WindowDataset, indices: WindowIndex, ends: Ints) -> Tensor:
    """[windows, H], standardised, with NaN in gaps and from each series' end on."""
    panel, series = dataset.panel, indices.series[:, None]
    steps = indices.origins[:, None] + np.arange(dataset.problem.horizon)
    values = panel.values[panel.offsets[series] + np.minimum(steps, ends[series] - 1)]
    scales = dataset.problem.encoding.series
    scaled = (values - scales["mean"][series]) / scales["std"][series]
    return dataset.tensor(np.where(steps < ends[series], scaled, np.nan).astype(np.float32))
