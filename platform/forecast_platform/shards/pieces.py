"""A large Parquet table as pieces of a few million rows, each of which a worker packs by shard."""

import hashlib
import math
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Self

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.compute as pc

from forecast_platform.data.spec import DataSpec
from forecast_platform.folder import filesystem
from forecast_platform.reading import Source, limits
from forecast_platform.reading.columns.groups import BLANK
from forecast_platform.reading.formats.frames import columns_of, from_arrow
from forecast_platform.reading.formats.parquet import Parts, named_part
from forecast_platform.reading.formats.sources import parquet_parts
from forecast_platform.reading.reader import id_columns
from forecast_platform.reading.table import PADDING, Extent, Table, encode, tidied
from forecast_platform.shards.layout import forced_rows, shard_rows, shards_of
from forecast_platform.shards.routing import naming_columns

_BYTES_A_CELL = 48
"""The peak of a run on data that is read whole."""
_PIECE_SHARDS = 1.5
"""A piece has about as many rows as so many shards."""
_PROBED_ROWS = 2**18
_ROW = "\0row"


@dataclass(frozen=True)
class Piece:
    first: int
    """The number of its first row in the table, from 1."""
    parts: tuple[tuple[str, str | pa.Buffer, list[int]], ...]
    """Each one's path within the table, its source, and the row groups to read."""


@dataclass(frozen=True)
class Header:
    parts: Parts
    """With none listed."""
    spec: DataSpec
    """As the columns were chosen by."""

    @property
    def name(self) -> str:
        return self.parts.name

    @property
    def schema(self) -> pa.Schema:
        return self.parts.schema

    def read(self, piece: Piece, most: int | None = None) -> pa.Table:
        unread, tables = columns_of(self.schema, self.spec)[0], []
        columns = [name for name in self.schema.names if name not in unread]
        for path, source, row_groups in piece.parts:
            with named_part(self.name, path):
                fragment = replace(self.parts, sources={path: source}).fragment(path, row_groups)
                scanner = fragment.scanner(self.schema, columns=columns, use_threads=False)
                tables.append(scanner.head(most) if most else scanner.to_table())
        return pa.concat_tables(tables)

    def packed(self, piece: Piece, id_col: Sequence[str], count: int) -> pa.Table:
        """A row for each `shard` that the piece has series of, with their `rows` as compressed Arrow."""
        table = self.read(piece).unify_dictionaries().combine_chunks()
        shards = _shards_of_rows(table, id_col, count).astype(np.min_scalar_type(count))
        order = np.argsort(shards, kind="stable")
        table = table.take(order).append_column(_ROW, pa.array(order + piece.first))
        sizes = np.bincount(shards)
        starts, filled = np.cumsum(sizes) - sizes, np.flatnonzero(sizes)
        rows = [_compressed(table.slice(starts[shard], sizes[shard])) for shard in filled]
        return pa.table(
            {"shard": filled, "first": [piece.first] * len(rows), "rows": pa.array(rows, pa.large_binary())}
        )

    def unpacked(self, blocks: Iterable[pa.Table], shard: int) -> Table:
        """One shard's rows among these `packed` ones, in the table's order."""
        own = [
            (block["first"][row].as_py(), block["rows"][row].as_buffer())
            for block in blocks
            for row in np.flatnonzero(block["shard"].to_numpy() == shard)
        ]
        own.sort(key=lambda pair: pair[0])
        rows = pa.concat_tables([pa.ipc.open_stream(content).read_all() for _, content in own])
        return replace(self.table(rows.drop_columns(_ROW)), lines=rows[_ROW].to_numpy(), shard_of=Extent())

    def table(self, rows: pa.Table) -> Table:
        table = from_arrow(rows, self.name, self.spec, [])
        unread = dict.fromkeys(columns_of(self.schema, self.spec)[0], pa.nulls(len(table)))
        return replace(table, columns=table.columns | unread)


