"""Where the series of a panel end: at one date, give or take a late report, or far apart."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from forecast_platform.data.panel import Ints, Panel
from forecast_platform.data.task import Task

NAMED = 5
"""The most series that a message names."""
_WEEK = 7 * 86_400


def longest_delay(panel: Panel, horizon: int) -> int:
    """The most steps by which a live series lags: a horizon, or a week if that is longer."""
    return max(horizon, _usual_delay(panel, horizon))


def common_end(panel: Panel, horizon: int) -> int:
    """The calendar position after the panel's last step, where a few series that run on do not count.

    Those are under a tenth of the series, or a single one that is far ahead of others that end together.
    """
    if panel.common_end is not None:
        return panel.common_end
    return common_end_of(panel.ends, longest_delay(panel, horizon))


def common_end_of(ends: Ints, longest_delay: int) -> int:
    ends = np.sort(ends)[::-1]
    lone = len(ends) > 2 and ends[1] == ends[2] and ends[0] - ends[1] > longest_delay
    return int(ends[max((len(ends) - 1) // 10, int(lone))])


def shares_dates(panel: Panel, horizon: int) -> bool:
    """Whether the series run side by side up to a common end, unlike a collection of unrelated ones.

    A collection with nominal dates starts every series on one day, so then more of them must end together.
    """
    lags = common_end(panel, horizon) - panel.ends
    live = np.abs(lags) <= longest_delay(panel, horizon)
    if not np.ptp(panel.starts):
        punctual = np.abs(lags) <= _usual_delay(panel, horizon)
        together = 3 * punctual.sum() >= 2 * len(panel) or live.mean() >= 0.9
        return bool(together)
    # Where products come and go, most have retired, and the rest end on the very last date.
    current = (panel.ends == panel.ends.max()).sum()
    return bool(live.mean() > 0.5 or current >= max(3, len(panel) / 5))


def delays(panel: Panel, horizon: int) -> Ints:
    """By how many steps each live series lags the common end. 0 for one that has retired, or runs on."""
    lags = common_end(panel, horizon) - panel.ends
    return np.where((lags > 0) & (lags <= longest_delay(panel, horizon)), lags, 0)


def aligned_after(panel: Panel, delays: Ints) -> bool:
    """Whether all series cover the same steps, once the late ones have caught up."""
    return not (np.ptp(panel.starts) or np.ptp(panel.ends + delays))


def forecast_together(panel: Panel, task: Task) -> bool:
    """Whether a model that is trained on this panel forecasts all its live series for the same dates."""
    timed = panel.calendar.dated or bool(task.data.time_col)
    return task.preprocessing >= 3 and timed and shares_dates(panel, task.horizon)


def delays_in_training(panel: Panel, task: Task) -> Ints:
    return delays(panel, task.horizon) * forecast_together(panel, task)


def labels(panel: Panel, positions: Ints, series: Ints | None = None) -> list[str]:
    """Calendar positions as a message shows them; with `series`, each in that series' own phase."""
    stamps = panel.calendar.stamps(positions, None if series is None else [panel.ids[i] for i in series])
    if isinstance(stamps, pd.DatetimeIndex) and (panel.calendar.step_seconds or 0) >= 86_400:
        return [str(day) for day in stamps.date]
    return [str(stamp) for stamp in stamps]


def named(panel: Panel, series: Ints) -> str:
    return listed([repr(panel.ids[i]) for i in series[:NAMED]], len(series))


def listed(shown: Sequence[str], total: int) -> str:
    more = f", and {total - len(shown):,} more series likewise" if total > len(shown) else ""
    return ", ".join(shown) + more


def _usual_delay(panel: Panel, horizon: int) -> int:
    """A week, within 2 steps and 8 horizons."""
    return int(np.clip(_WEEK // (panel.calendar.step_seconds or _WEEK), 2, 8 * horizon))
