"""Static covariates: from the table's own columns, from --static-file, or from a fitted model's panel."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from forecast_platform.data.panel import Covariates, Floats, Ints, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.notes import WarningNote
from forecast_platform.reading.columns import Columns
from forecast_platform.reading.columns.covariates import read_covariates
from forecast_platform.reading.columns.groups import Groups, group_rows
from forecast_platform.reading.columns.marks import read_weights
from forecast_platform.reading.columns.roles import Roles
from forecast_platform.reading.columns.values import Numbers
from forecast_platform.reading.layout import load_table
from forecast_platform.reading.notes import Notes, counted, listed
from forecast_platform.reading.parsing.names import CONVENTIONAL_IDS
from forecast_platform.reading.table import Table


def read_statics(
    columns: Columns, ids: tuple[str, ...], owners: Ints, spec: DataSpec, like: Panel | None, notes: Notes
) -> Covariates:
    """One row for each series; `owners` is each one's group."""
    table, numbers, roles, groups = columns.table, columns.numbers, columns.roles, columns.groups
    known = like.static if like is not None else None
    parts = [_by_group(table, numbers, roles.static, groups, known, notes, spec.group).take(owners)]
    unseen = like is None or not set(ids) <= set(like.ids)
    if spec.static_file and unseen:
        try:
            file = load_table(spec.static_file, DataSpec(), [])
            parts.append(_from_file(file, table, roles, groups, ids, owners, spec, known, notes))
        except InputError as error:
            if like is None or table.shard_of:
                raise
            notes.append(WarningNote(f"the static file was not read. {error}"))
    statics = Covariates(
        np.hstack([part.values for part in parts]),
        tuple(name for part in parts for name in part.names),
        {name: labels for part in parts for name, labels in part.categories.items()},
    )
    return statics if like is None else _completed(statics, ids, like, notes)


def weights_from_file(
    columns: Columns, ids: tuple[str, ...], owners: Ints, spec: DataSpec, like: Panel | None
) -> Floats | None:
    """[series] Where the column of --weight is in the static file. A model asks it only about new series."""
    if not spec.static_file or (like is not None and set(ids) <= set(like.ids)):
        return None
    try:
        table = load_table(spec.static_file, DataSpec(), [])
        (name,) = table.find([spec.weight or ""], "--weight")[:1]
    except InputError:
        if like is None:
            raise
        return None
    weights = read_weights(table, name, spec, np.arange(len(table)), [], newer=True)
    table = replace(table, columns=table.columns | {name: pa.array(weights)})
    roles, only = (
        replace(columns.roles, static=()),
        spec.model_copy(update={"static": (name,), "keep_codes": True}),
    )
    known = None if like is None else Covariates(np.empty((0, 1)), (name,))
    return _from_file(table, columns.table, roles, columns.groups, ids, owners, only, known, []).values[:, 0]


def _by_group(
    table: Table,
    numbers: Numbers,
    columns: tuple[str, ...],
    groups: Groups,
    like: Covariates | None,
    notes: Notes,
    grouping: tuple[str, ...],
) -> Covariates:
    if like is not None:
        present = {name: column for name in like.names if (column := table.match(name)) in columns}
        like, columns = (
            replace(
                like,
                names=tuple(present),
                values=like.values[:, [like.names.index(name) for name in present]],
            ),
            tuple(filter(None, present.values())),
        )
    by_row = read_covariates(table, numbers, columns, like, notes, groups.codes)
    if not columns:
        return Covariates.none(int(groups.codes.max()) + 1)
    grouped = pd.DataFrame(by_row.values).groupby(groups.codes)
    low, high = grouped.min().to_numpy(), grouped.max().to_numpy()
    for group, column in np.argwhere(low < high)[:1]:
        series = f" within the series {groups.names[group]!r}" if groups.parts else ""
        if (name := columns[column]) in table.split(grouping):
            codes, labels = (low[group, column], high[group, column]), by_row.categories.get(name)
            first, second = (labels[int(code)] if labels else f"{code:.15g}" for code in codes)
            raise InputError(
                f"A series lies in one group, but {name!r} of {table.name} is both {first!r} and {second!r}"
                f"{series}. Add {name!r} to --id-col to make those two series, or mend the rows."
            )
        raise InputError(
            f"The static column {columns[column]!r} of {table.name} changes{series}. "
            "Give it as --past or --known, or keep one value for each series."
        )
    return replace(by_row, values=low)


def _from_file(
    table: Table,
    data: Table,
    roles: Roles,
    groups: Groups,
    ids: tuple[str, ...],
    owners: Ints,
    spec: DataSpec,
    like: Covariates | None,
    notes: Notes,
) -> Covariates:
    shared = {name: column for name in roles.id_col if (column := table.match(name))}
    named = next(filter(None, map(table.match, CONVENTIONAL_IDS)), next(iter(table.columns)))
    keys = tuple(shared.values()) or (named,)
    wanted = [name for name in table.split(spec.static) if data.match(name) not in roles.static]
    wanted = [name for name in wanted if not set(data.split([name])) <= set(roles.static)]
    columns = table.find(wanted, "--static") or tuple(
        name for name in table.columns if name not in keys and data.match(name) not in roles.static
    )
    rows = group_rows(table, keys, notes)
    found = _by_group(table, Numbers(table, spec, newer=True), columns, rows, like, notes, spec.group)
    index = {name: row for row, name in enumerate(rows.names)}
    owned = Groups(groups.codes, {name: groups.parts[name] for name in shared or groups.parts}).names
    places = np.array(
        [
            index.get(id_, index.get(owned[owner], -1) if owned else -1)
            for id_, owner in zip(ids, owners, strict=True)
        ]
    )
    if (places < 0).all() and like is None:
        raise InputError(
            f"No id in {listed(keys)} of {table.name}, such as {rows.names[0]!r}, is that of a "
            "series, such as "
            f"{ids[0]!r}. Give the static file the data's id columns."
        )
    names = rows.names
    spare = [] if data.shard_of else [names[row] for row in np.setdiff1d(np.arange(len(names)), places)]
    if (places < 0).any() and like is None:
        notes.append(
            WarningNote(
                f"{table.name} has no row for {listed(np.array(ids)[places < 0])}, whose static "
                "values are "
                "missing."
            )
            + (f" Its rows for {listed(spare)} match no series." if spare else "")
        )
    elif spare and like is None:
        notes.append(
            f"The rows of {table.name} for {listed(spare)} match no series. To forecast a new item, give it "
            "a row with an empty target in the data, or rows in --future."
        )
    return replace(found, values=np.where(places[:, None] < 0, np.nan, found.values[places]))


def _completed(statics: Covariates, ids: tuple[str, ...], like: Panel, notes: Notes) -> Covariates:
    """The model's static columns, from the data where it has them and else as the model remembers them."""
    places = pd.Index(like.ids).get_indexer(list(ids))
    values = np.where(places[:, None] < 0, np.nan, like.static.values[places])
    for name, column in zip(statics.names, statics.values.T, strict=True):
        np.copyto(values[:, like.static.names.index(name)], column, where=~np.isnan(column))
    if lacking := int(((places < 0) & np.isnan(values).any(axis=1)).sum()):
        absent = [
            name
            for name, column in zip(like.static.names, values[places < 0].T, strict=True)
            if np.isnan(column).any()
        ]
        notes.append(
            WarningNote(f"the static {listed(absent)} is missing for {counted(lacking, 'new series')}.")
        )
    return Covariates(values, like.static.names, like.static.categories | statics.categories)
