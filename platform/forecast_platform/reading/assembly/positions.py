"""From each row's time to its position on a calendar."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecast_platform.data.calendar import Calendar, wall_clock
from forecast_platform.data.grids import DAY, HOUR, Counter, Fixed, Months, Sessions, first_day_of, month_of
from forecast_platform.data.panel import Ints, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.notes import WarningNote
from forecast_platform.reading.notes import Notes, counted, moment
from forecast_platform.reading.time.frequency import (
    Dated,
    Stamps,
    infer_grid,
    mode,
    named_grid,
    nominal_grid,
    takes_rows,
    with_closures,
)
from forecast_platform.reading.time.timestamps import Times
from forecast_platform.reading.time.zones import (
    NO_INSTANT,
    NO_OFFSET,
    offsets_at,
    to_utc,
    zone_fitting,
    zone_named,
)

_PLACEHOLDERS = np.array(
    ["1970-01-01", "1969-12-31", "1900-01-01", "1899-12-30", "1899-12-31"], "M8[D]"
).astype(int)


@dataclass(frozen=True)
class Positions:
    """The rows that are kept, in order of group and then of time."""

    calendar: Calendar
    rows: Ints
    groups: Ints
    positions: Ints
    phases: Ints | None = None
    """[groups] See `Calendar.phases`."""
    resampled: bool = False
    """Whether the rows are evenly spaced readings, several to a step."""


def in_order(rows: Ints, *columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """These rows of each column's last axis. A table that is already in order is not copied."""
    if len(rows) == columns[0].shape[-1] and (rows[1:] > rows[:-1]).all():
        return columns
    return tuple(column[..., rows] for column in columns)


