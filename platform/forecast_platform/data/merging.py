"""Joining newer rows to the whole of an earlier panel, to train on both."""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecast_platform.data.history import (
    from_first_values,
    recoded,
    unstarted_apart,
    with_unstarted,
    with_weights,
)
from forecast_platform.data.panel import Covariates, Floats, Ints, Panel, offsets_of, ranges
from forecast_platform.data.problem import MOST_STEPS
from forecast_platform.errors import InputError
from forecast_platform.notes import WarningNote


def merged(
    earlier: Panel, newer: Panel, *, timed: bool, excluded: Ints | None = None
) -> tuple[Panel, list[str]]:
    """Every series and step of either, and notes. Where both have a value, `newer`'s stands.

    `newer` was read like `earlier`. Rows that are not `timed` follow their series, unless they repeat it.
    Its `excluded` rows remove the stored values of those steps.
    """
    stored, earlier, newer = earlier, with_unstarted(earlier), with_unstarted(newer)
    ids = tuple(dict.fromkeys((*earlier.ids, *newer.ids)))
    old, new = np.arange(len(earlier)), pd.Index(ids).get_indexer(pd.Index(newer.ids)).astype(np.int64)
    notes: list[str] = []
    if not timed:
        newer, notes = _placed(earlier, newer, new)
    starts, ends, known_ends = (np.full(len(ids), np.iinfo(np.int64).max * sign) for sign in (1, -1, -1))
    for panel, index in ((earlier, old), (newer, new)):
        starts[index] = np.minimum(starts[index], panel.starts)
        begun = panel.lengths > 0
        ends[index[begun]] = np.maximum(ends[index[begun]], panel.ends[begun])
        known_ends[index] = np.maximum(known_ends[index], panel.ends + panel.ahead)
    ends = np.maximum(ends, starts)
    lengths, ahead = ends - starts, known_ends - ends
    if lengths.sum() > 2 * (len(earlier.values) + len(newer.values)) + MOST_STEPS:
        raise InputError(
            "The newer rows lie further from the stored ones than both are long. Check their dates, or "
            "start a new experiment on them."
        )

    def rows(panel: Panel, index: Ints, *, known: bool) -> Ints:
        first = offsets_of(lengths + ahead * known)[index] + panel.starts - starts[index]
        return ranges(first, panel.lengths + panel.ahead * known)

    steps = rows(earlier, old, known=False), rows(newer, new, known=False)
    known = rows(earlier, old, known=True), rows(newer, new, known=True)
    values = _overlaid(earlier.values, newer.values, *steps, lengths.sum())
    if excluded is not None:
        values[steps[1][excluded]] = np.nan
    weights = None
    if earlier.weights is not None:
        given = np.full(len(newer.values), np.nan) if newer.weights is None else newer.weights
        weights = _overlaid(earlier.weights, given, *steps, lengths.sum())
    keys = {}
    for name, parts in earlier.keys.items():
        by_id = dict(zip(newer.ids, newer.keys.get(name, newer.ids), strict=True))
        keys[name] = (*parts, *(by_id[one] for one in ids[len(earlier) :]))
    panel = Panel(
        ids=ids,
        calendar=replace(newer.calendar, phases=earlier.calendar.phases | newer.calendar.phases),
        starts=starts,
        lengths=lengths,
        values=values,
        past=_covariates(earlier.past, newer.past, *steps, lengths.sum()),
        known=_covariates(earlier.known, newer.known, *known, (lengths + ahead).sum()),
        ahead=ahead,
        static=_covariates(earlier.static, newer.static, old, new, len(ids)),
        keys=keys,
        weights=weights,
    )
    panel = with_weights(from_first_values(unstarted_apart(panel)), stored)
    added = int(np.isfinite(values).sum() - np.isfinite(earlier.values).sum())
    revised = int((np.isfinite(earlier.values) & (values[steps[0]] != earlier.values)).sum())
    changes = (
        f"data adds {added:,} values to the stored ones, "
        f"revises {revised:,}, and has {len(ids) - len(earlier):,} new series."
    )
    notes.append(f"The {changes}" if added + revised else WarningNote(f"the {changes}"))
    if len(absent := np.setdiff1d(old, new)):
        notes.append(
            f"{len(absent):,} series, such as {ids[absent[0]]!r}, are not in it, and keep their stored rows."
        )
    if len(apart := np.flatnonzero((new < len(stored)) & (newer.starts > earlier.ends[new % len(earlier)]))):
        gap = newer.starts[apart[0]] - earlier.ends[new[apart[0]]]
        notes.append(
            WarningNote(
                f"in {len(apart):,} series, steps are missing between the stored rows and the newer "
                f"ones: {gap:,} in {newer.ids[apart[0]]!r}."
            )
        )
    return panel, notes


def _placed(earlier: Panel, newer: Panel, index: Ints) -> tuple[Panel, list[str]]:
    starts, following = newer.starts.copy(), 0
    for own, stored in enumerate(index.tolist()):
        if stored < len(earlier):
            shared = min(newer.lengths[own], earlier.lengths[stored])
            repeats = np.isclose(newer.series(own)[:shared], earlier.series(stored)[:shared], equal_nan=True)
            if shared < earlier.lengths[stored] or repeats.mean() < 0.9:
                starts[own], following = earlier.ends[stored], following + 1
    note = f"With no time column, the rows of {following:,} series are taken to follow the stored ones."
    return replace(newer, starts=starts), [note] * bool(following)


def _overlaid(old: Floats, new: Floats, old_rows: Ints, new_rows: Ints, size: int) -> Floats:
    values = np.full((size, *old.shape[1:]), np.nan)
    values[old_rows] = old
    values[new_rows] = np.where(np.isnan(new), values[new_rows], new)
    return values


def _covariates(old: Covariates, new: Covariates, old_rows: Ints, new_rows: Ints, size: int) -> Covariates:
    old = recoded(old, new)
    values = old.values if old.names else np.empty((len(old_rows), 0))
    given = new.values if new.names else np.empty((len(new_rows), 0))
    return replace(old, values=_overlaid(values, given, old_rows, new_rows, size))
