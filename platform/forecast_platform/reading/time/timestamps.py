"""From the time columns to an instant for each row."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from forecast_platform.data.grids import DAY, HOUR, MINUTE, SECOND, first_day_of, month_of, weekday_of
from forecast_platform.data.panel import Floats, Ints, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.reading.notes import Notes, moment
from forecast_platform.reading.parsing import dates
from forecast_platform.reading.parsing.kinds import looks_like_clock, mostly, with_colons
from forecast_platform.reading.parsing.names import counted_period, is_date_name, part_of, parts_of
from forecast_platform.reading.parsing.numbers import MISSING
from forecast_platform.reading.table import Table, as_text, encode
from forecast_platform.reading.time.clocks import (
    NO_TIME,
    add_clock,
    as_floats,
    as_whole,
    clock_part,
    is_clock,
    midnight_offsets,
    split_clock,
)
from forecast_platform.reading.time.date_order import ORDERS, choose_way
from forecast_platform.reading.time.date_repair import repair, unswap, untouched
from forecast_platform.reading.time.zones import (
    zone_in_name,
)

_EXCEL_EPOCH = 25569


@dataclass(frozen=True)
class Times:
    wall: Ints
    """What the clock showed, or the counter's number, or NO_TIME."""
    offsets: Ints | None = None
    """How far ahead of UTC each is, where the data says."""
    zone: str | None = None
    dated: bool = True
    spans: Ints | None = None
    """How many days each one's period lasts, where that differs from row to row."""
    named_zone: str | None = None
    """The zone that the column's name gives, as in `Time (CET/CEST)`."""

    def take(self, rows: np.ndarray) -> Self:
        offsets, spans = (None if each is None else each[rows] for each in (self.offsets, self.spans))
        return replace(self, wall=self.wall[rows], offsets=offsets, spans=spans)


def read_times(
    table: Table, names: tuple[str, ...], spec: DataSpec, like: Panel | None, notes: Notes
) -> Times:
    times = _from_start_date(table, names[0], notes) if like is None or like.calendar.dated else None
    times = times or _from_columns(table, names, spec, like, notes)
    return replace(times, named_zone=zone_in_name(" ".join(names)))


