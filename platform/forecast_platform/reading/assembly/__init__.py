"""Stage 5: from columns to a `Panel`."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from forecast_platform.data.grids import Sessions
from forecast_platform.data.history import from_first_values, unstarted_apart
from forecast_platform.data.panel import Covariates, Floats, Ints, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.notes import WarningNote
from forecast_platform.reading.assembly.absences import means_zero, resumptions, with_zeros
from forecast_platform.reading.assembly.duplicates import merge_duplicates
from forecast_platform.reading.assembly.holidays import weekdays_differ, with_every_working_day
from forecast_platform.reading.assembly.marks import counting_excluded, marked, with_every_weight
from forecast_platform.reading.assembly.positions import Positions, place
from forecast_platform.reading.assembly.series import lay_out, reach_ahead, spread, with_new_items
from forecast_platform.reading.assembly.statics import read_statics, weights_from_file
from forecast_platform.reading.columns import Columns
from forecast_platform.reading.columns.groups import name_series
from forecast_platform.reading.notes import Notes, counted, listed
from forecast_platform.reading.parsing.names import is_amount_name
from forecast_platform.reading.table import Extent


@dataclass(frozen=True)
class Assembled:
    panel: Panel
    zero: bool
    """Whether a step with no row means zero."""
    excluded: Ints
    """Of newer rows: those that --exclude marks."""
    span: tuple[int, int]
    """The calendar positions of the table's first row and of its last value."""


def assemble(columns: Columns, spec: DataSpec, like: Panel | None, notes: Notes) -> Assembled:
    """A series of newer rows may begin with excluded ones, which the stored history is still to lead."""
    table, roles, groups = columns.table, columns.roles, columns.groups
    # Arrow keeps the memory that parsing freed, which NumPy cannot use.
    pa.default_memory_pool().release_unused()
    observed = np.logical_or.reduce(~np.isnan(columns.targets))
    placed = place(columns.times, groups.codes, observed, spec, like, notes, declared=table.freq)
    placed, targets, (past, known, marks) = merge_duplicates(
        placed,
        columns.targets,
        [columns.past, columns.known, columns.marks],
        spec,
        notes,
        amounts=any(map(is_amount_name, roles.target[:20])),
    )
    if np.isnan(targets).all() and observed.any():
        raise InputError(
            f"{table.name} has no values on the steps of its calendar. Check the dates and --freq."
        )
    every_id, keys = name_series(groups, roles.target, spec, like)
    zero, begins = spec.absent_rows == "zero" or (spec.total and not spec.absent_rows), None
    if like is None:
        placed, zero = _settle_absences(placed, targets, roles.target, zero, spec, notes)
    whole, first = table.shard_of or Extent(), int(placed.positions.min())
    span = whole.span or (first, int(placed.positions[~np.isnan(targets).all(axis=0)].max(initial=first - 1)))
    if like is not None and spec.absent_rows == "zero":
        index = pd.Index(like.ids).get_indexer(every_id[:: len(roles.target)])
        begins = resumptions(like, index, span[0])
    if zero:
        placed, targets, (past, known, marks) = with_zeros(
            placed, targets, [past, known, marks], begins, span[1], notes
        )
    layout = lay_out(placed, counting_excluded(placed, targets, marks, span[1]), notes)
    has_statics = bool(roles.static or spec.static_file or (like is not None and like.static.names))
    if (
        len(layout.kept) < len(every_id)
        and columns.times is not None
        and (has_statics or len(groups.parts) > 1)
    ):
        stored = pd.Index(every_id[:: len(roles.target)]).isin(like.ids if like is not None else ())
        layout = with_new_items(layout, placed, len(roles.target), stored)
    if not len(layout.kept):
        raise InputError(
            f"{table.name} has no values in {listed(roles.target)}. Check --target and --missing-value."
        )
    ids = tuple(every_id[index] for index in layout.kept)
    if len(ids) < len(every_id):
        empty = [every_id[index] for index in np.setdiff1d(np.arange(len(every_id)), layout.kept)]
        notes.append(
            WarningNote(f"left out {counted(len(empty), 'series')} with no values: {listed(empty)}.")
        )
    if like is None and (new := [id_ for id_, length in zip(ids, layout.lengths, strict=True) if not length]):
        notes.append(WarningNote(f"took {counted(len(new), 'series')} with no values as new: {listed(new)}."))
    calendar = placed.calendar
    if placed.phases is not None:
        phases = zip(ids, placed.phases[layout.owners].tolist(), strict=True)
        calendar = replace(calendar, phases={id_: phase for id_, phase in phases if phase})
    ahead = reach_ahead(placed, known, layout)
    static = Covariates.none(len(ids))
    if has_statics:
        static = read_statics(columns, ids, layout.owners, spec, like, notes)
    panel = Panel(
        ids=ids,
        calendar=calendar,
        starts=layout.starts,
        lengths=layout.lengths,
        values=layout.values,
        past=spread(past, placed, layout.owners, layout.starts, layout.lengths),
        known=spread(known, placed, layout.owners, layout.starts, layout.lengths + ahead),
        ahead=ahead,
        static=static,
        keys={name: tuple(parts[index] for index in layout.kept) for name, parts in keys.items()},
        common_end=whole.common_end,
    )
    if calendar.dated and like is None and not spec.freq:
        notes.append(f"The frequency is {calendar.freq} (--freq).")
    if spec.weight and not roles.weight:
        weights = weights_from_file(columns, ids, layout.owners, spec, like)
        panel = replace(panel, weights=None if weights is None else np.repeat(weights, layout.lengths))
    panel, excluded = marked(
        panel, spread(marks, placed, layout.owners, layout.starts, layout.lengths), spec, notes
    )
    if like is not None:
        return Assembled(unstarted_apart(panel), zero, excluded, span)
    if not len(panel := from_first_values(unstarted_apart(panel))):
        raise InputError(
            f"The column {spec.exclude!r} (--exclude) marks every value. Mark only those to leave out."
        )
    return Assembled(with_every_weight(panel, spec, notes), zero, excluded[:0], span)


def _settle_absences(
    placed: Positions, targets: Floats, names: tuple[str, ...], zero: bool, spec: DataSpec, notes: Notes
) -> tuple[Positions, bool]:
    """The rows on their final calendar, and whether no row means zero."""
    whole, grid = with_every_working_day(placed), placed.calendar.grid
    zero = zero or (spec.absent_rows is None and means_zero(whole, targets, names, notes))
    if zero or whole is placed or weekdays_differ(whole, targets):
        return whole, zero
    if isinstance(grid, Sessions) and grid.closed:
        notes.append(
            f"Skipped {counted(len(grid.closed), 'working day')} with no row as holidays, since the values "
            "have no weekly pattern to keep in step."
        )
    return placed, False
