"""The first rows of a file, from which its layout is judged."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from forecast_platform.data.reading.formats.cells import Cells
from forecast_platform.data.reading.parsing.kinds import Kind, kind_of

SAMPLE_ROWS = 400


@dataclass(frozen=True)
class Sample:
    """The first rows, in a sample of the columns, and what those columns mostly hold."""

    rows: list[list[str]]
    kinds: list[list[Kind]]
    usual: list[Kind]

    @classmethod
    def of(cls, cells: Cells) -> "Sample":
        columns = (column[:SAMPLE_ROWS].to_pylist() for column in cells.sample)
        rows = [list(row) for row in zip(*columns, strict=True)]
        kinds = [[kind_of(cell) for cell in row] for row in rows]
        valued = [row for row in kinds if "number" in row or "date" in row] or kinds
        usual: list[Kind] = []
        for column in zip(*valued[len(valued) // 3 :], strict=True):
            counts = Counter(kind for kind in reversed(column) if kind not in ("empty", "missing"))
            usual.append(counts.most_common(1)[0][0] if counts else "empty")
        return cls(rows, kinds, usual)

    def under(self, kinds: list[Kind], usual: Kind) -> list[Kind]:
        return [kind for kind, expected in zip(kinds, self.usual, strict=True) if expected == usual]

    def filled(self, index: int) -> int:
        return sum(map(bool, self.rows[index]))

    def is_data(self, index: int) -> bool:
        dates, numbers = (self.under(self.kinds[index], usual) for usual in ("date", "number"))
        strangers = numbers.count("text") + numbers.count("date")
        if dates:
            return "date" in dates and (strangers < max(2, len(numbers)) or dates[0] == "date")
        if are_years(self.rows[index]) and not any(map(are_years, self.rows[index + 1 : index + 3])):
            return False
        return not strangers and ("number" in numbers or "missing" in numbers)

    def is_full(self, index: int) -> bool:
        """Whether a row has enough cells to be a header rather than a title."""
        used = [cell for cell, usual in zip(self.rows[index], self.usual, strict=True) if usual != "empty"]
        unnamed_index = len(used) == 2 and bool(used[1])
        return unnamed_index or sum(map(bool, used)) > len(used) / 2


def are_years(row: list[str]) -> bool:
    numbers = [cell for cell in row if kind_of(cell) == "number"]
    if len(numbers) < 2 or not all(
        re.fullmatch(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])?(\d\d)?", n) for n in numbers
    ):
        return False
    steps = np.diff([int(number) for number in numbers])
    labelled = len(numbers) < sum(map(bool, row)) or not row[0]
    return bool(
        labelled and ((steps > 0).all() or (steps < 0).all()) and np.median(abs(steps)) in (1, 5, 7, 10)
    )
