"""How much may be read. Each limit is checked before the memory that it guards is taken."""

from forecast_platform.errors import InputError

MAX_BYTES = 2_000_000_000
MAX_CELLS = 250_000_000
MAX_COLUMNS = 200_000
MAX_STEPS = 250_000_000
MAX_EXPANSION = 500
"""How many times its own size a compressed file may grow, once past `FREE_BYTES`."""
FREE_BYTES = 64_000_000
MAX_SPARSITY = 1000
"""How many steps there may be for each observed value, once past `FREE_STEPS`."""
FREE_STEPS = 1_000_000


def check_bytes(size: int, name: str, *, packed: int | None = None) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name} holds more than the limit of {MAX_BYTES / 1e9:g} GB. "
            "Keep fewer series or rows, or save it as Parquet."
        )
    if packed is not None and size > max(FREE_BYTES, packed * MAX_EXPANSION):
        raise InputError(
            f"{name} unpacks to more than the limit of {MAX_EXPANSION} times its size. "
            "If it really is a table, unpack it first."
        )


def check_shape(rows: int, columns: int, name: str) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{name} has {columns:,} columns; the limit is {MAX_COLUMNS:,}. "
            "Save it as a long table, with one row for each series and time."
        )
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{name} has {rows:,} rows of {columns:,} columns to read; the limit is {MAX_CELLS:,} cells. "
            "Keep fewer rows or columns. Of Parquet, only those that have a role are read, and the commands "
            "take any number of rows if a column names the series."
        )


def check_steps(steps: float, observed: int, freq: str) -> None:
    if steps > min(MAX_STEPS, max(FREE_STEPS, observed * MAX_SPARSITY)):
        raise InputError(
            f"At the frequency {freq}, the {observed:,} values are spread over {steps:,.0f} steps; the limit "
            f"is {MAX_SPARSITY:,} steps a value and {MAX_STEPS:,} in all. Look for mistyped dates, or give a "
            "longer step with --freq, or --freq rows."
        )
