"""The order of the stages from a source to a panel."""

from dataclasses import asdict, dataclass

from forecast_platform.data.panel import Panel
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
from forecast_platform.reading.table import Table
from forecast_platform.reading.time import read_time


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
    timed = read_time(table, roles.time_col, roles.taken, spec, like, notes)
    del table
    columns = read_columns(timed, roles, spec, like, notes)
    panel = assemble(columns, spec, like, notes)
    return Reading(panel, spec if like is not None else _filled(spec, columns, panel), tuple(notes))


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


def _filled(spec: DataSpec, columns: Columns, panel: Panel) -> DataSpec:
    static_file = Folder.at(spec.static_file).location if spec.static_file else None
    return spec.model_copy(
        update={
            **asdict(columns.roles),
            "static": panel.static.names,
            "static_file": static_file,
            "units": tuple(columns.numbers.units),
        }
    )
