"""Parquet parts as one table."""

import re

import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow import fs

from forecast_platform.data.spec import DataSpec
from forecast_platform.reading.formats.frames import from_dataset
from forecast_platform.reading.formats.projection import project
from forecast_platform.reading.notes import Notes
from forecast_platform.reading.table import Table


def read_parquet(
    parts: dict[str, str | pa.Buffer], system: fs.FileSystem | None, name: str, spec: DataSpec, notes: Notes
) -> Table:
    """`parts` are by their paths within the table, where a folder `key=value` gives a column of text."""
    names = ds.ParquetFileFormat().inspect(next(iter(parts.values())), system).names
    keys = dict.fromkeys(key for path in parts for key in re.findall(r"([^/=]+)=[^/]*/", path))
    folders = ds.HivePartitioning(pa.schema((key, pa.string()) for key in keys if key not in names))
    form = ds.ParquetFileFormat(dictionary_columns=project(names, spec).ids)
    fragments = [form.make_fragment(part, system, folders.parse(path)) for path, part in parts.items()]
    schemas = [*(fragment.physical_schema for fragment in fragments), folders.schema]
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    return from_dataset(ds.FileSystemDataset(fragments, schema, form, system), name, spec, notes)
