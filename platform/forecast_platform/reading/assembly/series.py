"""From placed rows to series laid end to end."""

from dataclasses import dataclass, replace

import numpy as np

from forecast_platform.data.panel import Covariates, Floats, Ints, offsets_of, ranges
from forecast_platform.notes import WarningNote
from forecast_platform.reading import limits
from forecast_platform.reading.assembly.positions import Positions
from forecast_platform.reading.notes import Notes, counted

_UNITS = {
    "s": "second",
    "min": "minute",
    "h": "hour",
    "D": "day",
    "B": "working day",
    "MS": "month",
    "ME": "month",
}
_BLOCK = 1 << 20


@dataclass(frozen=True)
class Series:
    """The series that have values, by group and then by target; then any new items, which have none."""

    kept: Ints
    """Each one's number among all pairs of a group and a target."""
    owners: Ints
    """Each one's group."""
    starts: Ints
    lengths: Ints
    values: Floats


def lay_out(placed: Positions, targets: Floats, notes: Notes) -> Series:
    """`targets` is [targets, placed rows]."""
    count, height = targets.shape
    firsts = np.flatnonzero(np.append(True, placed.groups[1:] != placed.groups[:-1]))
    observed = ~np.isnan(targets)
    rows = np.arange(height, dtype=np.int32)
    first = np.minimum.reduceat(np.where(observed, rows, height), firsts, axis=1).T.ravel()
    last = np.maximum.reduceat(np.where(observed, rows, -1), firsts, axis=1).T.ravel()
    filled = np.flatnonzero(last >= 0)
    first, last = first[filled].astype(np.int64), last[filled].astype(np.int64)
    owners, target = placed.groups[first], filled % count
    starts = placed.positions[first]
    lengths = placed.positions[last] - starts + 1
    seen = int(np.count_nonzero(observed))
    limits.check_steps(lengths.sum(dtype=float), seen, placed.calendar.freq)
    offsets, sizes = offsets_of(lengths), last - first + 1
    values = np.full(offsets[-1], np.nan)
    for block in _blocks(sizes):
        source = ranges(first[block], sizes[block])
        places = np.repeat((offsets[block] - starts[block]), sizes[block]) + placed.positions[source]
        values[places] = targets[np.repeat(target[block], sizes[block]), source]
    _note_gaps(placed, int(offsets[-1]), int(sizes.sum()), seen, len(starts), notes)
    return Series(owners * count + target, owners, starts, lengths, values)


def with_new_items(layout: Series, placed: Positions, targets: int, known: np.ndarray) -> Series:
    """With the groups that have no value and are not `known`, if their rows reach the end of the others'."""
    firsts = np.flatnonzero(np.diff(placed.groups, prepend=-1))
    groups, lasts = placed.groups[firsts], placed.positions[np.append(firsts[1:], len(placed.groups)) - 1]
    ends = np.sort(layout.starts + layout.lengths)
    end = ends[len(ends) // 2] if len(ends) else placed.positions.min()
    new = ~np.isin(groups, layout.owners) & ~known[groups] & (lasts >= end - 1)
    owners = np.repeat(groups[new], targets)
    return Series(
        np.append(layout.kept, owners * targets + np.arange(len(owners)) % targets),
        np.append(layout.owners, owners),
        np.append(layout.starts, np.repeat(np.maximum(placed.positions[firsts[new]], end), targets)),
        np.append(layout.lengths, np.zeros_like(owners)),
        layout.values,
    )


def _note_gaps(placed: Positions, steps: int, rows: int, seen: int, series: int, notes: Notes) -> None:
    if steps == seen:
        return
    unit = _UNITS.get(placed.calendar.freq, "step") if series == 1 else "value"
    note = counted(steps - seen, f"missing {unit}") + (f" in {series:,} series" if series > 1 else "")
    if steps > rows:
        before = np.flatnonzero((np.diff(placed.positions) > 1) & (np.diff(placed.groups) == 0))[0]
        first = placed.calendar.stamps([placed.positions[before] + 1])[0]
        note += f" ({steps - rows:,} with no row, such as {first})" if rows > seen else f", such as {first}"
    notes.append(f"{note}: never learnt from, never scored.")
    if steps - seen > steps / 2:
        notes.append(
            WarningNote(
                f"{1 - seen / steps:.0%} of the steps are missing. Check --freq; and if a missing row "
                "means zero, as with sales, give --absent-rows zero."
            )
        )


def reach_ahead(placed: Positions, known: Covariates, layout: Series) -> Ints:
    """How many steps past each series' end its known covariates go."""
    filled = np.zeros(len(known.values), bool)
    for column in known.values.T:
        filled |= ~np.isnan(column)
    rows = np.flatnonzero(filled & np.append(~filled[1:] | (placed.groups[1:] != placed.groups[:-1]), True))
    reach = np.full(placed.groups.max() + 1, layout.starts.min())
    np.maximum.at(reach, placed.groups[rows], placed.positions[rows] + 1)
    ahead = np.maximum(reach[layout.owners] - layout.starts - layout.lengths, 0)
    limits.check_steps(ahead.sum(dtype=float), len(layout.values) + int(filled.sum()), placed.calendar.freq)
    return ahead


def spread(
    covariates: Covariates, placed: Positions, owners: Ints, starts: Ints, lengths: Ints
) -> Covariates:
    """Covariates by placed row, for each series over these steps; NaN where its group has no row."""
    if not covariates.names:
        return Covariates.none(int(lengths.sum()))
    limits.check_shape(int(lengths.sum()), len(covariates.names), "The table of covariates, over all series,")
    firsts, lasts = np.searchsorted(placed.groups, [owners, owners + 1])
    offsets = offsets_of(lengths)
    if np.array_equal(np.append(firsts, len(placed.groups)), offsets) and np.array_equal(
        [placed.positions[firsts], placed.positions[lasts - 1]], [starts, starts + lengths - 1]
    ):
        return replace(covariates, values=np.ascontiguousarray(covariates.values))
    values = np.full((offsets[-1], len(covariates.names)), np.nan)
    for block in _blocks(sizes := lasts - firsts):
        source, series = ranges(firsts[block], sizes[block]), np.repeat(block, sizes[block])
        steps = placed.positions[source] - starts[series]
        inside = (steps >= 0) & (steps < lengths[series])
        values[(offsets[series] + steps)[inside]] = covariates.values[source[inside]]
    return replace(covariates, values=values)


def _blocks(sizes: Ints) -> list[Ints]:
    """The series in blocks, so that the indices of their rows take little memory beside the values."""
    return np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(np.cumsum(sizes) // _BLOCK)) + 1)
