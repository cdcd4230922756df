"""Series that report late: the model's own forecast stands in for their missing steps."""

from dataclasses import replace

import numpy as np
import torch

from forecast_platform.data.panel import Ints, ranges
from forecast_platform.data.windows import WindowIndex
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.prediction import check_finite, in_chunks, in_units
from forecast_platform.training.dataset import WindowDataset


@torch.no_grad()
def bridged(blend: Blend, observed: WindowDataset, delays: Ints) -> WindowDataset:
    """`observed`, whose series end in `delays` empty steps, with those forecast a horizon at a time."""
    dataset, panel, horizon = observed, observed.panel, observed.problem.horizon
    for done in range(0, int(delays.max()), horizon):
        values, late = dataset.panel.values.copy(), np.flatnonzero(delays > done)
        for chunk in in_chunks(blend, WindowIndex(late, (panel.lengths - delays + done)[late])):
            check_finite(forecast := blend.forecast(blend.members(dataset, chunk)))
            steps = np.minimum(delays[chunk.series] - done, horizon)
            rows = ranges(panel.offsets[chunk.series] + chunk.origins, steps)
            values[rows] = in_units(dataset, chunk.series, forecast)[np.arange(horizon) < steps[:, None]]
        dataset = WindowDataset(
            replace(observed.problem, panel=replace(panel, values=values)), observed.device
        )
    return dataset
