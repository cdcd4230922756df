"""What holds for every quantile, whatever the calibration: a series' bounds, and that its zeros may end."""

import numpy as np
import torch
from torch import Tensor

from forecast_platform.data.windows import WindowIndex
from forecast_platform.evaluation.quantile_scores import Quantile
from forecast_platform.training.constraints import bounded
from forecast_platform.training.dataset import WindowDataset

_EVER_RESUMES = 0.5
"""Sales that stopped may be out of stock or retired, and the data cannot say which."""
_STEADY = 2.0
"""With a mean of so many deviations, a series has stopped once its zeros outlast all its earlier pauses."""
_LEAST_WIDTH = 0.01
"""In standard deviations, for a series that has moved and whose P90 is 0 throughout the horizon."""


def limited(quantile: Quantile, dataset: WindowDataset, indices: WindowIndex) -> Quantile:
    if dataset.problem.task.preprocessing < 3:
        return quantile
    scales, floor = dataset.problem.encoding.series, dataset.floor(indices)
    panel, runs = dataset.panel, dataset.run_lengths(indices)
    moved = ~scales["flat"][indices.series] | (runs < indices.origins)
    last = panel.values[panel.offsets[indices.series] + indices.origins - 1]
    rows = np.flatnonzero(moved & ~(np.abs(last) > 0) & (scales["mean"][indices.series] >= 0))
    places = dataset.tensor(rows)
    if len(rows):
        series = indices.series[rows]
        steady = scales["mean"][series] >= _STEADY * scales["std"][series]
        stopped = runs[rows] >= np.where(
            steady, scales["idle_after"][series] // 3 + 1, scales["idle_after"][series]
        )
        chance, size = map(dataset.tensor, _resumption(dataset, series, runs[rows], stopped))
        least = _LEAST_WIDTH * ((quantile(0.9)[places] <= floor[places]).all(1, keepdim=True) | (chance > 0))

    def within(level: float) -> Tensor:
        values = quantile(level)
        if level > 0.5 and len(rows):
            # The usual size where the chance is twice the tail's, and falling away smoothly below that.
            share = (chance / (2 * (1 - level))).clamp(max=1).square()
            bound = floor[places] + (2 * level - 1) * torch.maximum(share * size, least)
            values = values.index_copy(0, places, torch.maximum(values[places], bound))
        return bounded(values.unsqueeze(1), dataset, indices).squeeze(1)

    return within


def _resumption(
    dataset: WindowDataset, series: np.ndarray, runs: np.ndarray, stopped: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[windows, H] The chance of a value above 0 at each step, and [windows, 1] its size, standardised.

    A pause that does end is as likely to be in its first half as in its second.
    """
    scales, ahead = dataset.problem.encoding.series, np.arange(1, dataset.problem.horizon + 1)
    mean = np.maximum(scales["mean"][series] / scales["std"][series], 1e-3)[:, None]
    # By its moments, as if the series were either 0 or one size.
    size = mean + 1 / mean
    chance = _EVER_RESUMES * stopped[:, None] * ahead / (ahead + runs[:, None]) * mean / size
    return chance.astype(np.float32), size.astype(np.float32)
