"""Which rows below the header hold data, and which comments, notes and totals."""

from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.notes import WarningNote
from forecast_platform.reading.formats.cells import Cells
from forecast_platform.reading.layout.blocks import Block, comment_rows, overlap
from forecast_platform.reading.layout.header import Header
from forecast_platform.reading.layout.rows import filled, is_footnote
from forecast_platform.reading.layout.sample import SAMPLE_ROWS, Sample
from forecast_platform.reading.notes import Notes, counted, listed, shown
from forecast_platform.reading.parsing.kinds import kind_of
from forecast_platform.reading.parsing.names import is_total


def body_rows(
    file: Cells, cells: Cells, sample: Sample, block: Block, header: Header, notes: Notes
) -> np.ndarray:
    """The rows of `cells`, a window on the `file`, that hold data."""
    used = np.zeros(len(cells), bool)
    for column in cells.columns:
        used |= pc.binary_length(column).to_numpy() > 0
        if used.all():
            break
    used[: header.start] = False
    aside = np.zeros(len(cells), bool)
    aside[comment_rows(cells)] = True
    for page in block.skipped:
        aside[page.start - cells.offset : page.stop - cells.offset] = True
    if header.row >= 0 and "text" in sample.kinds[header.row]:
        again = np.flatnonzero(
            pc.equal(cells.columns[0], cells.columns[0][header.row]).to_numpy(zero_copy_only=False)
        )
        for column in cells.columns[1:6]:
            again = again[pc.equal(column.take(again), column[header.row]).to_numpy(zero_copy_only=False)]
        aside[again] = True
    aside &= used
    if aside.any():
        notes.append(f"Skipped {counted(aside.sum(), 'row')} of comments or of the header over again.")
    rows = np.flatnonzero(used & ~aside)
    end = len(rows)
    while end > 1 and len(rows) - end < SAMPLE_ROWS and _is_note(cells, sample, rows[end - 1]):
        end -= 1
    if end < len(rows):
        first = next(filter(None, cells.row(rows[end])))
        notes.append(f"Skipped {counted(len(rows) - end, 'row')} below the table, from {shown(first)}.")
        rows = rows[:end]
    _check_widths(file, cells, sample, rows, notes)
    if len(cells.columns) == 1 and len(rows) and rows[-1] - rows[0] < 1.4 * len(rows):
        # With one column, an empty line is how a missing value is written.
        return np.setdiff1d(np.arange(rows[0], rows[-1] + 1), np.flatnonzero(aside))
    return rows


def _is_note(cells: Cells, sample: Sample, index: int) -> bool:
    row = [column[index].as_py() for column in cells.sampled]
    kinds = [kind_of(cell) for cell in row]
    dates, numbers = (sample.under(kinds, usual) for usual in ("date", "number"))
    if is_footnote(row) and (len(row) > 2 or "text" in kinds[1:]):
        return True
    # As in `Printed,2024-05-06` below a long table: a label that is new, and no value.
    bare = (
        dates
        and sample.usual[0] == kinds[0] == "text"
        and filled(row) == 2 < len(row)
        and "number" not in kinds
    )
    if bare and pc.index(cells.columns[0], row[0]).as_py() == index:
        return True
    if dates:
        return "date" not in dates and "number" not in numbers
    if not numbers:
        return False
    lone = filled(row) == 1 and len(row) > 2 and "number" not in numbers
    summed = is_total(row[0]) and not any(
        is_total(other[0]) for other in sample.rows[: min(index, SAMPLE_ROWS)]
    )
    return summed or lone or ("number" not in numbers and "missing" not in numbers and "text" in numbers)


def _check_widths(file: Cells, cells: Cells, sample: Sample, rows: np.ndarray, notes: Notes) -> None:
    width = len(cells.columns)
    odd = rows[(cells.widths != width)[rows]]
    wider = odd[cells.widths[odd] > width].tolist()
    for row in wider:
        # A cell that was cut in two would have pushed the last column's number out.
        extra, last = file.beyond(cells.offset + row, width), kind_of(cells.columns[-1][row].as_py())
        if sample.usual[-1] != "number" or last == "text" or kind_of(extra[0]) != "text":
            raise InputError(
                f"Line {cells.offset + row + 1:,} of {cells.name} has {cells.widths[row]} cells where the "
                f"others have {width}. Put quotes around cells that hold {cells.separator!r}, or give "
                "--separator."
            )
    if wider:
        notes.append(
            f"Left out the remarks after the last column in {counted(len(wider), 'row')}, such as "
            f"{shown(' '.join(extra))}."
        )
    # A heading has no cells to lose.
    if len(odd := odd[(cells.widths[odd] > 1) & (cells.widths[odd] < width)]):
        notes.append(
            WarningNote(
                f"{counted(len(odd), 'row')} had too few cells, first at line "
                f"{cells.offset + odd[0] + 1:,}; the last ones were taken as empty."
            )
        )


def sections(
    file: Cells, block: Block, rows: np.ndarray, spec: DataSpec, notes: Notes
) -> tuple[np.ndarray, pa.Array] | None:
    """Where headings or empty rows part a table into sections that cover the same times and labels.

    Gives the rows of the file without the headings, and the name of each one's section.
    """
    if not block.breaks:
        return None
    labels = set(pc.unique(file.columns[0].take(np.setdiff1d(rows, list(block.breaks)))).to_pylist())
    headings = {
        index: _heading(row)
        for index, row in block.breaks.items()
        if (filled(row) == 1 or not block.periods) and not (row[0] and row[0] in labels) and _heading(row)
    }
    if not headings and not spec.duplicates and len(rows) >= 3 * len(block.breaks):
        headings = {index: "" for index, row in block.breaks.items() if not any(row)}
    # Of several headings in a row, the last one names the section.
    starts = [index for index in sorted(headings) if index + 1 not in headings and rows[0] < index < rows[-1]]
    parts = [
        range(start + 1, stop) for start, stop in pairwise([int(rows[0]) - 1, *starts, int(rows[-1]) + 1])
    ]
    if not overlap(file, block, parts):
        return None
    first = (
        [_heading(row) for row in block.titles.values() if _heading(row)][-1:]
        if any(headings.values())
        else []
    )
    given = ["".join(first), *(headings[start] for start in starts)]
    names = [
        name if name and given.count(name) == 1 else f"{name or 'table'} {number}"
        for number, name in enumerate(given, 1)
    ]
    notes.append(f"The sections {listed(names)} cover the same times, so each gives series of its own.")
    rows = np.setdiff1d(rows, list(headings))
    return rows, pa.array(names).take(np.searchsorted(starts, rows))


def _heading(row: list[str]) -> str:
    return " ".join(cell for cell in row if cell and kind_of(cell) != "missing").strip("#-=: ")
