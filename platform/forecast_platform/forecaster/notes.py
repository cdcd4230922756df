"""What a user must be told about a forecast: series that end apart, and covariates unlike training's."""

import numpy as np
from numpy.typing import NDArray

from forecast_platform.data.encoding import MOST_CATEGORIES, ROLES, Column
from forecast_platform.data.ends import NAMED, common_end, labels, listed, named
from forecast_platform.data.panel import Covariates, Floats, Ints, Panel, ranges
from forecast_platform.forecaster.fitted import Fitted
from forecast_platform.notes import WarningNote

_SMALLER = 5
"""A number that was always positive is far outside its range at a fifth of its least."""


def uneven_ends(fitted: Fitted, panel: Panel, delays: Ints, withheld: NDArray[np.bool_]) -> list[str]:
    """Names the series that report late, have ended, or run on past the others."""
    if not (panel.calendar.dated or fitted.shares_dates):
        return []
    end = common_end(panel, fitted.task.horizon) if fitted.shares_dates else int(panel.ends.max())
    (last,) = labels(panel, np.array([end - 1]), np.array([np.argmax(panel.ends == end)]))
    remarks = (
        (
            delays > 0,
            "The model's own forecast bridges the missing steps, so such a series is forecast to the same "
            "date as the others, with wider intervals.",
        ),
        ((panel.ends != end) & (delays == 0), "Each such series is forecast from its own end."),
    )
    runs, notes = "The data runs" if end == panel.ends.max() else "Most series run", []
    for which, remark in remarks:
        if len(series := np.flatnonzero(which & ~withheld)):
            shown = series[np.argsort(panel.ends[series], kind="stable")[:NAMED]]
            ends = zip(shown, labels(panel, panel.ends[shown] - 1, shown), strict=True)
            names = listed([f"{panel.ids[i]!r} ends on {day}" for i, day in ends], len(series))
            notes.append(f"{runs} to {last}, but {names}. {remark}")
    return notes


def unfamiliar_covariates(fitted: Fitted, panel: Panel, delays: Ints) -> list[str]:
    """Warns of values far outside training's, in the rows since training that the forecast reads."""
    index, notes = fitted.index_of(panel), list[str]()
    since = np.where(index < 0, 0, fitted.history.ends[index] - panel.starts)
    first = np.clip(np.maximum(since, panel.lengths - fitted.reach), 0, panel.lengths)
    ahead = np.minimum(panel.ahead, delays + fitted.task.horizon)
    stretches = {
        "known": (panel.known_offsets[:-1] + first, panel.lengths + ahead - first),
        "past": (panel.offsets[:-1] + first, panel.lengths - first),
        "static": (np.arange(len(panel)), (index < 0).astype(np.int64)),
    }
    for role in filter(fitted.reads, ROLES):
        table: Covariates = getattr(panel, role)
        rows, series = ranges(*stretches[role]), np.repeat(np.arange(len(panel)), stretches[role][1])
        for column in fitted.encoding.columns[role]:
            values = table.values[rows, table.names.index(column.name)]
            if column.categories is None:
                odd, what = _out_of_range(column, values)
            else:
                odd, what = _unseen(column, values, table.categories[column.name])
            if odd.any():
                where = named(panel, np.unique(series[odd]))
                notes.append(WarningNote(f"in {where}, the covariate {column.name} {what}"))
    return notes


def _out_of_range(column: Column, values: Floats) -> tuple[NDArray[np.bool_], str]:
    """Those that lie further outside training's range than it is wide."""
    low, high = column.low, column.high
    if low is None or high is None:
        return np.zeros(len(values), bool), ""
    outside = np.maximum(values - high, low - values)
    far = (outside > high - low) | ((low > 0) & (values > 0) & (values < low / _SMALLER))
    return far, (
        f"reaches {values[far][outside[far].argmax()]:g}, and training saw it only from {low:g} to {high:g}. "
        "Check its units: the model has not learnt what such a value does."
        if far.any()
        else ""
    )


def _unseen(column: Column, codes: Floats, categories: tuple[str, ...]) -> tuple[NDArray[np.bool_], str]:
    seen = {*(column.categories or ()), *column.rarer}
    # A list that was cut off does not tell what training saw.
    new = [
        code for code, label in enumerate(categories) if label not in seen and len(seen) != MOST_CATEGORIES
    ]
    unseen = np.isin(codes, new)
    shown = ", ".join(repr(categories[int(code)]) for code in np.unique(codes[unseen])[:NAMED])
    return unseen, (
        f"holds {shown}, which training never saw. That counts as no category, so check the spelling."
    )
