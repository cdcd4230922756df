"""The forecast of more series than one machine holds: shard by shard, with the groups' totals added up."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import pandas as pd

from forecast_platform.data.panel import Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.forecaster.asked import Asked
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.forecaster.group_totals import GroupTotals, RunningTotals
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.states import few_names, gathered, state_of
from forecast_platform.forecaster.table import (
    forecast_tables,
    group_rows,
    left_out_of_totals,
    levels_in,
    series_rows,
)
from forecast_platform.forecaster.totals import live_series
from forecast_platform.notes import WarningNote
from forecast_platform.reading import read_panel
from forecast_platform.reading.table import Extent, Table
from forecast_platform.shards.census import Census, Censuses, merged_notes
from forecast_platform.shards.layout import Layout
from forecast_platform.shards.output import PartsFolder
from forecast_platform.shards.routing import Routable, Routed, Rows, SmallTable

_MOST_ROWS = 20_000_000
"""Of a table that is returned whole."""


@dataclass(frozen=True)
class NewerRows:
    """A table's, by shard, with what a first pass over them has settled."""

    routed: Routed
    layout: Layout
    extent: Extent

    @classmethod
    def of(cls, routed: Routed, count: int, model: Fitted, spec: DataSpec, runner: Runner) -> Self:
        tasks = {shard: partial(_census, shard, rows, spec) for shard, rows in routed.by_shard.items()}
        censuses = Censuses(dict(zip(tasks, runner.each(tasks, model), strict=True)))
        layout = censuses.layout(count, model.history, spec, model.task.horizon)
        return cls(routed, layout, Extent(censuses.span, layout.common_end))

    def of_shard(self, shard: int) -> Rows:
        return partial(_within, self.routed.by_shard[shard], self.extent)


def _census(shard: int, rows: Rows, spec: DataSpec, _: Runner, model: Fitted) -> Census:
    reading = read_panel(rows(), spec, like=state_of(model, shard).history)
    return Census.of(reading.panel, model.task.data, reading.span, ())


def _within(rows: Rows, extent: Extent) -> Table:
    return replace(rows(), shard_of=extent)


@dataclass(frozen=True)
class ShardForecast:
    table: pd.DataFrame | None = None
    """With no rows, once they are written. None where no series of the shard can be forecast."""
    part: str | None = None
    rows: int = 0
    totals: GroupTotals | None = None
    answered: int = 0
    notes: Sequence[str] = ()
    refusal: str | None = None


@dataclass(frozen=True)
class Streaming:
    asked: Asked
    layout: Layout
    """Of the series to forecast."""
    out: PartsFolder | None

    def on_shard(
        self, shard: int, fitted: Fitted, panel: Panel, notes: list[str], runner: Runner
    ) -> ShardForecast:
        self.asked.check(fitted, len(panel))
        known = fitted.known_ahead(panel)
        if known.refusal:
            warning = WarningNote(f"there is no forecast for {len(panel):,} series. {known.refusal}")
            return ShardForecast(notes=[*notes, warning], refusal=known.refusal)
        rows = series_rows(fitted, self.asked, panel, known, runner, self.layout)
        table, part = rows.asked, self.out.write(shard, rows.asked) if self.out else None
        kept = table.iloc[:0].copy() if part else table
        return ShardForecast(kept, part, len(table), rows.totals, rows.answered, [*notes, *rows.notes])

    def joined(
        self, model: Fitted, shards: Iterable[ShardForecast], notes: Sequence[str] = (), key: str = ""
    ) -> pd.DataFrame:
        """The table or, once it is published, its columns. `attrs` has `notes`, `rows`, and any `total`."""
        running, found = RunningTotals(), list[ShardForecast]()
        for shard in shards:
            if shard.totals:
                running.add(shard.totals)
            found.append(replace(shard, totals=None))
        if not (tables := [shard.table for shard in found if shard.table is not None]):
            raise InputError(found[0].refusal)
        parts, rows = [shard.part for shard in found if shard.part], sum(shard.rows for shard in found)
        notes = [*notes, *merged_notes(shard.notes for shard in found)]
        notes += left_out_of_totals(model, sum(shard.answered for shard in found))
        totals = running.whole() if running else None
        if totals and model.task.data.group:
            last = group_rows(model, self.asked, totals, model.history, self.layout.common_end, tables[0])
            last, rows = last.reindex(columns=tables[0].columns), rows + len(last)
            last = last.astype({name: object for name in last if tables[0][name].dtype.kind == "O"})
            parts += [self.out.write("totals", last)] if self.out else []
            tables += [] if self.out else [last]
        table = pd.concat(tables, ignore_index=True)
        table.attrs = {"notes": notes, "rows": rows}
        if totals and self.asked.total:
            table.attrs["total"] = totals.grand_total(levels_in(model, self.asked))
        if self.out:
            self.out.publish(parts, table.attrs | {"key": key})
        return table


