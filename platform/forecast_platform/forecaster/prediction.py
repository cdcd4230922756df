"""A blend's forecast of some windows with its intervals, and the table that shows it in the data's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from forecast_platform.data.windows import WindowIndex
from forecast_platform.errors import InputError
from forecast_platform.evaluation.conformal import Calibration, volatility
from forecast_platform.forecaster.bags import Blend
from forecast_platform.training.dataset import WindowDataset

DEFAULT_LEVELS = (80.0,)
_DIGITS = 7
"""What float32 holds."""


def levels_of(level: float | Sequence[float]) -> tuple[float, ...]:
    levels = sorted({float(one) for one in np.atleast_1d(level)})
    for one in levels:
        if not 1 <= one < 100:
            raise InputError(f"A level is a percentage from 1 to under 100, not {one:g}. Try 80 or 95.")
    return tuple(levels)


@dataclass(frozen=True)
class Prediction:
    """Each tensor is [windows, H], standardised."""

    indices: WindowIndex
    point: Tensor
    bounds: dict[float, tuple[Tensor, Tensor]]
    quantiles: dict[float, Tensor]
    """Those that the networks were trained for, if any beside the median."""
    members: list[Tensor]

    @classmethod
    def of(
        cls,
        blend: Blend,
        dataset: WindowDataset,
        indices: WindowIndex,
        calibration: Calibration | None,
        levels: Sequence[float],
    ) -> Self:
        members = blend.members(dataset, indices)
        point, bounds = blend.forecast(members), {}
        if calibration is not None and levels:
            scale, floor = volatility(dataset.history(indices, calibration.window)), dataset.floor(indices)
            for level in levels:
                half = calibration.half_width(level, dataset.series_index(indices), scale)
                bounds[level] = (torch.maximum(point - half, torch.minimum(floor, point)), point + half)
        trained = blend.quantiles if len(blend.quantiles) > 1 else ()
        return cls(indices, point, bounds, {q: blend.forecast(members, q) for q in trained}, members)

    def take(self, rows: np.ndarray) -> "Prediction":
        bounds = {level: (low[rows], high[rows]) for level, (low, high) in self.bounds.items()}
        quantiles = {level: forecast[rows] for level, forecast in self.quantiles.items()}
        return Prediction(
            self.indices[rows], self.point[rows], bounds, quantiles, [m[:, rows] for m in self.members]
        )

    def table(self, dataset: WindowDataset, *, past: bool = False) -> pd.DataFrame:
        """A row for each window and step. With `past`, also the last stamp seen and the actual value."""
        panel, horizon = dataset.panel, dataset.problem.horizon
        series = np.repeat(self.indices.series, horizon)
        origins = np.repeat(self.indices.origins, horizon)
        steps = origins + np.tile(np.arange(horizon), len(self.indices))
        ids = np.array(panel.ids, object)[series]
        columns = {"unique_id": ids, "ds": panel.calendar.stamps(panel.starts[series] + steps, ids)}
        if past:
            columns["cutoff"] = panel.calendar.stamps(panel.starts[series] + origins - 1, ids)
            columns["actual"] = panel.values[panel.offsets[series] + steps]

        values = {"forecast": self.point}
        for level, (low, high) in self.bounds.items():
            values |= {f"lo-{level:g}": low, f"hi-{level:g}": high}
        values |= {f"p{100 * q:g}": forecast for q, forecast in self.quantiles.items() if q != 0.5}
        columns |= {
            name: in_units(dataset, self.indices.series, scaled).ravel() for name, scaled in values.items()
        }
        for name, parts in panel.keys.items():
            columns[f"{name}_id" if name in columns else name] = np.array(parts, object)[series]
        return pd.DataFrame(columns)


def in_units(dataset: WindowDataset, series: np.ndarray, scaled: Tensor) -> np.ndarray:
    """Standardised rows in the data's units, rounded so that float32's noise does not show as digits."""
    mean, std = (dataset.problem.encoding.series[name][series, None] for name in ("mean", "std"))
    values = scaled.cpu().numpy().astype(np.float64) * std + mean
    # A flat series is scaled by 1 whatever its size, so its size sets the precision.
    size = np.where((std == 1) & (mean != 0), np.minimum(1, np.abs(mean)), 4 * std)
    unit = 10.0 ** np.clip(_DIGITS - 2 - np.floor(np.log10(size)), -300, 300)
    return np.round(values * unit) / unit + 0.0
