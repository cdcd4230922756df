"""What kind of value a cell or a column holds."""

import re
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecast_platform.data.reading.parsing import dates
from forecast_platform.data.reading.parsing.numbers import MISSING, looks_like_number
from forecast_platform.data.reading.table import Table, as_text, is_text

Kind = Literal["empty", "missing", "number", "date", "text"]


def kind_of(cell: str) -> Kind:
    if not cell:
        return "empty"
    if cell.lower() in MISSING:
        return "missing"
    if looks_like_number(cell):
        return "number"
    return "date" if re.search(r"\d", cell) and dates.looks_like_date(cell) else "text"


def sample_of(cells: pa.Array, size: int = 40) -> list[str]:
    rows = np.unique(np.linspace(0, len(cells) - 1, size).astype(int))
    return [cell for cell in as_text(cells.take(rows)).to_pylist() if cell.lower() not in MISSING]


def date_columns(table: Table) -> list[str]:
    """Those that plainly hold dates, by their type or their text."""
    found = []
    for name, cells in table.columns.items():
        if pa.types.is_timestamp(cells.type):
            found.append(name)
        elif is_text(cells) and not looks_like_number(cells[len(cells) // 2].as_py()):
            sample = sample_of(cells)
            dated = sum(not looks_like_number(cell) and dates.looks_like_date(cell) for cell in sample)
            if dated > 0.6 * len(sample) and not looks_like_clock(cells):
                found.append(name)
    return found


def looks_like_clock(cells: pa.Array) -> bool:
    sample = [cell for cell in with_colons(as_text(cells[:20])).to_pylist() if cell]
    found = [re.match(dates.CLOCK, dates.rewritten(cell)) for cell in sample if len(cell) < 40]
    return sum(bool(each and not (each["date"] + each["rest"]).strip()) for each in found) > len(sample) / 2


def with_colons(texts: pa.Array) -> pa.Array:
    """18.00.00 is a time only where all the column's seconds are 0; else it may be a date."""
    if not mostly(texts, r"^\d\d?\.\d\d\.00$", 1):
        return texts
    return pc.replace_substring(texts, ".", ":")


def mostly(texts: pa.Array, pattern: str, share: float) -> bool:
    numeric = texts.filter(pc.match_substring_regex(texts, r"^\d"))
    return bool(
        (pc.sum(pc.match_substring_regex(numeric, pattern)).as_py() or 0) >= max(1, share * len(numeric))
    )
