"""From cells to a table: finding the header among titles and units, and naming the columns."""

import re
from collections import Counter

import numpy as np
import pyarrow.compute as pc

from forecast_platform.data.reading.formats.cells import Cells
from forecast_platform.data.reading.layout.body import body_rows
from forecast_platform.data.reading.layout.sample import Sample, are_years
from forecast_platform.data.reading.notes import Notes, counted, shown
from forecast_platform.data.reading.parsing.names import is_time_name
from forecast_platform.data.reading.table import Table, fold, unique_names
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[%°/€$£].*|units?|[kmgt]?wh?|[kcm]?m|[mk]?g|[hk]?pa|deg\s?[cfk]?|mbar|ppm|ppb|usd|eur|gbp"
    r"|[ymdhs:. -]{6,}|ts|rn|yr|mo|dy|hr|mn|utc|avg|smp|tot|\d+[sdn]|-+|[cfksvath]",
    re.I,
)


def to_table(cells: Cells, spec: DataSpec, notes: Notes) -> Table:
    sample = Sample.of(cells)
    height = len(cells.columns[0])
    if spec.header_row is None:
        start = _first_data_row(sample)
        header, start = _header_row(cells, sample, start, spec, notes)
        names = _names(cells, sample, header, start, notes)
    elif 0 <= spec.header_row < height:
        header, start = spec.header_row - 1, spec.header_row
        names = cells.row(header) if start else [""] * len(cells.columns)
        while 0 < start < min(spec.header_row + 3, len(sample.rows) - 1) and _is_units(sample, start):
            start += 1
    else:
        raise InputError(
            f"--header-row {spec.header_row} leaves no rows of {cells.name}, which has {height:,}."
        )
    rows = body_rows(cells, sample, header, start, notes)
    if not len(rows):
        raise InputError(f"{cells.name} has no rows of values. Give a table with at least one.")
    whole = rows[-1] - rows[0] + 1 == len(rows)
    columns = [column[rows[0] : rows[-1] + 1] if whole else column.take(rows) for column in cells.columns]
    if header in cells.widths and cells.widths[header] < len(names) and any(columns[-1][:50].to_pylist()):
        names = _mend_short_header(cells, names, header, columns[0][:50].to_pylist(), sample)
    kept = {
        name: column
        for name, given, column in zip(unique_names(names, notes), names, columns, strict=True)
        if given or pc.max(pc.binary_length(column)).as_py()
    }
    return Table(cells.name, kept, rows + 1, cells.separator)


def _first_data_row(sample: Sample) -> int:
    data = [index for index in range(len(sample.rows)) if sample.is_data(index)]
    if not data:
        return next((index + 1 for index in range(len(sample.rows)) if sample.is_full(index)), 0)
    # A few rows that look like data, such as a date of export, may stand above the real header.
    for later in data[1 : min(6, len(data) // 2 + 1)][::-1]:
        above = next(index for index in range(later - 1, -1, -1) if sample.filled(index))
        named = all(kind in ("text", "empty") for kind in sample.kinds[above]) or are_years(
            sample.rows[above]
        )
        set_apart = sample.filled(above) > sample.filled(data[0]) or not sample.filled(above - 1)
        if above > data[0] and named and sample.is_full(above) and set_apart:
            return later
    return data[0]


def _is_units(sample: Sample, index: int) -> bool:
    cells = [cell for cell in sample.rows[index] if cell]
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
    return not sample.is_data(index) and "number" not in sample.kinds[index] and units > len(cells) / 2


def _header_row(cells: Cells, sample: Sample, start: int, spec: DataSpec, notes: Notes) -> tuple[int, int]:
    """The header's row, or -1, and the first row of data."""
    block: list[int] = []
    for index in range(start - 1, -1, -1):
        if sample.is_full(index) and not re.fullmatch(r"[-=_+: ]*", "".join(sample.rows[index])):
            block.append(index)
        elif block:
            break
    if not block:
        if start < len(sample.rows) - 1 and _numbers_are_names(cells, sample, start, spec):
            notes.append(
                "The first row is all numbers, but was taken as column names; --header-row 0 makes it data."
            )
            return start, start + 1
        sparse = [index for index in range(start) if sample.filled(index) > 1]
        if sparse and sparse[-1] == start - 1:
            return start - 1, start
        notes.append(
            "There is no header, so the columns are named column_1 and so on; --header-row names one."
        )
        return -1, start

    def merit(index: int) -> tuple[bool, ...]:
        row, numbers = sample.rows[index], sample.under(sample.kinds[index], "number")
        timed = any(is_time_name(cell) for cell in row[:4]) and not _is_units(sample, index)
        return (
            "number" not in numbers or are_years(row) or timed,
            numbers != ["date"],
            timed,
            len(set(filter(None, row))) == sample.filled(index),
            not _is_units(sample, index),
        )

    header = max(block[:6], key=merit)
    # A first row of values with a word among them is still data.
    for index in range(start - 1, header, -1):
        if "number" in sample.under(sample.kinds[index], "number") and not sample.under(
            sample.kinds[index], "date"
        ):
            start = index
    return header, start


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
    names = cells.row(header)
    names[0] = re.sub(r"^#\s+", "", names[0])
    below = [index for index in range(header + 1, start) if sample.filled(index)]
    above = [header - 1] if header and sample.filled(header - 1) > 1 else []
    for index in below + above:
        other = cells.row(index)
        given = list(filter(None, names))
        if sample.filled(index) == 1 and is_time_name(other[0]) and index > header:
            names[0] = other[0]
        elif len(set(given)) < len(given) and sample.filled(index) > 1:
            # Merged cells leave their text in the first column that they span.
            spread = list(other)
            for column in range(1, len(spread)):
                spread[column] = spread[column] or (spread[column - 1] if names[column] else "")
            repeats = Counter(names)
            pairs = zip(*((spread, names) if index < header else (names, spread)), strict=True)
            joined = ("/".join(filter(None, pair)) for pair in pairs)
            names = [both if repeats[name] > 1 else name for name, both in zip(names, joined, strict=True)]
        if not _is_units(sample, index):
            names = [name or cell for name, cell in zip(names, other, strict=True)]
    if below:
        first = next(filter(None, sample.rows[below[0]]))
        notes.append(
            f"Took {counted(len(below), 'row')} below the header, from {shown(first)}, as part of it."
        )
    return names


def _mend_short_header(
    cells: Cells, names: list[str], header: int, first: list[str], sample: Sample
) -> list[str]:
    """R and pandas leave out the name of the row labels. Any other shortfall means cells cut in two."""
    labelled = sample.usual[0] == "date" or all(cell.isdecimal() for cell in first)
    counts = sample.usual[0] == "date" or first == [
        str(int(first[0]) + row) for row in range(len(first)) if labelled
    ]
    if (
        cells.widths[header] == len(names) - 1
        and counts
        and (sample.usual[0] != "date" or not is_time_name(names[0]))
    ):
        return ["", *names[:-1]]
    raise InputError(
        f"The header of {cells.name} (line {header + 1}) has {cells.widths[header]} cells, but its rows have "
        f"{len(names)}. Name every column, put quotes around cells that hold {cells.separator!r}, or give "
        "--separator or --header-row."
    )
