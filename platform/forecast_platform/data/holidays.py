"""Public holidays as known covariates, worked out for any date from the `holidays` package.

Stored models depend on the columns and their order. The pre-adjustment tells holidays apart by their names.
"""

import re
import warnings
from datetime import date
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from forecast_platform.data.calendar import Calendar, wall_clock
from forecast_platform.data.grids import DAY, WEEK, Ints, Months, first_day_of, month_of, weekday_of
from forecast_platform.data.panel import Panel
from forecast_platform.data.task import Task
from forecast_platform.errors import InputError
from forecast_platform.notes import WarningNote

if TYPE_CHECKING:
    from holidays import HolidayBase

WIDTH = 5
_FRIDAY_AND_SATURDAY = (4, 5)
_EPOCH = date(1970, 1, 1)
_DATED_REMARK = re.compile(r" \([^)]*\d[^)]*\)")


def check_holidays(region: str, panel: Panel, horizon: int) -> list[str]:
    """Refuses a region or data that holidays cannot be given for. Returns notes."""
    calendar, known = panel.calendar, _holidays_of(region, range(0))
    if not calendar.dated:
        raise InputError("--holidays needs dates, and the data has none. Name them with --time-col.")
    if calendar.grid.step >= 360 * DAY:
        raise InputError("Every year has the same holidays, so yearly data has no use for --holidays.")
    first, last = calendar.stamps([panel.starts.min(), panel.ends.max() + horizon - 1]).year
    if known.start_year <= first and last <= known.end_year:
        return []
    return [
        WarningNote(
            f"the holidays of {region} are known from {known.start_year} to {known.end_year}, and the "
            f"data and its forecast run from {first} to {last}. The other years count as having none."
        )
    ]


def holiday_names(region: str, days: Ints) -> NDArray[np.str_]:
    """For each day, the English name of its holiday with no date in it, or an empty one."""
    known = _holidays_around(region, days)
    names = {(day - _EPOCH).days: _DATED_REMARK.sub("", known.get_list(day)[0]) for day in known}
    return np.array([names.get(day, "") for day in days.tolist()])


def near_holiday(region: str, calendar: Calendar, positions: Ints) -> NDArray[np.bool_]:
    """Whether each step holds a holiday, or is within three days of one."""
    starts, ends = days_of(calendar, positions)
    days = np.sort(
        np.array(list(_holidays_around(region, np.append(starts - 3, ends + 3))), "M8[D]").astype(np.int64)
    )
    return np.searchsorted(days, ends + 3) > np.searchsorted(days, starts - 3)


def holiday_features(task: Task, calendar: Calendar, positions: Ints) -> NDArray[np.float32]:
    """[positions, WIDTH] The days in each step that are a holiday, and a holiday on a working weekday; then

    - for steps of a day or less: the day before a holiday, the day after, and a lone working day between a
      holiday and a weekend;
    - for longer steps: the holidays of the next step and of the last, and the working days beyond the mean.
    """
    starts, ends = days_of(calendar, positions)
    margin = 2 * int((ends - starts).max()) + 7
    days = np.arange(starts.min() - margin, ends.max() + margin)
    known = _holidays_around(task.holidays or "", days)
    holiday = np.isin(days, np.array(list(known), "M8[D]").astype(np.int64))
    if task.preprocessing >= 3:
        weekend = np.array([known.is_weekend(day) for day in days.astype("M8[D]").tolist()])
    else:
        weekend = np.isin(weekday_of(days), list(known.weekend))
    free = holiday | weekend

    def count(flags: np.ndarray, steps_later: int = 0) -> np.ndarray:
        low, high = days_of(calendar, positions + steps_later) if steps_later else (starts, ends)
        totals = np.append(0, np.cumsum(flags))
        return totals[np.clip(high - days[0], 0, len(days))] - totals[np.clip(low - days[0], 0, len(days))]

    columns = [count(holiday), count(holiday & ~weekend)]
    if calendar.grid.step <= DAY:
        before, after = np.roll(holiday, -1), np.roll(holiday, 1)
        bridge = ~free & np.roll(free, 1) & np.roll(free, -1) & (before | after)
        columns += [count(before & ~holiday), count(after & ~holiday), count(bridge)]
    else:
        usual = calendar.grid.step / DAY * (1 - len(known.weekend) / 7)
        columns += [count(holiday, 1), count(holiday, -1), (count(~free) - usual) / 2]
    return np.stack(columns, 1).astype(np.float32)


def days_of(calendar: Calendar, positions: Ints) -> tuple[Ints, Ints]:
    """The first local day of each step, and the day after its last."""
    grid, wall = calendar.grid, calendar.instants(positions)
    if grid.step <= DAY:
        days = (wall_clock(wall, calendar.zone) if calendar.zone and calendar.elapsed else wall) // DAY
        return days, days + 1
    if isinstance(grid, Months):
        closes = grid.days[-1] == 31
        if len(grid.days) == 1:
            months = month_of(wall) - (grid.every - 1) * closes
            return first_day_of(months), first_day_of(months + grid.every)
    else:
        closes = grid.step % WEEK == 0 and weekday_of(grid.at(np.array(0)) // DAY) in _FRIDAY_AND_SATURDAY
    if closes:
        return calendar.instants(positions - 1) // DAY + 1, wall // DAY + 1
    return wall // DAY, calendar.instants(positions + 1) // DAY


def _holidays_around(region: str, days: Ints) -> "HolidayBase":
    first, last = month_of(np.array([days.min(), days.max()]) * DAY) // 12 + 1970
    return _holidays_of(region, range(first, last + 1))


def _holidays_of(region: str, years: range) -> "HolidayBase":
    import holidays

    country, _, subdivision = region.strip().partition("-")
    countries = holidays.list_supported_countries()
    if (country := country.upper()) not in countries:
        raise InputError(
            f"--holidays {region} names no country that the holidays package knows. Give an ISO 3166 code, "
            "such as US, or DE-BY for a subdivision."
        )
    codes = {code.upper(): code for code in countries[country]}
    if subdivision and subdivision.upper() not in codes:
        choices = f"It has {', '.join(codes.values())}." if codes else f"Give {country} alone."
        raise InputError(f"--holidays {region}: {country} has no subdivision {subdivision!r}. {choices}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        make = partial(holidays.country_holidays, country, codes.get(subdivision.upper()), expand=False)
        # With no language given, the names would follow the machine's locale.
        blank = make()
        return make(
            years, language="en_US" if "en_US" in blank.supported_languages else blank.default_language
        )