def streamed_forecast(
    model: Fitted,
    asked: Asked,
    data: Routable | None,
    future: Routable | None,
    spec: DataSpec,
    count: int,
    runner: Runner,
    out: PartsFolder | None = None,
) -> pd.DataFrame:
    """As `Streaming.joined`. `count` is that of the model's shards, or else of those to cut `data` into."""
    asked.check(model, 1)
    if model.states and isinstance(data, SmallTable) and (names := few_names(model, [data, future])):
        return _at_once(gathered(model, names), asked, data, future, spec, runner, out)
    notes, whole = list[str](), model.layout is None
    newer = NewerRows.of(data.routed(count), count, model, spec, runner) if data else None
    ahead = future.routed(count) if future else Routed()
    layout = newer.layout if newer else model.layout
    assert layout
    if out is None:
        _check_size(model, asked, layout)
    if model.totals:
        notes.append("MinT needs all the series at once, so these totals are added up from the bottom.")
    if whole:
        live = int(live_series(model.history, model.task.horizon).sum())
        model = replace(model, totals=None, layout=layout.model_copy(update={"live": live}))
    streaming = Streaming(asked, layout, out)
    tasks = {
        shard: partial(
            _forecast, streaming, shard, newer.of_shard(shard) if newer else None, ahead.of(shard), spec
        )
        for shard in layout.filled
    }
    notes += [*(newer.routed.notes if newer else ()), *ahead.notes]
    return streaming.joined(model, runner.each(tasks, model), notes)


def _forecast(
    streaming: Streaming,
    shard: int,
    rows: Rows | None,
    future: Rows | None,
    spec: DataSpec,
    runner: Runner,
    model: Fitted,
) -> ShardForecast:
    fitted = state_of(model, shard)
    panel, notes = fitted.given(rows() if rows else None, future() if future else None, spec)
    return streaming.on_shard(shard, fitted, panel, notes, runner)


def _at_once(
    fitted: Fitted,
    asked: Asked,
    data: SmallTable,
    future: Routable | None,
    spec: DataSpec,
    runner: Runner,
    out: PartsFolder | None,
) -> pd.DataFrame:
    ahead = future.table if isinstance(future, SmallTable) else None
    table = forecast_tables(fitted, asked, data.table, ahead, spec, runner).asked
    table.attrs = {"notes": list(dict.fromkeys([*data.notes, *table.attrs["notes"]])), "rows": len(table)}
    if out:
        out.publish([out.write(0, table)], table.attrs)
    return table


def _check_size(model: Fitted, asked: Asked, layout: Layout) -> None:
    if (rows := (layout.series + layout.groups) * model.task.horizon) > _MOST_ROWS:
        raise InputError(
            f"The forecast has {rows:,} rows, and one table may have {_MOST_ROWS:,}. Give "
            "'platform forecast' an --out FOLDER, for Parquet parts."
        )
    asked.check(model, layout.series)
