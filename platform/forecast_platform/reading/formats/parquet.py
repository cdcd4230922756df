"""Parquet parts as one table."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self

import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow import fs

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError
from forecast_platform.notes import WarningNote
from forecast_platform.reading.formats.frames import from_dataset
from forecast_platform.reading.formats.projection import project
from forecast_platform.reading.notes import Notes, listed
from forecast_platform.reading.table import Table

_FOOTERS_AT_ONCE = 16


@dataclass(frozen=True)
class Parts:
    """They are known by their paths within the table, where a folder `key=value` gives a column of text."""

    name: str
    sources: Mapping[str, str | pa.Buffer]
    system: fs.FileSystem | None
    form: ds.ParquetFileFormat
    folders: ds.HivePartitioning
    schema: pa.Schema
    row_groups: dict[str, list[int]]
    """The rows in each."""

    @classmethod
    def of(
        cls,
        sources: Mapping[str, str | pa.Buffer],
        system: fs.FileSystem | None,
        name: str,
        spec: DataSpec,
        notes: Notes,
    ) -> Self:
        """From their footers alone."""
        first = next(iter(sources))
        with named_part(name, first):
            names = ds.ParquetFileFormat().inspect(sources[first], system).names
        keys = dict.fromkeys(key for path in sources for key in re.findall(r"([^/=]+)=[^/]*/", path))
        folders = ds.HivePartitioning(pa.schema((key, pa.string()) for key in keys if key not in names))
        form = ds.ParquetFileFormat(dictionary_columns=project(names, spec).ids)

        def footer(path: str) -> tuple[pa.Schema, list[int]]:
            with named_part(name, path):
                fragment = form.make_fragment(sources[path], system)
                return fragment.physical_schema, [group.num_rows for group in fragment.row_groups]

        with ThreadPoolExecutor(_FOOTERS_AT_ONCE) as pool:
            footers = dict(zip(sources, pool.map(footer, sources), strict=True))
        schema = _unified({path: own for path, (own, _) in footers.items()}, folders, name, spec, notes)
        row_groups = {path: rows for path, (_, rows) in footers.items()}
        return cls(name, sources, system, form, folders, schema, row_groups)

    def fragment(self, path: str, row_groups: list[int] | None = None) -> ds.Fragment:
        return self.form.make_fragment(self.sources[path], self.system, self.folders.parse(path), row_groups)


def read_parquet(
    sources: Mapping[str, str | pa.Buffer],
    system: fs.FileSystem | None,
    name: str,
    spec: DataSpec,
    notes: Notes,
) -> Table:
    parts = Parts.of(sources, system, name, spec, notes)
    dataset = ds.FileSystemDataset(list(map(parts.fragment, sources)), parts.schema, parts.form, system)
    try:
        return from_dataset(dataset, name, spec, notes)
    except (OSError, pa.ArrowException):
        # Arrow does not say in which part it found the damage.
        for path in sources:
            with named_part(name, path):
                parts.fragment(path).to_table(parts.schema)
        raise


@contextlib.contextmanager
def named_part(name: str, path: str) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise InputError(
            f"Cannot read {_label(name, path)}: {str(error).strip().rstrip('.')}. Check that it is whole, "
            "that you may read it, and that a folder holds only Parquet files."
        ) from None


def _unified(
    schemas: Mapping[str, pa.Schema], folders: ds.HivePartitioning, name: str, spec: DataSpec, notes: Notes
) -> pa.Schema:
    """A part may lack a covariate, which is then missing in its rows."""
    whole = next(iter(schemas.values()))
    for path, schema in schemas.items():
        try:
            whole = pa.unify_schemas([whole, schema], promote_options="permissive")
        except pa.ArrowException as error:
            raise InputError(
                f"{_label(name, path)} has other types than the parts before it: {error}. Save all alike."
            ) from None
    whole = pa.unify_schemas([whole, folders.schema])
    projection = project(whole.names, spec)
    wanted = [key for key in whole.names if key not in (*projection.unread, *folders.schema.names)]
    lacking = {path: [key for key in wanted if key not in own.names] for path, own in schemas.items()}
    lacking = {path: keys for path, keys in lacking.items() if keys}
    for path, keys in lacking.items():
        if needed := [key for key in keys if key in projection.needed]:
            raise InputError(
                f"{_label(name, path)} has no column {listed(needed)}, which other parts have. It has "
                f"{listed(schemas[path].names, 12)}. Give every part the same columns, or take it out."
            )
    if lacking:
        path, keys = next(iter(lacking.items()))
        others = f" Likewise in {len(lacking) - 1:,} more parts." * (len(lacking) > 1)
        notes.append(
            WarningNote(
                f"{_label(name, path)} has no column {listed(keys)}, which other parts have. There its "
                f"values are missing.{others}"
            )
        )
    return whole


def _label(name: str, path: str) -> str:
    return f"{name}/{path.lstrip('/')}" if path else name
