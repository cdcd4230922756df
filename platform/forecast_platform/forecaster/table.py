"""The forecast table, from the rows of every shard and the totals of their paths."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecast_platform.data.ends import common_end
from forecast_platform.data.groups import SERIES, Hierarchy
from forecast_platform.data.panel import Floats, Ints, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.evaluation.paths import whole_numbers
from forecast_platform.evaluation.reconciliation import moved
from forecast_platform.forecaster.adaptation import for_shard
from forecast_platform.forecaster.asked import Asked, dependence_of
from forecast_platform.forecaster.fitted import Fitted, Table
from forecast_platform.forecaster.group_rows import GroupRows
from forecast_platform.forecaster.group_totals import GroupTotals
from forecast_platform.forecaster.known_ahead import KnownAhead
from forecast_platform.forecaster.latest import over_latest_windows
from forecast_platform.forecaster.prediction import levels_by_column, precision_for, table_of, to_precision
from forecast_platform.forecaster.rows import Rows, RowsWork
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.sums import Draws, paths_for
from forecast_platform.notes import WarningNote
from forecast_platform.shards.layout import Layout

_PATHS_FOR_TOTAL = 256
"""Where only the grand total is wanted."""


@dataclass(frozen=True)
class Tables:
    asked: pd.DataFrame
    """With what there is to say about it in `attrs["notes"]`."""
    steps: pd.DataFrame
    """The series' own steps. `attrs["total"]` has the mean and the intervals of all of them summed."""


@dataclass(frozen=True)
class SeriesRows:
    """The table without the groups' rows."""

    asked: pd.DataFrame
    steps: pd.DataFrame
    totals: GroupTotals | None
    answered: int
    """With groups: how many of the model's live series they hold."""
    notes: list[str]


def forecast_tables(
    fitted: Fitted,
    asked: Asked,
    data: Table | None = None,
    future: Table | None = None,
    spec: DataSpec | None = None,
    runner: Runner | None = None,
) -> Tables:
    panel, notes = fitted.given(data, future, spec or fitted.task.data)
    asked.check(fitted, len(panel))
    known = fitted.known_ahead(panel)
    if known.refusal:
        raise InputError(known.refusal)
    rows = series_rows(fitted, asked, panel, known, runner or Runner())
    table = rows.asked
    if rows.totals and fitted.task.data.group:
        end = common_end(panel, fitted.task.horizon)
        table = pd.concat(
            [table, group_rows(fitted, asked, rows.totals, panel, end, table)], ignore_index=True
        )
    if rows.totals and _wants_total(fitted, asked, panel):
        rows.steps.attrs["total"] = rows.totals.grand_total(levels_in(fitted, asked))
    table.attrs["notes"] = [*notes, *rows.notes, *left_out_of_totals(fitted, rows.answered)]
    return Tables(table, rows.steps)


def series_rows(
    fitted: Fitted, asked: Asked, panel: Panel, known: KnownAhead, runner: Runner, whole: Layout | None = None
) -> SeriesRows:
    """The panel may be one shard of a `whole`."""
    horizon, dependence, grouped = fitted.task.horizon, dependence_of(fitted), bool(fitted.task.data.group)
    hierarchy, end = Hierarchy.of(panel, fitted.task.data), common_end(panel, horizon)
    sizes = (whole.groups, whole.series) if whole else (len(hierarchy), len(panel))
    sums = (grouped and not asked.samples) or _wants_total(fitted, asked, panel)
    summed = paths_for(*sizes, horizon) if sums else 0
    summed = summed if grouped else min(summed, _PATHS_FOR_TOTAL)
    asked = replace(asked, mean=asked.mean or grouped)
    wanted = summed or asked.samples or asked.cumulative
    draws = Draws.of(dependence, panel, hierarchy, asked.seed) if dependence and wanted else None
    since = fitted.unlogged_from(panel)

    def work_for(series: Ints) -> RowsWork:
        calibration = for_shard(fitted.calibration, panel, series)
        return RowsWork(asked, calibration, series, since[series], draws and draws.take(series), summed, end)

    shards, notes = over_latest_windows(fitted, panel, known, work_for, runner)
    rows = Rows.joined(shards)
    del shards

    groups = GroupRows(fitted, panel, hierarchy, rows, end) if grouped or summed else None
    if groups and grouped:
        notes += groups.reconcile()
        rows = replace(rows, columns=rows.columns | {"mean": groups.row_means})
    table = steps = table_of(panel, rows.series, rows.positions, rows.columns)
    samples, columns = None, rows.columns
    if asked.samples:
        assert draws
        samples = _samples(rows, draws, rows.columns["mean"] if grouped else None)
        columns = _sample_columns(_running(rows, samples) if asked.cumulative else samples)
    elif asked.cumulative:
        columns = _cumulative_columns(rows, list(levels_in(fitted, asked)))
    if grouped:
        labels = {
            n: tuple(texts[one.codes]) for one in hierarchy.groupings for n, texts in one.labels.items()
        }
        panel = replace(panel, keys=panel.keys | labels)
        columns = {"group": np.full(len(rows.series), SERIES, object)} | columns
    if columns is not rows.columns:
        table = table_of(panel, rows.series, rows.positions, columns)
    totals, answered = (groups.totals(samples), groups.answered) if groups else (None, 0)
    return SeriesRows(table, steps, totals, answered, notes)


