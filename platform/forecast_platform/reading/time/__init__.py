"""Stage 3: from a table to `TimedRows`, which give each row's time."""

from dataclasses import dataclass

from forecast_platform.data.panel import Panel
from forecast_platform.data.spec import DataSpec
from forecast_platform.reading.notes import Notes
from forecast_platform.reading.table import Table
from forecast_platform.reading.time.detection import guess_time, timed_rows, with_years
from forecast_platform.reading.time.periods import rows_of_one_period
from forecast_platform.reading.time.timestamps import Times, read_times


@dataclass(frozen=True)
class TimedRows:
    table: Table
    """Without the rows that have no time, or that of another period than the one read."""
    time_col: tuple[str, ...] = ()
    times: Times | None = None


def read_time(
    table: Table, time_col: tuple[str, ...], taken: set[str], spec: DataSpec, like: Panel | None, notes: Notes
) -> TimedRows:
    """Without `time_col`, the time is looked for in the columns that are not `taken`."""
    if like is None or like.calendar.dated:
        table = with_years(table, notes)
    if not time_col and (like is None or spec.time_col):
        time_col = guess_time(table, taken, notes)
    if not time_col:
        return TimedRows(table)
    times = read_times(table, time_col, spec, like, notes)
    if (rows := timed_rows(table, time_col, times, notes)) is not None:
        table, times = table.take(rows), times.take(rows)
    if (
        rows := rows_of_one_period(table, times, table.find_present(spec.target), spec, like, notes)
    ) is not None:
        table, times = table.take(rows), times.take(rows)
    return TimedRows(table, time_col, times)
