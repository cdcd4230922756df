"""Finding the header among titles, units and metadata, and naming the columns."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading.formats.cells import Cells
from forecast_platform.reading.layout.rows import (
    are_periods,
    are_years,
    is_comment,
)
from forecast_platform.reading.layout.sample import Sample
from forecast_platform.reading.layout.selection import holds
from forecast_platform.reading.notes import Notes, counted, shown, vocabulary
from forecast_platform.reading.parsing.dates import is_part_of_year, is_year
from forecast_platform.reading.parsing.kinds import kind_of
from forecast_platform.reading.parsing.names import is_date_name, is_time_name
from forecast_platform.reading.table import fold, unique_names, words

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[%°/€$£].*|units?|[kmgt]?wh?|[kcm]?m|[mk]?g|[hk]?pa|deg\s?[cfk]?|mbar|ppm|ppb|usd|eur|gbp"
    r"|[ymdhs:. -]{6,}|ts|rn|yr|mo|dy|hr|mn|utc|avg|smp|tot|\d+[sdn]|-+|\d{4} ?= ?100"
    r"|[cfksvath]",
    re.I,
)


_METADATA = vocabulary(
    "release update updated source dataset unit units preunit note notes footnotes comment comments "
    "frequency type multiplier magnitude scale currency decimals adjustment status contact"
)


@dataclass(frozen=True)
class Header:
    row: int
    """-1 where there is none."""
    start: int
    """The first row of data."""
    names: list[str]


def find_header(cells: Cells, sample: Sample, first: int, spec: DataSpec, notes: Notes) -> Header:
    """`first` is the first row with values. A row that --header-row gives is row 0."""
    start = _first_data_row(sample, first)
    if spec.header_row == 0:
        return Header(-1, min(start, first), _names(cells, sample, -1, min(start, first), notes))
    if spec.header_row:
        start = max(start, 1) if sample.by_time else 1
        if skipped := sum(bool(sample.filled(index)) for index in range(1, start)):
            notes.append(f"Skipped {counted(skipped, 'row')} between the header and the data.")
        while start < min(4, len(sample.rows) - 1) and _is_units(sample, start):
            start += 1
        return Header(0, start, _uncommented(cells.row(0)))
    if not (candidates := _candidates(cells, sample, start)):
        row, start = _sparse_header(cells, sample, start, spec, notes)
        return Header(row, start, _names(cells, sample, row, start, notes))
    row = max(candidates, key=lambda index: _merit(sample, index))
    # A first row of values with a word among them is still data.
    for index in range(start - 1, row, -1):
        kinds = sample.kinds[index]
        hidden = len(kinds) < len(cells.columns) and "number" in map(
            kind_of, cells.row(index)[len(kinds) - 10 :]
        )
        described = "date" in sample.usual or (sample.by_time and kinds[0] != "number")
        if (hidden or "number" in sample.under(kinds, "number")) and not described:
            start = index
    # Where several rows name the columns, --target may use any of them.
    if spec.target and len(candidates) > 1:
        named = (
            index
            for index in (row, *candidates)
            if index < start and holds(unique_names(_names(cells, sample, index, start, []), []), spec.target)
        )
        row = next(named, row)
    return Header(row, start, _names(cells, sample, row, start, notes))


def _first_data_row(sample: Sample, first: int) -> int:
    start = next((index for index in range(first, len(sample.rows)) if sample.is_data(index)), None)
    if start is None:
        return next((index + 1 for index in range(len(sample.rows)) if sample.is_full(index)), 0)
    # Rows whose values are all missing may come first.
    for index in range(start - 1, -1, -1):
        if sample.is_data(index) and "number" not in sample.under(sample.kinds[index], "number"):
            start = index
        elif sample.filled(index):
            break
    return start


def _is_metadata(sample: Sample, index: int) -> bool:
    """Whether a row describes the columns, as `Unit` and `Release date` do, rather than naming them."""
    key, values = sample.rows[index][0], set(sample.kinds[index][1:]) - {"empty", "missing"}
    if not sample.by_time or not key:
        return False
    if is_date_name(key) and len(words(key)) == 1:
        return False
    return values == {"date"} or (not is_time_name(key) and bool(_METADATA & set(words(key))))


def _is_units(sample: Sample, index: int) -> bool:
    cells = [cell for cell in sample.rows[index] if cell]
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
    return not sample.is_data(index) and "number" not in sample.kinds[index] and units > len(cells) / 2


def _candidates(cells: Cells, sample: Sample, start: int) -> list[int]:
    """The rows that could be the header, from the data upwards."""
    found: list[int] = []
    named = 0
    for index in range(start - 1, -1, -1):
        row = sample.rows[index]
        prose = is_comment(row) and cells.widths[index] != len(cells.columns)
        if sample.is_full(index) and not prose and not re.fullmatch(r"[-=_+: ]*", "".join(row)):
            found.append(index)
            described = sample.by_time and kind_of(row[0]) == "text" and "number" in sample.kinds[index][1:]
            named += not _is_metadata(sample, index) and (is_time_name(row[0]) or not described)
        elif named:
            break
        if named == 6:
            break
    return found


def _merit(sample: Sample, index: int) -> tuple[bool, ...]:
    row, numbers = sample.rows[index], sample.under(sample.kinds[index], "number")
    timed = any(is_time_name(cell) for cell in row[:4]) and not _is_units(sample, index)
    return (
        "date" not in sample.usual and not sample.by_time and are_periods(row),
        "number" not in numbers or are_years(row) or timed,
        not _is_metadata(sample, index),
        numbers != ["date"],
        timed,
        len(set(filter(None, row))) == sample.filled(index),
        not _is_units(sample, index),
    )


def _sparse_header(cells: Cells, sample: Sample, start: int, spec: DataSpec, notes: Notes) -> tuple[int, int]:
    """Where no row above the data is full of names: the header's row, or -1, and the first row of data."""
    if start < len(sample.rows) - 1 and _numbers_are_names(cells, sample, start, spec):
        notes.append(
            "The first row is all numbers, but was taken as column names; --header-row 0 makes it data."
        )
        return start, start + 1
    if start and sample.filled(start - 1) > 1 and not is_comment(sample.rows[start - 1]):
        units = _is_units(sample, start - 1) and not holds(cells.row(start - 1), spec.target)
        return start - 1 - (units and start > 1 and sample.filled(start - 2) > 1), start
    notes.append("There is no header, so the columns are named column_1 and so on; --header-row names one.")
    return -1, start


