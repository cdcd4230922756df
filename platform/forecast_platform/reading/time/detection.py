"""Which columns tell the time, and which rows have none."""

import re
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecast_platform.data.panel import Ints
from forecast_platform.errors import InputError
from forecast_platform.notes import WarningNote
from forecast_platform.reading.notes import Notes, counted, listed, shown
from forecast_platform.reading.parsing import names
from forecast_platform.reading.parsing.dates import (
    MONTH_DOT_YEAR,
    NUMBERED,
    PLAIN_NUMBER,
    YEAR,
    is_part_of_year,
    is_year,
    month_named,
)
from forecast_platform.reading.parsing.kinds import date_columns, looks_like_clock, sample_of
from forecast_platform.reading.parsing.numbers import MISSING, looks_like_number
from forecast_platform.reading.table import Table, as_text, fold, is_text
from forecast_platform.reading.time.clocks import NO_TIME
from forecast_platform.reading.time.timestamps import Times

_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d(\d\d){0,3})?|1\d{9}(\d{3}){0,3}|(1[6-9]|20)\d\d")
_FIRST_ROWS = 2**16


def _distinct(cells: pa.Array) -> int:
    return int(pc.count_distinct(cells).as_py())


def with_years(table: Table, notes: Notes) -> Table:
    """The table with the year in every cell, where it is written only at or above its first month."""
    for name in list(table.columns)[:3]:
        cells = table.columns[name]
        if not is_text(cells) or not re.search(YEAR, cells[0].as_py()):
            continue
        if 2 * sum(map(is_part_of_year, sample := sample_of(cells))) > len(sample):
            year, texts = "", []
            for text in cells.to_pylist():
                year = "".join(re.findall(YEAR, text)[:1]) or year
                texts.append(f"{year} {text}" if is_part_of_year(text) else text)
            notes.append(f"The months or quarters in {name!r} took their year from above.")
            return replace(table, columns=table.columns | {name: pa.array(texts)})
    return table


def guess_time(table: Table, taken: set[str], notes: Notes) -> tuple[str, ...]:
    free = [name for name in table.columns if name not in taken]
    parts = {part: name for name, part in reversed(names.parts_of(free).items()) if part}
    dated = [name for name in date_columns(table) if name not in taken]
    distinct = cache(lambda name: _distinct(table.columns[name]))

    def is_constant(name: str) -> bool:
        return len(table) > 1 and _distinct(table.columns[name][:_FIRST_ROWS]) == 1 and distinct(name) == 1

    # A column with one date throughout is more likely the day of the export.
    if all(map(is_constant, dated)):
        coded = [name for name in free if name not in dated and _holds_dates(table, name)]
        dated = coded or ([] if "year" in parts else dated)
    chosen: list[str] = []
    if len(dated) == 1:
        chosen = dated
    elif dated:
        finest = max(map(distinct, dated))
        fine = [name for name in dated if distinct(name) >= 0.9 * finest or fold(name) == "ds"]
        chosen = [min(fine, key=lambda name: (fold(name) != "ds", names.is_end_name(name)))]
    elif "year" in parts and _holds_times(table, parts["year"]):
        finer = next(
            (
                keys
                for keys in (("month", "day"), ("doy",), ("week",), ("month",), ("quarter",), ("day",))
                if set(keys) <= set(parts)
            ),
            (),
        )
        chosen = [parts[key] for key in ("year", *finer)]
        if not finer:
            periods = (name for name in free if fold(name) == "period")
            chosen += [
                name
                for name in periods
                if re.fullmatch(r"[MQ]\d\d?|[A-Za-z]{3,9}", "".join(sample_of(table.columns[name])[:1]))
            ]
    chosen = chosen or _year_and_month(table, free)
    if chosen:
        chosen += _time_of_day(table, chosen, [name for name in free if name not in chosen], parts)
    else:
        chosen = [name for name in free if names.is_time_name(name) and _holds_times(table, name)][:1]
        chosen = chosen or [name for name in free[:1] if _evidently_time(table.columns[name])]
    if chosen:
        notes.append(f"The time is in {listed(chosen)} (--time-col).")
    elif suspects := [
        name
        for name in free
        if (names.is_date_name(name) and _is_wordy(table.columns[name]))
        or (name in free[:3] and _mixes_periods(table.columns[name]))
    ]:
        raise InputError(
            f"The column {suspects[0]!r} of {table.name} holds "
            f"{shown(sample_of(table.columns[suspects[0]])[0])}, "
            "which cannot be read as a date. Write dates with their year, as in 2024-01-31, or give "
            "--time-col, "
            f"or take the rows in their order with --ignore {shown(suspects[0])}."
        )
    else:
        notes.append(
            "No column holds the time (--time-col), so the rows are taken in order as equally spaced."
        )
    return tuple(chosen)


def _year_and_month(table: Table, free: list[str]) -> list[str]:
    """Two columns under any names that plainly hold years, and then months or quarters."""
    for pair in pairwise(free[:5]):
        years, parts = (sample_of(table.columns[name]) for name in pair)
        if years and all(map(is_year, years)) and 2 * sum(map(is_part_of_year, parts)) > len(parts):
            return list(pair)
    return []


