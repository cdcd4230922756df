"""Where the tables of a file begin and end.

A block is one or more runs of rows with values, and the rows of names above them. Most rows plainly hold a
number or a date, which is seen for all of them at once; only the others are looked at one by one.
"""

from collections import Counter
from dataclasses import dataclass, field
from itertools import islice, pairwise, zip_longest

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from forecast_platform.reading.formats.cells import Cells
from forecast_platform.reading.layout.rows import (
    COMMENT,
    are_periods,
    filled,
    is_comment,
    is_footnote,
    only_years,
)
from forecast_platform.reading.layout.sample import SAMPLE_ROWS
from forecast_platform.reading.parsing.dates import is_year
from forecast_platform.reading.parsing.kinds import kind_of
from forecast_platform.reading.parsing.names import is_id_name, is_time_name
from forecast_platform.reading.table import encode

Rows = dict[int, list[str]]
"""Sampled cells, by row."""
_MANY = 1000
"""More rows of one sort than this belong to the table: so many empty ones are spacing, and part nothing."""
_VALUE = r"^\W{0,3}\d[\d.,]*(\W{0,2}| \S{1,4})$|^\w{3,9}[ -]\d{4}$|^\d{4} ?[a-zA-Z]+\d?$"


@dataclass
class Block:
    start: int
    stop: int
    """Its rows with values lie from `start` up to `stop`."""
    kinds: list[str]
    """What each sampled column mostly holds: a kind of cell, or "year"."""
    header: Rows = field(default_factory=dict)
    """The rows above it that could name its columns."""
    titles: Rows = field(default_factory=dict)
    """The other rows between the block before and its values, empty ones included."""
    breaks: Rows = field(default_factory=dict)
    """The rows among its values that have none."""
    skipped: list[range] = field(default_factory=list)
    """The titles and headers of further pages."""

    @property
    def periods(self) -> int:
        """How many run across its columns."""
        return max((filled(row) - 1 for row in self.header.values() if are_periods(row)), default=0)

    @property
    def is_timed(self) -> bool:
        named = any(is_time_name(cell) for row in self.header.values() for cell in row[:4])
        return bool(named or self.periods or "date" in self.kinds or self.kinds[0] == "year")

    @property
    def size(self) -> int:
        return max(self.stop - self.start, self.periods)


def find_blocks(cells: Cells) -> list[Block]:
    others = _rows_without_values(cells)
    edges = [-1, *sorted(others), len(cells)]
    blocks: list[Block] = []
    gap: Rows = {}
    for before, stop in pairwise(edges):
        if before >= 0:
            gap[before] = others[before]
        if stop > before + 1:
            _add_run(cells, blocks, gap, before + 1, stop)
            gap = {}
    return blocks


def _rows_without_values(cells: Cells) -> Rows:
    """Empty rows, comments, words, footnotes and rows of column names."""
    unsure = np.arange(len(cells), dtype=np.int32)
    words = ~_is_digit(_end_bytes(cells.columns[0], unsure)[0])
    for column in reversed(cells.sampled):
        first, last = _end_bytes(column, unsure)
        unsure = unsure[~(_is_digit(last) & (_is_digit(first) | (first == ord("-"))))]
    for column in cells.sampled if len(unsure) > _MANY else ():
        valued = pc.match_substring_regex(column.take(unsure), _VALUE)
        unsure = unsure[~valued.to_numpy(zero_copy_only=False)]
    empty = np.logical_and.reduce([_end_bytes(column, unsure)[0] == 0 for column in cells.sampled])
    blanks = set(unsure[empty].tolist()) if empty.sum() > _MANY else set()
    # A header of numbers passes for values. It starts unlike most rows, follows a row without values, or
    # shares cells with an earlier header.
    odd = np.flatnonzero(words) if np.count_nonzero(words) < len(cells) / 20 else comment_rows(cells)
    found = _judged(cells, {*unsure.tolist(), *odd.tolist(), *range(SAMPLE_ROWS)} - blanks)
    more = {
        index + later
        for index, row in found.items()
        if len(found) < _MANY or not any(row)
        for later in (1, 2)
    }
    headers = (row for index, row in found.items() if index < SAMPLE_ROWS and _is_names(row, []))
    for row in islice(headers, 3):
        for place in [0] if is_time_name(row[0]) else range(min(6, len(cells.columns))):
            same = pc.equal(cells.columns[place], row[place]).to_numpy(zero_copy_only=False)
            more.update(np.flatnonzero(same)[:_MANY].tolist())
    found |= _judged(cells, more - found.keys() - blanks)
    return found | {near: [""] for index in found for near in (index - 1, index + 1) if near in blanks}


