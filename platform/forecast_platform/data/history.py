"""The recent history that a bundle keeps, and how newer rows join it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from forecast_platform.data.activity import leading_zeros, long_run
from forecast_platform.data.gaps import earliest_source, fill_forward, last_unmarked
from forecast_platform.data.panel import Covariates, Floats, Ints, Panel, offsets_of, ranges


def steps_to_keep(panel: Panel, reach: int | Ints, scales: Mapping[str, np.ndarray], season: int) -> Ints:
    """How many last steps of each series give the same look-backs of `reach` as the whole series does."""
    starts = panel.offsets[:-1]
    clock_change = 2 * 3600 // (panel.calendar.step_seconds or 1) if panel.calendar.elapsed else 0
    steps = np.maximum(np.maximum(reach, scales["idle_after"]), scales["period"] + 1) + int(clock_change)
    first = earliest_source(panel, scales["period"], np.maximum(panel.lengths - steps, 0))
    # They begin with a value other than 0, or a pause would pass for the time before a launch.
    nonzero = np.maximum(last_unmarked(np.flatnonzero(~(np.abs(panel.values) > 0)), starts + first), starts)
    zeros = leading_zeros(panel)
    before_launch = np.maximum(np.minimum(first, zeros - long_run(season)), 0)
    return panel.lengths - np.where(first < zeros, before_launch, nonzero - starts)


def recent(panel: Panel, steps: int | Ints) -> Panel:
    """The last `steps` of each series, and one step more that holds the last value seen before them."""
    tail = panel.tail(steps + 1)
    dropped = panel.lengths - tail.lengths

    def carry(whole: Floats, offsets: Ints, cut: Floats, cut_offsets: Ints) -> None:
        cut[cut_offsets[:-1]] = fill_forward(whole, offsets)[offsets[:-1] + dropped]

    carry(panel.values, panel.offsets, tail.values, tail.offsets)
    for column in range(len(panel.past.names)):
        carry(panel.past.values[:, column], panel.offsets, tail.past.values[:, column], tail.offsets)
    for column in range(len(panel.known.names)):
        whole, cut = panel.known.values[:, column], tail.known.values[:, column]
        carry(whole, panel.known_offsets, cut, tail.known_offsets)
    return tail


def select(panel: Panel, index: Ints) -> Panel:
    """Some of the series, in this order. A run of them shares the panel's memory."""
    lengths, ahead = panel.lengths[index], panel.ahead[index]
    rows, known_rows = (
        slice(offsets[index[0]], offsets[index[-1] + 1])
        if len(index) and (np.diff(index) == 1).all()
        else ranges(offsets[index], sizes)
        for offsets, sizes in ((panel.offsets, lengths), (panel.known_offsets, lengths + ahead))
    )
    return replace(
        panel,
        ids=tuple(panel.ids[i] for i in index),
        keys={name: tuple(parts[i] for i in index) for name, parts in panel.keys.items()},
        starts=panel.starts[index],
        lengths=lengths,
        ahead=ahead,
        past=panel.past.take(rows),
        known=panel.known.take(known_rows),
        static=panel.static.take(index),
        unstarted=None,
        **panel.by_row(lambda array: array[rows]),
    )


def with_unstarted(panel: Panel) -> Panel:
    """With its `unstarted` series after the others, for work that allows a length of 0."""
    if (new := panel.unstarted) is None:
        return panel
    return _side_by_side([panel, new], ("known", "static"))


def joined(panels: Sequence[Panel]) -> Panel:
    """The series of each in turn. All have the same calendar, covariates and category codes."""
    wholes = list(map(with_unstarted, panels))
    first, rows = wholes[0], [panel.by_row(np.asarray) for panel in wholes]
    phases = {id_: phase for panel in wholes for id_, phase in panel.calendar.phases.items()}
    fields: dict[str, Any] = {name: np.concatenate([own[name] for own in rows]) for name in rows[0]}
    calendar = replace(first.calendar, phases=phases)
    return unstarted_apart(
        replace(_side_by_side(wholes, ("past", "known", "static")), calendar=calendar, **fields)
    )


def _side_by_side(panels: Sequence[Panel], roles: Sequence[str]) -> Panel:
    """The first, with what each has for its series, and their covariates of these `roles`."""
    first = panels[0]
    fields: dict[str, Any] = {
        name: np.concatenate([getattr(panel, name) for panel in panels])
        for name in ("starts", "lengths", "ahead")
    }
    for role in roles:
        values = np.concatenate([getattr(panel, role).values for panel in panels])
        fields[role] = replace(getattr(first, role), values=values)
    return replace(
        first,
        ids=tuple(id_ for panel in panels for id_ in panel.ids),
        keys={name: tuple(part for panel in panels for part in panel.keys[name]) for name in first.keys},
        unstarted=None,
        **fields,
    )


def unstarted_apart(panel: Panel) -> Panel:
    """The reverse of `with_unstarted`."""
    if panel.lengths.all():
        return panel
    started, new = (select(panel, np.flatnonzero(which)) for which in (panel.lengths, panel.lengths == 0))
    return replace(started, unstarted=new)


