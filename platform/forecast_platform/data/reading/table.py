"""A table as it was found: named columns whose cells are not yet interpreted."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from forecast_platform.data.panel import Ints
from forecast_platform.data.reading import limits
from forecast_platform.data.reading.wording import Notes, listed
from forecast_platform.errors import InputError, suggest

PADDING = " \t\r\n\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\ufeff"


_HARD_SPACE = "[\xa0\u2007\u202f]"


@dataclass(frozen=True)
class Table:
    name: str
    columns: dict[str, pa.Array]
    """Text comes without padding."""
    lines: Ints
    """For messages: each row's place in its file, from 1."""
    separator: str | None = None
    """Of a text file."""
    categorical: frozenset[str] = frozenset()
    """Columns whose own type says that they hold labels."""

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Ints) -> Self:
        indices = pa.array(rows)
        columns = {name: cells.take(indices) for name, cells in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def where(self, row: int) -> str:
        return f"{'line' if self.separator else 'row'} {self.lines[row]:,} of {self.name}"

    @cached_property
    def _folded(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name in self.columns:
            names.setdefault(fold(name), []).append(name)
        return names

    def match(self, name: str) -> str | None:
        """The column of this name, whatever its case or padding."""
        if name in self.columns:
            return name
        matches = self._folded.get(fold(name), [])
        if len(matches) > 1:
            raise InputError(f"{name!r} could be any of the columns {listed(matches)}. Spell it exactly.")
        return matches[0] if matches else None

    def split(self, entries: Iterable[str]) -> list[str]:
        """The names in a flag's entries. A comma parts names, unless it is within a column's own."""
        names = []
        for entry in entries:
            pieces = [entry] if self.match(entry) else entry.split(",")
            while pieces:
                ends = range(min(len(pieces), 8), 1, -1)
                end = next((end for end in ends if self.match(",".join(pieces[:end]))), 1)
                names.append(",".join(pieces[:end]).strip())
                del pieces[:end]
        return list(dict.fromkeys(self.match(name) or name for name in names if name))

    def find(self, entries: Iterable[str], flag: str) -> tuple[str, ...]:
        names = self.split(entries)
        if absent := [name for name in names if name not in self.columns]:
            raise InputError(
                f"{self.name} has no column {listed(absent)} ({flag}). {suggest(absent[0], self.columns)}"
            )
        return tuple(names)


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).strip(PADDING).casefold().split())


def words(name: str) -> list[str]:
    """`storeID (old)` is store, id, old."""
    return re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type))


def as_text(cells: pa.Array) -> pa.Array:
    """Any column as text, with "" where it is empty."""
    if pa.types.is_floating(cells.type):
        cells = pc.if_else(pc.is_nan(cells), None, cells)
        try:
            cells = cells.cast(pa.int64())
        except pa.ArrowInvalid:
            cells = cells.cast(pa.string())
    return cells.cast(pa.string()).fill_null("")


def encode(cells: pa.Array) -> tuple[Ints, pa.Array]:
    """Each cell's index into the column's distinct cells, and those as text."""
    encoded = cells.dictionary_encode(null_encoding="encode")
    return encoded.indices.to_numpy().astype(np.int64), as_text(encoded.dictionary)


def labels(cells: pa.Array) -> tuple[Ints, list[str]]:
    """Each cell's index into the column's sorted labels, and those labels."""
    codes, distinct = encode(cells)
    distinct = pc.replace_substring_regex(distinct, _HARD_SPACE, " ")
    texts = [unicodedata.normalize("NFC", text) for text in distinct.to_pylist()]
    ordered = sorted(set(texts), key=_natural)
    rank = {text: index for index, text in enumerate(ordered)}
    return np.array([rank[text] for text in texts], np.int64)[codes], ordered


def _natural(text: str) -> tuple[str, str]:
    """Sorts H2 before H10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), text), text


def unique_names(names: Sequence[str], notes: Notes) -> list[str]:
    """Column names tidied: one for each column that has none, and a number on each repeat."""
    seen: dict[str, int] = {}
    for index, raw in enumerate(names):
        name = re.sub(rf"\s*[\r\n]\s*|{_HARD_SPACE}", " ", unicodedata.normalize("NFC", raw).strip(PADDING))
        name = first = name or f"column_{index + 1}"
        while name in seen:
            seen[first] += 1
            name = f"{first} ({seen[first]})"
        if name != first and seen[first] == 2:
            notes.append(f"Warning: several columns are named {first!r}; the second is read as {name!r}.")
        seen[name] = 1
    return list(seen)


def from_frame(frame: pd.DataFrame, name: str, notes: Notes) -> Table:
    """A DataFrame's columns, after any levels of its index that mean something."""
    limits.check_shape(len(frame), frame.shape[1], name)
    found: list[tuple[object, pd.Series]] = []
    for level in range(frame.index.nlevels):
        index = frame.index.get_level_values(level)
        if index.name is not None and index.name in frame.columns:
            continue
        if index.name is not None or frame.index.nlevels > 1 or _meaningful(index):
            unnamed = "index" if frame.index.nlevels == 1 else f"level_{level}"
            found.append((unnamed if index.name is None else index.name, pd.Series(index)))
    found += frame.items()
    if not len(frame) or not found:
        raise InputError(f"{name} is empty. Give a table with at least one row of values.")
    names = unique_names([_label(label) for label, _ in found], notes)
    series = dict(zip(names, (column for _, column in found), strict=True))
    return Table(
        name,
        {key: _cells(column) for key, column in series.items()},
        np.arange(1, len(frame) + 1),
        categorical=frozenset(key for key in series if isinstance(series[key].dtype, pd.CategoricalDtype)),
    )


def _meaningful(index: pd.Index) -> bool:
    """Whether an unnamed index is more than the row numbers left by sorting and filtering."""
    if index.dtype.kind not in "iu":
        return True
    years = len(index) > 0 and index.min() >= 1700 and index.max() <= 2100
    return bool(years and not isinstance(index, pd.RangeIndex) and (np.diff(index) == 1).all())


def _label(label: object) -> str:
    if isinstance(label, tuple):
        return "/".join(filter(None, map(_label, label)))
    return str(label).removesuffix(" 00:00:00") if isinstance(label, datetime.date) else str(label)


def _cells(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return _cells(pd.Series(column.cat.categories)).take(pa.array(codes, mask=codes < 0))
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "m":
        column = (
            (pd.Timestamp(0) + column).dt.time
            if column.max() < pd.Timedelta(days=1)
            else column.dt.total_seconds()
        )
    if column.dtype.kind in "fiub" or (
        column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype)
    ):
        cells = pa.array(column, from_pandas=True)
    elif isinstance(column.dtype, pd.StringDtype):
        cells = pa.array(column, pa.string())
    else:
        cells = pa.array(
            column.astype(object).map(_written, na_action="ignore"), pa.string(), from_pandas=True
        )
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    if pa.types.is_large_string(cells.type):
        cells = cells.cast(pa.string())
    return pc.utf8_trim(cells.fill_null(""), PADDING) if is_text(cells) else cells


def _written(cell: object) -> str:
    if isinstance(cell, pd.Period):
        return str(cell.start_time)
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
