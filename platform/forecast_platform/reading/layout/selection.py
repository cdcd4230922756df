"""Which of a file's blocks is the table to read."""

import re
from collections.abc import Iterable
from itertools import pairwise

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading.formats.cells import Cells
from forecast_platform.reading.layout.blocks import Block, overlap
from forecast_platform.reading.layout.rows import filled
from forecast_platform.reading.notes import Notes, counted, listed
from forecast_platform.reading.parsing.dates import month_named
from forecast_platform.reading.table import fold

_FEW = 5
"""A block of no more rows than this may be metadata or a summary."""
_PAGING = re.compile(
    r"(page|seite) ?\d+( ?(of|von|/) ?\d+)?|\bcont(inued|d)?\b|\bq[1-4]\b|\d+[-./:][-./:\d]+|\d{4,}"
)


def join_pages(cells: Cells, blocks: list[Block], spec: DataSpec) -> list[Block]:
    """Blocks with one header are one table, unless their titles differ or their values disagree.

    Under the same titles, a rule for duplicates says what to do where they disagree.
    """
    joined: list[Block] = []
    for block in blocks:
        first = next((each for each in reversed(joined[-3:]) if each.header), None)
        if first and block.header and _names_of(block) == _names_of(first):
            between = joined[joined.index(first) + 1 :]
            minor = all(each.size <= _FEW and each.kinds[0] == "text" for each in between)
            labelled = "text" in first.kinds and first.is_timed and minor
            same = not between and _subjects(block) <= _subjects(first)
            last = range(first.skipped[-1].stop if first.skipped else first.start, first.stop)
            if (same and (spec.duplicates or spec.total)) or (
                (same or labelled) and not overlap(cells, first, [last, range(block.start, block.stop)])
            ):
                del joined[len(joined) - len(between) :]
                first.skipped.append(range(first.stop, max(block.header) + 1))
                first.stop, first.breaks = block.stop, first.breaks | block.breaks
                continue
        joined.append(block)
    return joined


def _top(block: Block) -> int:
    """The row that best stands for a block: its fullest row of names, or else its first."""
    return max(block.header, key=lambda index: (filled(block.header[index]), index), default=block.start)


def _names_of(block: Block) -> list[str]:
    return list(filter(None, block.header.get(_top(block), [])))


def _subjects(block: Block) -> set[str]:
    """The words of a block's titles, but for dates and page numbers."""
    rows = (block.titles | block.header).values()
    text = _PAGING.sub(" ", fold(" ".join(cell for row in rows for cell in row)))
    return {word for word in re.findall(r"\w+", text) if not month_named(word)}


def tables_among(blocks: list[Block]) -> list[Block]:
    """The blocks that could be the data, as against metadata, summaries and footnotes."""
    largest = max(blocks, key=lambda block: block.size)
    timed = [block for block in blocks if block.is_timed]
    if not timed or _FEW >= max(block.size for block in timed) < largest.size / 5:
        timed = blocks
    main = max(timed, key=lambda block: (block.size, block.start))

    def is_table(block: Block) -> bool:
        if block.header and _names_of(block) == _names_of(main):
            return True
        if block.kinds[0] == "text" and not block.periods and "date" not in block.kinds and main.is_timed:
            return False
        alike = block.kinds[0] == main.kinds[0] != "text" or block.periods > 0
        valued = "number" in block.kinds[1:] or "year" in block.kinds[1:]
        return (
            (alike or valued)
            if block.size > _FEW
            else alike and valued and bool(block.header) and block.size > 1
        )

    return [block for block in timed if block is main or is_table(block)]


def select(cells: Cells, blocks: list[Block], tables: list[Block], spec: DataSpec, notes: Notes) -> Block:
    if spec.header_row:
        chosen = _under_first_row(blocks)
    else:
        named = [block for block in tables if any(holds(row, spec.target) for row in block.header.values())]
        if len(tables) > 1 and len(named) != 1:
            raise InputError(
                f"{cells.name} holds {len(tables):,} tables, one below another: {_described(tables)}. "
                + (
                    "Choose one by giving the line of its column names with --header-row."
                    if all(block.header for block in tables)
                    else "Choose one that has column names with --header-row, or save each in its own file."
                )
            )
        chosen = (named or tables)[0]
    others = [
        block
        for block in blocks
        if block is not chosen and (block in tables or (block.header and block.start > chosen.start))
    ]
    if others:
        notes.append(
            f"Left out {counted(len(others), 'other table')}: {_described(others)}; --header-row chooses one."
        )
    return chosen


def _under_first_row(blocks: list[Block]) -> Block:
    """The first block, unless that is metadata about the columns of the next."""
    for block, following in pairwise(blocks):
        apart = following.header and not all(map(any, following.titles.values()))
        if block.kinds[0] != "text" or block.periods or block.size > 20 or apart:
            return block
    return blocks[-1]


def holds(names: Iterable[str], entries: tuple[str, ...]) -> bool:
    """Whether these column names include all that a flag gives, if it gives any."""
    folded = set(map(fold, names)) if entries else set()
    return bool(entries) and all(
        fold(entry) in folded or all(fold(piece) in folded for piece in entry.split(",")) for entry in entries
    )


def _described(blocks: list[Block]) -> str:
    texts = [
        f"line {_top(block) + 1} ({listed(_names_of(block), 3) or 'no column names'})" for block in blocks[:8]
    ]
    return ", ".join(texts) + (f" and {len(blocks) - 8:,} more" if len(blocks) > 8 else "")
