"""A table's rows by the shard of their series."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading import Source
from forecast_platform.reading.columns.groups import Groups, group_rows
from forecast_platform.reading.layout import load_table
from forecast_platform.reading.layout.pivots import unpivot
from forecast_platform.reading.notes import listed
from forecast_platform.reading.table import Extent, Table
from forecast_platform.shards.layout import shards_of

Rows = Callable[[], Table]
"""One shard's. It may travel to a worker, and is called there."""


@dataclass(frozen=True)
class Routed:
    by_shard: Mapping[int, Rows] = field(default_factory=dict)
    shared: Rows | None = None
    """A table that serves every shard."""
    notes: tuple[str, ...] = ()

    def of(self, shard: int) -> Rows | None:
        return self.by_shard.get(shard, self.shared)


class Routable(Protocol):
    @property
    def names(self) -> list[str] | None:
        """Of its series; None if they are too many to list."""

    def routed(self, count: int) -> Routed: ...


def naming_columns(table: Table, spec: DataSpec) -> tuple[str, ...]:
    """Those of a newer table that name its series as the training table did, if it has them all."""
    if columns := table.find_present(spec.id_col):
        return columns if len(columns) == len(table.split(spec.id_col)) else ()
    return table.find_present(["unique_id"]) if len(spec.target) < 2 else ()


@dataclass(frozen=True)
class SmallTable:
    """One that fits in memory, for a model or data that does not."""

    table: Table
    groups: Groups | None
    """None if its columns do not name the series in full, as in a future that several series share."""
    notes: tuple[str, ...]

    @classmethod
    def of(cls, source: Source, spec: DataSpec, *, future: bool = False) -> Self:
        notes: list[str] = []
        if future:
            table = load_table(source, spec.for_another_file(), notes)
        else:
            table = unpivot(load_table(source, spec, notes, newer=True), spec, notes)
        if not ((columns := naming_columns(table, spec)) or future):
            raise InputError(
                f"{table.name} has no column {listed(spec.id_col)} (--id-col), by which its rows find their "
                "shards. Give a long table, with the ids of the training table."
            )
        return cls(table, group_rows(table, columns, notes) if columns else None, tuple(notes))

    @property
    def names(self) -> list[str]:
        return self.groups.names if self.groups else []

    def only(self, names: Sequence[str]) -> Table:
        """The rows of these series."""
        if self.groups is None:
            return self.table
        return self.table.take(np.flatnonzero(pd.Index(self.names).isin(names)[self.groups.codes]))

    def routed(self, count: int) -> Routed:
        table, groups = replace(self.table, shard_of=Extent()), self.groups
        if groups is None:
            return Routed(shared=partial(replace, table), notes=self.notes)
        # Ids that were filled from the rows above must not depend on those any more.
        ids = {
            name: pa.array(labels, pa.string()).take(groups.codes) for name, labels in groups.parts.items()
        }
        table, shards = (
            replace(table, columns=table.columns | ids),
            shards_of(groups.names, count)[groups.codes],
        )
        order = np.argsort(shards, kind="stable")
        runs = np.split(order, np.flatnonzero(np.diff(shards[order])) + 1)
        return Routed(
            {int(shards[rows[0]]): partial(replace, table.take(rows)) for rows in runs}, None, self.notes
        )


def small_tables(
    data: Source | None, future: Source | None, spec: DataSpec
) -> tuple[SmallTable | None, SmallTable | None]:
    return (
        None if data is None else SmallTable.of(data, spec),
        None if future is None else SmallTable.of(future, spec, future=True),
    )
