"""The look-backs from which the size of a forecast's errors is judged."""

import numpy as np

from forecast_platform.data.windows import WindowIndex
from forecast_platform.evaluation.features import Lookbacks
from forecast_platform.training.constraints import closed
from forecast_platform.training.dataset import WindowDataset


def lookbacks_of(dataset: WindowDataset, indices: WindowIndex, steps: int) -> Lookbacks:
    panel, series, observed = dataset.panel, indices.series[:, None], None
    starts = dataset.window_steps.starts(indices)[:, None]
    young = indices.origins[:, None] - starts < steps
    if young.any() or dataset.has_gaps:
        within = indices.origins[:, None] + np.arange(-steps, 0)
        seen = (within >= starts) & dataset.seen(panel.offsets[series] + np.maximum(within, 0))
        observed = None if seen.all() else dataset.tensor(seen.astype(np.float32))
    return Lookbacks(
        values=dataset.history(indices, steps),
        observed=observed,
        zero=dataset.zero(indices),
        floor=dataset.floor(indices),
        std=dataset.tensor(dataset.problem.encoding.series["std"][series]),
        young=dataset.tensor(young),
        idle=dataset.tensor(dataset.idle(indices)[:, None]),
        closed=closed(dataset, indices),
        season=dataset.problem.season,
    )
