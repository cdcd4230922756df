"""The order of the steps from a source to a panel."""

from dataclasses import asdict, dataclass, replace

import numpy as np
import pyarrow as pa

from forecast_platform.data.panel import Covariates, Panel
from forecast_platform.data.reading.assembly import lay_out, reach_ahead, spread
from forecast_platform.data.reading.covariates import read_covariates
from forecast_platform.data.reading.numbers import Numbers
from forecast_platform.data.reading.pivots import unpivot
from forecast_platform.data.reading.placing import place
from forecast_platform.data.reading.repeats import merge_repeats
from forecast_platform.data.reading.roles import Roles, complete_roles, given_roles
from forecast_platform.data.reading.sentinels import warn_of_codes
from forecast_platform.data.reading.series import group_rows, name_series
from forecast_platform.data.reading.sources import Source, load_table
from forecast_platform.data.reading.statics import read_statics
from forecast_platform.data.reading.table import Table
from forecast_platform.data.reading.times import Times, read_times
from forecast_platform.data.reading.timing import guess_time, timed_rows
from forecast_platform.data.reading.wording import Notes, counted, listed
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.folder import Folder


@dataclass(frozen=True)
class Reading:
    panel: Panel
    spec: DataSpec
    """With every column's role filled in, so that newer rows are read the same way."""
    notes: tuple[str, ...]
    """Each guess, gap and repeat. Those that need a look start with "Warning: "."""


def read_panel(source: Source, spec: DataSpec, *, like: Panel | None = None) -> Reading:
    """Read a file, a folder of Parquet, `example:NAME` or a DataFrame.

    `like` is the panel that a model was fitted on, or its tail, and `spec` is then that of its reading. The
    result keeps its calendar's positions, its covariates and their category codes.
    """
    notes: Notes = []
    table = unpivot(_load(source, spec, like, notes), spec, notes)
    roles = given_roles(table, spec, like)
    table, roles, times = with_times(table, roles, spec, like, notes)
    numbers = Numbers(table, spec, newer=like is not None)
    roles = complete_roles(table, numbers, times, roles, spec, like, notes)
    targets = numbers.read(roles.target, notes)
    observed = np.logical_or.reduce(~np.isnan(targets))
    if not observed.any():
        raise InputError(
            f"{table.name} has no values in {listed(roles.target)}. Check --target and --missing-value."
        )
    warn_of_codes(targets, roles.target, notes)
    covariates = [
        read_covariates(table, numbers, roles.past, like.past if like else None, notes),
        read_covariates(table, numbers, roles.known, like.known if like else None, notes),
    ]
    for each in covariates:
        warn_of_codes(each.values.T, each.names, notes)

    groups = group_rows(table, roles.id_col, notes)
    # Arrow keeps the memory that parsing freed, which NumPy cannot use.
    pa.default_memory_pool().release_unused()
    placed = place(times, groups.codes, observed, spec, like, notes)
    placed, targets, (past, known) = merge_repeats(placed, targets, covariates, spec, notes)
    if np.isnan(targets).all():
        raise InputError(
            f"{table.name} has no values on the steps of its calendar. Check the dates and --freq."
        )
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
        static = read_statics(table, numbers, roles, groups, ids, layout.owners, spec, like, notes)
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
    return Reading(panel, spec if like is not None else _filled(spec, roles, static), tuple(notes))


def with_times(
    table: Table, roles: Roles, spec: DataSpec, like: Panel | None, notes: Notes
) -> tuple[Table, Roles, Times | None]:
    """The table without the rows that have no time, the roles with the time's, and each row's time."""
    if not roles.time_col and (like is None or spec.time_col):
        roles = replace(roles, time_col=guess_time(table, roles.taken, notes))
    if not roles.time_col:
        return table, roles, None
    times = read_times(table, roles.time_col, spec, like, notes)
    rows = timed_rows(table, roles.time_col, times, notes)
    return (table, roles, times) if rows is None else (table.take(rows), roles, times.take(rows))


def _load(source: Source, spec: DataSpec, like: Panel | None, notes: Notes) -> Table:
    """A newer file may be spelt otherwise than the one for which the flags were given."""
    spelling = dict.fromkeys(("separator", "encoding", "sheet", "header_row"))
    if like is None or all(getattr(spec, key) is None for key in spelling):
        return load_table(source, spec, notes)
    remarks: Notes = []
    try:
        table = load_table(source, spec, remarks)
        if any(table.match(name) for name in spec.time_col + spec.target):
            notes += remarks
            return table
    except InputError:
        notes.append(
            "The flags that said how the first file was spelt do not fit this one, and were set aside."
        )
    return load_table(source, spec.model_copy(update=spelling), notes)


def _filled(spec: DataSpec, roles: Roles, static: Covariates) -> DataSpec:
    static_file = Folder.at(spec.static_file).location if spec.static_file else None
    return spec.model_copy(update={**asdict(roles), "static": static.names, "static_file": static_file})
