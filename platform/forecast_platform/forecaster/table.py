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
from forecast_platform.forecaster.latest import over_latest_windows
from forecast_platform.forecaster.prediction import levels_by_column, precision_for, table_of, to_precision
from forecast_platform.forecaster.rows import Rows, RowsWork
from forecast_platform.forecaster.runner import Runner
from forecast_platform.forecaster.sums import Draws, paths_for

_PATHS_FOR_TOTAL = 256
"""Where only the grand total is wanted."""


@dataclass(frozen=True)
class Tables:
    asked: pd.DataFrame
    """With what there is to say about it in `attrs["notes"]`."""
    steps: pd.DataFrame
    """The series' own steps. `attrs["total"]` has the mean and the intervals of all of them summed."""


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
    horizon, dependence, grouped = fitted.task.horizon, dependence_of(fitted), bool(fitted.task.data.group)
    hierarchy, end = Hierarchy.of(panel, fitted.task.data), common_end(panel, horizon)
    total = (
        asked.total
        and not asked.samples
        and dependence is not None
        and (fitted.shares_dates or not np.ptp(panel.ends))
    )
    summed = paths_for(hierarchy, horizon) if (grouped or total) and not asked.samples else 0
    summed = summed if grouped else min(summed, _PATHS_FOR_TOTAL)
    asked = replace(asked, mean=asked.mean or grouped)
    wanted = summed or asked.samples or asked.cumulative
    draws = Draws.of(dependence, panel, hierarchy, asked.seed) if dependence and wanted else None
    since = fitted.unlogged_from(panel)

    def work_for(series: Ints) -> RowsWork:
        calibration = for_shard(fitted.calibration, panel, series)
        return RowsWork(asked, calibration, series, since[series], draws and draws.take(series), summed, end)

    known = fitted.known_ahead(panel)
    if known.refusal:
        raise InputError(known.refusal)
    shards, about = over_latest_windows(fitted, panel, known, work_for, runner or Runner())
    rows, notes = Rows.joined(shards), [*notes, *about]
    del shards

    totals = GroupRows(fitted, panel, hierarchy, rows, end) if grouped or summed else None
    if totals and grouped:
        notes += totals.reconcile()
        rows = replace(rows, columns=rows.columns | {"mean": totals.row_means})
    table = steps = table_of(panel, rows.series, rows.positions, rows.columns)
    quantiles = sorted({*asked.quantiles, *(level for level in fitted.blend.quantiles if level != 0.5)})
    levels = {"forecast": 0.5} | levels_by_column(asked.levels, quantiles)
    if asked.samples:
        assert draws
        samples = _samples(rows, draws, rows.columns["mean"] if grouped else None)
        columns = _sample_columns(_running(rows, samples) if asked.cumulative else samples)
        of_groups = _sample_columns(totals.samples(samples, asked.cumulative)) if totals else {}
    else:
        columns = _cumulative_columns(rows, list(levels)) if asked.cumulative else rows.columns
        of_groups = totals.columns(levels, asked.cumulative) if totals and grouped else {}
    if grouped:
        table = _with_groups(panel, hierarchy, rows, columns, end, of_groups)
    elif columns is not rows.columns:
        table = table_of(panel, rows.series, rows.positions, columns)
    if totals and total:
        steps.attrs["total"] = totals.grand_total(levels)
    table.attrs["notes"] = notes
    return Tables(table, steps)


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


def _with_groups(
    panel: Panel,
    hierarchy: Hierarchy,
    rows: Rows,
    columns: dict[str, Floats],
    end: int,
    totals: dict[str, Floats],
) -> pd.DataFrame:
    """The series' rows, then each grouping's, and last the grand total's."""
    horizon = len(next(iter(totals.values()))) // len(hierarchy)
    groupings, offsets = hierarchy.groupings, hierarchy.offsets * horizon
    labels = {name: texts[one.codes] for one in groupings for name, texts in one.labels.items()}
    columns = {"group": np.full(len(rows.series), SERIES, object)} | columns
    tables = [
        table_of(
            replace(panel, keys=panel.keys | {name: tuple(texts) for name, texts in labels.items()}),
            rows.series,
            rows.positions,
            columns,
        )
    ]
    for grouping, first, last in zip(groupings, offsets, offsets[1:], strict=False):
        groups = np.arange(len(grouping.ids))
        own = {"group": np.full(last - first, grouping.name, object)}
        own |= {name: totals[name][first:last] for name in columns if name != "group"}
        named_groups = replace(
            panel, ids=grouping.ids, keys={name: tuple(texts) for name, texts in grouping.labels.items()}
        )
        tables.append(
            table_of(
                named_groups, groups.repeat(horizon), np.tile(end + np.arange(horizon), len(groups)), own
            )
        )
    return pd.concat(tables, ignore_index=True)
