"""A blend's forecast of some windows with its quantiles, and the table that shows it in the data's units."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from forecast_platform.data.panel import Floats, Ints, Panel
from forecast_platform.data.windows import WindowIndex
from forecast_platform.errors import InputError
from forecast_platform.evaluation.calibration import Calibration, Forecasts
from forecast_platform.evaluation.conformal import SymmetricCalibration
from forecast_platform.evaluation.distribution import bounds_of
from forecast_platform.evaluation.paths import Marginals
from forecast_platform.evaluation.quantile_scores import Quantile
from forecast_platform.evaluation.scores import NotFinite
from forecast_platform.forecaster.bags import Blend
from forecast_platform.forecaster.limits import limited
from forecast_platform.training.constraints import bounded
from forecast_platform.training.dataset import WindowDataset
from forecast_platform.training.lookbacks import lookbacks_of

DEFAULT_LEVELS = (80.0,)
_NEAR_ZERO = 10.0
"""In standard deviations."""
_DIGITS = 7
"""What float32 holds."""


def levels_of(level: float | Sequence[float]) -> tuple[float, ...]:
    levels = sorted({float(one) for one in np.atleast_1d(level)})
    for one in levels:
        if not 1 <= one < 100:
            raise InputError(f"A level is a percentage from 1 to under 100, not {one:g}. Try 80 or 95.")
    return tuple(levels)


def quantiles_of(quantiles: float | Sequence[float] | None) -> tuple[float, ...]:
    levels = sorted({float(one) for one in np.atleast_1d([] if quantiles is None else quantiles)})
    for one in levels:
        if not 0 < one < 1:
            raise InputError(f"A quantile lies between 0 and 1, not at {one:g}. For the P90, give 0.9.")
    return tuple(levels)


def interval_columns(level: float) -> tuple[str, str]:
    return f"lo-{level:g}", f"hi-{level:g}"


def levels_by_column(levels: Sequence[float], quantiles: Sequence[float]) -> dict[str, float]:
    """The quantile that each column of the intervals and the quantiles holds."""
    bounds = (zip(interval_columns(level), bounds_of(level), strict=True) for level in levels)
    return dict(pair for pairs in bounds for pair in pairs) | {f"p{100 * q:g}": q for q in quantiles}


def forecasts_of(
    blend: Blend, members: Sequence[Tensor], dataset: WindowDataset, indices: WindowIndex, window: int
) -> Forecasts:
    return Forecasts.of(blend.forecast(members), lookbacks_of(dataset, indices, window), blend.heads(members))


@dataclass(frozen=True)
class Prediction:
    """Each tensor is [windows, H], standardised."""

    indices: WindowIndex
    point: Tensor
    quantile: Quantile
    expectation: Callable[[bool], Tensor]
    """Works out `mean`, or with True, that of the widened quantiles."""
    levels: Sequence[float]
    """Of the table's intervals, in percent."""
    quantiles: Sequence[float]
    """Those that the table has a column for."""
    members: list[Tensor]
    uncalibrated: dict[float, Tensor]
    """Format 1 gave the quantiles that its networks were trained for as they came, and still does."""

    @classmethod
    def of(
        cls,
        blend: Blend,
        dataset: WindowDataset,
        indices: WindowIndex,
        calibration: Calibration | SymmetricCalibration,
        levels: Sequence[float],
        quantiles: Sequence[float] = (),
        late: tuple[WindowDataset, Ints] | None = None,
    ) -> Self:
        """The table has the quantiles that are asked for, and those that the networks were trained for.

        Where look-backs end in bridged steps, `late` has the dataset without those, and each window's count.
        """
        members, window = blend.members(dataset, indices), calibration.window
        trained = [level for level in blend.quantiles if level != 0.5]
        if isinstance(calibration, Calibration):
            forecasts = forecasts_of(blend, members, late[0] if late else dataset, indices, window)
            point, origins = forecasts.point, dataset.panel.starts[indices.series] + indices.origins
            log = calibration.errors.for_series(dataset.panel.ids)
            widening = point.new_tensor(log.widening(indices.series, origins, dataset.problem.horizon))
            longer = calibration.longer_lead(forecasts, point.new_tensor(late[1])) if late else 1
            distribution = calibration.distribution(forecasts, widening.unsqueeze(-1) * longer)
            quantile = limited(distribution.quantile, dataset, indices)

            def expectation(widened: bool) -> Tensor:
                return bounded(distribution.mean(widened=widened).unsqueeze(1), dataset, indices).squeeze(1)

        else:
            point, history = blend.forecast(members), dataset.history(indices, window)
            index, floor = dataset.series_index(indices), dataset.floor(indices)
            quantile = calibration.distribution(point, history, index, floor).quantile

            def expectation(widened: bool) -> Tensor:
                return point

        columns = sorted({*quantiles, *trained})
        own = blend.quantiles if isinstance(calibration, SymmetricCalibration) and not quantiles else ()
        uncalibrated = {level: blend.forecast(members, level) for level in own}
        return cls(indices, point, quantile, expectation, levels, columns, members, uncalibrated)

    @cached_property
    def mean(self) -> Tensor:
        """The expected value. Format 1 knows of no skew, so there it is the point forecast."""
        return self.expectation(False)

    def marginals(self, dataset: WindowDataset) -> Marginals:
        """Scaled about 0 by what widening adds to the mean, so that totals over many steps centre on it."""
        zero, widened = dataset.zero(self.indices), self.expectation(True)
        near = dataset.floor(self.indices) > -_NEAR_ZERO
        factor = ((self.mean - zero) / (widened - zero)).where(near & (widened > zero + 1e-4), 1.0)
        mean, std = (
            dataset.problem.encoding.series[key][self.indices.series, None] for key in ("mean", "std")
        )
        return Marginals.of(self.quantile, factor, zero, mean, std)

    def columns(self) -> dict[str, Tensor]:
        """The table's values, by their names."""
        own = {f"p{100 * level:g}": forecast for level, forecast in self.uncalibrated.items()}
        levels = levels_by_column(self.levels, self.quantiles)
        return {"forecast": self.point} | {
            n: own[n] if n in own else self.quantile(q) for n, q in levels.items()
        }

    def take(self, rows: np.ndarray) -> "Prediction":
        return replace(
            self,
            indices=self.indices[rows],
            point=self.point[rows],
            quantile=lambda level: self.quantile(level)[rows],
            expectation=lambda widened: self.expectation(widened)[rows],
            members=[member[:, rows] for member in self.members],
            uncalibrated={level: forecast[rows] for level, forecast in self.uncalibrated.items()},
        )

    def table(self, dataset: WindowDataset, *, past: bool = False) -> pd.DataFrame:
        """A row for each window and step. With `past`, also the last stamp seen and the actual value."""
        panel, series = dataset.panel, np.repeat(self.indices.series, dataset.problem.horizon)
        origins = np.repeat(self.indices.origins, dataset.problem.horizon)
        steps = origins + np.tile(np.arange(dataset.problem.horizon), len(self.indices))
        columns: dict[str, Any] = {}
        if past:
            ids = np.array(panel.ids, object)[series]
            columns["cutoff"] = panel.calendar.stamps(panel.starts[series] + origins - 1, ids)
            columns["actual"] = panel.values[panel.offsets[series] + steps]
        columns |= {
            name: in_units(dataset, self.indices.series, scaled).ravel()
            for name, scaled in self.columns().items()
        }
        return table_of(panel, series, panel.starts[series] + steps, columns)


