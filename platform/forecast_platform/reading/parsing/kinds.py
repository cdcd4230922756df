"""What kind of value a cell or a column holds."""

import re
from functools import lru_cache
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecast_platform.reading.parsing import dates
from forecast_platform.reading.parsing.numbers import MISSING, looks_like_number
from forecast_platform.reading.parsing.units import looks_like_quantity
from forecast_platform.reading.table import Table, as_text, is_text

Kind = Literal["empty", "missing", "number", "date", "text"]


@lru_cache(maxsize=1 << 14)
def kind_of(cell: str) -> Kind:
    """A bound such as <5 may be a value or a label, so like a missing value it counts as neither."""
    if not cell:
        return "empty"
    if cell.lower() in MISSING or (cell[0] in "<>≤≥" and looks_like_number(cell.lstrip("<>≤≥= "))):
        return "missing"
    if looks_like_number(cell):
        return "number"
    if not re.search(r"\d", cell):
        return "text"
    if dates.looks_like_date(cell):
        return "date"
    # `30 days` and `5A` are names more often than values.
    return (
        "number"
        if looks_like_quantity(cell) and not re.fullmatch(r"\d+ ?(days?|weeks?|[a-zA-Z])", cell)
        else "text"
    )


def sample_of(cells: pa.Array, size: int = 40) -> list[str]:
    rows = np.unique(np.linspace(0, len(cells) - 1, size).astype(int))
    return [cell for cell in as_text(cells.take(rows)).to_pylist() if cell.lower() not in MISSING]


def date_columns(table: Table) -> list[str]:
    """Those that plainly hold dates, by their type or their text."""
    found = []
    for place, (name, cells) in enumerate(table.columns.items()):
        if pa.types.is_timestamp(cells.type):
            found.append(name)
        elif is_text(cells) and (place < 3 or not looks_like_number(cells[len(cells) // 2].as_py())):
            sample = sample_of(cells)
            dated = sum(kind_of(cell) == "date" for cell in sample)
            # Years and a spreadsheet's date numbers count where they stand among dates.
            coded = sum(bool(re.fullmatch(f"{dates.YEAR}|{dates.SERIAL}", cell)) for cell in sample)
            if (
                dated > 0.1 * len(sample)
                and dated + coded > 0.6 * len(sample)
                and not looks_like_clock(cells)
            ):
                found.append(name)
    return found


def looks_like_clock(cells: pa.Array) -> bool:
    sample = [cell for cell in with_colons(as_text(cells[:20])).to_pylist() if cell]
    found = [re.match(dates.CLOCK, dates.rewritten(cell)) for cell in sample if len(cell) < 40]
    return sum(bool(each and not (each["date"] + each["rest"]).strip()) for each in found) > len(sample) / 2


def with_colons(texts: pa.Array) -> pa.Array:
    """18.00.00 is a time only where all the seconds are 0, and 07-08 where each range is an hour."""
    if mostly(texts, r"^\d\d?\.\d\d\.00$", 1):
        return pc.replace_substring(texts, ".", ":")
    hours = r"^([012]\d)[ABab]?\D?[-–]\D?([012]\d)[ABab]?$"
    if mostly(texts, hours, 1):
        pairs = (re.match(hours, text) for text in texts.to_pylist())
        if (
            all((int(pair[2]) - int(pair[1])) % 24 < 3 for pair in pairs if pair)
            and len(pc.unique(texts)) > 12
        ):
            return pc.replace_substring_regex(texts, hours, r"\1:00")
    return texts


def mostly(texts: pa.Array, pattern: str, share: float) -> bool:
    numeric = texts.filter(pc.match_substring_regex(texts, r"^\d"))
    return bool(
        (pc.sum(pc.match_substring_regex(numeric, pattern)).as_py() or 0) >= max(1, share * len(numeric))
    )