def comment_rows(cells: Cells) -> np.ndarray:
    rows = np.flatnonzero(pc.starts_with(cells.columns[0], "#").to_numpy(zero_copy_only=False))
    return rows[pc.match_substring_regex(cells.columns[0].take(rows), COMMENT).to_numpy(zero_copy_only=False)]


def _end_bytes(column: pa.Array, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last byte of these cells, or 0 for an empty one."""
    _, offsets, data = column.buffers()
    bounds = np.frombuffer(offsets, np.int32)[column.offset : column.offset + len(column) + 1]
    starts, ends = (bounds[:-1], bounds[1:]) if len(rows) == len(column) else (bounds[rows], bounds[rows + 1])
    text = np.frombuffer(data or b"\0", np.uint8)
    return text.take(starts, mode="clip") * (ends > starts), text.take(ends - 1, mode="clip")


def _is_digit(codes: np.ndarray) -> np.ndarray:
    return (codes >= ord("0")) & (codes <= ord("9"))


def _judged(cells: Cells, wanted: set[int]) -> Rows:
    """Those of these rows that have no values."""
    below = {index + 1 for index in wanted if len(wanted) < 5 * _MANY or index < SAMPLE_ROWS}
    indices = sorted(index for index in wanted | below if index < len(cells))
    rows = dict(zip(indices, cells.sampled_rows(indices), strict=True))
    return {
        index: row
        for index, row in rows.items()
        if index in wanted
        and (
            not any(kind_of(cell) in ("number", "date") for cell in filter(None, row))
            or is_comment(row)
            or is_footnote(row)
            or _is_names(row, rows.get(index + 1, row))
        )
    }


def _is_names(row: list[str], below: list[str]) -> bool:
    """Whether a row with numbers or dates in it names columns, as `Country,2019,2020` and `date,1,2` do."""
    if kind_of(row[0]) not in ("text", "empty"):
        return False
    if are_periods(row):
        return not (only_years(row) and only_years(below))
    return (not below or kind_of(below[0]) in ("number", "date")) and filled(row) > 1 and is_time_name(row[0])


def _add_run(cells: Cells, blocks: list[Block], gap: Rows, start: int, stop: int) -> None:
    """Add a run of rows with values to the block that it carries on, or as a block of its own."""
    apart = not all(map(any, gap.values()))
    if (
        blocks
        and blocks[-1].stop - blocks[-1].start > 20
        and not apart
        and not _names_over(blocks[-1].kinds, gap)
    ):
        blocks[-1].stop = stop
        blocks[-1].breaks |= gap
        return
    kinds = _usual_kinds(cells, start, stop)
    header = _names_over(kinds, gap)
    run = Block(start, stop, kinds, header, {index: row for index, row in gap.items() if index not in header})
    # Subtotals and the like may have come between two runs of one table.
    for back, block in enumerate(reversed(blocks[-5:]), 1):
        if _fits(run, block, apart) and not _is_new_table(run, block):
            del blocks[len(blocks) - back + 1 :]
            block.stop = stop
            block.breaks |= gap
            return
        if block.header:
            break
    if blocks and not header and not apart and kinds[0] in ("date", "year"):
        # Metadata with numbers in it may stand between a header and its values.
        above = blocks[-1]
        if above.header and above.kinds[0] == "text" and not above.periods and above.size <= 20:
            run.header, run.titles = above.header, blocks.pop().titles | run.titles
    blocks.append(run)


def _usual_kinds(cells: Cells, start: int, stop: int) -> list[str]:
    indices = np.unique(np.linspace(start + (stop - start) // 3, stop - 1, 9).astype(int)).tolist()
    kinds: list[str] = []
    for column in zip_longest(*cells.sampled_rows(indices), fillvalue=""):
        given = [cell for cell in column if kind_of(cell) not in ("empty", "missing")]
        usual = Counter(map(kind_of, given)).most_common(1)[0][0] if given else "empty"
        kinds.append("year" if given and all(map(is_year, given)) else usual)
    return kinds


def _names_over(kinds: list[str], gap: Rows) -> Rows:
    """The rows that have a name over most columns of values."""
    valued = [place for place, kind in enumerate(kinds) if kind in ("number", "year", "date")]
    return {
        index: row
        for index, row in gap.items()
        if filled(row) >= min(2, len(valued), len(kinds)) + (valued == [0] and len(kinds) > 1)
        and not is_comment(row)
        and not (is_footnote(row) and not is_time_name(row[1]))
        and 2 * sum(kind_of(row[place]) not in ("empty", "missing") for place in valued if place < len(row))
        >= len(valued)
    }


def _fits(run: Block, block: Block, apart: bool) -> bool:
    """Whether a run has its times and its numbers in the same columns as a block."""
    pairs = list(zip_longest(block.kinds, run.kinds, fillvalue="empty"))
    dated = [set(pair) <= {"date", "year"} for pair in pairs if "date" in pair]
    if dated and (any(dated) or pairs[0] != ("date", "number")):
        return any(dated)
    numbers = [mine for theirs, mine in pairs if theirs in ("number", "year") and mine != "empty"]
    sparse = apart and len(run.kinds) - run.kinds.count("empty") <= 2 < block.periods - 1
    return bool(dated) or (
        2 * numbers.count("text") < len(numbers) and not sparse and pairs[0] != ("year", "text")
    )


def _is_new_table(run: Block, block: Block) -> bool:
    """Whether a run's header is really one, and not a remark or a row of symbols among the block's rows."""
    corners = {row[0] for row in block.header.values() if row[0]}
    for index, row in run.header.items():
        apart = any(above < index and filled(title) < 2 for above, title in run.titles.items())
        if are_periods(row):
            shared = any(
                row[1:3] == other[1:3] or row[-1] == other[-1] != "" for other in block.header.values()
            )
            new = apart or shared or (not only_years(row) if block.periods else block.size <= 20)
        elif block.periods:
            new = apart and filled(row) < block.periods and len(set(row) - {""}) == filled(row)
        else:
            new = apart or not block.header or any(map(is_time_name, row[:4]))
        if new or row in block.header.values() or (row[0] in corners and kind_of(row[0]) == "text"):
            return True
    return False


def overlap(cells: Cells, block: Block, parts: list[range]) -> bool:
    """Whether these parts of a block give different values for the same times and labels."""
    if not block.is_timed or len(parts) < 2:
        return False
    sizes = [len(part) for part in parts]
    rows = np.concatenate([np.arange(part.start, part.stop) for part in parts])
    if block.start in cells.overflow:
        frame = pd.DataFrame(cells.sampled_rows(rows.tolist())).fillna("")
    else:
        frame = pd.DataFrame(dict(enumerate(encode(column.take(rows))[0] for column in cells.sampled)))
    part = pd.Series(np.repeat(np.arange(len(parts)), sizes), name="part")
    steady = (frame.groupby(part).nunique() == 1).all() & (not block.periods and min(sizes) > 2)
    keys = [
        place
        for place, kind in zip(frame, block.kinds, strict=False)
        if kind in ("text", "date")
        or steady[place]
        or (not place and kind == "year")
        or any(
            is_time_name(name) or is_id_name(name)
            for row in block.header.values()
            for name in row[place:][:1]
        )
    ]

    def shared(columns: pd.DataFrame) -> int:
        return int(columns.duplicated().sum() - columns.join(part).duplicated().sum())

    allowed = 0 if block.periods else max(1, 0.3 * np.quantile(sizes, 0.5, method="lower"))
    return bool(keys) and shared(frame[keys]) - shared(frame) > allowed