def place(
    times: Times | None,
    groups: Ints,
    observed: np.ndarray,
    spec: DataSpec,
    like: Panel | None,
    notes: Notes,
    *,
    declared: str | None = None,
) -> Positions:
    """`observed` says which rows have a target. Under a `declared` frequency, no stamp is stray."""
    if like is not None and like.calendar.dated != (times is not None and times.dated):
        raise InputError(
            "The model was fitted on dates, but this data has none. Add the time column."
            if like.calendar.dated
            else "The model was fitted on rows without dates, but this data has them. Leave the dates out."
        )
    if times is None or not times.dated:
        return _count(times, groups, spec.freq or declared, spec, like, notes)
    zone, wall, utc = _zoned(times, groups, observed, spec, like, notes)
    rows = _order(groups, wall if utc is None else utc)
    rows = rows if utc is None else _existing(rows, utc, times.wall, notes)
    if not takes_rows(spec) and not declared and (strays := _strays(in_order(rows, wall)[0], notes)).any():
        rows = rows[~strays]
    stamps = Stamps.of(*in_order(rows, wall, groups, observed)) if utc is None else None
    if stamps is None:
        by_wall = rows[_order(groups[rows], wall[rows])]
        stamps = Stamps.of(*in_order(by_wall, wall, groups, observed))
    grid = _grid(stamps, spec, like)
    instants = wall
    if zone and isinstance(grid, Fixed) and grid.step < DAY and (like is None or like.calendar.elapsed):
        steady = [
            np.mean(np.diff(each[rows]) % grid.step == 0)
            for each in (wall, utc)
            if each is not None and len(rows) > 1
        ]
        if like is not None or grid.step <= HOUR or (len(steady) == 2 and steady[1] > steady[0]):
            instants = to_utc(wall, groups, zone, observed) if utc is None else utc
            rows = _existing(rows, instants, wall, notes)
            rows = rows[_order(groups[rows], instants[rows])]
            stamps = Stamps.of(*in_order(rows, instants, groups, observed))
            if like is None:
                # The step is the same in UTC; only its phase moves.
                first = rows[np.argmin(instants[rows])]
                origin = grid.at(grid.locate(wall[first : first + 1] + grid.step // 2))[0]
                grid = Fixed(int(origin - wall[first] + instants[first]), grid.step, elapsed=True)
    calendar = Calendar(grid, zone)
    groups, instants, observed = in_order(rows, groups, instants, observed)
    if takes_rows(spec):
        return _in_rows(calendar, rows, groups, instants, like)
    return _on_grid(calendar, stamps, rows, groups, instants, observed, spec, like, notes)


def _order(groups: Ints, instants: Ints) -> Ints:
    """Stable, so that repeats keep the order of the file."""
    if (groups[1:] >= groups[:-1]).all() and (
        (groups[1:] > groups[:-1]) | (instants[1:] >= instants[:-1])
    ).all():
        return np.arange(len(groups))
    rows = np.argsort(groups.astype(np.min_scalar_type(groups.max())), kind="stable")
    if ((np.diff(groups[rows]) > 0) | (np.diff(instants[rows]) >= 0)).all():
        return rows
    ranks, distinct = pd.factorize(instants, sort=True)
    return np.argsort(groups * len(distinct) + ranks, kind="stable")


def _rank_within(groups: Ints) -> Ints:
    """Each row's number within its group, where groups lie end to end."""
    starts = np.flatnonzero(np.diff(groups, prepend=groups[0] - 1))
    return np.arange(len(groups)) - np.repeat(starts, np.diff(starts, append=len(groups)))


def _count(
    times: Times | None, groups: Ints, freq: str | None, spec: DataSpec, like: Panel | None, notes: Notes
) -> Positions:
    season = like.calendar.season if like else 1
    if freq and not takes_rows(spec) and like is None:
        season = nominal_grid(freq).season
        notes.append(f"There are no dates, so the frequency {freq} sets only the season, {season}.")
    rows = _order(groups, np.zeros_like(groups) if times is None else times.wall)
    groups = groups[rows]
    if times is None or takes_rows(spec):
        return Positions(Calendar(Counter(season=season)), rows, groups, _rank_within(groups))
    numbers = times.wall[rows]
    grid = Counter(int(numbers.min()), int(np.gcd.reduce(numbers - numbers.min())) or 1, season)
    if like is not None and isinstance(like.calendar.grid, Counter):
        grid = like.calendar.grid
        if (grid.at(grid.locate(numbers)) != numbers).any():
            raise InputError(
                f"The model counts time in steps of {grid.step} from {grid.origin}, but this data does not."
            )
    return Positions(Calendar(grid), rows, groups, grid.locate(numbers))


def _zoned(
    times: Times, groups: Ints, observed: np.ndarray, spec: DataSpec, like: Panel | None, notes: Notes
) -> tuple[str | None, Ints, Ints | None]:
    """The zone, each row's time on its clocks, and in UTC if the data tells."""
    zone = like.calendar.zone if like else zone_named(spec.timezone) if spec.timezone else None
    if times.offsets is None:
        if not (like or zone) and times.named_zone and _repeats_an_hour(times.wall, groups, times.named_zone):
            zone = times.named_zone
            notes.append(
                f"An hour comes twice, so the time column's name was taken to mean {zone} (--timezone)."
            )
        return zone, times.wall, None
    if like is not None and zone is None:
        notes.append("The model's times have no zone, so the stamps' offsets were left out.")
        return None, times.wall, None
    given = times.offsets != NO_OFFSET
    utc = times.wall - np.where(given, times.offsets, 0)
    # Some exports name the offset only where clocks change.
    few = given.mean() < 0.5
    zone = zone or (zone_named(times.zone) if times.zone else times.named_zone if few else None)
    zone = zone or zone_fitting(
        utc[given], times.offsets[given], notes, changing=few and times.offsets[given].any()
    )
    if not given.all():
        note = f"{counted((~given).sum(), 'stamp')} with no offset taken to be in {zone}."
        notes.append(note if few else WarningNote(note))
        utc[~given] = to_utc(times.wall[~given], groups[~given], zone, observed[~given])
    return zone, wall_clock(np.where(utc == NO_INSTANT, 0, utc), zone), utc


def _repeats_an_hour(wall: Ints, groups: Ints, zone: str) -> bool:
    """Whether a series has a stamp twice, just as the zone's clocks go back."""
    again = wall[pd.DataFrame({"group": groups, "wall": wall}).duplicated().to_numpy()]
    return bool((offsets_at(again - HOUR, zone) > offsets_at(again + HOUR, zone)).any())


def _existing(rows: Ints, utc: Ints, wall: Ints, notes: Notes) -> Ints:
    skipped = utc[rows] == NO_INSTANT
    if skipped.any():
        notes.append(
            f"Left out {counted(skipped.sum(), 'empty row')} for a time that clocks skipped, such as "
            f"{moment(wall[rows[skipped][0]])}."
        )
    return rows[~skipped]


def _strays(instants: Ints, notes: Notes) -> np.ndarray:
    """Which rows lie alone, far from all the others."""
    distinct = np.sort(pd.unique(instants))
    count = len(distinct)
    if count < 5:
        return np.zeros(len(instants), bool)
    gaps = np.diff(distinct)
    few = max(1, min(20, count // 20))
    inner = gaps[few:-few]
    least = max(20 * np.median(inner), 10 * np.quantile(inner, 0.99))
    far = gaps > max(least, inner.sum() / 4)
    far[0] |= gaps[0] > least and distinct[0] // DAY in _PLACEHOLDERS
    first = max((index + 1 for index in range(few) if far[index]), default=0)
    last = min((index for index in range(count - 1 - few, count - 1) if far[index]), default=count - 1)
    strays = (instants < distinct[first]) | (instants > distinct[last])
    if strays.any():
        notes.append(
            WarningNote(
                f"left out {counted(strays.sum(), 'row')} with a stray stamp, such as "
                f"{moment(instants[strays][0])}; the others run from {moment(distinct[first])} to "
                f"{moment(distinct[last])}."
            )
        )
    return strays


def _grid(stamps: Stamps, spec: DataSpec, like: Panel | None) -> Dated:
    if like is not None and not isinstance(grid := like.calendar.grid, Counter):
        if isinstance(grid, Sessions) and not takes_rows(spec):
            last = like.calendar.instants([like.ends.max() - 1])[0] // DAY
            return with_closures(grid, stamps.distinct, after=int(last))
        return grid
    if not takes_rows(spec):
        found = named_grid(spec.freq, stamps, events=spec.total) if spec.freq else infer_grid(stamps)
        # A day with few transactions or none is a day all the same.
        daily = spec.total and not spec.freq and isinstance(found, Sessions) and len(found.slots) == 1
        return named_grid("D", stamps, events=True) if daily else found
    try:
        return infer_grid(stamps)
    except InputError:
        steps = stamps.steps()
        return Fixed(int(stamps.distinct[-1]), int(np.median(steps)) if len(steps) else DAY)


def _in_rows(calendar: Calendar, rows: Ints, groups: Ints, instants: Ints, like: Panel | None) -> Positions:
    """Each series takes consecutive positions that end at its last stamp, among those of all series."""
    repeat = _rank_within(np.cumsum(np.append(True, (np.diff(instants) != 0) | (np.diff(groups) != 0))))
    ranks, distinct = pd.factorize(instants, sort=True)
    copies = np.zeros(len(distinct), np.int64)
    np.maximum.at(copies, ranks, repeat + 1)
    earlier = np.frombuffer(like.calendar.listed if like else b"", np.int64)
    earlier = earlier[earlier < distinct[0]]
    places = len(earlier) + (np.cumsum(copies) - copies)[ranks] + repeat
    lasts = np.flatnonzero(np.diff(groups, append=-1))
    counts = np.diff(lasts, prepend=-1)
    positions = np.repeat(places[lasts] - counts + 1, counts) + _rank_within(groups)
    listed = np.concatenate([earlier, np.repeat(distinct, copies)]).tobytes()
    return Positions(replace(calendar, listed=listed), rows, groups, positions)


def _on_grid(
    calendar: Calendar,
    stamps: Stamps,
    rows: Ints,
    groups: Ints,
    instants: Ints,
    observed: np.ndarray,
    spec: DataSpec,
    like: Panel | None,
    notes: Notes,
) -> Positions:
    grid, steps = calendar.grid, stamps.steps()
    finer = len(steps) > 0 and float(np.median(steps)) < 0.7 * grid.step
    gathered = bool(spec.freq) and (finer or (len(steps) > 0 and np.mean(steps % grid.step == 0) < 0.5))
    gathered = gathered or (spec.total and bool(spec.freq or like))
    codes, distinct = pd.factorize(instants)
    if isinstance(grid, Sessions) and len(grid.slots) == 1:
        places = grid.locate(distinct // DAY * DAY + grid.slots[0])
    else:
        places = grid.locate(distinct + (grid.step // 2 if isinstance(grid, Fixed) and not gathered else 0))
    positions, off = places[codes], distinct - grid.at(places)
    off = off[codes] if off.any() else np.broadcast_to(np.int64(0), codes.shape)
    del codes
    if like is not None and not spec.freq and not spec.total:
        strides = np.diff(positions)[np.diff(groups) == 0]
        _check_pace(calendar, finer, strides[:0] if spec.absent_rows == "zero" else strides, steps)
    if isinstance(grid, Sessions):
        shut = (instants - off) // DAY != instants // DAY if len(grid.slots) == 1 else off >= grid.step
        lost = shut & observed
        if shut.all() or (like is not None and not spec.freq and lost.sum() > max(1, 0.1 * len(lost))):
            raise InputError(
                f"The frequency is {calendar.freq}, with days or hours off, but the data has rows "
                "then, such as "
                f"{moment(instants[shut][0])}. Leave those rows out, or fit with a --freq that has no "
                "time off."
            )
        if lost.any():
            notes.append(
                WarningNote(
                    f"left out {counted(lost.sum(), 'row')} on days or hours that are otherwise "
                    "off, such as "
                    f"{moment(instants[lost][0])}; --freq D or --freq rows keeps them."
                )
            )
        rows, groups, positions, instants, off = (
            each[~shut] for each in (rows, groups, positions, instants, off)
        )
    if spec.total and gathered and not isinstance(grid, Sessions):
        _warn_of_partial_periods(calendar, positions[observed], instants[observed], notes)
    phases = None
    if off.any() and not gathered:
        phases = _phases(calendar, groups, positions, instants)
        moved = np.flatnonzero((off != 0) & (phases[groups] == 0))
        if phases.any():
            notes.append(
                f"{counted(int(np.count_nonzero(phases)), 'series')} out of phase with the rest kept their "
                "own dates."
            )
        if len(moved):
            notes.append(
                f"Moved {counted(len(moved), 'stamp')} onto the nearest step, such as "
                f"{moment(instants[moved[0]])} to {moment(instants[moved[0]] - off[moved[0]])}."
            )
    even = finer and np.mean(abs(steps - np.median(steps)) <= 0.2 * np.median(steps)) >= 0.7
    resampled = even and np.mean((instants[1:] == instants[:-1]) & (groups[1:] == groups[:-1])) < 0.1
    return Positions(calendar, rows, groups, positions, phases, bool(resampled))


def _warn_of_partial_periods(calendar: Calendar, positions: Ints, instants: Ints, notes: Notes) -> None:
    """The first and the last total are too low where the rows cover only part of their periods."""
    if len(distinct := np.unique(instants)) < 2 * (np.ptp(positions) + 1):
        return
    reach = max(2 * np.quantile(np.diff(distinct), 0.99), calendar.grid.step / 10)
    for name, verb, instant, sign in (("first", "begin", distinct[0], -1), ("last", "end", distinct[-1], 1)):
        here, beyond = calendar.grid.locate(np.array([instant, instant + sign * int(reach)]))
        if here == beyond:
            notes.append(
                WarningNote(
                    f"the rows {verb} at {moment(instant)}, well within the {name} period, so its total "
                    "may be too low. If so, leave that period's rows out."
                )
            )


def _check_pace(calendar: Calendar, finer: bool, strides: Ints, steps: Ints) -> None:
    strides = strides[strides > 0]
    coarser = len(strides) > 1 and strides.min() > 1 and np.mean(strides <= 1.2 * strides.min()) > 0.6
    if finer or coarser:
        apart = pd.Timedelta(mode(steps), "us")
        raise InputError(
            f"The model was fitted at the frequency {calendar.freq}, but these rows are {apart} apart. "
            "Give data at the model's frequency, or fit a model to this data."
        )


def _phases(calendar: Calendar, groups: Ints, positions: Ints, instants: Ints) -> Ints:
    """[groups] The phase of each series that keeps one of its own, else 0."""
    grid, phases = calendar.grid, np.zeros(groups.max() + 1, np.int64)
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    off = instants - grid.at(positions)
    if isinstance(grid, Months):
        months = month_of(instants)
        day = instants // DAY - first_day_of(months) + 1
        at_end = np.logical_and.reduceat(instants // DAY + 1 == first_day_of(months + 1), starts)
        day = np.where(np.repeat(at_end, np.diff(starts, append=len(groups))), 31, day)
        own = (months - month_of(instants - off)) * 32 + day
        off = np.where(
            np.repeat(np.logical_or.reduceat(off != 0, starts), np.diff(starts, append=len(off))), own, 0
        )
    low, high = np.minimum.reduceat(off, starts), np.maximum.reduceat(off, starts)
    phases[groups[starts]] = np.where(low == high, low, 0)
    return phases
