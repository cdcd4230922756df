"""Years, quarters and months in one column: which of them to read."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from forecast_platform.data.grids import DAY
from forecast_platform.data.panel import Ints, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading.notes import Notes, counted
from forecast_platform.reading.parsing.numbers import MISSING
from forecast_platform.reading.table import Table, as_text
from forecast_platform.reading.time.frequency import nominal_grid, takes_rows
from forecast_platform.reading.time.timestamps import Times

_PERIODS = {
    1: ("days", "D"),
    7: ("weeks", "W"),
    30: ("months", "MS"),
    91: ("quarters", "QS"),
    182: ("half-years", "2QS"),
    365: ("years", "YS"),
}
"""By their length in days: what they are called, and their --freq."""


def rows_of_one_period(
    table: Table, times: Times, targets: tuple[str, ...], spec: DataSpec, like: Panel | None, notes: Notes
) -> Ints | None:
    """The rows of the period that --freq or the model asks for, or else of the finest; None for all rows."""
    if times.spans is None:
        return None
    spans = _nearest(times.spans)
    if (dated := spans == 1).any():
        # A date may stand for its month or its year. Its distance from the next one tells.
        steps = np.diff(np.unique(times.wall[dated] // DAY))
        finest = spans[~dated].min(initial=365)
        spans[dated] = min(_nearest(steps.min(keepdims=True))[0], finest) if len(steps) else finest
    present = np.unique(spans).tolist()
    if len(present) == 1:
        return None
    names = [_PERIODS[span][0] for span in present]
    mixed = f"{', '.join(names[:-1])} and {names[-1]}"
    if takes_rows(spec) or not (like or spec.freq):
        valued = _has_value(table, targets)
        usable = (span for span in present if len(np.unique(times.wall[valued & (spans == span)])) > 1)
        chosen = next(usable, present[0])
    else:
        grid = like.calendar.grid if like else nominal_grid(spec.freq or "")
        if not (fitting := [span for span in present if span <= 1.1 * grid.step / DAY]):
            raise InputError(
                f"{table.name} has rows for {mixed}, but none as fine as the frequency {grid.freq}. "
                f"Give --freq {_PERIODS[present[0]][1]}, or finer data."
            )
        chosen = fitting[-1]
    others = " or ".join(_PERIODS[span][1] for span in present if span != chosen)
    notes.append(
        f"The times mix {mixed}. Read the {_PERIODS[chosen][0]}, and left out the other "
        f"{counted((spans != chosen).sum(), 'row')}; --freq {others} picks those."
    )
    return np.flatnonzero(spans == chosen)


def _nearest(days: Ints) -> Ints:
    lengths = np.array(list(_PERIODS))
    return lengths[np.searchsorted(np.sqrt(lengths[1:] * lengths[:-1]), days)]


def _has_value(table: Table, targets: tuple[str, ...]) -> np.ndarray:
    missing = pa.array(sorted(MISSING))
    empty = [pc.is_in(pc.utf8_lower(as_text(table.columns[name])), missing) for name in targets]
    return ~np.all([each.to_numpy(zero_copy_only=False) for each in empty] or [[False]], axis=0)
