"""A small table in the columns that a model was trained on, to show callers what to send."""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecast_platform.data.gaps import fill_forward
from forecast_platform.data.history import select
from forecast_platform.data.panel import Covariates, Ints, ranges
from forecast_platform.forecaster.fitted import Fitted


def example_table(fitted: Fitted) -> pd.DataFrame:
    """The last rows of a series or two, then rows with an empty target that carry known covariates."""
    panel, spec = fitted.history, fitted.task.data
    if spec.id_col and not any(bag.recipe.joint == "required" for bag in fitted.blend.bags):
        panel = select(panel, np.arange(min(len(panel), 2 * len(spec.target))))
    known = panel.known.values.copy()
    for column in known.T:
        column[:] = fill_forward(column, panel.known_offsets)
    panel = replace(panel, known=replace(panel.known, values=known))
    # Rows with no time cannot be joined to the stored history, so they must hold it all.
    timed = spec.time_col or panel.calendar.dated
    panel = panel.tail(8) if timed else panel
    counts = panel.lengths + (fitted.task.horizon + fitted.delays(panel)) * bool(panel.known.names)
    series, steps = np.repeat(np.arange(len(panel)), counts), ranges(np.zeros_like(counts), counts)
    inside = steps < panel.lengths[series]
    rows = panel.offsets[series] + np.minimum(steps, panel.lengths[series] - 1)
    known_rows = panel.known_offsets[series] + np.minimum(steps, (panel.lengths + panel.ahead)[series] - 1)
    ids = np.array(panel.ids, object)[series]

    def part(name: str) -> np.ndarray:
        return np.array(panel.keys[name], object)[series] if name in panel.keys else ids

    time = spec.time_col[0] if len(spec.time_col) == 1 else "ds"
    index = {time: panel.calendar.stamps(panel.starts[series] + steps, ids)} | {
        n: part(n) for n in spec.id_col
    }
    covariates = _decoded(panel.known, known_rows) | _decoded(panel.static, series)
    covariates |= {name: column.where(inside) for name, column in _decoded(panel.past, rows).items()}
    target = (
        spec.target[0] if len(spec.target) == 1 else part(next(iter(panel.keys.keys() - spec.id_col), ""))
    )
    long = pd.DataFrame(index | {"\0target": target, "\0value": np.where(inside, panel.values[rows], np.nan)})
    wide = long.pivot(index=list(index), columns="\0target", values="\0value").rename_axis(columns=None)
    if covariates:
        wide = wide.join(pd.DataFrame(index | covariates).groupby(list(index)).first())
    table = wide.reset_index().sort_values([*spec.id_col, time], ignore_index=True)
    return table if timed else table.drop(columns=time)


def _decoded(covariates: Covariates, rows: Ints) -> dict[str, pd.Series]:
    columns = {name: pd.Series(covariates.values[rows, i]) for i, name in enumerate(covariates.names)}
    return columns | {
        name: columns[name].map(dict(enumerate(labels))) for name, labels in covariates.categories.items()
    }