def table_of(panel: Panel, series: Ints, positions: Ints, values: Mapping[str, Any]) -> pd.DataFrame:
    """The columns of `values`, led by each row's id and stamp, and followed by the parts of its id."""
    ids = np.array(panel.ids, object)[series]
    columns = {"unique_id": ids, "ds": panel.calendar.stamps(positions, ids), **values}
    for name, parts in panel.keys.items():
        columns[f"{name}_id" if name in columns else name] = np.array(parts, object)[series]
    return pd.DataFrame(columns)


def in_chunks(blend: Blend, indices: WindowIndex) -> Iterator[WindowIndex]:
    """The windows of a delivered forecast, one for each series."""
    return indices.chunks(max(len(indices), 1) if blend.joint else 2048)


def check_finite(forecast: Tensor) -> None:
    if not forecast.isfinite().all():
        raise NotFinite("The forecast is not finite. Check the latest values for a huge outlier.")


def row_labels(dataset: WindowDataset, indices: WindowIndex) -> dict[str, Any]:
    """The `unique_id` and `ds` of each window and step."""
    panel, horizon = dataset.panel, dataset.problem.horizon
    ids = np.repeat(np.array(panel.ids, object)[indices.series], horizon)
    positions = (panel.starts[indices.series] + indices.origins)[:, None] + np.arange(horizon)
    return {"unique_id": ids, "ds": panel.calendar.stamps(positions.ravel(), ids)}


def in_units(dataset: WindowDataset, series: np.ndarray, scaled: Tensor) -> np.ndarray:
    """Standardised rows in the data's units, `rounded`."""
    mean, std = (dataset.problem.encoding.series[name][series, None] for name in ("mean", "std"))
    return rounded(dataset, series, scaled.cpu().numpy().astype(np.float64) * std + mean)


def rounded(dataset: WindowDataset, series: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Rows in the data's units, rounded so that float32's noise does not show as digits."""
    return to_precision(values, precision(dataset, series))


def precision(dataset: WindowDataset, series: np.ndarray) -> Floats:
    """[rows, 1] The power of 10 whose inverse is the least that a series' forecast can tell."""
    mean, std = (dataset.problem.encoding.series[name][series, None] for name in ("mean", "std"))
    # A flat series is scaled by 1 whatever its size, so its size sets the precision.
    size = np.where((std == 1) & (mean != 0), np.minimum(1, np.abs(mean)), 4 * std)
    return precision_for(size, _DIGITS - 1)


def precision_for(sizes: Floats, digits: int) -> Floats:
    return 10.0 ** np.clip(digits - 1 - np.floor(np.log10(np.where(sizes > 0, sizes, 1))), -300, 300)


def to_precision(values: Floats, precision: Floats) -> Floats:
    return np.round(values * precision) / precision + 0.0
