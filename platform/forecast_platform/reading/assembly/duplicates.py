"""Rows of one series that fall on the same step."""

from dataclasses import replace

import numpy as np

from forecast_platform.data.grids import DAY, HOUR, Fixed, weekday_of
from forecast_platform.data.panel import Covariates, Floats, Ints
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading.assembly.positions import Positions, in_order
from forecast_platform.reading.notes import Notes, counted


def merge_duplicates(
    placed: Positions,
    targets: Floats,
    covariates: list[Covariates],
    spec: DataSpec,
    notes: Notes,
    *,
    amounts: bool = False,
) -> tuple[Positions, Floats, list[Covariates]]:
    """One row for each group and step, in the order of `placed`. `targets` is [targets, rows].

    Readings that --freq resamples are averaged, unless they are `amounts`, which may be meant to add up.
    """
    targets, *columns = in_order(placed.rows, targets, *(each.values.T for each in covariates))
    covariates = [replace(each, values=values.T) for each, values in zip(covariates, columns, strict=True)]
    new = np.append(
        True, (placed.positions[1:] != placed.positions[:-1]) | (placed.groups[1:] != placed.groups[:-1])
    )
    if new.all():
        return placed, targets, covariates
    starts = np.flatnonzero(new)
    repeated = np.diff(starts, append=len(new)) > 1
    differ = (np.fmin.reduceat(targets, starts, axis=1) < np.fmax.reduceat(targets, starts, axis=1)).any(
        axis=0
    )
    first = placed.calendar.stamps(placed.positions[starts[repeated][:1]])[0]
    found = f"{counted(repeated.sum(), 'repeated stamp')}, first {first}"
    if spec.duplicates == "error":
        raise InputError(
            f"The data has {found}. Remove the repeats, or give --duplicates mean, sum, first or last."
        )
    if (
        spec.duplicates is None
        and not (spec.freq and placed.resampled and not amounts)
        and not spec.total
        and differ.sum() > max(4, 0.1 * len(starts))
    ):
        raise InputError(
            f"The data has {found}, with different values. If the rows belong to different series, name the "
            "columns that tell them apart with --id-col. If they are transactions, --total sums them. Else "
            "give --duplicates mean, sum, first or last."
        )
    rule = "sum" if spec.total else spec.duplicates or "mean"
    advice = (
        " They fall where clocks go back; --timezone keeps both."
        if _at_clock_change(placed, starts[repeated])
        else ""
    )
    if spec.total:
        notes.append(f"Summed {len(new):,} rows into {counted(len(starts), 'total')} (--total).")
    else:
        notes.append(f"{found}: took the {rule} of each one's values (--duplicates).{advice}")
    merged = []
    for each in covariates:
        values = _merge(each.values.T, starts, "first" if rule == "first" else "last")
        if rule in ("mean", "sum"):
            numeric = [name not in each.categories for name in each.names]
            values[numeric] = _merge(each.values.T[numeric], starts, "mean")
        merged.append(replace(each, values=values.T))
    kept = replace(
        placed, rows=placed.rows[starts], groups=placed.groups[starts], positions=placed.positions[starts]
    )
    return kept, _merge(targets, starts, rule), merged


def _merge(values: Floats, starts: Ints, rule: str) -> Floats:
    """Missing values take no part."""
    present = ~np.isnan(values)
    counts = np.add.reduceat(present, starts, axis=1, dtype=np.int64)
    if rule in ("first", "last"):
        rows = np.arange(values.shape[1])
        pick, other = (np.minimum, rows[-1]) if rule == "first" else (np.maximum, 0)
        merged = np.take_along_axis(
            values, pick.reduceat(np.where(present, rows, other), starts, axis=1), axis=1
        )
    else:
        merged = np.add.reduceat(np.where(present, values, 0.0), starts, axis=1)
        if rule == "mean":
            low = np.fmin.reduceat(values, starts, axis=1)
            same = low == np.fmax.reduceat(values, starts, axis=1)
            merged = np.where(same, low, merged / np.maximum(counts, 1))
    return np.where(counts > 0, merged, np.nan)


def _at_clock_change(placed: Positions, rows: Ints) -> bool:
    calendar = placed.calendar
    if calendar.zone or not isinstance(calendar.grid, Fixed) or calendar.grid.step > HOUR:
        return False
    days, clock = np.divmod(calendar.instants(placed.positions[rows]), DAY)
    return bool(((weekday_of(days) == 6) & (clock >= HOUR) & (clock <= 4 * HOUR)).all())