def _mixes_periods(cells: pa.Array) -> bool:
    """Whether a column seems to hold periods of several lengths, so that its rows are not equally spaced."""
    sample = sample_of(cells) if is_text(cells) else []
    periods = [
        cell for cell in sample if is_part_of_year(cell) or re.fullmatch(rf"{YEAR}(\W?[A-Z]+\W?\d*)?", cell)
    ]
    kinds = {"" if is_part_of_year(cell) else re.sub(r"\d+", "0", cell) for cell in periods}
    return len(periods) > 0.9 * len(sample) and len(kinds) > 1


def _is_wordy(cells: pa.Array) -> bool:
    sample = sample_of(cells)
    return bool(sample) and not any(map(looks_like_number, sample)) and not looks_like_clock(cells)


def _numbers(cells: pa.Array) -> list[float]:
    """A sample of a column that holds numbers, perhaps after a word as in `d_17`; else nothing."""
    sample = [re.sub(NUMBERED, "", cell) for cell in sample_of(cells)]
    numbers = [float(cell.replace(",", ".")) for cell in sample if re.fullmatch(PLAIN_NUMBER, cell)]
    return numbers if len(numbers) > 0.6 * len(sample) else []


def _holds_dates(table: Table, name: str) -> bool:
    """Whether a column with the name of a date holds whole years, or numbers as large as coded dates are."""
    numbers = _numbers(table.columns[name]) if names.is_date_name(name) else []
    years = all(1600 <= number < 2200 and number % 1 == 0 for number in numbers)
    months = bool(numbers) and all(re.match(MONTH_DOT_YEAR, cell) for cell in sample_of(table.columns[name]))
    return bool(numbers) and (years or months or float(np.median(numbers)) >= 10_000)


def _holds_times(table: Table, name: str) -> bool:
    """Whether a column's numbers are in order, or come round again for each series."""
    cells = table.columns[name]
    if not (numbers := _numbers(cells)):
        return False
    steps = np.diff(numbers)
    in_order = len(steps) < 2 or (steps >= 0).all() or (steps <= 0).all()
    whole = all(number % 1 == 0 for number in numbers)
    return bool(
        in_order or _distinct(cells) <= len(cells) / 2 or (whole and np.ptp(numbers) < 2 * len(cells))
    )


def _evidently_time(cells: pa.Array) -> bool:
    """Whether numbers under any name are years, compact dates or epoch times, at even steps."""
    sample = as_text(cells[:60]).to_pylist()
    if len(sample) < 4 or not all(map(_COMPACT.fullmatch, sample)):
        return False
    steps = np.diff([int(cell) for cell in sample])
    usual = np.median(steps)
    return bool(usual and np.mean(steps == usual) > 0.6 and (len(sample[0]) > 4 or abs(usual) == 1))


def _time_of_day(table: Table, chosen: list[str], free: list[str], parts: dict[str, str]) -> list[str]:
    """The columns that complete a date which has no time of its own."""
    cells = table.columns[chosen[0]]
    if any(re.search(r"\d:\d\d", re.sub(r"\b0?0:00(:00)?\b", "", cell)) for cell in sample_of(cells)):
        return []
    if len(cells) > 1 and _distinct(cells) > 0.75 * len(cells):
        return []
    clocks = [
        name for name in free[:20] if is_text(table.columns[name]) and looks_like_clock(table.columns[name])
    ]
    if clocks:
        return [min(clocks, key=names.is_end_name)]
    if "hour" in parts:
        return [parts[key] for key in ("hour", "minute", "second") if key in parts]
    return [
        name
        for name in filter(names.is_clock_name, free)
        if _distinct(table.columns[name]) > 1
        and all(re.fullmatch(r"\d{1,4}|0?\.\d+", cell) for cell in sample_of(table.columns[name]))
    ][:1]


def timed_rows(table: Table, columns: tuple[str, ...], times: Times, notes: Notes) -> Ints | None:
    """The rows that have a time, or None for all. Totals and notes go; a faulty date is an error."""
    lacking = np.flatnonzero(times.wall == NO_TIME)
    if not len(lacking):
        return None
    rows = np.flatnonzero(times.wall != NO_TIME)
    texts = pc.binary_join_element_wise(
        *(as_text(table.columns[name].take(lacking)) for name in columns), " "
    )
    blank = 0
    for row, raw in zip(lacking.tolist(), texts.to_pylist(), strict=True):
        text = raw.strip()
        worded = re.search(r"[^\W\d_]{4}", text) is not None and not re.match(r"\d", text)
        worded = worded and not (
            month_named(text.split()[0]) and re.search(r"\d", text) and not _is_alone(table, row)
        )
        if all(word in MISSING for word in text.lower().split()):
            blank += 1
        elif not len(rows) or not (
            names.is_total(text)
            or re.search(r"\bM13$", text)
            or (worded and (row > rows[-1] or _is_alone(table, row)))
        ):
            raise InputError(
                f"{shown(text)} in {listed(columns)}, at {table.where(row)}, cannot be read as a time "
                "like the "
                "others. Mend it, or give --time-col or --date-order."
            )
    if blank > len(rows):
        raise InputError(
            f"Most rows of {table.name} have no time in {listed(columns)}. Fill it in, or give --time-col."
        )
    what = (
        f"{counted(len(lacking), 'row')} with no time, such as "
        f"{shown(texts[0].as_py().strip())} at {table.where(lacking[0])}."
    )
    notes.append(WarningNote(f"left out {what}") if blank else f"Left out {what}")
    return rows


def _is_alone(table: Table, row: int) -> bool:
    """Whether a row is a heading or a remark: it holds no number."""
    return not any(looks_like_number(str(cells[row].as_py())) for cells in list(table.columns.values())[:50])
