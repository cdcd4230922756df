"""The rules by which steps fall in time. Instants are microseconds from 1970-01-01, as int64."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
MONTH = 2_629_746 * SECOND
"""The Gregorian mean."""
WORKING_WEEK = "1111100"
_UNITS = (("D", DAY), ("h", HOUR), ("min", MINUTE), ("s", SECOND), ("ms", 1000), ("us", 1))


def weekday_of(days: Ints) -> Ints:
    """Monday is 0."""
    return (days + 3) % 7


def month_of(instants: Ints) -> Ints:
    """Months from January 1970."""
    return instants.astype("M8[us]").astype("M8[M]").astype(np.int64)


def first_day_of(months: Ints) -> Ints:
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64)


def alias_of(step: int) -> str:
    name, size = next(unit for unit in _UNITS if step % unit[1] == 0)
    return _multiple(step // size, name)


def _multiple(count: int, name: str) -> str:
    return name if count == 1 else f"{count}{name}"


@dataclass(frozen=True)
class Counter:
    """Whole numbers that are not dates."""

    origin: int = 0
    step: int = 1
    season: int = 1
    freq = "rows"

    def at(self, positions: Ints) -> Ints:
        return self.origin + positions * self.step

    def locate(self, instants: Ints) -> Ints:
        return (instants - self.origin) // self.step


@dataclass(frozen=True)
class Fixed:
    """Steps of one length."""

    origin: int
    step: int
    elapsed: bool = False
    """Whether steps are counted in UTC, through clock changes, rather than on the wall clock."""

    @property
    def freq(self) -> str:
        if self.step % WEEK:
            return alias_of(self.step)
        day = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")[(self.origin // DAY + 3) % 7]
        return _multiple(self.step // WEEK, f"W-{day}")

    @property
    def season(self) -> int:
        cycle = DAY if self.step < DAY else WEEK if self.step < WEEK else 52 * WEEK
        return cycle // self.step if cycle % self.step == 0 else 1

    def at(self, positions: Ints) -> Ints:
        return self.origin + positions * self.step

    def locate(self, instants: Ints) -> Ints:
        """The last step at or before each instant."""
        return (instants - self.origin) // self.step


@dataclass(frozen=True)
class Sessions:
    """The same times of day on each open day: business days, trading hours."""

    origin: int
    """An open day, in days from 1970."""
    weekmask: str = WORKING_WEEK
    closed: tuple[int, ...] | None = ()
    """The holidays that are skipped. With None, holidays are steps like any other, in newer rows too."""
    slots: tuple[int, ...] = (0,)

    @property
    def step(self) -> int:
        return int(np.diff(self.slots).min()) if len(self.slots) > 1 else DAY

    @property
    def freq(self) -> str:
        if len(self.slots) > 1:
            return alias_of(self.step)
        return "B" if self.weekmask == WORKING_WEEK else "C"

    @property
    def season(self) -> int:
        return len(self.slots) if len(self.slots) > 1 else self.weekmask.count("1")

    @cached_property
    def _closed(self) -> Ints:
        """The closed days, counted in weekmask days from the origin."""
        return self._count(np.array(self.closed or (), np.int64))

    def _count(self, days: Ints) -> Ints:
        """How many days of the weekmask lie from the origin up to, but without, each day."""
        before = np.cumsum([0, *map(int, self.weekmask)])
        weeks, day = np.divmod(np.append(days, self.origin) + 3, 7)
        counts = weeks * before[-1] + before[day]
        return counts[:-1] - counts[-1]

    def at(self, positions: Ints) -> Ints:
        opened, slot = np.divmod(positions, len(self.slots))
        opened = opened - np.searchsorted(self._closed, 0)
        skipped = np.searchsorted(self._closed - np.arange(len(self._closed)), opened, side="right")
        days = np.busday_offset(np.datetime64(self.origin, "D"), opened + skipped, "forward", self.weekmask)
        return days.astype(np.int64) * DAY + np.array(self.slots)[slot]

    def locate(self, instants: Ints) -> Ints:
        days, clock = np.divmod(instants, DAY)
        counts = self._count(days)
        opened = counts - np.searchsorted(self._closed, counts) + np.searchsorted(self._closed, 0)
        is_open = (self._count(days + 1) > counts) & ~np.isin(days, self.closed or ())
        passed = np.where(is_open, np.searchsorted(self.slots, clock, side="right"), 0)
        return opened * len(self.slots) + passed - 1


@dataclass(frozen=True)
class Months:
    """The same days of every `every`-th month. Day 31 is the month's last."""

    origin: int
    """In months from January 1970."""
    every: int = 1
    days: tuple[int, ...] = (1,)
    clock: int = 0
    business: bool = False
    """Whether a day that falls on a weekend moves to the month's nearest weekday."""

    @property
    def step(self) -> int:
        return self.every * MONTH // len(self.days)

    @property
    def freq(self) -> str:
        edge = "E" if self.days[-1] == 31 else "S"
        if len(self.days) > 1:
            return f"SM{edge}" if len(self.days) == 2 else "10D"
        name, size = next(unit for unit in (("Y", 12), ("Q", 3), ("M", 1)) if self.every % unit[1] == 0)
        return _multiple(self.every // size, f"{'B' * self.business}{name}{edge}")

    @property
    def season(self) -> int:
        return 12 // self.every * len(self.days) if 12 % self.every == 0 else 1

    def at(self, positions: Ints, phases: Ints | int = 0) -> Ints:
        """A phase is `32 * months later + day of the month`; 0 is the grid's own."""
        periods, slot = np.divmod(positions, len(self.days))
        months = self.origin + periods * self.every + phases // 32
        day = np.where(phases % 32, phases % 32, np.array(self.days)[slot])
        days = np.minimum(first_day_of(months) + day, first_day_of(months + 1)) - 1
        if self.business:
            weekday = weekday_of(days)
            days = days + np.where(weekday < 5, 0, 4 - weekday if self.days[-1] == 31 else 7 - weekday)
        return days * DAY + self.clock

    def locate(self, instants: Ints) -> Ints:
        """The step of the month that holds each instant, on whichever day of it."""
        months = month_of(instants)
        periods = (months - self.origin) // self.every
        day = instants // DAY - first_day_of(months) + 1
        slot = np.searchsorted(np.minimum(self.days, 28)[1:], day, side="right")
        return periods * len(self.days) + slot


Grid = Counter | Fixed | Sessions | Months
