"""The stretches of series that a report draws, chosen so that its size and its time stay bounded."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from forecast_platform.data.panel import Floats, Ints, Panel, offsets_of, ranges
from forecast_platform.data.windows import WindowIndex
from forecast_platform.forecaster.backtest import for_part
from forecast_platform.forecaster.prediction import Prediction, in_units
from forecast_platform.reporting.content import Content

MOST_SERIES = 5_000
MOST_VALUES = 1_200_000
"""Of history and forecasts together, at two bytes each."""
_FAN = (50.0, 80.0, 95.0)
_LONGEST_HISTORY = 5_000
_MOST_PAST_SERIES = 48
_MOST_PAST_VALUES = 300_000
_MOST_PASSES = 2_048
"""Windows times replicas, for the past forecasts."""


@dataclass(frozen=True)
class Segment:
    """A stretch of one series, in the data's units."""

    series: int
    times: Ints
    """Microseconds on the data's own wall clock, or step numbers."""
    actual: Floats
    """From the first of `times`."""
    forecast: Floats
    """[columns, steps] up to the last of `times`, in the order of `columns_of`."""


def columns_of(levels: Sequence[float]) -> list[str]:
    return ["forecast", *(f"{side}-{level:g}" for level in levels for side in ("lo", "hi"))]


def fan_levels(asked: Sequence[float]) -> tuple[float, ...]:
    """The intervals to draw: those asked for, and the usual ones that are not within 5 points of any."""
    usual = (level for level in _FAN if all(abs(level - one) > 5 for one in asked))
    return tuple(sorted({*asked, *usual}))


def worst_first(errors: Floats) -> Ints:
    """All the series; those with no score come last."""
    return np.argsort(-np.nan_to_num(errors, nan=-np.inf), kind="stable")


def kept(ranked: Ints, most: int) -> Ints:
    """The first half of `most`, and an even spread of the rest down to the last."""
    if len(ranked) <= most:
        return ranked
    head = (most + 1) // 2
    spread = np.linspace(len(ranked) - 1, head, most - head).astype(np.int64)[::-1]
    return np.concatenate([ranked[:head], ranked[spread]])


def segments_of(
    panel: Panel, series: Ints, ends: Ints, steps: int, forecasts: Sequence[Floats]
) -> list[Segment]:
    """Up to `steps` actual values before each end, and the forecast from there."""
    ahead = np.array([forecast.shape[1] for forecast in forecasts])
    return _cut(panel, series, np.maximum(ends - steps, 0), ends, ends + ahead, forecasts)


def latest(content: Content) -> list[Segment]:
    """History and the delivered forecast. More series get less history each, down to two horizons."""
    problem, columns = content.problem, columns_of(fan_levels(content.levels))
    panel, horizon = problem.panel, problem.horizon
    table = (
        pd.DataFrame(columns=["unique_id", *columns])
        if content.forecast is None or content.sealed
        else content.forecast
    )
    # A series that lacks known covariates has no rows, and one that reports late has more.
    values, rows = table[columns].to_numpy(np.float64), table.groupby("unique_id", sort=False).indices
    ahead, least = len(columns) * horizon * bool(rows), min(max(2 * horizon, 48), int(panel.lengths.max()))
    most = int(np.clip(MOST_VALUES // (least + ahead), 1, MOST_SERIES))
    ends = problem.parts.validation if content.sealed else panel.lengths
    ranked = worst_first(content.shares)
    series = np.sort(kept(ranked[ends[ranked] > 0], most))
    steps = max(least, min(MOST_VALUES // len(series) - ahead, _LONGEST_HISTORY))
    none = np.full((len(columns), horizon * bool(rows)), np.nan)
    forecasts = [values[rows[panel.ids[i]]].T if panel.ids[i] in rows else none for i in series]
    return segments_of(panel, series, ends[series], steps, forecasts)


@torch.no_grad()
def past(content: Content) -> list[Segment]:
    """The scored model's last forecasts of the scored part, end to end; the worst series first."""
    problem, blend = content.problem, content.scored.blend
    if blend.costly:
        return _as_scored(content)
    panel, horizon, windows = problem.panel, problem.horizon, problem.windows(content.part)
    passes = max(1, _MOST_PASSES // sum(bag.replicas for bag in blend.bags))
    room = max(1, _MOST_PAST_VALUES // (horizon * (len(columns_of(fan_levels(content.levels))) + 2)))
    ranked = worst_first(content.shares)
    series = kept(ranked[content.scored_series[ranked]], min(_MOST_PAST_SERIES, room, max(10, passes // 4)))
    # A joint model forecasts every series to forecast one.
    forecast_together = len(panel) if any(bag.shape.group > 1 for bag in blend.bags) else len(series)
    wanted = max(1, min(max(6, 48 // horizon), passes // forecast_together, room // len(series)))
    counts = np.minimum(wanted, (windows.count[series] + horizon - 1) // horizon)
    ends = (windows.first + windows.count - 1 + horizon)[series]
    first = ends - counts * horizon
    origins = np.repeat(first, counts) + horizon * ranges(np.zeros_like(counts), counts)
    dataset, places = content.dataset_of(series)
    indices = WindowIndex(np.repeat(places, counts), origins)

    calibration = for_part(content.scored.calibration, blend, dataset, content.part, indices)
    columns = Prediction.of(blend, dataset, indices, calibration, fan_levels(content.levels)).columns()
    scaled = [columns[name] for name in columns_of(fan_levels(content.levels))]
    rows = np.stack([in_units(dataset, indices.series, one).ravel() for one in scaled])
    forecasts = np.split(rows, offsets_of(counts * horizon)[1:-1], axis=1)
    lead = np.maximum(np.maximum(counts * horizon // 4, (3 - counts) * horizon), 12)
    return _cut(panel, series, np.maximum(first - lead, 0), ends, ends, forecasts)


def _as_scored(content: Content) -> list[Segment]:
    """One window of each series, which the backtest kept."""
    panel, horizon, drawn = content.problem.panel, content.problem.horizon, content.backtest.drawn
    ranked = worst_first(content.errors)
    series = kept(ranked[[panel.ids[one] in drawn for one in ranked]], _MOST_PAST_SERIES)
    windows, names = [drawn[panel.ids[one]] for one in series], columns_of(fan_levels(content.levels))
    origins = np.array([window.origin for window in windows])
    forecasts = [np.stack([window.columns[name] for name in names]) for window in windows]
    first, ends = np.maximum(origins - max(2 * horizon, 12), 0), origins + horizon
    return _cut(panel, series, first, ends, ends, forecasts)


def _cut(
    panel: Panel, series: Ints, first: Ints, seen: Ints, ends: Ints, forecasts: Sequence[Floats]
) -> list[Segment]:
    """Times run from `first` to `ends`, and actual values from `first` to `seen`."""
    lengths = ends - first
    ids = np.repeat(np.array(panel.ids, object)[series], lengths) if panel.calendar.phases else None
    stamps = panel.calendar.stamps(ranges(panel.starts[series] + first, lengths), ids)
    times = stamps.tz_localize(None).as_unit("us").asi8 if isinstance(stamps, pd.DatetimeIndex) else stamps
    each = np.split(np.asarray(times), offsets_of(lengths)[1:-1])
    return [
        Segment(int(one), each[i], panel.series(one)[first[i] : seen[i]], forecasts[i])
        for i, one in enumerate(series)
    ]
