"""The days that may have an effect of their own: holidays by name, dates of the year, and weeks of the year.

Stored models know an occasion by the checksum of its label, so the labels must not change.
"""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from dateutil.easter import easter

from forecast_platform.data.grids import DAY, first_day_of, month_of, weekday_of
from forecast_platform.data.holidays import holiday_names
from forecast_platform.data.panel import Ints

_AROUND = 7
"""The days before and after a holiday or Easter that it may affect."""


@dataclass(frozen=True)
class Family:
    """Occasions that exclude each other."""

    keys: Ints
    """The checksums of their labels."""
    codes: Ints
    """For each step, a place in `keys`, or -1."""
    strength: float
    """The least squared t-statistic of an effect. It is higher where more occasions are tried."""
    once: float = np.inf
    """The same for an occasion that came only once."""
    holidays: bool = False
    days: int = 1
    """How long an occasion lasts."""


def keys_of(labels: Iterable[str]) -> Ints:
    return np.array([zlib.crc32(label.encode(errors="replace")) + 1 for label in labels], np.int64)


def families(days: Ints, region: str | None) -> Iterator[Family]:
    """For consecutive days. A day belongs to the first family that has an effect for it."""
    if region:
        yield from _holidays(days, region)
    months = month_of(days * DAY)
    month, date, weekday = months % 12, days - first_day_of(months), weekday_of(days)
    yield dates(days)
    # As Black Friday follows the fourth Thursday, some days are counted from the day before.
    yield _family("weekday", (month * 5 + date // 7) * 7 + weekday, 14)
    yield _family("after Thursday", np.where((month == 10) & (weekday == 4), (date - 1) // 7, -1), 14)
    from_end = first_day_of(months + 1) - days
    yield _family("last weekday", np.where(from_end <= 7, month * 7 + weekday, -1), 14)
    years, place = np.unique((months // 12 + 1970).clip(1, 9999), return_inverse=True)
    from_easter = days - np.array([easter(int(year)) for year in years], "M8[D]").astype(np.int64)[place]
    # Ascension and Whit Monday follow it too.
    feast = (np.abs(from_easter) <= _AROUND) | np.isin(from_easter, (39, 49, 50))
    yield _family("Easter", np.where(feast, from_easter + _AROUND, -1), 12)
    week = np.minimum((days - first_day_of(months - month)) // 7, 51)
    yield _family("week", week, 12, once=36, days=7)


def dates(days: Ints) -> Family:
    months = month_of(days * DAY)
    return _family("date", months % 12 * 31 + days - first_day_of(months), 12)


def _family(name: str, numbers: Ints, strength: float, once: float = np.inf, days: int = 1) -> Family:
    return Family(_numbered_keys(name, int(numbers.max()) + 1), numbers, strength, once, days=days)


@cache
def _numbered_keys(name: str, count: int) -> Ints:
    return keys_of(f"{name} {n}" for n in range(count))


def _holidays(days: Ints, region: str) -> Iterator[Family]:
    """Each day of a holiday, then the days around its first, the nearest first."""
    margin = 3 * _AROUND
    names = holiday_names(region, np.arange(days[0] - margin, days[-1] + margin + 1))
    begins = names != np.append("", names[:-1])
    steps = np.arange(len(names))
    since = steps - np.maximum.accumulate(np.where(begins, steps, 0))
    for offset in (0, *(sign * n for n in range(1, _AROUND + 1) for sign in (1, -1))):
        near = slice(margin - offset, margin - offset + len(days))
        places = np.flatnonzero((names[near] != "") & (begins[near] | (offset == 0)))
        labels = [f"{names[near][i]} {since[near][i] + offset:+}" for i in places]
        keys, inverse = np.unique(keys_of(labels), return_inverse=True)
        codes = np.full(len(days), -1)
        codes[places] = inverse
        yield Family(keys, codes, 9 if offset else 4, once=25 if offset else 9, holidays=True)
