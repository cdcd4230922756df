"""How to read a table: which column plays which role, and how its cells are spelt."""

from collections.abc import Mapping
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict

TOTAL = "total"
"""The grouping of all the series, which `group` may name in place of columns."""


class DataSpec(BaseModel):
    """What is left unset is worked out from the file. Each field is the flag of the same name."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    time_col: tuple[str, ...] = ()
    id_col: tuple[str, ...] = ()
    target: tuple[str, ...] = ()
    known: tuple[str, ...] = ()
    past: tuple[str, ...] = ()
    static: tuple[str, ...] = ()
    static_file: str | None = None
    group: tuple[str, ...] = ()
    """Each entry lists, with commas, the id or static columns of one grouping."""
    ignore: tuple[str, ...] = ()
    """Columns to leave out."""
    weight: str | None = None
    """The column that says how much each row's error counts."""
    exclude: str | None = None
    """The column that marks the rows to take as missing."""

    freq: str | None = None
    timezone: str | None = None
    missing_value: tuple[str, ...] = ()
    keep_codes: bool = False
    """Whether a number such as -9999 stays a value, however much it looks like a code for missing."""
    duplicates: Literal["mean", "sum", "first", "last", "error"] | None = None
    absent_rows: Literal["zero", "missing"] | None = None
    """What a step with no row means."""
    total: bool = False
    """Whether the rows are transactions, to be summed over each period."""

    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    """A workbook's sheet, or a file in a zip archive."""
    header_row: int | None = None
    """The line that holds the column names, from 1; 0 says that there is none."""

    units: tuple[tuple[str, str], ...] = ()
    """No flag: pairs of a column and the unit that it was read in, to which newer rows are converted."""
    codes: tuple[tuple[str, float], ...] = ()
    """No flag: pairs of a column and a number that was found to mean missing in it."""

    @property
    def marks(self) -> tuple[str, ...]:
        """The columns that say how much each row counts."""
        return tuple(filter(None, (self.weight, self.exclude)))

    def for_another_file(self, flags: Mapping[str, object] = {}) -> Self:
        """Without what describes only this file's format. The other's is worked out, or in `flags`."""
        keys = ("separator", "encoding", "sheet", "header_row")
        return self.model_copy(update={key: flags.get(key) for key in keys})
