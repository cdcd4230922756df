"""Clock changes, across which the daily pattern of most series keeps to the local clock."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from forecast_platform.data.calendar import wall_clock
from forecast_platform.data.grids import DAY, HOUR
from forecast_platform.data.panel import Ints, Panel


@dataclass(frozen=True)
class Clock:
    """The local clock over a panel's steps and the horizon after them."""

    ahead: Ints
    """By how many steps it leads UTC, from the panel's first position on."""
    starts: Ints
    """[series] Where each series begins in `ahead`."""
    day: int
    """In steps."""

    @classmethod
    def of(cls, panel: Panel, horizon: int) -> Self | None:
        """None unless the steps run through a clock change, and make up whole hours."""
        calendar, first = panel.calendar, int(panel.starts.min())
        if not (calendar.zone and calendar.elapsed) or HOUR % calendar.grid.step:
            return None
        instants = calendar.instants(np.arange(first, int(panel.ends.max()) + horizon))
        ahead = (wall_clock(instants, calendar.zone) - instants) // calendar.grid.step
        return cls(ahead, panel.starts - first, DAY // calendar.grid.step) if np.ptp(ahead) else None

    def moved(self, series: Ints, origins: Ints, steps: Ints) -> Ints:
        """[windows, steps] How far the clock is put forward between the step before the origin and each."""
        starts = self.starts[series, None]
        return self.ahead[starts + np.maximum(steps, 0)] - self.ahead[starts + origins[:, None] - 1]

    def changes_within(self, series: Ints, first: Ints, end: Ints) -> NDArray[np.bool_]:
        changes = np.flatnonzero(np.diff(self.ahead)) + 1
        low, high = (self.starts[series] + np.maximum(step, 0) for step in (first + 1, end))
        return np.searchsorted(changes, high) > np.searchsorted(changes, low)


def follows_local_clock(panel: Panel, ends: Ints) -> NDArray[np.bool_]:
    """True unless, on the days after changes before `ends`, a series kept to UTC, as sunlight does."""
    if (clock := Clock.of(panel, 0)) is None:
        return np.ones(len(panel), bool)
    day = clock.day
    positions = day + np.flatnonzero(clock.ahead[day:] != clock.ahead[:-day])
    steps = positions - clock.starts[:, None]
    local = steps - day + clock.ahead[positions] - clock.ahead[positions - day]
    inside = (np.minimum(steps - day, local) >= 0) & (np.maximum(steps, local) < ends[:, None])
    now, by_utc, by_clock = (
        np.where(inside, panel.values[panel.offsets[:-1, None] + step * inside], np.nan)
        for step in (steps, steps - day, local)
    )
    utc_error, clock_error = np.nansum(np.square([now - by_utc, now - by_clock]) + 0 * (by_utc + by_clock), 2)
    return utc_error >= 0.8 * clock_error
