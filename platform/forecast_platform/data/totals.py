"""The totals of a panel's groups, as a panel of their own."""

from dataclasses import replace

import numpy as np

from forecast_platform.data.gaps import fill_forward
from forecast_platform.data.groups import Hierarchy
from forecast_platform.data.history import select
from forecast_platform.data.panel import Covariates, Floats, Ints, Panel

_BLOCK_VALUES = 2**21
_MOST_FILLED = 0.25


def totals_of(
    panel: Panel, hierarchy: Hierarchy, live: np.ndarray, first: int, end: int, ahead: int
) -> Panel:
    """Over the calendar positions from `first` to `end`, with known covariates for `ahead` steps more.

    A series counts as 0 before it begins and, unless it is `live`, after it ends. Its last value stands in
    for a missing one; where much of a total would rest on those, that is missing too. A known number is the
    mean of the members', and a known category is one of theirs.
    """
    groups, steps, names = len(hierarchy), end - first, panel.known.names
    sums, sizes, filled = np.zeros((3, groups, steps))
    known, counts = np.zeros((2, len(names), groups, steps + ahead))
    for series in np.array_split(np.arange(len(panel)), -(-len(panel) * steps // _BLOCK_VALUES)):
        if not len(series):
            continue
        block, matrix = select(panel, series), hierarchy.matrix[:, series]
        values = _by_position(block.values, block.starts, block.lengths, first, steps)
        if (gaps := np.isnan(values)).any():
            values = _by_position(
                fill_forward(block.values, block.offsets), block.starts, block.lengths, first, steps
            )
            values = fill_forward(values.ravel(), np.arange(len(series) + 1) * steps).reshape(gaps.shape)
            counted = ~np.isnan(values) & (live[series, None] | (np.arange(first, end) < block.ends[:, None]))
            values = np.where(counted, values, 0)
            filled += matrix @ (np.abs(values) * gaps)
        sums += matrix @ values
        sizes += matrix @ np.abs(values)
        for i, name in enumerate(names):
            lengths = block.lengths + block.ahead
            cells = _by_position(block.known.values[:, i], block.starts, lengths, first, steps + ahead)
            seen = ~np.isnan(cells)
            if name in panel.known.categories:
                for rows in hierarchy.rows[:, series]:
                    np.fmax.at(known[i], rows, cells)
            else:
                known[i] += matrix @ np.where(seen, cells, 0)
            counts[i] += matrix @ seen
    sums[:, 1:][(filled > _MOST_FILLED * sizes)[:, 1:]] = np.nan
    for i, name in enumerate(names):
        known[i] /= 1 if name in panel.known.categories else np.maximum(counts[i], 1)
    known[counts == 0] = np.nan
    return Panel(
        ids=hierarchy.ids,
        calendar=panel.calendar,
        starts=np.full(groups, first),
        lengths=np.full(groups, steps),
        values=sums.ravel(),
        past=Covariates.none(groups * steps),
        known=replace(panel.known, values=known.reshape(len(names), groups * (steps + ahead)).T.copy()),
        ahead=np.full(groups, ahead),
        static=Covariates.none(groups),
    )


def _by_position(values: Floats, starts: Ints, lengths: Ints, first: int, steps: int) -> Floats:
    """[series, steps] From the calendar position `first` on, with NaN where a series has no row."""
    begins, ends = np.clip([starts, starts + lengths], first, first + steps)
    table, counts = np.full((len(starts), steps), np.nan), ends - begins
    sources = _middles(np.clip(begins - starts, 0, lengths), counts, lengths)
    table.ravel()[_middles(begins - first, counts, steps)] = values[sources]
    return table


def _middles(skipped: Ints, counts: Ints, lengths: Ints | int) -> np.ndarray:
    """Marks `counts` entries after the `skipped` ones in each stretch. It is faster than `ranges`."""
    runs = np.stack([skipped, counts, lengths - skipped - counts], 1).ravel()
    return np.repeat(np.tile([False, True, False], len(counts)), runs)
