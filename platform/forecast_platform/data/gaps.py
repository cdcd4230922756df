"""Filling the gaps of series from their own past, so that a look-back keeps its seasonal pattern."""

import numpy as np

from forecast_platform.data.panel import Floats, Ints, Panel, offsets_of, ranges

_EVIDENCE = 1024
"""The fewest latest steps from which a series' period is judged, where it has them."""


def last_unmarked(marked: Ints, rows: Ints) -> Ints:
    """For each of `rows`, the latest row up to it that is not among the `marked`, which are sorted."""
    if not len(marked):
        return rows
    # A run of marked rows shares its count of unmarked ones before it.
    unmarked = marked - np.arange(len(marked))
    places = np.minimum(np.searchsorted(marked, rows), len(marked) - 1)
    return np.where(marked[places] == rows, marked[np.searchsorted(unmarked, unmarked[places])] - 1, rows)


def gap_rows(values: Floats, offsets: Ints) -> Ints:
    """The missing rows, but for any that is its series' first."""
    missing = np.isnan(values)
    missing[offsets[:-1]] = False
    return np.flatnonzero(missing)


def fill_forward(values: Floats, offsets: Ints) -> Floats:
    """Each gap takes the last value before it in its own series. A gap at the start stays."""
    if not len(gaps := gap_rows(values, offsets)):
        return values
    filled = values.copy()
    filled[gaps] = values[last_unmarked(gaps, gaps)]
    return filled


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

    def change(lag: int) -> Floats:
        changes = np.empty_like(values)
        np.subtract(values[lag:], values[:-lag], out=changes[lag:])
        changes[ranges(starts, np.minimum(lengths, lag))] = np.nan
        return changes

    def mean(terms: Floats) -> Floats:
        """It overwrites `terms`."""
        unknown = np.flatnonzero(np.isnan(terms))
        terms[unknown] = 0
        count = lengths - np.diff(np.searchsorted(unknown, starts), append=len(unknown))
        return np.add.reduceat(terms, starts) / np.where(count >= 3, count, np.nan)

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
    series, gaps, same_phase, last, before_last = _sources(panel, periods)
    if len(gaps):
        departure = (values[last] - values[before_last]) * persistence[series] ** (gaps - last)
        floor = np.where(np.minimum(values[same_phase], values[last]) >= 0, 0, -np.inf)
        filled[gaps] = np.maximum(values[same_phase] + departure, floor)
    return filled


def earliest_source(panel: Panel, periods: Ints, first: Ints) -> Ints:
    """For each series, the earliest step that filling its gaps from step `first` on reads."""
    earliest = panel.offsets[:-1] + first
    series, gaps, same_phase, _, before_last = _sources(panel, periods)
    needed = gaps >= earliest[series]
    np.minimum.at(earliest, series[needed], np.minimum(same_phase, before_last)[needed])
    return earliest - panel.offsets[:-1]


def _sources(panel: Panel, periods: Ints) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    """For each gap whose phase was observed: its series, its row, the latest observed row of its phase, the
    latest observed row, and the one before that in its own phase, or else itself again.
    """
    gaps = np.flatnonzero(np.isnan(panel.values))
    series = panel.locate(gaps)[0]
    period, start = periods[series], panel.offsets[series]
    # In this order, a gap follows the one that lies a period before it.
    order = np.lexsort((gaps % period, series))
    follows = (np.diff(gaps[order], prepend=-1) == period[order]) & (np.diff(series[order], prepend=-1) == 0)
    same_phase = np.empty_like(gaps)
    same_phase[order] = (
        gaps[order][np.maximum.accumulate(np.where(follows, 0, np.arange(len(gaps))))] - period[order]
    )

    last = np.maximum(last_unmarked(gaps, gaps), start)
    places = np.minimum(np.searchsorted(gaps, last - period), len(gaps) - 1)
    before = np.where(gaps[places] == last - period, same_phase[places], last - period)
    before_last, found = np.where(before >= start, before, last), (same_phase >= start) & (period > 1)
    return series[found], gaps[found], same_phase[found], last[found], before_last[found]
