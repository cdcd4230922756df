"""A sheet or a text file as a rectangle of cells, before its table is found."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecast_platform.reading import limits

_SAMPLED = 40


@dataclass(frozen=True)
class Cells:
    name: str
    columns: list[pa.Array]
    """Text without padding."""
    widths: np.ndarray
    """How many cells each row has in the file."""
    separator: str | None = None
    overflow: dict[int, list[str]] = field(default_factory=dict)
    """By row, the cells to the right of the rectangle."""
    offset: int = 0
    """How many of the file's rows come before row 0."""

    def __len__(self) -> int:
        return len(self.widths)

    @property
    def sampled(self) -> list[pa.Array]:
        """Enough columns to judge a row by."""
        return self.columns if len(self.columns) <= _SAMPLED else self.columns[:30] + self.columns[-10:]

    def row(self, index: int) -> list[str]:
        return [column[index].as_py() for column in self.columns]

    def beyond(self, index: int, width: int) -> list[str]:
        """A row's filled cells past the first `width`."""
        return [cell for cell in (*self.row(index), *self.overflow.get(index, ()))[width:] if cell]

    def sampled_rows(self, indices: Sequence[int]) -> list[list[str]]:
        wanted = pa.array(indices, pa.int64())
        rows = zip(*(column.take(wanted).to_pylist() for column in self.sampled), strict=True)
        return [[*row, *self.overflow.get(i, ())][:_SAMPLED] for i, row in zip(indices, rows, strict=True)]

    def window(self, start: int, stop: int, width: int) -> Self:
        """These rows, in a rectangle of this width. Only rows that lose something count as wider."""
        height, have = stop - start, len(self.columns)
        limits.check_shape(height, width, self.name)
        columns = self.columns if height == len(self) else [column[start:stop] for column in self.columns]
        overflow = {row - start: more for row, more in self.overflow.items() if start <= row < stop}
        widths = self.widths[start:stop]
        if overflow or width < have:
            wider = np.zeros(height, bool)
            wider[[row for row, more in overflow.items() if any(more[max(width - have, 0) :])]] = True
            for column in columns[width:]:
                wider |= pc.binary_length(column).to_numpy() > 0
            widths = np.where(wider, widths, np.minimum(widths, width))
        added = [
            pa.array(
                ["".join(overflow.get(row, [])[place : place + 1]) for row in range(height)], pa.string()
            )
            for place in range(width - have)
        ]
        return replace(
            self, columns=columns[:width] + added, widths=widths, overflow={}, offset=self.offset + start
        )
