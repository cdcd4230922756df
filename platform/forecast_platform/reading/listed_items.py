"""New items that only the future's table lists."""

from dataclasses import fields, replace

import numpy as np
import pandas as pd

from forecast_platform.data.history import with_unstarted
from forecast_platform.data.panel import Covariates, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.reading.assembly.positions import Positions
from forecast_platform.reading.assembly.statics import read_statics
from forecast_platform.reading.columns import Columns
from forecast_platform.reading.columns.groups import Groups
from forecast_platform.reading.columns.roles import Roles
from forecast_platform.reading.columns.values import Numbers
from forecast_platform.reading.table import Table


def with_listed_items(
    panel: Panel, table: Table, groups: Groups, placed: Positions, spec: DataSpec, stored: tuple[str, ...]
) -> Panel:
    """With a series of length 0 for each unknown id that has static values, and as many rows ahead as most.

    Those values come from the table, the static file or the parts of the id.
    """
    if (
        not (panel.static.names or panel.keys)
        or (len(spec.target), len(groups.parts)) != (1, len(spec.id_col))
        or not groups.parts
        or panel.calendar.listed
        or panel.calendar.phases
    ):
        return panel
    names, end = pd.Index(groups.names), int(np.sort(panel.ends)[len(panel) // 2])
    rows = np.bincount(placed.groups[placed.positions >= end], minlength=len(names))
    new = np.flatnonzero(~names.isin((*panel.ids, *stored)) & (rows >= max(np.median(rows), 1)))
    if not len(new):
        return panel
    static = Covariates.none(len(new))
    if panel.static.names:
        roles = replace(
            Roles(*[()] * len(fields(Roles))),
            id_col=tuple(groups.parts),
            static=tuple(filter(None, map(table.match, panel.static.names))),
        )
        numbers, none = Numbers(table, spec, newer=True), Covariates.none(len(table))
        columns = Columns(table, numbers, roles, None, groups, none.values.T, none, none, none)
        static = read_statics(columns, tuple(names[new]), new, spec, panel, [])
    described = np.flatnonzero(~np.isnan(static.values).all(1) | bool(panel.keys))
    if not len(new := new[described]):
        return panel
    parts = zip(panel.keys, groups.parts.values(), strict=False)
    items = Panel(
        ids=tuple(names[new]),
        calendar=panel.calendar,
        starts=np.full_like(new, end),
        lengths=np.zeros_like(new),
        values=np.empty(0),
        past=panel.past.take(slice(0)),
        known=panel.known.take(slice(0)),
        ahead=np.zeros_like(new),
        static=static.take(described),
        keys={name: tuple(labels[group] for group in new) for name, labels in parts},
    )
    return with_unstarted(
        replace(panel, static=replace(panel.static, categories=static.categories), unstarted=items)
    )
