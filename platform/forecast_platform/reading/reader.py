"""The order of the stages from a source to a panel."""

from dataclasses import asdict, dataclass, replace

import numpy as np
import pyarrow as pa

from forecast_platform.data.panel import Ints, Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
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

_WITHOUT = {"weight": "each series keeps its last weight", "exclude": "none of its rows is excluded"}


@dataclass(frozen=True)
class Reading:
    panel: Panel
    spec: DataSpec
    """With every column's role filled in, so that newer rows are read the same way."""
    notes: tuple[str, ...]
    """Each guess, gap and repeat. Those that need a look are a `WarningNote`."""
    excluded: Ints
    """Of newer rows: those of the panel that --exclude marks."""
    lacking: dict[str, str]
    """Of newer rows: by `weight` and `exclude`, the column that the table does not have."""
    span: tuple[int, int]
    """The calendar positions of the table's first row and of its last value."""

    def notes_on_lacking(self, trained: DataSpec) -> list[str]:
        """A column that the model was `trained` with may be left out. One that is newly named may not."""
        for flag, name in self.lacking.items():
            if name != getattr(trained, flag):
                raise InputError(f"The data has no column {name!r} (--{flag}). Check the spelling.")
        return [
            f"The data has no column {name!r} (--{flag}), so {_WITHOUT[flag]}."
            for flag, name in self.lacking.items()
        ]


def read_panel(source: Source, spec: DataSpec, *, like: Panel | None = None) -> Reading:
    """Read a file, a folder of Parquet, `example:NAME` or a DataFrame.

    `like` is the panel that a model was fitted on, or its tail, and `spec` is then that of its reading. The
    result keeps its calendar's positions, its covariates and their category codes.
    """
    notes: Notes = []
    columns = _columns(source, spec, like, notes)
    found, roles = assemble(columns, spec, like, notes), columns.roles
    spec = spec if like is not None else _filled(spec, columns, found.panel, found.zero)
    del columns
    pa.default_memory_pool().release_unused()
    lacking = {flag: name for flag in _WITHOUT if (name := getattr(spec, flag)) and not getattr(roles, flag)}
    return Reading(
        found.panel, spec, tuple(notes), found.excluded, lacking if like is not None else {}, found.span
    )


def id_columns(source: Source, spec: DataSpec) -> tuple[str, ...]:
    """Those that name the series. Some of the rows are enough to tell."""
    return _columns(source, spec, None, []).roles.id_col


def _columns(source: Source, spec: DataSpec, like: Panel | None, notes: Notes) -> Columns:
    table = unpivot(load_table(source, spec, notes, newer=like is not None), spec, notes)
    if spec.total:
        table = replace(table, columns=table.columns | {COUNT: pa.array(np.ones(len(table), np.int8))})
    roles = given_roles(table, spec, like)
    timed = read_time(table, roles.time_col, roles.taken, spec, like, notes)
    del table
    return read_columns(timed, roles, spec, like, notes)


def _filled(spec: DataSpec, columns: Columns, panel: Panel, zero: bool) -> DataSpec:
    static_file = Folder.at(spec.static_file).location if spec.static_file else None
    return spec.model_copy(
        update={
            **asdict(columns.roles),
            "weight": next(iter(columns.roles.weight), spec.weight),
            "exclude": next(iter(columns.roles.exclude), None),
            "static": panel.static.names,
            "static_file": static_file,
            "units": tuple(columns.numbers.units),
            "codes": tuple(columns.numbers.found_codes),
            "absent_rows": "zero" if zero else spec.absent_rows,
        }
    )
