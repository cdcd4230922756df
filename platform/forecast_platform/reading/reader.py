"""The order of the stages from a source to a panel."""

from dataclasses import asdict, dataclass, replace

import numpy as np
import pyarrow as pa

from forecast_platform.data.panel import Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.folder import Folder
from forecast_platform.reading.assembly import assemble
from forecast_platform.reading.columns import Columns, read_columns
from forecast_platform.reading.columns.roles import given_roles
from forecast_platform.reading.formats import Source
from forecast_platform.reading.layout import load_table
from forecast_platform.reading.layout.pivots import unpivot
from forecast_platform.reading.notes import Notes
from forecast_platform.reading.table import COUNT
from forecast_platform.reading.time import read_time


@dataclass(frozen=True)
class Reading:
    panel: Panel
    spec: DataSpec
    """With every column's role filled in, so that newer rows are read the same way."""
    notes: tuple[str, ...]
    """Each guess, gap and repeat. Those that need a look are a `WarningNote`."""


def read_panel(source: Source, spec: DataSpec, *, like: Panel | None = None) -> Reading:
    """Read a file, a folder of Parquet, `example:NAME` or a DataFrame.

    `like` is the panel that a model was fitted on, or its tail, and `spec` is then that of its reading. The
    result keeps its calendar's positions, its covariates and their category codes.
    """
    notes: Notes = []
    table = unpivot(load_table(source, spec, notes, newer=like is not None), spec, notes)
    if spec.total:
        table = replace(table, columns=table.columns | {COUNT: pa.array(np.ones(len(table), np.int8))})
    roles = given_roles(table, spec, like)
    timed = read_time(table, roles.time_col, roles.taken, spec, like, notes)
    del table
    columns = read_columns(timed, roles, spec, like, notes)
    panel, zero = assemble(columns, spec, like, notes)
    spec = spec if like is not None else _filled(spec, columns, panel, zero)
    del timed, columns
    pa.default_memory_pool().release_unused()
    return Reading(panel, spec, tuple(notes))


def _filled(spec: DataSpec, columns: Columns, panel: Panel, zero: bool) -> DataSpec:
    static_file = Folder.at(spec.static_file).location if spec.static_file else None
    return spec.model_copy(
        update={
            **asdict(columns.roles),
            "static": panel.static.names,
            "static_file": static_file,
            "units": tuple(columns.numbers.units),
            "codes": tuple(columns.numbers.found_codes),
            "absent_rows": "zero" if zero else spec.absent_rows,
        }
    )
