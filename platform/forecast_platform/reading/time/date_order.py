"""Which way to read a column of dates that single cells leave open, such as 01/02/2024."""

import re

import numpy as np

from forecast_platform.data.grids import DAY, month_of
from forecast_platform.data.panel import Ints, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading.notes import listed, shown
from forecast_platform.reading.parsing import dates

ORDERS = {
    "dmy": "day first",
    "mdy": "month first",
    "ymd": "year first",
    "dMy": "day first",
    "yMd": "year first",
}


def choose_way(
    options: dict[str, Ints],
    written: list[str],
    intraday: bool,
    name: str,
    spec: DataSpec,
    like: Panel | None,
) -> str:
    """The way of reading that fits the most dates, and then the one that makes them the most regular."""
    fitting = {way: np.count_nonzero(days != dates.NO_DAY) for way, days in options.items()}
    ways = [way for way in options if fitting[way] == max(fitting.values())]
    if given := [way for way in (ways if like else options) if way.lower() == spec.date_order]:
        return given[0]
    freq = like.calendar.grid.freq if like else ""
    if "W-" in freq and (weeks := "epidemic weeks" if freq.endswith("SUN") else "ISO weeks") in ways:
        return weeks
    if "years" in ways and (len(written) > 1 or "Y" in freq):
        return "years"
    if ways[0] not in ("dmy", "mdy", "ymd") or not fitting[ways[0]]:
        return ways[0]
    ways = [
        way
        for index, way in enumerate(ways)
        if not any((options[way] == options[w]).all() for w in ways[:index])
    ]
    if len(ways) == 1:
        return ways[0]
    days = {way: np.unique(options[way][options[way] != dates.NO_DAY]) for way in ways}
    fill = {way: _fill(days[way], intraday) for way in ways}
    ways = [way for way in ways if fill[way] > max(fill.values()) * 0.6]
    if len(ways) > 1 and like is not None and like.calendar.dated:
        end = like.calendar.instants([like.ends.max()])[0] // DAY
        away = {way: abs(days[way] - end).min() + abs(_pace(days[way], like) - 1) * 30 for way in ways}
        ways = [way for way in ways if away[way] <= 2 * min(away.values()) + 2]
    example = next(text for text, *each in zip(written, *options.values(), strict=True) if len(set(each)) > 1)
    if len(ways) > 1 and not ("dmy" in ways and re.search(r"\d\.\d+\.\d", example)):
        raise InputError(
            f"The dates in {name!r}, such as {shown(example)}, could be "
            f"{' or '.join(ORDERS[way] for way in ways)}. "
            f"Give --date-order, one of {listed(ways)}."
        )
    return ways[0]


def _fill(days: Ints, intraday: bool) -> float:
    """The share of an evenly spaced calendar that these days fill."""
    if len(days) < 2:
        return 1.0
    months = month_of(days * DAY)
    steps = np.diff(months) if not intraday and (np.diff(months) > 0).all() else np.diff(days)
    fill = float(len(steps) * (1 if intraday else steps.min()) / steps.sum())
    # Yearly figures are dated at a month's edge; on any other day, the "years" are really days.
    mid_month = (month_of((days - 1) * DAY) == month_of((days + 1) * DAY)).any()
    return fill / 12 if np.diff(days).min() > 360 and mid_month else fill


def _pace(days: Ints, like: Panel) -> float:
    """How many of a known calendar's steps, or days, lie between these dates."""
    return float(np.diff(days).min() * DAY / max(like.calendar.grid.step, DAY)) if len(days) > 1 else 1.0
