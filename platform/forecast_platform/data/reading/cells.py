"""A sheet or a text file as a rectangle of cells, before its header is known."""

import re
from dataclasses import dataclass, field
from typing import Literal

import pyarrow as pa

from forecast_platform.data.reading.dates import looks_like_date
from forecast_platform.data.reading.numbers import MISSING, looks_like_number

Kind = Literal["empty", "missing", "number", "date", "text"]


@dataclass(frozen=True)
class Cells:
    name: str
    columns: list[pa.Array]
    """Text without padding. Row 0 is the file's first."""
    separator: str | None = None
    widths: dict[int, int] = field(default_factory=dict)
    """How many cells the rows had that were too short for the rectangle, or too long."""

    @property
    def sample(self) -> list[pa.Array]:
        """Enough columns to judge a row by."""
        return self.columns if len(self.columns) <= 40 else self.columns[:30] + self.columns[-10:]

    def row(self, index: int) -> list[str]:
        return [column[index].as_py() for column in self.columns]


def kind_of(cell: str) -> Kind:
    if not cell:
        return "empty"
    if cell.lower() in MISSING:
        return "missing"
    if looks_like_number(cell):
        return "number"
    return "date" if re.search(r"\d", cell) and looks_like_date(cell) else "text"
