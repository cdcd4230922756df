"""From one shard's rows to its stored panel. These run on the workers."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from forecast_platform.data.ends import delays
from forecast_platform.data.history import from_first_values, joined, select, with_unstarted
from forecast_platform.data.merging import merged
from forecast_platform.data.panel import Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.folder import Folder
from forecast_platform.reading import read_panel, summary, with_future
from forecast_platform.reading.assembly.marks import with_every_weight
from forecast_platform.reading.table import Extent
from forecast_platform.shards.census import Census
from forecast_platform.shards.routing import Rows
from forecast_platform.shards.store import Shards, write_panel

_MODEL_SERIES = 64


@dataclass(frozen=True)
class Conventions:
    """The roles, the calendar and each column's kind, which one shard settles for all."""

    spec: DataSpec
    like: Panel
    """A few of its series, under ids that no table has."""
    summary: dict[str, Any]
    """Of that shard, with its notes."""

    @classmethod
    def of(cls, rows: Rows, spec: DataSpec) -> Self:
        reading = read_panel(rows(), spec)
        return cls(reading.spec, few_series(reading.panel), summary(reading))


@dataclass(frozen=True)
class Intake:
    spec: DataSpec
    like: Panel
    folder: Folder | None
    """None only counts."""
    horizon: int = 1
    earlier: Shards | None = None
    """Those that the rows are newer than."""

    def __call__(self, shard: int, rows: Rows | None, future: Rows | None, extent: Extent) -> Census:
        stored = self.earlier.panel(shard) if self.earlier and shard in self.earlier.layout.filled else None
        if rows is None:
            assert stored is not None
            panel, notes, span = stored, list[str](), (int(stored.starts.min()), int(stored.ends.max()) - 1)
        else:
            table = replace(rows(), shard_of=extent)
            reading = read_panel(table, self.spec, like=self.like if stored is None else stored)
            panel, notes, span = reading.panel, [*reading.notes], reading.span
            if stored is None:
                panel = with_every_weight(from_first_values(panel), self.spec, notes)
            else:
                timed = panel.calendar.dated or bool(self.spec.time_col)
                panel, about = merged(stored, panel, timed=timed, excluded=reading.excluded)
                notes += about
        panel = replace(panel, common_end=None)
        if future is not None:
            about = []
            panel = with_future(panel, future(), self.spec, about, delays(panel, self.horizon))
            notes += [note + " (In the future's table.)" for note in about]
        census = Census.of(panel, self.spec, span, notes)
        if self.folder:
            # The census comes last, so a shard that has one is whole.
            write_panel(self.folder, shard, panel)
            census.write(self.folder, shard)
        return census


def few_series(panel: Panel) -> Panel:
    """To read other series like."""
    few = with_unstarted(joined([select(panel, np.arange(min(len(panel), _MODEL_SERIES)))]))
    return replace(few, ids=tuple(f"\0{place}" for place in range(len(few))))
