"""From a path, an address or a DataFrame to its cells. A file's content tells its format, not its name."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any, TypeAlias
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
from pyarrow import fs, parquet

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError, suggest
from forecast_platform.folder import filesystem
from forecast_platform.reading import limits
from forecast_platform.reading.formats.cells import Cells
from forecast_platform.reading.formats.encodings import to_utf8
from forecast_platform.reading.formats.examples import EXAMPLES
from forecast_platform.reading.formats.frames import Frame, from_arrow, from_frame
from forecast_platform.reading.formats.sheets import read_sheet
from forecast_platform.reading.formats.text import read_text
from forecast_platform.reading.formats.tsf import is_tsf, read_tsf
from forecast_platform.reading.notes import Notes, listed
from forecast_platform.reading.table import Table

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Frame

_PARQUET, _ZIP, _OLD_EXCEL = b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_COMPRESSED: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
_BESIDE_THE_DATA = re.compile(
    r"(^|/)([._]|readme|licen[cs]e|metadata)|\.(md|pdf|html?|json|xml|names)$", re.I
)
_CHUNK = 1 << 24


def load(source: Source, spec: DataSpec, notes: Notes) -> Cells | Table:
    """Cells where the table has yet to be found, and a table where the format names its columns."""
    if isinstance(source, pd.Series):
        source = source.to_frame("y" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        return from_frame(source, "the table", notes)
    if type(source).__name__ == "LazyFrame":
        source = source.collect()  # type: ignore[union-attr]
    if isinstance(source, Frame):
        return from_arrow(source, "the table", notes)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Cannot read data from a {type(source).__name__}. Give a path, a pandas or Polars DataFrame, or "
            "an Arrow table."
        )
    location = os.fspath(source)
    if location.startswith("example:"):
        if not (example := EXAMPLES.get(location.removeprefix("example:"))):
            known = [f"example:{key}" for key in EXAMPLES]
            raise InputError(f"There is no {location}. {suggest(location, known)}")
        return from_frame(example.load(), location, notes)
    system, path = filesystem(location)
    name = PurePosixPath(path).name
    try:
        info = system.get_file_info(path)
        if info.type == fs.FileType.NotFound:
            raise InputError(f"There is no file {location!r}. {_neighbour(system, path)}")
        if info.type == fs.FileType.Directory:
            return _parquet_folder(system, path, name, notes)
        limits.check_bytes(info.size or 0, name)
        local = isinstance(system, fs.LocalFileSystem)
        # Python's own files read pipes too.
        with io.FileIO(path) if local else system.open_input_stream(path, compression=None) as stream:
            return _from_bytes(stream.read(info.size or 0) + _drain(stream, name), name, spec, notes)
    except _DAMAGE as error:
        raise InputError(
            f"Cannot read {location}: {error}. Check that it is whole and that you may read it."
        ) from None


def _neighbour(system: fs.FileSystem, path: str) -> str:
    target = PurePosixPath(path)
    nearby = system.get_file_info(fs.FileSelector(str(target.parent), allow_not_found=True))
    advice = suggest(target.name, [info.base_name for info in nearby[:2000]])
    return advice if advice.startswith("Did") else "Check the path."


def _drain(stream: Any, name: str, packed: int | None = None) -> bytes:
    whole = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        whole.write(chunk)
        limits.check_bytes(whole.tell(), name, packed=packed)
    return whole.getvalue()


def _from_bytes(content: bytes, name: str, spec: DataSpec, notes: Notes) -> Cells | Table:
    packed = len(content)
    for _ in range(4):
        if opener := next((opener for mark, opener in _COMPRESSED.items() if content.startswith(mark)), None):
            content = _drain(opener(io.BytesIO(content)), name, packed)
        elif content.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(content))
            limits.check_bytes(sum(member.file_size for member in archive.infolist()), name, packed=packed)
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                return read_sheet(content, name, spec, notes)
            members = _members(archive, name, spec, notes)
            if len(members) > 1:
                parts = {member: parquet.ParquetFile(io.BytesIO(archive.read(member))) for member in members}
                return _parquet(parts, name, notes)
            content = archive.read(members[0])
            if spec.sheet and len(archive.namelist()) > 1:
                spec = spec.model_copy(update={"sheet": None})
        elif content.startswith(_PARQUET):
            return _parquet({"": parquet.ParquetFile(pa.BufferReader(content))}, name, notes)
        elif content.startswith(_OLD_EXCEL):
            return read_sheet(content, name, spec, notes)
        else:
            content = to_utf8(content, name, spec.encoding, notes)
            return (
                read_tsf(content, name, notes) if is_tsf(content) else read_text(content, name, spec, notes)
            )
    raise InputError(f"{name} is an archive within an archive, several deep. Unpack it first.")


def _members(archive: zipfile.ZipFile, name: str, spec: DataSpec, notes: Notes) -> list[str]:
    """The one table in an archive, or the parts of a Parquet folder."""
    files = [member.filename for member in archive.infolist() if not member.is_dir()]
    if spec.sheet and len(files) > 1:
        chosen = [file for file in files if spec.sheet in (file, PurePosixPath(file).name)]
        if not chosen:
            raise InputError(f"{name} holds no file {spec.sheet!r} (--sheet). {suggest(spec.sheet, files)}")
        return chosen[:1]
    tables = sorted(file for file in files if len(files) == 1 or not _BESIDE_THE_DATA.search(file))
    if not tables:
        raise InputError(f"{name} holds no table. Give an archive with a CSV, Excel or Parquet file in it.")
    if len(tables) > 1 and not all(file.endswith(".parquet") for file in tables):
        raise InputError(f"{name} holds several files: {listed(tables)}. Choose one with --sheet.")
    if len(files) > len(tables):
        notes.append(f"Read {listed(tables)} from the archive; --sheet chooses another file.")
    return tables


def _parquet_folder(system: fs.FileSystem, path: str, name: str, notes: Notes) -> Table:
    found = system.get_file_info(fs.FileSelector(path, recursive=True))
    files = sorted(info.path.removeprefix(path) for info in found if info.is_file and info.size)
    files = [file for file in files if not _BESIDE_THE_DATA.search(file)]
    parts = {}
    for file in files:
        # Closed at once, as a folder may hold more parts than a process may keep open.
        with system.open_input_file(path + file) as stream:
            if stream.read(4) != _PARQUET:
                raise InputError(
                    f"{name} is a folder, and {file.lstrip('/')} in it is not Parquet. "
                    "Give one file, or a folder that holds only Parquet files."
                )
            limits.check_bytes(stream.size(), name)
            stream.seek(0)
            parts[file] = parquet.ParquetFile(pa.BufferReader(stream.read()))
    if not parts:
        raise InputError(f"The folder {name} holds no data. Give a file, or a folder of Parquet files.")
    return _parquet(parts, name, notes)


def _parquet(parts: dict[str, parquet.ParquetFile], name: str, notes: Notes) -> Table:
    """Parts of one table, by path. Folders named `key=value` give a column, which stays text."""
    shapes = [part.metadata for part in parts.values()]
    limits.check_shape(
        sum(shape.num_rows for shape in shapes), max(shape.num_columns for shape in shapes), name
    )
    tables = []
    for path, part in parts.items():
        table = part.read()
        for key, value in re.findall(r"([^/=]+)=([^/]*)/", path):
            if key not in table.column_names:
                table = table.append_column(key, pa.repeat(unquote(value), len(table)))
        tables.append(table)
    return from_frame(pa.concat_tables(tables, promote_options="permissive").to_pandas(), name, notes)
