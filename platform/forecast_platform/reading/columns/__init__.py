"""Stage 4: from timed rows to `Columns`, each with its role and its values."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from forecast_platform.data.panel import Covariates, Floats, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading.columns.conversion import check_unit_columns
from forecast_platform.reading.columns.covariates import read_covariates
from forecast_platform.reading.columns.groups import Groups, group_rows, subtotal_rows
from forecast_platform.reading.columns.marks import read_marks
from forecast_platform.reading.columns.roles import Roles, complete_roles
from forecast_platform.reading.columns.values import Numbers
from forecast_platform.reading.notes import Notes, listed
from forecast_platform.reading.parsing.names import CONVENTIONAL_TARGETS
from forecast_platform.reading.table import COUNT, Table, fold, is_text
from forecast_platform.reading.time import TimedRows
from forecast_platform.reading.time.timestamps import Times


@dataclass(frozen=True)
class Columns:
    """Everything here is in the order of the table's rows."""

    table: Table
    numbers: Numbers
    roles: Roles
    times: Times | None
    groups: Groups
    targets: Floats
    """[targets, rows]"""
    past: Covariates
    known: Covariates
    marks: Covariates
    """`weight` and `exclude`, where the table has them."""


def read_columns(timed: TimedRows, roles: Roles, spec: DataSpec, like: Panel | None, notes: Notes) -> Columns:
    """`roles` are those that the flags give."""
    table = timed.table
    numbers = Numbers(table, spec, newer=like is not None)
    ignored = set(roles.ignore)
    roles = replace(roles, time_col=timed.time_col)
    roles = complete_roles(table, numbers, timed.times, roles, spec, like, notes)
    groups = group_rows(table, roles.id_col, notes)
    alone = len(roles.target) == 1 and (
        fold(roles.target[0]) in CONVENTIONAL_TARGETS or not any(map(numbers.is_measure, roles.ignore))
    )
    if len(roles.target) == 1 and roles.target != (COUNT,):
        unused = [name for name in roles.ignore if name not in ignored]
        check_unit_columns(table, roles.target[0], unused, groups.codes, alone=alone)
    history = like.values if like else None
    targets = numbers.read(roles.target, notes, groups.codes, alone=alone, history=history, target=True)
    if spec.total:
        targets[:, subtotal_rows(table, roles, notes)] = 0
    if np.isnan(targets).all() and not (like is not None and (like.static.names or like.keys)):
        raise InputError(
            f"{table.name} has no values in {listed(roles.target)}. Check --target and --missing-value."
        )
    past = read_covariates(table, numbers, roles.past, like.past if like else None, notes, groups.codes)
    known = read_covariates(table, numbers, roles.known, like.known if like else None, notes, groups.codes)
    marks = read_marks(table, roles, spec, groups.codes, notes, newer=like is not None)
    # The typed columns of a large table take as much memory as the panel that is still to be made.
    for name, cells in table.columns.items():
        if name not in roles.static and not is_text(cells):
            table.columns[name] = pa.nulls(len(table))
    return Columns(table, numbers, roles, timed.times, groups, targets, past, known, marks)
