"""Stage 5: from columns to a `Panel`."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from forecast_platform.data.panel import Covariates, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading.assembly.duplicates import merge_duplicates, with_zeros
from forecast_platform.reading.assembly.positions import place
from forecast_platform.reading.assembly.series import lay_out, reach_ahead, spread
from forecast_platform.reading.assembly.statics import read_statics
from forecast_platform.reading.columns import Columns
from forecast_platform.reading.columns.groups import name_series
from forecast_platform.reading.notes import Notes, counted, listed


def assemble(columns: Columns, spec: DataSpec, like: Panel | None, notes: Notes) -> Panel:
    table, roles, groups = columns.table, columns.roles, columns.groups
    # Arrow keeps the memory that parsing freed, which NumPy cannot use.
    pa.default_memory_pool().release_unused()
    observed = np.logical_or.reduce(~np.isnan(columns.targets))
    placed = place(columns.times, groups.codes, observed, spec, like, notes, declared=table.freq)
    placed, targets, (past, known) = merge_duplicates(
        placed, columns.targets, [columns.past, columns.known], spec, notes
    )
    if np.isnan(targets).all():
        raise InputError(
            f"{table.name} has no values on the steps of its calendar. Check the dates and --freq."
        )
    if spec.total:
        placed, targets, (past, known) = with_zeros(placed, targets, [past, known], notes)
    layout = lay_out(placed, targets, notes)
    every_id, keys = name_series(groups, roles.target, spec, like)
    ids = tuple(every_id[index] for index in layout.kept)
    if len(ids) < len(every_id):
        empty = [every_id[index] for index in np.setdiff1d(np.arange(len(every_id)), layout.kept)]
        notes.append(f"Warning: left out {counted(len(empty), 'series')} with no values: {listed(empty)}.")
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
    return panel
