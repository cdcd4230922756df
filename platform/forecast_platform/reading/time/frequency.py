"""Which grid a set of stamps lies on."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecast_platform.data.grids import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    WEEK,
    WORKING_WEEK,
    Fixed,
    Months,
    Sessions,
    alias_of,
    first_day_of,
    month_of,
    weekday_of,
)
from forecast_platform.data.panel import Ints
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError

Dated = Fixed | Sessions | Months

_WORDS = {
    **{
        "hourly": "h",
        "daily": "D",
        "weekly": "W",
        "monthly": "M",
        "quarterly": "Q",
        "yearly": "Y",
        "annual": "Y",
    },
    **{"second": "s", "sec": "s", "minute": "min", "hour": "h", "day": "D", "week": "W", "month": "M"},
    **{"quarter": "Q", "year": "Y", "business": "B", "t": "min", "a": "Y", "as": "YS"},
}
_SIZES = {"us": 1, "ms": 1000, "S": SECOND, "MIN": MINUTE, "H": HOUR, "D": DAY, "W": WEEK}
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_ROUND_STEPS = np.array(
    [size * count for size in (1000, SECOND, MINUTE) for count in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)]
    + [1000 * count for count in (50, 100, 200, 250, 500)]
    + [HOUR * count for count in (1, 2, 3, 4, 6, 8, 12, 24, 48, 72, 168, 336)]
)
_ENOUGH_STAMPS = 500_000
_LONGEST_CLOSURE = 10
"""More open days than this in a row without data are a gap, not a holiday."""


@dataclass(frozen=True)
class Stamps:
    """Instants in order within each series, without repeats. Of a large panel, only `distinct` has all."""

    instants: Ints
    follows: np.ndarray
    """[instants - 1] Whether the next belongs to the same series."""
    distinct: Ints
    observed: Ints
    """The distinct instants at which some target has a value."""

    @classmethod
    def of(cls, instants: Ints, groups: Ints, observed: np.ndarray) -> "Stamps":
        """From rows sorted by group and then by instant."""
        distinct = np.sort(pd.unique(instants))
        seen = distinct if observed.all() or not observed.any() else np.sort(pd.unique(instants[observed]))
        # The frequency of a large panel shows in some of its series.
        if (every := len(instants) // _ENOUGH_STAMPS) > 1:
            sampled = (np.arange(groups[-1] + 1) % every == groups[0] % every)[groups]
            instants, groups = instants[sampled], groups[sampled]
        new = np.append(True, (np.diff(instants) != 0) | (np.diff(groups) != 0))
        return cls(instants[new], np.diff(groups[new]) == 0, distinct, seen)

    def steps(self, numbers: Ints | None = None) -> Ints:
        """The differences within series, of the instants or of numbers that go with them."""
        return np.diff(self.instants if numbers is None else numbers)[self.follows]


def mode(numbers: Ints) -> int:
    """The commonest, and of those the least."""
    counts = pd.Series(numbers).value_counts(sort=False)
    return int(counts.index[counts == counts.max()].min())


def infer_grid(stamps: Stamps) -> Dated:
    steps = stamps.steps()
    if not len(steps):
        raise InputError(
            "No series has two different times, so the frequency is unknown. Give --freq, such as D."
        )
    typical = float(np.median(steps))
    if typical > 8 * DAY and (months := _infer_months(stamps, steps)):
        return months
    if typical < DAY and (sessions := _trading_hours(stamps)):
        return sessions
    step = _step(stamps, steps, typical)
    grid = Fixed(_origin(stamps, step), step)
    if step == DAY and "0" in (weekmask := _weekmask(stamps.observed)):
        return with_closures(Sessions(0, weekmask, slots=(grid.origin % DAY,)), stamps.distinct)
    return grid


def _step(stamps: Stamps, steps: Ints, typical: float) -> int:
    usual = mode(steps)
    if np.mean(steps % usual == 0) >= 0.9:
        return usual
    # Loggers run a little early or late, and a weekly figure moves when its day is a holiday.
    near = int(_ROUND_STEPS[np.argmin(abs(np.log(_ROUND_STEPS / typical)))])
    off = abs((steps + near // 2) % near - near // 2)
    if np.mean((off <= 0.2 * near) & (steps > near / 2)) >= 0.9:
        return near
    shared = int(np.gcd.reduce(steps))
    if shared == DAY or (typical <= 20 * shared and shared in _ROUND_STEPS):
        return shared
    raise InputError(
        f"The times are not evenly spaced: they are about {alias_of(near)} apart, but often more or "
        "less. Give "
        f"--freq {alias_of(near)} or another step to gather them into steps (--duplicates mean or sum "
        "says how), "
        "or --freq rows to take the rows as equally spaced."
    )


def _origin(stamps: Stamps, step: int) -> int:
    """The first step of a grid in phase with most stamps."""
    phases = stamps.instants % step
    phase = mode(phases)
    if np.mean(phases == phase) < 0.5 and np.mean(stamps.steps() % step == 0) < 0.9:
        angle = np.angle(np.exp(2j * np.pi * phases / step).mean()) / (2 * np.pi) * step
        unit = int(_ROUND_STEPS[max(step / 4, 1000) >= _ROUND_STEPS].max())
        phase = round(angle / unit) * unit % step
    return int((stamps.distinct[0] - phase + step // 2) // step * step + phase)


def _day_of_month(instants: Ints) -> tuple[Ints, np.ndarray]:
    months, days = month_of(instants), instants // DAY
    return days - first_day_of(months) + 1, days + 1 == first_day_of(months + 1)


def _infer_months(stamps: Stamps, steps: Ints) -> Months | None:
    day, last = _day_of_month(stamps.distinct)
    days = np.unique(np.where(last, 31, day))
    if len(days) in (2, 3) and len(day) > 4 and np.median(steps) < 18 * DAY and np.diff(days).min() > 8:
        first = stamps.distinct[:1]
        return Months(int(month_of(first)[0]), 1, tuple(map(int, days)), int(first[0] % DAY))
    apart = stamps.steps(month_of(stamps.instants))
    steady = len(days) == 1 or np.ptp(day) == 0
    if not steady and (
        np.mean((steps >= 24 * DAY) & (apart > 0)) < 0.9 or np.mean(steps == mode(steps)) > 0.9
    ):
        return None
    every = mode(apart[apart > 0])
    return _anchored(stamps, every if np.mean(apart % every == 0) >= 0.9 else int(np.gcd.reduce(apart)))


def _anchored(stamps: Stamps, every: int) -> Months:
    """Every so many months, on the day that suits most stamps."""
    months = month_of(stamps.instants)
    first = int(month_of(stamps.distinct[:1])[0])
    origin = first - (first - mode(months % every)) % every
    grid = Months(origin, 1, clock=mode(stamps.distinct % DAY))
    usual = mode(_day_of_month(stamps.instants)[0])
    anchors = [(1, False), (31, False), (usual, False), (31, True), (1, True)]
    options = [replace(grid, days=(day,), business=business) for day, business in anchors]
    hits = [np.sum(each.at(months - origin) // DAY == stamps.instants // DAY) for each in options]
    return replace(options[int(np.argmax(hits))], every=every)


def _weekmask(instants: Ints) -> str:
    """The days of the week that are open. A day counts as shut only if it has come round often enough."""
    days = np.unique(instants // DAY)
    seen = np.bincount(weekday_of(days), minlength=7)
    shut = seen <= 0.02 * seen.max()
    rounds = np.bincount(weekday_of(np.arange(days[0], min(days[-1], days[0] + 70))), minlength=7)
    if shut[5:].all() and not shut[:5].any() and rounds[5:].min() >= 1 and len(days) >= 6:
        return WORKING_WEEK
    sure = shut.any() and rounds[shut].min() >= 3 and seen[~shut].min() >= 0.5 * seen.max() > 1
    return "".join("0" if sure and each else "1" for each in shut)


def _trading_hours(stamps: Stamps) -> Sessions | None:
    """The same hours on each day, with nights or weekends off."""
    days, clocks = np.divmod(stamps.distinct, DAY)
    slots, count = np.unique(clocks), len(np.unique(days))
    if count < 4 or len(slots) < 2 or len(clocks) < 0.8 * count * len(slots):
        return None
    step = mode(stamps.steps())
    if np.diff(slots).min() < min(step, np.median(stamps.steps()) / 2 + 1):
        return None
    weekmask = _weekmask(stamps.observed)
    all_day = len(slots) * np.diff(slots).min() > 0.9 * DAY
    if all_day and ("0" not in weekmask or count < 10):
        return None
    return with_closures(Sessions(0, weekmask, slots=tuple(map(int, slots))), stamps.distinct)


def with_closures(grid: Sessions, instants: Ints, after: int | None = None) -> Sessions:
    """The grid, closed on the days that have no instant.

    A new grid starts at the first instant. One in use keeps its days up to the day `after`.
    """
    days = np.unique(instants // DAY)
    days = days[np.is_busday(days.astype("M8[D]"), grid.weekmask)]
    if not len(days) or grid.closed is None:
        return grid
    if after is None:
        grid = replace(grid, origin=int(days[0]))
    if "0" not in grid.weekmask:
        return grid
    dates = days.astype("M8[D]")
    absent = np.busday_count(dates[:-1], dates[1:], grid.weekmask) - 1
    closed = {
        int(np.busday_offset(dates[index], later + 1, weekmask=grid.weekmask).astype(np.int64))
        for index in np.flatnonzero((absent > 0) & (absent <= _LONGEST_CLOSURE))
        for later in range(absent[index])
    }
    if after is not None:
        present = set(days.tolist())
        closed = {day for day in closed if day > after or day < grid.origin}
        closed |= {day for day in grid.closed or () if day <= after or day not in present}
    return replace(grid, closed=tuple(sorted(closed)))


def named_grid(freq: str, stamps: Stamps, *, events: bool = False) -> Dated:
    """The grid of a --freq. What the alias leaves open follows the stamps, unless they are of `events`."""
    found = re.fullmatch(r"(\d{0,6})\s*([a-zA-Z]+)(?:-([a-zA-Z]{3}))?", freq.strip())
    count, unit, anchor = (int(found[1] or 1), found[2], (found[3] or "").upper()) if found else (0, "", "")
    unit = (
        _WORDS.get(unit.lower())
        or _WORDS.get(unit.lower().removesuffix("s") if len(unit) > 3 else "")
        or unit
    )
    unit = unit if unit in ("ms", "us") else unit.upper().replace("MINS", "MIN")
    steps, first = stamps.steps(), int(stamps.distinct[0])
    typical = 0 if events else np.median(steps) if len(steps) else np.inf
    if count and unit in _SIZES and (not anchor or (unit == "W" and anchor in _WEEKDAYS)):
        step = count * _SIZES[unit]
        if anchor or typical < 0.75 * step or np.mean(steps % step == 0 if len(steps) else 1) < 0.5:
            shift = (4 + _WEEKDAYS.index(anchor or "MON")) * DAY if unit == "W" else 0
            return Fixed(first - (first - shift) % step, step)
        return Fixed(_origin(stamps, step), step)
    if count == 1 and unit in ("B", "C") and not anchor:
        clock = mode(stamps.distinct % DAY) if typical >= DAY else 0
        weekmask = WORKING_WEEK if unit == "B" else _weekmask(stamps.observed)
        return with_closures(Sessions(0, weekmask, slots=(clock,)), stamps.distinct)
    month = int(month_of(stamps.distinct[:1])[0])
    if count == 1 and unit in ("SMS", "SME"):
        return Months(month, 1, (1, 15) if unit == "SMS" else (15, 31))
    if count and (monthly := re.fullmatch(r"(B?)([MQY])([SE]?)", unit)) and anchor in ("", *_MONTHS):
        every = count * {"M": 1, "Q": 3, "Y": 12}[monthly[2]]
        grid = _anchored(stamps, every)
        if typical < every * 20 * DAY:
            grid = Months(month - month % every, every)
        if monthly[3] or monthly[1]:
            grid = replace(grid, days=(1 if monthly[3] == "S" else 31,), business=bool(monthly[1]))
        return grid
    raise InputError(f"--freq {freq!r} is not known. Give one such as 15min, h, D, B, W, MS, QS, YS or rows.")


def takes_rows(spec: DataSpec) -> bool:
    return (spec.freq or "").strip().lower() == "rows"


def nominal_grid(freq: str) -> Dated:
    """The grid of a --freq where there are no stamps to follow."""
    return named_grid(freq, Stamps.of(np.zeros(1, int), np.zeros(1, int), np.ones(1, bool)))
