"""From a data frame to a table."""

import datetime
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.reading import limits
from forecast_platform.reading.formats.projection import project
from forecast_platform.reading.notes import Notes
from forecast_platform.reading.table import PADDING, Table, is_text, unique_names


@runtime_checkable
class Frame(Protocol):
    """A Polars frame, an Arrow table, or anything else that exports Arrow's stream."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


def from_arrow(frame: Frame, name: str, spec: DataSpec, notes: Notes) -> Table:
    """As its pandas twin would be read."""
    if not isinstance(table := frame, pa.Table):
        stream = pa.chunked_array(frame)
        is_table = pa.types.is_struct(stream.type)
        table = (
            pa.Table.from_struct_array(stream)
            if is_table
            else pa.table({getattr(frame, "name", "") or "y": stream})
        )
    return from_dataset(ds.dataset(table), name, spec, notes)


def columns_of(schema: pa.Schema, spec: DataSpec) -> tuple[list[str], int]:
    """Those that are not read, and how many count toward the limit: all the others but times and ids."""
    projection, index = project(schema.names, spec), (schema.pandas_metadata or {}).get("index_columns", ())
    unread = [key for key in projection.unread if key not in index]
    free = {*unread, *projection.ids}
    return unread, sum(field.name not in free and not pa.types.is_temporal(field.type) for field in schema)


def from_dataset(dataset: ds.Dataset, name: str, spec: DataSpec, notes: Notes) -> Table:
    """The columns that may have a role, by way of pandas, which knows its own indexes and periods."""
    unread, counted = columns_of(dataset.schema, spec)
    wanted = [field for field in dataset.schema if field.name not in unread]
    limits.check_shape(dataset.count_rows(), counted, name)
    table = dataset.to_table([field.name for field in wanted] if unread else None)
    for place, field in enumerate(wanted):
        # Polars' categories are views of strings with unsigned codes, which pandas does not take.
        if pa.types.is_dictionary(field.type) and pa.types.is_string_view(field.type.value_type):
            plain = pa.dictionary(pa.int32(), pa.large_string())
            table = table.set_column(place, field.name, table.column(place).cast(plain))
        elif pa.types.is_decimal(field.type):
            table = table.set_column(place, field.name, table.column(place).cast(pa.string()))
    frame = table.to_pandas(date_as_object=False, split_blocks=True)
    del table
    pa.default_memory_pool().release_unused()
    found = from_frame(frame, name, spec, notes)
    return replace(found, columns=found.columns | dict.fromkeys(unread, pa.nulls(len(found))))


def from_frame(frame: pd.DataFrame, name: str, spec: DataSpec, notes: Notes) -> Table:
    """A DataFrame's columns, after any levels of its index that mean something."""
    found: list[tuple[object, pd.Series]] = []
    for level in range(frame.index.nlevels):
        index = frame.index.get_level_values(level)
        if index.name is not None and index.name in frame.columns:
            continue
        if index.name is not None or frame.index.nlevels > 1 or _meaningful(index):
            unnamed = "index" if frame.index.nlevels == 1 else f"level_{level}"
            found.append((unnamed if index.name is None else index.name, pd.Series(index)))
    found += frame.items()
    if not len(frame) or not found:
        raise InputError(f"{name} is empty. Give a table with at least one row of values.")
    names = unique_names([_label(label) for label, _ in found], notes)
    series = dict(zip(names, (column for _, column in found), strict=True))
    projection = project(names, spec)
    unread = set(projection.unread)
    counted = [
        key
        for key in names
        if key not in unread and key not in projection.ids and series[key].dtype.kind != "M"
    ]
    limits.check_shape(len(frame), len(counted), name)
    columns = {
        key: pa.nulls(len(frame))
        if key in unread
        else _ids(column)
        if key in projection.ids
        else _cells(column)
        for key, column in series.items()
    }
    categorical = frozenset(key for key in series if isinstance(series[key].dtype, pd.CategoricalDtype))
    return Table(name, columns, np.arange(1, len(frame) + 1, dtype=np.int32), categorical=categorical)


def _meaningful(index: pd.Index) -> bool:
    """Whether an unnamed index is more than the row numbers left by sorting and filtering."""
    if index.dtype.kind not in "iu":
        return True
    years = len(index) > 0 and index.min() >= 1700 and index.max() <= 2100
    return bool(years and not isinstance(index, pd.RangeIndex) and (np.diff(index) == 1).all())


def _label(label: object) -> str:
    if isinstance(label, tuple):
        return "/".join(filter(None, map(_label, label)))
    return str(label).removesuffix(" 00:00:00") if isinstance(label, datetime.date) else str(label)


def _ids(column: pd.Series) -> pa.Array:
    if not isinstance(column.dtype, pd.CategoricalDtype) or column.hasnans:
        return _cells(column)
    return pa.DictionaryArray.from_arrays(
        column.cat.codes.to_numpy(), _cells(pd.Series(column.cat.categories))
    )


def _cells(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return _cells(pd.Series(column.cat.categories)).take(pa.array(codes, mask=codes < 0))
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "m":
        column = (
            (pd.Timestamp(0) + column).dt.time
            if column.max() < pd.Timedelta(days=1)
            else column.dt.total_seconds()
        )
    if column.dtype.kind in "fiub" or (
        column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype)
    ):
        cells = pa.array(column, from_pandas=True)
    elif isinstance(column.dtype, pd.StringDtype):
        cells = pa.array(column, pa.string())
    else:
        cells = pa.array(
            column.astype(object).map(_written, na_action="ignore"), pa.string(), from_pandas=True
        )
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    if pa.types.is_large_string(cells.type):
        cells = cells.cast(pa.string())
    return pc.utf8_trim(cells.fill_null(""), PADDING) if is_text(cells) else cells


def _written(cell: object) -> str:
    if isinstance(cell, pd.Period):
        return str(cell.start_time)
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
