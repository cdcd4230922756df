"""Working days with no row: gaps where the weekdays differ, and otherwise days that the calendar skips."""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecast_platform.data.grids import DAY, Sessions, weekday_of
from forecast_platform.data.panel import Floats
from forecast_platform.reading.assembly.positions import Positions

_SERIES_JUDGED = 200
_WEEKLY_SHARE = 0.1
"""How much of the day-to-day change the weekday must explain. Below it, noise hides a shift."""


def with_every_working_day(placed: Positions) -> Positions:
    """The same rows on a calendar that skips no holiday, now or later."""
    calendar, grid = placed.calendar, placed.calendar.grid
    if not isinstance(grid, Sessions) or calendar.listed:
        return placed
    whole = replace(grid, closed=None)
    steps = np.arange(placed.positions.min(), placed.positions.max() + 1)
    positions = whole.locate(grid.at(steps))[placed.positions - steps[0]]
    return replace(placed, calendar=replace(calendar, grid=whole), positions=positions)


def weekdays_differ(placed: Positions, targets: Floats) -> bool:
    """Whether some series has a weekly pattern, or there are too few weeks to rule that out."""
    groups = np.unique(placed.groups[:: len(placed.groups) // _SERIES_JUDGED + 1])
    rows = np.flatnonzero(np.isin(placed.groups, groups))
    judged = targets[:: len(groups) * len(targets) // _SERIES_JUDGED + 1, rows].T
    days = placed.calendar.instants(placed.positions[rows]) // DAY
    daily = pd.DataFrame(judged).groupby([placed.groups[rows], days]).mean()
    # Ranks, so that neither a wild value nor a change of scale hides the pattern.
    changes = daily.groupby(level=0).diff().groupby(level=0).rank()
    by_weekday = changes.groupby(
        [daily.index.get_level_values(0), weekday_of(daily.index.get_level_values(1).to_numpy())]
    )
    explained = by_weekday.transform("mean").where(changes.notna()).groupby(level=0).var()
    return bool((explained > _WEEKLY_SHARE * changes.groupby(level=0).var()).any(axis=None))
