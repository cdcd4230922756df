"""Stage 2: from cells to a `Table`, found among titles, notes and other tables."""

from forecast_platform.data.reading.formats import Source, load
from forecast_platform.data.reading.layout.header import to_table
from forecast_platform.data.reading.notes import Notes
from forecast_platform.data.reading.table import Table
from forecast_platform.data.spec import DataSpec


def load_table(source: Source, spec: DataSpec, notes: Notes) -> Table:
    found = load(source, spec, notes)
    return found if isinstance(found, Table) else to_table(found, spec, notes)
