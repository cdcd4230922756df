"""Known covariates for the horizon, from a table of their own."""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecast_platform.data.calendar import Calendar
from forecast_platform.data.grids import DAY, WEEK, Sessions
from forecast_platform.data.history import unstarted_apart, with_unstarted
from forecast_platform.data.panel import Floats, Ints, Panel, offsets_of, ranges
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading import limits
from forecast_platform.reading.assembly.duplicates import merge_duplicates
from forecast_platform.reading.assembly.positions import Positions, place
from forecast_platform.reading.assembly.series import spread
from forecast_platform.reading.columns.covariates import read_covariates
from forecast_platform.reading.columns.groups import Groups, group_rows
from forecast_platform.reading.columns.values import Numbers
from forecast_platform.reading.formats import Source
from forecast_platform.reading.layout import load_table
from forecast_platform.reading.listed_items import with_listed_items
from forecast_platform.reading.notes import Notes, listed
from forecast_platform.reading.table import Table
from forecast_platform.reading.time import read_time
from forecast_platform.reading.time.frequency import takes_rows, with_closures
from forecast_platform.reading.time.timestamps import Times


def with_future(
    panel: Panel,
    source: Source,
    spec: DataSpec,
    notes: Notes,
    delays: Ints | int = 0,
    stored: tuple[str, ...] = (),
) -> Panel:
    """The panel with the known covariates that `source` gives past each series' end.

    A table without ids serves all series. One without times holds, in order, the steps that follow the
    end, or that follow it after each series' `delays`. An id that is neither the panel's nor among a model's
    `stored` ones may be that of a new item.
    """
    if not panel.known.names:
        raise InputError(
            "The model has no known covariates, so --future has no use. Leave it out, or fit with --known."
        )
    delays, panel = np.broadcast_to(delays, len(panel)), with_unstarted(panel)
    spec = spec.for_another_file()
    table = load_table(source, spec, notes)
    if absent := [name for name in panel.known.names if not table.match(name)]:
        raise InputError(
            f"{table.name} lacks the known covariate {listed(absent, 20)}; it has "
            f"{listed(table.columns, 20)}. "
            "Add it, or fit with it as --past."
        )
    known = table.find(panel.known.names, "--known")
    ids = tuple(filter(None, map(table.match, spec.id_col))) or tuple(
        filter(None, [table.match("unique_id")])
    )
    timed = tuple(filter(None, map(table.match, spec.time_col)))
    found = read_time(
        table, timed if len(timed) == len(spec.time_col) else (), {*ids, *known}, spec, panel, notes
    )
    table, times = found.table, found.times
    groups = group_rows(table, ids, notes)
    given = read_covariates(table, Numbers(table, spec, newer=True), known, panel.known, notes, groups.codes)
    counted = times is None or (takes_rows(spec) and not times.dated)
    like = None if times is None else _with_next_holidays(panel, times)
    placed = place(times, groups.codes, np.ones(len(table), bool), spec if like else DataSpec(), like, notes)
    placed, _, (given,) = merge_duplicates(placed, given.values.T, [given], spec, notes)
    if not counted:
        panel = with_listed_items(panel, table, groups, placed, spec, stored)
    owners = _owners(panel, table, groups, spec)
    if panel.static.names and groups.parts:
        spare = pd.Index(groups.names)[np.setdiff1d(groups.codes, owners)].difference(pd.Index(stored))
        if len(spare):
            notes.append(
                f"The rows for {listed(list(spare))} match no series. A new item needs a dated row for each "
                "step ahead, and static values: here or in --static-file."
            )
    first = -np.pad(delays, (0, len(panel) - len(delays))) if counted else _first_steps(panel, placed, owners)
    reach = np.full(placed.groups.max() + 2, np.iinfo(np.int64).min // 2)
    np.maximum.at(reach, placed.groups, placed.positions + 1)
    offered = np.where(owners < 0, 0, np.maximum(reach[owners] - first, 0))
    if not offered.any():
        end = panel.calendar.stamps([panel.ends.max() - 1])[0]
        raise InputError(
            f"{table.name} has no rows after the data's end, {end}. Give the steps that follow it."
        )
    limits.check_steps(offered.sum(dtype=float), len(table) * len(panel), panel.calendar.freq)
    ahead = np.maximum(panel.ahead, offered)
    offsets = offsets_of(panel.lengths + ahead)
    values = np.full((offsets[-1], len(known)), np.nan)
    values[ranges(offsets[:-1], panel.lengths + panel.ahead)] = panel.known.values
    rows = ranges(offsets[:-1] + panel.lengths, offered)
    fresh = spread(given, placed, owners, first, offered).values
    values[rows] = np.where(np.isnan(fresh), values[rows], fresh)
    if not counted and isinstance(grid := panel.calendar.grid, Sessions) and grid.closed is None:
        days = ranges(first, offered) // len(grid.slots)
        _fill_holidays(values, offsets, rows[~np.isin(days, placed.positions // len(grid.slots))], notes)
    calendar = panel.calendar if counted else _extended(panel, placed.calendar)
    return unstarted_apart(
        replace(panel, calendar=calendar, known=replace(given, values=values), ahead=ahead)
    )


def _fill_holidays(values: Floats, offsets: Ints, rows: Ints, notes: Notes) -> None:
    """A holiday that keeps its step needs covariates, though the future's table has no row for it."""
    if np.isnan(values[rows]).any():
        series = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        usual = pd.DataFrame(values).groupby(series).quantile(0.5, interpolation="lower").to_numpy()
        values[rows] = np.where(np.isnan(values[rows]), usual[series[rows]], values[rows])
        notes.append("Working days with no row were taken as holidays, with each covariate at its median.")


def _with_next_holidays(panel: Panel, times: Times) -> Panel:
    """Working days that the future skips just after the data's end are holidays, like those within it."""
    calendar = panel.calendar
    if not isinstance(calendar.grid, Sessions) or calendar.listed:
        return panel
    last = calendar.instants([panel.ends.max() - 1])
    soon = times.wall[(times.wall > last) & (times.wall < last + WEEK)]
    grid = with_closures(calendar.grid, np.append(last, soon), after=int(last[0] // DAY))
    return replace(panel, calendar=replace(calendar, grid=grid))


def _extended(panel: Panel, future: Calendar) -> Calendar:
    """The panel's calendar, with the dates that the future's rows give."""
    if not panel.calendar.listed:
        return replace(panel.calendar, grid=future.grid)
    own, later = (np.frombuffer(each.listed, np.int64) for each in (panel.calendar, future))
    return replace(panel.calendar, listed=np.append(own, later[later > own[-1]]).tobytes())


def _owners(panel: Panel, table: Table, groups: Groups, spec: DataSpec) -> Ints:
    """The group of rows for each series, or -1."""
    if not groups.parts:
        return np.zeros(len(panel), np.int64)
    keys = [panel.keys[name] for name in spec.id_col if table.match(name) and name in panel.keys]
    names = ["/".join(parts) for parts in zip(*keys, strict=True)] if keys else list(panel.ids)
    owners = pd.Index(groups.names).get_indexer(names)
    if (owners < 0).all():
        raise InputError(
            f"No id in {table.name}, such as {groups.names[0]!r}, is that of a series, such as {names[0]!r}. "
            "Give the rows the data's ids."
        )
    return owners


def _first_steps(panel: Panel, placed: Positions, owners: Ints) -> Ints:
    """For each series, the placed position that follows its end."""
    if not panel.calendar.listed:
        return panel.ends
    listed_here = np.frombuffer(placed.calendar.listed, np.int64)
    after = np.searchsorted(listed_here, panel.calendar.instants(panel.ends - 1), side="right")
    lowest = np.full(placed.groups.max() + 2, len(listed_here))
    np.minimum.at(lowest, placed.groups, placed.positions)
    return np.maximum(after, lowest[owners])
