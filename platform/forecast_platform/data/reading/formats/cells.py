"""A sheet or a text file as a rectangle of cells, before its header is known."""

from dataclasses import dataclass, field

import pyarrow as pa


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
