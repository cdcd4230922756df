"""Bounds that a series has shown: a share's ceiling, and that a running total never falls.

Like the floor at zero, each holds only until the series breaks it.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from forecast_platform.data.gaps import fill_forward
from forecast_platform.data.panel import Floats, Ints, Panel, offsets_of
from forecast_platform.data.spec import DataSpec

_PERCENT = re.compile(r"%|(?<![a-z])(pct|percent(age)?)(?![a-z])", re.I)
_FRACTION = re.compile(r"(?<![a-z])(share|fraction|proportion|probability)(?![a-z])", re.I)
_LEAST_TOUCHES = 3
_LEAST_RISES = 20


@dataclass(frozen=True)
class Breaches:
    """[series] The first step that breaks a bound, or one not before the end; -1 with no such bound."""

    negative: Ints
    excess: Ints
    fall: Ints

    @classmethod
    def of(cls, panel: Panel, scales: Mapping[str, np.ndarray]) -> Self:
        values, excess, fall = panel.values, *np.full((2, len(panel)), -1)
        if "ceiling" in scales and (capped := np.isfinite(scales["ceiling"])).any():
            excess[capped] = _first_steps(panel, values > np.repeat(scales["ceiling"], panel.lengths))[capped]
        if "rising" in scales and (rises := scales["rising"]).any():
            fall[rises] = _first_steps(panel, _changes(values, panel.offsets) < 0)[rises]
        return cls(np.where(scales["nonnegative"], _first_steps(panel, values < 0), -1), excess, fall)

    def steps_to_keep(self, panel: Panel) -> Ints:
        """[series] Back to each bound's breach, or a shorter history would hold the series to it again."""
        firsts = np.stack([self.negative, self.excess, self.fall])
        return np.where(firsts >= 0, panel.lengths - firsts, 0).max(0, initial=0)


def ceilings(panel: Panel, training: Floats, ends: Ints, spec: DataSpec) -> Floats:
    """[series] 1, 100 or infinity, from the `training` values, which are `ends` of each series.

    All the series of a column must stay within it, and either press against it, or be named a share.
    """
    starts, ceiling = offsets_of(ends)[:-1], np.full(len(panel), np.inf)
    lows, highs = np.fmin.reduceat(training, starts), np.fmax.reduceat(training, starts)
    columns, percent = _columns(panel, spec), {name for name, unit in spec.units if "%" in unit}
    for column in np.unique(columns):
        own = columns == column
        if not (lows[own].min() >= 0 and highs[own].max() <= 100):
            continue
        values, highest = training[np.repeat(own, ends)], highs[own].max()
        if highest <= 1 and column not in percent and (_FRACTION.search(column) or _presses(values, 1)):
            ceiling[own] = 1
        elif column in percent or _PERCENT.search(column) or _presses(values, 100):
            ceiling[own] = 100
    return ceiling


def rising(training: Floats, ends: Ints) -> NDArray[np.bool_]:
    """[series] Whether it rose many times, and never fell."""
    offsets = offsets_of(ends)
    changes = _changes(training, offsets)
    rises = np.add.reduceat(changes > 0, offsets[:-1], dtype=np.int64)
    return (rises >= _LEAST_RISES) & ~np.logical_or.reduceat(changes < 0, offsets[:-1])


def _changes(values: Floats, offsets: Ints) -> Floats:
    """From the last observed value of the same series."""
    changes = np.diff(fill_forward(values, offsets), prepend=0)
    changes[offsets[:-1]] = 0
    return changes


def _first_steps(panel: Panel, marked: NDArray[np.bool_]) -> Ints:
    """[series] The first step that is marked, or one that is not before the series' end."""
    rows = np.append(np.flatnonzero(marked), len(marked))
    return rows[np.searchsorted(rows, panel.offsets[:-1])] - panel.offsets[:-1]


def _presses(values: Floats, top: float) -> bool:
    """Whether values crowd against `top`, early and late, and do not just happen to peak there."""
    values = values[~np.isnan(values)]
    if np.isin(values, (0, 1)).all():
        # Truth values are often 1. A slow item's sales seldom are, and may be 2 one day.
        return top == 1 and values.mean() >= 0.1
    if (values == values.round()).all():
        # Counts thin out toward their peak, where a capped share piles up.
        at_top = np.array([half.sum() for half in np.array_split(values == top, 2)])
        return bool(at_top.min() >= _LEAST_TOUCHES and at_top.sum() >= (values == top - 1).sum())
    reach = values.std() / 4
    near, below = values >= top - reach, (values >= top - 2 * reach) & (values < top - reach)
    again = min(half.sum() for half in np.array_split(near, 2)) >= _LEAST_TOUCHES
    return bool(again and (2 * near.sum() >= below.sum() or (values == top).sum() >= 2 * _LEAST_TOUCHES))


def _columns(panel: Panel, spec: DataSpec) -> np.ndarray:
    """The name of the column that each series came from."""
    if len(spec.target) == 1:
        return np.full(len(panel), spec.target[0])
    named = (parts for parts in panel.keys.values() if set(parts) <= set(spec.target))
    return np.array(next(named, panel.ids))
