"""From a path, an address or a DataFrame to its cells. A file's content tells its format, not its name."""

import io
import lzma
import os
import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
from pyarrow import fs

from forecast_platform.data.spec import DataSpec
from forecast_platform.errors import InputError, suggest
from forecast_platform.folder import filesystem
from forecast_platform.reading import limits
from forecast_platform.reading.formats.cells import Cells
from forecast_platform.reading.formats.encodings import to_utf8
from forecast_platform.reading.formats.examples import EXAMPLES
from forecast_platform.reading.formats.frames import Frame, from_arrow, from_frame
from forecast_platform.reading.formats.parquet import read_parquet
from forecast_platform.reading.formats.sheets import is_workbook, read_sheet
from forecast_platform.reading.formats.text import read_text
from forecast_platform.reading.formats.tsf import is_tsf, read_tsf
from forecast_platform.reading.notes import Notes, listed
from forecast_platform.reading.table import Table

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Frame | Table

_PARQUET, _ZIP, _OLD_EXCEL = b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_XZ = b"\xfd7zXZ"
_CODECS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", rb"\x28\xb5\x2f\xfd": "zstd"}
DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
_BESIDE_THE_DATA = re.compile(
    r"(^|/)([._]|readme|licen[cs]e|metadata)|\.(md|pdf|html?|json|xml|names)$", re.I
)
_CHUNK = 1 << 24


def load(source: Source, spec: DataSpec, notes: Notes, *, newer: bool) -> Cells | Table:
    """Cells where the table has yet to be found, and a table where the format names its columns."""
    if isinstance(source, Table):
        # Reading lets go of each column as it is parsed.
        return replace(source, columns=dict(source.columns))
    if isinstance(source, pd.Series):
        source = source.to_frame("y" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        return from_frame(source, "the table", spec, notes)
    if type(source).__name__ == "LazyFrame":
        source = source.collect()  # type: ignore[union-attr]
    if isinstance(source, Frame):
        return from_arrow(source, "the table", spec, notes)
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
        return from_frame(example.load(), location, spec, notes)
    system, path = filesystem(location)
    name = PurePosixPath(path).name
    try:
        info = system.get_file_info(path)
        if info.type == fs.FileType.NotFound:
            raise InputError(f"There is no file {location!r}. {_neighbour(system, path)}")
        if parts := parquet_parts(system, info):
            return read_parquet({key: part.path for key, part in parts.items()}, system, name, spec, notes)
        limits.check_bytes(info.size or 0, name)
        # Python's own files read pipes too.
        local = isinstance(system, fs.LocalFileSystem)
        with io.FileIO(path) if local else system.open_input_stream(path, compression=None) as stream:
            return _from_bytes(_drain(stream, name), name, spec, notes, newer)
    except DAMAGE as error:
        raise InputError(
            f"Cannot read {location}: {error}. Check that it is whole, that you may read it, and that "
            "a folder holds only Parquet files."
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


def _unpacked(content: bytes, name: str, packed: int) -> bytes:
    for mark, codec in _CODECS.items():
        if re.match(mark, content):
            return _drain(pa.input_stream(pa.py_buffer(content), codec), name, packed)
    return _drain(lzma.open(io.BytesIO(content)), name, packed) if content.startswith(_XZ) else content


def _from_bytes(content: bytes, name: str, spec: DataSpec, notes: Notes, newer: bool) -> Cells | Table:
    packed = len(content)
    content = _unpacked(content, name, packed)
    if content.startswith(_ZIP) and not is_workbook(archive := _archive(content, name, packed)):
        members = _members(archive, name, spec, notes, newer)
        if len(members) > 1:
            return read_parquet(
                {one: pa.py_buffer(archive.read(one)) for one in members}, None, name, spec, notes
            )
        content = _unpacked(archive.read(members[0]), name, packed)
        if len(archive.namelist()) > 1:
            spec = spec.model_copy(update={"sheet": None})
    if content.startswith(_PARQUET):
        return read_parquet({"": pa.py_buffer(content)}, None, name, spec, notes)
    if content.startswith(_OLD_EXCEL) or (
        content.startswith(_ZIP) and is_workbook(_archive(content, name, packed))
    ):
        return read_sheet(content, name, spec, notes, newer=newer)
    content = to_utf8(content, name, spec.encoding, notes)
    return (
        read_tsf(content, name, notes)
        if is_tsf(content)
        else read_text(content, name, spec, notes, newer=newer)
    )


def _archive(content: bytes, name: str, packed: int) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(content))
    limits.check_bytes(sum(member.file_size for member in archive.infolist()), name, packed=packed)
    return archive


def _members(archive: zipfile.ZipFile, name: str, spec: DataSpec, notes: Notes, newer: bool) -> list[str]:
    """The one table in an archive, or the parts of a Parquet folder."""
    files = [member.filename for member in archive.infolist() if not member.is_dir()]
    if chosen := [file for file in files if spec.sheet in (file, PurePosixPath(file).name)]:
        return chosen[:1]
    if spec.sheet and len(files) > 1 and not newer:
        raise InputError(f"{name} holds no file {spec.sheet!r} (--sheet). {suggest(spec.sheet, files)}")
    tables = sorted(file for file in files if len(files) == 1 or not _BESIDE_THE_DATA.search(file))
    if not tables:
        raise InputError(f"{name} holds no table. Give an archive with a CSV, Excel or Parquet file in it.")
    if len(tables) > 1 and not all(file.endswith(".parquet") for file in tables):
        raise InputError(f"{name} holds several files: {listed(tables)}. Choose one with --sheet.")
    if len(files) > len(tables):
        notes.append(f"Read {listed(tables)} from the archive; --sheet chooses another file.")
    return tables


def parquet_parts(system: fs.FileSystem, source: fs.FileInfo) -> dict[str, fs.FileInfo]:
    """A folder's, by their paths within it; a Parquet file alone; or none."""
    if source.type != fs.FileType.Directory:
        if not source.size:
            return {}
        with system.open_input_file(source.path) as file:
            return {"": source} if file.read(4) == _PARQUET else {}
    found = system.get_file_info(fs.FileSelector(source.path, recursive=True))
    files = {info.path.removeprefix(source.path): info for info in found if info.is_file and info.size}
    if not (parts := {key: files[key] for key in sorted(files) if not _BESIDE_THE_DATA.search(key)}):
        raise InputError(
            f"The folder {source.base_name} holds no data. Give a file, or a folder of Parquet files."
        )
    return parts
