"""Stage 5: from columns to a `Panel`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from forecast_platform.data.grids import Sessions
from forecast_platform.data.panel import Covariates, Floats, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.notes import WarningNote
from forecast_platform.reading.assembly.absences import means_zero, resumptions, with_zeros
from forecast_platform.reading.assembly.duplicates import merge_duplicates
from forecast_platform.reading.assembly.holidays import weekdays_differ, with_every_working_day
from forecast_platform.reading.assembly.positions import Positions, place
from forecast_platform.reading.assembly.series import lay_out, reach_ahead, spread
from forecast_platform.reading.assembly.statics import read_statics
from forecast_platform.reading.columns import Columns
from forecast_platform.reading.columns.groups import name_series
from forecast_platform.reading.notes import Notes, counted, listed
from forecast_platform.reading.parsing.names import is_amount_name


def assemble(columns: Columns, spec: DataSpec, like: Panel | None, notes: Notes) -> tuple[Panel, bool]:
    """The panel, and whether a step with no row means zero in it."""
    table, roles, groups = columns.table, columns.roles, columns.groups
    # Arrow keeps the memory that parsing freed, which NumPy cannot use.
    pa.default_memory_pool().release_unused()
    observed = np.logical_or.reduce(~np.isnan(columns.targets))
    placed = place(columns.times, groups.codes, observed, spec, like, notes, declared=table.freq)
    placed, targets, (past, known) = merge_duplicates(
        placed,
        columns.targets,
        [columns.past, columns.known],
        spec,
        notes,
        amounts=any(map(is_amount_name, roles.target[:20])),
    )
    if np.isnan(targets).all():
        raise InputError(
            f"{table.name} has no values on the steps of its calendar. Check the dates and --freq."
        )
    every_id, keys = name_series(groups, roles.target, spec, like)
    zero, begins = spec.absent_rows == "zero" or (spec.total and not spec.absent_rows), None
    if like is None:
        placed, zero = _settle_absences(placed, targets, roles.target, zero, spec, notes)
    elif spec.absent_rows == "zero":
        index = pd.Index(like.ids).get_indexer(every_id[:: len(roles.target)])
        begins = resumptions(like, index, placed.positions.min())
    if zero:
        placed, targets, (past, known) = with_zeros(placed, targets, [past, known], begins, notes)
    layout = lay_out(placed, targets, notes)
    ids = tuple(every_id[index] for index in layout.kept)
    if len(ids) < len(every_id):
        empty = [every_id[index] for index in np.setdiff1d(np.arange(len(every_id)), layout.kept)]
        notes.append(
            WarningNote(f"left out {counted(len(empty), 'series')} with no values: {listed(empty)}.")
        )
    calendar = placed.calendar
    if placed.phases is not None:
        phases = zip(ids, placed.phases[layout.owners].tolist(), strict=True)
        calendar = replace(calendar, phases={id_: phase for id_, phase in phases if phase})
    ahead = reach_ahead(placed, known, layout)
    static = Covariates.none(len(ids))
    if roles.static or spec.static_file or (like is not None and like.static.names):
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
    )
    if calendar.dated and like is None and not spec.freq:
        notes.append(f"The frequency is {calendar.freq} (--freq).")
    return panel, zero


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