def from_first_values(panel: Panel) -> Panel:
    """Each series from its first observed value. One that has none becomes `unstarted`."""
    whole = with_unstarted(panel)
    firsts, leading = whole.offsets[:-1], np.zeros(len(whole), np.int64)
    begun = np.flatnonzero(whole.lengths)
    for series in begun[np.isnan(whole.values[firsts[begun]])]:
        leading[series] = np.argmin(np.append(np.isnan(whole.series(series)), False))
    return unstarted_apart(whole.tail(whole.lengths - leading)) if leading.any() else panel


def with_weights(panel: Panel, earlier: Panel | None = None) -> Panel:
    """A row with no weight takes its series' last one, or else its next.

    A series with none takes its last in `earlier`, or else the median of those.
    """
    stored = None if earlier is None or earlier.weights is None else earlier.weights[earlier.offsets[1:] - 1]
    if panel.weights is None and stored is None:
        return panel
    weights = np.full(len(panel.values), np.nan) if panel.weights is None else panel.weights
    weights = fill_forward(weights, panel.offsets)
    weights = fill_forward(weights[::-1], len(weights) - panel.offsets[::-1])[::-1]
    if earlier is not None:
        index = pd.Index(earlier.ids).get_indexer(pd.Index(panel.ids))
        last = np.ones(len(panel)) if stored is None else np.append(stored, np.median(stored))[index]
        weights = np.where(np.isnan(weights), np.repeat(last, panel.lengths), weights)
    return replace(panel, weights=np.ascontiguousarray(weights))


def extended(panel: Panel, steps: Ints) -> Panel:
    """Each series with `steps` more, in which the target is missing and the past covariates stay."""
    lengths, ahead = panel.lengths + steps, np.maximum(panel.ahead - steps, 0)

    def padded(table: Floats, old: Ints, new: Ints) -> Floats:
        longer = np.full((new.sum(), *table.shape[1:]), np.nan)
        longer[ranges(offsets_of(new)[:-1], old)] = table
        return longer

    last = np.repeat(panel.offsets[1:] - 1, lengths)
    return replace(
        panel,
        lengths=lengths,
        ahead=ahead,
        **panel.by_row(lambda array: padded(array, panel.lengths, lengths)),
        past=panel.past.take(np.minimum(ranges(panel.offsets[:-1], lengths), last)),
        known=replace(
            panel.known, values=padded(panel.known.values, panel.lengths + panel.ahead, lengths + ahead)
        ),
    )


def continued(earlier: Panel, newer: Panel, reach: int) -> Panel:
    """`newer`, each series led by what `earlier` holds before it, unless `reach` steps or more lie between.

    Both count positions on the same calendar.
    """
    newer = with_unstarted(newer)
    index = pd.Index(earlier.ids).get_indexer(pd.Index(newer.ids))
    lead = newer.starts - earlier.starts[index]
    lead = np.where((index >= 0) & (lead > 0) & (newer.starts - earlier.ends[index] < reach), lead, 0)
    if not lead.any():
        return unstarted_apart(newer)
    kept = np.minimum(lead, earlier.lengths[index])

    def join(old: Floats, old_offsets: Ints, new: Floats, new_lengths: Ints) -> Floats:
        offsets = offsets_of(lead + new_lengths)
        joined = np.full((offsets[-1], *new.shape[1:]), np.nan)
        joined[ranges(offsets[:-1], kept)] = old[ranges(old_offsets[index], kept)]
        joined[ranges(offsets[:-1] + lead, new_lengths)] = new
        return joined

    def join_covariates(old: Covariates, old_offsets: Ints, new: Covariates, new_lengths: Ints) -> Covariates:
        old = recoded(old, new)
        return replace(old, values=join(old.values, old_offsets, new.values, new_lengths))

    unweighed = np.full(len(earlier.values), np.nan)
    led = replace(
        newer,
        starts=newer.starts - lead,
        lengths=newer.lengths + lead,
        values=join(earlier.values, earlier.offsets, newer.values, newer.lengths),
        weights=None
        if newer.weights is None
        else join(unweighed, earlier.offsets, newer.weights, newer.lengths),
        past=join_covariates(earlier.past, earlier.offsets, newer.past, newer.lengths),
        known=join_covariates(earlier.known, earlier.known_offsets, newer.known, newer.lengths + newer.ahead),
    )
    return unstarted_apart(led)


def recoded(old: Covariates, new: Covariates) -> Covariates:
    """`old` with the columns and the category codes of `new`, to which it adds its other categories."""
    values, categories = old.values[:, [old.names.index(name) for name in new.names]], {}
    for name, labels in new.categories.items():
        categories[name] = tuple(dict.fromkeys((*labels, *old.categories[name])))
        codes = np.append(pd.Index(categories[name]).get_indexer(pd.Index(old.categories[name])), np.nan)
        column = values[:, new.names.index(name)]
        column[:] = codes[np.nan_to_num(column, nan=-1).astype(np.int64)]
    return Covariates(values, new.names, categories)
