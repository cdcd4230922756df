"""Wild values: a few that lie far outside the rest of their series, with nothing to explain them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from forecast_platform.data.adjustment.spikes import CYCLES, spike_rows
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
_MOST_GLITCHES = 0.02
_TIGHTER = 0.7
_NAMED = 3
_YEAR_DAYS, _MOVING_FEAST_DAYS = 365.25, 35


@dataclass(frozen=True)
class Outliers:
    rows: Ints
    """Of the panel, ascending."""
    scales: dict[str, np.ndarray]
    """Outside its `fences` [series, 2], which lie its `margins` beyond its spread, a value may be wild.
    `spike_rows` reads the others.
    """

    @classmethod
    def before(cls, panel: Panel, ends: Ints, task: Task) -> Self:
        """Judged on the first `ends` steps of each series."""
        season = task.season or panel.calendar.season
        if (key := (cls, ends.tobytes(), season, task.holidays)) not in panel.cache:
            panel.cache[key] = cls._found(panel, ends, task, season)
        return panel.cache[key]

    @classmethod
    def _found(cls, panel: Panel, ends: Ints, task: Task, season: int) -> Self:
        extremes, margins = np.zeros((len(panel), 2)), np.full(len(panel), np.inf)
        lags, spike_fences = np.ones(len(panel), np.int64), np.tile([-np.inf, np.inf], (len(panel), 1))
        found: list[tuple[int, int, bool]] = []
        for series in batches(ends):
            table = table_of(panel.values, panel.offsets[series], ends[series])
            ordered = np.sort(table)
            for row, glitches in _glitches(table, ordered, season, panel):
                found += [(series[row], step, False) for step in glitches]
                table[row, glitches] = np.nan
                ordered[row] = np.sort(table[row])
            low, median, high, margin = _spreads(ordered, season)
            extremes[series], margins[series] = np.stack([low, high], 1), margin
            if len(rows := np.flatnonzero((low != median) & np.isfinite(margin))):
                lags[series[rows]], spike_fences[series[rows]] = _spike_fences(
                    table[rows], season, margin[rows]
                )
            excess = np.maximum(low[:, None] - table, table - high[:, None])
            for row, step in np.argwhere(excess > margin[:, None]):
                absurd = excess[row, step] > margin[row] * _EXPLAINED_SPREADS / _SPREADS
                if absurd or not _recurs(table[row] - median[row], step, season, panel):
                    found.append((series[row], step, absurd))
        fences = extremes + np.outer(margins, [-1, 1])
        scales = {"fences": fences, "margins": margins, "spike_lag": lags, "spike_fences": spike_fences}
        found += _lone_spikes(panel, ends, scales, season)
        series, steps, absurd = np.array(found, np.int64).reshape(-1, 3).T
        wild = (absurd > 0) | ~_explained(panel, ends, task, series, steps)
        return cls(np.sort((panel.offsets[series] + steps)[wild]), scales)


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


def suspect_rows(values: Floats, panel: Panel, scales: Mapping[str, np.ndarray]) -> Ints:
    """The rows that look wild when they arrive. The third of a kind in a short while is believed."""
    starts, fences, margins = panel.offsets[:-1], scales["fences"], scales["margins"]
    outside = (np.fmin.reduceat(values, starts) < fences[:, 0]) | (
        np.fmax.reduceat(values, starts) > fences[:, 1]
    )
    spikes = spike_rows(values, panel, scales)[0]
    since = spikes - np.minimum(panel.locate(spikes)[1], CONTEXT)
    found = [spikes[np.arange(len(spikes)) - np.searchsorted(spikes, since) < _RECURRING - 1]]
    for series in np.flatnonzero(outside):
        own = values[starts[series] : panel.offsets[series + 1]]
        steps = np.flatnonzero((own < fences[series, 0]) | (own > fences[series, 1]))
        contexts = np.lib.stride_tricks.sliding_window_view(np.append(np.full(CONTEXT, np.nan), own), CONTEXT)
        for some in np.array_split(steps, len(steps) // 2**14 + 1):
            before = contexts[some]
            low, high = (sign * np.sort(sign * before)[:, _RECURRING - 2] for sign in (1, -1))
            margin = np.fmax(margins[series], _SPREADS * (high - low))
            found.append(starts[series] + some[~(np.maximum(low - own[some], own[some] - high) <= margin)])
    return np.unique(np.concatenate(found))


def _glitches(table: Floats, ordered: Floats, season: int, panel: Panel) -> Iterator[tuple[int, Ints]]:
    """The rows with values that came often enough to recur, but singly, absurdly far out, and at no set time.

    Real spikes of that size, as in the price of power, last several steps.
    """
    low, median, high, margin = _spreads(ordered, season, _MOST_GLITCHES)
    reach = margin * _EXPLAINED_SPREADS / _SPREADS
    far = (table < (low - reach)[:, None]) | (table > (high + reach)[:, None])
    for row in np.flatnonzero((np.count_nonzero(far, 1) >= _RECURRING) & (median != 0)).tolist():
        steps, deviations = np.flatnonzero(far[row]), table[row] - median[row]
        gaps = np.diff(steps)
        if 1 < gaps.min() < gaps.max() - 3 and not all(
            _recurs(deviations, step, season, panel) for step in steps[[0, -1]]
        ):
            yield row, steps


def _spike_fences(table: Floats, season: int, margins: Floats) -> tuple[Ints, Floats]:
    """For each row: the lag, 1 or the season, over which it changes least; and fences for such a change.

    It has none where they would catch little more than the `margins` of its values do.
    """
    lags, fences = np.ones(len(table), np.int64), np.tile([-np.inf, np.inf], (len(table), 1))
    least, count = margins * _TIGHTER, np.count_nonzero(table == table, 1)
    for lag in sorted({1, season}):
        if not (enough := count >= _ENOUGH_VALUES + (lag > 1) * CYCLES * lag).any():
            continue
        # In most series, the first changes already spread too far.
        first = table[:, : lag + CONTEXT]
        low, _, high, _ = _spreads(np.sort(first[:, lag:] - first[:, :-lag]), season)
        if len(rows := np.flatnonzero(enough & ~(_SPREADS * (high - low) >= least))):
            low, _, high, margin = _spreads(np.sort(table[rows, lag:] - table[rows, :-lag]), season)
            better = margin < least[rows]
            rows, own = rows[better], np.stack([low - margin, high + margin], 1)[better]
            lags[rows], fences[rows], least[rows] = lag, own, margin[better]
    return lags, fences


def _lone_spikes(
    panel: Panel, ends: Ints, scales: Mapping[str, np.ndarray], season: int
) -> Iterator[tuple[int, int, bool]]:
    """The series and the step of each before `ends` that lies within the `fences`, and does not recur."""
    rows, lasts = spike_rows(panel.values, panel, scales)
    for one, step, lasting in zip(*panel.locate(rows), lasts, strict=True):
        own, (low, high) = panel.values[panel.offsets[one] :][: ends[one]], scales["fences"][one]
        if step < len(own) and low <= own[step] <= high and not (lasting and step + 1 < len(own)):
            lag = scales["spike_lag"][one]
            if not _recurs(own[lag:] - own[:-lag], step - lag, season, panel):
                yield one, step, False


def _spreads(ordered: Floats, season: int, share: float = 0) -> tuple[Floats, Floats, Floats, Floats]:
    """Each sorted row's recurring low, its median, its recurring high, and the margin beyond those.

    A further `share` of the values at each end is passed over.
    """
    count = np.count_nonzero(ordered == ordered, 1)
    depth = _RECURRING + (share * count).astype(np.int64)
    places = np.stack([depth - 1, count // 2, count - depth], 1)
    low, median, high = np.take_along_axis(ordered, places.clip(0, ordered.shape[1] - 1), 1).T
    varied = count - np.count_nonzero(ordered == median[:, None], 1)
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
                # Of categories that are all as common, such as weekdays, none is rare.
                commonest = max(np.unique(seen, return_counts=True)[1].max(), len(column) - len(seen))
                rare = 3 * np.count_nonzero(seen == value) < commonest
                explained[i] |= rare if coded else abs(value - seen.mean()) > 2 * seen.std()
    return explained