def group_rows(
    fitted: Fitted, asked: Asked, totals: GroupTotals, panel: Panel, end: int, like: pd.DataFrame
) -> pd.DataFrame:
    """Each grouping's rows, and last the grand total's, in the order of the series' columns, `like`."""
    if asked.samples:
        columns = _sample_columns(totals.samples(asked.cumulative))
    else:
        columns = totals.columns(levels_in(fitted, asked), asked.cumulative)
    horizon, first, tables = fitted.task.horizon, 0, []
    for grouping in totals.groupings:
        groups = np.arange(len(grouping.ids))
        own = {"group": np.full(len(groups) * horizon, grouping.name, object)}
        own |= {name: columns[name][first : first + len(own["group"])] for name in like if name in columns}
        named = replace(
            panel, ids=grouping.ids, keys={n: tuple(texts) for n, texts in grouping.labels.items()}
        )
        tables.append(
            table_of(named, groups.repeat(horizon), np.tile(end + np.arange(horizon), len(groups)), own)
        )
        first += len(own["group"])
    return pd.concat(tables, ignore_index=True)


def left_out_of_totals(fitted: Fitted, answered: int) -> list[str]:
    """For a model of sharded data, which cannot name them."""
    if not (fitted.layout and fitted.task.data.group) or (count := fitted.layout.live - answered) <= 0:
        return []
    return [
        WarningNote(f"the totals leave out {count:,} of the model's series, which have no forecast here.")
    ]


def levels_in(fitted: Fitted, asked: Asked) -> dict[str, float]:
    """The quantile that each column holds."""
    quantiles = sorted({*asked.quantiles, *(level for level in fitted.blend.quantiles if level != 0.5)})
    return {"forecast": 0.5} | levels_by_column(asked.levels, quantiles)


def _wants_total(fitted: Fitted, asked: Asked, panel: Panel) -> bool:
    together = fitted.shares_dates or not (np.ptp(panel.ends) or fitted.layout)
    return asked.total and not asked.samples and dependence_of(fitted) is not None and together


def _cumulative_columns(rows: Rows, quantiles: list[str]) -> dict[str, Floats]:
    """They follow the mean where reconciling has moved it."""
    cells, totals = rows.cells, rows.facts["cumulative"]
    before, mean = (_running(rows, one) for one in (cells.mean, rows.columns.get("mean", cells.mean)))
    totals = moved(totals[..., None], before, mean, cells.floor[:, None])[..., 0]
    bounded = cells.floor == 0
    totals[bounded] = pd.DataFrame(totals[bounded]).groupby(rows.series[bounded]).cummax()
    running = dict(zip(quantiles, totals.T, strict=True)) | {"mean": mean[:, 0]}
    return {name: to_precision(running[name], rows.facts["precision"]) for name in rows.columns}


def _samples(rows: Rows, draws: Draws, means: Floats | None) -> Floats:
    """[rows, N], moved to have these means."""
    facts, cells = rows.facts, rows.cells
    samples, counts = facts["samples"], facts["counts"]
    if means is not None:
        samples = moved(samples[..., None], cells.expected[:, None], means[:, None], cells.floor[:, None])[
            ..., 0
        ]
    series = rows.series[counts]
    samples[counts] = whole_numbers(samples[counts], series, draws.keys[0, series], facts["rising"][counts])
    return to_precision(samples, np.where(counts, 1, facts["precision"])[:, None])


def _sample_columns(samples: Floats) -> dict[str, np.ndarray]:
    """Without the last digits of sums, which are noise."""
    whole = not (samples % 1).any() and np.abs(samples).max() < 2**53
    tidy = samples.astype(np.int64) if whole else to_precision(samples, precision_for(np.abs(samples), 14))
    return {f"sample_{number}": column for number, column in enumerate(tidy.T, 1)}


def _running(rows: Rows, values: Floats) -> Floats:
    return pd.DataFrame(values).groupby(rows.series).cumsum().to_numpy()
