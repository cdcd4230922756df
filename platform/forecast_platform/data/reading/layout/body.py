"""Which rows below the header hold data, and which comments, notes and totals."""

import numpy as np
import pyarrow.compute as pc

from forecast_platform.data.reading.formats.cells import Cells
from forecast_platform.data.reading.layout.sample import SAMPLE_ROWS, Sample
from forecast_platform.data.reading.notes import Notes, counted, shown
from forecast_platform.data.reading.parsing.kinds import kind_of
from forecast_platform.data.reading.parsing.names import is_total
from forecast_platform.errors import InputError


def body_rows(cells: Cells, sample: Sample, header: int, start: int, notes: Notes) -> np.ndarray:
    """The rows that hold data."""
    filled = np.zeros(len(cells.columns[0]), bool)
    for column in cells.columns:
        filled |= pc.binary_length(column).to_numpy() > 0
        if filled.all():
            break
    filled[:start] = False
    comments = pc.match_substring_regex(cells.columns[0], r"^#(\s|#|$)").to_numpy(zero_copy_only=False)
    aside = filled & comments
    if header >= 0:
        again = filled.copy()
        for column in cells.columns[:6]:
            again &= pc.equal(column, column[header]).to_numpy(zero_copy_only=False)
        if any(kind == "text" for kind in sample.kinds[header]):
            aside |= again
    if aside.any():
        notes.append(f"Skipped {counted(aside.sum(), 'row')} of comments or of the header over again.")
    rows = np.flatnonzero(filled & ~aside)
    end = len(rows)
    while end > 1 and len(rows) - end < SAMPLE_ROWS and _is_note(cells, sample, rows[end - 1]):
        end -= 1
    if end < len(rows):
        first = next(filter(None, cells.row(rows[end])))
        notes.append(f"Skipped {counted(len(rows) - end, 'row')} below the table, from {shown(first)}.")
        rows = rows[:end]
    _check_widths(cells, rows, notes)
    if len(cells.columns) == 1 and len(rows) and rows[-1] - rows[0] < 1.4 * len(rows):
        # With one column, an empty line is how a missing value is written.
        return np.setdiff1d(np.arange(rows[0], rows[-1] + 1), np.flatnonzero(aside))
    return rows


def _is_note(cells: Cells, sample: Sample, index: int) -> bool:
    row = [column[index].as_py() for column in cells.sample]
    kinds = [kind_of(cell) for cell in row]
    dates, numbers = (sample.under(kinds, usual) for usual in ("date", "number"))
    if dates:
        return "date" not in dates and "number" not in numbers
    if not numbers:
        return False
    lone = sum(map(bool, row)) == 1 and len(row) > 2 and "number" not in numbers
    summed = is_total(row[0]) and not any(
        is_total(other[0]) for other in sample.rows[: min(index, SAMPLE_ROWS)]
    )
    return summed or lone or ("number" not in numbers and "missing" not in numbers and "text" in numbers)


def _check_widths(cells: Cells, rows: np.ndarray, notes: Notes) -> None:
    width = len(cells.columns)
    odd = np.array(list(cells.widths), np.int64)
    odd = odd[np.isin(odd, rows)]
    if long := [index for index in odd if cells.widths[index] > width]:
        raise InputError(
            f"Line {long[0] + 1:,} of {cells.name} has {cells.widths[long[0]]} cells where the others have "
            f"{width}. Put quotes around cells that hold {cells.separator!r}, or give --separator."
        )
    if len(odd):
        notes.append(
            f"Warning: {counted(len(odd), 'row')} had too few cells, first at line {odd[0] + 1:,}; "
            "the last ones were taken as empty."
        )
