"""Having the workers store a table's shards, while the driver sees only their counts and a sample."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from forecast_platform.budget.sizes import sample_shards
from forecast_platform.data.panel import Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.experiment.experiment import Experiment
from forecast_platform.experiment.progress import listener
from forecast_platform.folder import Folder
from forecast_platform.forecaster.runner import Runner
from forecast_platform.reading import Source
from forecast_platform.reading.table import Extent
from forecast_platform.shards import archive
from forecast_platform.shards.census import Census, Censuses
from forecast_platform.shards.intake import Conventions, Intake, few_series
from forecast_platform.shards.layout import Layout, shard_rows
from forecast_platform.shards.pieces import LargeTable
from forecast_platform.shards.routing import Routed, Rows
from forecast_platform.shards.store import Shards
from forecast_platform.workflow.sharded.tables import routable
from forecast_platform.workflow.workers import Workers


@dataclass(frozen=True)
class ShardedData:
    sample: Panel
    layout: Layout
    spec: DataSpec
    notes: list[str]


@dataclass(frozen=True)
class ShardReader:
    folder: Folder
    workers: Workers
    horizon: int
    budget: float | None

    def read(self, table: LargeTable, future: Source | None) -> ShardedData:
        rows, conventions = _settled(table, self.workers)
        intake = Intake(conventions.spec, conventions.like, self.folder, self.horizon)
        notes = [*rows.notes, *conventions.summary["notes"]]
        return self._stored(intake, table.shards, rows, future, notes)

    def carry(
        self, earlier: Experiment, data: Source | None, future: Source | None, spec: DataSpec
    ) -> ShardedData:
        """An earlier experiment's shards, with any newer rows."""
        assert earlier.shards
        count, newer = earlier.shards.layout.count, routable(data, spec, self.workers)
        rows = newer.routed(count) if newer else Routed()
        intake = Intake(spec, few_series(earlier.panel), self.folder, self.horizon, earlier.shards)
        return self._stored(intake, count, rows, future, list(rows.notes))

    def _stored(
        self, intake: Intake, count: int, rows: Routed, future: Source | None, notes: list[str]
    ) -> ShardedData:
        ahead = routable(future, intake.spec, self.workers, future=True)
        censuses = _take_in(intake, rows, ahead.routed(count) if ahead else Routed(), self.workers)
        layout = censuses.layout(count, intake.like, intake.spec, self.horizon)
        self.workers.stop_embedded()
        listener().quiet_stage("Drawing a sample of the series")
        shards = Shards(self.folder, layout, censuses.categories())
        sample = shards.sample(censuses, sample_shards(self.budget) * shard_rows())
        said = (
            f"The data is too large for one machine, so its {layout.series:,} series are stored in "
            f"{len(layout.filled):,} shards. A sample of {len(sample):,}, drawn evenly by length and volume, "
            "serves the search, the blend's weights, the intervals and the scores. Every series is forecast."
        )
        return ShardedData(sample, layout, intake.spec, [*censuses.notes_after(notes), said])


def summary_of(table: LargeTable, workers: Workers) -> dict[str, Any]:
    """As `reading.summary`. Nothing is stored."""
    rows, conventions = _settled(table, workers)
    like = conventions.like
    censuses = _take_in(Intake(conventions.spec, like, None), rows, Routed(), workers)
    starts, lengths = censuses.of_series("starts"), censuses.of_series("lengths")
    observed, total = (
        sum(getattr(c, name) for c in censuses.by_shard.values()) for name in ("observed", "total")
    )
    first, last = like.calendar.stamps(np.array([starts.min(), (starts + lengths).max() - 1]))
    notes = censuses.notes_after([*rows.notes, *conventions.summary["notes"]])
    return conventions.summary | {
        "series": len(lengths),
        "shards": len(censuses.by_shard),
        "start": first.isoformat(sep=" ") if like.calendar.dated else int(first),
        "end": last.isoformat(sep=" ") if like.calendar.dated else int(last),
        "shortest": int(lengths.min()),
        "longest": int(lengths.max()),
        "observed": observed,
        "missing": int(lengths.sum()) - observed,
        "mean": total / observed,
        "fingerprint": censuses.fingerprint,
        "notes": [
            *notes,
            f"It is too large for one machine, and is read in {len(censuses.by_shard):,} shards.",
        ],
    }


def _settled(table: LargeTable, workers: Workers) -> tuple[Routed, Conventions]:
    rows = workers.routed(table, table.shards)
    listener().quiet_stage("Settling the roles and the calendar")
    shard, first = next(iter(rows.by_shard.items()))
    spec = table.header.spec.model_copy(update={"id_col": table.id_col})
    (conventions,) = workers.each({shard: partial(_conventions, first, spec)})
    return rows, conventions


def _conventions(rows: Rows, spec: DataSpec, _: Runner) -> Conventions:
    return Conventions.of(rows, spec)


def _take_in(intake: Intake, rows: Routed, future: Routed, workers: Workers) -> Censuses:
    """A shard that an interrupted command has stored is not read again."""
    shards = sorted({*rows.by_shard, *(intake.earlier.layout.filled if intake.earlier else ())})
    folder = intake.folder
    stored = set(folder.names()) if folder else set()
    found = {k: Census.read(folder, k) for k in shards if folder and archive.name_of(k, "census") in stored}

    def read(some: Iterable[int], extent: Extent) -> dict[int, Census]:
        tasks = {k: partial(_census, intake, k, rows.of(k), future.of(k), extent) for k in some}
        return dict(zip(tasks, workers.each(tasks), strict=True))

    listener().stage(f"Reading {len(shards) - len(found):,} shards")
    found |= read((shard for shard in shards if shard not in found), Extent())
    if rows.by_shard and (intake.spec.absent_rows == "zero" or intake.spec.exclude):
        # What a step with no row or no value means depends on where the whole table begins and ends.
        span, ends = (
            Censuses({shard: found[shard] for shard in rows.by_shard}).span,
            slice(not intake.earlier, 2),
        )
        found |= read((k for k in rows.by_shard if tuple(found[k].span)[ends] != span[ends]), Extent(span))
    return Censuses(dict(sorted(found.items())))


def _census(
    intake: Intake, shard: int, rows: Rows | None, future: Rows | None, extent: Extent, _: Runner
) -> Census:
    return intake(shard, rows, future, extent)