def _uncommented(names: list[str]) -> list[str]:
    return [re.sub(r"^#\s+", "", names[0]), *names[1:]]


def _numbers_are_names(cells: Cells, sample: Sample, start: int, spec: DataSpec) -> bool:
    """Whether a first row of numbers is a row of ids: distinct, whole, and unlike the values below."""
    names = cells.row(start)
    wanted = {fold(piece) for entry in spec.target for piece in entry.split(",")}
    if wanted & set(map(fold, names)):
        return True
    numeric = [index for index, usual in enumerate(sample.usual) if usual == "number"]
    first = [sample.rows[start][index] for index in numeric]
    if "date" in sample.usual or len(set(names)) < len(names) or not first:
        return False
    if not all(cell.isdecimal() for cell in filter(None, first)):
        return False
    body = [[row[index] for row in sample.rows[start + 1 :]] for index in numeric]
    whole = float(np.mean([cell.isdecimal() for column in body for cell in column if cell] or [True]))
    if [name for name in names if name] == [str(index) for index in range(sum(map(bool, names)))]:
        return len(first) > 2 or whole < 0.3
    apart = []
    for cell, column in zip(first, body, strict=True):
        values = [float(text.replace(",", ".")) for text in column if re.fullmatch(r"-?\d+([.,]\d+)?", text)]
        if cell and len(values) > 4:
            reach = 3 * (max(values) - min(values))
            apart.append(not min(values) - reach <= float(cell) <= max(values) + reach)
    return (len(apart) > 1 and sum(apart) > 0.8 * len(apart)) or (len(first) >= 6 and whole < 0.3)


def _names(cells: Cells, sample: Sample, header: int, start: int, notes: Notes) -> list[str]:
    """The header's cells, completed from the rows next to it where they are empty or repeated."""
    if titles := sum(bool(sample.filled(index)) for index in range(start if header < 0 else header)):
        notes.append(f"Skipped {counted(titles, 'row')} above the table; --header-row says where it starts.")
    if header < 0:
        return [""] * len(cells.columns)
    names = _uncommented(cells.row(header))
    near = [index for index in range(start) if sample.filled(index) and not is_comment(sample.rows[index])]
    below = [index for index in near if index > header]
    above = [
        i for i in near if i == header - 1 and (sample.filled(i) > 1 or any(map(is_year, sample.rows[i][1:])))
    ]
    for index in below + above:
        other = cells.row(index)
        if sample.filled(index) == 1 and is_time_name(other[0]) and index > header:
            names[0] = other[0]
        elif sample.filled(index) > 1 or index < header:
            names = _joined(names, other, above=index < header)
        if not _is_units(sample, index):
            names = [name or cell for name, cell in zip(names, other, strict=True)]
    if below:
        first = next(filter(None, sample.rows[below[0]]))
        notes.append(
            f"Took {counted(len(below), 'row')} below the header, from {shown(first)}, as part of it."
        )
    return names


def _joined(names: list[str], other: list[str], *, above: bool) -> list[str]:
    """The names, with the cells of another row where they are repeated, or are months without their year."""
    repeats = Counter(filter(None, names))
    if len(repeats) == repeats.total() and not any(map(is_part_of_year, names[:40])):
        return names
    # Merged cells leave their text in the first column that they span.
    spread = list(other)
    for column in range(1, len(spread)):
        spread[column] = spread[column] or (spread[column - 1] if names[column] else "")
    grouped = len(repeats) < repeats.total() and are_periods(names[:40])
    return [
        "/".join(filter(None, (cell, name) if above else (name, cell)))
        if repeats[name] > 1
        or (is_part_of_year(name) and is_year(cell))
        or (grouped and (kind_of(name) == "date" or is_year(name)))
        else name
        for name, cell in zip(names, spread, strict=True)
    ]


def mend_short_header(cells: Cells, header: Header, first: list[str], sample: Sample) -> list[str]:
    """R and pandas leave the row labels unnamed, and some exports the remarks. Else cells were cut in two."""
    names, width = header.names, cells.widths[header.row]
    labelled = sample.usual[0] == "date" or all(cell.isdecimal() for cell in first)
    counts = sample.usual[0] == "date" or first == [
        str(int(first[0]) + row) for row in range(len(first)) if labelled
    ]
    if width == len(names) - 1 and counts and (sample.usual[0] != "date" or not is_time_name(names[0])):
        return ["", *names[:-1]]
    if (
        sample.usual[width - 1 : width + 1] == ["number", "text"]
        and sample.usual[: width - 1].count("text") == 0
    ):
        return names
    raise InputError(
        f"The header of {cells.name} (line {cells.offset + header.row + 1}) has {width} cells, "
        f"but its rows have {len(names)}. Name every column, put quotes around cells that hold "
        f"{cells.separator!r}, or give --separator or --header-row."
    )