def _from_start_date(table: Table, name: str, notes: Notes) -> Times | None:
    """A column such as `Nth day`, which counts from a start date that stands above the table."""
    starts = re.findall(r"(?i)start date\W+(\d{4})-?(\d\d)-?(\d\d)", " ".join(table.titles))
    if not starts or (period := counted_period(name)) not in ("minute", "hour", "day", "week", "month"):
        return None
    (day,) = dates.candidates(["-".join(starts[-1])])[0][""]
    if day == NO_TIME:
        return None
    counts = as_whole(as_floats(as_text(table.columns[name])))
    known = (counts >= 0) & (counts < 1e6)
    counts, start = counts * known, np.array([day * DAY])
    if period == "month":
        wall = first_day_of(month_of(start) + counts) * DAY
    elif period == "week":
        wall = start + (7 * counts - (weekday_of(start // DAY) + 1) % 7) * DAY
    else:
        wall = start + counts * {"minute": MINUTE, "hour": HOUR, "day": DAY}[period]
    notes.append(
        f"{name!r} counts from the start date above the table, {moment(start[0])}"
        + (", in weeks that begin on Sunday." if period == "week" else ".")
    )
    return Times(np.where(known, wall, NO_TIME))


def _from_columns(
    table: Table, names: tuple[str, ...], spec: DataSpec, like: Panel | None, notes: Notes
) -> Times:
    """Several columns are a date's parts, then the time of day or its parts."""
    parts = parts_of(names)
    clocks = [name for name in names[1:] + names[:1] if is_clock(table, name, parts[name])][: len(names) - 1]
    days = [name for name in names if name not in clocks]
    cells = table.columns[days[0]] if len(days) == 1 else _joined(table, days, notes)
    if len(clocks) == 1 and looks_like_clock(table.columns[clocks[0]]):
        day = _from_columns(table, tuple(days), spec, like, notes)
        codes, texts = encode(table.columns[clocks[0]])
        rest, clock, offsets = split_clock(with_colons(texts))
        clock[pc.binary_length(rest).to_numpy() > 0] = NO_TIME
        clock[pc.binary_length(texts).to_numpy() == 0] = NO_TIME
        wall = add_clock(np.where(day.wall == NO_TIME, NO_TIME, day.wall // DAY * DAY), clock[codes])
        return Times(wall, None if offsets is None else offsets[codes], day.zone)
    times = _column(cells, days[0], spec, like, notes)
    for name in clocks:
        clock = clock_part(table, name, parts[name], like, notes)
        offsets = midnight_offsets(times.wall, clock, name, spec, like) if len(clocks) == 1 else None
        times = replace(
            times, wall=add_clock(times.wall, clock), offsets=times.offsets if offsets is None else offsets
        )
    return times


def _filled_down(codes: Ints, years: pa.Array, name: str, notes: Notes) -> Ints:
    """A year may be written only beside its first month."""
    blank = (pc.binary_length(years).to_numpy() == 0)[codes]
    if blank[0] or blank.mean() < 0.4:
        return codes
    notes.append(f"Empty cells in {name!r} were filled from above.")
    return codes[np.maximum.accumulate(np.where(blank, 0, np.arange(len(codes))))]


def _joined(table: Table, names: list[str], notes: Notes) -> pa.Array:
    """The parts of a date as one text, in an order and with letters that leave no doubt."""
    rank = {"year": 0, "quarter": 1, "month": 1, "week": 1, "doy": 1, "day": 2, "weekday": 2}
    parts = {name: part_of(name) or "" for name in names}
    if all(part in rank for part in parts.values()) or "year" in parts.values():
        names = sorted(names, key=lambda name: rank.get(parts[name], 1))
    pieces = []
    for name in names:
        codes, texts = encode(table.columns[name])
        if parts[name] == "year" or (name == names[0] and mostly(texts, f"^{dates.YEAR}$", 1)):
            codes = _filled_down(codes, texts, name, notes)
        if parts[name] == "year":
            texts = pc.replace_substring_regex(texts, r"^([0-4]\d)$", r"20\1")
            texts = pc.replace_substring_regex(texts, r"^([5-9]\d)$", r"19\1")
        elif parts[name] == "doy" or (parts[name] == "day" and len(names) == 2 and "year" in parts.values()):
            texts = pc.utf8_lpad(texts, 3, "0")
        elif parts[name] in ("quarter", "week") or (parts[name] == "month" and len(names) == 2):
            texts = pc.replace_substring_regex(texts, r"^(\d\d?)$", rf"{parts[name][0]}\1")
        pieces.append(texts.take(codes))
    return pc.binary_join_element_wise(*pieces, " ")


def _column(cells: pa.Array, name: str, spec: DataSpec, like: Panel | None, notes: Notes) -> Times:
    if pa.types.is_timestamp(cells.type):
        index = pd.DatetimeIndex(cells.to_pandas(), copy=False)
        index = index if index.unit == "us" else index.as_unit("us")
        wall = (index.tz_localize(None) if cells.type.tz else index).asi8
        return (
            Times(wall, wall - index.asi8, cells.type.tz)
            if cells.type.tz
            else Times(unswap(wall, name, notes))
        )
    codes, texts = encode(cells)
    filled = ~pc.is_in(pc.utf8_lower(texts), pa.array(sorted(MISSING))).to_numpy(zero_copy_only=False)
    numbers = as_floats(texts)
    words = texts.filter(filled & np.isnan(numbers))
    if np.isfinite(numbers).sum() > filled.sum() / 2 and not _among_dates(texts, words):
        times = _from_numbers(numbers, texts, name, spec, like, notes)
    else:
        times = _from_text(texts, name, spec, like, notes)
        if (times.wall == NO_TIME).all():
            numbered = pc.replace_substring_regex(texts, dates.NUMBERED, "")
            times = Times(as_whole(as_floats(numbered)), dated=False)
    if times.dated and times.offsets is None:
        times = replace(times, wall=unswap(times.wall, name, notes))
    return times.take(codes)


def _among_dates(texts: pa.Array, words: pa.Array) -> bool:
    """Whether numbers are years among finer periods, or a spreadsheet's numbers among dates."""
    if any(map(dates.looks_like_date, words[:20].to_pylist())):
        return mostly(texts.filter(pc.invert(pc.is_in(texts, words))), f"^({dates.YEAR}|{dates.SERIAL})$", 1)
    return mostly(texts, f"^{dates.YEAR_MONTH_DAY}$", 1) and all(
        mostly(texts, pattern, 0) for pattern in (r"^\d{4}$", r"^\d{6}")
    )


def _from_numbers(
    numbers: Floats, texts: pa.Array, name: str, spec: DataSpec, like: Panel | None, notes: Notes
) -> Times:
    present = numbers[np.isfinite(numbers)]
    low, high = (
        np.quantile(present, [0.02, 0.98], method="nearest")
        if len(present) > 50
        else (np.median(present),) * 2
    )
    whole = bool((present % 1 == 0).all())
    if like is None or like.calendar.dated:
        if mostly(texts, dates.MONTH_DOT_YEAR, 1):
            return _from_text(texts, name, spec, like, notes)
        if mostly(texts, r"^(1[89]|20)\d\d\.(0[1-9]|1[0-2]?)$", 1):
            # As a number, October is written 1955.1.
            return _from_text(pc.utf8_rpad(texts, 7, "0"), name, spec, like, notes)
        earliest = 1000 if part_of(name) == "year" else 1600
        if earliest <= present.min() and present.max() < 2200:
            notes.append(f"Read {name!r} as years{'' if whole else ' with fractions'}.")
            return Times(_from_years(numbers))
        if whole and mostly(texts, r"^(1[7-9]|2[01])\d\d(\d\d|\d{4}|\d{6}|\d{8}|\d{10})$", 0.9):
            remarks: Notes = []
            times = _from_text(texts, name, spec, like, remarks)
            if (times.wall != NO_TIME).sum() >= 0.9 * len(present):
                notes += remarks
                return times
        for unit, size in (
            ("seconds", 1e6),
            ("milliseconds", 1e3),
            ("microseconds", 1),
            ("nanoseconds", 1e-3),
        ):
            if 1e14 <= high * size < 5e15 and (
                len(present) < 3 or np.ptp(present) * size >= 1000 * (len(present) - 1)
            ):
                notes.append(f"Read {name!r} as {unit} since 1970, in UTC.")
                return Times(as_whole(np.round(numbers * size, -3)), np.zeros(len(numbers), np.int64), "UTC")
        if low >= 10_000 and high < 80_000 and (is_date_name(name) or part_of(name) or like is not None):
            notes.append(f"Read {name!r} as Excel's date numbers.")
            return Times(as_whole(np.rint((numbers - _EXCEL_EPOCH) * 86400) * SECOND))
    if not whole:
        step = np.median(np.diff(np.unique(present))) if len(present) > 1 else 1.0
        notes.append(f"{name!r} is not a date, and was counted in steps of {step:g}.")
        numbers = numbers / step
    return Times(as_whole(numbers), dated=False)


def _from_years(years: Floats) -> Ints:
    """1949.25 is April 1949. Fractions finer than months are days."""
    known = np.isfinite(years)
    months = np.where(known, years - 1970, 0) * 12
    gaps = np.diff(np.unique(months[known]))
    if len(gaps) and np.median(gaps) < 0.8:
        start, end = (first_day_of((months // 12 + later).astype(np.int64) * 12) for later in (0, 1))
        days = start + np.floor(months % 12 / 12 * (end - start) + 0.25).astype(np.int64)
    else:
        days = first_day_of(np.floor(months + 0.2).astype(np.int64))
    return np.where(known, days * DAY, NO_TIME)


def _from_text(texts: pa.Array, name: str, spec: DataSpec, like: Panel | None, notes: Notes) -> Times:
    try:
        return Times(texts.cast(pa.timestamp("us")).cast(pa.int64()).to_numpy())
    except pa.ArrowInvalid:
        rest, clock, offsets = split_clock(_without_serials(texts, name, notes))
    codes, distinct = encode(rest)
    written = distinct.to_pylist()
    options, lengths = dates.candidates(written)
    kept, telltale = untouched(written) or (None, False)
    judged = kept if telltale else np.ones(len(written), bool)
    way = choose_way(
        {way: days[judged] for way, days in options.items()},
        distinct.filter(judged).to_pylist(),
        len(np.unique(clock)) > 2,
        name,
        spec,
        like,
    )
    if way in ORDERS and not spec.date_order:
        notes.append(f"Read the dates in {name!r} {ORDERS[way]}; --date-order changes that.")
    elif way.endswith("weeks"):
        notes.append(f"Read {name!r} as {way}, each dated by its first day.")
    days, spans = options[way], lengths[way]
    if telltale and "dMy" in options:
        days, spans = np.where(days == NO_TIME, options["dMy"], days), np.maximum(spans, lengths["dMy"])
    if kept is not None:
        days = repair(days, kept, telltale, bool((spans[kept] == 30).any()), written, name, notes)
    days, spans = days[codes], _spans_of_ranges(texts, days[codes], spans[codes], way)
    mixed = len(np.unique(spans[days != NO_TIME])) > 1
    return Times(
        add_clock(np.where(days == NO_TIME, NO_TIME, days * DAY), clock),
        offsets,
        spans=spans if mixed else None,
    )


def _without_serials(texts: pa.Array, name: str, notes: Notes) -> pa.Array:
    """A spreadsheet's date numbers, where they stand among dates, written as dates."""
    serial = pc.match_substring_regex(texts, f"^{dates.SERIAL}$")
    if not 0 < pc.sum(serial).as_py() < len(texts):
        return texts
    notes.append(f"Read the numbers among the dates in {name!r} as Excel's date numbers.")
    seconds = np.rint((as_floats(texts.filter(serial)) - _EXCEL_EPOCH) * 86400).astype(np.int64)
    return pc.replace_with_mask(texts, serial, pa.array(seconds, pa.timestamp("s")).cast(pa.string()))


def _spans_of_ranges(texts: pa.Array, days: Ints, spans: Ints, way: str) -> Ints:
    """Ranges of dates are periods of their own lengths, if some lie within others."""
    if not re.match(dates.DAY_RANGE, texts[0].as_py()):
        return spans
    options = dates.candidates(pc.replace_substring_regex(texts, dates.DAY_RANGE, r"\2").to_pylist())[0]
    ends = options.get(way, next(iter(options.values())))
    valid = (days != NO_TIME) & (ends != NO_TIME)
    order = np.lexsort((-ends[valid], days[valid]))
    nested = (np.diff(ends[valid][order]) < 0).any()
    return np.where(valid, ends - days + 1, spans) if nested else spans
