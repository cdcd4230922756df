"""A column whose unit changes from row to row, given in one unit."""

from dataclasses import dataclass

import numpy as np

from forecast_platform.data.panel import Floats, Ints
from forecast_platform.errors import InputError
from forecast_platform.reading.notes import vocabulary
from forecast_platform.reading.parsing.names import CURRENCY_NAMES, is_unit_name
from forecast_platform.reading.parsing.units import Unit, unit_named
from forecast_platform.reading.table import Table, encode, fold, is_text, labels, words

_PACKAGING = vocabulary(
    "ea each pc pcs piece pieces unit units case cases cs box boxes pack pallet dozen stk stück"
)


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


def _neighbours(table: Table, name: str) -> tuple[str, ...]:
    names = list(table.columns)
    place = names.index(name)
    return (*names[place + 1 : place + 2], *names[max(place - 1, 0) : place])


def check_unit_columns(table: Table, target: str, unused: list[str], groups: Ints, *, alone: bool) -> None:
    """Refuses an `unused` column of units that changes within a series, unless it converts the target."""
    if alone and units_beside(table, target):
        return
    for name in filter(is_unit_name, unused):
        if not is_text(table.columns[name]) or not (alone or name in _neighbours(table, target)):
            continue
        codes, texts = labels(table.columns[name])
        found = RowUnits.of(
            [unit_named(text) or Unit(fold(text), "") if text else None for text in texts[:100]],
            np.minimum(codes, 99),
        )
        if not found or not any(unit.dimension or unit.name in _PACKAGING for unit in found.units):
            continue
        if rows := found.mixed_within(groups, [unit.name for unit in found.units]):
            first, second = (texts[codes[row]] for row in rows)
            raise InputError(
                f"The column {name!r} says {first!r} at {table.where(rows[0])} and {second!r} at "
                f"{table.where(rows[1])}, within one series. Write {target!r} in one unit, or add "
                f"{name!r} to --id-col; if it is not the unit of {target!r}, give --ignore {name!r}."
            )


def units_beside(table: Table, name: str) -> RowUnits | None:
    """Those in a column named `unit` next to this one, if all of them are known."""
    for other in _neighbours(table, name):
        if is_unit_name(other) and CURRENCY_NAMES.isdisjoint(words(other)) and is_text(table.columns[other]):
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
    # Beside 12%, a bare 0.13 may be a fraction or a percentage.
    fractions = (
        commonest[0].name == "%" and (abs(values[bare]) < 1).all() and (values[found.codes >= 0] > 1).any()
    )
    if len(bare) and (len(set(factors[:-1])) > 1 or fractions):
        raise InputError(
            f"The column {name!r} is in {' and '.join(unit.name for unit in commonest)}, and the "
            f"number at {table.where(bare[0])} has none. Give every number its unit."
        )
    return values * factors[found.codes], list(dict.fromkeys(chosen[unit.dimension] for unit in commonest))
