"""A column whose unit changes from row to row, given in one unit."""

from dataclasses import dataclass

import numpy as np

from forecast_platform.data.panel import Floats, Ints
from forecast_platform.errors import InputError
from forecast_platform.reading.parsing.units import Unit, unit_named
from forecast_platform.reading.table import Table, encode, words

_UNIT_WORDS = {"unit", "units", "uom", "einheit", "unité", "unidad"}


@dataclass(frozen=True)
class RowUnits:
    units: tuple[Unit, ...]
    codes: Ints
    """[rows] Indices into `units`, or -1 for none."""

    @classmethod
    def of(cls, units: list[Unit | None], codes: Ints) -> "RowUnits | None":
        """`codes` are indices into `units`, which may repeat."""
        distinct = tuple(dict.fromkeys(filter(None, units)))
        places = np.array([distinct.index(unit) if unit else -1 for unit in units])
        return cls(distinct, places[codes]) if distinct else None

    def mixed_within(self, groups: Ints, kinds: list[str]) -> tuple[int, int] | None:
        """Two rows of one group whose units are of different kinds, given a kind for each unit."""
        rows = np.flatnonzero(self.codes >= 0)
        kind = np.unique(kinds, return_inverse=True)[1][self.codes]
        first = np.zeros(groups.max() + 1, np.int64)
        first[groups[rows[::-1]]] = rows[::-1]
        odd = rows[kind[rows] != kind[first[groups[rows]]]]
        return (int(first[groups[odd[0]]]), int(odd[0])) if len(odd) else None


def units_beside(table: Table, name: str) -> RowUnits | None:
    """Those in a column named `unit` next to this one, if all of them are known."""
    names = list(table.columns)
    place = names.index(name)
    for other in (*names[place + 1 : place + 2], *names[max(place - 1, 0) : place]):
        if _UNIT_WORDS & set(words(other)):
            codes, texts = encode(table.columns[other])
            units = [unit_named(text) for text in texts[:100].to_pylist()]
            if sum(map(bool, units)) == len(texts) - texts.to_pylist().count(""):
                return RowUnits.of(units, codes)
    return None


def convert(
    values: Floats, found: RowUnits, wanted: list[Unit], name: str, table: Table
) -> tuple[Floats, list[Unit]]:
    """The values in the `wanted` unit of each dimension, or else in its commonest, and those units."""
    counts = np.bincount(found.codes[found.codes >= 0], minlength=len(found.units))
    commonest = [found.units[index] for index in np.argsort(-counts, kind="stable")]
    chosen = {unit.dimension: unit for unit in reversed([*wanted, *commonest])}
    factors = np.array([*(unit.size / chosen[unit.dimension].size for unit in found.units), 1.0])
    bare = np.flatnonzero((found.codes < 0) & (abs(values) > 0))
    if len(bare) and len(set(factors[:-1])) > 1:
        raise InputError(
            f"The column {name!r} mixes the units {' and '.join(unit.name for unit in commonest)}, and the "
            f"number at {table.where(bare[0])} has none. Give every number its unit."
        )
    return values * factors[found.codes], list(dict.fromkeys(chosen[unit.dimension] for unit in commonest))
