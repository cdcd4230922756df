"""What a step with no row means: a gap, or that nothing was sold."""

from dataclasses import replace
from typing import Literal

import numpy as np

from forecast_platform.data.grids import DAY
from forecast_platform.data.panel import Covariates, Floats, Ints, Panel, offsets_of, ranges
from forecast_platform.errors import InputError
from forecast_platform.reading import limits
from forecast_platform.reading.assembly.positions import Positions
from forecast_platform.reading.notes import Notes, counted, listed
from forecast_platform.reading.parsing.names import is_amount_name

_LONGEST_PAUSE = 30
"""More steps in a row than this count as so many, since a long outage says nothing about zeros."""


def means_zero(placed: Positions, targets: Floats, names: tuple[str, ...], notes: Notes) -> bool:
    """Whether the rows are evidently only those with something to count. Refuses where that is unclear."""
    jumps = np.flatnonzero((np.diff(placed.positions) > 1) & (placed.groups[1:] == placed.groups[:-1]))
    if not len(jumps):
        return False
    rows = np.bincount(placed.groups)
    pauses = np.minimum(placed.positions[jumps + 1] - placed.positions[jumps] - 1, _LONGEST_PAUSE)
    absent = np.bincount(placed.groups[jumps], pauses, len(rows)).astype(float)
    sparse = (np.bincount(placed.groups[jumps], minlength=len(rows)) >= 5) & (
        absent >= 0.05 * (absent + rows)
    )
    if not sparse.any():
        return False
    fine = placed.calendar.dated and placed.calendar.grid.step < DAY
    within = sparse[placed.groups]
    verdicts = [
        _judge(values[within], rows[sparse], absent[sparse], name, fine=fine)
        for name, values in zip(names[:20], targets, strict=False)
    ]
    if set(verdicts) == {"zero"}:
        notes.append(
            f"The counts in {listed(names)} are often 1 and never 0, so no row means 0 (--absent-rows)."
        )
        return True
    if 2 * verdicts.count("missing") <= len(verdicts):
        share = absent[sparse].sum() / (absent + rows)[sparse].sum()
        raise InputError(
            f"In {counted(int(sparse.sum()), 'series')}, {share:.0%} of the steps have no row, and no row "
            "says 0. Does no row mean zero, as with sales? Give --absent-rows zero, or --absent-rows missing."
        )
    return False


def _judge(
    values: Floats, rows: Ints, absent: Floats, name: str, *, fine: bool
) -> Literal["zero", "missing", "unclear"]:
    """`values` are those of the sparse series, end to end. Each weighs as much as it has `absent` steps."""
    seen = values[~np.isnan(values)]
    if not len(seen) or np.count_nonzero(seen <= 0) > 0.05 * min(absent.sum(), len(seen)):
        return "missing"
    starts = offsets_of(rows)[:-1]

    def share(chosen: np.ndarray) -> float:
        return float(np.average(np.add.reduceat(chosen, starts, dtype=float) / rows, weights=absent))

    whole = bool((seen % 1 == 0).all())
    if whole and (ones := share(values == 1)) >= 0.05:
        return "zero" if ones >= 0.25 else "unclear"
    empty = absent.sum() / (absent + rows).sum()
    if empty < 1 / 3 or (fine and not whole):
        return "missing"
    # Amounts of money reach down towards zero, or are often the price of one item.
    least = np.repeat(np.fmin.reduceat(np.where(values > 0, values, np.nan), starts), rows)
    priced = share(values == least) >= 0.25 and share(np.isclose(values, 2 * least)) > 0
    spread = share(values > 4 * least) >= 0.5
    return "unclear" if priced or spread or is_amount_name(name) or (whole and empty > 0.5) else "missing"


def with_zeros(
    placed: Positions,
    targets: Floats,
    covariates: list[Covariates],
    begins: Ints | None,
    end: int,
    notes: Notes,
) -> tuple[Positions, Floats, list[Covariates]]:
    """Zeros for the steps that have no row, up to the `end`: the last value of the whole table.

    Each group begins with its first row, or where `begins` says, if that is earlier.
    """
    firsts = np.flatnonzero(np.diff(placed.groups, prepend=-1))
    counts, starts = np.diff(firsts, append=len(placed.groups)), placed.positions[firsts]
    starts = starts if begins is None else np.minimum(starts, begins[placed.groups[firsts]])
    lengths = np.maximum(placed.positions[firsts + counts - 1], end) - starts + 1
    limits.check_steps(lengths.sum(dtype=float), len(placed.rows), placed.calendar.freq)
    if not (added := int(lengths.sum()) - len(placed.rows)):
        return placed, targets, covariates
    notes.append(f"Took the value as 0 for {counted(added, 'step')} with no row.")
    positions = ranges(starts, lengths)
    source = np.full(len(positions), -1)
    source[np.repeat(offsets_of(lengths)[:-1] - starts, counts) + placed.positions] = np.arange(
        len(placed.rows)
    )
    groups = np.repeat(placed.groups[firsts], lengths)
    return (
        replace(placed, rows=placed.rows[source], groups=groups, positions=positions),
        np.where(source >= 0, targets[:, source], np.where(positions <= end, 0.0, np.nan)),
        [
            replace(each, values=np.where(source[:, None] < 0, np.nan, each.values[source]))
            for each in covariates
        ],
    )


def resumptions(like: Panel, index: Ints, first: int) -> Ints:
    """Where the zeros of each group begin in newer rows, given its `index` in the model's history, or -1.

    They follow the history, unless the table's `first` row ends a longer pause than its series ever made.
    """
    known = index >= 0
    sold = np.flatnonzero(like.values != 0)
    pauses = np.zeros(len(like), np.int64)
    np.maximum.at(
        pauses,
        np.searchsorted(like.offsets, sold, side="right") - 1,
        np.diff(sold, append=len(like.values)) - 1,
    )
    ends = like.ends[index]
    follows = (first - ends <= pauses[index])[known].all()
    return np.where(known, ends if follows else np.maximum(ends, first), np.iinfo(np.int64).max)