@dataclass(frozen=True)
class LargeTable:
    """Parquet that is too large to read whole."""

    header: Header
    pieces: tuple[Piece, ...]
    rows: int
    id_col: tuple[str, ...]
    notes: tuple[str, ...]

    @classmethod
    def of(cls, source: Source | None, spec: DataSpec, *, newer: bool = False) -> Self | None:
        """None for whatever is read whole: what fits, is not Parquet, or has no column of ids."""
        if not isinstance(source, str | os.PathLike) or os.fspath(source).startswith("example:"):
            return None
        (system, path), notes = filesystem(source), list[str]()
        name = PurePosixPath(path).name
        with named_part(name, ""):
            if not (files := parquet_parts(system, system.get_file_info(path))):
                return None
        parts = Parts.of({key: file.path for key, file in files.items()}, system, name, spec, notes)
        rows = sum(map(sum, parts.row_groups.values()))
        if _fits(rows, columns_of(parts.schema, spec)[1]):
            return None
        header, pieces = Header(replace(parts, sources={}, row_groups={}), spec), tuple(_pieces(parts))
        names = Table(name, dict.fromkeys(parts.schema.names), np.empty(0, np.int64))
        if not (id_col := naming_columns(names, spec) if newer else _id_columns(names, header, pieces)):
            return None
        return cls(header, pieces, rows, id_col, tuple(notes))

    @property
    def shards(self) -> int:
        return math.ceil(self.rows / shard_rows())


def version_of(source: object) -> str | None:
    """It changes with the names, sizes or times of a table's files. No two frames have the same."""
    if not isinstance(source, str | os.PathLike):
        return None if source is None else uuid.uuid4().hex
    system, path = filesystem(source)
    with named_part(PurePosixPath(path).name, ""):
        files = parquet_parts(system, info := system.get_file_info(path)) or {"": info}
    listing = [(key, file.size, file.mtime_ns) for key, file in files.items()]
    return hashlib.sha256(repr(listing).encode()).hexdigest()[:16]


def _fits(rows: int, columns: int) -> bool:
    if forced := forced_rows():
        return rows <= forced
    return rows * columns <= min(limits.MAX_CELLS, psutil.virtual_memory().total / _BYTES_A_CELL)


def _pieces(parts: Parts) -> Iterator[Piece]:
    """Runs of whole row groups."""
    first, rows, groups = 1, 0, dict[str, list[int]]()
    filled = [(path, group, n) for path, own in parts.row_groups.items() for group, n in enumerate(own) if n]
    for place, (path, group, size) in enumerate(filled, 1):
        groups.setdefault(path, []).append(group)
        rows += size
        if place == len(filled) or rows + filled[place][2] > _PIECE_SHARDS * shard_rows():
            yield Piece(first, tuple((path, parts.sources[path], own) for path, own in groups.items()))
            first, rows, groups = first + rows, 0, {}


def _id_columns(names: Table, header: Header, pieces: Sequence[Piece]) -> tuple[str, ...]:
    spec = header.spec
    if spec.id_col or spec.total:
        return names.find(spec.id_col, "--id-col")
    if usual := names.find_present(["unique_id"]):
        return usual
    probed = (pieces[place] for place in sorted({0, len(pieces) // 2, len(pieces) - 1}))
    rows = [header.read(replace(piece, parts=piece.parts[:3]), _PROBED_ROWS) for piece in probed]
    return id_columns(header.table(pa.concat_tables(rows)), spec)


def _shards_of_rows(table: pa.Table, id_col: Sequence[str], count: int) -> np.ndarray:
    """The series are named as the reader will name them."""
    codes, names = np.zeros(len(table), np.int64), None
    for column in id_col:
        cells = table[column].chunk(0)
        own, distinct = encode(cells.dictionary_decode() if cells.null_count and _is_coded(cells) else cells)
        texts = tidied(pc.utf8_trim(distinct, PADDING))
        texts = pc.if_else(pc.equal(texts, ""), BLANK, texts)
        if names is not None:
            own, pairs = pd.factorize(codes * len(texts) + own)
            texts = pc.binary_join_element_wise(
                names.take(pairs // len(texts)), texts.take(pairs % len(texts)), "/"
            )
        codes, names = own, texts
    assert names is not None
    return shards_of(names.to_pylist(), count)[codes]


def _is_coded(cells: pa.Array) -> bool:
    return bool(pa.types.is_dictionary(cells.type))


def _compressed(table: pa.Table) -> bytes:
    """A slice's dictionaries lose the entries that only other slices use."""
    for place, column in enumerate(table.columns):
        if _is_coded(cells := column.chunk(0)):
            used = cells.indices.dictionary_encode()
            own = pa.DictionaryArray.from_arrays(used.indices, cells.dictionary.take(used.dictionary))
            table = table.set_column(place, table.field(place).name, own)
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())
