"""Wild values: one or two that lie far outside all the rest of their series, with nothing to explain them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from forecast_platform.data.adjustment.tables import batches, table_of
from forecast_platform.data.ends import labels
from forecast_platform.data.holidays import near_holiday
from forecast_platform.data.panel import Floats, Ints, Panel
from forecast_platform.data.task import Task

CONTEXT = 64
"""The steps before a value by which a look-back judges it."""
_RECURRING = 3
"""What a series has reached so often is its own. The range between those two extremes is its spread."""
_SPREADS = 3.0
_EXPLAINED_SPREADS = 100.0
"""No promotion or holiday explains a value so far out."""
_LEAST_STEPS = 8
_ENOUGH_VALUES = 24
"""With fewer values that differ from the median, the spread is in doubt, and the fences lie further out."""
_NAMED = 3
_YEAR_DAYS, _MOVING_FEAST_DAYS = 365.25, 35


@dataclass(frozen=True)
class Outliers:
    rows: Ints
    """Of the panel, ascending."""
    fences: Floats
    """[series, 2] Below and above these, a value may be wild."""
    margins: Floats
    """[series] How far the fences lie outside the spread."""

    @classmethod
    def before(cls, panel: Panel, ends: Ints, task: Task) -> Self:
        """Judged on the first `ends` steps of each series."""
        season = task.season or panel.calendar.season
        extremes, margins = np.zeros((len(panel), 2)), np.full(len(panel), np.inf)
        found: list[tuple[int, int, bool]] = []
        for series in batches(ends):
            table = table_of(panel.values, panel.offsets[series], ends[series])
            low, median, high, margin = _spreads(table, season)
            extremes[series], margins[series] = np.stack([low, high], 1), margin
            excess = np.maximum(low[:, None] - table, table - high[:, None])
            for row, step in np.argwhere(excess > margin[:, None]):
                absurd = excess[row, step] > margin[row] * _EXPLAINED_SPREADS / _SPREADS
                if absurd or not _recurs(table[row] - median[row], step, season, panel):
                    found.append((series[row], step, absurd))
        series, steps, absurd = np.array(found, np.int64).reshape(-1, 3).T
        wild = (absurd > 0) | ~_explained(panel, ends, task, series, steps)
        return cls(
            np.sort((panel.offsets[series] + steps)[wild]), extremes + np.outer(margins, [-1, 1]), margins
        )

    def removed_from(self, panel: Panel) -> Panel:
        return with_gaps(panel, self.rows)


def with_gaps(panel: Panel, rows: Ints) -> Panel:
    if not len(rows):
        return panel
    values = panel.values.copy()
    values[rows] = np.nan
    return replace(panel, values=values)


def wild_notes(panel: Panel, rows: Ints, consequence: str) -> list[str]:
    if not len(rows):
        return []
    series, steps = panel.locate(rows[:_NAMED])
    dates = labels(panel, panel.starts[series] + steps, series)
    named = [
        f"{value:,.10g} in {panel.ids[one]!r} at {date}"
        for value, one, date in zip(panel.values[rows[:_NAMED]], series, dates, strict=True)
    ]
    more = f", and {len(rows) - len(named):,} more" * (len(rows) > len(named))
    return [
        f"A value that lies far outside the rest of its series counts as missing: {'; '.join(named)}{more}. "
        f"{consequence} If it is real, train with --no-adjust."
    ]


def suspect_rows(values: Floats, panel: Panel, fences: Floats, margins: Floats) -> Ints:
    """The rows that look wild when they arrive. The third of a kind in a short while is believed."""
    starts = panel.offsets[:-1]
    outside = (np.fmin.reduceat(values, starts) < fences[:, 0]) | (
        np.fmax.reduceat(values, starts) > fences[:, 1]
    )
    found = [np.zeros(0, np.int64)]
    for series in np.flatnonzero(outside):
        own = values[starts[series] : panel.offsets[series + 1]]
        steps = np.flatnonzero((own < fences[series, 0]) | (own > fences[series, 1]))
        contexts = np.lib.stride_tricks.sliding_window_view(np.append(np.full(CONTEXT, np.nan), own), CONTEXT)
        for some in np.array_split(steps, len(steps) // 2**14 + 1):
            before = contexts[some]
            low, high = (sign * np.sort(sign * before)[:, _RECURRING - 2] for sign in (1, -1))
            margin = np.fmax(margins[series], _SPREADS * (high - low))
            found.append(starts[series] + some[~(np.maximum(low - own[some], own[some] - high) <= margin)])
    return np.concatenate(found)


def _spreads(table: Floats, season: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Each row's recurring low, its median, its recurring high, and the margin beyond those."""
    ordered, count = np.sort(table), np.count_nonzero(table == table, 1)
    places = np.stack([np.full_like(count, _RECURRING - 1), count // 2, count - _RECURRING], 1)
    low, median, high = np.take_along_axis(ordered, places.clip(0, table.shape[1] - 1), 1).T
    varied = count - np.count_nonzero(table == median[:, None], 1)
    doubt = np.maximum(1, _ENOUGH_VALUES / np.maximum(varied, 1)) ** 2
    # Intermittent demand is lumpy, and a season that was seen only once may have a peak.
    doubt *= np.where((median == 0) & (low == 0), 5, 1) * np.where(count < 2 * season, 3, 1)
    margin = _SPREADS * np.where(high > low, (high - low) * doubt, np.abs(median))
    return low, median, high, np.where((count >= _LEAST_STEPS) & (margin > 0), margin, np.inf)


def _recurs(deviations: Floats, step: int, season: int, panel: Panel) -> bool:
    """Whether a like value lies whole years away, or whole seasons where those are long."""
    distances = np.abs(np.flatnonzero(deviations / deviations[step] >= 1 / 3) - step)
    if season >= 12 and ((distances > 0) & (distances % season == 0)).any():
        return True
    if not panel.calendar.dated:
        return False
    days = (
        distances * np.ptp(panel.calendar.instants(panel.starts.min() + np.array([0, 100]))) / 100 / 86_400e6
    )
    years = np.round(days / _YEAR_DAYS)
    return bool(((years > 0) & (np.abs(days - years * _YEAR_DAYS) <= _MOVING_FEAST_DAYS)).any())


def _explained(panel: Panel, ends: Ints, task: Task, series: Ints, steps: Ints) -> np.ndarray:
    """Whether much of the panel did the same at that step, or a holiday or an unusual covariate was there."""
    positions = panel.starts[series] + steps
    _, place, together = np.unique(positions, return_inverse=True, return_counts=True)
    explained = together[place] >= max(_RECURRING, 0.3 * len(panel))
    if task.holidays and len(series):
        explained |= near_holiday(task.holidays, panel.calendar, positions)
    for i, (one, step) in enumerate(zip(series, steps, strict=True)):
        known = panel.known.values[panel.known_offsets[one] :][: ends[one]]
        for name, column in zip(panel.known.names, known.T, strict=True):
            seen, value = column[column == column], column[step]
            if value == value:
                coded = name in panel.known.categories or np.isin(seen, (0, 1)).all()
                rare = np.count_nonzero(seen == value) < len(column) / 4
                explained[i] |= rare if coded else abs(value - seen.mean()) > 2 * seen.std()
    return explained
