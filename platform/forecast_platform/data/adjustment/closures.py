"""Known covariates whose 0, or whose flag of 1, has always meant a target of 0, as a shop's opening does."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from forecast_platform.data.adjustment.tables import batches, table_of
from forecast_platform.data.panel import Ints, Panel, ranges

_LEAST_SURPRISE = np.log(1000)
"""The zeros must be a thousand times less likely by chance."""


def fit_closures(panel: Panel, ends: Ints, names: Sequence[str]) -> NDArray[np.bool_]:
    """[series, names, 2] Whether a 0 closes the series, and whether a 1 does.

    A series that never contradicted it follows the panel, if hardly any other did.
    """
    counts, zeros, surprise = np.zeros((3, len(panel), len(names), 2))
    numeric = [place for place, name in enumerate(names) if name not in panel.known.categories]
    if not (numeric and (panel.values == 0).any()):
        return counts > 0
    for series in batches(ends, len(panel.known.names)):
        target = table_of(panel.values, panel.offsets[series], ends[series])
        known = table_of(panel.known.values, panel.known_offsets[series], ends[series])
        seen, zero = target == target, target == 0
        # The zeros before a launch or after a retirement say nothing of a covariate.
        selling = np.abs(target) > 0
        seen &= np.logical_or.accumulate(selling, 1) & np.logical_or.accumulate(selling[:, ::-1], 1)[:, ::-1]
        zero &= seen
        for place in numeric:
            column = known[..., panel.known.names.index(names[place])]
            for value in (0, 1):
                at = seen & (column == value)
                count, closed = at.sum(1), (at & zero).sum(1)
                chance = (zero.sum(1) - closed + 1) / (seen.sum(1) - count + 2)
                counts[series, place, value], zeros[series, place, value] = count, closed
                surprise[series, place, value] = -closed * np.log(chance)
    everywhere = (zeros.sum(0) >= 0.99 * counts.sum(0)) & (surprise.sum(0) >= _LEAST_SURPRISE)
    own = (zeros >= 2) & (surprise >= _LEAST_SURPRISE + np.log(len(panel)))
    return (zeros >= 0.98 * counts) & (everywhere | own)


def closed_steps(panel: Panel, names: Sequence[str], closures: NDArray[np.bool_]) -> tuple[Ints, Ints]:
    """The series and the step of each row of the known covariates that is closed."""
    found = [np.zeros(0, np.int64)]
    for place, value in np.argwhere(closures.any(0)):
        series = np.flatnonzero(closures[:, place, value])
        rows = ranges(panel.known_offsets[series], (panel.lengths + panel.ahead)[series])
        found.append(rows[panel.known.values[rows, panel.known.names.index(names[place])] == value])
    rows = np.concatenate(found)
    series = np.searchsorted(panel.known_offsets, rows, side="right") - 1
    return series, rows - panel.known_offsets[series]
