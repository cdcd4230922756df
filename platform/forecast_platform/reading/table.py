"""A table as it was found: named columns whose cells are not yet interpreted."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecast_platform.data.panel import Ints
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError, suggest
from forecast_platform.notes import WarningNote
from forecast_platform.reading.notes import Notes, listed

PADDING = " \t\r\n\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\ufeff"
SECTION = "(section)"
"""The column that holds the headings of a table whose sections cover the same times."""
COUNT = "(count)"
"""The column of ones that --total sums where it counts the rows."""
_HARD_SPACE = "[\xa0\u2007\u202f]"


@dataclass(frozen=True)
class Extent:
    """What one shard's rows cannot tell of the whole table, as far as it is known yet."""

    span: tuple[int, int] | None = None
    """The calendar positions of its first row and of its last value."""
    common_end: int | None = None


@dataclass(frozen=True)
class Table:
    name: str
    columns: dict[str, pa.Array]
    """Text comes without padding. Ids may be dictionaries. A column that was not read is all nulls."""
    lines: Ints
    """For messages: each row's place in its file, from 1."""
    separator: str | None = None
    """Of a text file."""
    categorical: frozenset[str] = frozenset()
    """Columns whose own type says that they hold labels."""
    titles: tuple[str, ...] = ()
    """The lines of text above it."""
    freq: str | None = None
    """The frequency, where the format declares one."""
    shard_of: Extent | None = None
    """Set where these are the rows of only some of a table's series."""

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

    def find_present(self, entries: Iterable[str]) -> tuple[str, ...]:
        return tuple(name for name in self.split(entries) if name in self.columns)

    def find(self, entries: Iterable[str], flag: str) -> tuple[str, ...]:
        names = self.split(entries)
        if absent := [name for name in names if name not in self.columns]:
            raise InputError(
                f"{self.name} has no column {listed(absent)} ({flag}). {suggest(absent[0], self.columns)}"
            )
        return tuple(names)


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).strip(PADDING).casefold().split())


def names_a_column(cells: Iterable[str], spec: DataSpec) -> bool:
    """Whether a row has the name of a model's time or target in it."""
    return not {fold(name) for name in spec.time_col + spec.target}.isdisjoint(map(fold, cells))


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
    codes, distinct = _encode(cells)
    return codes.astype(np.int64), distinct


def _encode(cells: pa.Array) -> tuple[np.ndarray, pa.Array]:
    if pa.types.is_dictionary(cells.type):
        used = cells.indices.dictionary_encode()
        return used.indices.to_numpy(), as_text(cells.dictionary.take(used.dictionary))
    encoded = cells.dictionary_encode(null_encoding="encode")
    return encoded.indices.to_numpy(), as_text(encoded.dictionary)


def labels(cells: pa.Array) -> tuple[Ints, list[str]]:
    """Each cell's index into the column's sorted labels, and those labels."""
    codes, distinct = _encode(cells)
    texts = tidied(distinct).to_pylist()
    ordered = sorted(set(texts), key=_natural)
    rank = {text: index for index, text in enumerate(ordered)}
    return np.array([rank[text] for text in texts], np.int64)[codes], ordered


def tidied(texts: pa.Array) -> pa.Array:
    """Labels that look the same are then the same."""
    plain = pc.replace_substring_regex(texts, _HARD_SPACE, " ").to_pylist()
    return pa.array([unicodedata.normalize("NFC", text) for text in plain], pa.string())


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
            notes.append(WarningNote(f"several columns are named {first!r}; the second is read as {name!r}."))
        seen[name] = 1
    return list(seen)
