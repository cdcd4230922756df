"""The rows around the top of a table, from which its header is judged."""

from collections import Counter
from dataclasses import dataclass

from forecast_platform.reading.formats.cells import Cells
from forecast_platform.reading.layout.rows import are_years, filled
from forecast_platform.reading.parsing.dates import is_year
from forecast_platform.reading.parsing.kinds import Kind, kind_of

SAMPLE_ROWS = 400


@dataclass(frozen=True)
class Sample:
    """The first rows, in a sample of the columns, and what those columns mostly hold."""

    rows: list[list[str]]
    kinds: list[list[Kind]]
    usual: list[Kind]
    by_time: bool
    """Whether the first column holds times, so that a row which starts with a word is not data."""

    @classmethod
    def of(cls, cells: Cells, start: int, stop: int) -> "Sample":
        """The rows from `start` to `stop` are those with values."""
        rows = cells.sampled_rows(range(min(len(cells), start + SAMPLE_ROWS)))
        kinds = [[kind_of(cell) for cell in row] for row in rows]
        years = sum(is_year(row[0]) for row in rows[start:stop])
        if years and any(row[0] == "date" for row in kinds[start:stop]):
            for row, its_kinds in zip(rows, kinds, strict=True):
                its_kinds[0] = "date" if is_year(row[0]) else its_kinds[0]
        valued = [row for row in kinds[start:stop] if "number" in row or "date" in row] or kinds
        usual: list[Kind] = []
        for column in zip(*valued[len(valued) // 3 :], strict=True):
            counts = Counter(kind for kind in reversed(column) if kind not in ("empty", "missing"))
            usual.append(counts.most_common(1)[0][0] if counts else "empty")
        return cls(rows, kinds, usual, usual[0] == "date" or (years > len(valued) / 2 and len(usual) > 1))

    def under(self, kinds: list[Kind], usual: Kind) -> list[Kind]:
        return [kind for kind, expected in zip(kinds, self.usual, strict=True) if expected == usual]

    def filled(self, index: int) -> int:
        return filled(self.rows[index])

    def is_data(self, index: int) -> bool:
        dates, numbers = (self.under(self.kinds[index], usual) for usual in ("date", "number"))
        strangers = numbers.count("text") + numbers.count("date")
        if dates:
            return "date" in dates and (strangers < max(2, len(numbers)) or dates[0] == "date")
        if are_years(self.rows[index]) and not any(map(are_years, self.rows[index + 1 : index + 2])):
            return False
        return not strangers and ("number" in numbers or "missing" in numbers)

    def is_full(self, index: int) -> bool:
        """Whether a row has enough cells to be a header rather than a title."""
        used = [cell for cell, usual in zip(self.rows[index], self.usual, strict=True) if usual != "empty"]
        unnamed_index = len(used) == 2 and bool(used[1])
        return unnamed_index or sum(map(bool, used)) > len(used) / 2
