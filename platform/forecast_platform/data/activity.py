"""When a series is active: after the zeros that precede a launch, and before it settles on one value."""

import numpy as np

from forecast_platform.data.gaps import fill_forward, last_observed
from forecast_platform.data.panel import Ints, Panel

LAUNCH_STEPS = 8
"""A launch is recognised this many steps after it, if three quarters of them are not zero."""


def long_run(season: int) -> int:
    """The fewest equal values in a row that the season does not explain."""
    return max(12, 2 * season)


def leading_zeros(panel: Panel) -> Ints:
    """The steps before each series' first value other than 0."""
    rows = np.append(np.flatnonzero(np.abs(panel.values) > 0), len(panel.values))
    return np.minimum(rows[np.searchsorted(rows, panel.offsets[:-1])] - panel.offsets[:-1], panel.lengths)


def launches(panel: Panel, ends: Ints, season: int) -> Ints:
    """The step at which steady values follow a long run of zeros, judged before `ends`; otherwise 0."""
    first = leading_zeros(panel)
    steps = first[:, None] + np.arange(LAUNCH_STEPS)
    inside = steps < ends[:, None]
    values = panel.values[panel.offsets[:-1, None] + np.where(inside, steps, 0)]
    steady = 4 * (inside & (np.abs(values) > 0)).sum(1) >= 3 * inside.sum(1)
    return np.where((first >= long_run(season)) & (first < ends) & steady, first, 0)


def run_lengths(panel: Panel) -> Ints:
    """For each row, the steps from the last change of value to the latest observed value, both included."""
    filled = fill_forward(panel.values, panel.offsets)
    changes = np.append(True, filled[1:] != filled[:-1])
    changes[panel.offsets[:-1]] = True
    began = np.maximum.accumulate(np.where(changes, np.arange(len(filled)), 0))
    return last_observed(panel.values, panel.offsets) - began + 1


def idle_after(panel: Panel, ends: Ints, season: int) -> Ints:
    """How long a run of equal values makes each series idle: thrice its longest pause before `ends`.

    A pause is a run that came to an end, other than the one with which the series begins.
    """
    runs, starts = run_lengths(panel), panel.offsets[:-1]
    steps = np.arange(len(runs)) - np.repeat(starts, panel.lengths)
    changes = (runs == 1) & ~np.isnan(panel.values)
    ordinal = np.cumsum(changes)
    ordinal -= np.repeat(ordinal[starts], panel.lengths)
    paused = np.append(changes[1:], False) & (ordinal > 0) & (steps + 1 < np.repeat(ends, panel.lengths))
    return np.maximum(3 * np.maximum.reduceat(runs * paused, starts), long_run(season))


def active_steps(panel: Panel, ends: Ints, season: int, idle: Ints) -> tuple[Ints, Ints]:
    """The first step and the end of each series' active stretch before `ends`. A constant has none."""
    last = panel.offsets[:-1] + ends - 1
    run = run_lengths(panel)[last]
    began = last_observed(panel.values, panel.offsets)[last] - panel.offsets[:-1] + 1 - run
    return launches(panel, ends, season), np.where((run >= idle) | (began == 0), began, ends)
