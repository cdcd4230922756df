"""When a series is active: after the zeros that precede a launch, and before it settles on one value."""

import numpy as np

from forecast_platform.data.gaps import fill_forward, gap_rows, last_unmarked
from forecast_platform.data.panel import Ints, Panel

LAUNCH_STEPS = 8
"""A launch is recognised this many steps after it, if three quarters of them are not zero."""


def long_run(season: int) -> int:
    """The fewest equal values in a row that the season does not explain."""
    return max(12, 2 * season)


def leading_zeros(panel: Panel) -> Ints:
    """The steps before each series' first value other than 0."""
    zeros = np.zeros(len(panel), np.int64)
    for series in np.flatnonzero(~(np.abs(panel.values[panel.offsets[:-1]]) > 0)).tolist():
        nonzero = np.abs(panel.series(series)) > 0
        zeros[series] = first if nonzero[first := nonzero.argmax()] else len(nonzero)
    return zeros


def launches(panel: Panel, ends: Ints, season: int) -> Ints:
    """The step at which steady values follow a long run of zeros, judged before `ends`; otherwise 0."""
    first = leading_zeros(panel)
    steps = first[:, None] + np.arange(LAUNCH_STEPS)
    inside = steps < ends[:, None]
    values = panel.values[panel.offsets[:-1, None] + np.where(inside, steps, 0)]
    steady = 4 * (inside & (np.abs(values) > 0)).sum(1) >= 3 * inside.sum(1)
    return np.where((first >= long_run(season)) & (first < ends) & steady, first, 0)


class Runs:
    """A panel's runs of equal values, held as the rows that repeat the one before: in most data, few."""

    def __init__(self, panel: Panel) -> None:
        filled = fill_forward(panel.values, panel.offsets)
        repeats = np.append(False, filled[1:] == filled[:-1])
        repeats[panel.offsets[:-1]] = False
        self.repeats, self._gaps = np.flatnonzero(repeats), gap_rows(panel.values, panel.offsets)

    def began(self, rows: Ints) -> Ints:
        return last_unmarked(self.repeats, rows)

    def observed(self, rows: Ints) -> Ints:
        """The latest observed row up to each."""
        return last_unmarked(self._gaps, rows)

    def lengths(self, rows: Ints) -> Ints:
        """At each row, the steps from the last change of value to the latest observed one, inclusive."""
        return self.observed(rows) - self.began(rows) + 1


def idle_after(panel: Panel, ends: Ints, season: int) -> Ints:
    """How long a run of equal values makes each series idle: thrice its longest pause before `ends`.

    A pause is a run that came to an end, other than the one with which the series begins.
    """
    runs, longest = Runs(panel), np.zeros(len(panel), np.int64)
    places = np.flatnonzero(np.diff(runs.repeats, append=-1) != 1)
    last = runs.repeats[places]
    series = panel.locate(last)[0]
    starts = panel.offsets[series]
    began = last - np.diff(places, prepend=-1)
    paused = (began > starts) & (last + 1 < starts + ends[series])
    np.maximum.at(longest, series[paused], (runs.observed(last) - began + 1)[paused])
    return np.maximum(3 * longest, long_run(season))


def active_steps(panel: Panel, ends: Ints, season: int, idle: Ints) -> tuple[Ints, Ints]:
    """The first step and the end of each series' active stretch before `ends`. A constant has none."""
    runs, last = Runs(panel), panel.offsets[:-1] + ends - 1
    began = runs.began(last) - panel.offsets[:-1]
    return launches(panel, ends, season), np.where((runs.lengths(last) >= idle) | (began == 0), began, ends)
