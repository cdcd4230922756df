"""Filling the gaps of series from their own past, so that a look-back keeps its seasonal pattern."""

from collections.abc import Iterator

import numpy as np

from forecast_platform.data.panel import Floats, Ints, Panel, offsets_of, ranges

_EVIDENCE = 1024
"""The fewest latest steps from which a series' period is judged, where it has them."""


def last_observed(values: Floats, offsets: Ints) -> Ints:
    """For each row, the latest observed row of its series up to it; failing that, the series' first."""
    missing = np.isnan(values)
    missing[offsets[:-1]] = False
    return np.maximum.accumulate(np.where(missing, 0, np.arange(len(values))))


def fill_forward(values: Floats, offsets: Ints) -> Floats:
    """Each gap takes the last value before it in its own series. A gap at the start stays."""
    return values[last_observed(values, offsets)] if np.isnan(values).any() else values


def fit_periods(panel: Panel, first: Ints, ends: Ints, season: int) -> tuple[Ints, Floats]:
    """For each series, from its steps `first` to `ends`: the period with which it repeats, and persistence.

    The period is 1, the season or, for data finer than daily, a week. Persistence is the share of a
    departure from the last period that is left one step later.
    """
    periods, persistence = np.ones(len(panel), np.int64), np.zeros(len(panel))
    if season == 1:
        return periods, persistence
    daily = season * (panel.calendar.step_seconds or 0) == 86_400
    lengths = np.minimum(ends - first, max(_EVIDENCE, 4 * season * (7 if daily else 1)))
    values = panel.values[ranges(panel.offsets[:-1] + ends - lengths, lengths)]
    starts = offsets_of(lengths)[:-1]
    steps = np.arange(len(values)) - np.repeat(starts, lengths)

    def change(lag: int) -> Floats:
        return np.where(steps >= lag, values - np.roll(values, lag), np.nan)

    def mean(terms: Floats) -> Floats:
        count = np.add.reduceat(~np.isnan(terms), starts, dtype=np.int64)
        return np.add.reduceat(np.nan_to_num(terms), starts) / np.where(count >= 3, count, np.nan)

    error = mean(np.abs(change(season)))
    off_phase = np.fmax(*(mean(np.abs(change(max(1, season // part)))) for part in (2, 3)))
    judged, seasonal = error + off_phase > 0, error < off_phase
    # A series too short or too flat to tell goes with most of the others.
    seasonal[~judged] = 2 * seasonal.sum() >= judged.sum()
    periods[seasonal] = season
    if daily:
        periods[mean(np.abs(change(7 * season))) < 0.9 * np.fmin(error, off_phase)] = 7 * season
    for period in np.unique(periods[periods > 1]):
        departure = change(period)
        size = mean(departure**2)
        share = mean(departure * np.roll(departure, 1)) / np.where(size > 0, size, np.nan)
        persistence = np.where(periods == period, np.clip(np.nan_to_num(share), 0, 1), persistence)
    return periods, persistence


def fill_seasonally(panel: Panel, periods: Ints, persistence: Floats) -> Floats:
    """A gap takes the latest value of the same phase, plus what is left of the last departure from such.

    Where that phase was never observed, or the period is 1, it takes the last value.
    """
    values = panel.values
    filled = fill_forward(values, panel.offsets)
    for series, gaps, same_phase, last, before_last in _sources(panel, periods):
        departure = (values[last] - values[before_last]) * persistence[series] ** (gaps - last)
        floor = np.where(np.minimum(values[same_phase], values[last]) >= 0, 0, -np.inf)
        filled[gaps] = np.maximum(values[same_phase] + departure, floor)
    return filled


def earliest_source(panel: Panel, periods: Ints, first: Ints) -> Ints:
    """For each series, the earliest step that filling its gaps from step `first` on reads."""
    earliest = panel.offsets[:-1] + first
    wanted = earliest.copy()
    for series, gaps, same_phase, _, before_last in _sources(panel, periods):
        needed = gaps >= wanted[series]
        np.minimum.at(earliest, series[needed], np.minimum(same_phase, before_last)[needed])
    return earliest - panel.offsets[:-1]


def _sources(panel: Panel, periods: Ints) -> Iterator[tuple[Ints, Ints, Ints, Ints, Ints]]:
    """Period by period, for each gap whose phase was observed: its series, its row, the latest observed row
    of its phase, the latest observed row, and the one before that in its own phase, or else itself again.
    """
    missing = np.isnan(panel.values)
    if not missing.any():
        return
    gapped = np.logical_or.reduceat(missing, panel.offsets[:-1]) & (periods > 1)
    latest = last_observed(panel.values, panel.offsets)
    for period in np.unique(periods[gapped]):
        chosen = np.flatnonzero(gapped & (periods == period))
        lengths = panel.lengths[chosen]
        rows, series = ranges(panel.offsets[chosen], lengths), np.repeat(chosen, lengths)
        # In a table of `period` columns, each series from a line of its own, a column is a phase.
        lines = offsets_of(-(-lengths // period))
        cells = ranges(lines[:-1] * period, lengths)
        table = np.full((lines[-1] + 1, period), -1)
        table.ravel()[cells + period] = np.where(missing[rows], -1, rows)
        earlier = np.full(len(missing), -1)
        earlier[rows] = np.maximum.accumulate(table).ravel()[cells]
        earlier[rows[earlier[rows] < panel.offsets[series]]] = -1
        found = missing[rows] & (earlier[rows] >= 0)
        gaps = rows[found]
        last = latest[gaps]
        yield series[found], gaps, earlier[gaps], last, np.where(earlier[last] >= 0, earlier[last], last)
