"""Whether the known covariates cover the horizon, and which of their empty cells can be filled."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from forecast_platform.data.encoding import Encoding
from forecast_platform.data.ends import delays_in_training, labels, named
from forecast_platform.data.panel import Floats, Ints, Panel, ranges
from forecast_platform.data.problem import Problem
from forecast_platform.data.task import Task
from forecast_platform.notes import WarningNote

_REMEDY = "Give them with --future FILE, or as trailing rows whose target is empty."
_EVIDENCE = 100
"""The last steps of history that, with those ahead, show whether a covariate persists."""
_PERSISTENT = 0.7
"""The least correlation between one step and the next."""
_USUAL_OF = 9


@dataclass(frozen=True)
class KnownAhead:
    """How far the known covariates cover the horizon."""

    withheld: NDArray[np.bool_]
    """[series] Those that get no forecast."""
    notes: tuple[str, ...] = ()
    refusal: str | None = None
    """Set where no series can be forecast."""

    @classmethod
    def in_training(cls, problem: Problem) -> Self:
        panel, task = problem.panel, problem.task
        return cls.of(panel, problem.encoding, np.arange(len(panel)), task, delays_in_training(panel, task))

    @classmethod
    def of(
        cls, panel: Panel, encoding: Encoding, index: Ints, task: Task, delays: Ints, *, joint: bool = False
    ) -> Self:
        """`index` is each series' place in training, or -1. `joint` models need all the series or none.

        Empty cells may fill the horizon in a column that was mostly empty in training, such as a list of
        events; half of it in one that had some there; and otherwise a quarter, which must not be its end.
        There may be none where nothing can stand in: in a number that does not persist, or in a category
        that training never saw empty.
        """
        horizon, origins = task.horizon, panel.lengths + delays
        withheld, empties, lacking_from = np.zeros(len(panel), bool), {}, {}
        for i, column in enumerate(encoding.columns["known"]):
            missing = np.isnan(_cells(panel, column.name, origins, horizon))
            empty, sparse = missing.sum(1), _mostly_empty(encoding, i, index)
            if column.flags_gaps:
                # Preprocessing 1 did not count empty cells, and let any number of them pass.
                most = np.where(sparse | (task.preprocessing == 1), horizon, horizon // 2)
            else:
                most = np.where(missing[:, -1], 0, horizon // 4)
            if task.preprocessing >= 3 and empty.any():
                numeric = column.categories is None
                fills = (
                    _persists(panel, column.name, origins + horizon, horizon)
                    if numeric
                    else column.flags_gaps
                )
                most = most * (sparse | fills)
            if (lacks := (panel.ahead < delays + horizon) | (empty > most)).any():
                withheld, lacking_from[column.name] = withheld | lacks, np.where(lacks, missing.argmax(1), -1)
            empties[column.name] = empty * ~(sparse & (column.categories is not None))

        filled = [
            f"The known covariate {name} is empty in {int(empty[~withheld].sum()):,} of the steps ahead, in "
            f"{named(panel, np.flatnonzero(empty * ~withheld))}. There a number takes its last value, "
            "and a category counts as none."
            for name, empty in empties.items()
            if empty[~withheld].any()
        ]
        if not lacking_from:
            return cls(withheld, tuple(filled))
        lacking = np.flatnonzero(withheld)
        first = lacking[0]
        name, step = next((name, steps[first]) for name, steps in lacking_from.items() if steps[first] >= 0)
        positions = panel.ends[first] + delays[first] + np.array([0, horizon - 1, step])
        start, end, day = labels(panel, positions, np.full(3, first))
        names = ", ".join(lacking_from)
        needs = f"The forecast needs the known covariates {names} for all {horizon:,} steps ahead"
        example = f"{panel.ids[first]!r} from {start} to {end}, where {name} has no value at {day}"
        if joint or withheld.all():
            refusal = f"{needs}, and {len(lacking):,} series lack some, such as {example}. {_REMEDY}"
            return cls(np.ones_like(withheld), (), refusal)
        warning = WarningNote(
            f"there is no forecast for {named(panel, lacking)}. {needs}: for {example}. {_REMEDY}"
        )
        return cls(withheld, (*filled, warning))


def with_usual_values(panel: Panel, encoding: Encoding, index: Ints, delays: Ints, season: int) -> Panel:
    """With the known covariates that are empty in each series' last `delays` steps filled.

    One that does not persist takes its median at that place in the week, day or year.
    """
    values, period = panel.known.values.copy(), season if season <= 24 else 1
    series = np.repeat(np.arange(len(panel)), delays)
    steps = ranges(panel.lengths - delays, delays)
    earlier = steps[:, None] - period * (np.arange(1, _USUAL_OF + 1) + delays[series, None] // period)
    starts = panel.known_offsets[series]
    for i, column in enumerate(encoding.columns["known"]):
        cells = values[:, panel.known.names.index(column.name)]
        stays = _mostly_empty(encoding, i, index)
        if column.categories is None:
            stays = stays | _persists(panel, column.name, panel.lengths, 0)
        empty = np.isnan(cells[starts + steps]) & ~stays[series]
        before = np.where(earlier >= 0, cells[starts[:, None] + np.maximum(earlier, 0)], np.nan)[empty]
        cells[(starts + steps)[empty]] = pd.DataFrame(before).quantile(axis=1, interpolation="lower")
    return replace(panel, known=replace(panel.known, values=values))


def _mostly_empty(encoding: Encoding, column: int, index: Ints) -> NDArray[np.bool_]:
    """[series] Whether the column was so in training, where an empty cell then has a meaning."""
    if (shares := encoding.series.get("known_empty")) is None:
        return np.zeros(len(index), bool)
    return np.append(shares[:, column], shares[:, column].mean())[index] >= 0.5


def _persists(panel: Panel, name: str, ends: Ints, ahead: int) -> NDArray[np.bool_]:
    """[series] Whether a number's last value may stand in for its next, as a price's or a measurement's may.

    Not if it is switched on and off, nor if it leaves a usual value for single steps, as on offer days.
    """
    cells = pd.DataFrame(_cells(panel, name, ends - ahead - _EVIDENCE, ahead + _EVIDENCE).T)
    switched = ((cells == 0).sum() >= cells.count() / 4) | (cells.isin((0, 1)).sum() == cells.count())
    smooth = (cells.diff() ** 2).mean() <= 2 * (1 - _PERSISTENT) * cells.var()
    measured = (cells == cells.median()).sum() < cells.count() / 4
    return ((cells.max() == cells.min()) | ((smooth | measured) & ~switched)).to_numpy()


def _cells(panel: Panel, name: str, first: Ints, count: int) -> Floats:
    """[series, count] A known covariate from each series' step `first` on; NaN where it has no row."""
    steps = first[:, None] + np.arange(count)
    inside = (steps >= 0) & (steps < (panel.lengths + panel.ahead)[:, None])
    cells = panel.known.values[panel.known_offsets[:-1, None] + steps * inside, panel.known.names.index(name)]
    return np.where(inside, cells, np.nan)
