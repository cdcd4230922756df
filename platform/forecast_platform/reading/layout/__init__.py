"""Stage 2: from cells to a `Table`, found among titles, notes and other tables."""

from collections import Counter

import numpy as np
import pyarrow.compute as pc

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading.formats import Source, load
from forecast_platform.reading.formats.cells import Cells
from forecast_platform.reading.layout.blocks import Block, find_blocks
from forecast_platform.reading.layout.body import body_rows, sections
from forecast_platform.reading.layout.header import find_header, mend_short_header
from forecast_platform.reading.layout.sample import SAMPLE_ROWS, Sample
from forecast_platform.reading.layout.selection import join_pages, select, tables_among
from forecast_platform.reading.notes import Notes
from forecast_platform.reading.table import SECTION, Table, names_a_column, unique_names


def load_table(source: Source, spec: DataSpec, notes: Notes, *, newer: bool = False) -> Table:
    """A `newer` file than the one that the flags were given for takes only those that fit it."""
    found = load(source, spec, notes, newer=newer)
    if isinstance(found, Table):
        return found
    row = spec.header_row
    if newer and row and not (row < len(found) and names_a_column(found.row(row - 1), spec)):
        spec = spec.model_copy(update={"header_row": None})
    return _find_table(found, spec, notes)


def _find_table(file: Cells, spec: DataSpec, notes: Notes) -> Table:
    if spec.header_row is not None and not 0 <= spec.header_row < len(file):
        raise InputError(
            f"--header-row {spec.header_row} leaves no rows of {file.name}, which has {len(file):,}."
        )
    block, top, end = _locate(file, spec, notes)
    cells = file.window(top, end, _width(file, block, spec))
    sample = Sample.of(cells, max(block.start - top, 0), block.stop - top)
    header = find_header(cells, sample, max(block.start - top, 0), spec, notes)
    rows = body_rows(file, cells, sample, block, header, notes)
    if not len(rows):
        raise InputError(f"{cells.name} has no rows of values. Give a table with at least one.")
    section = None
    if found := sections(file, block, rows + top, spec, notes):
        rows, section = found[0] - top, found[1]
    whole = rows[-1] - rows[0] + 1 == len(rows)
    columns = [column[rows[0] : rows[-1] + 1] if whole else column.take(rows) for column in cells.columns]
    names = header.names
    if header.row >= 0 and cells.widths[header.row] < len(names) and any(columns[-1][:50].to_pylist()):
        names = mend_short_header(cells, header, columns[0][:50].to_pylist(), sample)
    kept = {
        name: column
        for name, given, column in zip(unique_names(names, notes), names, columns, strict=True)
        if given or pc.max(pc.binary_length(column)).as_py()
    }
    titles = tuple(" ".join(filter(None, row)) for row in block.titles.values())
    kept = kept if section is None else {SECTION: section} | kept
    return Table(cells.name, kept, rows + (top + 1), cells.separator, titles=titles)


def _locate(file: Cells, spec: DataSpec, notes: Notes) -> tuple[Block, int, int]:
    """The block to read, and the rows around it that may hold its header and its last rows."""
    first = (spec.header_row or 1) - 1
    blocks = join_pages(
        file, [block for block in find_blocks(file) if block.stop > (spec.header_row or 0)], spec
    )
    if not blocks:
        return Block(first, len(file), []), first, len(file)
    tables = tables_among(blocks)
    block = select(file, blocks, tables, spec, notes)
    above = [table.stop for table in tables if table.start < block.start]
    top = first if spec.header_row else max([0, min(block.header, default=block.start) - SAMPLE_ROWS, *above])
    following = next((each for each in blocks if each.start > block.start), None)
    if following is None:
        return block, top, len(file)
    if not following.header:
        notes.append(f"Skipped the rows below the table, from line {following.start + 1:,}.")
    blanks = [index for index, row in following.titles.items() if not any(row)]
    return block, top, max(block.stop, min([following.start, *following.header, *blanks]))


def _width(file: Cells, block: Block, spec: DataSpec) -> int:
    """That of most rows, or of the header above them where rows leave their last cells off."""
    rows = np.arange(block.start, min(block.stop, block.start + SAMPLE_ROWS))
    counts = Counter(
        width
        for row, width in zip(rows, file.widths[rows].tolist(), strict=True)
        if width > 1 and row not in block.breaks
    )
    usual = max(counts, key=lambda width: (counts[width], width), default=1)
    named = file.widths[
        [spec.header_row - 1] if spec.header_row else list(block.header) or [block.start]
    ].tolist()
    return usual if usual in named else max(usual, *named)
